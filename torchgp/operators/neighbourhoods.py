"""Many small Gaussian regressions at once: each row given a few neighbours.

`members` is an index tensor (B, m + own): the neighbours, padded with -1, and then the rows that are regressed on them.
Compiled loops do the work where they can, and batched torch elsewhere.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from torchgp.operators.covariance import Covariance, Tiles
from torchgp.operators.fused.choice import fuse, quickest_tiles
from torchgp.operators.fused.cpu.regressions import CompiledRegressions
from torchgp.operators.fused.tiles import FusedTiles
from torchgp.operators.jitter import JITTERS, SMALLEST_PIVOT, jitters
from torchgp.runtime import memory
from torchgp.runtime.cholesky import try_cholesky
from torchgp.runtime.context import ContextFunction
from torchgp.runtime.devices import tile_size, waits_on_values
from torchgp.runtime.memory import allocate, chunk_rows, chunks, spans

# Beyond these sizes the work is in matrix multiplies, which BLAS does better.
_WIDEST_COMPILED = 320
_MOST_OWN_COMPILED = 4
# Up to so many columns are gathered sooner one at a time, above all in the backward pass.
_MOST_SINGLE_COLUMNS = 8


class Regressions(Protocol):
    """Among the rows of one table, under one kernel and noise. Autograd follows all three, once."""

    def batches(self, count: int, width: int) -> list[slice]:
        """Spans of `count` neighbourhoods of `width` members, to take at a time."""

    def weights(self, members: Tensor, known: Tensor | None = None) -> Tensor:
        """U (B, m + own, own), the last columns of L⁻ᵀ for each neighbourhood's covariance L Lᵀ. Padding gets 0.

        Uᵀ y is each own row's error given all the members before it, over that error's deviation. So the last entry of
        a column is 1 / deviation, and the columns make up Vecchia's sparse factor of A⁻¹. Where only the gradient is
        new, the `known` result of an earlier call may save work.
        """


def regressions(
    kernel: Covariance, x: Tensor, noise: Tensor, width: int, own: int = 1, rows: int | None = None
) -> Regressions:
    """For neighbourhoods of `width` members among `x` (n, D), which may be a sample of a job of more `rows`."""
    entries = (rows or len(x)) ** 2
    tiles = _for_compiled_loops(kernel, x, x, width, entries) if own <= _MOST_OWN_COMPILED else None
    if tiles is None:
        return _BatchedRegressions(kernel, x, noise, own, entries)
    return CompiledRegressions(tiles, tiles.inputs[1], noise, own)


def _for_compiled_loops(kernel: Covariance, x1: Tensor, x2: Tensor, width: int, entries: int) -> FusedTiles | None:
    return fuse(kernel, x1, x2, entries=entries, direct=True) if x2.is_cpu and width <= _WIDEST_COMPILED else None


class LocalFit(NamedTuple):
    """For some queries: their `members` (B, m), the `weights` (B, m, 1) of those, and the variance `explained` (B,)."""

    members: Tensor
    weights: Tensor
    explained: Tensor


def local_fits(
    kernel: Covariance, x: Tensor, noise: Tensor, queries: Tensor, members: Tensor, carried: float = 0
) -> Iterator[LocalFit]:
    """Each query's regression on its `members` of `x`, by batches. Autograd follows the queries, to any order."""
    count, width = members.shape
    followed = queries.requires_grad and torch.is_grad_enabled()
    with torch.no_grad():
        fused = None if followed else _for_compiled_loops(kernel, queries, x, width + 1, len(x) ** 2)
    if fused is not None:
        yield from _compiled_fits(fused, noise.detach(), kernel.diagonal(queries).detach(), members, carried)
        return
    tiles = quickest_tiles(kernel, x, x)
    for span in batches(count, width, x.device, carried):
        batch = members[span]
        with torch.no_grad():
            factors = factorise(among(tiles, batch), batch, noise[batch])
        cross = kernel.dense(queries[span, None], x[batch]).mT
        whitened = torch.linalg.solve_triangular(factors, cross, upper=False)
        weights = torch.linalg.solve_triangular(factors.mT, whitened, upper=True)
        yield LocalFit(batch, weights, whitened.square().sum((1, 2)))


def _compiled_fits(
    tiles: FusedTiles, noise: Tensor, prior: Tensor, members: Tensor, carried: float
) -> Iterator[LocalFit]:
    """A query is its neighbourhood's last member. With a noise as large as its variance, it never needs jitter."""
    count, width = members.shape
    query_noise = prior.where(prior > 0, 1.0)
    compiled = CompiledRegressions(tiles, torch.cat([tiles.b, tiles.a]), torch.cat([noise, query_noise]), own=1)
    query_rows = len(noise) + torch.arange(count, device=members.device)
    for span in chunks(count, width * (1 + carried), members.device):
        innovations = compiled.evaluate(torch.cat([members[span], query_rows[span, None]], 1))
        explained = prior[span] + query_noise[span] - innovations[:, -1, 0] ** -2
        yield LocalFit(members[span], innovations[:, :-1] / -innovations[:, -1:], explained.clamp(min=0))


def errors(weights: Tensor, members: Tensor, values: Tensor) -> Tensor:
    """(B · own, k), Uᵀ values for each neighbourhood's `weights` U and its members' rows of `values` (n, k)."""
    index = members.clamp(min=0)
    if weights.shape[2] > 1:
        return (weights.mT @ values[index]).flatten(0, 1)
    if 0 < values.shape[1] <= _MOST_SINGLE_COLUMNS:
        gathered = (column.index_select(0, index.flatten()).view_as(index) for column in values.T.contiguous())
        return torch.stack([torch.linalg.vecdot(weights.squeeze(2), part) for part in gathered], 1)
    return torch.nn.functional.embedding_bag(index, values, per_sample_weights=weights[..., 0], mode="sum")


class _BatchedRegressions:
    def __init__(self, kernel: Covariance, x: Tensor, noise: Tensor, own: int, entries: int) -> None:
        self.kernel = kernel
        self.x = x
        self.noise = noise
        self.own = own
        self.entries = entries

    @cached_property
    def _tiles(self) -> Tiles:
        return quickest_tiles(self.kernel, self.x, self.x, entries=self.entries)

    def batches(self, count: int, width: int) -> list[slice]:
        return batches(count, width, self.x.device, 3 * width if torch.is_grad_enabled() else 0)

    def weights(self, members: Tensor, known: Tensor | None = None) -> Tensor:
        index = without_padding(members)
        if not torch.is_grad_enabled():
            return _own_weights(factorise(among(self._tiles, members), members, self.noise[index]), members, self.own)
        x = self.x[index]
        fused = fuse(self.kernel, x, x, entries=self.entries, direct=waits_on_values(x.device))
        blocks = self.kernel.dense(x, x) if fused is None else fused.differentiable()
        return _BatchedWeights.apply(members, self.own, blocks, self.noise[index])


def _own_weights(factors: Tensor, members: Tensor, own: int) -> Tensor:
    return group_weights(factors, own).masked_fill_(members[:, None, -own:] < 0, 0)


class _BatchedWeights(ContextFunction):
    """For weights U with the gradient G, a block has the gradient −L⁻ᵀ Z Uᵀ, so autograd never sees a factorisation.

    Each column of Z is that of L⁻¹ G up to its own member, half of it there, and 0 after it.
    """

    @staticmethod
    def forward(ctx: Any, members: Tensor, own: int, blocks: Tensor, noise: Tensor) -> Tensor:
        factors = factorise(lambda rows, columns: blocks[:, rows, columns].clone(), members, noise)
        weights = _own_weights(factors, members, own)
        ctx.save_for_backward(members, factors, weights)
        return weights

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, on_weights: Tensor) -> tuple[None, None, Tensor, Tensor]:
        members, factors, weights = ctx.saved_tensors
        own_start = members.shape[1] - weights.shape[2]
        on_weights = on_weights.masked_fill(members[..., None] < 0, 0)
        whitened = torch.linalg.solve_triangular(factors, -on_weights, upper=False).triu(-own_start)
        whitened.diagonal(-own_start, -2, -1).mul_(0.5)
        on_blocks = torch.linalg.solve_triangular(factors.mT, whitened, upper=True) @ weights.mT
        return None, None, on_blocks, on_blocks.diagonal(dim1=-2, dim2=-1)


def batches(count: int, members: int, device: torch.device, width: float = 0) -> list[slice]:
    """Spans of `count` neighbourhoods, in which each member carries `width` numbers beside its row of the block."""
    return list(spans(count, min(memory.MOST_MATRICES, chunk_rows(members * (members + width), device))))


def among(tiles: Tiles, members: Tensor) -> Tiles:
    """From spans of places in the neighbourhoods to their blocks' tiles."""
    index = without_padding(members)
    return lambda rows, columns: tiles(index[:, rows], index[:, columns])


def without_padding(members: Tensor) -> Tensor:
    return members.where(members >= 0, members[:, -1:])


def factorise(tiles: Tiles, members: Tensor, noise: Tensor, shared: Tensor | None = None) -> Tensor:
    """The lower Cholesky factor of each neighbourhood's covariance, K + diag(noise) − shared sharedᵀ.

    `tiles` are those of `among`, `noise` is (B, m + 1), and `shared` is (B, m + 1, rank). Padding is made independent
    of the rest, and a block that is singular to rounding gets jitter.
    """
    width = members.shape[1]
    present = members >= 0
    strips = list(spans(width, tile_size(members.device) // 2))
    blocks = None
    if len(strips) > 1:
        blocks = allocate(members.numel(), width, noise.dtype, noise.device).zero_().unflatten(0, members.shape)
    diagonal = noise.clone(memory_format=torch.contiguous_format)
    for strip in strips:  # Cholesky reads only the lower triangle.
        tile = tiles(strip, slice(0, strip.stop))
        diagonal[:, strip] += tile.diagonal(strip.start, -2, -1)
        if shared is not None:
            tile.baddbmm_(shared[:, strip], shared[:, : strip.stop].mT, alpha=-1)
        if blocks is not None:
            blocks[:, strip, : strip.stop] = tile
    blocks = tile if blocks is None else blocks
    block_diagonal = blocks.diagonal(dim1=-2, dim2=-1).add_(noise)
    diagonal.clamp_(min=1e-300)
    if waits_on_values(members.device):
        blocks.masked_fill_(~(present[:, None] & present[..., None]), 0)
        block_diagonal.masked_fill_(~present, 1)
        diagonal.masked_fill_(~present, 1)
    elif not present.all():
        absent = (~present).nonzero(as_tuple=True)
        blocks[absent] = blocks.mT[absent] = 0
        block_diagonal[absent] = diagonal[absent] = 1
    factors, failures = try_cholesky(blocks)
    ladder = jitters("A neighbourhood's covariance", JITTERS[1])
    while True:
        pivots = factors.diagonal(dim1=-2, dim2=-1).square()
        failed = (failures | ~(pivots > SMALLEST_PIVOT * diagonal).all(-1)).nonzero()[:, 0]
        if not len(failed):
            return factors
        retried = blocks[failed] + torch.diag_embed(next(ladder) * diagonal[failed])
        factors[failed], failures[failed] = try_cholesky(retried)


def group_weights(factors: Tensor, count: int) -> Tensor:
    """`Regressions.weights` for the last `count` members, from their factors: (B, m + count, count)."""
    last = torch.zeros_like(factors[..., :count])
    last.diagonal(count - factors.shape[-1], -2, -1).fill_(1)
    return torch.linalg.solve_triangular(factors.mT, last, upper=True)
