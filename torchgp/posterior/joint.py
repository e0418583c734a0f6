"""The joint distribution within each of many small sets of rows, which an optimiser of acquisitions asks for."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchgp.errors import InputError
from torchgp.inputs import Data
from torchgp.posterior.parts import GRAPH_COPIES, Parts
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


def _placed(parts: Parts, each: list[Tensor], dimensions: tuple[int, int]) -> Tensor:
    """The blocks' covariances in one, where different blocks' outputs are independent."""
    if len(each) == 1:
        return each[0]
    count, padded, first = len(parts.order), [], 0
    for own in (one.movedim(dimensions, (-2, -1)) for one in each):
        padded.append(torch.nn.functional.pad(own, (first, count - first - own.shape[-1])))
        first += own.shape[-1]
    return torch.cat(padded, -2)[..., parts.order, :][..., parts.order].movedim((-2, -1), dimensions)


def row_noise(parts: Parts, sets: Tensor) -> Tensor:
    """The covariance of the noise of new observations at rows (..., q, D), as (..., q · t, q · t)."""
    if parts.models[0].noise_part.heavy:
        raise InputError("Under StudentT noise, observations are not jointly Gaussian. Ask for f, with observed=False.")
    each = _placed(parts, [block.noise_between(sets.flatten(0, -2)) for block in parts.blocks], (1, 2))
    each = each.unflatten(0, sets.shape[:-1]).movedim(-3, -1).diag_embed(dim1=-4, dim2=-2)
    return each.flatten(-4, -3).flatten(-2)


def joint_of(parts: Parts, x: Data, observed: bool) -> Joint:
    sets, device = parts.read_sets(x), parts.data.x.device
    batch, rows, size = sets.shape[:-2], sets.shape[-2], sets.shape[-2] * len(parts.order)
    if not sets.numel():
        empty = sets.new_zeros(*batch, size, size, dtype=torch.float64)
        return Joint(empty.sum(-1), empty)
    system, followed = parts.blocks[0].system, is_followed(sets)
    budget = parts.budget
    width = rows * sum(max(block.width, block.system.rows * block.count**2) for block in parts.blocks) + 4 * size**2
    needed = 8 * (3 * math.prod(batch) * size**2 + width * (1 + 3 * followed))
    job = f"The joint covariance of {math.prod(batch):,} set(s) of {rows:,} rows"
    system.require(needed * system.budget / budget, job, "Ask for fewer at a time.")

    def on_some(some: Tensor) -> tuple[Tensor, Tensor]:
        each = {block: block.joint(some.flatten(0, 1), rows) for block in parts.blocks}
        covariance = _placed(parts, [block.across_outputs(own) for block, (_, own) in each.items()], (2, 4))
        return parts.gather(lambda block: each[block][0]).reshape(-1, size), covariance.reshape(-1, size, size)

    def spans() -> list[slice]:
        return chunks(math.prod(batch), GRAPH_COPIES * width, device, budget)

    def on_all(some: Tensor) -> tuple[Tensor, ...]:
        return parts.surviving_oom(lambda: on_some(some.to(device)))

    flat = sets.reshape(-1, *sets.shape[-2:])
    if is_plainly_followed(flat) and len(flat) * width <= _KEPT_NUMBERS:
        mean, covariance = on_all(flat)
    elif followed:
        mean, covariance = recomputed(on_all, flat, parts.surviving_oom, spans)
    else:
        with torch.no_grad():
            mean, covariance = on_all(flat.detach())
    mean, covariance = mean.to(sets.device).view(*batch, size), covariance.to(sets.device).view(*batch, size, size)
    return Joint(mean, covariance + row_noise(parts, sets) if observed else covariance)
