"""One column of text as numbers, days or labels, with its conventions settled once."""

import math
import re
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from itertools import islice

import numpy as np

from torchgp.errors import Option
from torchgp.tables.cells import dates, numbers, units, zones
from torchgp.tables.cells.clock import time_in_days
from torchgp.tables.cells.kinds import SAMPLE_CELLS, Kind, kind_of
from torchgp.tables.cells.marks import (
    FILLERS,
    FLAG_SIGNS,
    LIMIT_SIGNS,
    MISSING_MARKS,
    MISSING_NUMBER_MARKS,
    label_of,
    without_flag,
)
from torchgp.tables.cells.numbers import StoredNumber, StoredPercentage

_BEYOND_NUMBERS = re.compile(r"[^\d.,+\-eE\s]")
_NEGATIVE = re.compile(r"\((\d[\d.,]{0,30})\)|(\d[\d.,]{0,30})-")
_SHARE = "share"
"""The unit of a workbook's cells that show 5% and hold 0.05."""


class CellError(Exception):
    """A cell that cannot be read. If its whole column can be read in several ways, each of `options` picks one.

    `mark` is what would declare it missing.
    """

    def __init__(self, row: int, problem: str, options: Sequence[Option] = (), mark: str = "MARK") -> None:
        self.row = row
        self.problem = problem
        self.options = options
        self.mark = mark


@dataclass(frozen=True)
class Spelling:
    """How a column was written. A model keeps it, as the default for later tables.

    Attributes:
        date_mark: What stood between day and month, where `date_order` mattered.
        delimiter: That of the file.
        low, high: The range of its numbers.
        zone: That of its dates: a name, an offset, or one of the words in `zones`. Formats 1 and 2 kept none.
        odd_cells: Whether it had cells that could not be read, which are then gaps.
    """

    decimal: str | None = None
    date_order: str | None = None
    date_mark: str | None = None
    unit: str = ""
    delimiter: str | None = None
    low: float | None = None
    high: float | None = None
    zone: str | None = None
    odd_cells: bool = False

    @property
    def is_zoned(self) -> bool:
        return self.zone not in (None, zones.NO_ZONE)

    def days_of(self, moment: datetime) -> float:
        """Days since 1970. A moment without a zone is in that of the column, or in UTC if it has none or several."""
        days = dates.to_days(moment)
        if moment.tzinfo or self.zone is None or self.zone in (zones.NO_ZONE, zones.SEVERAL_ZONES):
            return days
        return float(zones.to_utc(np.array([days]), self.zone)[0][0])

    def is_near(self, values: np.ndarray) -> np.ndarray:
        """Which lie within one range of the range."""
        if self.low is None or self.high is None:
            return np.ones(len(values), dtype=bool)
        margin = self.high - self.low or abs(self.high)
        near = (self.low - margin <= values) & (values <= self.high + margin)
        return near & (values > self.low / 30) if self.low > 0 else near


@dataclass
class ColumnReader:
    """Reads a column, block after block. A missing number, date or time is NaN.

    Attributes:
        given: What the user has said, and the file's delimiter.
        kept: How the training table was written; None while that itself is read.
        missing: The user's own marks.
        tell: Is given each warning.
        found: What the cells have shown so far.
        takes_odd_cells: Whether a cell that cannot be read is a gap, and is counted in `odd_cells`.
    """

    name: str
    given: Spelling = field(default_factory=Spelling)
    kept: Spelling | None = None
    missing: Collection[str] = ()
    tell: Callable[[str], None] = lambda message: None
    found: Spelling = field(default_factory=Spelling)
    takes_odd_cells: bool = False
    odd_cells: Counter[str] = field(default_factory=Counter)

    def __post_init__(self) -> None:
        self._given_marks = frozenset(mark.strip().casefold() for mark in self.missing)
        # All that stand for a missing number, in lower case.
        self.marks = MISSING_NUMBER_MARKS | FILLERS | self._given_marks
        values = (numbers.parse_number(mark, ".") or numbers.parse_number(mark, ",") for mark in self._given_marks)
        self.missing_values = [value for value in values if value is not None]
        # A file of float32 holds -999.9 or 1e20 only nearly. Whole numbers stay exact, since their neighbours are real.
        inexact = [value for value in self.missing_values if value % 1 or abs(value) > 1e15]
        self.missing_values += [float(np.float32(value)) for value in inexact if 1e-30 < abs(value) < 3.40282351e38]
        self.missing_values += [float(mark) for mark in self._given_marks if re.fullmatch("[-+]?inf(inity)?", mark)]
        self._has_told_of_flags = False

    def _present(self, cells: Sequence[str]) -> list[str]:
        return [cell for cell in dict.fromkeys(cells) if cell.strip().casefold() not in self.marks]

    def kind(self, cells: Sequence[str]) -> Kind:
        return kind_of([cell for cell in map(str.strip, cells) if cell.casefold() not in self.marks], self.name)

    def _odd(self, cell: str, row: int, problem: str) -> float:
        """A gap for a cell that cannot be read, or an error."""
        cell = cell.strip()
        if not self.takes_odd_cells:
            raise CellError(row, f"{cell!r:.80} {problem}.", mark=cell if len(cell) < 20 else "MARK")
        if self.kept and not self.odd_cells:
            self.tell(f"in {self.name!r}, cells such as {cell!r:.80} were taken as gaps, as in training.")
        self.odd_cells[cell] += 1
        return math.nan

    def _by_row(self, cells: Sequence[str], days: dict[str, float | None], problem: Callable[[str], str]) -> np.ndarray:
        """From the days of each different cell that is present, with None for an odd one."""
        values = [days.get(cell, math.nan) for cell in cells]
        for row, value in enumerate(values):
            if value is None:
                values[row] = self._odd(cells[row], row, problem(cells[row]))
        return np.array(values, dtype=np.float64)

    def labels(self, cells: Sequence[str], known: Collection[str] | None = None) -> list[str]:
        """The categories, with "" for a missing one. NA is a name beside codes such as EU, or if it is `known`."""
        names = {cell: label_of(cell, self._given_marks) or "" for cell in set(cells)}
        if known is None:
            real_names = (name for name in names.values() if name.casefold() not in MISSING_MARKS)
            known = ["NA"] if any(re.fullmatch("[A-Z]{2,5}", name) for name in real_names) else []
        names = {cell: name if name in known else label_of(name) or "" for cell, name in names.items()}
        return [names[cell] for cell in cells]

    def times(self, cells: Sequence[str]) -> np.ndarray:
        days = {cell: time_in_days(cell) for cell in self._present(cells)}
        return self._by_row(cells, days, lambda cell: "is not a time, such as 08:30")

    # Dates.

    def dates(self, cells: Sequence[str]) -> np.ndarray:
        """As days since 1970."""
        parts = {cell: dates.date_parts(cell) or dates.compact_parts(cell) or {} for cell in self._present(cells)}
        unordered = {cell: found for cell, found in parts.items() if "first" in found}
        order = self._date_order(cells, unordered)

        def problem(cell: str) -> str:
            is_in_order = order and cell in unordered
            return f"is not a date in the order {order}" if is_in_order else "is not a date, such as 2024-01-31"

        days = {cell: dates.parts_to_days(found, order) if found else None for cell, found in parts.items()}
        values = self._by_row(cells, days, problem)
        if any(len(found.get("year", "")) == 2 for found in parts.values()):
            self.tell(f"two-digit years in {self.name!r} were read as 1969 to 2068.")
        offsets = {cell: dates.stated_offset(found) for cell, found in parts.items()}
        zone = zones.zone_of({offset for offset in offsets.values() if offset is not None})
        return self._in_utc(values, np.array([offsets.get(cell) is None for cell in cells], dtype=bool), zone)

    def stored_dates(self, moments: np.ndarray, zone: str | None) -> np.ndarray:
        """As days since 1970, from a datetime64 array. It is in UTC if the column has a `zone`."""
        days = (np.asarray(moments, "datetime64[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "D")
        return self._in_utc(days, np.full(len(days), zone is None), zone or zones.NO_ZONE)

    def _in_utc(self, days: np.ndarray, is_local: np.ndarray, stated_zone: str) -> np.ndarray:
        """Times that state no zone are in that of training."""
        self.found = replace(self.found, zone=stated_zone)
        zone = self.kept.zone if self.kept else stated_zone
        if zone == zones.NO_ZONE and stated_zone not in (zones.NO_ZONE, "UTC", "+00:00"):
            self.tell(f"{self.name!r} has a time zone, and was converted to UTC. In training it had none.")
        is_local = is_local & ~np.isnan(days)
        if zone is None or zone == zones.NO_ZONE or not is_local.any():
            return days
        if zone == zones.SEVERAL_ZONES:
            problem = "the time has no zone, and those of training had several. Add one, such as +01:00."
            raise CellError(int(is_local.argmax()), problem)
        days[is_local], is_unclear = zones.to_utc(days[is_local], zone)
        if is_unclear:
            self.tell(f"{self.name!r} has times that clocks in {zone} skip or repeat. They were read as summer time.")
        return days

    def _date_order(self, cells: Sequence[str], unordered: dict[str, dict[str, str]]) -> str | None:
        """The user's; else the model's, if the dates allow it; else the only one in which they all exist."""
        if self.found.date_order or not unordered:
            return self.found.date_order
        mark = next(iter(unordered.values()))["mark"]
        kept = self.kept or Spelling()
        # Where dots are written, the day comes first; that says nothing of slashes. Nor do they of 24-02-03.
        year_is_clear = mark == "/" or all(len(found["year"]) > 2 for found in unordered.values())
        alike = "." not in (mark, kept.date_mark) and year_is_clear
        usual = kept.date_order if kept.date_mark in (None, mark) or alike else None
        order = self.given.date_order
        if not order and usual and all(dates.parts_to_days(found, usual) is not None for found in unordered.values()):
            order = usual
        if not order:
            votes = Counter(order for found in unordered.values() for order in dates.possible_orders(found))
            best = sorted(order for order, count in votes.items() if count == max(votes.values()))
            if usual in best:  # The dates that do not exist are typos.
                return usual
            for cell, found in unordered.items():
                if len({dates.parts_to_days(found, order) for order in best}) > 1:
                    problem = f"{cell.strip()!r} does not show which is the day and which the month."
                    raise CellError(cells.index(cell), problem, [Option("date_order", order) for order in best])
            if len(best) != 1:
                return best[0] if best else None
            order = best[0]
            if usual:
                self.tell(
                    f"the dates in {self.name!r} were read as {order}, as they show; in training they were {usual}."
                )
        self.found = replace(self.found, date_order=order, date_mark=mark)
        return order

    # Numbers.

    def checked(self, values: np.ndarray) -> np.ndarray:
        """Numbers as the file stores them, or as they were parsed."""
        values[np.isin(values, self.missing_values)] = np.nan
        for row in np.flatnonzero(np.isinf(values)).tolist():
            values[row] = self._odd(str(values[row]), row, "is infinite")
        return values

    def numbers(self, cells: Sequence[str], shown: Callable[[], set[str]] = set) -> np.ndarray:
        """`shown` gives the decimal marks that the table's other columns show."""
        bare, factors = self._without_units(self._without_flags(cells))
        bare = self._with_minus_signs(bare)
        decimal = self._decimal(bare, shown)
        if decimal == "." and "_" not in "".join(bare):  # float() alone would take 1_2 for 12
            try:
                return self.checked(np.fromiter(map(float, bare), np.float64, len(bare))) * factors
            except ValueError:
                pass
        values = np.empty(len(bare))
        for row, cell in enumerate(bare):
            word = cell.strip().casefold()
            value = float(cell) if isinstance(cell, StoredNumber) else numbers.parse_number(cell, decimal)
            if value is None or word in self._given_marks:
                value = math.nan if word in self.marks else numbers.TRUTH_VALUES.get(word)
            if value is None:
                value = self._odd(cells[row], row, _why_no_number(cell, decimal))
            values[row] = value
        return self.checked(values) * factors

    def _without_flags(self, cells: Sequence[str]) -> Sequence[str]:
        if not FLAG_SIGNS.search("".join(cells)):
            return cells
        bare = {cell: without_flag(cell) for cell in self._present(cells)}
        flagged = {cell: number for cell, number in bare.items() if number != cell}
        if flagged and not self._has_told_of_flags:
            example, number = next(iter(flagged.items()))
            message = f"in {self.name!r}, signs beside numbers were dropped, so {example.strip()!r} is {number}."
            if any(cell.strip().startswith(LIMIT_SIGNS) for cell in flagged):
                censored = Option("censored_column", python="censored")
                message += f" If a target is only a limit, mark it with {censored}: -1 for below, and 1 for above."
            self.tell(message)
            self._has_told_of_flags = True
        return [flagged.get(cell, cell) for cell in cells]

    def _with_minus_signs(self, cells: Sequence[str]) -> Sequence[str]:
        """Accounts write (1.50) or 1.50- in place of -1.50. A lone (3) may as well point to a footnote."""
        text = "\n".join(cells) + "\n"
        if "(" not in text and not re.search(r"\d- *\n", text):
            return cells
        matches = {cell: _NEGATIVE.fullmatch(cell.strip()) for cell in set(cells)}
        found = {cell: "-" + (match[1] or match[2]) for cell, match in matches.items() if match}
        is_footnote = len(found) == 1 and next(iter(found.values()))[1:].isdigit()
        if not found or is_footnote or re.search(r"(?m)^ *-\d", text):
            return cells
        self.tell(f"in {self.name!r}, numbers in brackets or with a minus after them were read as negative.")
        return [found.get(cell, cell) for cell in cells]

    def _without_units(self, cells: Sequence[str]) -> tuple[Sequence[str], np.ndarray | float]:
        """And the factors that take the numbers to the training table's unit."""
        present = self._present(cells) if _BEYOND_NUMBERS.search("".join(cells)) else []
        split = {cell: units.split_unit(cell) for cell in present}
        split = {cell: quantity for cell, quantity in split.items() if quantity.unit}
        counted = (cell for cell in present if numbers.parse_number(cell, ".") not in self.missing_values)
        shared = units.shared_unit(counted) if split else ""
        stored = StoredPercentage in set(map(type, cells))
        if self.kept:
            wanted = self._kept_unit(cells, split, shared)
        else:
            wanted = _SHARE if stored else shared
            self.found = replace(self.found, unit=wanted)
        if wanted == "%" and not split and not stored and self._present(cells):
            self.tell(f"{self.name!r} has no % sign, and was taken to be in percent, as it was in training.")
        factors: np.ndarray | float = 1.0
        if wanted == "%" and stored:
            factors = np.array([100.0 if isinstance(cell, StoredPercentage) else 1.0 for cell in cells])
        elif wanted == _SHARE and split:
            split = {cell: quantity for cell, quantity in split.items() if quantity.unit == "%"}
            factors = np.array([0.01 if cell in split else 1.0 for cell in cells])
        if not wanted or not split:
            return cells, factors
        return [split[cell].number if cell in split else cell for cell in cells], factors

    def _kept_unit(self, cells: Sequence[str], split: dict[str, units.Quantity], shared: str) -> str:
        """The unit to drop from a later table, in which any other is an error."""
        wanted = self.kept.unit if self.kept else ""
        self.found = replace(self.found, unit=wanted)
        if not wanted and shared not in ("", "%"):
            self.tell(f"{shared!r} was dropped from the numbers in {self.name!r}, which had no unit in training.")
            return shared
        written = "%" if wanted == _SHARE else wanted
        for cell, (_, unit) in split.items():
            if unit != written and (wanted or shared):
                before = f"was in {wanted!r}" if wanted else "had no unit"
                problem = f"{cell.strip()!r} is in {unit!r}, but in training the column {before}."
                raise CellError(cells.index(cell), problem)
        return wanted

    def takes_bare_numbers(self, mark: str, examples: Sequence[str]) -> bool:
        """Whether numbers without a unit or grouping mean what they say. `examples` are some that have the `mark`."""
        if self.kept and self.kept.unit:
            return False
        if not examples:
            return True
        is_clear = self.found.decimal or self.given.decimal or numbers.decimal_evidence(examples).votes
        return bool(is_clear) and self._decimal(examples, set) == mark

    def _decimal(self, cells: Sequence[str], shown: Callable[[], set[str]]) -> str:
        """The user's mark; else the one that the column shows, or the file; else the model's; else the custom."""
        if self.found.decimal:
            return self.found.decimal
        usual = self.kept and self.kept.decimal
        mark = self.given.decimal
        if not mark:
            votes, ambiguous = numbers.decimal_evidence(marked(cells))
            if not votes and not ambiguous:
                return "."
            mark = votes.most_common(1)[0][0] if votes else self._settle(ambiguous, shown())
            if not mark:
                problem = f"{ambiguous[0].strip()!r} could have a decimal mark or a thousands mark."
                raise CellError(cells.index(ambiguous[0]), problem, [Option("decimal", "."), Option("decimal", ",")])
            if usual and mark != usual:
                self.tell(
                    f"the decimal mark was taken to be {mark!r}, as the file shows; in training it was {usual!r}."
                )
        self.found = replace(self.found, decimal=mark)
        return mark

    def _settle(self, ambiguous: list[str], shown: set[str]) -> str | None:
        """For a column in which every mark is followed by three digits."""
        delimiter = self.given.delimiter
        kept = self.kept or Spelling()
        marks = {"," if "," in cell else "." for cell in ambiguous}
        # Files have semicolons because commas are their decimal marks; elsewhere the point is the custom.
        custom = "," if delimiter == ";" else "."
        if len(marks) == 1 and len(shown) == 1 and (shown == marks or shown & {custom, kept.decimal}):
            return next(iter(shown))
        customary = marks == {custom}
        unit = self.found.unit
        if units.is_currency(unit):  # Few sums of money have three decimals.
            customary = len(marks) == 1 and (not customary or custom == "," or unit in units.WITH_DECIMAL_POINT)
        if not kept.decimal:
            return custom if customary and shown <= {custom} else None
        values = {mark: np.array([numbers.parse_number(cell, mark) for cell in ambiguous]) for mark in ".,"}
        likely = {mark for mark, parsed in values.items() if kept.is_near(parsed).mean() > 0.5}
        # A file that is laid out unlike the training file may come from another program.
        foreign = delimiter not in (None, kept.delimiter) and custom != kept.decimal
        if likely == {".", ","} - {kept.decimal}:
            return custom if likely == {custom} and marks == {custom} else None
        return None if foreign and likely != {kept.decimal} else kept.decimal


def marked(cells: Sequence[str]) -> list[str]:
    """Some of the cells that have a point or a comma."""
    found = (cell for cell in cells if ("." in cell or "," in cell) and not isinstance(cell, StoredNumber))
    return list(islice(found, SAMPLE_CELLS))


def _why_no_number(cell: str, decimal: str) -> str:
    if numbers.is_number(cell):
        return f"is not a number with the decimal mark {decimal!r}, which applies to this column"
    if units.split_unit(cell).unit:
        return "is not a number, and the column's cells do not all have its unit"
    return "is not a number"
