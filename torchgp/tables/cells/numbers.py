"""Numbers as people write them: with a decimal point or comma, and grouped thousands."""

import re
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

TRUTH_VALUES = {"true": 1.0, "false": 0.0}

_TYPOGRAPHY = str.maketrans("−－．，\xa0\u202f\u2009’", "--.,   '")
_WHOLE = r"(?:\d+|[1-9]\d{0,2}(?P<group>[%s '])\d{3}(?:(?P=group)\d{3})*)"
_LAKHS = r"[1-9]\d?(?:,\d\d)+,\d{3}"
_GRAMMARS = {
    ".": re.compile(rf"[+-]?(?:(?:{_WHOLE % ','}|{_LAKHS})(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?"),
    ",": re.compile(rf"[+-]?{_WHOLE % '.'}(?:,\d+)?(?:[eE][+-]?\d+)?"),
}


class StoredNumber(str):
    """A workbook's numeric cell among text cells. No decimal mark applies to it."""


class StoredPercentage(StoredNumber):
    """One that holds 0.05 and shows 5%."""


def parse_number(cell: str, decimal: str) -> float | None:
    """The value of `cell` if `decimal` is the decimal mark, or None if it is then no number."""
    text = cell.translate(_TYPOGRAPHY).strip()
    match = _GRAMMARS[decimal].fullmatch(text)
    if match is None:
        return None
    text = text.replace(match["group"] or " ", "")
    if decimal == ".":
        text = text.replace(",", "")
    return float(text.replace(",", "."))


def is_number(cell: str) -> bool:
    """Whether `cell` is a number under either decimal mark."""
    return parse_number(cell, ".") is not None or parse_number(cell, ",") is not None


class DecimalEvidence(NamedTuple):
    """How many cells fit only a decimal point or only a decimal comma, and the cells, like 1,234, that fit both."""

    votes: Counter[str]
    ambiguous: list[str]


def decimal_evidence(cells: Iterable[str]) -> DecimalEvidence:
    votes: Counter[str] = Counter()
    ambiguous = []
    for cell in cells:
        point = parse_number(cell, ".")
        comma = parse_number(cell, ",")
        if (point is None) != (comma is None):
            votes["," if point is None else "."] += 1
        elif point != comma:
            ambiguous.append(cell)
    return DecimalEvidence(votes, ambiguous)
