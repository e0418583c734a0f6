"""What a column of text holds."""

import re
from collections.abc import Sequence
from typing import Literal

from torchgp.cells import dates, numbers, units
from torchgp.cells.clock import time_in_days

Kind = Literal["number", "date", "time", "words", "empty"]

SAMPLE_CELLS = 2_000
_MOST_CATEGORIES, _MOST_DECLARED_CATEGORIES = 50, 2_000
_NEARLY_NUMBER = re.compile(r"[-+]?\d[\d.,]*( [^\d\s]{1,6})|\(\d[\d.,]*\)|[\d.,]+-")
_NAMES_A_TIME = re.compile(r"time|clock|hour|zeit|heure|hora|^ora|tijd|^tid|czas", re.IGNORECASE)
_NAMES_A_DATE = re.compile(r"dat[eua]|month|period|fecha|yyyy", re.IGNORECASE)


def is_value(cell: str) -> bool:
    """Whether a cell is a number, a date, a time or a truth value, and so hardly a column's name."""
    if numbers.is_number(cell) or cell.strip().casefold() in numbers.TRUTH_VALUES:
        return True
    if not any(map(str.isdigit, cell)):
        return False
    return bool(dates.date_parts(cell)) or time_in_days(cell) is not None or units.is_symbol(units.split_unit(cell)[1])


def most_categories(rows: int, declared: bool) -> int:
    """How many different texts a column may have, to get an indicator for each."""
    return _MOST_DECLARED_CATEGORIES if declared else min(_MOST_CATEGORIES, max(2, rows // 2))


def are_compact_dates(cells: Sequence[str], name: str) -> bool:
    """Whether all are like 20231101. A few numbers like 202311 could be so by chance."""
    distinct = set(cells)
    enough = len(distinct) > (7 if len(cells[0]) < 8 else 1) or _NAMES_A_DATE.search(name)
    return bool(enough) and all(dates.compact_days(cell) is not None for cell in distinct)


def kind_of(present: Sequence[str], name: str) -> Kind:
    """From its stripped cells that are not missing. A quarter of numbers is enough: typos are not words."""
    sample = present[:: max(1, len(present) // SAMPLE_CELLS)]
    if not sample:
        return "empty"
    if all(cell.casefold() in numbers.TRUTH_VALUES for cell in sample):
        return "number"
    if are_compact_dates(present, name):
        return "date"
    found, times = [dates.date_parts(cell) for cell in sample], [time_in_days(cell) is not None for cell in sample]
    # 10.05.12 could be either.
    real = sum(bool(parts and ("first" not in parts or dates.possible_orders(parts))) for parts in found)
    if 2 * sum(times) >= len(sample) and (sum(times) > real or (sum(times) == real and _NAMES_A_TIME.search(name))):
        return "time"
    if 2 * sum(parts is not None for parts in found) >= len(sample):
        return "date"
    unit = units.shared_unit(sample) if len(set(sample)) > 2 else ""

    def is_numeric(cell: str) -> bool:
        if numbers.is_number(cell) or (len(cell) < 50 and _NEARLY_NUMBER.fullmatch(cell)):
            return True
        return bool(own := units.split_unit(cell)[1]) and (units.is_symbol(own) or own == unit)

    numeric = sum(map(is_numeric, sample))
    # A few codes such as 2B among words make no column of measurements.
    return "number" if 4 * numeric >= len(sample) * (3.6 if unit and not units.is_symbol(unit) else 1) else "words"
