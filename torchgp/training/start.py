"""Starting values from the data, so that a fit does not depend on units."""

import math

import torch
from torch import Tensor

from torchgp import means
from torchgp.devices import Random
from torchgp.errors import ConvergenceError, NumericalError
from torchgp.parameters import Hyperparameter, hyperparameters_of
from torchgp.posterior.observations import Observations
from torchgp.posterior.trend import Trend
from torchgp.prior import Prior
from torchgp.training.objectives import Objective

_NOISE_SHARE = 0.1
_SHORTER = 4.0


def _residuals(prior: Prior, data: Observations) -> Tensor:
    """One output less its mean function, or less the least-squares fit of its basis."""
    offset, _ = Trend.of(prior.mean, data).evaluate(prior.mean, data.x, data.outputs)
    return (data.y - offset)[:, 0]


@torch.no_grad()
def start_from_data(prior: Prior, data: Observations) -> tuple[float, list[Hyperparameter]]:
    """Give every unset hyperparameter a value.

    Returns the first output's variance about the mean function (0 if no output has any), and the lengthscales that
    were unset.
    """
    each = [data.select([output]) for output in data.outputs]
    first = each[0]
    if isinstance(prior.mean, means.Constant):
        prior.mean.hyperparameters["value"].suggest(first.y.mean(), first.y.std(correction=0).item() or 1.0)
    residuals = [_residuals(prior, one) for one in each]
    spreads = torch.stack([residual.square().mean().sqrt() for residual in residuals])
    sizes = torch.stack([one.y.abs().max() for one in each])
    varies = spreads > 1e-14 * sizes
    spreads = spreads.where(varies, sizes.where(sizes > 0, 1.0))
    scale = prior.hyperparameters["output_scale"]
    scale.raw.requires_grad_(len(each) > 1 and "output_scale" not in prior.fixed)
    scale.suggest(spreads / spreads[0])
    if scale.raw.requires_grad and not scale.raw.ndim:
        scale.restart(scale.value.expand(len(each)).clone())
    variance = (spreads[0] / prior.scales(first.outputs)[0]).item() ** 2

    found = hyperparameters_of(prior.kernel).values()
    ranges = [one for one in found if one.name == "lengthscale" and one.unset and one.trainable]
    prior.kernel.start_from(first.x, residuals[0], variance)
    prior.hyperparameters["noise_variance"].suggest(_NOISE_SHARE * variance)
    return variance * bool(varies.any()), ranges


@torch.no_grad()
def shorten_ranges(objective: Objective, lengthscales: list[Hyperparameter]) -> None:
    """Try ever shorter lengthscales, down to the rows' spacing, and keep the best.

    From a lengthscale far above the signal's, the likelihood leads to "all noise" and stays there.
    """
    rows, columns = objective.groups[0].x.shape
    starts = [parameter.start for parameter in lengthscales]

    def loss_at(power: int) -> float:
        for parameter, start in zip(lengthscales, starts, strict=True):
            parameter.restart(start / _SHORTER**power)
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
    best = losses.index(min(losses))
    for parameter, start in zip(lengthscales, starts, strict=True):
        parameter.restart(start / _SHORTER**best)


def scatter(point: Tensor, rates: Tensor, seed: int, restart: int) -> Tensor:
    """A random starting point: about a factor 4 away in each hyperparameter."""
    return point + 1.4 * rates * Random(seed * 2**32 + restart, point.device).normal(len(point))
