"""A stationary kernel on evenly spaced values of one column: a Toeplitz matrix, which multiplies by FFT."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor

from torchgp.operators.pullback import Gradients
from torchgp.operators.structured import ENTRY_FLOPS, StructuredOperator
from torchgp.operators.tiled import PAIR_WIDTH, KernelOperator
from torchgp.runtime.devices import entry_rate
from torchgp.runtime.memory import chunk_rows, chunks, spans

UNEVENNESS = 1e-8
"""How far a value may be from its place, in steps. It allows for float64 rounding, and changes no entry by more."""
SLOTS_PER_ROW = 8
"""How much of a lattice may be gaps."""


@dataclass
class Lattice:
    """`size` slots, a `step` apart in one `column`, and the slot of each row of x1 and of x2."""

    column: int
    step: float
    size: int
    rows: Tensor
    columns: Tensor
    spectrum: Tensor | None = None

    @property
    def period(self) -> int:
        """The length of a circulant matrix that has the Toeplitz matrix as its corner."""
        return next_fast_len(2 * self.size - 1, real=True)

    def transform(self, slots: Tensor, values: Tensor) -> Tensor:
        return torch.fft.rfft(values.new_zeros(values.shape[1], self.size).index_add_(1, slots, values.T), self.period)

    def batches(self, columns: int) -> list[slice]:
        return list(spans(columns, chunk_rows(self.period / 4, self.rows.device)))


def find_lattice(x1: Tensor, x2: Tensor, column: int) -> Lattice | None:
    """The lattice that both sets of rows lie on, in any order, with any repeats and with some gaps."""
    values = (x2 if x1 is x2 else torch.cat([x1, x2])).detach()[:, column]
    ordered = values.cpu().numpy()
    gaps = np.diff(ordered)
    if gaps.min(initial=0) < 0:
        ordered = np.sort(ordered)
        gaps = np.diff(ordered)
    least = float(ordered[0])
    extent = float(ordered[-1] - ordered[0])
    # Smaller gaps are one value, rounded in two ways.
    rounding = UNEVENNESS * extent / (SLOTS_PER_ROW * len(values))
    gap = gaps.min(initial=math.inf)
    gap = gap if gap > rounding else gaps[gaps > rounding].min(initial=math.inf)
    steps = extent / float(gap)
    if not 0 < steps < SLOTS_PER_ROW * len(values):
        return None
    for some in values[:64], values:  # A few rows settle it for most series.
        places = (some - least) * (round(steps) / extent)
        slots = places.round()
        if (places - slots).abs().max() > UNEVENNESS:
            return None
    slots = slots.long()
    return Lattice(column, extent / round(steps), round(steps) + 1, slots[: len(x1)], slots[-len(x2) :])


class ToeplitzOperator(StructuredOperator[Lattice]):
    """Evaluates the kernel once for each lag, and multiplies in O(n log n)."""

    structure = "toeplitz"

    def _lags(self) -> Tensor:
        lattice = self.layout
        lags = self.x2.new_zeros(lattice.size, self.x2.shape[1])
        lags[:, lattice.column] = lattice.step * torch.arange(lattice.size, dtype=lags.dtype, device=lags.device)
        return lags

    def _spectrum(self) -> Tensor:
        lattice = self.layout
        if lattice.spectrum is None:
            lags = self._lags()
            first = torch.cat(
                [self.kernel.dense(lags[rows], lags[:1])[:, 0] for rows in chunks(len(lags), PAIR_WIDTH, self.device)]
            )
            gap = first.new_zeros(lattice.period - 2 * lattice.size + 1)
            lattice.spectrum = torch.fft.rfft(torch.cat([first, gap, first[1:].flip(0)])).real
        return lattice.spectrum

    def against(self, x: Tensor) -> KernelOperator:
        # A few rows are quicker by tiles than by a transform of the whole lattice.
        lattice = find_lattice(x, self.x2, self.layout.column) if len(x) >= 64 else None
        return super().against(x) if lattice is None else self.laid_out(x, self.x2, lattice)

    def product(self, rhs: Tensor) -> Tensor:
        lattice = self.layout
        product = rhs.new_empty(len(self.x1), rhs.shape[1])
        for batch in lattice.batches(rhs.shape[1]):
            transformed = lattice.transform(lattice.columns, rhs[:, batch].double()).mul_(self._spectrum())
            product[:, batch] = torch.fft.irfft(transformed, lattice.period)[:, lattice.rows].T
        return product

    def product_seconds(self) -> float:
        period = self.layout.period
        return ENTRY_FLOPS * period * math.log2(period + 1) / entry_rate(self.device, torch.float64)

    def outer_gradient(self, left: Tensor, right: Tensor) -> Gradients:
        if self.inputs_need_gradient:  # Moving one row takes it off the lattice.
            return super().outer_gradient(left, right)
        lattice = self.layout
        pullback = self.pullback()
        lags = self._lags()
        spectrum = left.new_zeros(lattice.period // 2 + 1)
        for batch in lattice.batches(left.shape[1]):
            first = lattice.transform(lattice.rows, left[:, batch])
            spectrum += (first * lattice.transform(lattice.columns, right[:, batch]).conj()).real.sum(0)
        # The real part gave the mean of the weights at lags τ and −τ, which share a value.
        weights = 2 * torch.fft.irfft(spectrum, lattice.period)[: lattice.size]
        weights[0] /= 2
        for rows in chunks(len(lags), PAIR_WIDTH, self.device):
            pullback.add(weights[rows, None], self.kernel.dense, lags[rows], lags[:1])
        return pullback.gradients()

    def _transposed(self) -> KernelOperator:
        lattice = replace(self.layout, rows=self.layout.columns, columns=self.layout.rows)
        return self.laid_out(self._args[1], self._args[0], lattice)
