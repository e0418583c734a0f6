"""The warped GP: another likelihood holds for g(y), and the density gains the Jacobian g′(y)."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self, cast

import torch
from torch import Tensor

from torchgp.data.dataset import Dataset
from torchgp.data.row_values import CENSORED, FITTED_VALUES, GRADIENTS, RowData
from torchgp.errors import InputError
from torchgp.gaussian.moments import Moments
from torchgp.hyperparameter import Hyperparameter
from torchgp.likelihoods.base import Likelihood, PseudoObservations, Variational
from torchgp.likelihoods.censored import censored_rows, censoring_of
from torchgp.likelihoods.distribution import Normal, NormalForm, PredictiveMoments
from torchgp.likelihoods.quadrature import moments_of
from torchgp.operators.distances import ALL, Index
from torchgp.parameters import snapshot
from torchgp.transforms import Log, Transform


class _Reach(NamedTuple):
    """The targets' range, as one number or one for each output; and the transform's `ends` that are unset."""

    low: Tensor
    high: Tensor
    ends: list[str]


@dataclass(frozen=True, eq=False)
class Transformed(Likelihood):
    """Known noise is carried over by g's slope: at a training row's fitted value, and at a prediction's median."""

    transform: Transform
    inner: Likelihood
    reach: _Reach | None = None

    @property
    def linear(self) -> bool:
        return False

    @property
    def label(self) -> str:
        return f"a transform and {self.inner.label}"

    @property
    def row_values(self) -> tuple[str, ...]:
        return self.inner.row_values

    @property
    def even_noise(self) -> bool:
        return self.inner.even_noise

    def variational(self, dataset: Dataset) -> Variational | None:
        return censoring_of(self, dataset)

    def response(self, f: Tensor) -> Tensor:
        return self.transform.inverse(f)

    def tamed(self, y: Tensor, row_data: RowData) -> Likelihood:
        ends = self.transform.unset_ends()
        low = y.nan_to_num(math.inf).amin(0).squeeze(0)
        high = y.nan_to_num(-math.inf).amax(0).squeeze(0)
        return replace(self, reach=_Reach(low, high, ends)) if ends else self

    def latent_dataset(self, dataset: Dataset) -> Dataset:
        known = dataset.known_noise_variance
        if known is not None:
            if len(dataset.outputs) > 1:
                raise InputError(
                    "Known noise differs between these outputs once it is transformed. "
                    "Unless they are correlated, use output(k).latent."
                )
            fitted = dataset.row_data.get(FITTED_VALUES, dataset.y)
            fitted = fitted.where(~fitted.isnan(), dataset.y)
            known = known * (2 * self.transform.log_slope(fitted, dataset.outputs)[:, 0]).exp()
        gradients = dataset.row_data.get(GRADIENTS)
        if gradients is not None:  # The chain rule. A product with NaN would spoil autograd's gradients.
            carried = gradients.nan_to_num(0.0) * self.transform.log_slope(dataset.y, dataset.outputs).exp()
            dataset = dataset.with_row_data({GRADIENTS: carried.masked_fill(gradients.isnan(), math.nan)})
        return replace(dataset, y=self.transform(dataset.y, dataset.outputs), known_noise_variance=known)

    def pseudo_observations(self, dataset: Dataset) -> PseudoObservations:
        return self.inner.pseudo_observations(self.latent_dataset(dataset))

    def log_correction(self, dataset: Dataset, rows: Index = ALL) -> Tensor:
        """A censored row has a probability, not a density, and so no Jacobian."""
        log_slopes = self.transform.log_slope(dataset.y[rows], dataset.outputs)
        if GRADIENTS in dataset.row_data:  # Each derivative is multiplied by the same slope.
            log_slopes = log_slopes * (1 + (~dataset.row_data[GRADIENTS][rows].isnan()).sum(-1, keepdim=True))
        log_jacobian = dataset.weighted_sum(log_slopes.masked_fill(censored_rows(dataset, rows), 0.0), rows)
        return log_jacobian + self.inner.log_correction(dataset, rows)

    def predictive(self, f: Moments, noise_variance: Tensor, known_variance: Tensor | None) -> Normal:
        if known_variance is not None:
            median = self.transform.inverse(f.mean)
            squared_slopes = (2 * self.transform.log_slope(median)).exp()
            known_variance = known_variance * squared_slopes.nan_to_num(0.0, 0.0)  # It may lie on the domain's edge.
        latent = self.inner.predictive(f, noise_variance, known_variance)
        return TransformedNormal(latent.mean, latent.variance, latent.observed, self.transform, self.reach)

    def noise_shape(self, x: Tensor) -> Tensor:
        return self.inner.noise_shape(x)

    def outputs_share_noise(self, dataset: Dataset, scaled: bool) -> bool:
        return self.inner.outputs_share_noise(dataset, scaled=True)

    def check(self, dataset: Dataset, noise_variance: Hyperparameter) -> None:
        if not self.inner.conjugate:
            raise InputError(f"{self.inner.label} cannot go with a transform: y would have no finite mean.")
        self.transform.check(dataset.y)

    def require_noise(self, dataset: Dataset, noise_variance: Hyperparameter) -> None:
        self.inner.require_noise(dataset, noise_variance)

    def adapt(self, x: Tensor) -> None:
        self.inner.adapt(x)

    def start(self, dataset: Dataset) -> None:
        """A limit says nothing of how far beyond it the targets reach."""
        sides = dataset.row_data.get(CENSORED, dataset.y[:0])
        open_ends = [name for name, side in (("straight_below", -1), ("straight_above", 1)) if (sides == side).any()]
        self.transform.start(dataset.y, dataset.outputs, open_ends)

    def of_output(self, output: int) -> Likelihood:
        return replace(self, transform=self.transform.only(output))

    def beside(self, others: list[Likelihood]) -> Likelihood:
        transforms = [self.transform, *(cast(Transformed, other).transform for other in others)]
        side_by_side = snapshot(self.transform).requires_grad_(False)
        for name, parameter in side_by_side.hyperparameters.items():
            parameter.set_bounds(None)
            parameter.restart(torch.stack([getattr(transform, name).detach() for transform in transforms]))
        return replace(self, transform=side_by_side)


@dataclass(frozen=True, eq=False)
class TransformedNormal(Normal):
    """g(y) is the Gaussian."""

    transform: Transform
    reach: _Reach | None = None
    mean_share: Tensor | None = None
    """Of the `observed` variance, the part that the mean goes by. None is all."""

    def moments(self) -> PredictiveMoments:
        observed = self._moments_for(self.observed)
        mean = observed.mean if self.mean_share is None else self._moments_for(self.mean_share * self.observed).mean
        if self.reach is not None:
            median = self.transform.inverse(self.mean)
            low = median.minimum(self.reach.low.to(median.device))
            high = median.maximum(self.reach.high.to(median.device))
            mean = self.transform.held_back(mean, low, high, self.reach.ends)
        return PredictiveMoments(mean, self._moments_for(self.variance).variance, observed.variance)

    def with_mean_of(self, narrower: Normal) -> Self:
        return replace(self, mean_share=narrower.observed / self.observed.clamp(min=1e-300))

    def _moments_for(self, variance: Tensor) -> Moments:
        """Of g⁻¹(z), for z ~ N(mean, variance)."""
        inverse = self.transform.inverse
        if isinstance(self.transform, Log) and not self.transform.straightened:
            # exp(2μ + 2v) (1 − exp(−v)), which stays finite where its factors would not.
            spread = (2 * (self.mean + variance)).clamp(max=680).exp() * -(-variance).expm1()
            return Moments(inverse(self.mean + variance / 2), spread)
        return moments_of(inverse, Moments(self.mean, variance))

    def quantile(self, levels: Tensor, observed: bool) -> Tensor:
        return self.transform.inverse(super().quantile(levels, observed))

    def normal_form(self, observed: bool) -> NormalForm:
        return super().normal_form(observed)._replace(response=lambda z, output: self.transform.inverse(z, [output]))

    def _possible(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """Which targets lie in g's domain, and the targets with a stand-in for the others."""
        lowest = self.transform.lowest(y)
        impossible = y <= lowest
        return ~impossible, torch.where(impossible, lowest + 1 + lowest.abs(), y)

    def log_density(self, y: Tensor) -> Tensor:
        possible, y = self._possible(y)
        return (super().log_density(self.transform(y)) + self.transform.log_slope(y)).where(possible, -math.inf)

    def cdf(self, y: Tensor) -> Tensor:
        possible, y = self._possible(y)
        return super().cdf(self.transform(y)).where(possible, 0.0)
