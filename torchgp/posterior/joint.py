"""Joint distributions: of all the rows asked for, or within each of many small sets, as an optimiser needs."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchgp.errors import InputError
from torchgp.inputs import Data
from torchgp.outputs.base import GroupPosterior
from torchgp.posterior.new_rows import read_sets, read_uncertain_rows
from torchgp.posterior.state import GRAPH_COPIES, PosteriorState
from torchgp.runtime.autograd import is_followed, is_plainly_followed, recomputed
from torchgp.runtime.memory import chunks

# A graph this small is kept, which spares an optimiser a second pass at each step.
_KEPT_NUMBERS = 2**16


@dataclass(frozen=True, eq=False)
class Joint:
    """A Gaussian for each set of q rows. With t outputs its size is q · t: all outputs of one row, and then the next.

    Attributes:
        mean: (..., q · t), in y's units.
        covariance_matrix: (..., q · t, q · t).
    """

    mean: Tensor
    covariance_matrix: Tensor

    def with_added_variance(self, variance: Tensor | None) -> "Joint":
        """With an independent error at each row and output, of as many variances as there are means."""
        if variance is None:
            return self
        return Joint(self.mean, self.covariance_matrix + variance.reshape(self.mean.shape).diag_embed())


def joint_of_group(state: PosteriorState, group: GroupPosterior, x: Tensor) -> tuple[Tensor, ...]:
    """`GroupPosterior.joint` of all the rows, on the model's device."""

    def joint(rows: Tensor) -> tuple[Tensor, Tensor]:
        return state.surviving_oom(lambda: group.joint(rows))

    rows = x.to(state.device)
    if is_followed(rows):
        return recomputed(joint, rows, state.surviving_oom)
    with torch.no_grad():
        return joint(rows.detach())


def covariance_of_rows(state: PosteriorState, x: Data) -> Tensor:
    """`Posterior.covariance`."""
    rows, added_variance = read_uncertain_rows(state, x)
    covariances = (group.within_outputs(joint_of_group(state, group, rows)[1]) for group in state.groups)
    matrix = state.join(covariances).to(rows.device)
    return matrix if added_variance is None else matrix + added_variance.movedim(0, -1).diag_embed(0, 0, 1)


def joint_within_sets(state: PosteriorState, x: Data, observed: bool) -> Joint:
    """`Posterior.joint`."""
    sets, added_variance = read_sets(state, x)
    joint = _joint_of_f(state, sets).with_added_variance(added_variance)
    if observed and sets.numel():
        return Joint(joint.mean, joint.covariance_matrix + noise_of_sets(state, sets))
    return joint


def _joint_of_f(state: PosteriorState, sets: Tensor) -> Joint:
    """Within each of the sets (..., q, D)."""
    *batch, rows, _ = sets.shape
    count = math.prod(batch)
    size = rows * len(state.order)
    if not sets.numel():
        empty = sets.new_zeros(*batch, size, size, dtype=torch.float64)
        return Joint(empty.sum(-1), empty)

    followed = is_followed(sets)
    widths = [max(group.width, group.latent.system.rows * len(group.outputs) ** 2) for group in state.groups]
    numbers_a_set = rows * sum(widths) + 4 * size**2
    needed = 8 * (3 * count * size**2 + numbers_a_set * (4 if followed else 1))
    system = state.groups[0].latent.system
    job = f"The joint covariance of {count:,} set(s) of {rows:,} rows"
    system.require(needed * system.budget / state.budget, job, "Ask for fewer at a time.")

    def joint(some_sets: Tensor) -> tuple[Tensor, ...]:
        return state.surviving_oom(lambda: _within_sets(state, some_sets.to(state.device)))

    def graph_spans() -> list[slice]:
        return chunks(count, GRAPH_COPIES * numbers_a_set, state.device, state.budget)

    flat = sets.reshape(-1, *sets.shape[-2:])
    if is_plainly_followed(flat) and count * numbers_a_set <= _KEPT_NUMBERS:
        mean, covariance = joint(flat)
    elif followed:
        mean, covariance = recomputed(joint, flat, state.surviving_oom, graph_spans)
    else:
        with torch.no_grad():
            mean, covariance = joint(flat.detach())
    return Joint(mean.to(sets.device).view(*batch, size), covariance.to(sets.device).view(*batch, size, size))


def noise_of_sets(state: PosteriorState, sets: Tensor) -> Tensor:
    """The covariance of the noise of new observations at rows (..., q, D), as (..., q · t, q · t)."""
    if not state.likelihood.conjugate:
        label = state.likelihood.label
        raise InputError(f"Under {label}, observations are not jointly Gaussian. Ask for f, with observed=False.")
    within_rows = _block_diagonal(
        state, [group.noise_covariance(sets.flatten(0, -2)) for group in state.groups], (1, 2)
    )
    covariance = within_rows.unflatten(0, sets.shape[:-1]).movedim(-3, -1).diag_embed(dim1=-4, dim2=-2)
    return covariance.flatten(-4, -3).flatten(-2)


def _within_sets(state: PosteriorState, sets: Tensor) -> tuple[Tensor, Tensor]:
    count, rows, _ = sets.shape
    means = []
    covariances = []
    for group in state.groups:
        mean, covariance = group.joint(sets.flatten(0, 1), rows)
        means.append(mean)
        covariances.append(group.across_outputs(covariance))
    size = rows * len(state.order)
    covariance = _block_diagonal(state, covariances, (2, 4))
    return state.join(means).reshape(count, size), covariance.reshape(count, size, size)


def _block_diagonal(state: PosteriorState, covariances: list[Tensor], dimensions: tuple[int, int]) -> Tensor:
    """The groups' covariances in one, along the two `dimensions` that are for outputs. Groups are independent."""
    if len(covariances) == 1:
        return covariances[0]
    strips = []
    before = 0
    for covariance in covariances:
        block = covariance.movedim(dimensions, (-2, -1))
        after = len(state.order) - before - block.shape[-1]
        strips.append(torch.nn.functional.pad(block, (before, after)))
        before += block.shape[-1]
    return torch.cat(strips, -2)[..., state.order, :][..., state.order].movedim((-2, -1), dimensions)
