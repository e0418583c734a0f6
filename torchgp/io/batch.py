"""Predictions from file to file, in blocks of rows. One is read and one written while another is computed."""

import functools
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing, nullcontext
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from torchgp.errors import InputError, Option
from torchgp.io.pipeline import leaving_a_core, read_ahead, write_behind
from torchgp.io.predicted import column_names, predict_means, predict_rows, predicted_columns
from torchgp.posterior.posterior import Posterior
from torchgp.runtime.progress import bar, warn
from torchgp.storage.atomic import PathLike, check_destination, replacing
from torchgp.tables.schema import Schema
from torchgp.tables.table import Cells, Table, block_rows
from torchgp.tables.typed import Positions, RowReader, TypedTable
from torchgp.tables.value_columns import SIZES, VALUE_OPTIONS, ValuePositions, positions_of
from torchgp.tables.writer import writer_for

_TRAINING_ROWS_PER_CELL = 5
"""Up to about this size of model, reading and writing are a large share of the work, and need a core of their own."""


@dataclass(frozen=True)
class _ReadBlock:
    """The `kept` columns of a block, a mask of its `complete` rows, and those `rows` alone."""

    kept: list[Cells]
    complete: np.ndarray
    rows: TypedTable


@dataclass
class RowCounts:
    """The rows that were written, and those of them that lacked an input and so have no prediction."""

    written: int = 0
    incomplete: int = 0


def predict_file(
    posterior: Posterior,
    schema: Schema,
    table: Table,
    out: PathLike,
    *,
    keep: Sequence[str] = (),
    inputs: Sequence[str] | None = None,
    variance: str = "exact",
    progress: bool | None = None,
    allow_unseen: bool = False,
) -> RowCounts:
    """Write a row for each row of `table`.

    `keep` names columns to copy as they are, and `variance="none"` writes only the means.
    """
    check_destination(out, [table.path])
    if allow_unseen:
        schema = schema.allowing_new_categories()
    input_positions = schema.locate(table, inputs)
    kept = list(dict.fromkeys(table.find(name, by_number=True) for name in keep))
    kept_names = [table.names[position] for position in kept]
    predicted_names = column_names(schema.targets, means_only=variance == "none")
    for name in set(kept_names) & set(predicted_names):
        raise InputError(f"{table.path}: the column {name!r} cannot be kept, as a predicted column has that name.")
    noise_position = None if variance == "none" else _noise_position(schema, table)
    positions = Positions(input_positions, noise=noise_position, values=_size_positions(posterior, schema, table))
    reader = RowReader(table, schema, positions)
    counts = RowCounts()

    def read() -> Generator[_ReadBlock, None, None]:
        size = block_rows(len(schema.features))  # One column of categories can become thousands of features.
        for block in (piece for whole in table.blocks() for piece in whole.pieces(size)):
            rows = reader.rows(block)
            if reader.refuses:  # The rest is only read, so that the error can name every new category.
                continue
            complete = np.asarray(~rows.input_gaps().any(axis=0))
            for sizes in rows.row_values.values():
                complete &= ~np.isnan(sizes).any(axis=1)
            yield _ReadBlock([block.columns[position] for position in kept], complete, rows.take(complete))

    def predict(rows: TypedTable) -> Sequence[np.ndarray]:
        with rows.naming_lines():
            if variance == "none":
                return list(predict_means(posterior, rows).T)
            return predicted_columns(predict_rows(posterior, rows, variance), rows)

    def predicted(blocks: Iterator[_ReadBlock]) -> Generator[list[Cells], None, None]:
        with bar("Predicting", None, progress, "row") as shown:
            shown.total = None if shown.disable else table.count_rows() or None
            for block in blocks:
                count = len(block.complete)
                values = np.full((len(predicted_names), count), np.nan)
                if block.complete.any():
                    values[:, block.complete] = predict(block.rows)
                yield [*block.kept, *values]
                counts.written += count
                counts.incomplete += count - len(block.rows)
                shown.update(count)
        reader.report_new_categories()

    write = writer_for(Path(out))
    ahead = read_ahead(read())
    is_small = len(posterior.dataset.x) <= _TRAINING_ROWS_PER_CELL * table.width
    cores = leaving_a_core() if is_small else nullcontext()
    # This thread puts the file in its place, so that an interruption up to that moment leaves the earlier one.
    with cores, replacing(out) as partial, closing(ahead) as blocks, closing(predicted(blocks)) as results:
        write_behind(functools.partial(write, partial, Path(out), kept_names + predicted_names), results)
    return counts


def _size_positions(posterior: Posterior, schema: Schema, table: Table) -> ValuePositions:
    """Those of the exposure or the trials. Without them a prediction is a rate, and a warning says so."""
    columns = tuple(column for column in schema.value_columns if column[0] in SIZES)
    try:
        positions = positions_of(columns, lambda name: schema.locate_other(table, name))
    except InputError:
        positions = {}
    for keyword in SIZES:
        if keyword in posterior.dataset.row_data and keyword not in positions:
            warn(f"{table.path} gives no {keyword}, so 1 is assumed. {Option(VALUE_OPTIONS[keyword])} names a column.")
    return positions


def _noise_position(schema: Schema, table: Table) -> int | None:
    if schema.noise_column is None:
        return None
    try:
        return schema.locate_other(table, schema.noise_column)
    except InputError:
        warn(f"{table.path} has no column {schema.noise_column!r}, so observed_std leaves out the known noise.")
        return None
