"""A table of any format, as named columns that arrive in blocks of rows."""

import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torchgp.errors import InputError, Option, unknown_name
from torchgp.tables.options import TableOptions

MAX_COLUMNS = 100_000
MAX_LINE_CHARACTERS = 10_000_000
MAX_CELL_CHARACTERS = 131_072
"""That of the standard library's CSV reader."""

# One column of a block, as the file holds it: a sequence of str, a NumPy array or an Arrow array.
Cells = Any


class BadCell(InputError):
    """Its `problem` begins with the line and the column. If the column can be read in several ways, `is_ambiguous`."""

    def __init__(self, path: Path, problem: str, is_ambiguous: bool = False) -> None:
        super().__init__(path, problem, is_ambiguous)
        self.problem = problem
        self.is_ambiguous = is_ambiguous

    def __str__(self) -> str:
        return f"{self.args[0]}, {self.problem}"


@dataclass(frozen=True)
class Block:
    """Consecutive rows, and the line of the file that each is on."""

    columns: Sequence[Cells]
    lines: Sequence[int]

    def pieces(self, rows: int) -> Iterator["Block"]:
        """This block, cut into blocks of at most `rows`."""
        for start in range(0, len(self.lines), rows):
            yield Block([cells[start : start + rows] for cells in self.columns], self.lines[start : start + rows])


@dataclass(frozen=True)
class Table:
    """An opened table. `header` is None if the file names no columns; `blocks()` reads the rows from the start."""

    path: Path
    options: TableOptions
    header: Sequence[str] | None
    width: int
    blocks: Callable[[], Iterator[Block]]
    count_rows: Callable[[], int | None]
    line_word: str = "row"
    delimiter: str | None = None
    encoding_is_guessed: bool = False

    @property
    def names(self) -> list[str]:
        """The columns' names. One without a name is called column1, column2, ... by its position."""
        return [name or f"column{index + 1}" for index, name in enumerate(self.header or [""] * self.width)]

    def find(self, name: str, *, by_number: bool = False) -> int:
        """The position of a column. An exact name wins over one that differs in letter case, spaces or underscores.

        With `by_number`, a name that no column has may be a position: 1 is the first column and -1 the last.
        """
        names = self.names
        matches = [index for index, other in enumerate(names) if other == name]
        matches = matches or [index for index, other in enumerate(names) if name_key(other) == name_key(name)]
        if len(matches) > 1:
            positions = " and ".join(str(index + 1) for index in matches)
            raise InputError(f"{self.path}: columns {positions} are all called {name!r}. Rename all but one.")
        if matches:
            return matches[0]
        if by_number and re.fullmatch(r"-?\d{1,9}", name) and 0 < abs(int(name)) <= self.width:
            return int(name) - 1 if int(name) > 0 else self.width + int(name)
        hint = ""
        if self.header is None and self.line_word == "line":
            hint = f" The file seems to have no header; if it has one, pass {Option('header', True)}."
        if self.encoding_is_guessed:
            hint += f" If the file is not in Windows-1252, pass {Option('encoding', 'NAME')}, such as cp1251."
        raise InputError(f"{self.path}: {unknown_name('column', name, names)}{hint}")

    def exact_name(self, name: str) -> str:
        """The table's own spelling of a column that the user gives by its name or its number."""
        return self.names[self.find(name, by_number=True)]

    def bad_cell(self, block: Block, row: int, column: int, problem: str, is_ambiguous: bool = False) -> BadCell:
        """The error for one cell, naming file, line and column."""
        place = f"{self.line_word} {block.lines[row]}, column {self.names[column]!r}"
        return BadCell(self.path, f"{place}: {problem}", is_ambiguous)


def name_key(name: str) -> str:
    """What is left of a name without its letter case, spaces, underscores and inner hyphens."""
    return re.sub(r"[\s_]+|(?<=\w)-(?=[^\W\d])", "", unicodedata.normalize("NFKC", name).casefold())


def check_width(source: object, width: int) -> None:
    if width > MAX_COLUMNS:
        raise InputError(f"{source}: a table may have at most {MAX_COLUMNS:,} columns, and this has more.")


def block_rows(width: int) -> int:
    """How many rows to read at a time, so that a block of text stays near 20 MB."""
    return max(100, min(50_000, 250_000 // max(width, 1)))
