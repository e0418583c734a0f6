"""Starting values from the data, so that a fit does not depend on units."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchgp.errors import ConvergenceError, NumericalError
from torchgp.hyperparameter import Hyperparameter
from torchgp.kernels.starting import start_from
from torchgp.model.model import Model
from torchgp.model.observations import Observations
from torchgp.parameters import hyperparameters_of, snapshot
from torchgp.posterior.trend import Trend
from torchgp.runtime.randomness import Random
from torchgp.training.objectives import Objective

_NOISE_SHARE = 0.1
_SHORTER = 4.0
_SCALES = ("lengthscale", "variance", "noise_variance")


class Start(NamedTuple):
    """The outputs that vary, the first one's variance about its average, and the lengthscales that were unset."""

    outputs: list[int]
    variance: float
    lengthscales: list[Hyperparameter]


def _residuals(model: Model, data: Observations) -> Tensor:
    """One output less its mean function, or less the least-squares fit of its basis."""
    return Trend.of(model.mean_part, data).right_hand_side(data.x, data.y)[:, 0]


@torch.no_grad()
def start_from_data(model: Model, data: Observations) -> Start:
    """Give every unset hyperparameter a value."""
    each = [data.select([output]) for output in data.outputs]
    model.mean_part.start(each[0].y)
    residuals = [_residuals(model, one) for one in each]
    spreads = torch.stack([residual.square().mean().sqrt() for residual in residuals])
    sizes = torch.stack([one.y.abs().max() for one in each])
    varies = spreads > 1e-14 * sizes
    spreads = spreads.where(varies, sizes.where(sizes > 0, 1.0))
    lead = int(varies.int().argmax())
    model.outputs_part.start(spreads / spreads[lead])
    # An offset from the mean function is for the kernel to explain, so it does not count towards the noise.
    unit, ripple = model.outputs_part.scales(each[lead].outputs)[0], residuals[lead].std(correction=0)
    variance = (spreads[lead] / unit).item() ** 2
    centred = (ripple / unit).item() ** 2 if ripple > 1e-14 * sizes[lead] else variance

    found = hyperparameters_of(model.kernel).values()
    ranges = [one for one in found if one.name == "lengthscale" and one.unset and one.trainable]
    start_from(model.kernel, each[lead].x, residuals[lead], variance)
    model.noise_part.level.suggest(_NOISE_SHARE * centred)
    return Start([output for output, kept in zip(data.outputs, varies.tolist(), strict=True) if kept], centred, ranges)


@torch.no_grad()
def forget_scales(objective: Objective, data: Observations, trained: dict[str, Hyperparameter]) -> None:
    """Move the `trained` lengthscales and variances to where they would have started, had they been unset."""
    blank = snapshot(objective.model)
    twins = hyperparameters_of(blank)
    pairs = [
        (own, twins[path])
        for path, own in trained.items()
        if own.name in _SCALES and own.sign != "any" and own.start.all()
    ]
    for _, twin in pairs:
        twin.restart(twin.start)
        twin.given = False
    start_from_data(blank, data)
    for own, twin in pairs:
        logs = twin.value.log()
        own.raw.copy_(((logs if logs.shape == own.raw.shape else logs.mean()) - own.start.log()) / own.unit)
    shorten_ranges(objective, [own for own, _ in pairs if own.name == "lengthscale"])


@torch.no_grad()
def shorten_ranges(objective: Objective, lengthscales: list[Hyperparameter]) -> None:
    """Try ever shorter lengthscales, down to the rows' spacing, and keep the best.

    From a lengthscale far above the signal's, the likelihood leads to "all noise" and stays there.
    """
    rows, columns = objective.groups[0].x.shape
    origins = [parameter.raw.clone() for parameter in lengthscales]

    def move_to(power: int) -> None:
        for parameter, origin in zip(lengthscales, origins, strict=True):
            parameter.raw.copy_(origin - power * math.log(_SHORTER) / parameter.unit)

    def loss_at(power: int) -> float:
        move_to(power)
        try:
            return objective.assess()
        except (NumericalError, ConvergenceError):
            return math.inf

    if not lengthscales:
        return
    losses, white = [loss_at(0)], objective.white_loss()
    while _SHORTER ** len(losses) <= max(_SHORTER, rows ** (1 / min(columns, 2))):
        losses.append(loss_at(len(losses)))
        if losses[-1] > losses[-2] and min(losses) < white:
            break
    move_to(losses.index(min(losses)))


def scatter(point: Tensor, rates: Tensor, seed: int, restart: int) -> Tensor:
    """A random starting point: about a factor 4 away in each hyperparameter."""
    return point + 1.4 * rates * Random(seed * 2**32 + restart, point.device).normal(len(point))
