"""Counts of independent events, with a log link."""

from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from scipy import special
from torch import Tensor

from torchgp.data.row_values import EXPOSURE, RowData
from torchgp.gaussian.moments import Moments
from torchgp.likelihoods.base import FarFromData, Likelihood
from torchgp.likelihoods.count_distribution import LARGEST_COUNT, CountDistribution, on_host
from torchgp.likelihoods.counts import Counts
from torchgp.likelihoods.distribution import PredictiveMoments
from torchgp.likelihoods.quadrature import Local, LogConcave, moments_of
from torchgp.parameters import snapshot
from torchgp.runtime.randomness import Random
from torchgp.transforms import Log

# The square of its exponential is finite.
_LARGEST_LOG = 300.0


class Poisson(Counts):
    """y ~ Poisson(exposure · exp f), so exp f is a rate: of cases a person, or of events a second.

    Inference is by expectation propagation, and so approximate. `exposure` is 1 unless it is given.

    Where the expected rate far from the data would be over five times the highest that was seen, as beside a long run
    of zeros, predictions take exp f only up to twice that rate, at f = c. Beyond, it is exp(c) · √(1 + 2 (f − c)). The
    report then says so.
    """

    size_name = EXPOSURE
    knee: Tensor | None = None
    """For results: the f beyond which the rate flattens, one number or one for each output."""

    def __init__(self) -> None:
        super().__init__()

    def law(self, f: Moments, size: Tensor) -> CountDistribution:
        return PoissonLogNormal(f.mean, f.variance, f.variance, size, knee=self._knees(size))

    def _knees(self, like: Tensor) -> Tensor | None:
        return None if self.knee is None else self.knee.to(like.device).expand_as(like)

    def response(self, f: Tensor) -> Tensor:
        return _rate(f, self._knees(f))

    def tamed(self, y: Tensor, row_data: RowData, far: Callable[[], FarFromData]) -> Likelihood:
        median, mean = far()
        link = Log().to(y.device).tamed(torch.cat([y / self.sizes(row_data, y), median]), mean)
        if not link.straightened:
            return self
        tamed = snapshot(self)
        tamed.knee = link.straight_above.detach().log().clamp(max=_LARGEST_LOG)
        return tamed

    def link(self, counts: Tensor, size: Tensor) -> Tensor:
        return (counts / size).log()

    def pooled(self, counts: Tensor, size: Tensor) -> tuple[Tensor, Tensor]:
        return torch.full_like(counts, 0.5), 0.5 * size / (counts + 0.5)


def _log_rate(f: Tensor, knee: Tensor | None) -> Tensor:
    """Beyond the `knee`, the rate is exp(knee) · √(1 + 2 (f − knee)), which has the exponential's slope there."""
    return f if knee is None else f.minimum(knee) + (2 * (f - knee).clamp(min=0)).log1p() / 2


def _rate(f: Tensor, knee: Tensor | None = None) -> Tensor:
    return _log_rate(f, knee).clamp(max=_LARGEST_LOG).exp()


@dataclass(frozen=True, eq=False)
class PoissonLogNormal(CountDistribution):
    knee: Tensor | None = field(default=None, kw_only=True)

    def log_rate(self, f: Tensor) -> Tensor:
        return _log_rate(f, self.knee)

    def response(self, f: Tensor) -> Tensor:
        return _rate(f, self.knee)

    def moments(self) -> PredictiveMoments:
        if self.knee is None:
            log_mean = self.size.log() + self.mean + self.variance / 2
            mean = _rate(log_mean)
            variance = _rate(log_mean + self.variance / 2).square() * -(-self.variance).expm1()
        else:
            at_knee = self.size * self.knee.exp()
            knee = self.knee.new_zeros(())
            relative = moments_of(lambda f: _rate(f, knee), Moments(self.mean - self.knee, self.variance))
            mean = at_knee * relative.mean
            variance = at_knee.square() * relative.variance
        return PredictiveMoments(mean, variance, variance + mean)

    def log_likelihood(self, y: Tensor) -> LogConcave:
        of_log_rate = self.in_log_rate(y)
        return of_log_rate if self.knee is None else _Flattened(of_log_rate, self.knee)

    def in_log_rate(self, y: Tensor) -> LogConcave:
        """The `log_likelihood`, as a function of the `log_rate`."""
        pivot = y.clamp(min=1)
        return _PoissonLikelihood(y, pivot, (self.size / pivot).log(), y * pivot.log() - pivot - (y + 1).lgamma())

    def cdf_given(self, f: Tensor, y: Tensor) -> Tensor:
        return on_host(special.gammaincc, y + 1, self.size * self.response(f))

    def counts_given(self, f: Tensor, random: Random) -> Tensor:
        return self.poisson_counts(self.response(f), random)

    def poisson_counts(self, rates: Tensor, random: Random) -> Tensor:
        return on_host(random.host.poisson, (self.size * rates).clamp(max=LARGEST_COUNT))


@dataclass(frozen=True, eq=False)
class _PoissonLikelihood(LogConcave):
    """In f + offset, the logarithm of the expected count over a `pivot` near y, so that large counts do not cancel."""

    y: Tensor
    pivot: Tensor
    offset: Tensor
    constant: Tensor

    def at(self, f: Tensor) -> Local:
        log_ratio = (f + self.offset).clamp(max=_LARGEST_LOG)
        expected = self.pivot * log_ratio.exp()
        value = self.y * log_ratio - self.pivot * log_ratio.expm1()
        return Local(value + self.constant, self.y - expected, expected)

    def peak(self) -> Tensor:
        return (self.y / self.pivot).log() - self.offset


@dataclass(frozen=True, eq=False)
class _Flattened(LogConcave):
    """A likelihood of the log rate, as a function of an f beyond whose `knee` the rate flattens.

    Far out there it is slightly convex, which is left out of the curvature.
    """

    of_log_rate: LogConcave
    knee: Tensor

    def at(self, f: Tensor) -> Local:
        value, slope, curvature = self.of_log_rate.at(_log_rate(f, self.knee))
        flattening = 1 / (1 + 2 * (f - self.knee).clamp(min=0))
        curvature = (curvature + 2 * slope.where(f > self.knee, 0.0)).clamp(min=0)
        return Local(value, slope * flattening, curvature * flattening.square())

    def peak(self) -> Tensor:
        log_rate = self.of_log_rate.peak()
        return log_rate.minimum(self.knee) + (2 * (log_rate - self.knee).clamp(min=0)).expm1() / 2

    def bends(self) -> list[Tensor]:
        return [self.knee, *self.of_log_rate.bends()]
