"""The curvature of the log marginal likelihood in the hyperparameters, which says how well the data settle them."""

import copy
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchgp.data.dataset import Dataset
from torchgp.gaussian.evidence import log_marginal_likelihood
from torchgp.gaussian.settings import SolveSettings
from torchgp.hyperparameter import Hyperparameter
from torchgp.inference.variational import refined
from torchgp.likelihoods.sites import has_sites
from torchgp.means import Polynomial
from torchgp.model.model import GPModel
from torchgp.outputs import outputs_of
from torchgp.outputs.base import GroupPosterior, OutputGroup
from torchgp.solvers.system import Carryover

# In the units that train. Long enough that the tolerance of variational parameters does not show.
_STEP = 0.02


class Curvature(NamedTuple):
    """In the `raw` entries of some hyperparameters.

    Attributes:
        information: −∇² (log p(y | θ) + log p(θ)).
        gradient: Of that sum. It is 0 only if the values were trained on these very rows.
        centring_score: What the gradient gains if a mean that is the targets' average is integrated out instead. To
            take that average as known biases lengthscales and variances downward.
    """

    information: Tensor
    gradient: Tensor
    centring_score: Tensor


def curvature(
    model: GPModel,
    dataset: Dataset,
    posteriors: list[GroupPosterior],
    hyperparameters: list[Hyperparameter],
    settings: SolveSettings,
) -> Curvature:
    """By central differences of gradients.

    `model` is a private copy, and `posteriors` say how its `dataset` was laid out. Where the rows are too many for
    exact steps, the likelihood is Vecchia's.
    """
    likelihood = _LogPosterior(model, dataset, posteriors, hyperparameters, settings)
    columns = []
    for hyperparameter in hyperparameters:
        entries = hyperparameter.raw.detach().view(-1)
        for place in range(len(entries)):
            origin = entries[place].item()
            entries[place] = origin - _STEP
            below = likelihood.gradient()
            entries[place] = origin + _STEP
            above = likelihood.gradient()
            entries[place] = origin
            columns.append((below - above) / (2 * _STEP))
    information = torch.stack(columns)
    averages = all(posterior.latent.problem.trend.mean.averages for posterior in posteriors)
    gradient = likelihood.gradient()
    score = likelihood.restricted_gradient() - gradient if averages else torch.zeros_like(gradient)
    return Curvature((information + information.T) / 2, gradient, score)


class _LogPosterior:
    def __init__(
        self,
        model: GPModel,
        dataset: Dataset,
        posteriors: list[GroupPosterior],
        hyperparameters: list[Hyperparameter],
        settings: SolveSettings,
    ) -> None:
        self.model = model
        self.dataset = dataset
        self.posteriors = posteriors
        self.hyperparameters = hyperparameters
        self.carryovers = [Carryover() for _ in posteriors]
        with torch.no_grad():
            problems = [group.problem() for group in self._groups()]
            self.settings = settings.for_many_steps(problems)
            if self.settings.approximate:
                # Neighbours are found once. New ones at each step would make the likelihood jump.
                for problem, carryover in zip(problems, self.carryovers, strict=True):
                    log_marginal_likelihood(problem, self.settings, carryover)

    def _groups(self) -> list[OutputGroup]:
        restore = outputs_of(self.model, self.dataset).restore
        return [
            restore(self.model, self.dataset, posterior.outputs, posterior.stored()) for posterior in self.posteriors
        ]

    def restricted_gradient(self) -> Tensor:
        self.model.mean = Polynomial(0)
        restricted = self.gradient()
        self.model.mean = None
        return restricted

    @torch.enable_grad()
    def gradient(self) -> Tensor:
        total = self.dataset.y.new_zeros(())
        for hyperparameter in self.hyperparameters:
            if hyperparameter.density is not None:
                total = total + hyperparameter.density.log_prob(hyperparameter.value).sum()
        for group, carryover in zip(self._groups(), self.carryovers, strict=True):
            group = replace(group, dataset=refined(group.model, group.dataset, self.settings))
            share = 1 / len(self.carryovers)
            total = total + log_marginal_likelihood(group.problem(), self.settings, copy.deepcopy(carryover), share)
            with_sites = has_sites(group.dataset)
            total = total + (group.model.training_correction(group.dataset) if with_sites else group.log_correction())
        raws = [hyperparameter.raw for hyperparameter in self.hyperparameters]
        return torch.cat([part.flatten() for part in torch.autograd.grad(total, raws, materialize_grads=True)])
