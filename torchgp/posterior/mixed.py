"""The distribution of a row under a mixture of predictions, in y's units."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchgp.likelihoods.count_distribution import CountDistribution
from torchgp.likelihoods.distribution import CRPS_NODES, Normal, NormalForm, deviation, normal_levels, pinball_loss
from torchgp.posterior.bounded import Counts, FarCounts, ZeroOrMore, ZeroOrOne, with_variance
from torchgp.posterior.root_finding import root_between
from torchgp.posterior.within_ends import within_ends

_TINY = 1e-300
# In standard deviations of a normal. Further out, a probability cannot be told from 1.
_FURTHEST = 8.0
_TABLE_STEP = 1 / 16
_TABLE_REACH = 6.0
_ATOM_NODES = np.linspace(-6, 6, 97)
# A smaller difference of two probabilities is mostly rounding.
_LEAST_DIFFERENCE = 1e-10
# In deviations of f: how near an end of the support the mean of a bounded law may come.
_NEAREST_TO_END = 0.3
# Of a rate's logarithm. Beyond it, the rate's deviation exceeds its mean.
_FAR_LOG_VARIANCE = 0.7


@dataclass(frozen=True)
class Support:
    """The values that an observation can take. What a mixture puts beyond an end counts as at that end.

    Attributes:
        whole: Whether only counts occur, or only 0 and 1 if that is the `highest`.
        many_zeros: Whether an amount is often 0, which is the `lowest`.
    """

    lowest: float | None = None
    highest: float | None = None
    whole: bool = False
    many_zeros: bool = False

    @property
    def ends(self) -> tuple[float, float]:
        return -math.inf if self.lowest is None else self.lowest, math.inf if self.highest is None else self.highest

    def clamp(self, values: Tensor) -> Tensor:
        return values.clamp(*self.ends)

    def including(self, y: Tensor) -> "Support":
        """Without the limits that these targets break. NaN breaks none."""
        lowest, highest = self.ends
        if (y < lowest).any():
            return Support()
        return replace(
            self, highest=None if (y > highest).any() else self.highest, whole=self.whole and not (y.frac() > 0).any()
        )


def weighted_sum(weights: Sequence[float], values: Sequence[Tensor]) -> Tensor:
    return functools.reduce(torch.add, (weight * value for weight, value in zip(weights, values, strict=True)))


def noise_shift(part: Normal) -> Tensor:
    """What the noise adds to the mean, under a transform. A mixture's f and its samples include it."""
    return part.moments().mean - replace(part, observed=part.variance).moments().mean


def mix(
    parts: Sequence[Normal],
    weights: Sequence[float],
    factor: Tensor | float = 1.0,
    support: Support = Support(),
    known_variance: Tensor | None = None,
) -> "Mixed":
    """The distribution of c + factor · (Y − c), where Y is one of the `parts` by chance, and c is its mean.

    Args:
        weights: Positive, with a sum of 1.
        factor: It broadcasts against the means, as the `known_variance` does.
        known_variance: The part of each observation's variance that the factor must leave as it is.
    """
    moments = [part.moments() for part in parts]
    centre = weighted_sum(weights, [moment.mean for moment in moments])
    between = weighted_sum(weights, [(moment.mean - centre).square() for moment in moments])
    variance = weighted_sum(weights, [moment.variance for moment in moments]) + between
    observed = weighted_sum(weights, [moment.observed_variance for moment in moments]) + between
    factor = factor * torch.ones_like(centre)
    observed_factor = factor
    if known_variance is not None:
        known_share = (known_variance / observed.clamp(min=_TINY)).clamp(max=1)
        observed_factor = factor.square().lerp(torch.ones_like(factor), known_share).sqrt()
    return Mixed(
        mean=support.clamp(centre),
        variance=factor.square() * variance,
        observed=observed_factor.square() * observed,
        centre=centre,
        factor=factor,
        observed_factor=observed_factor,
        parts=tuple(parts),
        weights=tuple(weights),
        support=support,
    )


@dataclass(frozen=True, eq=False)
class Mixed(Normal):
    """What `mix` makes. It is no Gaussian: `mean`, `variance` and `observed` are its moments in y's units."""

    centre: Tensor
    factor: Tensor
    observed_factor: Tensor
    parts: tuple[Normal, ...]
    weights: tuple[float, ...]
    support: Support

    def at_rows(self, rows: Any) -> Self:
        return replace(super().at_rows(rows), parts=tuple(part.at_rows(rows) for part in self.parts))

    @property
    def law(self) -> Normal | None:
        """For counts and amounts with many zeros, the law of an observation, which has the mixture's moments.

        A mean of 0 would make every other value impossible, so it keeps a little away from the ends.
        """
        support = self.support
        if not support.whole and not support.many_zeros:
            return None
        linked = [part for part in self.parts if isinstance(part, CountDistribution)]
        observed = self.observed.clamp(min=1e-100)
        if support.highest is not None:
            margin = self._margin().clamp(1e-9, 0.5)
            return ZeroOrOne(self.mean.clamp(margin, 1 - margin), self.variance, observed)
        if linked and len(self.parts) == 1:
            return with_variance(linked[0], observed)
        mean = self.mean.maximum(self._margin()).maximum(1e-9 * observed.sqrt())
        if not support.whole:
            return ZeroOrMore(mean, self.variance, observed)
        log_variance = functools.reduce(torch.maximum, (part.variance for part in linked), torch.zeros_like(mean))
        far = (log_variance > _FAR_LOG_VARIANCE) & (observed > mean + mean.square())
        return FarCounts(mean, self.variance, observed, far) if far.any() else Counts(mean, self.variance, observed)

    def _margin(self) -> Tensor:
        """From the members whose f may pass an end. Under a link it never does."""
        variances = [
            torch.zeros_like(self.mean) if isinstance(part, CountDistribution) else part.moments().variance
            for part in self.parts
        ]
        return _NEAREST_TO_END * self.factor * deviation(weighted_sum(self.weights, variances))

    def cdf(self, y: Tensor) -> Tensor:
        law = self.law
        if law is not None:
            return law.cdf(y)
        lowest, highest = self.support.ends
        return self._unscaled_cdf(self._unscaled(y)).masked_fill(y < lowest, 0.0).masked_fill(y >= highest, 1.0)

    def log_density(self, y: Tensor) -> Tensor:
        """At an end of the support, and at a whole number, it is the logarithm of a probability."""
        law = self.law
        if law is not None:
            return law.log_density(y).masked_fill(y.isnan(), math.nan)
        unscaled = self._unscaled(y)
        pairs = zip(self.weights, self.parts, strict=True)
        logs = torch.stack([math.log(weight) + part.log_density(unscaled) for weight, part in pairs])
        log_density = logs.logsumexp(0) - self.observed_factor.log()
        if self.support == Support():
            return log_density
        lowest, highest = self.support.ends
        below = self._unscaled_cdf(unscaled)
        probability = below.where(y == lowest, 1 - below)
        is_atom = ((y == lowest) | (y == highest)) & (probability > _LEAST_DIFFERENCE)
        log_density = probability.clamp(min=_TINY).log().where(is_atom, log_density)
        return log_density.masked_fill((y < lowest) | (y > highest), -math.inf)

    def quantile(self, levels: Tensor, observed: bool) -> Tensor:
        law = self.law if observed else None
        if law is not None:
            return law.quantile(levels, True)
        count = levels.ndim - self.mean.ndim
        found = torch.stack([self._quantile(level, observed) for level in levels.reshape(-1, *levels.shape[count:])])
        return found.reshape(*levels.shape[:count], *self.mean.shape)

    def crps(self, y: Tensor) -> Tensor:
        """From each part's own quantiles, so that none of the mixture's has to be sought."""
        law = self.law
        if law is not None:
            return law.crps(y)
        levels, chances = normal_levels(CRPS_NODES, y)
        atoms = [part.quantile(levels, True).movedim(0, -1) for part in self.parts]
        return self.crps_of_atoms(y, atoms, chances)

    def crps_of_atoms(self, y: Tensor, atoms: Sequence[Tensor], chances: Tensor) -> Tensor:
        """The CRPS if each part were its `atoms`, along a last dimension, with these `chances`."""
        centre = self.centre[..., None]
        values = self.support.clamp(centre + self.observed_factor[..., None] * (torch.cat(list(atoms), -1) - centre))
        values, order = values.sort()
        chances = torch.cat([weight * chances for weight in self.weights])[order]
        levels = chances.cumsum(-1) - chances / 2
        return 2 * (chances * pinball_loss(y[..., None] - values, levels)).sum(-1)

    def calibrated(self, draws: Tensor) -> Tensor:
        """From draws (count, ...) of the parts' f, each with its `noise_shift`, to draws of the mixture's.

        Near an end of the support they keep its `variance` if they can, and their mean as far from it as the `law`'s.
        """
        draws = self.centre + self.factor * (draws - self.centre)
        if self.support == Support():
            return draws
        levels, chances = normal_levels(_ATOM_NODES, self.mean)
        atoms = torch.cat([part.quantile(levels, False) + noise_shift(part) for part in self.parts]).movedim(0, -1)
        chances = torch.cat([weight * chances for weight in self.weights])
        atoms = self.centre[..., None] + self.factor[..., None] * (atoms - self.centre[..., None])
        lowest, highest = self.support.ends
        margin = self._margin().clamp(max=(highest - lowest) / 2)
        # The atoms' mean is above the centre where a wild mean was held back.
        mean = (atoms @ chances).clamp(lowest + margin, highest - margin)
        return within_ends(draws, mean, atoms, chances, self.support.ends)

    def normal_form(self, observed: bool) -> NormalForm:
        """From a table of its quantiles. The response takes a row of values for each of its rows."""
        nodes = torch.arange(-_TABLE_REACH, _TABLE_REACH + _TABLE_STEP / 2, _TABLE_STEP).to(self.mean)
        table = self.quantile(torch.special.ndtr(nodes).reshape(-1, *[1] * self.mean.ndim), observed)
        table = table.reshape(len(nodes), len(self.mean), -1)

        def response(z: Tensor, output: int) -> Tensor:
            position = (z.reshape(len(self.mean), -1) + _TABLE_REACH) / _TABLE_STEP
            before = position.floor().clamp(0, len(nodes) - 2).long()
            values = table[..., output].T
            return values.gather(1, before).lerp(values.gather(1, before + 1), position - before).reshape(z.shape)

        return NormalForm(torch.zeros_like(self.mean), torch.ones_like(self.mean), response)

    def _unscaled(self, y: Tensor) -> Tensor:
        """Exact at a factor of 1, since rounding could carry y across the step of a count's distribution."""
        return y.where(self.observed_factor == 1, self.centre + (y - self.centre) / self.observed_factor)

    def _unscaled_cdf(self, y: Tensor) -> Tensor:
        return weighted_sum(self.weights, [part.cdf(y) for part in self.parts])

    def _unscaled_cdf_of_f(self, values: Tensor, shifts: Sequence[Tensor]) -> Tensor:
        furthest = torch.full_like(values, _FURTHEST)

        def of_part(part: Normal, shift: Tensor) -> Tensor:
            def excess(z: Tensor) -> Tensor:
                return part.quantile(torch.special.ndtr(z), False) + shift - values

            return torch.special.ndtr(root_between(excess, -furthest, furthest))

        return weighted_sum(self.weights, list(map(of_part, self.parts, shifts)))

    def _quantile(self, level: Tensor, observed: bool) -> Tensor:
        """It lies between the least and the greatest of the parts' own."""
        quantiles = torch.stack([part.quantile(level, observed) for part in self.parts])
        shifts = [] if observed else list(map(noise_shift, self.parts))
        low, high = (quantiles if observed else quantiles + torch.stack(shifts)).aminmax(dim=0)
        if len(self.parts) > 1:
            cdf = self._unscaled_cdf if observed else functools.partial(self._unscaled_cdf_of_f, shifts=shifts)
            low = root_between(lambda y: _probit(cdf(y)) - _probit(level), low, high)
        quantile = self.centre + (self.observed_factor if observed else self.factor) * (low - self.centre)
        return self.support.clamp(quantile)


def _probit(probability: Tensor) -> Tensor:
    """On this scale a distribution function is nearly straight."""
    return torch.special.ndtri(probability.clamp(_TINY, 1 - 1e-16))
