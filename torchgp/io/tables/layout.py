"""Where the table is among the rows of a text file or a worksheet: titles, the header, comments and blank rows."""

import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from torchgp import dates
from torchgp.errors import InputError, TorchGPWarning
from torchgp.io.tables import numbers
from torchgp.io.tables.options import TableOptions
from torchgp.io.tables.table import Block, block_rows
from torchgp.marks import MISSING_NUMBER_MARKS

SAMPLE_ROWS = 300

# The line that a row starts on, and its cells.
Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Layout:
    """The columns' names, if any; their number; and the first line that may hold data."""

    header: list[str] | None
    width: int
    first_line: int


def is_value(cell: str) -> bool:
    """Whether a cell is a number, a date or a truth value, and so hardly a column's name."""
    return numbers.is_number(cell) or cell.strip().casefold() in numbers.TRUTH_VALUES or bool(dates.date_parts(cell))


def is_blank(cells: Sequence[str]) -> bool:
    return not cells or not (cells[0].strip() or "".join(cells).strip())


def line_skipper(options: TableOptions) -> Callable[[int], bool] | None:
    """A test for the lines that the user's `skip_lines`, such as 1-3,250, leaves out."""
    if options.skip_lines is None:
        return None
    text = str(options.skip_lines).replace(" ", "")
    if not re.fullmatch(r"[1-9]\d{0,15}(-\d{1,16})?(,\d{1,16}(-\d{1,16})?)*", text):
        raise InputError(f"--skip-lines takes line numbers from 1 on, such as 2 or 1-3,250; not {text!r}.")
    spans = [(int(part.split("-")[0]), int(part.split("-")[-1])) for part in text.split(",")]
    return lambda line: any(first <= line <= last for first, last in spans)


def find_layout(path: Path, sample: Sequence[Row], options: TableOptions) -> Layout:
    """Find the header and the first row of data among the file's first rows."""
    rows = [row for row in sample if not is_blank(row[1])]
    if not rows:
        raise InputError(f"{path} holds no table.")
    body = [cells for _, cells in rows[len(rows) // 2 :]]
    width = Counter(len(cells) for cells in reversed(body)).most_common(1)[0][0]
    used = [column for column in range(width) if any(_cell(cells, column) for cells in body)]
    valued = [column for column in used if _mostly_values([_cell(cells, column) for cells in body])]

    def filled(cells: list[str]) -> int:
        return sum(bool(_cell(cells, column)) for column in used)

    def has_names(cells: list[str]) -> bool:
        words = [_cell(cells, column) for column in valued]
        return any(word.casefold() not in MISSING_NUMBER_MARKS and not is_value(word) for word in words)

    def is_title(cells: list[str]) -> bool:
        if len(cells) == width and not has_names(cells) and any(map(is_value, cells)):
            return False
        # pandas leaves the name of its index empty.
        unnamed_index = len(cells) > 1 and not cells[0].strip() and 0 in used
        return 2 * (filled(cells) + unnamed_index) <= len(used)

    start = next((index for index, (_, cells) in enumerate(rows) if not is_title(cells)), 0)
    while options.header is not False and start + 2 < len(rows) and valued:
        (line, cells), (next_line, below) = rows[start : start + 2]
        # Under group names, or under a title as wide as the table, comes a full row of names.
        below_is_names = filled(below) == len(used) and has_names(below) and not any(map(is_value, below))
        if not (below_is_names and has_names(cells) and (filled(cells) < len(used) or next_line > line + 1)):
            break
        start += 1
    line, cells = rows[start]
    if start:
        skipped = f"line {rows[0][0]}" if start == 1 else f"lines {rows[0][0]} to {rows[start - 1][0]}"
        warnings.warn(f"{path}: skipped {skipped} as a title above the table.", TorchGPWarning, stacklevel=2)

    is_header = options.header
    if is_header is None:
        is_header = has_names(cells) if valued else not any(map(is_value, cells))
        counts_up = width > 1 and [cell.strip() for cell in cells] == [str(index) for index in range(width)]
        if counts_up and all(any("." in _cell(below, column) for below in body) for column in used):
            raise InputError(
                f"{path}, line {line}: 0, 1, ... could be column names or data. Pass --no-header or --header."
            )
    if not is_header:
        return Layout(None, _last_used(rows[start:], width), line)
    width = _last_used(rows[start:], max(width, len(cells)))
    return Layout([" ".join(_cell(cells, column).split()) for column in range(width)], width, line + 1)


def to_blocks(path: Path, rows: Iterable[Row], layout: Layout, *, ragged: bool = False) -> Iterator[Block]:
    """The data rows in blocks. Short rows are an error unless the format is `ragged`, as worksheets are."""
    width, size = layout.width, block_rows(layout.width)
    kept: list[list[str]] = []
    lines: list[int] = []
    blank, inner_blank = 0, 0
    for line, cells in rows:
        if line < layout.first_line:
            continue
        # A lone pair of quotes is how a one-column file says "missing".
        if is_blank(cells) and not (width == 1 and cells == [""] and not ragged):
            blank += width == 1 or len(cells) >= width
            continue
        if len(cells) != width:
            if (len(cells) < width and not ragged) or not is_blank(cells[width:]):
                raise InputError(
                    f"{path}, line {line}: {len(cells)} cells, where the table has {width}. Look for a stray separator "
                    f"or quote, or leave the line out with --skip-lines {line}."
                )
            cells = (cells + [""] * width)[:width]
        inner_blank = blank
        kept.append(cells)
        lines.append(line)
        if len(kept) == size:
            yield Block(list(zip(*kept, strict=True)), lines)
            kept, lines = [], []
    if kept:
        yield Block(list(zip(*kept, strict=True)), lines)
    if inner_blank:
        warnings.warn(f"{path}: skipped {inner_blank:,} row(s) with every cell empty.", TorchGPWarning, stacklevel=2)


def _cell(cells: Sequence[str], column: int) -> str:
    return cells[column].strip() if column < len(cells) else ""


def _mostly_values(cells: Sequence[str]) -> bool:
    present = [cell for cell in cells if cell.casefold() not in MISSING_NUMBER_MARKS]
    return 2 * sum(map(is_value, present)) >= max(len(present), 1)


def _last_used(rows: Sequence[Row], width: int) -> int:
    """The width without the empty columns that trailing separators leave."""
    return max((column + 1 for column in range(width) if any(_cell(cells, column) for _, cells in rows)), default=1)
