"""A Cholesky factor that stores only its lower triangle, and grows by rows."""

import math
from collections.abc import Iterable

import numpy as np
import torch
from scipy.linalg import blas
from torch import Tensor

from torchgp.runtime.blas import flush
from torchgp.runtime.cholesky import try_cholesky
from torchgp.runtime.memory import spans

_WIDEST_CPU_SOLVE = 256
"""A wider triangular solve is split, which turns most of it into multiplies. On a GPU each part would be a launch."""


def panel_rows(rows: int, device: torch.device) -> int:
    """Tall panels multiply faster, but waste more work and memory above the diagonal."""
    if device.type == "cuda":
        return 2048
    return 256 if rows <= 6000 else 512 if rows <= 20_000 else 1024


def triangle_entries(rows: int, device: torch.device) -> int:
    height = min(rows, panel_rows(rows, device))
    return rows * (rows + (3 if height <= 512 else 1) * height) // 2


def span_of(panel: Tensor) -> slice:
    """The rows of the matrix that `panel` holds, which are also the columns of its diagonal block."""
    return slice(panel.shape[1] - panel.shape[0], panel.shape[1])


def _divide_(rows: Tensor, lower: Tensor, transposed: bool) -> None:
    """rows ← rows L⁻ᵀ if `transposed`, and otherwise rows L⁻¹."""
    if len(lower) <= _WIDEST_CPU_SOLVE or not lower.is_cpu:
        triangle = lower.T if transposed else lower
        flush(torch.linalg.solve_triangular(triangle, rows, upper=transposed, left=False), out=rows)
        return
    top = slice(None, len(lower) // 2)
    bottom = slice(len(lower) // 2, None)
    first, second = (top, bottom) if transposed else (bottom, top)
    corner = lower[bottom, top].T if transposed else lower[bottom, top]
    _divide_(rows[:, first], lower[first, first], transposed)
    rows[:, second].addmm_(rows[:, first], corner, alpha=-1)
    _divide_(rows[:, second], lower[second, second], transposed)


class Triangle:
    """L, with A = L Lᵀ, as panels of rows that each stop at the diagonal.

    Factorising, predicting and adding rows are then one operation, `whiten_`, and nearly all of it is matrix
    multiplies. A finished panel never changes, so a longer factor shares the panels of a shorter one.
    """

    def __init__(self, panels: Iterable[Tensor] = ()) -> None:
        self.panels = list(panels)
        self._strips: list[tuple[Tensor, np.ndarray]] = []

    @property
    def rows(self) -> int:
        return self.panels[-1].shape[1] if self.panels else 0

    def append_(self, panel: Tensor, smallest_pivots: Tensor | float) -> bool:
        """Factorise the next rows of A in place and keep them; false if a squared pivot is too small, or NaN."""
        corner = span_of(panel)
        done = self.whiten_(panel[:, : corner.start])
        for strip in spans(len(panel), max(256, len(panel) // 4)):  # Cholesky reads only the lower triangle.
            panel[strip, corner][:, : strip.stop].addmm_(done[strip], done[: strip.stop].T, alpha=-1)
        block, failure = try_cholesky(flush(panel[:, corner]))
        panel[:, corner] = flush(block)
        self.panels.append(panel)
        return bool(~failure & (block.diagonal().square() > smallest_pivots).all())

    def merge_short_panels(self, height: int) -> None:
        """Join the last panels while they fit in `height`, so that adding rows one by one leaves no trail of them."""
        self._strips = []
        while len(self.panels) > 1 and len(self.panels[-2]) + len(self.panels[-1]) <= height:
            lower = self.panels.pop()
            upper = self.panels.pop()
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
            block = span_of(panel)
            if block.start >= zeros:
                rows[:, block].addmm_(rows[:, zeros : block.start], panel[:, zeros : block.start].T, alpha=-1)
                _divide_(rows[:, block], panel[:, block], transposed=True)
        return rows

    def _whiten_row_(self, row: Tensor) -> Tensor:
        """One row, as a control loop asks for it.

        torch multiplies a matrix by one vector on one thread, but gives each of a batch of strips a thread. It has no
        triangular solve for a vector, and the one for matrices takes three times as long as BLAS's.
        """
        if len(self._strips) != len(self.panels):
            self._strips = [self._in_strips(panel) for panel in self.panels]
        values = row.numpy()[0]
        first = row.storage_offset()
        solve = blas.dtpsv if row.dtype == torch.float64 else blas.stpsv
        for strips, packed in self._strips:
            count, start, height = strips.shape
            block = row.as_strided((count, 1, height), (height, height, 1), first + start)
            if start:
                block.baddbmm_(row.as_strided((count, 1, start), (0, start, 1)), strips, alpha=-1)
            solve(count * height, packed, values, offx=start, trans=1, overwrite_x=True)
            flush(block, out=block)
        return row

    def _in_strips(self, panel: Tensor) -> tuple[Tensor, np.ndarray]:
        """Its part left of the diagonal block, with a strip for each thread; and that block's triangle, packed."""
        count = math.gcd(len(panel), torch.get_num_threads())
        corner = span_of(panel)
        packed = panel[:, corner].numpy()[np.tri(len(panel), dtype=bool)]
        return panel[:, : corner.start].unflatten(0, (count, -1)).mT, packed

    def solve_(self, rows: Tensor) -> Tensor:
        """rows ← rows A⁻¹."""
        return self.back_substitute_(self.whiten_(rows))

    def back_substitute_(self, rows: Tensor) -> Tensor:
        """rows ← rows L⁻¹."""
        for panel in reversed(self.panels):
            block = span_of(panel)
            _divide_(rows[:, block], panel[:, block], transposed=False)
            rows[:, : block.start].addmm_(rows[:, block], panel[:, : block.start], alpha=-1)
        return rows

    def pivots(self) -> Tensor:
        """The diagonal of L, in float64."""
        parts = [panel[:, span_of(panel)].diagonal().double() for panel in self.panels]
        return torch.cat(parts) if parts else torch.empty(0, dtype=torch.float64)

    def log_determinant(self) -> float:
        return 2 * self.pivots().log().sum().item()

    def into_inverse(self) -> list[Tensor]:
        """The panels of A⁻¹ = L⁻ᵀ L⁻¹, made in the factor's own memory. The factor is gone afterwards.

        `torch.cholesky_inverse` needs the full square, and runs at a third of the multiply rate.
        """
        panels = self.panels
        self.panels = []
        self._strips = []
        spare = torch.empty_like(max(panels, key=Tensor.numel)).flatten()
        for count, panel in enumerate(panels):
            block = span_of(panel)
            product = spare[: panel.numel()].view_as(panel)
            inverse = torch.eye(len(panel), dtype=panel.dtype, device=panel.device)
            _divide_(inverse, panel[:, block], transposed=False)
            for place, earlier in enumerate(reversed(panels[:count])):
                kept = 1 if place else 0
                product[:, : earlier.shape[1]].addmm_(panel[:, span_of(earlier)], earlier, alpha=-1, beta=kept)
            left = panel[:, : block.start].addmm_(inverse, product[:, : block.start], beta=0)
            flush(left, out=left)
            panel[:, block] = inverse
        for count, panel in enumerate(panels):
            block = span_of(panel)
            product = spare[: panel.numel()].view_as(panel)
            for place, later in enumerate(panels[count:]):
                product.addmm_(later[:, block].T, later[:, : block.stop], beta=1 if place else 0)
            panel.copy_(product)
        return panels
