"""A file's rows, parsed as a schema says: the form in which commands hold them, and hand them to a model."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np

from torchgp.errors import InputError, Option, RowError, unknown_name
from torchgp.runtime.progress import warn
from torchgp.tables.cells.column import Spelling
from torchgp.tables.columns import Column, NewCategory
from torchgp.tables.labels import matched_labels
from torchgp.tables.opening import read_whole
from torchgp.tables.reader import CellReader
from torchgp.tables.schema import Schema
from torchgp.tables.table import Block, Table, name_key
from torchgp.tables.value_columns import NEEDED_TO_SCORE, RowValues, ValuePositions, positions_of, read_target

_MOST_NOTED = 1_000
_MOST_NAMED = 20


@dataclass(frozen=True)
class TypedTable:
    """Parsed rows. A model takes them as its x, and does not parse them again.

    Attributes:
        x: Rows x inputs, with NaN or None for a gap. Its type is float, unless some input holds strings.
        y: Rows x targets.
        lines: Where in its file each row was.
        row_values: Those of the schema's `value_columns`.
    """

    schema: Schema
    x: np.ndarray
    y: np.ndarray
    lines: np.ndarray
    known_noise_variance: np.ndarray | None = None
    row_values: RowValues = field(default_factory=dict)

    @classmethod
    def of_inputs(cls, schema: Schema, x: np.ndarray) -> "TypedTable":
        return cls(schema, x, np.empty((len(x), 0)), np.arange(len(x)))

    def __len__(self) -> int:
        return len(self.x)

    def take(self, rows: np.ndarray) -> "TypedTable":
        """The rows that an index or a mask selects."""
        noise = None if self.known_noise_variance is None else self.known_noise_variance[rows]
        row_values = {keyword: values[rows] for keyword, values in self.row_values.items()}
        return TypedTable(self.schema, self.x[rows], self.y[rows], self.lines[rows], noise, row_values)

    def of_target(self, place: int) -> "TypedTable":
        """With one of the targets alone."""
        row_values = dict(self.row_values)
        for keyword in row_values.keys() & NEEDED_TO_SCORE:
            row_values[keyword] = np.broadcast_to(row_values[keyword], self.y.shape)[:, [place]]
        return replace(self, y=self.y[:, [place]], row_values=row_values)

    def input_gaps(self) -> np.ndarray:
        """Inputs x rows: where a gap keeps the row from being used."""
        gaps = np.zeros(self.x.T.shape, dtype=bool)
        for place, (column, values) in enumerate(zip(self.schema.inputs, self.x.T, strict=True)):
            if not column.takes_gaps:
                gaps[place] = np.isnan(values.astype(float)) if column.numeric else ~values.astype(bool)
        return gaps

    @contextmanager
    def naming_lines(self) -> Iterator[None]:
        """Around a call that is given these rows, and no others. Its errors name a row by its line in the file."""
        try:
            yield
        except RowError as error:
            raise InputError(error.at(f"line {self.lines[error.row]}")) from None

    def one_hot(self) -> np.ndarray:
        """x, with each one-hot category as its indicators, and a string kernel's input as a vector."""
        if self.schema.takes_text:
            return self.x[:, 0]
        if self.x.dtype != object:
            return self.x
        parts = []
        for column, values in zip(self.schema.inputs, self.x.T, strict=True):
            if column.one_hot:
                parts.append((level_numbers(values, column)[:, None] == np.arange(len(column.levels))).astype(float))
            else:
                parts.append(values.astype(float if column.numeric else object)[:, None])
        return np.hstack(parts)


def with_gradients_by_input(rows: TypedTable) -> RowValues:
    """Its `row_values`. A file has gradients for the numeric inputs alone, so the others get NaN."""
    given = rows.row_values.get("gradients")
    if given is None:
        return rows.row_values
    names = [column.name for column in rows.schema.inputs if column.numeric]
    if given.shape[1] != len(names):
        raise InputError(
            f"{Option('gradient_column')} must name {len(names)} column(s), one for each of {', '.join(names)}; "
            f"not {given.shape[1]}. A column may be empty. Leave out one that is no input with {Option('ignore')}."
        )
    gradients = np.full(rows.x.shape, np.nan)
    gradients[:, [column.numeric for column in rows.schema.inputs]] = given
    return {**rows.row_values, "gradients": gradients}


def level_numbers(labels: np.ndarray, column: Column) -> np.ndarray:
    """Each label's place among the column's levels, or -1."""
    numbers = {level: number for number, level in enumerate(column.levels)}
    return np.array([numbers.get(label or "", -1) for label in labels], dtype=np.int64)


@dataclass(frozen=True)
class Positions:
    """Where the columns that will be read stand in a table. `values` are those of the `value_columns`, by keyword."""

    inputs: Sequence[int]
    targets: Sequence[int] = ()
    noise: int | None = None
    values: ValuePositions = field(default_factory=dict)


class RowReader:
    """Parses a later table as a model's `schema` says, block after block."""

    def __init__(self, table: Table, schema: Schema, positions: Positions) -> None:
        self._schema = schema
        self._positions = positions
        names = dict(zip(positions.inputs, schema.input_names, strict=True))
        names |= zip(positions.targets, schema.targets, strict=False)
        if positions.noise is not None and schema.noise_column is not None:
            names[positions.noise] = schema.noise_column
        for keyword, columns in positions.values.items():
            names |= zip(columns, (name for key, name in schema.value_columns if key == keyword), strict=True)
        kept = {position: schema.spellings.get(name, Spelling()) for position, name in names.items()}
        forgets_marks = "" in table.options.missing
        self.cells = CellReader(table, kept, () if forgets_marks else schema.missing)
        self._inputs = list(zip(positions.inputs, schema.inputs, strict=True))
        # For each column by its position, the line on which each new category first occurs.
        self._new_categories: dict[int, dict[str, int]] = {}

    def rows(self, block: Block) -> TypedTable:
        """All of them, with their gaps."""
        return typed_rows(self._schema, self.cells, block, self._positions, self.inputs(block))

    def inputs(self, block: Block) -> list[np.ndarray]:
        """The values of each input."""
        parsed = []
        for position, column in self._inputs:
            values = self.cells.parse(block, position, column)
            if column.kind == "category":
                values = matched_labels(values, column, self.cells.warn)
            if column.one_hot:
                self._note_new(values, block, position, column)
            parsed.append(values)
        return parsed

    def _note_new(self, labels: np.ndarray, block: Block, position: int, column: Column) -> None:
        for row in np.flatnonzero((level_numbers(labels, column) < 0) & labels.astype(bool)).tolist():
            noted = self._new_categories.setdefault(position, {})
            if len(noted) < _MOST_NOTED:
                noted.setdefault(labels[row], block.lines[row])

    @property
    def refuses(self) -> bool:
        """Whether `report_new_categories` will raise."""
        with_new = (column for position, column in self._inputs if position in self._new_categories)
        return any(column.new_category is NewCategory.REFUSE for column in with_new)

    def report_new_categories(self) -> None:
        """Name all those that were met, in one error or one warning."""
        columns = dict(self._inputs)
        found = " And ".join(self._describe(position, columns[position]) for position in self._new_categories)
        if self.refuses:
            advice = f"To predict such rows too, pass {Option('allow_unseen', True)}."
            raise InputError(f"{self.cells.table.path}, {found} {advice}")
        if found:
            self.cells.warn(f"{found} Such rows were predicted from all the known ones, with wider intervals.")

    def _describe(self, position: int, column: Column) -> str:
        table = self.cells.table
        lines = self._new_categories[position]
        first, *others = list(lines)[:_MOST_NAMED]
        text = f"{table.line_word} {lines[first]}, column {table.names[position]!r}: "
        text += str(unknown_name("category", first, filter(None, column.levels)))
        if not others:
            return text
        text += f" Also unknown: {', '.join(f'{label!r:.40}' for label in others)}"
        if len(lines) > _MOST_NAMED:
            text += f", and {len(lines) - _MOST_NAMED:,}{'+' if len(lines) == _MOST_NOTED else ''} more"
        return text + "."


def read_test_table(
    table: Table,
    schema: Schema,
    inputs: Sequence[str] | None = None,
    targets: Sequence[str] | None = None,
    allow_unseen: bool = False,
) -> TypedTable:
    """Read test data as `schema`'s training data were read. `inputs` and `targets` are this table's own names."""
    if allow_unseen:
        schema = schema.allowing_new_categories()
    target_positions = _locate_targets(table, schema, targets)
    by_name = schema.named and table.header is not None
    if inputs is None and not by_name and table.width == len(schema.inputs) + len(schema.targets):
        inputs = [name for position, name in enumerate(table.names) if position not in target_positions]
        if schema.named or table.header is not None:
            warn(f"{table.path}: the model's inputs were taken to be {', '.join(inputs)}, in this order.")
    input_positions = schema.locate(table, inputs)
    if set(target_positions) & set(input_positions):
        raise InputError(f"{table.path} has no column for the target beside the model's inputs.")
    noise_position = None if schema.noise_column is None else schema.locate_other(table, schema.noise_column)
    positions = Positions(input_positions, target_positions, noise_position, _locate_values(table, schema))
    reader = RowReader(table, schema, positions)
    rows = complete_rows(table, reader.rows(read_whole(table)), positions)
    reader.report_new_categories()
    return rows


def _locate_values(table: Table, schema: Schema) -> ValuePositions:
    """Those that scores need, and the weights if the table has them."""
    known = set(map(name_key, table.names))
    wanted = tuple(
        (keyword, name)
        for keyword, name in schema.value_columns
        if keyword in NEEDED_TO_SCORE or (keyword == "sample_weight" and name_key(name) in known)
    )
    return positions_of(wanted, lambda name: schema.locate_other(table, name))


def _locate_targets(table: Table, schema: Schema, given: Sequence[str] | None) -> list[int]:
    count = len(schema.targets)
    if given is not None and len(given) != count:
        raise InputError(f"The model has {count} target(s), not {len(given)}.")
    if given is None and table.header is None and table.width == len(schema.inputs) + count != len(schema.layout):
        given = table.names[-count:]
    try:
        return [schema.locate_other(table, name) for name in given or schema.targets]
    except InputError as error:
        raise InputError(f"{error} Name the true values with {Option('target')}.") from None


def typed_rows(
    schema: Schema, reader: CellReader, block: Block, positions: Positions, inputs: Sequence[np.ndarray]
) -> TypedTable:
    """The values of the `inputs`, which are parsed already, with those of the block's other columns."""
    y = np.empty((len(block.lines), len(positions.targets)))
    for place, position in enumerate(positions.targets):
        y[:, place] = read_target(reader, block, position, schema.classes)
    variances = None if positions.noise is None else reader.variances(block, positions.noise, schema.noise_is_std)
    row_values = {
        keyword: np.stack([reader.values(block, position) for position in columns], axis=1)
        for keyword, columns in positions.values.items()
    }
    return TypedTable(schema, np.stack(inputs, axis=1), y, np.asarray(block.lines), variances, row_values)


def complete_rows(table: Table, rows: TypedTable, positions: Positions) -> TypedTable:
    """Those that have a target, and all else that it needs. The others are counted in a warning."""
    gaps = dict(zip(positions.inputs, rows.input_gaps(), strict=True))
    gaps |= dict.fromkeys(positions.targets, np.isnan(rows.y).all(axis=1))
    if positions.noise is not None and rows.known_noise_variance is not None:
        gaps[positions.noise] = np.isnan(rows.known_noise_variance)
    for keyword, values in rows.row_values.items():
        if keyword != "gradients":  # Any of those may be missing.
            gaps[positions.values[keyword][0]] = np.isnan(values).all(axis=1)
    incomplete = np.any(list(gaps.values()), axis=0)
    counts = ", ".join(f"{gap.sum():,} in {table.names[position]!r}" for position, gap in gaps.items() if gap.any())
    if incomplete.all():
        raise InputError(f"{table.path} has no complete row. Missing values: {counts}.")
    complete = rows.take(~incomplete)
    for position, target in zip(positions.targets, complete.y.T, strict=True):
        if np.isnan(target).all():
            raise InputError(f"{table.path}: the target {table.names[position]!r} has no values.")
    if incomplete.any():
        warn(
            f"{table.path}: left out {incomplete.sum():,} of {len(rows):,} rows for missing values ({counts}); "
            f"the first is {table.line_word} {rows.lines[incomplete][0]}."
        )
    return complete
