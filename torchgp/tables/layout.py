"""From the rows of a text file or a worksheet to blocks of data, without blank rows, remarks and a footer."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from torchgp.errors import InputError, Option
from torchgp.runtime.progress import warn
from torchgp.tables.cells.clock import time_in_days
from torchgp.tables.cells.kinds import is_value
from torchgp.tables.cells.marks import FILLERS, MISSING_NUMBER_MARKS
from torchgp.tables.options import TableOptions
from torchgp.tables.table import Block, block_rows

SAMPLE_ROWS = 300
MOST_FOOTER_ROWS = 30

_NUMERIC = re.compile(r"\s*[-+−(<>$€£]{0,2}\.?\d")
_WORD = re.compile(r"[^\W\d]{3,}")
_ROW_COUNT = re.compile(r"(?i)\W*\d[\d, ]* (row|record|line|observation)s?\b")


class Row(NamedTuple):
    """Cells, and the line that they start on."""

    line: int
    cells: list[str]


@dataclass(frozen=True)
class Layout:
    """The columns' names, if any; their number; and the first line that may hold data."""

    header: list[str] | None
    width: int
    first_line: int
    value_columns: Sequence[int] = ()
    """Those that hold numbers, dates or times, or so far only gaps."""

    def is_note(self, cells: list[str], follows_note: bool) -> bool:
        """Whether a row could be part of a footer: it has words in place of values, is a sentence, or counts rows."""
        if not self.value_columns:
            return False
        values = [cells[column] for column in self.value_columns if column < len(cells)]
        has_other_width = len(cells) < self.width or not is_blank(cells[self.width :])
        if _ROW_COUNT.match(" ".join(cells[:3])) and (has_other_width or any(map(_words, values))):
            return True
        if has_other_width:
            first = next(iter(values), None)
            if first is None or _words(first) or (follows_note and any(map(_words, cells))):
                return True
            return not (is_numeric(first) or is_value(first) or is_gap(first))
        words: set[str] = set()
        for cell in values:
            if (is_numeric(cell) and len(_words(cell)) < 2) or is_value(cell):
                return False
            words.update(_words(cell))
        is_alone = self.width > 1 and is_blank(cells[1:])
        return len(words) > 1 or (is_alone and (bool(words) or follows_note or len(_words(cells[0])) > 2))


def _words(cell: str) -> list[str]:
    """Without units and marks, which are short."""
    words = _WORD.findall(cell)
    return words if words and not is_gap(cell) and not is_value(cell) else []


def is_blank(cells: Sequence[str]) -> bool:
    return not cells or not (cells[0].strip() or "".join(cells).strip())


def is_gap(cell: str) -> bool:
    return cell.strip().casefold() in MISSING_NUMBER_MARKS or cell.strip() in FILLERS


def is_numeric(cell: str) -> bool:
    """Whether a cell starts as a number, a date or a time does, whatever flag or unit follows."""
    return bool(_NUMERIC.match(cell))


def has_remark(cells: Sequence[str], width: int) -> bool:
    """Whether words follow the last of `width` cells, which is a value. A stray separator would push a value out."""
    beyond = next((cell for cell in cells[width:] if cell.strip()), "")
    if is_gap(beyond) or is_numeric(beyond):
        return False
    if time_in_days(f"{cells[width - 1]} {beyond}") is not None:  # 8:10 PM
        return False
    return is_numeric(cells[width - 1]) or not _words(cells[width - 1])


def skipped_lines(options: TableOptions) -> list[range]:
    """The lines that the user's `skip_lines`, such as 1-3,250, leaves out."""
    if options.skip_lines is None:
        return []
    text = str(options.skip_lines).replace(" ", "")
    if not re.fullmatch(r"[1-9]\d{0,15}(-\d{1,16})?(,\d{1,16}(-\d{1,16})?)*", text):
        raise InputError(f"{Option('skip_lines')} takes line numbers from 1 on, such as 2 or 1-3,250; not {text!r}.")
    return [range(int(part.split("-")[0]), int(part.split("-")[-1]) + 1) for part in text.split(",")]


def warn_skipped(path: Path, rows: Sequence[Row], what: str) -> None:
    if rows:
        lines = f"line {rows[0].line}" if len(rows) == 1 else f"lines {rows[0].line} to {rows[-1].line}"
        warn(f"{path}: skipped {lines} as {what}.")


def to_blocks(path: Path, parts: Iterable[Row | Block], layout: Layout) -> Iterator[Block]:
    """The data in blocks. `parts` are the rows from the layout's first line on, some of them in blocks already."""
    size = block_rows(layout.width)
    parts = _without_footer(path, _without_blank_rows(path, parts, layout.width), layout)
    rows: list[Row] = []
    for part in _of_equal_width(path, parts, layout):
        if rows and (len(rows) == size or isinstance(part, Block)):
            yield _as_block(rows)
            rows = []
        if isinstance(part, Block):
            yield from part.pieces(size)
        else:
            rows.append(part)
    if rows:
        yield _as_block(rows)


def _as_block(rows: Sequence[Row]) -> Block:
    return Block(list(zip(*(row.cells for row in rows), strict=True)), [row.line for row in rows])


def _without_blank_rows(path: Path, parts: Iterable[Row | Block], width: int) -> Iterator[Row | Block]:
    blank_count = 0
    inner_count = 0
    for part in parts:
        # A lone pair of quotes is how a one-column file says "missing".
        if isinstance(part, Block) or not is_blank(part.cells) or (width == 1 and part.cells == [""]):
            inner_count = blank_count
            yield part
        elif width == 1 or len(part.cells) >= width:
            blank_count += 1
    if inner_count:
        warn(f"{path}: skipped {inner_count:,} row(s) with every cell empty.")


def _without_footer(path: Path, parts: Iterable[Row | Block], layout: Layout) -> Iterator[Row | Block]:
    """Notes are held back until more data show that they are no footer."""
    notes: list[Row] = []
    for part in _with_notes_as_rows(parts, layout):
        if isinstance(part, Row) and len(notes) < MOST_FOOTER_ROWS and layout.is_note(part.cells, bool(notes)):
            notes.append(part)
            continue
        yield from notes
        notes.clear()
        yield part
    warn_skipped(path, notes, "a footer under the table")


def _with_notes_as_rows(parts: Iterable[Row | Block], layout: Layout) -> Iterator[Row | Block]:
    """A footer as wide as the table arrives as the end of a block of Arrow's."""
    for part in parts:
        notes: list[Row] = []
        while isinstance(part, Block) and part.lines and len(notes) < MOST_FOOTER_ROWS:
            last = Row(part.lines[-1], [cells[-1].as_py() for cells in part.columns])
            if not layout.is_note(last.cells, follows_note=True):
                break
            notes.append(last)
            part = Block([cells[:-1] for cells in part.columns], part.lines[:-1])
        if isinstance(part, Row) or part.lines:
            yield part
        yield from reversed(notes)


def _of_equal_width(path: Path, parts: Iterable[Row | Block], layout: Layout) -> Iterator[Row | Block]:
    width = layout.width
    first_remark = ""
    for part in parts:
        if isinstance(part, Block) or len(part.cells) == width:
            yield part
            continue
        line, cells = part
        if width - 1 in layout.value_columns and has_remark(cells, width):
            first_remark = first_remark or f"{' '.join(cells[width:]).strip()!r:.60} on line {line}"
        elif len(cells) < width or not is_blank(cells[width:]):
            raise InputError(
                f"{path}, line {line}: {len(cells)} cells, where the table has {width}. Look for a stray separator "
                f"or quote, or leave the line out with {Option('skip_lines', line)}."
            )
        yield Row(line, cells[:width])
    if first_remark:
        warn(f"{path}: skipped the remarks after rows' last values. The first is {first_remark}.")
