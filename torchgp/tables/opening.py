"""Reading tables as people save them. The format is told by a file's contents, not by its name."""

import re
import zipfile
from collections.abc import Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import replace
from itertools import chain
from pathlib import Path

import numpy as np
import pyarrow

from torchgp.errors import InputError, Option, renaming_options
from torchgp.runtime.progress import warn
from torchgp.storage.atomic import PathLike, require_file
from torchgp.tables import binary, workbook
from torchgp.tables.delimited import open_delimited
from torchgp.tables.formats import refuse_other_formats
from torchgp.tables.options import TableOptions
from torchgp.tables.reader import as_text
from torchgp.tables.table import Block, Cells, Table
from torchgp.tables.text import reading

_SUMMARY_ROW = re.compile(r"(grand )?(totals?|sum|average|mean):?", re.IGNORECASE)


def open_table(path: PathLike, options: TableOptions | None = None, expected: Sequence[str] = ()) -> Table:
    """Open a table without reading all its rows. `expected` column names help to find its header."""
    path = Path(path)
    options = options or TableOptions()
    require_file(path)
    with reading(path), path.open("rb") as file:
        magic = file.read(8)
    suffix = path.suffix.lower()
    members = _members(path) if magic.startswith(b"PK") else []
    if magic.startswith(b"\xd0\xcf\x11\xe0"):
        return workbook.open_xls(path, options, expected)
    if "xl/workbook.xml" in members or (magic.startswith(b"PK") and suffix == ".xlsx"):
        return workbook.open_xlsx(path, options, expected)
    if suffix == ".parquet" or magic.startswith(b"PAR1\x15"):
        return binary.open_parquet(path, options)
    if magic.startswith(b"\x93NUMPY"):
        return binary.open_npy(path, options)
    if magic.startswith(b"PK") and (suffix == ".npz" or (members and all(name.endswith(".npy") for name in members))):
        return binary.open_npz(path, options)
    if magic.startswith((b"MATLAB 5", b"MATLAB 7")) or (suffix == ".mat" and b"\0" in magic):
        return binary.open_mat(path, options)
    refuse_other_formats(path)
    return open_delimited(path, options, expected)


def open_beside(
    first: Table, path: PathLike, sheet: str | None, skip_lines: str | None, expected: Sequence[str]
) -> Table:
    """A second table, which is written as the `first` is, but has its own lines to skip.

    Without a `sheet` of its own, another file is read at the first's sheet, if it has that.
    """
    options = replace(first.options, sheet=sheet, skip_lines=skip_lines)
    require_file(Path(path))
    if sheet is None and not first.path.samefile(path):
        with suppress(workbook.UnknownSheet):
            return open_table(path, replace(options, sheet=first.options.sheet), expected)
    return open_table(path, options, expected)


def advising_on(role: str) -> AbstractContextManager[None]:
    """Around the reading of a second table, whose own options are such as `test_sheet` for the `role` "test"."""
    return renaming_options({name: f"{role}_{name}" for name in ("sheet", "skip_lines")})


def read_whole(table: Table, totals: bool = False) -> Block:
    """All the rows in one block. A last row of `totals` is refused, or if that is allowed, named in a warning."""
    blocks = list(table.blocks())
    if not blocks:
        raise InputError(f"{table.path} has no rows of data.")
    columns = [_joined(parts) for parts in zip(*(block.columns for block in blocks), strict=True)]
    whole = Block(columns, np.concatenate([block.lines for block in blocks]).tolist())
    for column, cells in enumerate(whole.columns):
        last = as_text(cells[-1:])[0].strip()
        if _SUMMARY_ROW.fullmatch(last) and sum(cell.strip() == last for cell in as_text(cells)) == 1:
            skip = Option("skip_lines", whole.lines[-1])
            error = table.bad_cell(whole, -1, column, f"{last!r} looks like a row of totals. Leave it out with {skip}.")
            if not totals:
                raise error
            warn(str(error))
    return whole


def _joined(parts: Sequence[Cells]) -> Cells:
    if any(isinstance(part, tuple | list) for part in parts):
        return list(chain.from_iterable(map(as_text, parts)))
    return np.concatenate(parts) if isinstance(parts[0], np.ndarray) else pyarrow.concat_arrays(parts)


def _members(path: Path) -> list[str]:
    with reading(path):
        if not zipfile.is_zipfile(path):
            return []
        with zipfile.ZipFile(path) as archive:
            return archive.namelist()
