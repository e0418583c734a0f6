"""A kernel matrix in the hands of the compiled loops."""

import importlib
import itertools
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgp.operators.distances import ALL, Index, take
from torchgp.operators.fused.job import STRIP, WIDEST_PANEL, Job, scratch_size
from torchgp.operators.fused.program import Program
from torchgp.operators.fused.symbols import Symbol
from torchgp.runtime import engines
from torchgp.runtime.devices import CPU, tile_size
from torchgp.runtime.memory import chunks
from torchgp.runtime.ranks import ALONE, Team
from torchgp.runtime.threads import run_on_threads

MOST_VECTORS = 48
"""For more columns than this, a matrix multiply by a finished tile is the quicker product."""
# Waking the other threads takes as long as this many entries.
_ENTRIES_FOR_THREADS = 20_000


def _count(size: int, step: int) -> int:
    return -(-size // step)


class FusedTiles:
    """`Tiles` in `dtype`, and their products and gradients, for a kernel whose `entry` is on a tape.

    Attributes:
        inputs: The float64 coordinates of the rows and of the columns, and the parameters, still in autograd's graph.
        a, b, parameters: The same in the precision of the arithmetic, which is the tape's.
    """

    def __init__(self, entry: Symbol, dtype: torch.dtype) -> None:
        tape, self.program, self.dtype = entry.tape, Program.of(entry), dtype
        _, rows, columns = zip(*tape.pairings, strict=True)
        parameters = torch.stack(tape.parameters) if tape.parameters else rows[0].new_empty(0)
        self.inputs = *(torch.cat(side, -1) if len(side) > 1 else side[0] for side in (rows, columns)), parameters
        self.a, self.b, self.parameters = (each.detach().to(tape.dtype).contiguous() for each in self.inputs)
        self.edges = np.array([0, *itertools.accumulate(each.shape[-1] for each in rows)], dtype=np.int64)

    @property
    def flops(self) -> float:
        """The multiply flops that take as long as one entry."""
        return 2.5 * self.a.shape[-1] + self.program.flops

    def __call__(self, rows: Index, columns: Index) -> Tensor:
        a, b = take(self.a, rows), take(self.b, columns)
        return self._fill(a, b, a.new_empty(*a.shape[:-1], b.shape[-2])).to(self.dtype)

    def fill(self, out: Tensor, first_row: int) -> Tensor:
        """Write the rows from `first_row` on, and the leading columns, into `out`, which is in the tape's precision."""
        return self._fill(self.a[first_row : first_row + len(out)], self.b[: out.shape[1]], out)

    def _fill(self, a: Tensor, b: Tensor, out: Tensor) -> Tensor:
        if out.numel():
            self._run("fill", a, b, *self._grid(out), **self._matrix(out))
        return out

    def multiply(self, rhs: Tensor, symmetric: bool, team: Team = ALONE) -> Tensor:
        """This rank's share of K rhs, in the precision of `rhs`. A `symmetric` K is formed below its diagonal only."""
        vectors, size = (
            rhs.to(self.a.dtype).contiguous(),
            WIDEST_PANEL * _count(tile_size(CPU, self.a.dtype), WIDEST_PANEL),
        )
        down, along, outputs = _count(len(self.a), size), _count(len(self.b), size), rhs.shape[1]
        tasks = np.argwhere(np.tri(down, dtype=bool)[None] if symmetric else np.ones((1, down, along), dtype=bool))
        tasks, product = tasks[team.rank :: team.size], vectors.new_zeros(down, size, outputs)
        for span in chunks(len(tasks), size * max(outputs, 4), CPU):  # Between two calls, Ctrl-C is heard.
            own = tasks[span]
            on_rows, on_columns = vectors.new_zeros(2, len(own), size, outputs)
            fields = {"vectors": vectors, "outputs": outputs, "on_rows": on_rows, "on_columns": on_columns}
            self._run("product", self.a, self.b, own, size, size, symmetric=symmetric, **fields)
            product.index_add_(0, torch.from_numpy(own[:, 1]), on_rows)
            if symmetric:
                product.index_add_(0, torch.from_numpy(own[:, 2]), on_columns)
        return product.flatten(0, 1)[: len(self.a)].to(rhs.dtype)

    def gradient(self, terms: Iterable[tuple[Index, Index, Tensor]]) -> tuple[Tensor, ...]:
        """The gradient of Σ weights ∘ K[rows, columns] over `terms`, for each of `inputs`."""
        totals = tuple(map(torch.zeros_like, (self.a, self.b, self.parameters)))
        for rows, columns, weights in terms:
            if not weights.numel():
                continue
            *on_sides, on_parameters = self._gradient(take(self.a, rows), take(self.b, columns), weights)
            totals[2].add_(on_parameters)
            for total, index, part in zip(totals, (rows, columns), on_sides, strict=False):
                if isinstance(index, slice):
                    take(total, index).add_(part)
                else:
                    total.index_add_(0, index.flatten() % len(total), part.flatten(0, -2))
        return totals

    def _gradient(self, a: Tensor, b: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        weights = weights.detach().to(a.dtype).expand(*a.shape[:-1], b.shape[-2]).contiguous()
        (tasks, height, width), depth = self._grid(weights), a.shape[-1]
        shape = (tasks[-1] + 1).tolist()
        on_rows, on_columns = a.new_empty(*shape, height, depth), a.new_empty(*shape, width, depth)
        on_parameters = a.new_empty(len(tasks), len(self.parameters))
        fields = {"outputs": depth, "on_rows": on_rows, "on_columns": on_columns, "on_parameters": on_parameters}
        self._run("gradient", a, b, tasks, height, width, **self._matrix(weights), **fields)
        on_a = on_rows.sum(2).flatten(1, 2)[:, : a.shape[-2]].reshape(a.shape)
        return on_a, on_columns.sum(1).flatten(1, 2)[:, : b.shape[-2]].reshape(b.shape), on_parameters.sum(0)

    def differentiable(self) -> Tensor:
        """The whole matrix, or batch of matrices, which autograd can differentiate once."""
        return _Whole.apply(self, *self.inputs)

    @staticmethod
    def _grid(matrix: Tensor) -> tuple[np.ndarray, int, int]:
        """Tasks that cover a batch of matrices, and their height and width."""
        rows, columns = matrix.shape[-2:]
        height, width = min(256, STRIP * _count(rows, STRIP)), min(256, columns)
        shape = matrix.shape[:-2].numel(), _count(rows, height), _count(columns, width)
        return np.argwhere(np.ones(shape, dtype=bool)), height, width

    @staticmethod
    def _matrix(matrix: Tensor) -> dict[str, Any]:
        return {"matrix": matrix, "row_stride": matrix.stride(-2), "batch_stride": matrix.shape[-2:].numel()}

    def _run(self, loop: str, a: Tensor, b: Tensor, tasks: np.ndarray, height: int, width: int, **fields: Any) -> None:
        compilation = importlib.import_module("torchgp.operators.fused.compilation")
        code = compilation.compiled(loop, self.program, 8 * a.dtype.itemsize)
        threads = (
            torch.get_num_threads() if len(tasks) > 1 and len(tasks) * height * width > _ENTRIES_FOR_THREADS else 1
        )
        a, b, tasks = a.contiguous(), b.contiguous(), np.ascontiguousarray(tasks, dtype=np.int64)
        size = scratch_size(width, a.shape[-1], fields.get("outputs", 0), len(self.parameters))
        sizes, scratch = (a.shape[-2], b.shape[-2], height, width), a.new_empty(threads, size)
        job = Job(a, b, a.shape[-1], self.edges, self.parameters, *sizes, tasks, len(tasks), scratch, size, **fields)
        words = np.array([_word(field) for field in job], dtype=np.int64)
        engines.current().loops = "numba"
        run_on_threads(code.address, words.ctypes.data, threads)


def _word(field: Tensor | np.ndarray | int) -> int:
    return (
        field.data_ptr() if isinstance(field, Tensor) else field.ctypes.data if isinstance(field, np.ndarray) else field
    )


class _Whole(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, tiles: FusedTiles, *inputs: Tensor) -> Tensor:
        ctx.tiles = tiles
        return tiles(ALL, ALL)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor | None, ...]:
        return None, *ctx.tiles.gradient([(ALL, ALL, weights)])
