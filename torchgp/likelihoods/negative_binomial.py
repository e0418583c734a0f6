"""Counts with more scatter than Poisson's, with a log link."""

from dataclasses import dataclass
from typing import Any, cast

import torch
from scipy import special
from torch import Tensor

from torchgp.data.dataset import Dataset
from torchgp.errors import InputError, Option
from torchgp.gaussian.moments import Moments
from torchgp.hyperparameter import Hyperparameter, Value
from torchgp.kernels import Kernel
from torchgp.likelihoods.base import Damping, Likelihood
from torchgp.likelihoods.count_distribution import CountDistribution, on_host
from torchgp.likelihoods.counts import Counts
from torchgp.likelihoods.poisson import Poisson, PoissonLogNormal
from torchgp.likelihoods.quadrature import LogConcave, Logistic
from torchgp.likelihoods.sites import SITE_NAMES, Sites, weights_of
from torchgp.operators.distances import ALL, Index
from torchgp.runtime.randomness import Random

# Below it, the differences of log Γ in the density would lose their digits.
_LEAST_DISPERSION = 1e-8
_STARTING_SHARE = 0.1
_SITE_DISPERSION = "site_dispersion"


class NegativeBinomial(Poisson):
    """y has the mean μ = exposure · exp f, and the variance μ + dispersion · μ².

    That is a Poisson count whose rate has a Gamma-distributed factor of its own. Inference is as for `Poisson`.

    Args:
        dispersion: The factor's variance, which is 1 / shape. Near 0 the counts are Poisson's. It trains,
            and outputs that share a kernel share it.
    """

    row_parameters = (*SITE_NAMES, _SITE_DISPERSION)

    def __init__(self, dispersion: Value = None, **options: Any) -> None:
        Counts.__init__(self, **options)
        self.declare("dispersion", dispersion)

    def law(self, f: Moments, size: Tensor) -> CountDistribution:
        shape = 1 / (self.dispersion.to(size.device) + _LEAST_DISPERSION)
        return NegativeBinomialLogNormal(
            f.mean, f.variance, f.variance, size, shape.expand_as(size), highest_rate=self._highest_rates(size)
        )

    def require_noise(self, dataset: Dataset, noise_variance: Hyperparameter) -> None:
        if self.hyperparameters["dispersion"].unset:
            untrained = Option("training", False, python="condition")
            raise InputError(f"dispersion is not set. Give it, or call fit to learn it, which {untrained} does not.")

    def start(self, dataset: Dataset) -> None:
        """As Gaussian noise does, from a share of the variance of f. Counts at one rate leave it as Poisson's."""
        f = self.latent_dataset(dataset).y
        variance = (f - f.nanmean(0)).square().nanmean()
        variance = variance.clamp(min=0.1) if variance > 1e-20 else 1 / (10 + dataset.y.nansum())
        self.hyperparameters["dispersion"].suggest(_STARTING_SHARE * variance)

    def sites(self, dataset: Dataset, rows: Index = ALL) -> Sites:
        """A site's variance follows that of a log count, 1 / μ + dispersion, until it is next refined.

        That leaves the gradient as it is. But training then sees that the dispersion and the kernel explain the same
        scatter, and does not move both to explain it all.
        """
        sites = Sites.of(dataset, rows)
        expected = self.sizes(dataset.row_data, dataset.y)[rows, 0] * self.response(sites.fitted)
        before = dataset.row_data[_SITE_DISPERSION][rows]
        widening = (1 + self.dispersion.to(expected.device) * expected) / (1 + before * expected)
        return sites._replace(variance=sites.variance * widening)

    def _noting_dispersion(self, dataset: Dataset) -> Dataset:
        return dataset.with_row_data({_SITE_DISPERSION: self.dispersion.detach().to(dataset.y).expand(len(dataset.y))})

    def initialise(self, dataset: Dataset, kernel: Kernel | None = None) -> Dataset:
        return self._noting_dispersion(super().initialise(dataset))

    def refine(self, dataset: Dataset, cavity: Moments, noise_variance: Tensor, damping: Damping) -> Dataset:
        dataset = self._noting_dispersion(self.sites(dataset).attached_to(dataset))
        return super().refine(dataset, cavity, noise_variance, damping)

    def log_correction(self, dataset: Dataset, rows: Index = ALL) -> Tensor:
        """The dispersion enters through each row's probability under its cavity."""
        sites = self.sites(dataset, rows)
        weights = weights_of(dataset, rows)
        power = weights.clamp(max=1)
        cavity = Moments(sites.cavity_mean, sites.cavity_variance)
        law = self.law(cavity, self.sizes(dataset.row_data, dataset.y)[rows, 0])
        log_normaliser = law.tilt(dataset.y[rows, 0], power).log_normaliser
        return sites._replace(log_normaliser=log_normaliser).scaled(power).log_correction(weights)

    def beside(self, others: list[Likelihood]) -> Likelihood:
        dispersions = [cast(NegativeBinomial, likelihood).dispersion.detach() for likelihood in (self, *others)]
        side_by_side = NegativeBinomial().requires_grad_(False)
        side_by_side.hyperparameters["dispersion"].restart(torch.stack(dispersions))
        return side_by_side


@dataclass(frozen=True, eq=False)
class NegativeBinomialLogNormal(PoissonLogNormal):
    shape: Tensor

    def overdispersion(self, mean_square: Tensor) -> Tensor:
        return mean_square / self.shape

    def log_likelihood(self, y: Tensor) -> LogConcave:
        constant = (y + self.shape).lgamma() - self.shape.lgamma() - (y + 1).lgamma()
        return Logistic(y, self.shape, (self.size / self.shape).log(), constant)

    def cdf_given(self, f: Tensor, y: Tensor) -> Tensor:
        logit = f + (self.size / self.shape).log()
        return on_host(special.betainc, self.shape, y + 1, (-logit).sigmoid())

    def counts_given(self, f: Tensor, random: Random) -> Tensor:
        factors = on_host(random.host.standard_gamma, self.shape.expand_as(f)) / self.shape
        return super().counts_given(f + factors.log(), random)
