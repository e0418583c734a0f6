"""Student's t noise, as a scale mixture: Gaussian noise whose precision has a Gamma-distributed factor λᵢ in each row.

With q(f) Π q(λᵢ), the best q(f) is the Gaussian posterior for the noises σ² / E[λᵢ], and
E[λᵢ] = (ν + 1) / (ν + E[(yᵢ − fᵢ)²] / σ²). A row's noise scale is 1 / E[λᵢ].
"""

import math
from dataclasses import dataclass

import torch
from scipy import special
from torch import Tensor

from torchgp.data.dataset import Dataset
from torchgp.data.row_values import SAMPLE_WEIGHT
from torchgp.errors import InputError
from torchgp.gaussian.moments import Moments
from torchgp.hyperparameter import Hyperparameter
from torchgp.inputs import check_positive
from torchgp.kernels import Kernel
from torchgp.likelihoods.base import Damping, Likelihood, PseudoObservations, Variational
from torchgp.likelihoods.distribution import Normal, NormalForm, PredictiveMoments, deviation, normal_log_density
from torchgp.likelihoods.gaussian import GAUSSIAN
from torchgp.operators.distances import ALL, Index
from torchgp.operators.groups import places
from torchgp.operators.neighbours import NeighbourSearch
from torchgp.parameters import Parametrized
from torchgp.runtime.memory import chunks

_NOISE_SCALE = "stretch"  # Its name in model files.
_NEIGHBOURS = 7
_MEDIAN_OF_CHI_SQUARED = 0.45
_INNER_STEPS = 5
_DAMPING = 0.8


class StudentT(Parametrized, Likelihood, Variational):
    """Heavy-tailed noise, so that outliers do not drag the fit: Student's t with the squared scale `noise_variance`.

    That is Gaussian noise whose precision has a Gamma-distributed factor in each row. Inference is variational, and so
    approximate: each row gets one weight, the posterior is the exact one given those, and the likelihood is a bound.

    Args:
        freedom: ν, above 2. Fewer degrees of freedom give heavier tails. It does not train.
    """

    approximation = "under StudentT noise, inference is approximate: variational, with a lower bound for the likelihood"
    unsettled = "The weights of some rows under noise.StudentT did not settle: they may or may not be outliers."
    row_parameters = (_NOISE_SCALE,)
    tolerance = rough_tolerance = 8e-4

    def __init__(self, freedom: float = 4.0) -> None:
        super().__init__()
        check_positive("freedom", freedom)
        if freedom <= 2:
            raise InputError(f"freedom must be above 2, or the noise has no variance; it is {freedom}.")
        self.freedom = float(freedom)

    @property
    def row_values(self) -> tuple[str, ...]:
        return (SAMPLE_WEIGHT,)

    def check(self, dataset: Dataset, noise_variance: Hyperparameter) -> None:
        if not noise_variance.value.all():
            raise InputError("noise.StudentT needs a noise_variance above 0.")

    def typical_spread(self, residuals: Tensor) -> Tensor:
        """Outliers must not raise the noise's floor."""
        spread = super().typical_spread(residuals)
        interquartile_range = residuals.quantile(residuals.new_tensor([0.25, 0.75])).diff()[0]
        return spread.minimum(interquartile_range) if interquartile_range > 0 else spread

    def pseudo_observations(self, dataset: Dataset) -> PseudoObservations:
        """Outliers count for little in the average. Until the rows have noise scales, the noise is Gaussian."""
        gaussian = GAUSSIAN.pseudo_observations(dataset)
        scales = dataset.row_data.get(_NOISE_SCALE)
        if scales is None:
            return gaussian
        weights = (1 if gaussian.weights is None else gaussian.weights) / scales
        return gaussian._replace(noise_scales=scales, weights=weights)

    def log_correction(self, dataset: Dataset, rows: Index = ALL) -> Tensor:
        """What makes the Gaussian likelihood at these noise scales a lower bound on Student's."""
        scales = dataset.row_data[_NOISE_SCALE][rows]
        prior_shape = self.freedom / 2
        shape = (self.freedom + 1) / 2
        constant = math.lgamma(shape) - math.lgamma(prior_shape)
        constant += prior_shape * math.log(prior_shape) - shape * math.log(shape) + shape
        return dataset.weighted_sum(constant - prior_shape * (scales.log() + 1 / scales), rows)

    def predictive(self, f: Moments, noise_variance: Tensor, known_variance: Tensor | None) -> Normal:
        gaussian = GAUSSIAN.predictive(f, f.variance.new_zeros(()), known_variance)
        return NormalPlusT(f.mean, f.variance, gaussian.observed, noise_variance, self.freedom)

    @torch.no_grad()
    def initialise(self, dataset: Dataset, kernel: Kernel) -> Dataset:
        """From each target's distance to the median of its neighbours, which outliers do not move."""
        y = dataset.y[:, 0]
        search = NeighbourSearch(None, places(None if dataset.x.is_floating_point() else kernel, dataset.x))
        neighbours = search.before(torch.arange(len(y), device=y.device), min(_NEIGHBOURS, len(y)), limit=len(y))
        squares = (y - y[neighbours].median(1).values).square()
        # Along a steep slope a row is its own neighbours' median, so the variance comes from those that are not.
        variance = squares[squares > 0].median() / _MEDIAN_OF_CHI_SQUARED if squares.any() else 1.0
        return dataset.with_row_data({_NOISE_SCALE: (self.freedom + squares / variance) / (self.freedom + 1)})

    def refine(self, dataset: Dataset, cavity: Moments, noise_variance: Tensor, damping: Damping) -> Dataset:
        before = dataset.row_data[_NOISE_SCALE]
        errors = (dataset.y - cavity.mean)[:, 0]
        known_variance = 0.0 if dataset.known_noise_variance is None else dataset.known_noise_variance
        weights = 1.0 if dataset.sample_weight is None else dataset.sample_weight
        scales = before
        for _ in range(_INNER_STEPS):
            variance = noise_variance * scales + known_variance
            shrinkage = 1 / (1 + weights * cavity.variance[:, 0] / variance)
            squared_residual = (errors * shrinkage).square() + (1 - shrinkage) * variance / weights
            noise_share = noise_variance * scales / variance
            expected_square = noise_share.square() * squared_residual / noise_variance + scales * (1 - noise_share)
            scales = (self.freedom + expected_square) / (self.freedom + 1)
        return dataset.with_row_data({_NOISE_SCALE: before * (_DAMPING * (scales / before).log()).exp()})

    def movement(self, before: Dataset, after: Dataset) -> Tensor:
        return (after.row_data[_NOISE_SCALE] / before.row_data[_NOISE_SCALE]).log().abs()


@dataclass(frozen=True, eq=False)
class NormalPlusT(Normal):
    """An observation is the Gaussian plus Student's t with the squared scale `noise`.

    The sum is a mixture of Gaussians over the t's Gamma-distributed precision, which the trapezoid rule takes in its
    logarithm, where it converges geometrically.
    """

    noise: Tensor
    freedom: float

    def moments(self) -> PredictiveMoments:
        noise_variance = self.noise * self.freedom / (self.freedom - 2)
        return PredictiveMoments(self.mean, self.variance, self.observed + noise_variance)

    def normal_form(self, observed: bool) -> NormalForm:
        if observed:
            raise InputError("Under StudentT noise, best_guess serves f alone. Give observed=False, or use quantile.")
        return super().normal_form(observed)

    def log_density(self, y: Tensor) -> Tensor:
        distance = (y - self.mean).abs()
        return torch.cat([self._log_tail_and_density(distance[rows], rows)[1] for rows in self._chunks()])

    def cdf(self, y: Tensor) -> Tensor:
        distance = (y - self.mean).abs()
        tail = torch.cat([self._log_tail_and_density(distance[rows], rows)[0] for rows in self._chunks()]).exp()
        return tail.where(y < self.mean, 1 - tail)

    def quantile(self, levels: Tensor, observed: bool) -> Tensor:
        if not observed:
            return super().quantile(levels, observed)
        tails = [round(min(level, 1 - level), 15) or level for level in levels.flatten().tolist()]
        found = {tail: torch.cat([self._distance(tail, rows) for rows in self._chunks()]) for tail in set(tails)}
        distances = torch.stack([found[tail] for tail in tails])
        distances = distances.reshape(*levels.shape[: -self.mean.ndim], *self.mean.shape)
        return self.mean + (levels - 0.5).sign() * distances

    def _chunks(self) -> list[slice]:
        return chunks(len(self.mean), 600 * self.mean[:1].numel(), self.mean.device)

    def _mixture(self, distance: Tensor, rows: slice) -> tuple[Tensor, Tensor]:
        """Log weights and variances, with a last dimension for the components, enough for errors up to `distance`."""
        shape = self.freedom / 2
        width = 1 / math.sqrt(shape)
        margin = 8 * width + 25 * width**2
        squares = (distance.square() / self.noise[rows]).detach().nan_to_num(0.0, 0.0)
        largest = squares.max().item() if squares.numel() else 0.0
        lowest = -math.log1p(largest / self.freedom) - margin
        step = min(0.3, width / 2)
        log_precisions = torch.arange(lowest, math.log1p(margin), step, dtype=distance.dtype, device=distance.device)
        log_weights = (shape * (log_precisions - log_precisions.expm1())).log_softmax(0)
        return log_weights, self.observed[rows, ..., None] + self.noise[rows, ..., None] * (-log_precisions).exp()

    def _log_tail_and_density(self, distance: Tensor, rows: slice) -> tuple[Tensor, Tensor]:
        """The log probability beyond this distance from the mean on one side, and the log density there."""
        log_weights, variances = self._mixture(distance, rows)
        log_tails = torch.special.log_ndtr(-distance[..., None] / variances.sqrt())
        log_densities = normal_log_density(distance[..., None], variances)
        return (log_weights + log_tails).logsumexp(-1), (log_weights + log_densities).logsumexp(-1)

    def _distance(self, tail: float, rows: slice) -> Tensor:
        """The tail is convex, so Newton's method rises to it from either part's own quantile, which is nearer."""
        noise_scale = self.noise[rows].sqrt()
        of_normal = deviation(self.observed[rows]) * -special.ndtri(tail)
        of_t = noise_scale * -special.stdtrit(self.freedom, tail)
        distance = of_normal.maximum(of_t).detach()
        for _ in range(60):
            log_tail, log_density = self._log_tail_and_density(distance, rows)
            log_density = log_density.detach()
            step = (log_tail - log_density).exp() - (math.log(tail) - log_density).exp()
            if not (step.abs() > 1e-9 * (distance + noise_scale)).any():
                break
            distance = distance + step.detach()
        return distance + step
