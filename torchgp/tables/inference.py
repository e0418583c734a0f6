"""Deciding, once and from the training rows, what each column is."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from torchgp.errors import InputError, Option
from torchgp.tables.cells.column import ColumnReader
from torchgp.tables.cells.kinds import MOST_MARKS, Kind, most_categories
from torchgp.tables.columns import Column, NewCategory
from torchgp.tables.labels import Warn, spelling_problem
from torchgp.tables.opening import read_whole
from torchgp.tables.reader import CellReader, as_labels
from torchgp.tables.schema import Schema
from torchgp.tables.suspects import find_row_counters, names_a_deviation, names_a_variance, repeated_mark
from torchgp.tables.table import BadCell, Block, Table
from torchgp.tables.typed import Positions, TypedTable, complete_rows, typed_rows
from torchgp.tables.value_columns import Classes, ValueColumns, find_classes, positions_of

AsksFor = Callable[[str, int], bool]
"""Whether a model needs the column of this name, among so many inputs, even if it is a row counter."""


def asks_for_nothing(name: str, inputs: int) -> bool:
    return False


@dataclass(frozen=True)
class Needs:
    """What a model needs of its training table.

    Attributes:
        takes_text: The one input is for a string kernel.
        raw: The model chooses the features itself, and so takes gaps and any text.
        counts: The targets are counts, so one that is large and repeated is no mark for a missing value.
        classes: The targets' two labels, if they may have any. Empty leaves them to be found.
    """

    takes_text: bool = False
    raw: bool = False
    counts: bool = False
    classes: Classes | None = None
    asks_for: AsksFor = field(default=asks_for_nothing, compare=False)


PLAIN_NEEDS = Needs()


class TypedColumn(NamedTuple):
    column: Column
    values: np.ndarray


def type_column(reader: CellReader, block: Block, position: int, kind: Kind, hint: str = "") -> TypedColumn:
    """Parse a column that holds `kind`. It takes gaps and any label, since its features are still to be chosen."""
    name = reader.table.names[position]
    if kind == "words":
        column = Column(name, "category", new_category=NewCategory.AVERAGE_FEATURES)
        return TypedColumn(column, reader.parse(block, position, column))
    column = Column(name, "number" if kind == "empty" else kind, gaps=True)
    values = reader.parse(block, position, column, hint)
    return TypedColumn(replace(column, spelling=reader.spelling(block, position)), values)


def type_any_column(reader: CellReader, block: Block, position: int, kind: Kind) -> TypedColumn:
    """`type_column`, for a model that takes gaps and text. A few odd cells are gaps, and many make it text."""
    try:
        return type_column(reader, block, position, kind)
    except BadCell as error:
        if error.is_ambiguous:
            raise
        problem = error.problem
    name = reader.table.names[position]
    numeric_kind = "number" if kind in ("empty", "words") else kind
    values = reader.values_or_gaps(block, position, numeric_kind)
    odd_cells = reader.odd_cells(position)
    count = sum(odd_cells.values())
    present = values[~np.isnan(values)]
    # Among a few different numbers, a common word is one more level, such as "3+".
    are_marks = len(odd_cells) <= MOST_MARKS and (len(np.unique(present)) >= 8 or np.any(present % 1))
    if count > len(values) / 10 and not are_marks:
        reader.warn(f"column {name!r} is read as text. If it holds {kind}s: {problem}")
        return type_column(reader, block, position, "words")
    examples = ", ".join(f"{cell!r:.40}" for cell in list(odd_cells)[:MOST_MARKS])
    reader.warn(f"{count:,} cell(s) of {name!r} hold no {kind}, and were taken as gaps: {examples}.")
    spelling = replace(reader.spelling(block, position), odd_cells=True)
    return TypedColumn(Column(name, numeric_kind, gaps=True, spelling=spelling), values)


def without_row_counters(typed: Sequence[TypedColumn], is_asked_for: AsksFor, warn: Warn) -> list[TypedColumn]:
    """The inputs that do more than number the rows."""
    names = [column.name for column, _ in typed]
    numbers = {column.name: values for column, values in typed if column.kind == "number"}
    counters, suspects = find_row_counters(numbers, len(names), lambda name: is_asked_for(name, len(names)))
    for name in counters:
        remedy = Option("numeric", name, python="it under another name, or in a kernel's columns")
        warn(f"{name!r} only numbers the rows, and was left out. To use it, pass {remedy}.")
    for name in suspects:
        remedy = Option("ignore", name, python="x without it")
        warn(f"{name!r} is used as an input. If it only labels rows, pass {remedy}.")
    return [column for column, name in zip(typed, names, strict=True) if name not in counters]


def training_labels(values: np.ndarray) -> list[str]:
    """With "" for a gap, which NA is unless it stands beside codes such as EU."""
    return ColumnReader("").labels([label or "" for label in values])


def warn_of_spellings(typed: TypedColumn, warn: Warn) -> None:
    """For a column that was not declared a category. In one that was, each spelling is meant."""
    problem = spelling_problem(typed.values, typed.column.name) if typed.column.kind == "category" else None
    if problem:
        warn(problem)


def with_plain_features(typed: TypedColumn, declared: bool, source: object, advice: str) -> TypedColumn:
    """The column as its own value, or as an indicator for each label. One `declared` a category may have more."""
    if typed.column.kind != "category":
        return TypedColumn(replace(typed.column, gaps=False), typed.values)
    labels = training_labels(typed.values)
    levels = tuple(sorted(set(labels)))
    if len(set(levels) - {""}) > most_categories(len(labels), declared):
        raise InputError(
            f"{source}: the column {typed.column.name!r} has {len(levels):,} different texts in {len(labels):,} rows, "
            f"too many to be categories. {advice}"
        )
    return TypedColumn(replace(typed.column, levels=levels, new_category=NewCategory.REFUSE), as_labels(labels))


def read_training_table(
    table: Table,
    targets: Sequence[str],
    *,
    inputs: Sequence[str] | None = None,
    ignore: Sequence[str] = (),
    categorical: Sequence[str] = (),
    numeric: Sequence[str] = (),
    noise_column: str | None = None,
    noise_std_column: str | None = None,
    value_columns: ValueColumns = (),
    needs: Needs = PLAIN_NEEDS,
) -> TypedTable:
    """Read a file of training data. Unless `inputs` are named, every other column but a row counter is one."""

    def find(names: Sequence[str]) -> list[int]:
        return [table.find(name, by_number=True) for name in names]

    if noise_column and noise_std_column:
        raise InputError("Name one column of known noise: either variances or standard deviations.")
    target_positions = find(targets)
    noise_positions = find([name for name in (noise_column, noise_std_column) if name])
    _check_noise_name(table, noise_column, noise_std_column)
    value_positions = positions_of(value_columns, lambda name: table.find(name, by_number=True))
    others = target_positions + noise_positions + [at for columns in value_positions.values() for at in columns]
    ignored = find(ignore)
    declared: dict[int, Kind] = dict.fromkeys(find(categorical), "words")
    declared.update(dict.fromkeys(find(numeric), "number"))
    input_positions = find(inputs or ())
    block = read_whole(table)
    reader = CellReader(table)
    if inputs is None:
        unused = (position for position in range(table.width) if position not in others + ignored)
        input_positions = [position for position in unused if not _is_row_label(reader, block, position)]
    input_positions = [position for position in input_positions if position not in ignored]
    _check_positions(table, input_positions, others)

    if needs.takes_text:
        typed = [_type_text(reader, block, input_positions)]
    else:
        typed = [_type_input(reader, block, at, declared.get(at), needs.raw) for at in input_positions]
    if inputs is None:
        chosen = {table.names[position] for position in declared}
        typed = without_row_counters(
            typed, lambda name, count: name in chosen or needs.asks_for(name, count), reader.warn
        )
        input_positions = find([column.name for column, _ in typed])
    positions = Positions(input_positions, target_positions, next(iter(noise_positions), None), value_positions)
    classes = None if "trials" in value_positions else needs.classes
    schema = Schema(
        tuple(column for column, _ in typed),
        named=table.header is not None,
        targets=tuple(table.names[position] for position in target_positions),
        layout=tuple(table.names),
        noise_column=None if positions.noise is None else table.names[positions.noise],
        noise_is_std=bool(noise_std_column),
        missing=reader.missing,
        value_columns=tuple((key, table.names[at]) for key, columns in value_positions.items() for at in columns),
        classes=() if classes is None else classes or find_classes(reader, block, target_positions),
    )
    for position, (column, numbers) in zip(input_positions, typed, strict=True):
        if column.kind == "number" and position not in declared:
            _refuse_mark(table, column.name, numbers)
    rows = typed_rows(schema, reader, block, positions, [values for _, values in typed])
    for position, y in zip(target_positions, rows.y.T, strict=True):
        if position not in declared and not needs.counts:
            _refuse_mark(table, table.names[position], y, rows.known_noise_variance)
    other_columns = tuple(Column(table.names[at], spelling=reader.spelling(block, at)) for at in others)
    return replace(complete_rows(table, rows, positions), schema=replace(schema, other_columns=other_columns))


def _is_row_label(reader: CellReader, block: Block, position: int) -> bool:
    """Whether a column is empty padding or the unnamed index of pandas or R."""
    header = reader.table.header
    name = header[position] if header else ""
    if not name and reader.kind(block, position) == "empty":
        return True
    if header is not None and re.fullmatch(r"(Unnamed: \d+)?", name):
        reader.warn(f"column {position + 1} has no name, and was left out. To use it, list it in {Option('inputs')}.")
        return True
    return False


def _check_positions(table: Table, inputs: list[int], others: list[int]) -> None:
    names = table.names
    for position, count in Counter(inputs + others).items():
        table.find(names[position])  # It refuses a name that two columns share.
        if count > 1:
            raise InputError(f"{table.path}: the column {names[position]!r} is named twice among inputs and targets.")
    if not inputs:
        raise InputError(f"{table.path} has no input columns beside the target. Its columns: {', '.join(names)}.")


def _type_text(reader: CellReader, block: Block, positions: list[int]) -> TypedColumn:
    if len(positions) > 1:
        raise InputError(f"A string kernel takes one column of text. Name it with {Option('inputs', 'COLUMN')}.")
    column = Column(reader.table.names[positions[0]], "text")
    return TypedColumn(column, reader.parse(block, positions[0], column))


def _type_input(reader: CellReader, block: Block, position: int, declared: Kind | None, raw: bool) -> TypedColumn:
    table = reader.table
    name = table.names[position]
    leave_out = f"Leave it out with {Option('ignore', name)}"
    declare = f"pass {Option('categorical', name)}"
    found = reader.kind(block, position)
    if found == "empty":
        raise InputError(f"{table.path}: the column {name!r} has no values. {leave_out}.")
    kind = declared or found
    if raw and not declared:
        typed = type_any_column(reader, block, position, kind)
        warn_of_spellings(typed, reader.warn)
        return typed
    hint = f" If the column holds codes, {declare}." if kind == "number" else ""
    typed = type_column(reader, block, position, kind, hint)
    if raw:
        return typed
    advice = f"{leave_out}." if declared else f"{leave_out}, use it as the input of a string kernel, or {declare}."
    if not declared:
        warn_of_spellings(typed, reader.warn)
    return with_plain_features(typed, declared is not None, table.path, advice)


def _refuse_mark(table: Table, name: str, values: np.ndarray, known_variance: np.ndarray | None = None) -> None:
    mark = repeated_mark(values, known_variance)
    if mark is not None:
        raise InputError(
            f"{table.path}: {name!r} repeats the value {mark:.15g}, far from its others. If it stands for a "
            f"missing value, pass {Option('missing', f'{mark:.15g}')}; if it is real, {Option('numeric', name)}."
        )


def _check_noise_name(table: Table, of_variances: str | None, of_deviations: str | None) -> None:
    """A column that is given by its number has no name to doubt."""
    if of_variances and names_a_deviation(of_variances):
        name = of_variances
        likely = f"standard deviations, as its name suggests, pass {Option('noise_std_column', name)}"
        option = "noise_column"
    elif of_deviations and names_a_variance(of_deviations):
        name = of_deviations
        likely = f"variances, as its name suggests, pass {Option('noise_column', name)}"
        option = "noise_std_column"
    else:
        return
    by_number = Option(option, table.find(name) + 1)
    raise InputError(f"{table.path}: if {name!r} holds {likely}. If not, give it by its number: {by_number}.")
