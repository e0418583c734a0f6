"""A kernel matrix in the hands of the compiled loops."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgp.operators.distances import ALL, Index, take
from torchgp.operators.fused.program import Program
from torchgp.operators.fused.symbols import Symbol
from torchgp.runtime.context import ContextFunction
from torchgp.runtime.devices import tile_size
from torchgp.runtime.ranks import ALONE, Ranks

MOST_VECTORS = 48
"""For more columns than this, a matrix multiply by a finished tile is the quicker product."""


class FusedTiles(ABC):
    """`Tiles` in `dtype`, and their products and gradients, for a kernel whose `entry` is on a tape.

    Attributes:
        inputs: The float64 coordinates of the rows and of the columns, and the parameters, still in autograd's graph.
        a, b, parameters: The same in the precision of the arithmetic, which is the tape's.
    """

    def __init__(self, entry: Symbol, dtype: torch.dtype) -> None:
        tape = entry.tape
        self.program = Program.of(entry)
        self.dtype = dtype
        _, rows, columns = zip(*tape.pairings, strict=True)
        parameters = torch.stack(tape.parameters) if tape.parameters else rows[0].new_empty(0)
        self.inputs = *(torch.cat(side, -1) if len(side) > 1 else side[0] for side in (rows, columns)), parameters
        self.a, self.b = (self.arranged(side.detach().to(tape.dtype)) for side in self.inputs[:2])
        self.parameters = parameters.detach().to(tape.dtype)
        self.edges = np.array([0, *itertools.accumulate(part.shape[-1] for part in rows)], dtype=np.int64)

    @property
    def flops(self) -> float:
        """The multiply flops that take as long as one entry."""
        return 2.5 * self.a.shape[-1] + self.program.flops

    def __call__(self, rows: Index, columns: Index) -> Tensor:
        a = self.arranged(take(self.a, rows))
        b = self.arranged(take(self.b, columns))
        out = a.new_empty(*a.shape[:-1], b.shape[-2])
        if out.numel():
            self._fill(a, b, out)
        return out.to(self.dtype)

    def fill(self, out: Tensor, first_row: int, first_column: int = 0) -> Tensor:
        """Write the block that starts at `first_row` and `first_column` into `out`, in the tape's precision."""
        if out.numel():
            a = self.arranged(self.a[first_row : first_row + len(out)])
            b = self.arranged(self.b[first_column : first_column + out.shape[1]])
            self._fill(a, b, out)
        return out

    def multiply(self, rhs: Tensor, symmetric: bool, ranks: Ranks = ALONE) -> Tensor:
        """This rank's share of K rhs, in the precision of `rhs`. A `symmetric` K is formed below its diagonal only.

        Its share is the same tiles as on the torch path, since another rank may have had to take that.
        """
        size = tile_size(rhs.device, rhs.dtype)
        down = -(-len(self.a) // size)
        along = -(-len(self.b) // size)
        tiles = np.argwhere(np.tri(down, dtype=bool) if symmetric else np.ones((down, along), dtype=bool))
        vectors = rhs.to(self.a.dtype).contiguous()
        return self._multiply(vectors, symmetric, tiles[ranks.rank :: ranks.size], size).to(rhs.dtype)

    def gradient(self, terms: Iterable[tuple[Index, Index, Tensor]]) -> tuple[Tensor, ...]:
        """The gradient of Σ weights ∘ K[rows, columns] over `terms`, for each of `inputs`."""
        totals = tuple(map(torch.zeros_like, (self.a, self.b, self.parameters)))
        for rows, columns, weights in terms:
            if not weights.numel():
                continue
            a = self.arranged(take(self.a, rows))
            b = self.arranged(take(self.b, columns))
            weights = weights.detach().to(a.dtype).expand(*a.shape[:-1], b.shape[-2]).contiguous()
            *on_sides, on_parameters = self._gradient(a, b, weights)
            totals[2].add_(on_parameters)
            for total, index, part in zip(totals, (rows, columns), on_sides, strict=False):
                if isinstance(index, slice):
                    take(total, index).add_(part)
                else:
                    total.index_add_(0, index.flatten() % len(total), part.flatten(0, -2))
        return totals

    def differentiable(self) -> Tensor:
        """The whole matrix, or batch of matrices, which autograd can differentiate once."""
        return _Whole.apply(self, *self.inputs)

    # What an engine defines. Coordinates are `arranged`, the rest contiguous, and all in the tape's precision.

    @staticmethod
    def arranged(coordinates: Tensor) -> Tensor:
        """The same (..., n, d), in the order in memory that the loops read."""
        return coordinates.contiguous()

    @abstractmethod
    def _fill(self, a: Tensor, b: Tensor, out: Tensor) -> None:
        """Write the entries between these rows, or batches of rows."""

    @abstractmethod
    def _multiply(self, vectors: Tensor, symmetric: bool, tiles: np.ndarray, size: int) -> Tensor:
        """The product by these `tiles` alone: (count, 2) places down and along, in steps of `size`."""

    @abstractmethod
    def _gradient(self, a: Tensor, b: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For `a`, `b` and the parameters."""


class _Whole(ContextFunction):
    @staticmethod
    def forward(ctx: Any, tiles: FusedTiles, *inputs: Tensor) -> Tensor:
        ctx.tiles = tiles
        return tiles(ALL, ALL)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor | None, ...]:
        return None, *ctx.tiles.gradient([(ALL, ALL, weights)])
