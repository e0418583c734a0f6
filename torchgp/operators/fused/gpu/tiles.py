"""A kernel matrix in the hands of the Triton loops. Their sums are atomic, so they have no fixed order."""

import contextlib
import functools
import importlib
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgp.operators.fused.tiles import FusedTiles
from torchgp.runtime import engines

BLOCK = 32
"""The side of a block. With 64, formulas of a few terms spill their registers."""
WIDTH = 32
"""The vectors that one program multiplies by, unless there is only one."""
# Without a stated limit, the assembler spills in order to stay within 128 registers a thread.
_OPTIONS = {"num_warps": 8, "maxnreg": 255}
_LONGEST_RUN = 512
_MOST_TILES = 2**20  # A grid has fewer than 2³¹ programs.


@functools.lru_cache(64)
def _on_device(integers: bytes, device: torch.device) -> Tensor:
    """Kept, since a copy from the host would make it wait at each product."""
    with torch.inference_mode(False):
        return torch.tensor(np.frombuffer(integers, np.int64), device=device)


class TritonTiles(FusedTiles):
    @staticmethod
    def arranged(coordinates: Tensor) -> Tensor:
        return coordinates.mT.contiguous().mT

    def _fill(self, a: Tensor, b: Tensor, out: Tensor) -> None:
        self._launch("fill", (self._blocks(out),), a, b, out, *out.shape[-2:], a.shape[-1], out.stride(-2))

    def _multiply(self, vectors: Tensor, symmetric: bool, tiles: np.ndarray, size: int) -> Tensor:
        rows = len(self.a)
        columns, outputs = vectors.shape
        run = min(size, _LONGEST_RUN)
        out = vectors.new_zeros(rows, outputs)
        width = 1 if outputs == 1 else WIDTH
        if not outputs:
            return out
        for first in range(0, len(tiles), _MOST_TILES):
            some = tiles[first : first + _MOST_TILES]
            grid = len(some) * (size // BLOCK) * (size // run), -(-outputs // width)
            places = _on_device(some.astype(np.int64).tobytes(), out.device)
            sizes = rows, columns, outputs, size, run, int(symmetric)
            self._launch("product", grid, self.a, self.b, vectors, out, places, *sizes, width=width)
        return out

    def _gradient(self, a: Tensor, b: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        totals = torch.zeros_like(a), torch.zeros_like(b), torch.zeros_like(self.parameters)
        sizes = *weights.shape[-2:], a.shape[-1]
        kinds = self.program.pairings
        self._launch("gradient", (self._blocks(weights),), a, b, weights, *totals, *sizes, kinds=kinds)
        return totals

    @staticmethod
    def _blocks(matrix: Tensor) -> int:
        down, along = (-(-count // BLOCK) for count in matrix.shape[-2:])
        return matrix.shape[:-2].numel() * down * along

    def _launch(self, loop: str, grid: tuple[int, ...], a: Tensor, b: Tensor, *rest: Any, **constants: Any) -> None:
        loops, source = (importlib.import_module(f"{__package__}.{name}") for name in ("loops", "source"))
        formula = source.formula(self.program, 8 * a.dtype.itemsize, loop == "gradient")
        shared = a, b, _on_device(self.edges.tobytes(), a.device), self.parameters
        engines.current().loops = "triton"
        # Triton launches on the current GPU, wherever its arguments are.
        with torch.cuda.device(a.device) if a.is_cuda else contextlib.nullcontext():
            getattr(loops, loop)[grid](*shared, *rest, formula=formula, block=BLOCK, **_OPTIONS, **constants)
