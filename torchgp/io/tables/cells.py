"""From a table's cells to numbers, dates and text, with the conventions of each column settled once."""

import math
import re
import warnings
from collections import Counter
from collections.abc import Sequence
from itertools import islice
from typing import Literal

import numpy as np

from torchgp import dates
from torchgp.errors import TorchGPWarning
from torchgp.io.tables import numbers
from torchgp.io.tables.table import Block, Cells, StoredNumber, Table
from torchgp.marks import MISSING_MARKS, MISSING_NUMBER_MARKS, label_of

_SAMPLE_CELLS = 2_000
_WITH_UNIT = re.compile(r"[$€£¥] ?[-+]?\d[\d.,]*|[-+]?\d[\d.,]*( ?[%$€£°]\w?| [^\d\s]{1,6})|\(\d[\d.,]*\)|[\d.,]+-")


class CellReader:
    """Reads the columns of one table, block after block. A missing number or date is NaN."""

    def __init__(self, table: Table) -> None:
        self.table = table
        own_marks = [str(mark).strip().casefold() for mark in table.options.missing]
        self._missing_text = MISSING_MARKS.union(own_marks)
        self._missing_number = MISSING_NUMBER_MARKS.union(own_marks)
        self._missing_values = [value for mark in own_marks if (value := numbers.parse_number(mark, ".")) is not None]
        self._decimals: dict[int, str] = {}
        self._date_orders: dict[int, str] = {}

    def kind(self, block: Block, column: int) -> Literal["number", "date", "words", "empty"]:
        """What the column mostly holds. A quarter of numbers makes it numeric: typos are not categories."""
        cells = _plain(block.columns[column])
        if isinstance(cells, np.ndarray):
            return "empty" if np.isnan(cells).all() else "date" if cells.dtype.kind == "M" else "number"
        present = [cell.strip() for cell in cells if cell.strip().casefold() not in self._missing_number]
        sample = present[:: max(1, len(present) // _SAMPLE_CELLS)]
        if not sample:
            return "empty"
        if all(cell.casefold() in numbers.TRUTH_VALUES for cell in sample):
            return "number"
        if 2 * sum(dates.date_parts(cell) is not None for cell in sample) >= len(sample):
            return "date"
        numeric = sum(numbers.is_number(cell) or bool(_WITH_UNIT.fullmatch(cell)) for cell in sample)
        return "number" if 4 * numeric >= len(sample) else "words"

    def numbers(self, block: Block, column: int, remedy: str = "") -> np.ndarray:
        """The column as float64. `remedy` ends the message about a cell that is no number."""
        cells = _plain(block.columns[column])
        if not isinstance(cells, np.ndarray):
            values = self._parse_numbers(block, column, cells, remedy)
        elif cells.dtype.kind == "M":
            raise self.table.bad_cell(block, 0, column, "expected numbers, but it holds dates.")
        else:
            values = cells.astype(np.float64)
        if np.isinf(values).any():
            raise self.table.bad_cell(block, int(np.isinf(values).argmax()), column, "the value is infinite.")
        values[np.isin(values, self._missing_values)] = np.nan
        return values

    def variances(self, block: Block, column: int, is_std: bool) -> np.ndarray:
        """The column as known noise variances. If it `is_std`, they are its squares."""
        values = self.numbers(block, column)
        if (values < 0).any():
            fault = f"a noise {'deviation' if is_std else 'variance'} cannot be negative."
            raise self.table.bad_cell(block, int((values < 0).argmax()), column, fault)
        return values**2 if is_std else values

    def dates(self, block: Block, column: int) -> np.ndarray:
        """The column as days since 1970."""
        cells = _plain(block.columns[column])
        if isinstance(cells, np.ndarray) and cells.dtype.kind == "M":
            return (cells.astype("datetime64[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "D")
        cells = as_text(cells)
        distinct = [cell for cell in dict.fromkeys(cells) if cell.strip().casefold() not in self._missing_number]
        parts = {cell: dates.date_parts(cell) for cell in distinct}
        order = self._date_order(block, column, cells, parts)
        days = {}
        for cell, found in parts.items():
            days[cell] = None if found is None else dates.parts_to_days(found, order)
            if days[cell] is None:
                expected = f" in the order {order}" if found and "first" in found else ", such as 2024-01-31"
                raise self.table.bad_cell(block, cells.index(cell), column, f"{cell!r:.80} is not a date{expected}.")
        if any(found and len(found["year"]) == 2 for found in parts.values()):
            message = f"{self.table.path}: two-digit years in {self.table.names[column]!r} were read as 1969 to 2068."
            warnings.warn(message, TorchGPWarning, stacklevel=2)
        return np.array([days.get(cell, math.nan) for cell in cells], dtype=np.float64)

    def labels(self, block: Block, column: int) -> list[str | None]:
        """The column as the names of categories, with None for a missing one."""
        cells = as_text(block.columns[column])
        labels = {cell: label_of(cell, self._missing_text) for cell in set(cells)}
        return [labels[cell] for cell in cells]

    def _parse_numbers(self, block: Block, column: int, cells: Sequence[str], remedy: str) -> np.ndarray:
        decimal = self._decimal(block, column, cells)
        if decimal == "." and "_" not in "".join(cells):  # float() alone would take 1_2 for 12
            try:
                return np.fromiter(map(float, cells), np.float64, len(cells))
            except ValueError:
                pass
        values = np.empty(len(cells))
        for row, cell in enumerate(cells):
            value = float(cell) if isinstance(cell, StoredNumber) else numbers.parse_number(cell, decimal)
            if value is None:
                word = cell.strip().casefold()
                value = math.nan if word in self._missing_number else numbers.TRUTH_VALUES.get(word)
            if value is None:
                raise self.table.bad_cell(block, row, column, _not_a_number(cell, decimal, block.lines[row], remedy))
            values[row] = value
        return values

    def _decimal(self, block: Block, column: int, cells: Sequence[str]) -> str:
        """The decimal mark: the user's, else the one that the column shows, else the one that the file shows."""
        if known := self.table.options.decimal or self._decimals.get(column):
            return known
        votes, ambiguous = numbers.decimal_votes(_with_marks(cells))
        if votes:
            return self._decimals.setdefault(column, votes.most_common(1)[0][0])
        if not ambiguous:
            return "."
        shown: Counter[str] = Counter()
        for other in block.columns:
            shown += numbers.decimal_votes(_with_marks(other) if isinstance(other, list | tuple) else ())[0]
        semicolons, marks = self.table.delimiter == ";", {"," if "," in cell else "." for cell in ambiguous}
        # Files have semicolons because commas are their decimal marks; elsewhere the point is the custom.
        custom = "," if semicolons else "."
        if marks == {custom} and set(shown) <= {custom}:
            return self._decimals.setdefault(column, custom)
        if len(marks) == 1 and len(shown) == 1 and (set(shown) == marks or custom in shown):
            return self._decimals.setdefault(column, next(iter(shown)))
        problem = (
            f"{ambiguous[0].strip()!r} could have a decimal mark or a thousands mark. "
            f"Pass --decimal '.' or --decimal ','."
        )
        raise self.table.bad_cell(block, cells.index(ambiguous[0]), column, problem)

    def _date_order(
        self, block: Block, column: int, cells: Sequence[str], parts: dict[str, dict[str, str] | None]
    ) -> str | None:
        """The user's order of day and month, else the only one in which all the column's dates exist."""
        known = self.table.options.date_order or self._date_orders.get(column)
        unordered = {cell: found for cell, found in parts.items() if found and "first" in found}
        if known or not unordered:
            return known
        votes = Counter(order for found in unordered.values() for order in dates.possible_orders(found))
        best = sorted(order for order, count in votes.items() if count == max(votes.values()))
        if len(best) == 1:
            return self._date_orders.setdefault(column, best[0])
        for cell, found in unordered.items():
            if len({dates.parts_to_days(found, order) for order in best}) > 1:
                choices = " or ".join(f"--date-order {order}" for order in best)
                problem = f"{cell.strip()!r} does not show which is the day and which the month. Pass {choices}."
                raise self.table.bad_cell(block, cells.index(cell), column, problem)
        return best[0] if best else None


def as_text(cells: Cells) -> Sequence[str]:
    """Any column as strings, with an empty one for a missing value."""
    if isinstance(cells, list | tuple):
        return cells
    if isinstance(cells, np.ndarray) and cells.dtype.kind in "MS":
        return [cell if cell != "NaT" else "" for cell in cells.astype(str).tolist()]
    values = cells.tolist() if isinstance(cells, np.ndarray) else cells.to_pylist()
    return ["" if value is None or value != value else str(value) for value in values]


def _plain(cells: Cells) -> Sequence[str] | np.ndarray:
    """An array if the file stores numbers or dates, and otherwise strings."""
    if isinstance(cells, list | tuple):
        return cells
    values = cells if isinstance(cells, np.ndarray) else cells.to_numpy(zero_copy_only=False)
    if values.dtype.kind in "biufM":
        return values
    if values.dtype.kind == "m":
        return values / np.timedelta64(1, "D")
    return [StoredNumber(cell) if cell else cell for cell in as_text(cells)] if _is_decimal(cells) else as_text(cells)


def _is_decimal(cells: Cells) -> bool:
    return str(getattr(cells, "type", "")).startswith("decimal")


def _with_marks(cells: Sequence[str]) -> list[str]:
    marked = (cell for cell in cells if ("." in cell or "," in cell) and not isinstance(cell, StoredNumber))
    return list(islice(marked, _SAMPLE_CELLS))


def _not_a_number(cell: str, decimal: str, line: int, remedy: str) -> str:
    if numbers.is_number(cell):
        return f"{cell.strip()!r} is not a number with the decimal mark {decimal!r}, which applies to this column."
    return (
        f"{cell.strip()!r:.80} is not a number. Correct it, declare it missing with --missing MARK, "
        f"or leave the line out with --skip-lines {line}.{remedy}"
    )
