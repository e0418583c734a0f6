"""Dates and times as people write them, as days since 1970-01-01 00:00 UTC. A time without a zone is taken as UTC."""

import re
from datetime import UTC, datetime, timedelta

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)

_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:size]: number for number, name in enumerate(_MONTH_NAMES.split(), 1) for size in (3, 4, 9)}
_TIME = (
    r"(?:(?:t|,? +)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))? ?(?P<half>[ap]m)?"
    r" ?(?:z|utc|gmt|(?P<sign>[+-])(?P<zone_hour>\d\d):?(?P<zone_minute>\d\d)?)?)?"
)
_FORMS = [
    re.compile(form + _TIME)
    for form in (
        r"(?P<year>\d{4})(?P<mark>[-/.])(?P<month>\d\d?)(?P=mark)(?P<day>\d\d?)",
        r"(?P<year>\d{4})[-/](?P<month>\d\d)",
        r"(?P<month>\d\d?)/(?P<year>\d{4})",
        r"(?P<first>\d\d?)(?P<mark>[-/.])(?P<middle>\d\d?)(?P=mark)(?P<year>\d{4})",
        r"(?P<first>\d\d?)(?P<mark>[-/])(?P<middle>\d\d?)(?P=mark)(?P<year>\d\d)",
        r"(?P<first>\d\d)(?P<mark>\.)(?P<middle>\d\d)\.(?P<year>\d\d)",
        r"(?P<day>\d\d?)\.?[- ](?P<month>[a-z]{3,9})\.?,?[- ](?P<year>\d{4}|\d\d)",
        r"(?P<month>[a-z]{3,9})\.? (?P<day>\d\d?),? (?P<year>\d{4})",
        r"(?P<month>[a-z]{3,9})\.?[- ](?P<year>\d{4})",
    )
]


def date_parts(cell: str) -> dict[str, str] | None:
    """The named parts of `cell`, if it has the form of a date."""
    text = cell.strip().lower()
    for form in _FORMS:
        if match := form.fullmatch(text):
            parts = {name: part for name, part in match.groupdict().items() if part}
            month = parts.get("month", "1")
            return parts if month.isdigit() or month in _MONTHS else None
    return None


def possible_orders(parts: dict[str, str]) -> set[str]:
    """The orders of day, month and year in which a date like 01/02/2024 exists."""
    orders = {"dmy"} if parts["mark"] == "." else {"dmy", "mdy"}
    if parts["mark"] == "-" and len(parts["year"]) == 2:
        orders.add("ymd")
    return {order for order in orders if parts_to_days(parts, order) is not None}


def parts_to_days(parts: dict[str, str], order: str | None) -> float | None:
    """The date's number, or None if there is no such date. `order` matters only where the form leaves it open."""
    year, month, day = parts["year"], parts.get("month", ""), parts.get("day", "1")
    if "first" in parts:
        written = dict(zip(order or "dmy", (parts["first"], parts["middle"], year), strict=True))
        year, month, day = written["y"], written["m"], written["d"]
    full_year = int(year) if len(year) > 2 else int(year) + (1900 if int(year) >= 69 else 2000)
    hour, second = int(parts.get("hour", 0)), float(parts.get("second", "0").replace(",", "."))
    if "half" in parts:
        hour = hour % 12 + (12 if parts["half"] == "pm" else 0)
    zone = 60 * int(parts.get("zone_hour", 0)) + int(parts.get("zone_minute", 0))
    try:
        moment = datetime(full_year, _MONTHS.get(month) or int(month), int(day), hour, int(parts.get("minute", 0)))
        moment += timedelta(seconds=second, minutes=zone if parts.get("sign") == "-" else -zone)
    except (ValueError, OverflowError):
        return None
    return to_days(moment) if second < 61 else None


def to_days(moment: datetime) -> float:
    """Days since 1970."""
    return ((moment if moment.tzinfo else moment.replace(tzinfo=UTC)) - EPOCH) / timedelta(days=1)


def format_days(days: float) -> str:
    """The ISO form of days since 1970, to the second, and without a time of midnight."""
    moment = EPOCH + timedelta(seconds=round(days * 86_400))
    return moment.replace(tzinfo=None).isoformat(" ").removesuffix(" 00:00:00")
