"""Blocked, randomly pivoted Cholesky: a few rows that explain much of a kernel matrix, and their factor."""

from typing import NamedTuple

import torch
from scipy.linalg.lapack import dpstrf
from torch import Tensor

from torchgp.operators.covariance import Covariance
from torchgp.operators.fused.choice import quickest_tiles
from torchgp.operators.jitter import SMALLEST_PIVOT
from torchgp.operators.tiled import fill
from torchgp.runtime.cholesky import whiten
from torchgp.runtime.memory import allocate, chunks
from torchgp.runtime.randomness import Random
from torchgp.runtime.ranks import ALONE, Ranks


class Pivoted(NamedTuple):
    """K ≈ factor factorᵀ, exactly so at `rows`. It is `complete` if what it leaves is nothing beside the noise."""

    factor: Tensor
    rows: Tensor
    complete: bool


def pivoted_cholesky(
    kernel: Covariance,
    x: Tensor,
    rank: int,
    random: Random,
    noise: Tensor | None = None,
    local: Tensor | None = None,
    ranks: Ranks = ALONE,
) -> Pivoted:
    """At most `rank` pivots, drawn by what is left of each row's variance, over its `noise` if that is given.

    Each of the `ranks` holds the factor's rows for its `local` rows of `x`.
    """
    local = torch.arange(len(x), device=x.device) if local is None else local
    local_x = x[local]
    diagonal = kernel.diagonal(x)
    factor = allocate(len(local), rank, torch.float64, x.device)
    remainder = diagonal[local]
    chosen = local[:0]
    place = local.new_full((len(x),), -1).index_copy_(0, local, torch.arange(len(local), device=local.device))
    rounding = SMALLEST_PIVOT * diagonal
    while True:
        used = len(chosen)
        weights = (ranks.assemble(remainder, local, len(x)) - rounding).clamp_(min=0)
        weights = weights.index_fill_(0, chosen, 0) / (1 if noise is None else noise)
        complete = noise is not None and bool(weights.sum() < 0.1)
        count = min(128, max(4, rank // 8), rank - used)
        if complete or not count or not weights.any():
            break
        # The largest of weight / Exp(1) are a weighted sample without repeats. The better half of it stays.
        proposed = (weights / -random.uniform(len(x)).log()).topk(min(2 * count, int(weights.count_nonzero()))).indices
        known = ranks.sum(factor[place[proposed], :used] * (place[proposed] >= 0)[:, None])
        core = kernel.dense(x[proposed], x[proposed]).addmm_(known, known.T, alpha=-1)
        largest = core.diagonal().max().item()
        least = rounding[proposed].max().item()
        if not largest > least:
            break
        root, pivots, found, _ = dpstrf(core.cpu().numpy(), tol=max(1e-10 * largest, least), lower=True)
        count = min(found, count)
        kept = random.send(pivots[:count] - 1)
        lower = random.send(root[:count, :count])
        tiles = quickest_tiles(kernel, local_x, x[proposed[kept]], entries=len(x) * rank)
        known = known[kept]
        columns = fill(tiles, factor[:, used : used + count])
        columns.addmm_(factor[:, :used], known.T, alpha=-1)
        for rows in chunks(len(local), 2 * count, x.device):
            columns[rows] = part = whiten(lower, columns[rows])
            remainder[rows] -= part.square_().sum(1)
        chosen = torch.cat([chosen, proposed[kept]])
    return Pivoted(factor[:, :used], chosen, complete)
