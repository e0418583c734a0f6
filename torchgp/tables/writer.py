"""Writing a table block by block, atomically, as CSV, TSV, Parquet or xlsx."""

import bz2
import contextlib
import gzip
import lzma
import math
import zipfile
from collections.abc import Callable, Iterable, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow
from pyarrow import compute

from torchgp.errors import InputError
from torchgp.runtime.progress import warn
from torchgp.storage.atomic import PathLike, replacing
from torchgp.tables.cells.numbers import StoredNumber, is_number
from torchgp.tables.reader import as_text, is_arrow_text
from torchgp.tables.table import Cells
from torchgp.tables.workbook import MAX_SHEET_ROWS

_COMPRESSORS: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
_FORMULA_START = r"(?s)^([\s\pZ\pC]*[=+\-@].|[\t\r])"
_NEGATIVE_NUMBER = r"^-\d+([.,]\d+)?$"

Blocks = Iterable[Sequence[Cells]]


def write_table(path: PathLike, names: Sequence[str], blocks: Blocks) -> None:
    """Write blocks of columns in the format that the file's name asks for. NaN becomes an empty cell."""
    write = writer_for(Path(path))
    with replacing(path) as partial:
        write(partial, Path(path), names, blocks)


def writer_for(path: Path) -> Callable[[Path, Path, Sequence[str], Blocks], None]:
    """The writer for a file's name, or an InputError."""
    if path.suffix.lower() in (".parquet", ".xlsx"):
        return _write_parquet if path.suffix.lower() == ".parquet" else _write_workbook
    if _text_suffix(path) in (".csv", ".tsv", ".txt", ""):
        return _write_text
    raise InputError(f"Cannot write {path}: the name must end in .csv, .tsv (or those with .gz), .parquet or .xlsx.")


def _text_suffix(path: Path) -> str:
    return (Path(path.stem) if path.suffix.lower() in _COMPRESSORS else path).suffix.lower()


def _write_text(partial: Path, path: Path, names: Sequence[str], blocks: Blocks) -> None:
    delimiter = "\t" if _text_suffix(path) == ".tsv" else ","
    has_formulas = False

    def written(cells: Cells) -> pyarrow.Array:
        nonlocal has_formulas
        if isinstance(cells, np.ndarray) and cells.dtype == np.float64:
            return _digits(cells)
        texts = _strings(cells)
        formulas = _formulas(texts)
        if len(formulas):
            has_formulas = True
            texts = compute.if_else(compute.is_in(texts, formulas), _joined("'", texts), texts)
        needs_quotes = compute.match_substring_regex(texts, f'["\r\n{delimiter}]')
        return compute.if_else(needs_quotes, _joined('"', compute.replace_substring(texts, '"', '""'), '"'), texts)

    with _COMPRESSORS.get(path.suffix.lower(), open)(partial, "wb") as file:
        for columns in chain([[[name] for name in names]], blocks):
            # Arrow's own CSV writer would put every text in quotes, even a kept number.
            rows = compute.binary_join_element_wise(*map(written, columns), delimiter)
            if len(columns) == 1:  # An empty line would be no row.
                rows = compute.if_else(compute.equal(rows, ""), '""', rows)
            lines = pyarrow.ListArray.from_arrays([0, len(rows)], _joined(rows, "\r\n"))
            file.write(compute.binary_join(lines, "")[0].as_buffer())
    if has_formulas:
        message = f"{path}: texts that a spreadsheet would run as formulas now start with an apostrophe."
        warn(f"{message} Parquet and xlsx output keep them unchanged.")


def _digits(values: np.ndarray) -> pyarrow.Array:
    """The shortest texts that give the same numbers back. A whole one keeps its point, and so its type."""
    texts = pyarrow.array(values, mask=np.isnan(values)).cast(pyarrow.string()).fill_null("")
    return compute.replace_substring_regex(texts, r"^-?\d+$", r"\0.0") if np.any(values == np.trunc(values)) else texts


def _strings(cells: Cells) -> pyarrow.Array:
    if is_arrow_text(cells) or (isinstance(cells, pyarrow.Array) and pyarrow.types.is_integer(cells.type)):
        return cells.cast(pyarrow.string()).fill_null("")
    return pyarrow.array(as_text(cells), pyarrow.string())


def _formulas(texts: pyarrow.Array) -> pyarrow.Array:
    """Those that a spreadsheet would run, unless an apostrophe came first."""
    suspects = texts.filter(compute.match_substring_regex(texts, _FORMULA_START))
    suspects = suspects.filter(compute.invert(compute.match_substring_regex(suspects, _NEGATIVE_NUMBER)))
    return pyarrow.array([text for text in suspects.unique().to_pylist() if not is_number(text)], pyarrow.string())


def _joined(*parts: pyarrow.Array | str) -> pyarrow.Array:
    return compute.binary_join_element_wise(*parts, "")


def _write_parquet(partial: Path, path: Path, names: Sequence[str], blocks: Blocks) -> None:
    from pyarrow import parquet

    def arrow(cells: Cells) -> Any:
        if isinstance(cells, list | tuple):
            return pyarrow.array([str(cell) for cell in cells], pyarrow.string())
        return pyarrow.array(cells, from_pandas=True) if isinstance(cells, np.ndarray) else cells

    tables = (pyarrow.table([arrow(cells) for cells in columns], names=list(names)) for columns in blocks)
    first = next(tables, None)
    if first is None:
        first = pyarrow.table([pyarrow.array([], pyarrow.float64())] * len(names), names=list(names))
    with parquet.ParquetWriter(partial, first.schema) as writer:
        writer.write_table(first)
        for table in tables:
            writer.write_table(table)


def _write_workbook(partial: Path, path: Path, names: Sequence[str], blocks: Blocks) -> None:
    import openpyxl
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
    from openpyxl.writer.excel import ExcelWriter

    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("predictions")

    def text_cell(text: str) -> Any:
        if ILLEGAL_CHARACTERS_RE.search(text):
            raise InputError(f"Cannot write {path}: a workbook cannot hold the control characters in {text!r:.80}.")
        cell = WriteOnlyCell(sheet, text)
        cell.data_type = "s"  # not a formula, whatever it starts with
        return cell

    def number_cell(value: float) -> Any:
        """A workbook has no number for infinity."""
        if math.isinf(value):
            return text_cell(str(value))
        return None if math.isnan(value) else value

    def typed(cells: Cells) -> list[Any]:
        if isinstance(cells, np.ndarray) and cells.dtype.kind == "f":
            return list(map(number_cell, cells.tolist()))
        return [
            float(text) if isinstance(text, StoredNumber) else text_cell(text) if text else None
            for text in as_text(cells)
        ]

    try:
        sheet.append([text_cell(name) for name in names])
        rows = 1
        for columns in blocks:
            rows += len(columns[0])
            if rows > MAX_SHEET_ROWS:
                raise InputError(f"Cannot write {path}: a worksheet holds {MAX_SHEET_ROWS:,} rows. Use CSV or Parquet.")
            for row in zip(*map(typed, columns), strict=True):
                sheet.append(row)
        # `book.save` would leave a failed archive open, to fail again, with a traceback, when it is collected.
        with zipfile.ZipFile(partial, "w", zipfile.ZIP_DEFLATED, allowZip64=True) as archive:
            ExcelWriter(book, archive).write_data()
    except BaseException:
        for stream in (sheet._rows, sheet._writer):  # The sheet goes through a temporary file.
            with contextlib.suppress(Exception):
                stream.close()
        raise
