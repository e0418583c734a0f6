"""A kernel matrix in the hands of the loops that numba compiles."""

import importlib
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgp.operators.fused.cpu.job import STRIP, Job, scratch_size
from torchgp.operators.fused.program import Program
from torchgp.operators.fused.tiles import FusedTiles
from torchgp.runtime import engines
from torchgp.runtime.devices import CPU
from torchgp.runtime.memory import chunks
from torchgp.runtime.threads import run_on_threads

# Waking the other threads takes as long as this many entries.
_ENTRIES_FOR_THREADS = 20_000


def _count(size: int, step: int) -> int:
    return -(-size // step)


class NumbaTiles(FusedTiles):
    def _fill(self, a: Tensor, b: Tensor, out: Tensor) -> None:
        self._run("fill", a, b, *self._grid(out), **self._matrix(out))

    def _multiply(self, vectors: Tensor, symmetric: bool, tiles: np.ndarray, size: int) -> Tensor:
        return self._product(vectors, symmetric, tiles, size)

    def multiply_kept(self, rhs: Tensor, tiles: np.ndarray, size: int, kept: Tensor) -> Tensor:
        """The product by these `tiles` of a symmetric matrix, of which the first are read rather than formed.

        `kept` (count, rows, columns) is in the precision of `rhs`. Its rows are finite to a multiple of `WIDEST_PANEL`.
        """
        formed = self._product(rhs.to(self.a.dtype), True, tiles[len(kept) :], size)
        return self._product(rhs, True, tiles[: len(kept)], size, kept).add_(formed)

    def _product(
        self, vectors: Tensor, symmetric: bool, tiles: np.ndarray, size: int, kept: Tensor | None = None
    ) -> Tensor:
        tasks = np.pad(tiles, ((0, 0), (1, 0)))
        outputs = vectors.shape[1]
        product = vectors.new_zeros(_count(len(self.a), size), size, outputs)
        for span in chunks(len(tasks), size * max(outputs, 4), CPU):  # Between two calls, Ctrl-C is heard.
            batch = tasks[span]
            on_rows, on_columns = vectors.new_zeros(2, len(batch), size, outputs)
            fields = {"vectors": vectors, "outputs": outputs, "on_rows": on_rows, "on_columns": on_columns}
            if kept is None:
                self._run("product", self.a, self.b, batch, size, size, symmetric=symmetric, **fields)
            else:
                no_coordinates = vectors[:, :0]
                fields |= self._matrix(kept[span])
                self._run("kept_product", no_coordinates, no_coordinates, batch, size, size, symmetric=True, **fields)
            product.index_add_(0, torch.from_numpy(batch[:, 1]), on_rows)
            if symmetric:
                product.index_add_(0, torch.from_numpy(batch[:, 2]), on_columns)
        return product.flatten(0, 1)[: len(self.a)]

    def _gradient(self, a: Tensor, b: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        tasks, height, width = self._grid(weights)
        depth = a.shape[-1]
        shape = (tasks[-1] + 1).tolist()
        on_rows = a.new_empty(*shape, height, depth)
        on_columns = a.new_empty(*shape, width, depth)
        on_parameters = a.new_empty(len(tasks), len(self.parameters))
        fields = {"outputs": depth, "on_rows": on_rows, "on_columns": on_columns, "on_parameters": on_parameters}
        self._run("gradient", a, b, tasks, height, width, **self._matrix(weights), **fields)
        on_a = on_rows.sum(2).flatten(1, 2)[:, : a.shape[-2]].reshape(a.shape)
        return on_a, on_columns.sum(1).flatten(1, 2)[:, : b.shape[-2]].reshape(b.shape), on_parameters.sum(0)

    @staticmethod
    def _grid(matrix: Tensor) -> tuple[np.ndarray, int, int]:
        """Tasks that cover a batch of matrices, and their height and width."""
        rows, columns = matrix.shape[-2:]
        height = min(256, STRIP * _count(rows, STRIP))
        width = min(256, columns)
        shape = matrix.shape[:-2].numel(), _count(rows, height), _count(columns, width)
        return np.argwhere(np.ones(shape, dtype=bool)), height, width

    @staticmethod
    def _matrix(matrix: Tensor) -> dict[str, Any]:
        return {"matrix": matrix, "row_stride": matrix.stride(-2), "batch_stride": matrix.shape[-2:].numel()}

    def _run(self, loop: str, a: Tensor, b: Tensor, tasks: np.ndarray, height: int, width: int, **fields: Any) -> None:
        is_large = len(tasks) > 1 and len(tasks) * height * width > _ENTRIES_FOR_THREADS
        threads = torch.get_num_threads() if is_large else 1
        tasks = np.ascontiguousarray(tasks, dtype=np.int64)
        size = scratch_size(width, a.shape[-1], fields.get("outputs", 0), len(self.parameters))
        sizes = a.shape[-2], b.shape[-2], height, width
        scratch = a.new_empty(threads, size)
        job = Job(a, b, a.shape[-1], self.edges, self.parameters, *sizes, tasks, len(tasks), scratch, size, **fields)
        launch(loop, self.program, 8 * a.dtype.itemsize, job, threads)


def launch(loop: str, program: Program, bits: int, job: tuple[Any, ...], threads: int) -> None:
    """Run a loop for numbers of so many `bits` on a job, whose arrays are passed by their addresses."""
    code = importlib.import_module("torchgp.operators.fused.cpu.compilation").compiled(loop, program, bits)
    words = np.array([_word(field) for field in job], dtype=np.int64)
    engines.current().loops = "numba"
    run_on_threads(code.address, words.ctypes.data, threads)


def _word(field: Tensor | np.ndarray | int) -> int:
    if isinstance(field, Tensor):
        return field.data_ptr()
    return field.ctypes.data if isinstance(field, np.ndarray) else field
