"""A table's columns as numbers, days and labels, with errors that name the file, the line and the column."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pyarrow
from pyarrow import compute

from torchgp.errors import Option
from torchgp.runtime.progress import warn
from torchgp.tables.cells import numbers, units
from torchgp.tables.cells.column import CellError, ColumnReader, Spelling, marked
from torchgp.tables.cells.dates import compact_days
from torchgp.tables.cells.kinds import Kind, are_compact_dates
from torchgp.tables.cells.numbers import StoredNumber
from torchgp.tables.columns import Column
from torchgp.tables.suspects import stand_in_among
from torchgp.tables.table import Block, Cells, Table

_CELLS_THAT_SHOW_MARKS = 300
_WITH_DECIMAL_COMMA = r"^[+-]?[0-9]+(,[0-9]+)?([eE][+-]?[0-9]+)?$"
_EXAMPLES = 50
_SERIAL_DATE = re.compile(r"[1-6]\d{4}([.,]\d+)?")  # The years 1927 to 2091.


class CellReader:
    """Reads the columns of one table, block after block.

    Args:
        kept: How training's columns were written, by their positions here. None while training's own are read.
        missing: Marks for a missing value, beside those of the table's options.
    """

    def __init__(self, table: Table, kept: Mapping[int, Spelling] | None = None, missing: Sequence[str] = ()) -> None:
        options = table.options
        given = Spelling(options.decimal, options.date_order, delimiter=table.delimiter if table.width > 1 else None)
        self.table = table
        self.missing = tuple(dict.fromkeys([*missing, *map(str, options.missing)]))
        self._columns = [
            ColumnReader(name, given, None if kept is None else kept.get(position, Spelling()), self.missing, self.warn)
            for position, name in enumerate(table.names)
        ]
        self._told: set[str] = set()
        self._marked_block: Block | None = None
        self._marks: set[str] = set()

    def warn(self, message: str) -> None:
        if message not in self._told:
            self._told.add(message)
            warn(f"{self.table.path}: {message}")

    def kind(self, block: Block, position: int) -> Kind:
        """What the column mostly holds."""
        cells = _stored(block.columns[position])
        reader = self._columns[position]
        if not isinstance(cells, np.ndarray):
            return reader.kind(cells)
        present = cells[~np.isnan(cells)]
        if not len(present):
            return "empty"
        if cells.dtype.kind == "M":
            return "date"
        if compact_days(str(present[0])) is not None and are_compact_dates(as_text(present), reader.name):
            return "date"
        return "number"

    def parse(self, block: Block, position: int, column: Column, hint: str = "") -> np.ndarray:
        """The values of a column of this type: floats with NaN for a gap, or strings with None.

        Until a category's levels are known, NA is kept as a label.
        """
        if column.numeric:
            if column.spelling.odd_cells:
                return self.values_or_gaps(block, position, column.kind)
            return self.values(block, position, column.kind, hint)
        if column.kind == "text":
            texts = [cell.strip() for cell in as_text(block.columns[position])]
        else:
            texts = self.labels(block, position, column.levels or ["NA"])
        return as_labels(texts)

    def values(self, block: Block, position: int, kind: str = "number", hint: str = "") -> np.ndarray:
        """Numbers, dates as days since 1970, or times in days. The `hint` ends the advice on a cell that is none."""
        reader = self._columns[position]
        if kind == "number" and is_arrow_text(block.columns[position]):
            bare = _bare_numbers(block.columns[position], reader)
            if bare is not None:
                self._note_range(reader, bare[~np.isnan(bare)])
                return bare
        cells = _stored(block.columns[position])
        stores_dates = isinstance(cells, np.ndarray) and cells.dtype.kind == "M"
        try:
            if kind == "date" and stores_dates:
                return reader.stored_dates(np.asarray(cells), _stored_zone(block.columns[position]))
            if kind == "date":
                return reader.dates(as_text(cells))
            if kind == "time" and not _stores_durations(block.columns[position]):
                return reader.times(as_text(block.columns[position]))
            if stores_dates:
                raise self.table.bad_cell(block, 0, position, "expected numbers, but it holds dates.")
            if isinstance(cells, np.ndarray):
                values = reader.checked(cells.astype(np.float64))
            else:
                values = reader.numbers(cells, lambda: self._marks_shown(block))
        except CellError as error:
            problem = f"{error.problem} {self._advice(error, block.lines[error.row], kind, hint)}"
            raise self.table.bad_cell(block, error.row, position, problem, bool(error.options)) from None
        self._note_range(reader, values[~np.isnan(values)])
        return values

    def values_or_gaps(self, block: Block, position: int, kind: str) -> np.ndarray:
        """`values`, where a cell that cannot be read is a gap, and is counted in `odd_cells`."""
        self._columns[position].takes_odd_cells = True
        return self.values(block, position, kind)

    def _advice(self, error: CellError, line: int, kind: str, hint: str) -> str:
        if error.options:
            return f"Pass {' or '.join(map(str, error.options))}."
        if kind == "date" and _SERIAL_DATE.fullmatch(error.mark):
            return "If it is a spreadsheet's number for a day, give the column a date format there, and save it again."
        return (
            f"Correct it, declare it missing with {Option('missing', error.mark)}, "
            f"or leave the line out with {Option('skip_lines', line)}.{hint}"
        )

    def _note_range(self, reader: ColumnReader, present: np.ndarray) -> None:
        if not len(present):
            return
        reader.found = replace(reader.found, low=float(present.min()), high=float(present.max()))
        stand_in = stand_in_among(present, reader.kept)
        if stand_in is not None:
            mark = f"{stand_in:.15g}"
            advice = f"If it stands for a missing value, pass {Option('missing', mark)}."
            self.warn(f"{reader.name!r} has the value {mark}, far from its others. {advice}")

    def odd_cells(self, position: int) -> Mapping[str, int]:
        """How often each cell that could not be read was taken as a gap."""
        return self._columns[position].odd_cells

    def variances(self, block: Block, position: int, is_std: bool) -> np.ndarray:
        """The column as known noise variances. If it `is_std`, they are its squares."""
        values = self.values(block, position)
        if (values < 0).any():
            fault = f"a noise {'deviation' if is_std else 'variance'} cannot be negative."
            raise self.table.bad_cell(block, int((values < 0).argmax()), position, fault)
        return values**2 if is_std else values

    def labels(self, block: Block, position: int, known: Collection[str] | None = None) -> list[str]:
        """The column as the names of categories, with "" for a missing one."""
        return self._columns[position].labels(as_text(block.columns[position]), known and set(known))

    def spelling(self, block: Block, position: int) -> Spelling:
        """What a model keeps of a column that has been read. One of whole numbers takes the file's decimal mark."""
        found = self._columns[position].found
        given = self._columns[position].given
        decimal = found.decimal or given.decimal
        if decimal is None and found.low is not None and len(self._marks_shown(block)) == 1:
            (decimal,) = self._marks_shown(block)
        date_order = found.date_order or given.date_order
        return replace(found, decimal=decimal, date_order=date_order, delimiter=given.delimiter)

    def _marks_shown(self, block: Block) -> set[str]:
        """The decimal marks that some cell could not do without."""
        if self._marked_block is not block:
            texts = (cells for cells in block.columns if isinstance(cells, list | tuple) or is_arrow_text(cells))
            written = (marked(as_text(cells)) for cells in texts)
            sample = [_without_symbol(cell) for cells in written for cell in cells[:_CELLS_THAT_SHOW_MARKS]]
            self._marks = set(numbers.decimal_evidence(sample).votes)
            self._marked_block = block
        return self._marks


def _bare_numbers(cells: pyarrow.Array, reader: ColumnReader) -> np.ndarray | None:
    """What `reader.numbers` would give, parsed by Arrow. None unless the cells are only bare numbers and gaps."""
    mark = "."
    values = None if reader.found.decimal == "," else _finite_floats(cells)
    if values is None:
        cells = compute.ascii_trim_whitespace(cells)
        is_gap = compute.is_in(compute.ascii_lower(cells), pyarrow.array(sorted(reader.marks)))
        cells = compute.if_else(is_gap, None, cells)
        if compute.all(compute.match_substring_regex(cells, _WITH_DECIMAL_COMMA)).as_py():
            mark = ","
        values = _finite_floats(compute.replace_substring(cells, ",", ".") if mark == "," else cells)
    if values is None:
        return None
    is_settled = reader.found.decimal == mark
    examples = [] if is_settled else cells.filter(compute.match_substring(cells, mark))[:_EXAMPLES].to_pylist()
    return reader.checked(values) if reader.takes_bare_numbers(mark, examples) else None


def _finite_floats(cells: pyarrow.Array) -> np.ndarray | None:
    """With NaN for a null."""
    try:
        cells[:_EXAMPLES].cast(pyarrow.float64())  # Arrow is slow to fail on a whole column.
        values = cells.cast(pyarrow.float64()).to_numpy(zero_copy_only=False, writable=True)
    except pyarrow.ArrowInvalid:
        return None
    return values if np.isfinite(values).sum() == len(cells) - cells.null_count else None


def as_text(cells: Cells) -> Sequence[str]:
    """Any column as strings, with an empty one for a missing value."""
    if isinstance(cells, list | tuple):
        return cells
    if is_arrow_text(cells):
        return cells.fill_null("").to_numpy(zero_copy_only=False).tolist()
    if isinstance(cells, np.ndarray) and cells.dtype.kind in "MS":
        return [cell if cell != "NaT" else "" for cell in cells.astype(str).tolist()]
    values = cells.tolist() if isinstance(cells, np.ndarray) else cells.to_pylist()
    return ["" if value is None or value != value else str(value) for value in values]


def is_arrow_text(cells: Cells) -> bool:
    return _arrow_type(cells) in ("string", "large_string")


def as_labels(texts: Sequence[str]) -> np.ndarray:
    """As a typed table holds them, with None for a gap."""
    return np.array([text or None for text in texts], dtype=object)


def _without_symbol(cell: str) -> str:
    number, unit = units.split_unit(cell)
    return number if units.is_symbol(unit) else cell


def _stored(cells: Cells) -> Sequence[str] | np.ndarray:
    """An array if the file stores numbers or dates, and otherwise strings."""
    if isinstance(cells, list | tuple) or is_arrow_text(cells):
        return as_text(cells)
    values = cells if isinstance(cells, np.ndarray) else cells.to_numpy(zero_copy_only=False)
    if values.dtype.kind in "biufM":
        return values
    if values.dtype.kind == "m":
        return values / np.timedelta64(1, "D")
    texts = as_text(cells)
    if _arrow_type(cells).startswith("decimal"):
        return [StoredNumber(cell) if cell else cell for cell in texts]
    return texts


def _stores_durations(cells: Cells) -> bool:
    return cells.dtype.kind == "m" if isinstance(cells, np.ndarray) else _arrow_type(cells).startswith("duration")


def _stored_zone(cells: Cells) -> str | None:
    return getattr(getattr(cells, "type", None), "tz", None)


def _arrow_type(cells: Cells) -> str:
    return str(getattr(cells, "type", ""))
