"""What a column of text holds."""

import re
from collections.abc import Sequence
from typing import Literal

from torchgp.tables.cells import dates, numbers, units
from torchgp.tables.cells.clock import time_in_days
from torchgp.tables.cells.marks import LIMIT_SIGNS, without_flag

Kind = Literal["number", "date", "time", "words", "empty"]

SAMPLE_CELLS = 2_000
MOST_MARKS = 3
"""How many different words may stand for gaps, however often they occur."""
_MOST_CATEGORIES = 50
_MOST_DECLARED_CATEGORIES = 2_000
_NEARLY_NUMBER = re.compile(r"[-+]?\d[\d.,]*( [^\d\s]{1,6})|\(\d[\d.,]*\)|[\d.,]+-")
_NAMES_A_DATE = re.compile(r"dat[eua]|month|monat|mois|fecha|yyyy", re.IGNORECASE)


def is_value(cell: str) -> bool:
    """Whether a cell is a number, a date, a time or a truth value, and so hardly a column's name."""
    if numbers.is_number(cell) or cell.strip().casefold() in numbers.TRUTH_VALUES:
        return True
    if not any(map(str.isdigit, cell)):
        return False
    is_moment = bool(dates.date_parts(cell)) or time_in_days(cell) is not None
    return is_moment or units.is_symbol(units.split_unit(cell).unit)


def most_categories(rows: int, declared: bool) -> int:
    """How many different texts a column may have, to get an indicator for each."""
    return _MOST_DECLARED_CATEGORIES if declared else min(_MOST_CATEGORIES, max(2, rows // 2))


def are_compact_dates(cells: Sequence[str], name: str) -> bool:
    """Whether all are like 20231101, 202311 or 11.2023. The short forms could be weeks, quarters or plain numbers."""
    distinct = set(cells)
    if not all(dates.compact_days(cell) is not None for cell in distinct):
        return False
    if cells[0][2:3] == ".":
        return any(cell.startswith("0") for cell in distinct)
    if len(cells[0].partition(".")[0]) > 6:
        return len(distinct) > 1 or bool(_NAMES_A_DATE.search(name))
    years = {cell[:4] for cell in distinct}
    months = {cell[4:6] for cell in distinct}
    return bool(_NAMES_A_DATE.search(name)) or (len(years) > 1 and {"01", "12"} <= months and len(months) > 7)


def _are_times(sample: Sequence[str], found: Sequence[dict[str, str] | None]) -> bool:
    """10.05.12 could be a date, and a few values such as 70:30 are ratios."""
    times = [days for days in map(time_in_days, sample) if days is not None]
    dated = [parts for parts in found if parts and ("first" not in parts or dates.possible_orders(parts))]
    ratios = len(set(sample)) <= 12 and max(times, default=0) > 1 and all(cell.count(":") == 1 for cell in sample)
    return len(times) >= 0.9 * len(sample) and len(times) > len(dated) and not ratios


def _are_numbers(sample: Sequence[str]) -> bool:
    """A quarter of numbers is enough, since typos are not words. So are measurements among marks, such as MM."""
    coded = len(set(sample)) < 3 or all(re.fullmatch(r"\d+[A-Z]", cell) for cell in sample)
    shared = "" if coded else units.shared_unit(sample)

    def is_numeric(cell: str) -> bool:
        if numbers.is_number(cell) or (len(cell) < 50 and _NEARLY_NUMBER.fullmatch(cell)):
            return True
        unit = units.split_unit(cell).unit
        return bool(unit) and (units.is_symbol(unit) or unit == shared)

    numeric = list(filter(is_numeric, sample))
    # A few codes such as 2B among words make no column of measurements.
    least_share = 0.9 if shared and not units.is_symbol(shared) else 0.25
    if len(numeric) >= least_share * len(sample):
        return True
    plain = {cell for cell in numeric if numbers.is_number(cell)}
    return len(set(sample) - plain) <= MOST_MARKS and _are_measurements(plain)


def _are_measurements(different: set[str]) -> bool:
    """Unlike the few whole numbers that may stand among labels, such as floors."""
    return len(different) >= 8 or len([cell for cell in different if re.search(r"[.,]\d*[1-9]", cell)]) > 1


def kind_of(present: Sequence[str], name: str) -> Kind:
    """From its stripped cells that are not missing."""
    sample = present[:: max(1, len(present) // SAMPLE_CELLS)]
    if not sample:
        return "empty"
    if all(cell.casefold() in numbers.TRUTH_VALUES for cell in sample):
        return "number"
    if are_compact_dates(present, name):
        return "date"
    found = [dates.date_parts(cell) for cell in sample]
    if _are_times(sample, found):
        return "time"
    if found.count(None) <= len(sample) / 2:
        return "date"
    # Bands such as <10, 10-20 and >20 are labels.
    exact = (without_flag(cell) for cell in sample if not cell.startswith(LIMIT_SIGNS))
    has_measurements = _are_measurements(set(filter(numbers.is_number, exact)))
    return "number" if _are_numbers(list(map(without_flag, sample)) if has_measurements else sample) else "words"
