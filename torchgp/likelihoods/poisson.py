"""Counts of independent events, with a log link."""

from dataclasses import dataclass

import torch
from scipy import special
from torch import Tensor

from torchgp.data.row_values import EXPOSURE
from torchgp.gaussian.moments import Moments
from torchgp.likelihoods.count_distribution import LARGEST_COUNT, CountDistribution, on_host
from torchgp.likelihoods.counts import Counts
from torchgp.likelihoods.distribution import PredictiveMoments
from torchgp.likelihoods.quadrature import Local, LogConcave
from torchgp.runtime.randomness import Random

# The square of its exponential is finite.
_LARGEST_LOG = 300.0


class Poisson(Counts):
    """y ~ Poisson(exposure · exp f), so exp f is a rate: of cases a person, or of events a second.

    Inference is by expectation propagation, and so approximate. `exposure` is 1 unless it is given.
    """

    size_name = EXPOSURE

    def __init__(self) -> None:
        super().__init__()

    def law(self, f: Moments, size: Tensor) -> CountDistribution:
        return PoissonLogNormal(f.mean, f.variance, f.variance, size)

    def response(self, f: Tensor) -> Tensor:
        return PoissonLogNormal.response(f)

    def link(self, counts: Tensor, size: Tensor) -> Tensor:
        return (counts / size).log()

    def pooled(self, counts: Tensor, size: Tensor) -> tuple[Tensor, Tensor]:
        return torch.full_like(counts, 0.5), 0.5 * size / (counts + 0.5)


@dataclass(frozen=True, eq=False)
class PoissonLogNormal(CountDistribution):
    @staticmethod
    def response(f: Tensor) -> Tensor:
        return f.clamp(max=_LARGEST_LOG).exp()

    def moments(self) -> PredictiveMoments:
        log_mean = self.size.log() + self.mean + self.variance / 2
        mean = self.response(log_mean)
        variance = self.response(log_mean + self.variance / 2).square() * -(-self.variance).expm1()
        return PredictiveMoments(mean, variance, variance + mean)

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
