"""How a table's columns stand in a row of numbers."""

import copy
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgp.data.encoding import Features, TableEncoder
from torchgp.data.frames import LAST_DAY, parse_series, split_columns, with_gaps
from torchgp.errors import InputError
from torchgp.inputs import Data, column_names, in_order, without_mask
from torchgp.posterior.new_rows import read_rows
from torchgp.posterior.state import PosteriorState
from torchgp.tables.cells.numbers import parse_number
from torchgp.tables.columns import Column
from torchgp.tables.typed import level_numbers

# More rows than this are read column by column.
_FEW_ROWS = 32


class Read(NamedTuple):
    """The `numbers` (m, width), and whether they were given as one row without a dimension for rows."""

    numbers: np.ndarray
    single: bool


class Columns:
    """For a model whose features say all that a row does. The numbers are those features."""

    def __init__(self, state: PosteriorState) -> None:
        self._state = state
        encoding = state.models[0].encoding
        self.width = state.dataset.x.shape[1]
        self._inputs = state.dataset.names
        if encoding is not None:
            self._inputs = tuple(encoding.schema.input_names) if encoding.schema.named else None
        self._count = self.width
        columns = () if encoding is None else encoding.columns
        self._has_several = len(columns or range(self.width)) > 1
        # An array with a column for each input holds labels, and not their indicators.
        holds_labels = len(columns) == self.width and not all(column.numeric for column in columns)
        self._reads_arrays = encoding is None or not (encoding.schema.missing or holds_labels)
        self._dates = _dates(columns, len(columns) == self.width)

    def encoder(self, encoding: TableEncoder | None, reach: Tensor | None = None) -> TableEncoder | None:
        """What stands in for a member's own, and takes the numbers. `reach` (columns, 4) is as in `Reaches`."""
        return None

    def table(self, features: Tensor) -> Data:
        """What `predict` takes for rows that have these features."""
        encoding = self._state.models[0].encoding
        return features if encoding is None else encoding.decode(features)

    def numbers(self, table: Data) -> Tensor:
        """By the posterior's own reading, which takes anything that `predict` does."""
        return read_rows(self._state, table)

    def read(self, x: Data) -> Read:
        """`numbers`, in a few microseconds if x is one row or an array. Whether they are finite is left open."""
        if type(x) is not np.ndarray:
            x = self._as_array(x)
        if type(x) is not np.ndarray or x.dtype.names:
            return Read(self.numbers(x).detach().cpu().numpy(), False)
        single = not x.ndim or (x.ndim == 1 and self._has_several and len(x) > 0)
        if x.ndim < 2:
            x = x.reshape(1, -1) if single else x.reshape(-1, 1)
        numbers = self._quickly(x) if x.ndim == 2 and x.shape[1] == self._count else None
        return Read(self.numbers(x).cpu().numpy() if numbers is None else numbers, single)

    def _as_array(self, x: Data) -> Data:
        if isinstance(x, list | tuple | float | int | np.generic):
            try:
                array = np.asarray(without_mask(x))
            except ValueError:
                return x
            return np.array(x, dtype=object) if array.dtype.kind == "U" else array
        if isinstance(x, Tensor):
            return x.detach().cpu().double().numpy()
        if hasattr(x, "iloc") and x.ndim == 1 and self._has_several:
            return row_in_order(x, self._inputs, "x")
        if hasattr(x, "iloc") and x.ndim == 2 and len(x) <= _FEW_ROWS and column_names(x) == self._inputs:
            cells = x.to_numpy()
            return x if self._quickly(cells) is None else cells
        return without_mask(x)

    def _quickly(self, cells: np.ndarray) -> np.ndarray | None:
        """None if any cell needs a closer look."""
        if cells.dtype.kind not in "biuf" or not self._reads_arrays or cells.shape[1] != self._count:
            return None
        if self._dates and (cells[:, self._dates] > LAST_DAY).any():
            return None
        return cells.astype(np.float64, copy=False)

    def slopes(self, on_numbers: np.ndarray) -> np.ndarray:
        """From slopes along the numbers, in the last dimension, to those along x's columns."""
        return on_numbers

    # In an exported model, whose input is x.

    def from_exported(self, x: Tensor) -> Tensor:
        return x

    def to_exported(self, numbers: Tensor) -> Tensor:
        return numbers

    def described(self) -> list[dict[str, Any]]:
        """Each column of x, as plain data. docs/reference-serving.md lists the keys."""
        encoding = self._state.models[0].encoding
        if encoding is None:
            return [{"column": name, "holds": "number"} for name in self._inputs or range(self.width)]
        return [
            _plain(column) if column.numeric else {"column": column.name, "holds": "indicator", "level": level}
            for column in encoding.columns
            for level in ([None] if column.numeric else column.levels)
        ]


class TableColumns(Columns):
    """For the encoding of `auto`. The numbers are those of `TableEncoder.from_numbers`, side by side."""

    def __init__(self, state: PosteriorState, encoding: TableEncoder) -> None:
        super().__init__(state)
        self._encoding = encoding
        columns = encoding.columns
        sizes = [len(column.levels) if column.kind == "words" else 1 for column in columns]
        self.starts = list(itertools.accumulate(sizes, initial=0))
        self.width = self.starts[-1]
        self.places = [min(start, self.width - 1) for start in self.starts[:-1]]
        """Of each column's first number."""
        self._count = len(columns)
        self._dates = _dates(columns, True)
        self._reads_arrays = not encoding.schema.missing and all(column.kind != "words" for column in columns)
        self._is_numeric = np.array([column.numeric for column in columns])
        self._without_gaps = [place for place, column in enumerate(columns) if not column.takes_gaps]
        categories = ((place, column) for place, column in enumerate(columns) if column.kind == "category")
        self._levels = {place: _known_cells(column, encoding.schema.missing) for place, column in categories}

    def _split(self, numbers: Tensor) -> list[Tensor]:
        parts = numbers.tensor_split(self.starts[1:-1], 1)
        return [part if column.kind == "words" else part[:, 0] for column, part in self._beside(parts)]

    def _beside(self, parts: Sequence[Tensor]) -> list[tuple[Column, Tensor]]:
        return list(zip(self._encoding.columns, parts, strict=True))

    def encoder(self, encoding: TableEncoder | None, reach: Tensor | None = None) -> TableEncoder:
        stand_in: Any = copy.copy(encoding)
        if reach is not None:
            stand_in.columns = list(map(copy.copy, stand_in.columns))
            for column, ends in zip(stand_in.columns, reach, strict=True):
                object.__setattr__(column, "reach", column.reach and tuple(ends[:2]))
                object.__setattr__(column, "seen", tuple(ends[2:]))

        def transform(numbers: Tensor) -> Features:
            return stand_in.from_numbers(self._split(numbers))

        stand_in.transform = transform
        return stand_in

    def numbers(self, table: Data) -> Tensor:
        return torch.column_stack(self._encoding._to_numbers(table)).double()

    def _quickly(self, cells: np.ndarray) -> np.ndarray | None:
        if not self._reads_arrays or cells.shape[1] != self._count or cells.dtype.kind not in "biufO":
            return None
        if self._levels or cells.dtype.kind == "O":
            if len(cells) > _FEW_ROWS:
                return None
            rows = cells.tolist()
            try:
                for row in rows:
                    for place, levels in self._levels.items():
                        row[place] = levels[type(row[place]), row[place]]
            except (KeyError, TypeError):
                return None
            cells = np.array(rows).reshape(cells.shape)
        numbers = super()._quickly(cells)
        if numbers is None or math.isfinite(numbers.sum()):
            return numbers
        return None if np.isinf(numbers).any() or np.isnan(numbers[:, self._without_gaps]).any() else numbers

    def slopes(self, on_numbers: np.ndarray) -> np.ndarray:
        return np.where(self._is_numeric, on_numbers[..., self.places], 0.0)

    def from_exported(self, x: Tensor) -> Tensor:
        missing = self._encoding.schema.missing
        parts = []
        for column, values in self._beside(self._split(x)):
            if column.kind == "category":
                codes = values.new_tensor(_codes(column))
                matches = (values[:, None] == codes) | (values.isnan()[:, None] & codes.isnan())
                values = (matches * torch.arange(1, len(codes) + 1, device=x.device)).sum(1).double() - 1
            parts.append(with_gaps(values, missing) if column.numeric else values)
        return torch.column_stack(parts)

    def to_exported(self, numbers: Tensor) -> Tensor:
        parts = []
        for column, values in self._beside(self._split(numbers)):
            if column.kind == "category":
                values = values.new_tensor([*_codes(column), math.inf])[values.clamp(min=-1).long()]
            parts.append(values)
        return torch.column_stack(parts)

    def described(self) -> list[dict[str, Any]]:
        described: list[dict[str, Any]] = []
        for column in self._encoding.columns:
            if column.numeric:
                described.append(_plain(column) | {"gaps": column.takes_gaps})
            elif column.kind == "words":
                described += [{"column": column.name, "holds": "word", "word": word} for word in column.levels]
            else:
                codes = {level: code for level, code in zip(column.levels, _codes(column), strict=True) if level}
                described.append({"column": column.name, "holds": "code", "codes": codes, "gaps": True})
        return described


def columns_of(states: Sequence[PosteriorState]) -> Columns:
    """For the members of a posterior, the heaviest first."""
    if states[0].models[0].kernel.takes_text:
        raise InputError("A model on strings can be neither compiled nor exported, since its inputs are not numbers.")
    encodings = [state.models[0].encoding for state in states]
    if encodings[0] is None or all(encoding is None or encoding.takes_features for encoding in encodings):
        return Columns(states[0])
    return TableColumns(states[0], encodings[0])


def row_in_order(row: Any, names: Sequence[str] | None, label: str) -> np.ndarray:
    """The cells of a pandas Series that is one row of a data frame, matched to `names` as the frame's columns are."""
    is_in_order = names is None or tuple(row.index) == tuple(names)
    return (row if is_in_order else in_order(row.to_frame().T, names, label).iloc[0]).to_numpy()


def _known_cells(column: Column, missing: Sequence[str]) -> dict[tuple[type, Any], int]:
    """The level that the posterior reads in each cell that is likely to come, by the cell's type and value."""
    labels = [level for level in column.levels if level]
    numbers = [number for number in (parse_number(label, ".") for label in labels) if number is not None]
    known: dict[tuple[type, Any], int] = {}
    for cells in labels, numbers, [int(number) for number in numbers if number.is_integer()], [False, True]:
        (series,) = split_columns(np.array(cells, dtype=object))
        levels = level_numbers(np.asarray(parse_series(series, column, missing)), column).tolist() if cells else []
        known |= {(type(cell), cell): level for cell, level in zip(cells, levels, strict=True) if level >= 0}
    return known


def _dates(columns: Sequence[Column], are_in_place: bool) -> list[int]:
    return [place for place, column in enumerate(columns) if column.kind == "date" and are_in_place]


def _plain(column: Column) -> dict[str, Any]:
    holds = {"date": "days since 1970-01-01", "time": "days"}.get(column.kind, "number")
    return {"column": column.name, "holds": holds}


def _codes(column: Column) -> list[float]:
    """Each level's own number, if all are different numbers, and else its place. NaN stands for a gap."""
    numbers = {level: parse_number(level, ".") for level in column.levels if level}
    are_numbers = None not in numbers.values() and len(set(numbers.values())) == len(numbers)
    codes = numbers if are_numbers else {level: float(place) for place, level in enumerate(column.levels) if level}
    return [codes.get(level, math.nan) for level in column.levels]  # type: ignore[misc]
