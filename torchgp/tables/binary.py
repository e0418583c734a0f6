"""Formats that store their own types: Parquet, NumPy's npy and npz, and MATLAB's mat. Nothing is unpickled."""

from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from torchgp.errors import InputError, Option, check_names, located
from torchgp.tables.options import TableOptions
from torchgp.tables.table import Block, Table, block_rows, check_width
from torchgp.tables.text import reading


def open_parquet(path: Path, options: TableOptions) -> Table:
    from pyarrow import parquet

    with reading(f"{path} as Parquet"), parquet.ParquetFile(path) as file:
        names = file.schema_arrow.names
        rows = file.metadata.num_rows
    check_width(path, len(names))
    # pandas stores an unnamed index under a private name.
    header = ["" if name.startswith("__index_level_") else name.strip() for name in names]

    def blocks() -> Iterator[Block]:
        first = 1
        with reading(f"{path} as Parquet"), parquet.ParquetFile(path, buffer_size=1 << 20, pre_buffer=False) as file:
            for batch in file.iter_batches(block_rows(len(names))):
                columns = [
                    column.dictionary_decode() if hasattr(column, "dictionary") else column for column in batch.columns
                ]
                yield Block(columns, range(first, first + len(batch)))
                first += len(batch)

    return Table(path, options, header, len(names), blocks, lambda: rows)


def open_npy(path: Path, options: TableOptions) -> Table:
    def mapped() -> dict[str, np.ndarray]:
        with reading(f"{path} as a NumPy array"):
            return {"": np.load(path, mmap_mode="r", allow_pickle=False)}

    # Mapped anew for each block, so that pages already read are given back.
    return _array_table(path, options, mapped)


def open_npz(path: Path, options: TableOptions) -> Table:
    with reading(f"{path} as NumPy arrays"), np.load(path, allow_pickle=False) as archive:
        arrays = _chosen(path, {name: archive[name] for name in archive.files}, options)
    return _array_table(path, options, lambda: arrays)


def open_mat(path: Path, options: TableOptions) -> Table:
    from scipy.io import loadmat

    with reading(f"{path} as a MATLAB file (version 7.3 is not supported: save with -v7)"):
        variables = {name: value for name, value in loadmat(path).items() if not name.startswith("__")}
        # MATLAB has no vectors, only matrices of one row; beside other variables such a row is a column.
        if len(variables) > 1:
            variables = {name: value[0] if value.shape[0] == 1 else value for name, value in variables.items()}
        arrays = _chosen(path, variables, options)
    return _array_table(path, options, lambda: arrays)


def _chosen(path: Path, arrays: dict[str, np.ndarray], options: TableOptions) -> dict[str, np.ndarray]:
    """The variables that the user names, or all of them if they have the same rows."""
    if options.sheet is not None:
        names = [name.strip() for name in str(options.sheet).split(",")]
        with located(path):
            check_names("variable", names, arrays)
        arrays = {name: arrays[name] for name in names}
    if len({array.shape[:1] for array in arrays.values()}) != 1:
        shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items()) or "none"
        raise InputError(f"{path} has variables with different rows: {shapes}. Choose with {Option('sheet', 'X,y')}.")
    return arrays if len(arrays) > 1 else {"": next(iter(arrays.values()))}


def _array_table(path: Path, options: TableOptions, arrays: Callable[[], dict[str, np.ndarray]]) -> Table:
    def columns() -> list[tuple[str, np.ndarray]]:
        found: list[tuple[str, np.ndarray]] = []
        for name, array in arrays().items():
            if not isinstance(array, np.ndarray) or array.ndim not in (1, 2):
                raise InputError(f"{path}: {name or 'the array'} is not a dense table of one or two dimensions.")
            if array.dtype.names:
                found += [(field, array[field]) for field in array.dtype.names]
            elif array.ndim == 1 or array.shape[1] == 1:
                found.append((name, array.reshape(-1)))
            else:
                check_width(path, array.shape[1])
                found += [(name and f"{name}{index + 1}", column) for index, column in enumerate(array.T)]
        for name, column in found:
            if column.dtype.kind not in "biufmMUS" or column.ndim != 1:
                raise InputError(f"{path}: {name or 'the array'} holds {column.dtype}, not real numbers or text.")
        return found

    names = [name for name, _ in columns()]
    rows = len(columns()[0][1]) if names else 0
    size = block_rows(len(names))

    def blocks() -> Iterator[Block]:
        for start in range(0, rows, size):
            stop = min(start + size, rows)
            yield Block([np.array(column[start:stop]) for _, column in columns()], range(start + 1, stop + 1))

    return Table(path, options, names if any(names) else None, len(names), blocks, lambda: rows)
