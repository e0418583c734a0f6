"""How a table's columns become a model's inputs. A model file keeps this, so that new tables are read the same way."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from torchgp.errors import InputError, TorchGPWarning, unknown_name
from torchgp.io.tables.cells import CellReader, as_text
from torchgp.io.tables.table import Block, Table, name_key

MAX_CATEGORIES = 50
MAX_DECLARED_CATEGORIES = 2_000


@dataclass(frozen=True)
class Input:
    """One column. A date becomes days since 1970, and a category one indicator for each of its values.

    Text stays as it is.
    """

    name: str
    kind: Literal["number", "date", "category", "text"] = "number"
    categories: tuple[str, ...] = ()

    @property
    def features(self) -> list[str]:
        return [f"{self.name}={label}" for label in self.categories] if self.kind == "category" else [self.name]


@dataclass(frozen=True)
class Schema:
    """A model's inputs and targets.

    `named` is False if the names were made up for columns that had none. `layout` lists every column of the training
    file, so that a later file without a header can be read by position. A `raw` table goes to a model that has an
    encoding of its own, so it keeps its gaps and its text.
    """

    inputs: tuple[Input, ...]
    targets: tuple[str, ...]
    named: bool = True
    layout: tuple[str, ...] = ()
    noise_column: str | None = None
    noise_is_std: bool = False
    raw: bool = False

    @classmethod
    def from_json(cls, values: Mapping[str, Any]) -> "Schema":
        """The inverse of `dataclasses.asdict`."""
        inputs = tuple(Input(each["name"], each["kind"], tuple(each["categories"])) for each in values["inputs"])
        later = values["noise_column"], values.get("noise_is_std", False), values.get("raw", False)
        return cls(inputs, tuple(values["targets"]), values["named"], tuple(values["layout"]), *later)

    @property
    def features(self) -> list[str]:
        """The names of the columns of x."""
        return [feature for column in self.inputs for feature in column.features]

    @property
    def takes_text(self) -> bool:
        return self.inputs[0].kind == "text" and not self.raw

    def summary(self) -> str:
        """The inputs, for a person to check."""
        notes = {"number": "", "date": " (date)", "text": " (text)", "category": " ({} categories)"}
        shown = [column.name + notes[column.kind].format(len(column.categories)) for column in self.inputs[:30]]
        return ", ".join(shown) + (f" and {len(self.inputs) - 30} more" if len(self.inputs) > 30 else "")

    def locate(self, table: Table, given: Sequence[str] | None = None) -> list[int]:
        """Each input's position in `table`: by the user's `given` names, else by name, else by position."""
        names = [column.name for column in self.inputs]
        if given is not None:
            if len(given) != len(names):
                raise InputError(f"The model has {len(names)} inputs ({', '.join(names)}), not {len(given)}.")
            return [table.find(name, by_number=True) for name in given]
        if self.named and table.header is not None:
            positions = [table.find(name) for name in names]
            if len(set(positions)) < len(positions):
                raise InputError(f"{table.path} has one column for two of the inputs {', '.join(names)}.")
            return positions
        first = next(table.blocks(), None) if self.named and table.options.header is None else None
        if first and set(names) <= {as_text(cells[:1])[0].strip() for cells in first.columns}:
            raise InputError(f"{table.path}: the first row could be names or data. Pass --no-header or --header.")
        if table.width not in (len(names), len(self.layout)):
            raise InputError(
                f"{table.path} has {table.width} columns and the model {len(names)} inputs, and the "
                f"{'file' if self.named else 'model'} has no column names. List the inputs, in order, with --inputs."
            )
        if self.named or table.header is not None:
            message = f"{table.path}: columns were matched by position, as {'it' if self.named else 'the model'}"
            warnings.warn(f"{message} has no column names.", TorchGPWarning, stacklevel=2)
        return list(range(table.width)) if table.width == len(names) else [self.layout.index(name) for name in names]

    def locate_other(self, table: Table, name: str) -> int:
        """The position of a target, or of the noise column."""
        by_position = (table.header is None or not self.named) and table.width == len(self.layout)
        return self.layout.index(name) if by_position and name in self.layout else table.find(name, by_number=True)

    def encode(self, reader: CellReader, block: Block, positions: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """x, as rows x features or as a vector of strings; and a rows x inputs mask of what a row cannot lack."""
        if self.takes_text:
            texts = np.array([cell.strip() for cell in as_text(block.columns[positions[0]])], dtype=object)
            return texts, (texts == "")[:, None]
        parts = []
        for column, position in zip(self.inputs, positions, strict=True):
            if column.kind == "text":
                parts.append(np.array(reader.labels(block, position), dtype=object)[:, None])
            elif column.kind == "category":
                parts.append(_indicators(column, reader, block, position))
            else:
                parts.append((reader.dates if column.kind == "date" else reader.numbers)(block, position)[:, None])
        if self.raw:
            return np.hstack(parts), np.zeros((len(block.lines), len(parts)), dtype=bool)
        return np.hstack(parts), np.stack([np.isnan(part[:, 0]) for part in parts], axis=1)


def infer_input(
    reader: CellReader, block: Block, position: int, *, categorical: bool = False, raw: bool = False
) -> Input:
    """Decide what one column of training data is, or refuse it by name."""
    table = reader.table
    name, kind = table.names[position], reader.kind(block, position)
    ignore = f"Leave it out with --ignore {name!r}"
    as_categories = f"pass --categorical {name!r}"
    if kind == "empty":
        raise InputError(f"{table.path}: the column {name!r} has no values. {ignore}.")
    if kind == "date" and not categorical:
        return Input(name, "date")
    if kind == "number" and not categorical:
        reader.numbers(block, position, f" If the column holds codes, {as_categories}.")
        return Input(name)
    if raw:
        return Input(name, "text")
    labels = reader.labels(block, position)
    categories = sorted({label for label in labels if label is not None})
    limit = MAX_DECLARED_CATEGORIES if categorical else min(MAX_CATEGORIES, max(2, len(labels) // 2))
    if len(categories) > limit:
        remedy = "." if categorical else f", use it as the input of a string kernel, or {as_categories}."
        raise InputError(
            f"{table.path}: the column {name!r} has {len(categories):,} different texts in {len(labels):,} rows, "
            f"too many to be categories. {ignore}{remedy}"
        )
    spellings: dict[str, str] = {}
    for label in () if categorical else sorted(categories, key=labels.count, reverse=True):
        if (usual := spellings.setdefault(name_key(label).rstrip("."), label)) != label:
            problem = f"is {label!r} the same as {usual!r}? If so, spell them alike; if not, {as_categories}."
            raise table.bad_cell(block, labels.index(label), position, problem)
    return Input(name, "category", tuple(categories))


def _indicators(column: Input, reader: CellReader, block: Block, position: int) -> np.ndarray:
    labels = reader.labels(block, position)
    codes: dict[str | None, int] = {label: code for code, label in enumerate(column.categories)}
    for label in dict.fromkeys(labels):
        if label is not None and label not in codes:
            alike = [code for code, known in enumerate(column.categories) if name_key(known) == name_key(label)]
            if len(alike) != 1:
                problem = f"{unknown_name('category', label, column.categories)} To leave such rows without a "
                problem += f"prediction, pass --missing {label!r}."
                raise reader.table.bad_cell(block, labels.index(label), position, problem)
            codes[label] = alike[0]
    rows = np.array([codes.get(label, -1) for label in labels])
    return np.where(rows[:, None] < 0, np.nan, rows[:, None] == np.arange(len(column.categories)))
