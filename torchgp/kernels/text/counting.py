"""What kernels on strings share: tiles from sparse features. Counting is done on the host, with NumPy and SciPy."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchgp.errors import InputError
from torchgp.hyperparameter import Value
from torchgp.inputs import PADDING, join_rows
from torchgp.kernels.base import Kernel
from torchgp.operators.covariance import Tiles
from torchgp.operators.distances import Index, take
from torchgp.runtime.autograd import first_order_only
from torchgp.runtime.context import ContextFunction

Matches = Callable[[np.ndarray, np.ndarray, bool], tuple[np.ndarray, np.ndarray | None]]
"""From string numbers (B, m) and (B, n) to tiles (B, m, n) and, if asked for, their slopes in the decay."""

COMPLEX_STEP = 1e-30
"""A polynomial at λ + iε is its value plus iε times its slope, to rounding."""
# A feature that more than this share of a tile's pairs have in common is cheaper in a dense product.
_DENSE_SHARE = 0.005


class TextKernel(Kernel):
    """A kernel whose rows are strings."""

    takes_text = True
    batched = True
    derivatives = 0

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        if self.columns is not None:
            raise InputError(f"{type(self).__name__} takes one column of strings, so it has no columns to choose.")

    def declare_decay(self, decay: Value) -> None:
        self.declare("decay", decay, default=0.5, limits=(0.0, 1.0))

    def matches(self, codes: np.ndarray) -> Matches:
        """Prepare the distinct strings in `codes`, rows of code points, for being compared."""
        raise NotImplementedError

    def unit_tiles(self, x1: Tensor, x2: Tensor, dtype: torch.dtype) -> Tiles:
        codes = np.ascontiguousarray(join_rows(x1.flatten(0, -2), x2.flatten(0, -2)).cpu().numpy())
        _, firsts, numbers = np.unique(codes.view(f"V{codes.shape[1] * codes.itemsize}")[:, 0], True, True)
        matches = self.matches(codes[firsts]) if len(codes) else None
        left, right = torch.from_numpy(numbers).to(x1.device).tensor_split([x1.shape[:-1].numel()])
        left = left.reshape(*x1.shape[:-1], 1)
        right = right.reshape(*x2.shape[:-1], 1)
        decay = self.decay if "decay" in self.hyperparameters else None

        def tile(rows: Index, columns: Index) -> Tensor:
            a = take(left, rows)[..., 0].cpu().numpy()
            b = take(right, columns)[..., 0].cpu().numpy()
            shape = (*a.shape, b.shape[-1])
            if matches is None or 0 in shape:
                return x1.new_zeros(shape, dtype=torch.float64)
            wanted = decay is not None and decay.requires_grad and torch.is_grad_enabled()
            values, slopes = matches(a.reshape(-1, shape[-2]), b.reshape(-1, shape[-1]), wanted)
            tiles = torch.from_numpy(values.reshape(shape)).to(x1.device)
            if decay is None or slopes is None:
                return tiles
            return _InDecay.apply(decay, tiles, torch.from_numpy(slopes.reshape(shape)).to(x1.device))

        return tile


class _InDecay(ContextFunction):
    @staticmethod
    def forward(ctx: Any, decay: Tensor, tiles: Tensor, slopes: Tensor) -> Tensor:
        ctx.save_for_backward(decay, slopes)
        return tiles.clone()

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor | None, ...]:
        decay, slopes = ctx.saved_tensors
        return first_order_only([(weights * slopes).sum(), None, None], [decay, weights], "A decay")


@dataclass(frozen=True)
class Features:
    """k = Σ_s weights_s · values_s(x) · values_s(x') (book, 4.45), with the values' `slopes` in the decay."""

    values: sparse.csr_array
    weights: np.ndarray | None = None
    slopes: sparse.csr_array | None = None

    def __call__(self, rows: np.ndarray, columns: np.ndarray, slope: bool) -> tuple[np.ndarray, np.ndarray | None]:
        a = self.values[rows.ravel()]
        b = self.values[columns.ravel()]
        if self.weights is not None:
            b.data *= self.weights[b.indices]
        if not slope or self.slopes is None:
            return _products(a, b, len(rows)), None
        first = sparse.hstack([self.slopes[rows.ravel()], a], format="csr")
        second = sparse.hstack([b, self.slopes[columns.ravel()]], format="csr")
        return _products(a, b, len(rows)), _products(first, second, len(rows))


def _products(a: sparse.csr_array, b: sparse.csr_array, batch: int) -> np.ndarray:
    """a bᵀ within each of `batch` equal blocks of rows."""
    height = a.shape[0] // batch
    width = b.shape[0] // batch
    if batch == 1:
        sharing = np.bincount(a.indices, minlength=a.shape[1]) * np.bincount(b.indices, minlength=a.shape[1])
        common = sharing > max(64, _DENSE_SHARE * height * width)
        dense = np.flatnonzero(common)
        rare = np.flatnonzero(~common & (sharing > 0))
        total = (a[:, rare] @ b[:, rare].T).toarray()
        for first in range(0, len(dense), 4096):
            chosen = dense[first : first + 4096]
            total += (torch.from_numpy(a[:, chosen].toarray()) @ torch.from_numpy(b[:, chosen].toarray()).T).numpy()
        return total
    # Each block gets features of its own, so one product forms the blocks on the diagonal and no others.
    blocks = [np.repeat(np.arange(m.shape[0]) // (m.shape[0] // batch), np.diff(m.indptr)) for m in (a, b)]
    keys = np.concatenate([blocks[0] * a.shape[1] + a.indices, blocks[1] * a.shape[1] + b.indices])
    distinct, features = np.unique(keys, return_inverse=True)
    a = sparse.csr_array((a.data, features[: a.nnz], a.indptr), shape=(a.shape[0], len(distinct)))
    b = sparse.csr_array((b.data, features[a.nnz :], b.indptr), shape=(b.shape[0], len(distinct)))
    entries = (a @ b.T).tocoo()
    total = np.zeros((batch * height, width))
    total[entries.row, entries.col % width] = entries.data
    return total


def tally(strings: np.ndarray, features: np.ndarray, count: int, values: np.ndarray | None = None) -> sparse.csr_array:
    """The matrix, `count` strings x features, that adds up `values` (or ones) at these places."""
    values = np.ones(len(strings)) if values is None else values
    return sparse.csr_array((values, (strings, features)), shape=(count, features.max(initial=0) + 1))


def catalogued(items: Iterable[Any]) -> tuple[list[Any], np.ndarray]:
    """The distinct items, and each item's place among them."""
    places: dict[Any, int] = {}
    numbers = np.fromiter((places.setdefault(item, len(places)) for item in items), np.int64)
    return list(places), numbers


def extended(numbers: np.ndarray, symbols: np.ndarray) -> np.ndarray:
    """Consecutive numbers for the distinct pairs of a numbered substring and one more symbol."""
    return np.unique(numbers * (int(symbols.max(initial=0)) + 1) + symbols, return_inverse=True)[1]


def numbered(windows: np.ndarray) -> np.ndarray:
    """Consecutive numbers for the distinct rows of `windows`."""
    numbers = np.zeros(len(windows), dtype=np.int64)
    for symbols in windows.T:
        numbers = extended(numbers, symbols)
    return numbers


def substrings(codes: np.ndarray, length: int) -> tuple[np.ndarray, np.ndarray]:
    """For each substring of this length, the string that it is in and its code points."""
    strings, starts = np.nonzero(codes[:, length - 1 :] != PADDING)
    return strings, codes[strings[:, None], starts[:, None] + np.arange(length)]


def ranges(starts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The ranges of these sizes from these starts, one after another."""
    return np.arange(sizes.sum()) + np.repeat(starts - (np.cumsum(sizes) - sizes), sizes)
