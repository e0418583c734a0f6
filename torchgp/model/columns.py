"""The cells of a data frame, array or list, column by column, as numbers, days or labels."""

import datetime
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgp import dates
from torchgp.errors import InputError
from torchgp.inputs import Data, as_numbers
from torchgp.marks import MISSING_NUMBER_MARKS, label_of

Cells = Any
"""One column: a float64 tensor, or a pandas series."""


def split_columns(x: Data) -> list[Cells]:
    """A tensor's columns stay in autograd."""
    values: Tensor | np.ndarray
    if isinstance(x, Tensor) or hasattr(x, "toarray") or x is None or np.ma.isMaskedArray(x):
        values = as_numbers(x, "x")
    else:
        import pandas

        if not hasattr(x, "iloc") and hasattr(x, "to_pandas"):
            x = x.to_pandas()
        if isinstance(x, pandas.Series | pandas.Index | pandas.Categorical):
            return [pandas.Series(x)]
        if isinstance(x, pandas.DataFrame):
            return [column for _, column in x.items()]
        if isinstance(x, np.ndarray) and x.dtype.names:
            return split_columns(pandas.DataFrame(x))
        values = x if isinstance(x, np.ndarray) else np.array(x, dtype=object)
    if values.ndim > 2 or (values.ndim == 1 and len(values) and np.ndim(values[0] if values.dtype == object else 0)):
        raise InputError(f"x must be rows x columns, with rows of one length; its shape is {tuple(values.shape)}.")
    values = values if values.ndim == 2 else values.reshape(-1, 1)
    return list(values.unbind(1)) if isinstance(values, Tensor) else [pandas.Series(own) for own in values.T]


def _present(cells: Cells) -> list[Any]:
    """The distinct values that would not be gaps among numbers or dates."""
    try:
        distinct = cells.dropna().unique().tolist()
    except TypeError as error:
        raise InputError(f"Each cell of x must be one number, date or text ({error}). Give a data frame.") from None
    return [one for one in distinct if not (isinstance(one, str) and one.strip().casefold() in MISSING_NUMBER_MARKS)]


def _number(cell: Any) -> float | None:
    try:
        return None if isinstance(cell, str) and "_" in cell else float(cell)
    except (TypeError, ValueError):
        return None


def _is_date(cell: Any) -> bool:
    return isinstance(cell, datetime.date | np.datetime64) or (isinstance(cell, str) and bool(dates.date_parts(cell)))


def kind_of(cells: Cells) -> str:
    """ "number", "date" or "text". Text that spells only numbers, or only dates, counts as those."""
    if isinstance(cells, Tensor) or cells.dtype.kind in "biufcm":
        return "number"
    if cells.dtype.kind == "M" or str(cells.dtype).startswith("period"):
        return "date"
    if str(cells.dtype) == "category":
        return "text"
    present = _present(cells)
    if present and all(map(_is_date, present)):
        return "date"
    return "number" if all(_number(cell) is not None for cell in present) else "text"


def stray_text(cells: Cells) -> str | None:
    """A cell that makes text of a column that is nearly all numbers, or nearly all dates."""
    present = _present(cells) if str(cells.dtype) != "category" else []
    for strays in [one for one in present if _number(one) is None], [one for one in present if not _is_date(one)]:
        if 0 < len(strays) <= 0.1 * len(present):
            return str(strays[0])
    return None


def date_order(cells: Cells, name: str) -> str | None:
    """The one order of day, month and year in which all of a column's written dates exist, if it matters."""
    written = [] if cells.dtype.kind == "M" else [one for one in _present(cells) if isinstance(one, str)]
    unordered = [parts for one in written if (parts := dates.date_parts(one)) and "first" in parts]
    orders = set.intersection(*map(dates.possible_orders, unordered)) if unordered else {None}
    if len(orders) != 1:
        raise InputError(f"The dates in column {name!r} do not show which is the day. Use pandas.to_datetime on them.")
    return orders.pop()


def _days(cell: Any, order: str | None) -> float | None:
    if isinstance(cell, str) and (parts := dates.date_parts(cell)):
        settled = order or "first" not in parts or len(possible := dates.possible_orders(parts)) == 1
        return dates.parts_to_days(parts, order or ("first" in parts and possible.pop()) or None) if settled else None
    if isinstance(cell, datetime.datetime):
        return dates.to_days(cell)
    if isinstance(cell, datetime.date | np.datetime64):
        return float((np.array(cell, "datetime64[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "D"))
    return None if isinstance(cell, str) else _number(cell)


def numbers_of(cells: Cells, name: str, dated: bool = False, order: str | None = None) -> Tensor:
    """With NaN for a gap. Dates are days since 1970, in UTC, and a number among them is taken as that."""
    if not isinstance(cells, Tensor):
        cells = cells.dt.to_timestamp() if str(cells.dtype).startswith("period") else cells
        if cells.dtype.kind == "M" and dated:
            cells = cells.astype("datetime64[us]") if str(cells.dtype).startswith(("date32", "date64")) else cells
            cells = cells if cells.dt.tz is None else cells.dt.tz_convert(None)
            cells = (cells.to_numpy().astype("datetime64[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "D")
        elif cells.dtype.kind == "m":
            cells = cells / np.timedelta64(1, "D")
        elif cells.dtype.kind not in "biufc":
            found = {one: _days(one, order) if dated else _number(one) for one in _present(cells)}
            for cell in (cell for cell, value in found.items() if value is None):
                wanted = "a date such as 2024-01-31" if dated else "a number"
                row = cells.tolist().index(cell)
                raise InputError(f"x is {cell!r:.80} at row {row}, column {name!r}, where {wanted} is expected.")
            cells = [found.get(cell, np.nan) for cell in cells.tolist()]
        cells = as_numbers(cells, f"Column {name!r} of x")
    if cells.isinf().any():
        raise InputError(f"x is infinite at row {cells.isinf().nonzero()[0, 0]}, column {name!r}. Use NaN for a gap.")
    return cells


def labels_of(cells: Cells) -> list[str]:
    """As text, with "" for a gap. The labels 4, 4.0 and "4" are one."""
    values = cells.tolist()
    gaps = cells.isnan().tolist() if isinstance(cells, Tensor) else cells.isna().tolist()
    texts = ["" if gap else str(value) for value, gap in zip(values, gaps, strict=True)]
    tidy = {text: label_of(text) or "" for text in set(texts)}
    return [tidy[text] for text in texts]


def words_in(label: str) -> set[str]:
    return set(re.findall(r"\w+", label.casefold()))


def places_among(labels: Sequence[str], levels: Sequence[str]) -> Tensor:
    """-1 for a label that is no level."""
    places = {level: place for place, level in enumerate(levels)}
    return torch.from_numpy(np.array([places.get(label, -1) for label in labels], dtype=np.int64))
