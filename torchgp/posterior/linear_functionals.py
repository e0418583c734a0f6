"""What is linear in f, other than its values: the terms of a sum, and the gradient. And the mean's weights on y."""

from dataclasses import replace

import torch
from torch import Tensor

from torchgp.errors import InputError
from torchgp.gaussian.functionals import Derivatives
from torchgp.gaussian.moments import Moments
from torchgp.inputs import Data
from torchgp.outputs.base import GroupPosterior
from torchgp.posterior.new_rows import read_rows
from torchgp.posterior.state import PosteriorState


def terms(state: PosteriorState, x: Data) -> list[Moments]:
    """Of each term of the kernel, and last of the mean function."""
    state.groups[0].latent.require_exact("The posterior of a term")

    def of_group(group: GroupPosterior, rows: Tensor) -> Tensor:
        moments = [group.marginals(replace(term, x=rows)) for term in group.terms] + [group.trend_marginals(rows)]
        return torch.stack([term.packed() for term in moments], 1)

    def of_all(rows: Tensor) -> Tensor:
        return state.join(of_group(group, rows) for group in state.groups)

    packed = state.map_rows(of_all, read_rows(state, x), per_row=len(state.groups[0].terms) ** 2)
    return [Moments.unpack(term) for term in packed.unbind(1)]


def require_differentiable_inputs(state: PosteriorState) -> None:
    encoding = state.models[0].encoding
    if encoding is not None and not encoding.differentiable:
        raise InputError("The gradient needs inputs that are plain numbers or indicators, with no calendar or gaps.")


def gradient(state: PosteriorState, x: Data) -> Moments:
    """Rows x columns."""
    state.groups[0].latent.require_exact("The posterior of the gradient")
    require_differentiable_inputs(state)
    for kernel in (model.kernel for model in state.models):
        if kernel.takes_text or kernel.differentiability() < 1:
            raise InputError(
                f"Samples of {kernel!r} have no derivative, so the gradient has no posterior. Use a smoother "
                "kernel, such as Matern(nu=1.5), or differentiate the mean alone with autograd."
            )

    def of_all(rows: Tensor) -> Tensor:
        packed = state.join(group.marginals(Derivatives(rows)).packed() for group in state.groups)
        return packed.unflatten(0, rows.shape).movedim(1, 2)

    return Moments.unpack(state.map_rows(of_all, read_rows(state, x), per_row=4 * state.dataset.x.shape[1]))


def weight_function(state: PosteriorState, x: Data) -> Tensor:
    """Rows x training rows."""
    dataset = state.dataset
    rows = read_rows(state, x)
    size = 24 * len(rows) * dataset.y.numel() / len(state.groups)
    state.groups[0].latent.system.require(size, f"The weights of {len(rows):,} rows", "Ask for fewer.")

    def of_all(batch: Tensor) -> Tensor:
        return state.join(group.weight_function(dataset, batch) for group in state.groups)

    return state.map_rows(of_all, rows, more=len(dataset.x))
