"""Starting values from the data, so that a fit does not depend on units."""

from collections.abc import Iterator
from enum import IntEnum, auto
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchgp.data.dataset import Dataset
from torchgp.hyperparameter import Hints, Hyperparameter
from torchgp.kernels.starting import start_from
from torchgp.model.model import GPModel
from torchgp.parameters import hyperparameters_of

_NOISE_SHARE = 0.1
_SCALES = ("lengthscale", "variance", "noise_variance")
# A spread under this share of the targets' size is rounding error.
ROUNDING = 1e-14
_ANY_VALUE_IS_FAR = 1e-12


class Start(NamedTuple):
    """The outputs that vary, the first one's variance about its average, and the hyperparameters that were unset."""

    varying_outputs: list[int]
    variance: float
    free: list[Hyperparameter]


def trainable_of(module: nn.Module) -> list[Hyperparameter]:
    return [parameter for parameter in hyperparameters_of(module).values() if parameter.trainable]


def forget_hints(model: GPModel) -> None:
    """They belong to one training, and hold its rows."""
    for hyperparameter in hyperparameters_of(model).values():
        hyperparameter.hints = Hints()


@torch.no_grad()
def start_from_data(model: GPModel, dataset: Dataset) -> Start:
    """Give every unset hyperparameter a value."""
    free = [parameter for parameter in trainable_of(model) if parameter.unset]
    forget_hints(model)
    likelihood = model.likelihood
    each_output = dataset.each_output()
    likelihood.start(dataset)
    targets = [likelihood.pseudo_observations(output).y for output in each_output]
    model.mean_function.start(targets[0])
    residuals = [model.residuals(output)[:, 0] for output in each_output]
    spreads = torch.stack([residual.square().mean().sqrt() for residual in residuals])
    sizes = torch.stack([y.abs().max() for y in targets])
    varies = spreads > ROUNDING * sizes
    spreads = likelihood.starting_spreads(spreads.where(varies, sizes.where(sizes > 0, 1.0)), varies, each_output)
    lead = int(varies.int().argmax())
    _start_output_scales(model.hyperparameters["output_scale"], spreads / spreads[lead])

    scale = model.scales(each_output[lead].outputs)[0]
    variance = (spreads[lead] / scale).item() ** 2
    # An offset from the mean function is for the kernel to explain, so it does not count towards the noise.
    typical_spread = likelihood.typical_spread(residuals[lead])
    centred_variance = (typical_spread / scale).item() ** 2 if typical_spread > ROUNDING * sizes[lead] else variance
    start_from(model.kernel, each_output[lead].x, residuals[lead], variance)
    _restore_zero_columns(model)
    model.noise_level.suggest(_NOISE_SHARE * centred_variance)
    varying_outputs = [output for output, kept in zip(dataset.outputs, varies.tolist(), strict=True) if kept]
    return Start(varying_outputs, centred_variance, free)


def _start_output_scales(scale: Hyperparameter, spreads: Tensor) -> None:
    """From each output's spread beside the leading one's. The scales train only where there are several."""
    scale.hold(len(spreads) == 1)
    scale.suggest(spreads)
    if scale.trainable and not scale.raw.ndim:
        scale.restart(scale.value.expand(len(spreads)).clone())


class Forget(IntEnum):
    """How much a fresh start forgets. Each takes in those before it."""

    AS_OF_OLD = auto()
    """What an old checkpoint's training forgot: scales, and other positive values that came from the data."""
    SCALES = auto()
    """Of the kernel, the mean and the noise's level, given or not. The sample's scores stay comparable."""
    TRAINING = auto()
    """All that the user did not give, such as networks and transforms."""
    PERIODS = auto()
    """The user's periods too."""


def _forgotten(model: GPModel, forget: Forget) -> list[Hyperparameter]:
    parts = (part for part in (model.noise, model.transform) if isinstance(part, nn.Module))
    of_likelihood = {parameter for part in parts for parameter in hyperparameters_of(part).values()}

    def is_forgotten(parameter: Hyperparameter) -> bool:
        if forget is Forget.AS_OF_OLD:
            is_positive = parameter.sign != "any" and bool(parameter.start.all())
            return is_positive and (parameter.suggested or parameter.name in _SCALES)
        is_users = parameter.given and not parameter.suggested
        if parameter in of_likelihood or parameter.name == "weights":
            return forget >= Forget.TRAINING and not is_users
        if parameter.name == "period" and is_users:
            return forget >= Forget.PERIODS
        if parameter.sign != "any" and not parameter.start.all():  # The user has switched a part off.
            return False
        return parameter.hints.natural is not None or parameter.name in _SCALES

    return list(filter(is_forgotten, trainable_of(model)))


class _Kept(NamedTuple):
    """What a fresh start leaves as it was."""

    shape: torch.Size
    given: bool
    suggested: bool


@torch.no_grad()
def start_afresh(model: GPModel, dataset: Dataset, forget: Forget) -> Start:
    """`start_from_data`, as if what it is to `forget` had been neither given nor trained."""
    kept = {}
    for parameter in _forgotten(model, forget):
        kept[parameter] = _Kept(parameter.raw.shape, parameter.given, parameter.suggested)
        parameter.restart(parameter.start)
        parameter.given = False
    try:
        return start_from_data(model, dataset)
    finally:
        for parameter, was in kept.items():
            parameter.given = was.given
            parameter.suggested = was.suggested
            if parameter.raw.shape != was.shape:
                typical = parameter.value.mean() if parameter.sign == "any" else parameter.value.log().mean().exp()
                parameter.restart(typical.expand(was.shape).clone())


def _column_lengthscales(model: GPModel) -> Iterator[tuple[Hyperparameter, Tensor]]:
    """Those that came from the data and have a value for each column, each with its columns of the training rows."""
    for parameter in hyperparameters_of(model.kernel).values():
        rows = parameter.hints.rows
        is_from_data = parameter.name == "lengthscale" and parameter.suggested and parameter.trainable
        if is_from_data and rows is not None and parameter.raw.shape == rows.shape[1:]:
            yield parameter, rows


@torch.no_grad()
def shorten_zero_columns(model: GPModel) -> None:
    """A column that is always 0 tells of no unit. So any other value in it counts as far away, in every unit.

    Beside columns that are mostly 0, as indicators and counts are, it is taken for one of them, and left alone.
    """
    for lengthscale, rows in _column_lengthscales(model):
        always_zero = ~rows.any(0)
        mostly_zero = 2 * rows.count_nonzero(0) <= len(rows)
        if always_zero.any() and torch.equal(always_zero, mostly_zero):
            lengthscale.restart(lengthscale.value.masked_fill(always_zero, _ANY_VALUE_IS_FAR))


def _restore_zero_columns(model: GPModel) -> None:
    """Undo an earlier fit's `shorten_zero_columns`, from where no descent would find its way."""
    for lengthscale, _ in _column_lengthscales(model):
        shortened = lengthscale.value == _ANY_VALUE_IS_FAR
        if shortened.any() and lengthscale.hints.natural is not None:
            lengthscale.restart(lengthscale.hints.natural.where(shortened, lengthscale.value))


class Setting:
    """All of a model's trainable values as they are now, to come back to."""

    def __init__(self, model: GPModel) -> None:
        hyperparameters = hyperparameters_of(model).values()
        self.starts = {parameter: parameter.start for parameter in hyperparameters}
        self.units = {parameter: parameter.unit for parameter in hyperparameters}
        self.tensors = {tensor: tensor.detach().clone() for tensor in model.parameters() if tensor.requires_grad}

    def numbers(self) -> tuple[float, ...]:
        """Equal for two settings only if they give the model the same values."""
        return tuple(torch.cat([part.flatten() for part in (*self.starts.values(), *self.tensors.values())]).tolist())

    @torch.no_grad()
    def restore(self) -> None:
        for parameter, start in self.starts.items():
            parameter.start = start
            parameter.unit = self.units[parameter]
        for tensor, value in self.tensors.items():
            tensor.copy_(value)
