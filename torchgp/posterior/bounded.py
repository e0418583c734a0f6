"""Laws of an observation that cannot be negative, each with a given `mean` and the variance `observed`.

A Gaussian that is cut off at 0, or a count whose deviation is scaled, would have another mean than the model predicts.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from scipy import special, stats
from torch import Tensor

from torchgp.likelihoods.count_distribution import CountDistribution, on_host
from torchgp.likelihoods.distribution import Normal, pinball_loss
from torchgp.likelihoods.poisson import PoissonLogNormal

# What rounding at random adds to a variance.
_ROUNDING_VARIANCE = 1 / 6
# A smaller difference of probabilities is mostly rounding error.
_LEAST_DIFFERENCE = 1e-6
# In deviations: how far from 0 the centre of a Gaussian that is cut off there is sought.
_FURTHEST_CUT = 6.0
_CUTS = 2401
_SUMMED = 64


@dataclass(frozen=True, eq=False)
class ZeroOrOne(Normal):
    """Bernoulli's law."""

    def cdf(self, y: Tensor) -> Tensor:
        return (1 - self.mean).masked_fill(y < 0, 0.0).masked_fill(y >= 1, 1.0)

    def log_density(self, y: Tensor) -> Tensor:
        return self.mean.where(y == 1, 1 - self.mean).log().masked_fill((y != 0) & (y != 1), -math.inf)

    def quantile(self, levels: Tensor, observed: bool) -> Tensor:
        return (levels > 1 - self.mean).double()

    def crps(self, y: Tensor) -> Tensor:
        return (1 - self.mean) * y.abs() + self.mean * (y - 1).abs() - self.mean * (1 - self.mean)


@dataclass(frozen=True, eq=False)
class Counts(Normal):
    """The negative binomial law. Under Poisson's variance, as for ratings, a gamma variable rounded at random."""

    def cdf(self, y: Tensor) -> Tensor:
        return on_host(_count_cdf, y.floor(), self.mean, self.observed)

    def log_density(self, y: Tensor) -> Tensor:
        logs = on_host(_count_log_probability, y.floor().clamp(min=0), self.mean, self.observed)
        return logs.masked_fill((y < 0) | (y.frac() > 0), -math.inf)

    @torch.no_grad()
    def quantile(self, levels: Tensor, observed: bool) -> Tensor:
        """By bisection, below Cantelli's bound."""
        above = (self.mean + ((self.observed + 1) * levels / (1 - levels)).sqrt()).ceil().clamp(max=2.0**52)
        below = torch.full_like(above, -1.0)
        while (above - below > 1).any():
            middle = ((below + above) / 2).floor()
            reached = self.cdf(middle) >= levels
            above = middle.where(reached, above)
            below = below.where(reached, middle)
        return above

    def crps(self, y: Tensor) -> Tensor:
        """Small counts are summed. For others it is twice the mean pinball loss of evenly spaced quantiles."""
        counts = torch.arange(_SUMMED).to(y).reshape(-1, *[1] * y.ndim)
        probabilities = self.cdf(counts)
        shares_above = (counts + 1 - y).clamp(0, 1)
        summed = probabilities.square().lerp((1 - probabilities).square(), shares_above).sum(0)
        summed = summed + (y - y.clamp(0, _SUMMED)).abs()
        is_small = probabilities[-1] > 0.99
        if is_small.all():
            return summed
        levels = (counts + 0.5) / _SUMMED
        return summed.where(is_small, 2 * pinball_loss(y - self.quantile(levels, True), levels).mean(0))


def _negative_binomial(mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """SciPy's n and p."""
    chance = (mean / variance).clip(max=1 - 1e-6)
    return mean * chance / (1 - chance), chance


def _gamma(mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The shape and the scale."""
    scale = np.maximum(variance - _ROUNDING_VARIANCE, variance / 4) / mean
    return mean / scale, scale


def _count_cdf(count: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    count, mean, variance = np.broadcast_arrays(count, mean, variance)
    probability = np.empty(count.shape)
    narrow = variance < mean
    probability[narrow] = _rounded_gamma_cdf(count[narrow], mean[narrow], variance[narrow])
    probability[~narrow] = stats.nbinom.cdf(count[~narrow], *_negative_binomial(mean[~narrow], variance[~narrow]))
    return probability


def _rounded_gamma_cdf(count: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The mean of the gamma's cdf from the count to the next."""
    shape, scale = _gamma(mean, variance)

    def integral_of_cdf(end: np.ndarray) -> np.ndarray:
        end = end.clip(0)
        return end * special.gammainc(shape, end / scale) - mean * special.gammainc(shape + 1, end / scale)

    start = np.minimum(count, 100 * (mean + 1))  # Further out, the difference is rounding error.
    return (integral_of_cdf(start + 1) - integral_of_cdf(start)).clip(0, 1)


def _count_log_probability(count: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    shape, scale = _gamma(mean, variance)
    difference = _count_cdf(count, mean, variance) - _count_cdf(count - 1, mean, variance)
    in_tail = stats.gamma.logpdf(count.clip(0.5), shape, scale=scale).clip(max=math.log(_LEAST_DIFFERENCE))
    rounded = np.where(difference > _LEAST_DIFFERENCE, np.log(difference.clip(_LEAST_DIFFERENCE)), in_tail)
    return np.where(variance < mean, rounded, stats.nbinom.logpmf(count, *_negative_binomial(mean, variance)))


@dataclass(frozen=True, eq=False)
class FarCounts(Normal):
    """`Counts`, but Poisson-lognormal in the rows that are `far`, whose rate is known only up to a large factor.

    A negative binomial law with such a variance would be nearly all at 0.
    """

    far: Tensor

    @cached_property
    def _lognormal(self) -> PoissonLogNormal:
        mean = self.mean[self.far]
        variance = ((self.observed[self.far] - mean) / mean.square()).clamp(min=0).log1p()
        return PoissonLogNormal(mean.log() - variance / 2, variance, variance, torch.ones_like(mean))

    @cached_property
    def _near(self) -> Counts:
        return Counts(self.mean[~self.far], self.variance[~self.far], self.observed[~self.far])

    def _by_row(self, ask: Callable[[Normal, Tensor], Tensor]) -> Tensor:
        """`ask(law, mask)` answers for the rows of the mask, along a last dimension."""
        near = ask(self._near, ~self.far)
        joined = near.new_empty(*near.shape[:-1], *self.mean.shape)
        joined[..., ~self.far] = near
        joined[..., self.far] = ask(self._lognormal, self.far)
        return joined

    def cdf(self, y: Tensor) -> Tensor:
        return self._by_row(lambda law, rows: law.cdf(y[rows]))

    def log_density(self, y: Tensor) -> Tensor:
        return self._by_row(lambda law, rows: law.log_density(y[rows]))

    def crps(self, y: Tensor) -> Tensor:
        return self._by_row(lambda law, rows: law.crps(y[rows]))

    def quantile(self, levels: Tensor, observed: bool) -> Tensor:
        levels = levels.reshape(*levels.shape[: levels.ndim - self.mean.ndim], 1)
        return self._by_row(lambda law, rows: law.quantile(levels, True))


def with_variance(counts: CountDistribution, observed: Tensor) -> CountDistribution:
    """Under a log link, the same law with the same mean. The variance of f gives it this one, as far as it can."""
    mean, _, variance = counts.moments()
    change = ((observed - variance) / (variance - mean + mean.square()).clamp(min=1e-300)).clamp(min=-1).log1p()
    change = change.maximum(-counts.variance)
    return replace(counts, mean=counts.mean - change / 2, variance=counts.variance + change)


@dataclass(frozen=True, eq=False)
class ZeroOrMore(Normal):
    """The larger of 0 and a Gaussian variable: the Tobit law. At 0 its density is a probability."""

    @cached_property
    def _gaussian(self) -> Normal:
        """The mean over the deviation says how many deviations the Gaussian's centre is from 0."""
        cuts = torch.linspace(-_FURTHEST_CUT, _FURTHEST_CUT, _CUTS, dtype=self.mean.dtype, device=self.mean.device)
        means = _mean_above_zero(cuts)
        ratios = means / (cuts * means + torch.special.ndtr(cuts) - means.square()).sqrt()
        ratio = (self.mean / self.observed.sqrt()).clamp(min=ratios[0])
        after = torch.searchsorted(ratios, ratio.detach().contiguous()).clamp(1, _CUTS - 1)
        cut = cuts[after - 1].lerp(cuts[after], (ratio - ratios[after - 1]) / (ratios[after] - ratios[after - 1]))
        deviation = self.mean / _mean_above_zero(cut)
        return Normal(cut * deviation, deviation.square(), deviation.square())

    def cdf(self, y: Tensor) -> Tensor:
        return self._gaussian.cdf(y).masked_fill(y < 0, 0.0)

    def log_density(self, y: Tensor) -> Tensor:
        gaussian = self._gaussian
        at_zero = torch.special.log_ndtr(-gaussian.mean / gaussian.observed.sqrt())
        return at_zero.where(y == 0, gaussian.log_density(y)).masked_fill(y < 0, -math.inf)

    def quantile(self, levels: Tensor, observed: bool) -> Tensor:
        return self._gaussian.quantile(levels, True).clamp(min=0)


def _mean_above_zero(centre: Tensor) -> Tensor:
    """E max(0, Z), for Z ~ N(centre, 1)."""
    return centre * torch.special.ndtr(centre) + (-centre.square() / 2).exp() / math.sqrt(2 * math.pi)
