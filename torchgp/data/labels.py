"""Targets that are two labels, such as "No" and "Yes", as the classes 0 and 1."""

from typing import Any

import numpy as np
from torch import Tensor

from torchgp.errors import InputError
from torchgp.inputs import Data, without_mask

Labels = tuple[str | float, ...]


def two_labels(y: Data) -> Labels | None:
    """y's two values, sorted. None if they are 0 and 1, or if y holds any other count of different numbers."""
    values = values_of(y)
    is_text = bool(values) and all(isinstance(value, str) for value in values)
    if is_text and len(values) != 2:
        raise InputError(f"y must have two labels, but it has {len(values)}, such as {sorted(values)[:5]}.")
    is_numeric = all(isinstance(value, int | float) for value in values)
    return tuple(sorted(values)) if len(values) == 2 and values != {0, 1} and (is_text or is_numeric) else None


def values_of(y: Data) -> set[Any]:
    """Without its gaps, and as Python's own types."""
    cells, gaps = _cells(y)
    return {value.item() if isinstance(value, np.generic) else value for value in set(cells[~gaps].tolist())}


def _cells(y: Data) -> tuple[np.ndarray, np.ndarray]:
    """y's values as they are, and a mask of its gaps."""
    import pandas  # It is slow to import.

    cells = y.detach().cpu().numpy() if isinstance(y, Tensor) else np.asarray(without_mask(y), dtype=object)
    return cells, np.asarray(pandas.isna(cells))


def as_classes(y: Data, labels: Labels | None) -> Data:
    """0 and 1 for the labels, and NaN for gaps. Beside labels that are text, numbers are taken as they are."""
    if labels is None:
        return y
    cells, gaps = _cells(y)
    if isinstance(labels[0], str) and not any(isinstance(cell, str) for cell in cells.flat):
        return y
    cells = np.where(gaps, labels[0], cells.astype(object))
    unknown = np.argwhere(np.atleast_1d((cells != labels[0]) & (cells != labels[1])))
    if len(unknown):
        value = np.atleast_1d(cells)[tuple(unknown[0])]
        raise InputError(f"y is {value!r} at row {unknown[0][0]}, but the labels are {labels[0]!r} and {labels[1]!r}.")
    classes = np.where(gaps, np.nan, cells == labels[1])
    if not hasattr(y, "iloc"):
        return classes
    return type(y)(classes, name=y.name) if y.ndim == 1 else type(y)(classes, columns=y.columns)
