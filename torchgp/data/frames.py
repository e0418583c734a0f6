"""The columns of a data frame, array or list, given to the reader that files have."""

import datetime
from collections.abc import Sequence
from dataclasses import replace
from decimal import Decimal
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgp.errors import InputError
from torchgp.inputs import Data, as_numbers, without_mask
from torchgp.runtime.progress import warn
from torchgp.tables.cells.column import CellError, ColumnReader
from torchgp.tables.cells.kinds import Kind
from torchgp.tables.cells.numbers import StoredNumber
from torchgp.tables.columns import Column
from torchgp.tables.inference import TypedColumn, type_any_column, type_column, warn_of_spellings, with_plain_features
from torchgp.tables.labels import matched_labels
from torchgp.tables.options import TableOptions
from torchgp.tables.reader import CellReader, as_text
from torchgp.tables.table import Block, Cells, Table
from torchgp.tables.typed import TypedTable

Series = Any
"""One column: a pandas series, or a float64 tensor, whose numbers need no parsing."""

LAST_DAY = 180_000  # Larger numbers among dates are like 202311.


def split_columns(x: Data) -> list[Series]:
    """A tensor's columns stay in autograd."""
    if isinstance(x, Tensor) or hasattr(x, "toarray") or x is None or _lists_tensors(x):
        return list(_as_matrix(as_numbers(x, "x")).unbind(1))
    import pandas

    if isinstance(x, TypedTable):
        return [
            torch.from_numpy(values.astype(float)) if column.numeric else pandas.Series(values, dtype=object)
            for column, values in zip(x.schema.inputs, x.x.T, strict=True)
        ]
    x = without_mask(x)
    if not hasattr(x, "iloc") and hasattr(x, "to_pandas"):
        x = x.to_pandas()
    if isinstance(x, np.ndarray) and x.dtype.names:
        x = pandas.DataFrame(x)
    if isinstance(x, pandas.Series | pandas.Index | pandas.Categorical):
        return [pandas.Series(x)]
    if isinstance(x, pandas.DataFrame):
        return [series for _, series in x.items()]
    array = x if isinstance(x, np.ndarray) else np.array(x, dtype=object)
    return [pandas.Series(values) for values in _as_matrix(array).T]


def _lists_tensors(x: Data) -> bool:
    return isinstance(x, list | tuple) and len(x) > 0 and isinstance(x[0], Tensor)


def _as_matrix(values: Any) -> Any:
    ragged = values.ndim == 1 and len(values) > 0 and values.dtype == object and np.ndim(values[0]) > 0
    if values.ndim > 2 or ragged:
        raise InputError(f"x must be rows x columns, with rows of one length; its shape is {tuple(values.shape)}.")
    return values if values.ndim == 2 else values.reshape(-1, 1)


def is_frame(x: Data) -> bool:
    """Whether its columns have types of their own: a data frame or one of its columns, or a vector of times."""
    if isinstance(x, np.ndarray):
        return x.dtype.kind in "mM" or x.dtype.names is not None
    return hasattr(x, "to_pandas") or (hasattr(x, "to_numpy") and hasattr(x, "nunique"))


def converts_to_numbers(x: Data) -> bool:
    """Whether every cell of a data frame is a number, whatever it means."""
    try:
        for series in split_columns(x):
            if series.dtype.kind not in "biufc":
                as_numbers(series, "x")
    except InputError:
        return False
    return True


def type_series(series: Series, name: str, plain: bool) -> TypedColumn:
    """Decide what a column of training rows is. Unless its features are `plain`, it may have odd cells."""
    series = _inferred(series)
    declared = _declared_kind(series)
    reader = _SeriesReader(_texts(series) if declared == "words" else _cells(series, name), name)
    kind = declared or reader.kind(reader.block, 0)
    if kind == "empty" and len(series) and not plain:
        kind = "words"  # Nothing shows what it holds, so any later value is a new label.
    typed = (type_column if plain else type_any_column)(reader, reader.block, 0, kind)
    typed = TypedColumn(replace(typed.column, name=name), typed.values)
    if not declared:
        warn_of_spellings(typed, reader.warn)
    advice = "Drop it, give it the type 'category', or use auto or a string kernel."
    return with_plain_features(typed, declared == "words", "x", advice) if plain else typed


def parse_series(series: Series, column: Column, missing: Sequence[str]) -> Tensor | np.ndarray:
    """The values of a later column: a tensor with NaN for a gap, or labels with None."""
    if column.numeric and isinstance(series, Tensor):
        return _finite(with_gaps(series, missing), column.name)
    cells = _cells(_inferred(series), column.name) if column.numeric else _texts(series)
    reader = _SeriesReader(cells, column.name, column, missing)
    values = reader.parse(reader.block, 0, column)
    if column.numeric:
        return torch.from_numpy(values)
    return matched_labels(values, column, reader.warn) if column.kind == "category" else values


def with_gaps(values: Tensor, missing: Sequence[str]) -> Tensor:
    """With NaN for the marks that were declared `missing`."""
    for mark in ColumnReader("", missing=missing).missing_values:
        values = values.masked_fill(values == mark, torch.nan)
    return values


class _SeriesReader(CellReader):
    """Reads one column as a table of its own. Python has no options for tables, so its advice differs."""

    def __init__(self, cells: Cells, name: str, known: Column | None = None, missing: Sequence[str] = ()) -> None:
        self.block = Block([cells], range(len(cells)))
        table = Table(Path("x"), TableOptions(), [name], 1, lambda: iter([self.block]), lambda: len(cells))
        super().__init__(table, None if known is None else {0: known.spelling}, missing)

    def warn(self, message: str) -> None:
        warn(f"x: {message}")

    def values(self, block: Block, position: int, kind: str = "number", hint: str = "") -> np.ndarray:
        """A number among dates or times is taken as days."""
        cells = block.columns[position]
        if kind == "number" or not isinstance(cells, np.ndarray | list):
            return super().values(block, position, kind)
        if isinstance(cells, np.ndarray):
            days = cells
        else:
            days = np.array([float(cell) if isinstance(cell, StoredNumber) else np.inf for cell in cells])
        written = days > LAST_DAY if kind == "date" else np.isinf(days)
        days = super().values(Block([np.where(written, np.nan, days)], block.lines), position)
        if not written.any():
            return days
        texts = [text if is_written else "" for text, is_written in zip(as_text(cells), written, strict=True)]
        return np.where(written, super().values(Block([texts], block.lines), position, kind), days)

    def _advice(self, error: CellError, line: int, kind: str, hint: str) -> str:
        if error.mark != "MARK" and kind == "number":
            return "Correct it, replace it with NaN, or give the column the type 'category'."
        return f"Correct it, or convert the column with pandas.to_{'numeric' if kind == 'number' else 'datetime'}."

    def _note_range(self, reader: ColumnReader, present: np.ndarray) -> None:
        """The range serves to doubt values such as -999, which only a file's options can declare missing."""


def _inferred(series: Series) -> Series:
    return series if isinstance(series, Tensor) else series.infer_objects()


def _declared_kind(series: Series) -> Kind | None:
    """What its type settles. Whole numbers may be dates, also where a gap has made floats of them."""
    if isinstance(series, Tensor) or series.dtype.kind in "bc" or (series.dtype.kind == "f" and not series.hasnans):
        return "number"
    if str(series.dtype) == "category":
        return "words"
    return "time" if series.dtype.kind == "m" else None


def _cells(series: Series, name: str) -> Cells:
    """As a file would hold them: an array of numbers, an Arrow array of times, or else strings. Durations are days."""
    if not isinstance(series, Tensor):
        if str(series.dtype).startswith("period"):
            series = series.dt.to_timestamp()
        if str(series.dtype).startswith(("date32", "date64")):
            series = series.astype("datetime64[us]")
        if series.dtype.kind == "M":
            import pyarrow

            return pyarrow.chunked_array([pyarrow.array(series)]).combine_chunks()
        if series.dtype.kind == "m":
            series = series / np.timedelta64(1, "D")
        if series.dtype.kind not in "biufc":
            return _texts(series)
    return _finite(as_numbers(series, f"Column {name!r} of x"), name).detach().cpu().numpy()


def _finite(values: Tensor, name: str) -> Tensor:
    if values.isinf().any():
        raise InputError(f"x is infinite at row {values.isinf().nonzero()[0, 0]}, column {name!r}. Use NaN for a gap.")
    return values


def _texts(series: Series) -> list[str]:
    gaps = series.isnan() if isinstance(series, Tensor) else series.isna()
    return ["" if is_gap else _text(value) for value, is_gap in zip(series.tolist(), gaps.tolist(), strict=True)]


def _text(value: Any) -> str:
    if isinstance(value, str):
        return str(value)
    if isinstance(value, list | tuple | dict | set | np.ndarray):
        raise InputError(f"Each cell of x must be one number, date or text, not {value!r:.80}. Give a data frame.")
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return StoredNumber(np.timedelta64(value, "us") / np.timedelta64(1, "D"))
    is_number = isinstance(value, Real | Decimal) and not isinstance(value, bool)
    return StoredNumber(value) if is_number else str(value)
