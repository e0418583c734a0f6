"""Numbers with a currency or a unit, such as $1,200, (5.00 €), 5.5% or 12 kg."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from torchgp.tables.cells.numbers import is_number, parse_number

_CODES = "USD EUR GBP JPY CHF CAD AUD NZD CNY RMB INR BRL MXN SEK NOK DKK PLN CZK HUF RUB TRY ZAR KRW SGD HKD"
_CURRENCY = rf"[A-Z]{{0,3}}\$|[€£¥￥₹₩₽₺₪₫฿₴₦₱¢]|{'|'.join(_CODES.split())}|kr\.?|zł|Kč|S?Fr\.|Rs\.?|Rp\.?"
_SYMBOL = re.compile(rf"{_CURRENCY}|[%‰]|°[CF]?")
_FORM = re.compile(
    rf"(?P<sign>[-+−]?)\s*(?P<before>{_CURRENCY})?\s*(?P<number>[-+−(]?[\d.,][\d.,'’\s]*?(?:[eE][+-]?\d+)?\)?)"
    r"\s*(?P<after>[^\d\s().,+\-−:/_'’][^\d\s()]{0,11}(?:(?<=[ms])[23])?)?"
)
_SPELLINGS = {"USD": "$", "US$": "$", "EUR": "€", "GBP": "£", "JPY": "¥", "￥": "¥", "INR": "₹", "Rs": "₹", "％": "%"}
_LONGEST = 48

WITH_DECIMAL_POINT = frozenset("$£¥₹₩")
"""Where these are the currency, the decimal mark is a point."""


class Quantity(NamedTuple):
    number: str
    unit: str = ""


def split_unit(cell: str) -> Quantity:
    """The number's text and its unit; or `cell` alone, if it has none. Accounts put a negative sum in brackets."""
    text = cell.strip()
    sign = text.strip("-– ")
    if sign != text and is_currency(sign):  # Accounts write a dash for nothing.
        return Quantity("0", _SPELLINGS.get(sign, sign))
    bracketed = text[:1] + text[-1:] == "()"
    match = _FORM.fullmatch(text[1:-1] if bracketed else text) if len(text) <= _LONGEST else None
    if match is None or not (match["before"] or match["after"]):
        return Quantity(cell)
    number = match["number"]
    if number[:1] + number[-1:] == "()" and not bracketed:
        number = number[1:-1]
        bracketed = True
    number = ("-" if bracketed else "") + match["sign"] + number
    unit = " ".join(_SPELLINGS.get(part.rstrip("."), part) for part in (match["before"], match["after"]) if part)
    return Quantity(number, unit) if is_number(number) else Quantity(cell)


def is_currency(unit: str) -> bool:
    return bool(re.fullmatch(_CURRENCY, unit))


def is_symbol(unit: str) -> bool:
    """Whether it could be nothing but a unit. Letters could be part of a code."""
    return bool(_SYMBOL.fullmatch(unit))


def shared_unit(cells: Iterable[str]) -> str:
    """The one unit that the numbers among `cells` all have, or "". A plain 0 needs none."""
    pairs = map(split_unit, cells)
    units = {unit for number, unit in pairs if unit or parse_number(number, ".") or parse_number(number, ",")}
    return units.pop() if len(units) == 1 else ""
