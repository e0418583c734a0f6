"""Excel workbooks, xlsx and xls. Formulas are read as the values that the spreadsheet last showed."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

from torchgp.errors import InputError, Option, unknown_name
from torchgp.runtime.progress import warn
from torchgp.tables.cells.clock import format_time
from torchgp.tables.cells.kinds import is_value
from torchgp.tables.cells.numbers import StoredNumber, StoredPercentage
from torchgp.tables.header import find_layout
from torchgp.tables.layout import SAMPLE_ROWS, Row, is_blank, skipped_lines, to_blocks
from torchgp.tables.options import TableOptions
from torchgp.tables.table import Block, Table, name_key
from torchgp.tables.text import reading

MAX_SHEET_ROWS = 1_048_576
MAX_SHEET_BYTES = 4_000_000_000

# More than the XML of Excel's longest text takes.
_SCANNED_BYTES = 1 << 19
_FAR_ROW = re.compile(rb"""row [^<>]{0,200}?\br=["'](\d{7,30})""")


class UnknownSheet(InputError):
    """The workbook has no sheet of the name or number that was given."""


@dataclass(frozen=True)
class _Sheet:
    title: str
    is_visible: bool
    rows: Callable[[], Iterator[list[str]]]


def open_xlsx(path: Path, options: TableOptions, expected: Sequence[str]) -> Table:
    import openpyxl

    source = f"{path} as a workbook"

    def rows(sheet: Any) -> Iterator[list[str]]:
        sheet.reset_dimensions()  # Some programs declare them wrongly, which would cut rows off.
        with reading(source):
            for cells in sheet.iter_rows():
                yield [_text(cell.value, cell.number_format) for cell in cells]

    # The warnings are about styles and extensions that we do not need.
    with reading(source), warnings.catch_warnings(action="ignore"):
        _refuse_oversized(path)
        book = openpyxl.load_workbook(io.BytesIO(path.read_bytes()), read_only=True, data_only=True)
    sheets = [_Sheet(sheet.title, sheet.sheet_state == "visible", partial(rows, sheet)) for sheet in book.worksheets]
    return _sheet_table(path, sheets, options, expected)


def open_xls(path: Path, options: TableOptions, expected: Sequence[str]) -> Table:
    import xlrd
    from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH, from_excel

    source = f"{path} as an xls workbook without a password"

    def text(cell: Any) -> str:
        number_format = book.format_map[book.xf_list[cell.xf_index].format_key].format_str
        if cell.ctype == xlrd.XL_CELL_DATE:
            epoch = MAC_EPOCH if book.datemode else WINDOWS_EPOCH
            return _text(from_excel(cell.value, epoch, timedelta="[h" in number_format.lower()))
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return str(bool(cell.value))
        is_whole = cell.ctype == xlrd.XL_CELL_NUMBER and cell.value.is_integer()
        return _text(int(cell.value) if is_whole else cell.value, number_format)

    def rows(sheet: Any) -> Iterator[list[str]]:
        with reading(source):
            yield from (list(map(text, cells)) for cells in sheet.get_rows())

    with reading(source):
        book = xlrd.open_workbook(path, io.StringIO(), formatting_info=True, ragged_rows=True)
    sheets = [_Sheet(sheet.name, sheet.visibility == 0, partial(rows, sheet)) for sheet in book.sheets()]
    return _sheet_table(path, sheets, options, expected)


def _sheet_table(path: Path, sheets: Sequence[_Sheet], options: TableOptions, expected: Sequence[str]) -> Table:
    """The sheet that the user names, or else the only visible one that holds numbers."""
    skipped = skipped_lines(options)

    def rows(sheet: _Sheet) -> Iterator[Row]:
        numbered = enumerate(sheet.rows(), 1)
        return (Row(line, cells) for line, cells in numbered if not any(line in lines for lines in skipped))

    def sample(sheet: _Sheet) -> list[Row]:
        return list(islice((row for row in rows(sheet) if not is_blank(row.cells)), SAMPLE_ROWS))

    candidates = _candidates(path, sheets, options)
    samples = {sheet: sample(sheet) for sheet in candidates}
    tables = [sheet for sheet in candidates if sum(any(map(is_value, row.cells)) for row in samples[sheet]) > 1]
    if len(tables) > 1:
        titles = [sheet.title for sheet in tables]
        raise InputError(f"{path} has tables on the sheets {titles}. Choose one with {Option('sheet', 'NAME')}.")
    chosen = next(iter(tables or filter(samples.get, candidates)), None)
    if chosen is None:
        raise InputError(f"{path} holds no table.")
    if chosen is not candidates[0]:
        warn(f"{path}: read the sheet {chosen.title!r}, the only one with a table.")
    width = max(len(row.cells) for row in samples[chosen])
    layout = find_layout(path, [_padded(row, width) for row in samples[chosen]], options, expected)

    def blocks() -> Iterator[Block]:
        data = (_padded(row, layout.width) for row in rows(chosen) if row.line >= layout.first_line)
        return to_blocks(path, data, layout)

    return Table(path, options, layout.header, layout.width, blocks, lambda: None)


def _padded(row: Row, width: int) -> Row:
    """A sheet does not store the empty cells at a row's end. A blank row is never a lone gap, as `""` is in CSV."""
    if width == 1 and is_blank(row.cells):
        return Row(row.line, [])
    return Row(row.line, row.cells + [""] * (width - len(row.cells)))


def _candidates(path: Path, sheets: Sequence[_Sheet], options: TableOptions) -> list[_Sheet]:
    if options.sheet is None:
        return [sheet for sheet in sheets if sheet.is_visible]
    named = [sheet for sheet in sheets if name_key(sheet.title) == name_key(str(options.sheet))]
    numbered = [sheet for number, sheet in enumerate(sheets, 1) if str(number) == str(options.sheet)]
    if not (named or numbered):
        raise UnknownSheet(f"{path}: {unknown_name('sheet', options.sheet, [sheet.title for sheet in sheets])}")
    return (named or numbered)[:1]


def _refuse_oversized(path: Path) -> None:
    """A small archive can hold what would take openpyxl hours. A scan of its XML takes a moment."""
    with zipfile.ZipFile(path) as archive:
        for part in (part for part in archive.infolist() if re.search(r"(?i)(sheet|strings)\d*\.xml$", part.filename)):
            if part.file_size > MAX_SHEET_BYTES:
                raise InputError(f"{path}: a sheet unpacks to over {MAX_SHEET_BYTES / 1e9:g} GB. Use CSV or Parquet.")
            with archive.open(part) as file:
                xml = b""
                for chunk in iter(partial(file.read, _SCANNED_BYTES), b""):
                    xml = xml[-300:] + chunk
                    if len(chunk) == _SCANNED_BYTES and b"<" not in chunk:
                        raise InputError(f"{path}: a cell is longer than the 32,767 characters that Excel allows.")
                    last_row = max(map(int, _FAR_ROW.findall(xml)), default=0)
                    if last_row > MAX_SHEET_ROWS:
                        raise InputError(f"{path}, row {last_row:,}: a sheet has at most {MAX_SHEET_ROWS:,} rows.")


def _text(value: Any, number_format: str | None = None) -> str:
    if value is None or isinstance(value, str):
        return value or ""
    if type(value) in (int, float):
        return StoredPercentage(value) if re.search(r'(?<!["\\])%', number_format or "") else StoredNumber(value)
    if isinstance(value, datetime.timedelta):
        return format_time(value / datetime.timedelta(days=1))
    return str(value).removesuffix(" 00:00:00")
