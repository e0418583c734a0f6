"""Expectation propagation (book, section 3.6), for likelihoods that are log-concave in f.

Each row's likelihood is replaced by a Gaussian site, which gives f at that row the same mean and variance, given the
other sites. All sites move at once. Where they have settled, the evidence is stationary in them, so its gradient is
that of the Gaussian problem.

A row of weight w ≥ 1 stands for w copies, each with its own site, and one of weight w < 1 for one copy of p(y | f)ʷ.
"""

import math
from abc import abstractmethod
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torchgp.data.dataset import Dataset
from torchgp.gaussian.moments import Moments
from torchgp.likelihoods.base import Damping, Variational
from torchgp.likelihoods.distribution import normal_log_density
from torchgp.likelihoods.quadrature import Tilted
from torchgp.operators.distances import ALL, Index

# A site is no wider than this, in units of f squared, or its cavity would be lost in rounding.
_WIDEST = 1e9
# Nor does it lie further from the cavity, in units of f, or it would swamp an iterative solver's residual.
_FURTHEST = 1e4


class Sites(NamedTuple):
    """Each is (n,), for one copy of each row. With "site_" before them, these are the names in model files.

    Attributes:
        mean: Less the row's `Frame.origin`, as the cavity's is.
        variance: Beyond the row's `Frame.noise`.
        log_normaliser: The log probability of the row under its cavity.
        log_scale: What the row's log likelihood has beyond that of its site, less the `log_normaliser`.
    """

    mean: Tensor
    variance: Tensor
    cavity_mean: Tensor
    cavity_variance: Tensor
    log_normaliser: Tensor
    log_scale: Tensor

    @classmethod
    def of(cls, dataset: Dataset, rows: Index = ALL) -> "Sites":
        return cls(*(dataset.row_data[name][rows] for name in SITE_NAMES))

    @classmethod
    def guessed(cls, mean: Tensor, variance: Tensor) -> "Sites":
        zeros = torch.zeros_like(mean)
        return cls(mean, variance, mean, variance, zeros, zeros)

    @property
    def fitted(self) -> Tensor:
        """The posterior mean at each row."""
        return self.cavity_mean.lerp(self.mean, 1 / (1 + self.variance / self.cavity_variance))

    def scaled(self, power: Tensor, noise: Tensor | float = 0.0) -> "Sites":
        """With the `log_scale` at which each site, to its power, has an integral of 1 against its cavity."""
        total = self.variance + noise
        log_power_factor = ((1 - power) * (2 * math.pi * total).log() - power.log()) / 2
        log_integral = normal_log_density(self.mean - self.cavity_mean, self.cavity_variance + total / power)
        return self._replace(log_scale=-log_integral - log_power_factor)

    def log_correction(self, weights: Tensor) -> Tensor:
        return weights.clamp(min=1) @ (self.log_scale + self.log_normaliser)

    def attached_to(self, dataset: Dataset) -> Dataset:
        return dataset.with_row_data(dict(zip(SITE_NAMES, self, strict=True)))


SITE_NAMES = tuple(f"site_{name}" for name in Sites._fields)


def has_sites(dataset: Dataset) -> bool:
    return SITE_NAMES[0] in dataset.row_data


class Frame(NamedTuple):
    """A site is an observation of f − origin plus Gaussian noise of this variance. Each is (n,), or 0."""

    origin: Tensor | float = 0.0
    noise: Tensor | float = 0.0


def weights_of(dataset: Dataset, rows: Index = ALL) -> Tensor:
    return torch.ones_like(dataset.y[rows, 0]) if dataset.sample_weight is None else dataset.sample_weight[rows]


class ExpectationPropagation(Variational):
    approximation = "inference is approximate: expectation propagation"
    unsettled = "Expectation propagation did not settle, so the posterior is only rough. Try a smaller kernel variance."
    row_parameters: ClassVar[tuple[str, ...]] = SITE_NAMES
    tolerance = 1e-7
    rough_tolerance = 2e-2
    starts_from_kernel = True
    needs_finish = True

    @abstractmethod
    def tilt(self, dataset: Dataset, cavity: Moments, power: Tensor, noise: Tensor | float) -> Tilted:
        """Of each row's likelihood to this power. All are (n,), and f is in the rows' `Frame`."""

    def unit_variance(self, cavity_variance: Tensor, noise: Tensor | float) -> Tensor | float:
        """The square of a natural unit for f at each row."""
        return 1.0

    def refine(self, dataset: Dataset, cavity: Moments, noise_variance: Tensor, damping: Damping) -> Dataset:
        return self.refined_sites(dataset, cavity, Frame(), damping).attached_to(dataset)

    def refined_sites(self, dataset: Dataset, left_out: Moments, frame: Frame, damping: Damping) -> Sites:
        before = Sites.of(dataset)
        weights = weights_of(dataset)
        power = weights.clamp(max=1)
        unit = self.unit_variance(left_out.variance[:, 0], frame.noise)
        variance = (left_out.variance[:, 0] / unit).clamp(1e-14, 1e6) * unit
        mean = left_out.mean[:, 0] - frame.origin
        other_copies = (weights - power) / (before.variance + frame.noise)
        variance = variance / (1 + other_copies * variance)
        mean = mean + variance * other_copies * (before.mean - mean)

        log_normaliser, slope, width = self.tilt(dataset, Moments(mean, variance), power, frame.noise)
        width = width.minimum(_WIDEST * unit * weights / power).minimum(_FURTHEST * unit**0.5 / slope.abs())
        proposed = before._replace(
            mean=mean + slope * (variance + width),
            variance=(power * width - frame.noise).clamp(min=1e-14 * unit),
            cavity_mean=mean,
            cavity_variance=variance,
            log_normaliser=log_normaliser,
        )
        return _between(before, proposed, damping.step(_changes(before, proposed, weights))).scaled(power, frame.noise)

    def movement(self, before: Dataset, after: Dataset) -> Tensor:
        return _changes(Sites.of(before), Sites.of(after), weights_of(after)).abs().amax(0)


def _between(before: Sites, after: Sites, step: Tensor | float) -> Sites:
    """In natural parameters, so that precisions stay above 0."""
    old = (1 - step) / before.variance
    new = step / after.variance
    return after._replace(mean=after.mean.lerp(before.mean, old / (old + new)), variance=1 / (old + new))


def _changes(before: Sites, after: Sites, weights: Tensor) -> Tensor:
    """(2, n), in each site's precision and in its pull on f. A weak site's are measured against a typical one's."""
    old = weights / before.variance
    new = weights / after.variance
    scale = old.maximum(new) + new.mean().minimum(1 / after.cavity_variance)
    fitted = after.fitted
    pull = new * (after.mean - fitted) - old * (before.mean - fitted)
    return torch.stack([(new - old) / scale, pull / scale.sqrt()])
