"""What the likelihoods of counts share. A count has a size, its exposure or its trials, and f is a link of its rate."""

from abc import abstractmethod
from dataclasses import replace
from typing import ClassVar

import torch
from torch import Tensor

from torchgp.data.dataset import Dataset
from torchgp.data.row_values import SAMPLE_WEIGHT, RowData
from torchgp.errors import InputError
from torchgp.gaussian.moments import Moments
from torchgp.hyperparameter import Hyperparameter
from torchgp.inputs import refuse_values
from torchgp.kernels import Kernel
from torchgp.likelihoods.base import Intercept, Likelihood, PseudoObservations
from torchgp.likelihoods.count_distribution import LARGEST_COUNT, CountDistribution
from torchgp.likelihoods.quadrature import Tilted
from torchgp.likelihoods.sites import ExpectationPropagation, Sites, has_sites, weights_of
from torchgp.operators.distances import ALL, Index
from torchgp.parameters import Parametrized
from torchgp.runtime.randomness import Random

# Of the default mean's prior. A vague one would be improper where every count is 0.
_INTERCEPT_DEVIATION = 2.0
_STARTING_SPREADS = 0.3, 10.0


class Counts(Parametrized, Likelihood, ExpectationPropagation):
    discrete = True
    size_name: ClassVar[str]
    """The keyword that gives each row's size."""

    @abstractmethod
    def law(self, f: Moments, size: Tensor) -> CountDistribution:
        """Of counts of these sizes, which have f's shape."""

    @abstractmethod
    def link(self, counts: Tensor, size: Tensor) -> Tensor:
        """The f at which these counts are expected."""

    @abstractmethod
    def pooled(self, counts: Tensor, size: Tensor) -> tuple[Tensor, Tensor]:
        """From sums over the rows to half a count at their overall rate, and its size."""

    @property
    def label(self) -> str:
        return f"likelihoods.{type(self).__name__}"

    @property
    def row_values(self) -> tuple[str, ...]:
        return SAMPLE_WEIGHT, self.size_name

    @property
    def even_noise(self) -> bool:
        return True

    @property
    def linear(self) -> bool:
        return False

    def sizes(self, row_data: RowData | None, like: Tensor) -> Tensor:
        size = (row_data or {}).get(self.size_name)
        return torch.ones_like(like) if size is None else size.reshape(like.shape)

    def check(self, dataset: Dataset, noise_variance: Hyperparameter) -> None:
        if dataset.known_noise_variance is not None or noise_variance.value.any():
            raise InputError(
                f"{self.label} has no Gaussian noise, known or not. For more scatter than it has, use "
                "likelihoods.NegativeBinomial, or add a term with a short lengthscale to the kernel."
            )
        self.check_targets(dataset)

    def check_targets(self, dataset: Dataset) -> None:
        y = dataset.y
        is_count = (y >= 0) & (y < LARGEST_COUNT) & (y == y.floor())
        self._refuse_targets(dataset, ~is_count & ~y.isnan(), f"Under {self.label} it must be a whole number >= 0.")

    def _refuse_targets(self, dataset: Dataset, bad: Tensor, rule: str) -> None:
        refuse_values(bad.squeeze(1), dataset.y.squeeze(1), "y", rule, dataset.target_names)

    def starting_spreads(self, spreads: Tensor, varies: Tensor, outputs: list[Dataset]) -> Tensor:
        """f has no unit. Counts at one rate do not train, and leave f as much room as they leave their average."""
        of_varying = spreads.clamp(*_STARTING_SPREADS)
        if varies.all():
            return of_varying
        errors = torch.stack([self._variance_of_average(output).sqrt() for output in outputs])
        return of_varying.where(varies, errors.clamp(max=_STARTING_SPREADS[0]))

    def _variance_of_average(self, dataset: Dataset) -> Tensor:
        return 1 / (weights_of(dataset) / Sites.of(self.initialise(dataset)).variance).sum()

    def _pooled(self, dataset: Dataset) -> tuple[Tensor, Tensor]:
        weights = weights_of(dataset)[:, None].where(~dataset.y.isnan(), 0.0)
        size = self.sizes(dataset.row_data, dataset.y)
        return self.pooled((weights * dataset.y).nansum(0), (weights * size).sum(0))

    def intercept(self, dataset: Dataset) -> Intercept:
        return Intercept(self.link(*self._pooled(dataset)).item(), _INTERCEPT_DEVIATION)

    def latent_dataset(self, dataset: Dataset) -> Dataset:
        """Each row's own rate, drawn towards that of them all by half a count."""
        counts, size = self._pooled(dataset)
        return replace(dataset, y=self.link(dataset.y + counts, self.sizes(dataset.row_data, dataset.y) + size))

    @torch.no_grad()
    def initialise(self, dataset: Dataset, kernel: Kernel | None = None) -> Dataset:
        f = self.latent_dataset(dataset).y[:, 0]
        law = self.law(Moments(f, f), self.sizes(dataset.row_data, f))
        curvature = law.log_likelihood(law.size * self.response(f)).at(f).curvature
        return Sites.guessed(f, 1 / curvature).attached_to(dataset)

    def sites(self, dataset: Dataset, rows: Index = ALL) -> Sites:
        """At the present hyperparameters."""
        return Sites.of(dataset, rows)

    def pseudo_observations(self, dataset: Dataset) -> PseudoObservations:
        sites = self.sites(dataset if has_sites(dataset) else self.initialise(dataset))
        return PseudoObservations(sites.mean[:, None], known_variance=sites.variance, powers=dataset.sample_weight)

    def tilt(self, dataset: Dataset, cavity: Moments, power: Tensor, noise: Tensor | float) -> Tilted:
        return self.law(cavity, self.sizes(dataset.row_data, power)).tilt(dataset.y[:, 0], power)

    def log_correction(self, dataset: Dataset, rows: Index = ALL) -> Tensor:
        return Sites.of(dataset, rows).log_correction(weights_of(dataset, rows))

    def require_noise(self, dataset: Dataset, noise_variance: Hyperparameter) -> None:
        """It has none."""

    def samples(self, f: Tensor, row_data: RowData, random: Random) -> Tensor:
        like = f.new_zeros(f.shape[1:])
        return self.law(Moments(like, like), self.sizes(row_data, like)).counts_given(f, random)

    def predictive(self, f: Moments, noise_variance: Tensor, known_variance: Tensor | None) -> CountDistribution:
        return self.distribution(f, noise_variance, known_variance)

    def distribution(
        self, f: Moments, noise_variance: Tensor, known_variance: Tensor | None, row_data: RowData | None = None
    ) -> CountDistribution:
        if known_variance is not None or SAMPLE_WEIGHT in (row_data or {}):
            raise InputError(f"Under {self.label}, a prediction takes {self.size_name}, and no known noise or weight.")
        return self.law(f, self.sizes(row_data, f.mean))
