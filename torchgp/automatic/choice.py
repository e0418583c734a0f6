"""`auto`: race the candidates, mix the best, condition them on all rows, and calibrate the mixture."""

import warnings
from dataclasses import replace
from typing import Any

import torch

from torchgp.automatic.budget import TimeBudget
from torchgp.automatic.kernels import WIDE
from torchgp.automatic.mixing import mix_the_best
from torchgp.automatic.selection import Race
from torchgp.automatic.series import forecast_series, time_of
from torchgp.automatic.table import Table
from torchgp.data.dataset import Dataset
from torchgp.data.encoding import FeatureSet, TableEncoder
from torchgp.data.row_values import SAMPLE_WEIGHT, Given
from torchgp.data.safeguards import refuse_marks
from torchgp.errors import InputError, Option, TorchGPWarning
from torchgp.gaussian.settings import Size, SolveSettings
from torchgp.inputs import Data, check_positive, device_of
from torchgp.operators.fused.choice import repeated
from torchgp.posterior.posterior import Posterior
from torchgp.runtime.devices import Device, ordinary_tensors, resolve_device
from torchgp.runtime.progress import warn
from torchgp.solvers import Solver
from torchgp.training.diagnosis import check_inducing_points

# How often a kernel of so many features is evaluated, which decides whether to compile it.
_STEPS = 150
_USUAL_FEATURES = 8
_INSTEAD = {
    "exposure": "Give it the rates y / exposure with sample_weight=exposure, or fit "
    "GP(likelihood=likelihoods.NegativeBinomial()) to the counts.",
    "trials": "Give it the shares y / trials with sample_weight=trials, or fit "
    "GP(likelihood=likelihoods.Binomial()) to the counts.",
    "censored": "A limit has no error to choose a model by. Use GP().fit(x, y, censored=...).",
}


@ordinary_tensors()
def auto(
    x: Data,
    y: Data,
    *,
    cv: Any = None,
    time_limit: float | None = None,
    seed: int = 0,
    known_noise_variance: Data = None,
    sample_weight: Data = None,
    exposure: Data = None,
    trials: Data = None,
    censored: Data = None,
    solver: str | Solver = "auto",
    approximation: str | Solver | None = None,
    memory_limit: Size = None,
    device: Device = None,
    progress: bool | None = None,
    group: Any = None,
) -> Posterior:
    """Train several models on a raw table or a series, mix the best, and calibrate the intervals on held-out rows.

    `posterior.choice` has the scores, `posterior.members` and `posterior.weights` the models, and `posterior.spec` the
    same for a config.

    Args:
        x: A data frame, array or list of rows. Text, dates and gaps are welcome, here and in `predict`.
        y: One target a row, or rows x outputs.
        cv: How to hold rows out: a splitter of `torchgp.model_selection` or of scikit-learn, or a list of them. By
            default there is one for each situation that the table has.
        time_limit: In seconds, for the whole call. Without one, a seed gives one result.
        seed: For the held-out rows, and all else that is random.
        sample_weight: A factor on each row's log density, and on its part in the scores. Only the ratios count, and 0
            leaves a row out. A series with weights gets a table's models.
        exposure, trials, censored: Refused, with what to do instead: most candidates cannot take them.

    The other keywords are those of `GP.condition`.
    """
    _refuse({"exposure": exposure, "trials": trials, "censored": censored})
    settings = SolveSettings.read(solver, approximation, memory_limit, seed, progress, group)
    if time_limit is not None:
        check_positive(str(Option("time_limit")), time_limit)
        if settings.ranks.size > 1:
            limit = Option("time_limit")
            raise InputError(f"Ranks would meet a {limit} at different steps. Leave it out, or use one process.")
    budget = TimeBudget(time_limit)
    encoder, dataset = _read(x, y, known_noise_variance, sample_weight, resolve_device(device, device_of(x)))
    time = time_of(x, encoder, dataset)
    series = None if time is None else forecast_series(x, encoder, dataset, time, cv, settings, budget)
    if series is not None:
        return series
    table = Table.read(x, encoder, dataset, cv, seed)
    race = Race(table, settings, budget)
    steps = _STEPS * max(1, min(WIDE, table.dataset.x.shape[1]) // _USUAL_FEATURES)
    with warnings.catch_warnings(), repeated(steps), race.on_all_ranks():
        warnings.simplefilter("ignore", TorchGPWarning)  # They would be about single models, and not the mixture.
        race.run()
        result = mix_the_best(race)
    for member in result.posterior.members:
        check_inducing_points(member._state.models[0], member._state.groups, seed)
    if result.warning:
        warn(result.warning)
    budget.warn_if_exceeded()
    return result.posterior


def _refuse(given: Given) -> None:
    for name, values in given.items():
        if values is not None:
            raise InputError(f"auto takes no {name}. {_INSTEAD[name]}")


def _read(x: Data, y: Data, noise: Data, weights: Data, device: torch.device) -> tuple[TableEncoder, Dataset]:
    """The targets are checked against the encoded rows, so an encoder that skips rows without one comes second."""
    encoder = TableEncoder.fit(x, FeatureSet.TABLE)
    dataset = Dataset.read(encoder.transform(x).x, y, noise, device, False).detached()
    dataset = dataset.with_row_values({SAMPLE_WEIGHT: weights})
    has_target = ~dataset.y.isnan().all(1)
    if has_target.any() and not has_target.all():
        with warnings.catch_warnings(action="ignore", category=TorchGPWarning):  # The first reading gave them.
            encoder = TableEncoder.fit(x, FeatureSet.TABLE, has_target.cpu().numpy())
            dataset = replace(dataset, x=encoder.transform(x).x.detach().to(device))
    encoder.warn_of_losses()
    refuse_marks(x, y, dataset, encoder)
    dataset.warn_of_dropped_rows()
    return encoder, dataset
