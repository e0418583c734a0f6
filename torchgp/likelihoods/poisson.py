"""Counts of independent events, with a log link."""

from dataclasses import dataclass, field

import torch
from scipy import special
from torch import Tensor

from torchgp.data.row_values import EXPOSURE, RowData
from torchgp.gaussian.moments import Moments
from torchgp.likelihoods.base import Likelihood
from torchgp.likelihoods.count_distribution import LARGEST_COUNT, CountDistribution, on_host
from torchgp.likelihoods.counts import Counts
from torchgp.likelihoods.distribution import PredictiveMoments
from torchgp.likelihoods.quadrature import Local, LogConcave
from torchgp.parameters import snapshot
from torchgp.runtime.randomness import Random
from torchgp.transforms import WILD

# The square of its exponential is finite.
_LARGEST_LOG = 300.0


class Poisson(Counts):
    """y ~ Poisson(exposure · exp f), so exp f is a rate: of cases a person, or of events a second.

    Inference is by expectation propagation, and so approximate. `exposure` is 1 unless it is given.

    The expected rate is exp(f's variance / 2) times the median, which is astronomical beyond a long run of zeros. So a
    prediction's `mean` stops at five times the highest rate that was seen, or its own median if that is higher. The
    report then says so. Variances, quantiles, densities and samples stay as they are.
    """

    size_name = EXPOSURE
    highest_rate: Tensor | None = None
    """For results, if the means need it: one number, or one for each output."""

    def __init__(self) -> None:
        super().__init__()

    def law(self, f: Moments, size: Tensor) -> CountDistribution:
        return PoissonLogNormal(f.mean, f.variance, f.variance, size, highest_rate=self._highest_rates(size))

    def _highest_rates(self, like: Tensor) -> Tensor | None:
        return None if self.highest_rate is None else self.highest_rate.to(like.device).expand_as(like)

    def response(self, f: Tensor) -> Tensor:
        return PoissonLogNormal.response(f)

    def tamed(self, y: Tensor, row_data: RowData) -> Likelihood:
        """Where all counts are 0, a single one stands for the highest."""
        sizes = self.sizes(row_data, y)
        tamed = snapshot(self)
        tamed.highest_rate = (y / sizes).nan_to_num(0.0).amax(0).maximum(1 / sizes.amax(0)).squeeze(0)
        return tamed

    def link(self, counts: Tensor, size: Tensor) -> Tensor:
        return (counts / size).log()

    def pooled(self, counts: Tensor, size: Tensor) -> tuple[Tensor, Tensor]:
        return torch.full_like(counts, 0.5), 0.5 * size / (counts + 0.5)


@dataclass(frozen=True, eq=False)
class PoissonLogNormal(CountDistribution):
    highest_rate: Tensor | None = field(default=None, kw_only=True)

    @staticmethod
    def response(f: Tensor) -> Tensor:
        return f.clamp(max=_LARGEST_LOG).exp()

    def moments(self) -> PredictiveMoments:
        log_mean = self.size.log() + self.mean + self.variance / 2
        mean = self.response(log_mean)
        variance = self.response(log_mean + self.variance / 2).square() * -(-self.variance).expm1()
        observed_variance = variance + mean + self.overdispersion(variance + mean.square())
        if self.highest_rate is not None:
            mean = mean.minimum(WILD * self.size * self.highest_rate.maximum(self.response(self.mean)))
        return PredictiveMoments(mean, variance, observed_variance)

    def overdispersion(self, mean_square: Tensor) -> Tensor | float:
        """What a count's variance has beyond Poisson's, given the mean square of its expectation."""
        return 0.0

    def log_likelihood(self, y: Tensor) -> LogConcave:
        pivot = y.clamp(min=1)
        return _PoissonLikelihood(y, pivot, (self.size / pivot).log(), y * pivot.log() - pivot - (y + 1).lgamma())

    def cdf_given(self, f: Tensor, y: Tensor) -> Tensor:
        return on_host(special.gammaincc, y + 1, self.size * self.response(f))

    def counts_given(self, f: Tensor, random: Random) -> Tensor:
        return on_host(random.host.poisson, (self.size * self.response(f)).clamp(max=LARGEST_COUNT))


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
