"""The warped GP: another likelihood holds for g(y), and the density gains the Jacobian g′(y)."""

import functools
import math
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import torch
from torch import Tensor

from torchgp.data.dataset import Dataset
from torchgp.data.row_values import FITTED_VALUES, GRADIENTS
from torchgp.errors import InputError
from torchgp.gaussian.moments import Moments
from torchgp.hyperparameter import Hyperparameter
from torchgp.likelihoods.base import Likelihood, PseudoObservations, Variational
from torchgp.likelihoods.censored import censored_rows, censoring_of
from torchgp.likelihoods.distribution import Normal, NormalForm, PredictiveMoments, deviation
from torchgp.operators.distances import ALL, Index
from torchgp.runtime.memory import chunks
from torchgp.transforms import Log, Transform

_HERMITE_NODES = 96
_hermite_rule = functools.cache(np.polynomial.hermite_e.hermegauss)


@dataclass(frozen=True, eq=False)
class Transformed(Likelihood):
    """Known noise is carried over by g's slope: at a training row's fitted value, and at a prediction's median."""

    transform: Transform
    inner: Likelihood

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
        return TransformedNormal(latent.mean, latent.variance, latent.observed, self.transform)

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
        self.transform.start(dataset.y, dataset.outputs)

    def of_output(self, output: int) -> Likelihood:
        return replace(self, transform=self.transform.only(output))

    def beside(self, others: list[Likelihood]) -> Likelihood:
        transforms = [self.transform, *(cast(Transformed, other).transform for other in others)]
        values = {
            name: torch.stack([getattr(transform, name).detach() for transform in transforms])
            for name in self.transform.hyperparameters
        }
        transform = type(self.transform)(**values).requires_grad_(False)
        return replace(self, transform=transform)


@dataclass(frozen=True, eq=False)
class TransformedNormal(Normal):
    """g(y) is the Gaussian."""

    transform: Transform

    def moments(self) -> PredictiveMoments:
        observed = self._moments_for(self.observed)
        return PredictiveMoments(observed.mean, self._moments_for(self.variance).variance, observed.variance)

    def _moments_for(self, variance: Tensor) -> Moments:
        """Of g⁻¹(z), for z ~ N(mean, variance)."""
        inverse = self.transform.inverse
        if isinstance(self.transform, Log) and not self.transform.straightened:
            # exp(2μ + 2v) (1 − exp(−v)), which stays finite where its factors would not.
            spread = (2 * (self.mean + variance)).clamp(max=680).exp() * -(-variance).expm1()
            return Moments(inverse(self.mean + variance / 2), spread)
        nodes, weights = _hermite_rule(_HERMITE_NODES)
        shape = -1, *[1] * variance.ndim
        points = variance.new_tensor(nodes).reshape(shape)
        shares = variance.new_tensor(weights / weights.sum()).reshape(shape)
        means = []
        variances = []
        for rows in chunks(len(variance), 4 * _HERMITE_NODES * variance[:1].numel(), variance.device):
            median = inverse(self.mean[rows])
            values = inverse(self.mean[rows] + points * deviation(variance[rows])) - median
            shift = (shares * values).sum(0)
            means.append(median + shift)
            variances.append((shares * (values - shift).square()).sum(0).clamp(max=1e300))
        return Moments(torch.cat(means), torch.cat(variances))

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
