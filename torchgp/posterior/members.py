"""A posterior of encoded rows, and a mixture from the `mixture` key of its spec."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

from torchgp.data.dataset import Dataset
from torchgp.errors import InputError
from torchgp.gaussian.settings import SolveSettings
from torchgp.inference.infer import adapted_copy, infer
from torchgp.model.model import GPModel
from torchgp.posterior.calibration import Calibration
from torchgp.posterior.mixture import Mixture
from torchgp.posterior.posterior import Posterior
from torchgp.posterior.state import PosteriorState
from torchgp.records import History

Model = TypeVar("Model", bound=GPModel)


def condition(
    models: Sequence[GPModel], dataset: Dataset, settings: SolveSettings, histories: tuple[History, ...] = ()
) -> Posterior:
    """The steps of `GP.condition`, for one model of all outputs, or one for each."""
    parts = [dataset] if len(models) == 1 else [dataset.columns([output]) for output in dataset.outputs]
    pairs = list(zip(models, parts, strict=True))
    groups = [group for model, part in pairs for group in infer(model, part, settings, 1 / len(pairs))]
    copies = [adapted_copy(model, part) for model, part in pairs]
    return Posterior(PosteriorState(copies, dataset, groups, settings, histories))


def rebuild(spec: Mapping[str, Any], models: Sequence[Model], given_rows: Callable[[Model], Posterior]) -> Posterior:
    """`models` are the one that stands beside the `spec`, and then those in it."""
    try:
        sizes = [int(size) for size in spec["sizes"]]
        weights = [float(weight) for weight in spec["weights"]]
        calibration = Calibration.from_spec(spec["calibration"])
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"It is not as posterior.spec writes it: {error!r}.") from error
    if sum(sizes) != len(models) or min(sizes) < 1:
        raise InputError(f"Its sizes, {sizes}, must add up to the number of all the models, {len(models)}.")
    members = []
    for size in sizes:
        member = given_rows(models[0])
        if size not in (1, len(member.dataset.outputs)):
            raise InputError(f"A member has {size} models, for {len(member.dataset.outputs)} output(s).")
        members.append(member if size == 1 else condition(models[:size], member.dataset, member._state.settings))
        models = models[size:]
    if len(members) == 1 and calibration == Calibration():  # Outputs that were trained apart: nothing is mixed.
        return members[0]
    return Mixture(members, weights, calibration)
