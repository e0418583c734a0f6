"""A table as a splitter sees it: a number for each cell, and which rows are copies of each other."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any, Literal

import numpy as np

from torchgp.data.frames import split_columns, type_series
from torchgp.errors import InputError, TorchGPWarning, unknown_name
from torchgp.inputs import Data, as_numbers, as_targets, column_names, numeric_array
from torchgp.runtime.devices import CPU
from torchgp.tables.schema import made_up_names
from torchgp.tables.suspects import find_row_counters
from torchgp.tables.table import name_key
from torchgp.tables.typed import TypedTable

Kind = Literal["number", "date", "category", "label"]
"""A label names its row and says nothing else: a row counter, or a text that never repeats."""

# Copies of a row often differ by the rounding of a text file: this share of each column's range.
SAME_VALUE_TOLERANCE = 1e-6
# A target that this share of the rows have can recur at one input by chance.
_COMMON_TARGET = 0.01
# An experiment has true replicates if this share of its repeated inputs have targets that differ.
_REPLICATED_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class RowTable:
    """Inputs and targets, as arrays on the host.

    Attributes:
        named: Whether the `names` are the user's own.
        texts: The positions of the columns that hold text.
        values: (n, D). Dates are days, a category is the number of its level, and a gap is NaN.
        y: (n, T), with NaN for no target. None if the targets are not known.
        finds_copies: If not, each row stands alone.
    """

    names: tuple[str, ...]
    named: bool
    kinds: tuple[Kind, ...]
    texts: tuple[int, ...]
    values: np.ndarray
    y: np.ndarray | None = None
    finds_copies: bool = True

    @classmethod
    def read(cls, x: Data, y: Data = None) -> "RowTable":
        """From anything that `auto` takes, or a file's rows."""
        given: Sequence[str] | None
        typed: list[tuple[str, np.ndarray]]
        if isinstance(x, TypedTable):
            given = x.schema.input_names if x.schema.named else None
            typed = [(column.kind, values) for column, values in zip(x.schema.inputs, x.x.T, strict=True)]
        else:
            given = column_names(x)
            typed = _typed_columns(x)
        if not typed:
            raise InputError("x has no columns.")
        names = tuple(given or made_up_names(len(typed)))
        columns = [_as_floats(kind, values) for kind, values in typed]
        kinds = [_kind(kind, column) for (kind, _), column in zip(typed, columns, strict=True)]
        texts = tuple(position for position, kind in enumerate(kinds) if kind in ("category", "label"))
        if given:
            numbers = {name: columns[place] for place, name in enumerate(names) if kinds[place] == "number"}
            for name in find_row_counters(numbers, len(names), lambda name: False)[0]:
                kinds[names.index(name)] = "label"
        values = np.stack(columns, axis=1)
        targets = None
        if y is not None:
            targets = as_targets(y, len(values), CPU).detach().numpy()
            targets = targets[:, None] if targets.ndim == 1 else targets
        return cls(names, bool(given), tuple(kinds), texts, values, targets)

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def rows(self) -> np.ndarray:
        """The rising numbers of the rows that have a target."""
        return np.arange(len(self)) if self.y is None else np.flatnonzero(~np.isnan(self.y).all(axis=1))

    def of_kind(self, *kinds: Kind) -> list[int]:
        """The positions of such columns."""
        return [position for position, kind in enumerate(self.kinds) if kind in kinds]

    def position(self, column: Any) -> int:
        """Of a column that is given by its name, or by its position from 0."""
        if str(column) in self.names:
            return self.names.index(str(column))
        if isinstance(column, Integral):
            if not -len(self.names) <= int(column) < len(self.names):
                raise InputError(f"x has {len(self.names)} column(s), so none is at position {column}.")
            return int(column) % len(self.names)
        keys = list(map(name_key, self.names))
        if name_key(str(column)) not in keys:
            raise unknown_name("column", column, self.names)
        return keys.index(name_key(str(column)))

    def quoted(self, positions: Sequence[int]) -> str:
        """The columns' names, for a sentence."""
        return " and ".join(repr(self.names[position]) for position in positions)

    @cached_property
    def copies(self) -> np.ndarray:
        """A label for each row, which it shares with the rows that have its inputs and its targets.

        Replicated counts or ratings agree by chance, and are no copies: holding out every zero at an input would
        leave a model the wrong picture of it.
        """
        alone = np.arange(len(self))
        inputs = self.of_kind("number", "date", "category")
        if self.y is None or not self.finds_copies or not inputs or not len(self):
            return alone
        sites = labels_of(_rounded(self.values[:, position]) for position in inputs)
        if sites.max() == len(self) - 1:
            return alone
        targets = labels_of(map(_rounded, self.y.T))
        equal = labels_of([sites, targets])
        firsts = np.unique(equal, return_index=True)[1]
        targets_at_site = np.bincount(sites[firsts])[np.bincount(sites) > 1]
        if np.mean(targets_at_site > 1) < _REPLICATED_SHARE:
            return equal
        is_common = (np.bincount(targets[firsts]) > 1) & (np.bincount(targets) > _COMMON_TARGET * len(self))
        return labels_of([equal, np.where(is_common[targets], alone, -1)])


def labels_of(columns: Iterable[np.ndarray]) -> np.ndarray:
    """Numbers from 0, in order of first appearance, that are equal for the rows that agree in all these columns."""
    import pandas

    labels: Any = 0
    for column in columns:
        codes, levels = pandas.factorize(column, use_na_sentinel=False)
        labels = pandas.factorize(labels * len(levels) + codes)[0]
    return labels


def _rounded(values: np.ndarray) -> np.ndarray:
    low = np.fmin.reduce(values)
    extent = np.fmax.reduce(values) - low
    return np.round((values - low) / (SAME_VALUE_TOLERANCE * extent)) if extent > 0 else values


def _typed_columns(x: Data) -> list[tuple[str, np.ndarray]]:
    numbers = numeric_array(x)
    if numbers is not None and numbers.ndim in (1, 2):
        values = as_numbers(numbers, "x", CPU).detach().numpy()
        return [("number", column) for column in np.atleast_2d(values.T)]
    columns = split_columns(x)
    names = column_names(x) or made_up_names(len(columns))
    with warnings.catch_warnings(action="ignore", category=TorchGPWarning):  # The model's own reading gives them.
        typed = [type_series(series, name, plain=False) for series, name in zip(columns, names, strict=True)]
    return [(column.kind, values) for column, values in typed]


def _as_floats(kind: str, values: np.ndarray) -> np.ndarray:
    if kind in ("number", "date", "time"):
        return values.astype(float)
    return np.where(values.astype(bool), labels_of([values]), np.nan)


def _kind(kind: str, values: np.ndarray) -> Kind:
    if kind == "date":
        return "date"
    if kind in ("number", "time"):
        return "number"
    return "label" if len(np.unique(values)) == len(values) else "category"
