"""Where the table starts among a file's first rows: below titles, a preamble, the header and any rows of units."""

import re
import statistics
from collections.abc import Sequence
from itertools import pairwise, takewhile
from pathlib import Path

from torchgp.errors import InputError, Option
from torchgp.runtime.progress import warn
from torchgp.tables.cells.clock import time_in_days
from torchgp.tables.cells.dates import date_parts
from torchgp.tables.cells.kinds import is_value
from torchgp.tables.cells.numbers import is_number, parse_number
from torchgp.tables.layout import MOST_FOOTER_ROWS, Layout, Row, has_remark, is_blank, is_gap, is_numeric, warn_skipped
from torchgp.tables.options import TableOptions
from torchgp.tables.suspects import words_of
from torchgp.tables.table import name_key

_MOST_UNIT_ROWS = 3
_BODY_ROWS = 60
_FLAG = re.compile(r"(?<=\d)[*#†‡]+$")
_ODD_VALUE = re.compile(
    r"[<>≤≥~≈]|#[A-Z]|[-+]?\.?\d(?!/|0\^)|(?i:n\.?d\.?|tb[adc]|bdl|pending|err(or)?|unknown|-?inf)$"
)
_UNIT = re.compile(
    r"[(\[].*[)\]]|\S{0,4}[/°%]\S{0,6}|[kcmµ]?(s|m|g|l|L|V|A|W|J|N|Hz|Wh)|[hkM]?Pa|m?bar|min|h|[CKF]|deg ?[CF]?|ppm|-+"
)


def _cell(cells: Sequence[str], column: int) -> str:
    """Without padding, and without a flag after its number."""
    return _FLAG.sub("", cells[column].strip()) if column < len(cells) else ""


class _Body:
    """The later rows of the sample, which show what a row of data looks like."""

    def __init__(self, rows: Sequence[Row], options: TableOptions) -> None:
        self.rows = [row.cells for row in rows[len(rows) // 2 :][-_BODY_ROWS:]]
        self.declared_marks = {str(mark).strip().casefold() for mark in options.missing}
        self.width = statistics.mode(map(len, reversed(self.rows)))
        self.used = [column for column in range(self.width) if any(_cell(cells, column) for cells in self.rows)]
        self.value_columns = [column for column in self.used if _are_mostly_values(self.column(column))]

    def is_gap(self, cell: str) -> bool:
        return is_gap(cell) or cell.casefold() in self.declared_marks

    def column(self, column: int) -> list[str]:
        return [_cell(cells, column) for cells in self.rows if not self.is_gap(_cell(cells, column))]

    def in_value_columns(self, cells: list[str]) -> list[str]:
        return [_cell(cells, column) for column in self.value_columns if not self.is_gap(_cell(cells, column))]

    def filled(self, cells: list[str]) -> int:
        return sum(1 for column in self.used if _cell(cells, column))

    def fits(self, cells: list[str]) -> bool:
        if self.width - 1 in self.value_columns and has_remark(cells, self.width):
            return self.has_values(cells) and not self.has_names(cells)
        ends_in_remarks = all(has_remark(row, len(cells)) for row in self.rows if not is_blank(row[len(cells) :]))
        return ends_in_remarks and is_blank(cells[self.width :])

    def has_names(self, cells: list[str]) -> bool:
        """Words above values; or dates, times or percentages above plain numbers."""
        if any(any(map(str.isalnum, cell)) and not is_value(cell) for cell in self.in_value_columns(cells)):
            return True
        columns = [column for column in self.value_columns if column > 0]
        if any(is_number(_cell(cells, column)) and self._holds_numbers(column) for column in columns):
            return False
        above_numbers = [_cell(cells, column) for column in columns if self._holds_numbers(column)]
        return bool(above_numbers) and all(is_value(cell) and cell[-1] not in "eE" for cell in above_numbers)

    def _holds_numbers(self, column: int) -> bool:
        return all(map(is_number, self.column(column)))

    def has_values(self, cells: list[str]) -> bool:
        return any(map(is_value, self.in_value_columns(cells)))

    def is_data(self, cells: list[str]) -> bool:
        return self.fits(cells) and self.has_values(cells) and not self.has_names(cells)

    def is_title(self, cells: list[str]) -> bool:
        if len(cells) == self.width and not self.has_names(cells) and any(map(is_value, cells)):
            return False
        has_unnamed_index = len(cells) > 1 and not cells[0].strip() and 0 in self.used  # As pandas writes it.
        filled = self.filled(cells) + 1 if has_unnamed_index else self.filled(cells)
        return 2 * filled <= len(self.used)

    def layout(self, header: list[str] | None, width: int, first_line: int) -> Layout:
        only_gaps = [column for column in self.used if not self.column(column)] if self.value_columns else []
        columns = sorted(column for column in (*self.value_columns, *only_gaps) if column < width)
        return Layout(header, width, first_line, columns)

    def first_untitled(self, rows: Sequence[Row]) -> int:
        return next((place for place, row in enumerate(rows) if not self.is_title(row.cells)), 0)


def find_layout(path: Path, rows: Sequence[Row], options: TableOptions, expected: Sequence[str] = ()) -> Layout:
    """Find the header and the first row of data among `rows`, none of them blank. `expected` names mark a header."""
    if not rows:
        raise InputError(f"{path} holds no table.")
    body = _Body(_likely_data(rows), options)
    expected_keys = {name_key(name) for name in expected if not is_value(name)}
    rows = rows if options.header is False else _with_unnamed_row_names(path, rows, body, expected_keys)
    start = _start(rows, body, options, expected_keys)
    has_data_above = any(len(row.cells) > 1 and all(map(is_value, row.cells[:2])) for row in rows[:start])
    if has_data_above and not body.has_names(rows[start].cells):
        body = _Body(rows, options)  # Rows of another width are a fault in the table, and no preamble.
        start = body.first_untitled(rows)
    warn_skipped(path, rows[:start], "a title above the table")
    rows = rows[start:]
    is_header = _is_header(path, rows, body) if options.header is None else options.header
    if not is_header:
        return body.layout(None, _last_used(rows, body.width), rows[0].line)
    names = rows[0].cells
    units = _unit_rows(rows[1:], body)
    warn_skipped(path, units, "units under the header")
    width = _last_used(rows, max(body.width, len(names)))
    if len(names) < width and all(has_remark(cells, len(names)) or len(cells) == len(names) for cells in body.rows):
        width = len(names)
    if len(names) < width and options.header is None:
        raise InputError(
            f"{path}, line {rows[0].line}: {len(names)} names, where the table has {width} columns. Name them all, "
            f"pass {Option('header', True)} if the last have none, or leave it out with "
            f"{Option('skip_lines', rows[0].line)}."
        )
    header = [" ".join(name.split()) for name in (names + [""] * width)[:width]]
    return body.layout(header, width, rows[len(units)].line + 1)


def _are_mostly_values(cells: Sequence[str]) -> bool:
    return 2 * sum(map(is_value, cells)) >= max(len(cells), 1)


def _likely_data(rows: Sequence[Row]) -> Sequence[Row]:
    """Without a footer. If the last rows are alike, only those: a short table may have a longer preamble."""
    footer = list(takewhile(lambda row: not any(map(is_numeric, row.cells)), reversed(rows)))
    if len(footer) <= min(MOST_FOOTER_ROWS, len(rows) / 2):
        rows = rows[: len(rows) - len(footer)]
    last = rows[-1].cells
    run = list(takewhile(lambda row: len(row.cells) == len(last) and any(map(is_value, row.cells)), reversed(rows)))
    if len(last) == 1 or not 3 <= len(run) <= len(rows) / 2:
        return rows
    above = rows[-len(run) - 1].cells
    follows_data = is_numeric(above[-1]) and (has_remark(last, len(above)) or (len(above) > 1 and is_numeric(above[0])))
    return rows if follows_data else run[::-1]


def _with_unnamed_row_names(path: Path, rows: Sequence[Row], body: _Body, expected: set[str]) -> Sequence[Row]:
    """R writes no name above its row names, which all differ and are no measurements."""
    first = next((place for place, row in enumerate(rows) if body.is_data(row.cells)), 0)
    line, names = rows[first - 1]
    if first == 0 or len(names) != body.width - 1 or len(names) not in body.used or not names[0].strip():
        return rows
    data = [row.cells for row in rows[first:] if body.has_values(row.cells)]
    labels = [cells[0] for cells in data]
    if len(set(labels)) < len(labels) or any(len(cells) != body.width for cells in data):
        return rows
    is_time_of_date = not labels[0].isdigit() and is_value(labels[0]) and time_in_days(data[0][1]) is not None
    if is_time_of_date or any(is_number(label) and not label.isdigit() for label in labels):
        return rows
    is_set_apart = rows[first].line > line + 1 or names[-1].rstrip().endswith(":")
    may_be_title = is_set_apart or (len(names) == 1 and labels[0] != "1")
    if (may_be_title and expected.isdisjoint(map(name_key, names))) or any(map(is_value, names)):
        return rows
    if _is_name_of(names[0], labels) and not _is_name_of(names[0], [cells[1] for cells in data]):
        return rows
    warn(
        f"{path}: line {line} is one name short, and was read as R writes it, so {names[0]!r:.40} is column 2. If it "
        f"is not, name every column; or if the line is a title, pass {Option('skip_lines', line)}."
    )
    return [*rows[: first - 1], Row(line, ["", *names]), *rows[first:]]


def _is_name_of(name: str, cells: Sequence[str]) -> bool:
    """Whether it speaks of dates, times, years or IDs, and the cells are such."""
    words = set(words_of(name))
    present = [cell.strip() for cell in cells if not is_gap(cell)]
    if words & {"date", "day", "time", "timestamp", "datetime"}:
        return all(date_parts(cell) or time_in_days(cell) is not None for cell in present)
    if "year" in words:
        return all(cell[:4].isdecimal() for cell in present) and _are_years([int(cell[:4]) for cell in present])
    return "id" in words and not any(re.search(r"\d[.,]\d", cell) for cell in present)


def _start(rows: Sequence[Row], body: _Body, options: TableOptions, expected: set[str]) -> int:
    """The place of the header, or else of the first row of data."""
    start = body.first_untitled(rows)
    if not body.value_columns:
        return start
    may_have_header = options.header is not False

    def could_be_names(place: int) -> bool:
        return body.fits(rows[place].cells) and not body.has_values(rows[place].cells)

    for place in range(start, len(rows)) if expected and may_have_header else ():
        if expected <= set(map(name_key, rows[place].cells)) and (place == start or could_be_names(place)):
            return place
    first_data = next((place for place, row in enumerate(rows) if body.is_data(row.cells)), start)
    top = first_data
    while top > start and could_be_names(top - 1):
        follows_blank_line = rows[top].line > rows[top - 1].line + 1
        if top < first_data and follows_blank_line and not _are_units(rows[top].cells):
            break
        top -= 1
    above = rows[first_data - 1].cells
    is_longer = first_data > start and not is_blank(above[body.width :])
    if is_longer and body.has_names(above) and any(len(row.cells) == len(above) for row in rows[first_data:]):
        return first_data - 1  # It also names a column that few rows have.
    follows_preamble = first_data > start + 1 and not body.fits(above)
    if top < first_data or follows_preamble or is_longer:
        start = top
    while may_have_header and start + 2 < len(rows) and _stands_above_names(rows[start], rows[start + 1], body):
        start += 1
    return start


def _stands_above_names(row: Row, below: Row, body: _Body) -> bool:
    """Under group names, or under a title as wide as the table, comes a full row of names."""
    names = below.cells
    if body.filled(names) < len(body.used) or any(map(is_value, names)) or _are_units(names):
        return False
    is_grouped = body.filled(row.cells) < len(body.used) or len(set(row.cells)) < len(set(names)) == len(names)
    return body.has_names(names) and body.has_names(row.cells) and (is_grouped or below.line > row.line + 1)


def _are_units(cells: Sequence[str]) -> bool:
    return all(_UNIT.fullmatch(cell.strip()) for cell in cells if cell.strip())


def _unit_rows(rows: Sequence[Row], body: _Body) -> list[Row]:
    """The first of the rows under the header, if they have no value where the data have them. Data must follow."""

    def recurs(row: Row, columns: Sequence[int]) -> bool:
        texts = {column: _cell(row.cells, column) for column in columns if _cell(row.cells, column)}
        others = (other.cells for other in rows if other is not row)
        return any(_cell(cells, column) == text for cells in others for column, text in texts.items())

    def is_units(row: Row) -> bool:
        if len(row.cells) > 2 and all(re.fullmatch(r"\d+[sdn]", cell) for cell in row.cells):  # An RDB file's widths.
            return True
        if all(re.fullmatch(r"[-–—=_*\s]*", cell) for cell in row.cells):  # A rule or no units, unless gaps look so.
            return not recurs(row, body.used)
        words = body.in_value_columns(row.cells)
        if len(words) > 2 * words.count("1"):
            words = [word for word in words if word != "1"]
        if not words or any(is_value(word) or _ODD_VALUE.match(word) for word in words):
            return False
        text_columns = [column for column in body.used if column not in body.value_columns and _cell(row.cells, column)]
        return not text_columns or _are_units(words) or (len(words) > 1 and not recurs(row, text_columns))

    candidates = rows[: _MOST_UNIT_ROWS + 1]
    units = list(takewhile(is_units, candidates))
    return units if len(units) < len(candidates) else []


def _is_header(path: Path, rows: Sequence[Row], body: _Body) -> bool:
    cells = rows[0].cells
    if not body.value_columns or (body.value_columns == [0] and not cells[0].strip()):
        return not any(map(is_value, cells))
    return body.has_names(cells) or _names_are_numbers(path, rows, body)


def _names_are_numbers(path: Path, rows: Sequence[Row], body: _Body) -> bool:
    """Whether the first row is years, or ordered numbers such as wavelengths, and unlike the rows below."""
    line, cells = rows[0]
    question = f"could be column names or data. Pass {Option('header', False)} or {Option('header', True)}."
    if body.width > 1 and [cell.strip() for cell in cells] == [str(index) for index in range(body.width)]:
        if all(any("." in cell for cell in body.column(column)) for column in body.used):
            raise InputError(f"{path}, line {line}: 0, 1, ... {question}")
        return False

    def numbers(row: Row) -> list[float]:
        """None at all, unless each column of values has one."""
        texts = [_cell(row.cells, column) for column in body.value_columns]
        values = [parse_number(text, "," if "," in text else ".") for text in texts]
        return [] if None in values else [value for value in values if value is not None]

    first = numbers(rows[0])
    is_ordered = all(a < b for a, b in pairwise(first)) or all(a > b for a, b in pairwise(first))
    is_series = is_ordered and (len(first) > 2 or (_are_years(first) and len(body.used) > 1))
    below = list(filter(None, map(numbers, rows[1:]))) if first and is_series else []
    if len(below) < 2:
        return False
    columns = zip(first, zip(*below, strict=True), strict=True)
    if not all(_is_far(value, others) for value, others in columns):
        if len(first) > 1 and _are_years(first) and len(below) >= 5 and 2 * sum(map(_are_years, below)) < len(below):
            raise InputError(f"{path}, line {line}: {first[0]:g}, {first[1]:g}, ... {question}")
        return False
    if first[0] == 0:  # A simulation may well start from rest.
        return False
    advice = f"If it is data, pass {Option('header', False)}."
    warn(f"{path}: line {line} was taken for the header, though it holds numbers. {advice}")
    return True


def _are_years(values: Sequence[float]) -> bool:
    return all(value % 1 == 0 and 1700 <= value <= 2200 for value in values)


def _is_far(value: float, others: Sequence[float]) -> bool:
    middle = (min(others) + max(others)) / 2
    return abs(value - middle) > 3 * (max(others) - min(others))


def _last_used(rows: Sequence[Row], width: int) -> int:
    """The width without the empty columns that trailing separators leave."""
    return max((column + 1 for column in range(width) if any(_cell(row.cells, column) for row in rows)), default=1)
