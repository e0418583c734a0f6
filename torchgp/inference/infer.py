"""Conditioning, and the marginal likelihood, for any likelihood and any layout of outputs."""

from dataclasses import replace
from typing import TypeVar

import torch
from torch import Tensor

from torchgp.approximations import Vecchia
from torchgp.data.dataset import Dataset
from torchgp.gaussian.settings import SolveSettings
from torchgp.gaussian.solve import solve, solve_with_more_rows
from torchgp.inference.variational import settled
from torchgp.model.model import GPModel
from torchgp.outputs import outputs_of
from torchgp.outputs.base import GroupPosterior
from torchgp.parameters import snapshot

AnyModel = TypeVar("AnyModel", bound=GPModel)


def check(model: GPModel, dataset: Dataset) -> None:
    """Refuse targets that do not suit the model, and parts that do not suit each other."""
    outputs_of(model, dataset).check(model, dataset)
    if model.encoding is not None:
        model.encoding.check(dataset.y.shape[1])
    model.likelihood.check(dataset, model.noise_level)


def adapt(model: GPModel, dataset: Dataset, widen: bool = False) -> None:
    """Settle whatever in the model depends on the training inputs. It must be on their device."""
    x = outputs_of(model, dataset).training_inputs(dataset).detach()
    model.adapt(x, dataset.names, widen)
    if dataset.flat:
        model.mean_function.require_one_column(x)


def adapted_copy(model: AnyModel, dataset: Dataset) -> AnyModel:
    """On the data's device. Later changes to the model do not reach it."""
    copy = snapshot(model, dataset.x.device)
    adapt(copy, dataset)
    return copy


@torch.no_grad()
def infer(
    model: GPModel, dataset: Dataset, settings: SolveSettings, share: float = 1, passes: int | None = None
) -> list[GroupPosterior]:
    """The posterior of each group of outputs, at the present hyperparameters, within a `share` of the memory.

    Variational inference stops after so many `passes`, for a posterior that need only be rough.
    """
    model = adapted_copy(model, dataset).requires_grad_(False)
    outputs = outputs_of(model, dataset)
    outputs.check_settings(settings)
    groups = outputs.groups(model, dataset)
    share /= len(groups)
    posteriors = []
    for group in groups:
        fitted = settled(group, settings, share, passes)
        latent = solve(fitted.group.problem(), fitted.settings, share)
        posteriors.append(outputs.posterior(model, dataset, fitted.group, latent.noting(fitted.note)))
    return posteriors


@torch.no_grad()
def infer_with_more_rows(
    earlier: list[GroupPosterior], dataset: Dataset, settings: SolveSettings
) -> list[GroupPosterior]:
    """`infer`, for a dataset that starts with the rows of the `earlier` posteriors."""
    outputs = outputs_of(earlier[0].model, dataset)
    successors = [(old, group) for old in earlier for group in outputs.groups_after_update(old, dataset)]
    posteriors = []
    for old, group in successors:
        # Under variational inference, new rows change the old ones' noise.
        is_exact = group.model.likelihood.variational(group.dataset) is None
        extendable = old.latent if outputs.extends_factor and is_exact else None
        fitted = settled(group, as_trained(settings, old), 1 / len(successors))
        latent = solve_with_more_rows(fitted.group.problem(), fitted.settings, 1 / len(successors), extendable)
        posterior = outputs.posterior(old.model, dataset, fitted.group, latent.noting(fitted.note))
        posteriors.append(posterior.inflated(old.latent.inflation))
    return posteriors


def as_trained(settings: SolveSettings, posterior: GroupPosterior) -> SolveSettings:
    """For solving its outputs again. Inducing points keep what they learnt."""
    has_learnt = settings.approximate and not isinstance(settings.solver, Vecchia)
    return replace(settings, solver=posterior.latent.solver) if has_learnt else settings


def log_marginal_likelihood(model: GPModel, dataset: Dataset, settings: SolveSettings) -> Tensor:
    """log p(y | X) in nats, or its variational bound. Autograd follows the model and the data."""
    if dataset.x.requires_grad and torch.is_grad_enabled():
        model.mean_function.require_slope(dataset.x)
    outputs = outputs_of(model, dataset)
    outputs.check_settings(settings)
    groups = outputs.groups(model, dataset)
    total = dataset.y.new_zeros(())
    for group in groups:
        fitted = settled(group, settings, 1 / len(groups))
        total = total + fitted.group.log_marginal_likelihood(settings, None, 1 / len(groups))
    return total
