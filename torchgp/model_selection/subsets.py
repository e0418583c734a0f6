"""Fewer rows to train on, with every output still among them."""

import math

import numpy as np

from torchgp.data.dataset import Dataset

_RECENT_ROWS = 2000
_RARE_TARGETS = 100


def random_subset(dataset: Dataset, size: int, seed: int) -> np.ndarray:
    """The rising numbers of `size` random rows, and of up to 100 more for each rare output."""
    count = len(dataset.y)
    taken = np.zeros(count, dtype=bool)
    taken[np.random.default_rng(seed).choice(count, min(size, count), replace=False)] = True
    return _with_each_output(dataset, np.arange(count), taken)


def thin_series(dataset: Dataset, rows: np.ndarray, seed: int) -> np.ndarray:
    """Of `rows` in order of time: the latest 2,000, for fine structure, and as many earlier ones, for long ranges."""
    if len(rows) <= 2 * _RECENT_ROWS:
        return rows
    earlier_count = len(rows) - _RECENT_ROWS
    taken = np.arange(len(rows)) >= earlier_count
    taken[np.random.default_rng(seed).choice(earlier_count, _RECENT_ROWS, replace=False)] = True
    return _with_each_output(dataset, rows, taken)


def _with_each_output(dataset: Dataset, rows: np.ndarray, taken: np.ndarray) -> np.ndarray:
    """Those of the `rows` that are `taken`. A rare output that they nearly miss adds some of its own."""
    taken = taken.copy()
    has_target = ~dataset.y.isnan().cpu().numpy()
    for has_output in has_target[rows].T:
        places = np.flatnonzero(has_output)
        if taken[places].sum() < _RARE_TARGETS:
            stride = math.ceil(len(places) / _RARE_TARGETS)
            taken[places[::stride]] = True
    return rows[taken]
