"""Integrals of a Gaussian in f times one row's likelihood. Tensors are columns (n, 1), and nodes lie along the rows."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchgp.gaussian.moments import Moments
from torchgp.likelihoods.distribution import deviation, normal_log_density
from torchgp.runtime.memory import chunks

_NODES_A_PIECE = 24
_DROP = 25.0
"""In nats: the integrand is followed until it has fallen so far below its peak."""
_MOST_STEPS = 100
_STEP_NODES = 64
_REACH = 8.5
_HERMITE_NODES = 96
hermite_rule = functools.cache(np.polynomial.hermite_e.hermegauss)


class Local(NamedTuple):
    """A log likelihood at some values of f: its value, its first derivative, and minus its second."""

    value: Tensor
    slope: Tensor
    curvature: Tensor


@dataclass(frozen=True, eq=False)
class LogConcave(ABC):
    """Each row's log p(y | f), as a concave function of an f that has no unit."""

    @abstractmethod
    def at(self, f: Tensor) -> Local: ...

    @abstractmethod
    def peak(self) -> Tensor:
        """Where it is highest, which may be at an infinity."""

    def bends(self) -> list[Tensor]:
        """Where it turns from one straight line to another. Under a wide Gaussian, that is a corner."""
        return []

    def at_rows(self, rows: slice) -> Self:
        tensors: Any = {name: values[rows] for name, values in vars(self).items()}
        return replace(self, **tensors)


class Tilted(NamedTuple):
    """Z = ∫ N(f; m, v) p(y | f)ᵖ df, and the Gaussian site that changes f's mean and variance as p(y | f)ᵖ does.

    Attributes:
        log_normaliser: log Z.
        slope: ∂ log Z / ∂m. The site lies at m + slope · (v + site_variance).
        site_variance: Infinite where the row says nothing of f's variance.
    """

    log_normaliser: Tensor
    slope: Tensor
    site_variance: Tensor


def tilted(likelihood: LogConcave, cavity: Moments, power: Tensor | None = None) -> Tilted:
    """Gauss-Legendre rules between the mode, any bends and the ends. Unlike Gauss-Hermite's, they hold at a wall.

    Autograd follows the log normaliser. The variances must be above 0.
    """
    power = torch.ones_like(cavity.mean) if power is None else power
    parts = []
    for rows in chunks(len(power), 48 * _NODES_A_PIECE, power.device):
        integrand = _Integrand(likelihood.at_rows(rows), cavity.mean[rows], cavity.variance[rows], power[rows])
        parts.append(integrand.tilted())
    return Tilted(*map(torch.cat, zip(*parts, strict=True)))


@functools.cache
def _legendre() -> np.ndarray:
    """Nodes and weights on (0, 1)."""
    nodes, weights = np.polynomial.legendre.leggauss(_NODES_A_PIECE)
    return np.stack([(nodes + 1) / 2, weights / 2])


@dataclass(frozen=True)
class _Integrand:
    likelihood: LogConcave
    mean: Tensor
    variance: Tensor
    power: Tensor

    def at(self, f: Tensor) -> Local:
        """Of its logarithm, up to a constant."""
        value, slope, curvature = self.likelihood.at(f)
        offset = f - self.mean
        pull = offset / self.variance
        return Local(
            self.power * value - offset * pull / 2,
            self.power * slope - pull,
            self.power * curvature + 1 / self.variance,
        )

    def _mode(self) -> tuple[Tensor, Local]:
        """Within a tenth of a deviation, by Newton's steps inside a bracket that shrinks."""
        pulled = self.mean + self.variance * self.power * self.likelihood.at(self.mean).slope
        f = self.likelihood.peak().clamp(self.mean.minimum(pulled), self.mean.maximum(pulled))
        low = self.mean.minimum(f)
        high = self.mean.maximum(f)
        for _ in range(_MOST_STEPS):
            here = self.at(f)
            step = here.slope / here.curvature
            if not (step * here.slope > 0.01).any():
                break
            low = f.where(step > 0, low)
            high = high.where(step > 0, f)
            longest = 0.6 * (high - low)
            f = f + step.clamp(-longest, longest)
        return f, here

    def _reaches(self, mode: Tensor, top: Local) -> Tensor:
        """(n, 2), signed distances to where it has fallen by `_DROP`. From outside, Newton's steps never overshoot."""
        sides = mode.new_tensor([-1.0, 1.0])
        furthest = (2 * _DROP * self.variance).sqrt()
        # A Gaussian's reach may lie far inside an exponential wall, from where each step would gain only 1.
        wall = (4 + 2 * _DROP / (top.curvature - 1 / self.variance).clamp(min=1e-300)).log()
        distances = (2 * _DROP / top.curvature).sqrt().minimum(wall).expand(-1, 2)
        for _ in range(_MOST_STEPS):
            end = self.at(mode + sides * distances)
            excess = top.value - end.value - _DROP
            if not ((excess > 4) | ((excess < -1) & (distances < furthest))).any():
                break
            distances = (distances - excess / end.slope.abs()).minimum(furthest)
        return sides * distances

    def tilted(self) -> Tilted:
        with torch.no_grad():
            mode, top = self._mode()
            left, right = self._reaches(mode, top).split(1, 1)
            bends = [(bend - mode).clamp(left, right) for bend in self.likelihood.bends()]
            edges = torch.cat([left, torch.zeros_like(mode), right, *bends], 1).sort(1).values[..., None]
            lengths = edges.diff(dim=1)
            nodes, weights = mode.new_tensor(_legendre())
            offsets = (edges[:, :-1] + lengths * nodes).flatten(1)
            log_weights = (lengths * weights).flatten(1).log()
        f = mode + offsets
        value, slope, curvature = self.likelihood.at(f)
        logs = log_weights + self.power * value + normal_log_density(f - self.mean, self.variance)
        log_normaliser = logs.logsumexp(1, keepdim=True)
        with torch.no_grad():
            shares = logs.softmax(1)

            def average(values: Tensor) -> Tensor:
                return (shares * values).sum(1, keepdim=True)

            shift = average(offsets)
            shrinkage = (average((offsets - shift).square()) / self.variance).clamp(max=1)
            mean_slope = average(slope)
            mean_curvature = average(curvature - self.power * (slope - mean_slope).square())
            # f's moments cancel where the site is weak, and the likelihood's derivatives where it is strong.
            first = ((mode - self.mean + shift) / self.variance).lerp(self.power * mean_slope, shrinkage)
            second = ((1 - shrinkage) / self.variance).lerp(self.power * mean_curvature, shrinkage)
        return Tilted(log_normaliser, first, shrinkage / second.clamp(min=0))


def across_step(function: Callable[[Tensor], Tensor], f: Moments, step: Tensor, width: Tensor) -> Moments:
    """The moments of a bounded function of f ~ N, which changes mostly within `width` of `step`. Shapes are alike.

    The trapezoid rule, on nodes that crowd around the step. `function` gets them along a new first dimension.
    """
    spread = deviation(f.variance) + 1e-12
    centre = ((step - f.mean) / spread).clamp(-_REACH, _REACH)
    crowding = (2 * width / spread).clamp(max=_REACH)
    first = -_asinh((_REACH + centre) / crowding)
    last = _asinh((_REACH - centre) / crowding)
    places = torch.linspace(0, 1, _STEP_NODES, dtype=spread.dtype, device=spread.device).reshape(-1, *[1] * spread.ndim)
    growth = (first + (last - first) * places).exp()
    z = centre + crowding * (growth - 1 / growth) / 2
    weights = (growth + 1 / growth) * (-z.square() / 2).exp()
    weights = weights / weights.sum(0)
    values = function(f.mean + spread * z)
    mean = (weights * values).sum(0)
    return Moments(mean, (weights * (values - mean).square()).sum(0))


def moments_of(function: Callable[[Tensor], Tensor], f: Moments) -> Moments:
    """Those of a smooth function of f ~ N, by Gauss-Hermite's rule. It gets the nodes along a new first dimension."""
    nodes, weights = hermite_rule(_HERMITE_NODES)
    shape = -1, *[1] * f.mean.ndim
    points = f.mean.new_tensor(nodes).reshape(shape)
    shares = f.mean.new_tensor(weights / weights.sum()).reshape(shape)
    means = []
    variances = []
    for rows in chunks(len(f.mean), 4 * _HERMITE_NODES * f.mean[:1].numel(), f.mean.device):
        median = function(f.mean[rows])
        values = function(f.mean[rows] + points * deviation(f.variance[rows])) - median
        shift = (shares * values).sum(0)
        means.append(median + shift)
        variances.append((shares * (values - shift).square()).sum(0).clamp(max=1e300))
    return Moments(torch.cat(means), torch.cat(variances))


def _asinh(values: Tensor) -> Tensor:
    """Of values that are not negative, in operations that every exported graph has."""
    return (values + (values.square() + 1).sqrt()).log()


@dataclass(frozen=True, eq=False)
class Logistic(LogConcave):
    """constant + successes · log σ(f + offset) + failures · log σ(−f − offset)."""

    successes: Tensor
    failures: Tensor
    offset: Tensor
    constant: Tensor

    def at(self, f: Tensor) -> Local:
        logit = f + self.offset
        log_success = torch.nn.functional.logsigmoid(logit)
        log_failure = torch.nn.functional.logsigmoid(-logit)
        success = log_success.exp()
        failure = log_failure.exp()
        return Local(
            self.constant + self.successes * log_success + self.failures * log_failure,
            self.successes * failure - self.failures * success,
            (self.successes + self.failures) * success * failure,
        )

    def peak(self) -> Tensor:
        return (self.successes / self.failures).log() - self.offset

    def bends(self) -> list[Tensor]:
        return [-self.offset]


@dataclass(frozen=True, eq=False)
class Probit(LogConcave):
    """log Φ(side · f), where `side` is −1 or 1."""

    side: Tensor

    def at(self, f: Tensor) -> Local:
        margin = self.side * f
        hazard = math.sqrt(2 / math.pi) / torch.special.erfcx(-margin / math.sqrt(2))
        return Local(torch.special.log_ndtr(margin), self.side * hazard, (hazard * (hazard + margin)).clamp(0, 1))

    def peak(self) -> Tensor:
        return math.inf * self.side

    def bends(self) -> list[Tensor]:
        return [torch.zeros_like(self.side)]
