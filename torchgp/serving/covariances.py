"""A kernel between a few new rows and those that are held. Each row begins with its `coordinates`."""

import importlib
import math
from abc import ABC, abstractmethod

import numpy as np
import torch
from torch import Tensor

from torchgp.circuits.machine import Machine
from torchgp.circuits.recording import record
from torchgp.kernels.formula import Formula
from torchgp.operators.fused.choice import fuse, symbol
from torchgp.operators.fused.cpu.job import OVERRUN
from torchgp.operators.fused.symbols import Tape
from torchgp.operators.fused.tiles import FusedTiles
from torchgp.parameters import snapshot
from torchgp.runtime.devices import CPU
from torchgp.serving.rows import Rows, loops

_SAMPLED_ROWS = 256
_MOST_LANES = 8
_NO_MATRIX = np.zeros((0, 0))
_NO_VECTOR = np.zeros(0)


class RowCovariance(ABC):
    @abstractmethod
    def coordinates(self, x: Tensor) -> Tensor:
        """All that it needs of the rows."""

    @abstractmethod
    def entries(self, new: np.ndarray, held: Rows, count: int) -> np.ndarray:
        """(m, count), between the `new` rows (m, fields) and the first of those that are `held`."""

    @abstractmethod
    def pull(self, new: np.ndarray, held: Rows, weights: np.ndarray) -> np.ndarray:
        """(k, coordinates), the gradients in one `new` row (1, fields) of its entries under k sets of `weights`."""


class FusedCovariance(RowCovariance):
    """The formula of the fused loops, whose coordinates are measured from the middle of a `sample` of rows."""

    def __init__(self, kernel: Formula, sample: Tensor, tiles: FusedTiles) -> None:
        compilation = importlib.import_module("torchgp.operators.fused.cpu.compilation")
        self._run = loops().run_kernel
        self._kernel = kernel
        self._sample = sample
        self._depth = int(tiles.edges[-1])
        self._formula = tiles.edges, tiles.parameters.numpy().copy()
        self._entries = compilation.compiled("row_entries", tiles.program, 64).address
        self._gradient = compilation.compiled("row_gradient", tiles.program, 64).address

    def coordinates(self, x: Tensor) -> Tensor:
        tape = Tape(torch.float64, direct=True)
        symbol(self._kernel, x, self._sample, tape)
        return torch.cat([pairing.a for pairing in tape.pairings], 1)

    def entries(self, new: np.ndarray, held: Rows, count: int) -> np.ndarray:
        size = len(new) * count
        out = np.empty(size + OVERRUN)
        self._run(self._entries, *self._formula, new, held.table, held.start, count, out, _NO_MATRIX, _NO_VECTOR)
        return out[:size].reshape(len(new), count)

    def pull(self, new: np.ndarray, held: Rows, weights: np.ndarray) -> np.ndarray:
        padded = np.zeros((len(weights), held.count + OVERRUN))
        padded[:, : held.count] = weights
        out = np.empty(len(weights) * self._depth)
        sums = np.zeros(_MOST_LANES * len(out))
        self._run(self._gradient, *self._formula, new, held.table, held.start, held.count, out, padded, sums)
        return out.reshape(len(weights), self._depth)


class RecordedCovariance(RowCovariance):
    """For a kernel that has no fused form: the circuit of one entry, run for each pair of rows."""

    def __init__(self, kernel: Formula, sample: Tensor) -> None:
        self._columns = sample.shape[1]
        circuit = record(lambda recorder: [kernel.dense(recorder.input(sample[:1]), recorder.input(sample[-1:]))])
        self._entry = Machine(circuit.unchecked())

    def coordinates(self, x: Tensor) -> Tensor:
        return x

    def _pairs(self, row: np.ndarray, held: Rows, count: int) -> np.ndarray:
        pairs = np.empty((count, 2 * self._columns))
        pairs[:, : self._columns] = row[: self._columns]
        pairs[:, self._columns :] = held.held[: self._columns, :count].T
        return pairs

    def entries(self, new: np.ndarray, held: Rows, count: int) -> np.ndarray:
        entries = np.empty((len(new), count))
        for place, row in enumerate(new):
            entries[place] = self._entry(self._pairs(row, held, count))[:, 0]
        return entries

    def pull(self, new: np.ndarray, held: Rows, weights: np.ndarray) -> np.ndarray:
        slopes = self._entry.pull(self._pairs(new[0], held, held.count), np.ones((held.count, 1, 1)))
        return weights @ slopes[:, 0, : self._columns]


class NoCovariance(RowCovariance):
    """For a kernel that is all features."""

    def coordinates(self, x: Tensor) -> Tensor:
        return x[:, :0]

    def entries(self, new: np.ndarray, held: Rows, count: int) -> np.ndarray:
        return np.zeros((len(new), count))

    def pull(self, new: np.ndarray, held: Rows, weights: np.ndarray) -> np.ndarray:
        return np.zeros((len(weights), 0))


@torch.no_grad()
def row_covariance(kernel: Formula | None, x: Tensor) -> RowCovariance:
    """For a kernel with these training rows."""
    if kernel is None:
        return NoCovariance()
    sample = x[:: math.ceil(len(x) / _SAMPLED_ROWS)]
    on_host = sample.cpu()
    tiles = fuse(snapshot(kernel, CPU), on_host.clone(), on_host, entries=math.inf, direct=True)
    if tiles is None or not torch.equal(tiles.a, tiles.b):
        return RecordedCovariance(kernel, sample)
    return FusedCovariance(kernel, sample, tiles)
