"""Training on values and gradients together, by their exact likelihood."""

from dataclasses import replace

import torch
from torch import Tensor

from torchgp.data.dataset import Dataset
from torchgp.data.row_values import GRADIENTS
from torchgp.gaussian.problem import GaussianProblem
from torchgp.gaussian.settings import SolveSettings
from torchgp.hyperparameter import Hyperparameter
from torchgp.model.model import GPModel
from torchgp.outputs.gradients.layout import require_derivatives
from torchgp.outputs.gradients.stack import observed_channels, prior_variances, stack
from torchgp.records import History, Stop, StopReason
from torchgp.runtime.randomness import Random
from torchgp.training.checkpoints import Checkpoints
from torchgp.training.objectives import FullLikelihood
from torchgp.training.options import Training
from torchgp.training.run_warnings import warn_if_cut_short, warn_of_limit
from torchgp.training.runs import Runs
from torchgp.training.search import search
from torchgp.training.shared import NOISE_FLOOR, Outcome
from torchgp.training.start import Forget, Setting, Start, start_afresh, start_from_data, trainable_of
from torchgp.training.variables import Variables

# Numbers of values and derivatives. A neighbour likelihood would not do, since one row fills a neighbourhood.
_FOR_STARTS = 500
_FOR_FINISH = 2000
_NOISE_SHARE = 0.01
_LONGEST_MOVE = 30.0


class _JointLikelihood(FullLikelihood):
    """The rows are stacked anew at each step, since their pseudo-observations and noise follow the model."""

    def __init__(self, model: GPModel, dataset: Dataset, settings: SolveSettings) -> None:
        with torch.no_grad():
            self.stacked = stack(model, dataset)
        super().__init__(self.stacked.model, [self.stacked.dataset], settings)
        self.model = model
        self.values = dataset.select(dataset.outputs)
        self.dataset = dataset

    def problems(self) -> list[GaussianProblem]:
        return [stack(self.model, self.dataset, self.stacked.units).problem()]

    def log_correction(self) -> Tensor:
        return self.model.likelihood.log_correction(self.values) + self.stacked.log_jacobian()


def train_with_gradients(
    model: GPModel, dataset: Dataset, settings: SolveSettings, options: Training, checkpoints: Checkpoints
) -> Outcome:
    require_derivatives(model, dataset.x)
    if model.gradient_noise_variance is None:
        model.gradient_noise_variance = True
    dataset = dataset.informative()
    start = start_from_data(model, dataset)
    _start_gradient_noise(model, dataset)
    if not (options.step_limit and len(dataset.x) > 1 and Variables(model, 0.0).tensors):
        stop = Stop(StopReason.NOTHING_TO_TRAIN, ": one row, no steps, or no free hyperparameter")
        return Outcome(History("exact", (), stop, starts=0))
    runs = Runs(NOISE_FLOOR * start.variance, options, checkpoints)
    return Outcome(_descend(model, dataset, start, settings, runs))


def _descend(model: GPModel, dataset: Dataset, start: Start, settings: SolveSettings, runs: Runs) -> History:
    options = runs.options
    if options.objective != "full":
        settings = replace(settings, solver=None)
    starts = _starts(model, dataset, start, options, settings.seed)
    rows = _some_rows(dataset, _FOR_STARTS, settings.seed)
    objective = _JointLikelihood(model, rows, settings)
    for setting in starts:
        runs.attempt(objective, setting)
    for restart in range(options.restarts):
        runs.attempt(objective, starts[0], restart)
    attempts = len(runs.ended)
    last = runs.go_on(runs.best())
    history = History(last.objective.name, tuple(last.descent.losses), last.stop, starts=attempts)
    if len(rows.x) < len(dataset.x) and not runs.stopped:
        rows = dataset if options.objective == "full" else _some_rows(dataset, _FOR_FINISH, settings.seed)
        last = runs.refine(_JointLikelihood(model, rows, settings), options.learning_rate / 2, options.step_limit)
        history = history.with_stage("more rows", last.descent.losses)
    history = runs.conclude(history, last)
    warn_of_limit(model, history.stop, options)
    warn_if_cut_short(history.stop)
    share = f", on {len(rows.x):,} of {len(dataset.x):,} rows" if len(rows.x) < len(dataset.x) else ""
    return replace(history, objective=f"{last.objective.name} with gradients{share}")


@torch.no_grad()
def _starts(model: GPModel, dataset: Dataset, start: Start, options: Training, seed: int) -> list[Setting]:
    """Any values that were given; the best basin of the values alone; and a precise fit with the gradients' sizes."""
    given = Setting(model)
    if not options.search:
        return [given]
    starts = []
    if any(parameter not in start.free for parameter in trainable_of(model.kernel)):
        starts.append(given)
        start = start_afresh(model, dataset, Forget.SCALES)
        _start_gradient_noise(model, dataset)
    natural = Setting(model)
    starts.append(search(model, dataset.select(dataset.outputs), start.free, seed)[0][0].setting)
    natural.restore()
    _match_lengthscales(model, dataset, start.free)
    if model.noise_level in start.free:
        model.noise_level.restart(_NOISE_SHARE * model.noise_variance)
    return [*starts, Setting(model)]


def _mean_squares(model: GPModel, dataset: Dataset) -> Tensor:
    """(D,), of the gradients in f's units; NaN for a column that has none."""
    return model.likelihood.latent_dataset(dataset).row_data[GRADIENTS].square().nanmean(0)


@torch.no_grad()
def _start_gradient_noise(model: GPModel, dataset: Dataset) -> None:
    """A column whose gradients are all 0, or all missing, goes by the prior."""
    noise = model.hyperparameters["gradient_noise_variance"]
    squares = _mean_squares(model, dataset)
    sizes = squares.where(squares > 0, prior_variances(model, dataset.x)[1:]).clamp(min=1e-300)
    if noise.unset or (noise.suggested and noise.trainable):
        noise.restart(_NOISE_SHARE * sizes)
        noise.given = noise.suggested = True
    noise.hints.floor = NOISE_FLOOR * (sizes if noise.raw.ndim else sizes.min())


def _match_lengthscales(model: GPModel, dataset: Dataset, free: list[Hyperparameter]) -> None:
    """So that each derivative's prior variance is the mean square of those observed."""
    variances = prior_variances(model, dataset.x)[1:] * model.scales(dataset.outputs).square()
    moves = (variances / _mean_squares(model, dataset)).sqrt().nan_to_num(1.0).clamp(1 / _LONGEST_MOVE, _LONGEST_MOVE)
    for parameter in free:
        rows = parameter.hints.rows
        sees_all_columns = rows is not None and torch.equal(rows[0], dataset.select(dataset.outputs).x[0])
        if parameter.name == "lengthscale" and sees_all_columns and parameter.raw.shape == moves.shape:
            parameter.restart(parameter.value * moves)


def _some_rows(dataset: Dataset, most: int, seed: int) -> Dataset:
    """Random rows with about so many observations, to which those with and without gradients give alike."""
    present = observed_channels(dataset)
    if present.sum() <= most:
        return dataset
    order = Random(seed, dataset.x.device).subset(len(present), len(present))
    counts = present[order].sum(1)
    has_gradient = present[order, 1:].any(1)
    before = torch.where(has_gradient, (counts * has_gradient).cumsum(0), (counts * ~has_gradient).cumsum(0))
    order = order[before.argsort(stable=True)]
    chosen = order[present[order].sum(1).cumsum(0) <= most]
    with_values = order[present[order, 0]][:2]
    return dataset.take(torch.cat([chosen, with_values]).unique())
