"""The distribution of each row's prediction. Tensors have one entry a row, or are rows x outputs."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchgp.model.transforms import Log, Transform
from torchgp.runtime.memory import chunks

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
_HERMITE_NODES = 96


def deviation(variance: Tensor) -> Tensor:
    """At a noise-free row the deviation has a kink, where its slope is taken as 0."""
    return variance.where(variance != 0, 1.0).sqrt() * (variance != 0)


def _normal_log_density(error: Tensor, variance: Tensor) -> Tensor:
    variance = variance.clamp(min=1e-300)
    return -0.5 * (error.square() / variance + variance.log()) - _LOG_ROOT_TWO_PI


@dataclass(frozen=True, eq=False)
class Gaussian:
    """f ~ N(mean, variance), and an observation has the variance `observed`."""

    mean: Tensor
    variance: Tensor
    observed: Tensor

    def moments(self) -> tuple[Tensor, Tensor, Tensor]:
        """An observation's mean, the variance of f, and that of an observation."""
        return self.mean, self.variance, self.observed

    def quantile(self, levels: Tensor, observed: bool) -> Tensor:
        return self.mean + torch.special.ndtri(levels) * deviation(self.observed if observed else self.variance)

    def log_density(self, y: Tensor) -> Tensor:
        return _normal_log_density(y - self.mean, self.observed)

    def cdf(self, y: Tensor) -> Tensor:
        return torch.special.ndtr((y - self.mean) / self.observed.clamp(min=1e-300).sqrt())


@dataclass(frozen=True, eq=False)
class Transformed(Gaussian):
    """g(y) is that Gaussian."""

    transform: Transform

    def _mean_and_variance(self, variance: Tensor) -> tuple[Tensor, Tensor]:
        if isinstance(self.transform, Log) and not self.transform.straightened:
            mean = self.transform.inverse(self.mean + variance / 2)
            # exp(2μ + 2v) (1 − exp(−v)), which stays finite where its factors would not.
            return mean, (2 * (self.mean + variance)).clamp(max=680).exp() * -(-variance).expm1()
        nodes, weights = (variance.new_tensor(one) for one in np.polynomial.hermite_e.hermegauss(_HERMITE_NODES))
        nodes, weights = (one.reshape(-1, *[1] * variance.ndim) for one in (nodes, weights / weights.sum()))
        parts = []
        for rows in chunks(len(variance), 4 * _HERMITE_NODES * variance[:1].numel(), variance.device):
            median = self.transform.inverse(self.mean[rows])
            values = self.transform.inverse(self.mean[rows] + nodes * deviation(variance[rows])) - median
            shift = (weights * values).sum(0)
            parts.append((median + shift, (weights * (values - shift).square()).sum(0).clamp(max=1e300)))
        means, variances = map(torch.cat, zip(*parts, strict=True))
        return means, variances

    def moments(self) -> tuple[Tensor, Tensor, Tensor]:
        mean, observed = self._mean_and_variance(self.observed)
        return mean, self._mean_and_variance(self.variance)[1], observed

    def quantile(self, levels: Tensor, observed: bool) -> Tensor:
        return self.transform.inverse(super().quantile(levels, observed))

    def _inside(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """Which targets are possible, and a stand-in for the others."""
        lowest = self.transform.lowest(y)
        return ~(y <= lowest), y.where(~(y <= lowest), lowest + 1 + lowest.abs())

    def log_density(self, y: Tensor) -> Tensor:
        inside, y = self._inside(y)
        return (super().log_density(self.transform(y)) + self.transform.log_slope(y)).where(inside, -math.inf)

    def cdf(self, y: Tensor) -> Tensor:
        inside, y = self._inside(y)
        return super().cdf(self.transform(y)) * inside


@dataclass(frozen=True, eq=False)
class HeavyTailed(Gaussian):
    """An observation is that Gaussian plus Student's t with the squared scale `noise`.

    The sum is a mixture of Gaussians over the t's Gamma-distributed precision, which the trapezoid rule takes in its
    logarithm, where it converges geometrically.
    """

    noise: Tensor
    freedom: float

    def moments(self) -> tuple[Tensor, Tensor, Tensor]:
        return self.mean, self.variance, self.observed + self.noise * self.freedom / (self.freedom - 2)

    def _mixture(self, reach: Tensor, rows: slice) -> tuple[Tensor, Tensor]:
        """Log weights and variances, with a last dimension for the components, enough for errors up to `reach`."""
        half, ratios = self.freedom / 2, (reach.square() / self.noise[rows]).detach().nan_to_num(0.0, 0.0)
        width = 1 / math.sqrt(half)
        low = -math.log1p(ratios.max().item() / self.freedom if ratios.numel() else 0) - 8 * width - 25 * width**2
        logs = torch.arange(
            low, math.log1p(8 * width + 25 * width**2), min(0.3, width / 2), dtype=reach.dtype, device=reach.device
        )
        weights = (half * (logs - logs.expm1())).log_softmax(0)
        return weights, self.observed[rows, ..., None] + self.noise[rows, ..., None] * (-logs).exp()

    @cached_property
    def _spans(self) -> list[slice]:
        return chunks(len(self.mean), 600 * self.mean[:1].numel(), self.mean.device)

    def _tail(self, distance: Tensor, rows: slice) -> tuple[Tensor, Tensor]:
        """The log probability beyond this distance from the mean on one side, and the log density there."""
        weights, variances = self._mixture(distance, rows)
        beyond = torch.special.log_ndtr(-distance[..., None] / variances.sqrt())
        return (weights + beyond).logsumexp(-1), (
            weights + _normal_log_density(distance[..., None], variances)
        ).logsumexp(-1)

    def log_density(self, y: Tensor) -> Tensor:
        return torch.cat([self._tail((y - self.mean)[rows].abs(), rows)[1] for rows in self._spans])

    def cdf(self, y: Tensor) -> Tensor:
        tail = torch.cat([self._tail((y - self.mean)[rows].abs(), rows)[0] for rows in self._spans]).exp()
        return tail.where(y < self.mean, 1 - tail)

    def _distance(self, share: float, rows: slice) -> Tensor:
        """The tail is convex, so Newton's method rises to it from either part's own quantile, which is nearer."""
        gaussian = deviation(self.observed[rows]) * -special.ndtri(share)
        distance = gaussian.maximum(self.noise[rows].sqrt() * -special.stdtrit(self.freedom, share)).detach()
        for _ in range(60):
            tail, density = self._tail(distance, rows)
            step = (tail - density.detach()).exp() - (math.log(share) - density.detach()).exp()
            if not (step.abs() > 1e-9 * (distance + self.noise[rows].sqrt())).any():
                break
            distance = distance + step.detach()
        return distance + step

    def quantile(self, levels: Tensor, observed: bool) -> Tensor:
        if not observed:
            return super().quantile(levels, observed)
        shares = [round(min(level, 1 - level), 15) or level for level in levels.flatten().tolist()]
        found = {share: torch.cat([self._distance(share, rows) for rows in self._spans]) for share in set(shares)}
        distances = torch.stack([found[share] for share in shares]).reshape(
            *levels.shape[: -self.mean.ndim], *self.mean.shape
        )
        return self.mean + (levels - 0.5).sign() * distances
