"""y = f + Gaussian noise, of which a part may be known row by row (book, 2.20)."""

from torch import Tensor

from torchgp.data.dataset import Dataset
from torchgp.data.row_values import CENSORED, GRADIENTS, SAMPLE_WEIGHT
from torchgp.gaussian.moments import Moments
from torchgp.hyperparameter import Hyperparameter
from torchgp.likelihoods.base import Likelihood, PseudoObservations, Variational
from torchgp.likelihoods.censored import censoring_of, with_sites
from torchgp.likelihoods.distribution import Normal
from torchgp.likelihoods.sites import Sites, has_sites, weights_of
from torchgp.operators.distances import ALL, Index


class Gaussian(Likelihood):
    @property
    def label(self) -> str:
        return "Gaussian noise" if type(self) is Gaussian else super().label

    @property
    def row_values(self) -> tuple[str, ...]:
        return SAMPLE_WEIGHT, CENSORED, GRADIENTS

    def variational(self, dataset: Dataset) -> Variational | None:
        return censoring_of(self, dataset)

    def pseudo_observations(self, dataset: Dataset) -> PseudoObservations:
        powers = dataset.sample_weight
        weights = powers
        if dataset.uninformative is not None:
            weights = (~dataset.uninformative).double() * (1 if powers is None else powers)
        known_variance = dataset.known_noise_variance
        observed = PseudoObservations(dataset.y, known_variance=known_variance, weights=weights, powers=powers)
        return with_sites(observed, dataset)

    def log_correction(self, dataset: Dataset, rows: Index = ALL) -> Tensor:
        if not has_sites(dataset):
            return super().log_correction(dataset, rows)
        return Sites.of(dataset, rows).log_correction(weights_of(dataset, rows))

    def predictive(self, f: Moments, noise_variance: Tensor, known_variance: Tensor | None) -> Normal:
        observed = f.variance + noise_variance
        return Normal(f.mean, f.variance, observed if known_variance is None else observed + known_variance)

    def outputs_share_noise(self, dataset: Dataset, scaled: bool) -> bool:
        """Known noise does not grow with an output's scale."""
        return (dataset.known_noise_variance is None or not scaled) and self.variational(dataset) is None

    def require_noise(self, dataset: Dataset, noise_variance: Hyperparameter) -> None:
        """Beside known noise, an unset variance is 0."""
        if dataset.known_noise_variance is None:
            super().require_noise(dataset, noise_variance)


GAUSSIAN = Gaussian()
