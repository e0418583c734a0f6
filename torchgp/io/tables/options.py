"""What a user can say about a table when its file does not."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class TableOptions:
    """Each option is detected from the file when it is left unset."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: Literal[".", ","] | None = None
    header: bool | None = None
    skip_lines: str | int | None = None
    sheet: str | int | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    missing: tuple[str | float, ...] = ()


def option(name: str, value: object = "") -> str:
    """An option as a message should name it, for both the command line and a config."""
    flag = f"--{name.replace('_', '-')} {value}".rstrip()
    section = "data.format" if name in TableOptions.__dataclass_fields__ else "data"
    return f"{flag} (in a config, {section}.{name})"
