"""Rows at which y is only a limit: the truth, f plus its Gaussian noise, lies below it or above it.

The sites stand for that inequality, so they are observations of the noisy truth. The noise therefore trains as it does
in any Gaussian problem. They are measured from the limit, and so follow a transform that trains.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchgp.data.dataset import Dataset
from torchgp.data.row_values import CENSORED
from torchgp.gaussian.moments import Moments
from torchgp.kernels import Kernel
from torchgp.likelihoods.base import Damping, Intercept, Likelihood, PseudoObservations
from torchgp.likelihoods.quadrature import Probit, Tilted, tilted
from torchgp.likelihoods.sites import ExpectationPropagation, Frame, Sites, has_sites, weights_of
from torchgp.operators.distances import ALL, Index
from torchgp.runtime.progress import warn

_INTERCEPT_SPREADS = 10.0
_FEWEST_FLAGS = 5


def censored_rows(dataset: Dataset, rows: Index = ALL) -> Tensor:
    """A mask of these rows' targets."""
    y = dataset.y[rows]
    sides = dataset.row_data.get(CENSORED)
    return torch.zeros_like(y, dtype=torch.bool) if sides is None else (sides[rows] != 0) & ~y.isnan()


def censoring_of(likelihood: Likelihood, dataset: Dataset) -> "Censoring | None":
    """None if every target was measured."""
    return Censoring(likelihood) if CENSORED in dataset.row_data and censored_rows(dataset).any() else None


def with_sites(observed: PseudoObservations, dataset: Dataset) -> PseudoObservations:
    """The rows' Gaussian observations, with any censored ones replaced by their sites."""
    if not has_sites(dataset):
        return observed
    sites = Sites.of(dataset)
    known_variance = sites.variance if observed.known_variance is None else sites.variance + observed.known_variance
    return observed._replace(y=observed.y + sites.mean[:, None], known_variance=known_variance)


@dataclass(frozen=True, eq=False)
class Censoring(ExpectationPropagation):
    """For a `likelihood` whose noise is Gaussian in f's units. A row that was measured has a site of zeros."""

    likelihood: Likelihood

    approximation = "with censored rows, inference is approximate: expectation propagation"

    def _spread(self, dataset: Dataset) -> Moments:
        """The targets' mean, and about it the mean square of those that were measured, or else of the limits."""
        y = self.likelihood.latent_targets(dataset.detached())[:, 0].detach()
        weights = weights_of(dataset)
        mean = weights @ y / weights.sum()
        squares = (y - mean).square()
        measured = weights.masked_fill(censored_rows(dataset)[:, 0], 0.0)
        candidates = measured @ squares / measured.sum(), weights @ squares / weights.sum(), mean.square()
        variance = next((value for value in candidates if value > 1e-28 * mean.square()), torch.ones_like(mean))
        return Moments(mean, variance)

    def intercept(self, dataset: Dataset) -> Intercept:
        """The average of limits and measurements is biased, so it is only the middle of a wide prior."""
        mean, variance = self._spread(dataset)
        return Intercept(mean.item(), _INTERCEPT_SPREADS * math.sqrt(variance))

    def initialise(self, dataset: Dataset, kernel: Kernel) -> Dataset:
        """A little beyond the limit."""
        variance = self._spread(dataset).variance
        sides = dataset.row_data[CENSORED][:, 0]
        if sides.sum().abs() == len(sides):
            warn("Every target is censored on the same side, so only the prior says how far beyond the limits f lies.")
        y = dataset.y[:, 0].detach()
        if (sides > 0).sum() >= _FEWEST_FLAGS and (sides == 0).any() and y[sides > 0].max() <= y[sides == 0].median():
            warn(
                "The rows with censored = 1 all have low limits, but 1 says that the truth is above y. For readings "
                "below a detection limit, give -1."
            )
        return Sites.guessed(sides * variance.sqrt() / 2, sides.abs() * variance / 4).attached_to(dataset)

    def unit_variance(self, cavity_variance: Tensor, noise: Tensor | float) -> Tensor:
        variance = cavity_variance + noise
        typical = variance[variance.isfinite() & (variance > 0)].median().nan_to_num(1.0)
        return variance.clamp(1e-6 * typical, 1e6 * typical)

    def refine(self, dataset: Dataset, cavity: Moments, noise_variance: Tensor, damping: Damping) -> Dataset:
        rows = censored_rows(dataset)[:, 0]
        limits = self.likelihood.latent_dataset(dataset).take(rows)
        known_variance = 0.0 if limits.known_noise_variance is None else limits.known_noise_variance
        frame = Frame(limits.y[:, 0], noise_variance[rows] + known_variance)
        sites = self.refined_sites(limits, Moments(cavity.mean[rows], cavity.variance[rows]), frame, damping)
        zeros = torch.zeros_like(noise_variance)
        return Sites(*(zeros.masked_scatter(rows, values) for values in sites)).attached_to(dataset)

    def tilt(self, dataset: Dataset, cavity: Moments, power: Tensor, noise: Tensor | float) -> Tilted:
        """In closed form, unless the power is a fraction. Without noise, a power changes nothing."""
        sides = dataset.row_data[CENSORED]
        total = cavity.variance + noise
        value, slope, curvature = Probit(sides[:, 0]).at(cavity.mean / total.sqrt())
        whole = Tilted(value, slope / total.sqrt(), total * (1 / curvature - 1) + noise)
        if dataset.sample_weight is None:
            return whole
        unit = (1e-12 * total + noise).sqrt()
        in_noise_units = Moments((cavity.mean / unit)[:, None], (cavity.variance / unit.square())[:, None])
        value, slope, width = (column[:, 0] for column in tilted(Probit(sides), in_noise_units, power[:, None]))
        fractional = value, slope / unit, width * unit.square()
        return Tilted(*(part.where(power < 1, other) for part, other in zip(fractional, whole, strict=True)))

    def movement(self, before: Dataset, after: Dataset) -> Tensor:
        rows = censored_rows(after)[:, 0]
        return super().movement(before.take(rows), after.take(rows))
