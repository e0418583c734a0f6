"""A Cholesky factor that stores only its lower triangle, and grows by rows."""

import math
from collections.abc import Iterable

import numpy as np
import torch
from scipy.linalg import blas
from torch import Tensor

from torchgp.runtime.memory import spans

# Entries below these, in a matrix of about unit size, count for nothing, but their products would be denormal
# numbers, on which a matrix multiply is 100 times slower.
_NEGLIGIBLE = {torch.float32: 1e-16, torch.float64: 1e-140}


def panel_rows(rows: int, device: torch.device) -> int:
    """Tall panels multiply faster, but waste more work and memory above the diagonal."""
    if device.type == "cuda":
        return 2048
    return 256 if rows <= 6000 else 512 if rows <= 20_000 else 1024


def triangle_entries(rows: int, device: torch.device) -> int:
    height = min(rows, panel_rows(rows, device))
    return rows * (rows + (3 if height <= 512 else 1) * height) // 2


def flush(values: Tensor, out: Tensor | None = None) -> Tensor:
    return torch.hardshrink(values, _NEGLIGIBLE[values.dtype], out=out)


def span_of(panel: Tensor) -> slice:
    """The rows of the matrix that `panel` holds, which are also the columns of its diagonal block."""
    return slice(panel.shape[1] - panel.shape[0], panel.shape[1])


class Triangle:
    """L, with A = L Lᵀ, as panels of rows that each stop at the diagonal.

    Factorising, predicting and adding rows are then one operation, `whiten_`, and nearly all of it is matrix
    multiplies. A finished panel never changes, so a longer factor shares the panels of a shorter one.
    """

    def __init__(self, panels: Iterable[Tensor] = ()) -> None:
        self.panels = list(panels)
        self._strips: list[tuple[Tensor, np.ndarray]] = []
        self._blocks: dict[tuple[int, int], Tensor] = {}

    @property
    def rows(self) -> int:
        return self.panels[-1].shape[1] if self.panels else 0

    def _block(self, panel: Tensor) -> Tensor:
        """The panel's diagonal block. torch copies a strided one for every solve, so small ones are copied once."""
        if len(panel) > 512:
            return panel[:, span_of(panel)]
        key = len(panel), panel.shape[1]
        if key not in self._blocks:
            self._blocks[key] = panel[:, span_of(panel)].contiguous()
        return self._blocks[key]

    def append_(self, panel: Tensor, smallest_pivots: Tensor | float) -> bool:
        """Factorise the next rows of A in place and keep them; false if a squared pivot is too small, or NaN."""
        own = span_of(panel)
        done = self.whiten_(panel[:, : own.start])
        for strip in spans(len(panel), max(256, len(panel) // 4)):  # Cholesky reads only the lower triangle.
            panel[strip, own.start : own.start + strip.stop].addmm_(done[strip], done[: strip.stop].T, alpha=-1)
        block, failure = torch.linalg.cholesky_ex(flush(panel[:, own]))
        panel[:, own] = flush(block)
        self.panels.append(panel)
        return bool((failure == 0) & (block.diagonal().square() > smallest_pivots).all())

    def merge_short_panels(self, height: int) -> None:
        """Join the last panels while they fit in `height`, so that adding rows one by one leaves no trail of them."""
        self._strips = []
        while len(self.panels) > 1 and len(self.panels[-2]) + len(self.panels[-1]) <= height:
            lower, upper = self.panels.pop(), self.panels.pop()
            self.panels.append(torch.cat([torch.nn.functional.pad(upper, (0, len(lower))), lower]))

    def stored(self, prefix: str) -> dict[str, Tensor]:
        return {f"{prefix}.{count}": panel for count, panel in enumerate(self.panels)}

    @classmethod
    def restore(cls, prefix: str, tensors: dict[str, Tensor]) -> "Triangle":
        panels = (panel for name, panel in tensors.items() if name.startswith(f"{prefix}."))
        return cls(sorted(panels, key=lambda panel: panel.shape[1]))

    def whiten_(self, rows: Tensor, zeros: int = 0) -> Tensor:
        """rows ← rows L⁻ᵀ. The first `zeros` columns, where a panel starts, are known to be 0."""
        if len(rows) == 1 and rows.shape[1] == self.rows and rows.is_cpu and rows.is_contiguous():
            return self._whiten_row_(rows)
        for panel in self.panels:
            own = span_of(panel)
            if own.start >= zeros:
                block = rows[:, own].addmm_(rows[:, zeros : own.start], panel[:, zeros : own.start].T, alpha=-1)
                flush(torch.linalg.solve_triangular(self._block(panel).T, block, upper=True, left=False), out=block)
        return rows

    def _whiten_row_(self, row: Tensor) -> Tensor:
        """One row, as a control loop asks for it.

        torch multiplies a matrix by one vector on one thread, but gives each of a batch of strips a thread. It has no
        triangular solve for a vector, and the one for matrices takes three times as long as BLAS's.
        """
        if len(self._strips) != len(self.panels):
            self._strips = [self._in_strips(panel) for panel in self.panels]
        values, first = row.numpy()[0], row.storage_offset()
        solve = blas.dtrsv if row.dtype == torch.float64 else blas.strsv
        for strips, square in self._strips:
            count, start, height = strips.shape
            block = row.as_strided((count, 1, height), (height, height, 1), first + start)
            block.baddbmm_(row.as_strided((count, 1, start), (0, start, 1)), strips, alpha=-1)
            solve(square, values, offx=start, trans=1, overwrite_x=True)
            flush(block, out=block)
        return row

    def _in_strips(self, panel: Tensor) -> tuple[Tensor, np.ndarray]:
        count = math.gcd(len(panel), torch.get_num_threads())
        return panel[:, : span_of(panel).start].unflatten(0, (count, -1)).mT, self._block(panel).numpy().T

    def solve_(self, rows: Tensor) -> Tensor:
        """rows ← rows A⁻¹."""
        self.whiten_(rows)
        for panel in reversed(self.panels):
            own = span_of(panel)
            block = flush(torch.linalg.solve_triangular(self._block(panel), rows[:, own], upper=False, left=False))
            rows[:, own] = block
            rows[:, : own.start].addmm_(block, panel[:, : own.start], alpha=-1)
        return rows

    def log_determinant(self) -> float:
        logs = [panel[:, span_of(panel)].diagonal().double().log() for panel in self.panels]
        return 2 * torch.cat(logs).sum().item() if logs else 0.0

    def into_inverse(self) -> list[Tensor]:
        """The panels of A⁻¹ = L⁻ᵀ L⁻¹, made in the factor's own memory. The factor is gone afterwards.

        `torch.cholesky_inverse` needs the full square, and runs at a third of the multiply rate.
        """
        panels, self.panels, self._blocks, self._strips = self.panels, [], {}, []
        for count, panel in enumerate(panels):
            own = span_of(panel)
            identity = torch.eye(len(panel), dtype=panel.dtype, device=panel.device)
            inverse = flush(torch.linalg.solve_triangular(panel[:, own], identity, upper=False))
            product = panel.new_zeros(len(panel), own.start)
            for earlier in panels[:count]:
                product[:, : earlier.shape[1]].addmm_(panel[:, span_of(earlier)], earlier, alpha=-1)
            panel[:, : own.start] = flush(inverse @ product)
            panel[:, own] = inverse
        for count, panel in enumerate(panels):
            own = span_of(panel)
            product = panel[:, own].T @ panel
            for later in panels[count + 1 :]:
                product.addmm_(later[:, own].T, later[:, : own.stop])
            panel.copy_(product)
        return panels
