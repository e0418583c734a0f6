"""What a model knows of its training table, so that it reads later ones the same way. A `TableEncoder` holds one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from torchgp.errors import InputError, Option
from torchgp.runtime.progress import warn
from torchgp.tables.cells.column import Spelling
from torchgp.tables.columns import Column, NewCategory, changed_fields
from torchgp.tables.reader import as_text
from torchgp.tables.table import Table
from torchgp.tables.value_columns import Classes, ValueColumns

_MOST_SHOWN = 30
_NOTES = {"number": "", "date": " (date)", "time": " (time of day)"}


@dataclass(frozen=True)
class Schema:
    """A model's columns. All but the first two fields, and `layout`, are known only of a file.

    Attributes:
        named: False if the names were made up, for columns that had none.
        layout: Every column of the file, or of a data frame that had a row counter, so that a later table without
            names can be read by position.
        other_columns: The targets, the noise and the `value_columns`, for their spellings.
        missing: The user's own marks for a missing value.
        classes: The targets' two labels, which are read as 0 and 1.
    """

    inputs: tuple[Column, ...]
    named: bool = True
    targets: tuple[str, ...] = ()
    layout: tuple[str, ...] = ()
    noise_column: str | None = None
    noise_is_std: bool = False
    other_columns: tuple[Column, ...] = ()
    missing: tuple[str, ...] = ()
    value_columns: ValueColumns = ()
    classes: Classes = ()

    @classmethod
    def from_spec(cls, spec: Mapping[str, Any]) -> "Schema":
        """The inverse of `spec`."""
        table = dict(spec.get("table") or {})
        lists = {key: tuple(table.pop(key, ())) for key in ("targets", "layout", "missing", "classes")}
        lists["value_columns"] = tuple(map(tuple, table.pop("value_columns", ())))
        other_columns = tuple(map(Column.from_spec, table.pop("other_columns", ())))
        inputs = tuple(map(Column.from_spec, spec["inputs"]))
        return cls(inputs, spec.get("named", True), other_columns=other_columns, **lists, **table)  # type: ignore[arg-type]

    def spec(self) -> dict[str, Any]:
        """As plain data. What is known only of a file is under "table"."""
        spec = {"inputs": [column.spec() for column in self.inputs], "named": self.named}
        table = {key: value for key, value in changed_fields(self).items() if key not in spec}
        if self.other_columns:
            table["other_columns"] = [column.spec() for column in self.other_columns]
        return spec | {"table": table} if table else spec

    @property
    def input_names(self) -> list[str]:
        return [column.name for column in self.inputs]

    @property
    def frame_layout(self) -> tuple[str, ...]:
        """The `layout`, unless it is a file's, which has the targets too."""
        return () if self.targets else self.layout

    @cached_property
    def features(self) -> list[str]:
        """The names of the columns that the kernel sees."""
        return [feature for column in self.inputs for feature in column.features]

    @property
    def takes_text(self) -> bool:
        return self.inputs[0].kind == "text"

    def allowing_new_categories(self) -> "Schema":
        """A copy that averages the predictions where this one refuses."""
        inputs = tuple(
            replace(column, new_category=NewCategory.AVERAGE_PREDICTIONS) if column.one_hot else column
            for column in self.inputs
        )
        return replace(self, inputs=inputs)

    def with_value_columns(self, columns: ValueColumns) -> "Schema":
        """A copy in which these take the place of any for the same keywords."""
        kept = (column for column in self.value_columns if column[0] not in dict(columns))
        return replace(self, value_columns=(*kept, *columns))

    @cached_property
    def spellings(self) -> dict[str, Spelling]:
        return {column.name: column.spelling for column in (*self.inputs, *self.other_columns)}

    def label(self, name: str) -> str:
        """A column's name, with any unit that was dropped from its numbers."""
        unit = self.spellings.get(name, Spelling()).unit
        return f"{name} ({unit})" if unit else name

    def summary(self) -> str:
        """The inputs, for a person to check."""
        shown = ", ".join(self.label(column.name) + _note(column) for column in self.inputs[:_MOST_SHOWN])
        others = len(self.inputs) - _MOST_SHOWN
        return f"{shown} and {others} more" if others > 0 else shown

    def locate(self, table: Table, given: Sequence[str] | None = None) -> list[int]:
        """Each input's position in `table`: by the user's `given` names, else by name, else by position."""
        names = self.input_names
        if given is not None:
            if len(given) != len(names):
                raise InputError(f"The model has {len(names)} inputs ({', '.join(names)}), not {len(given)}.")
            return [table.find(name, by_number=True) for name in given]
        if not self.named or table.header is None:
            return self._locate_by_position(table)
        positions = [table.find(name) for name in names]
        if len(set(positions)) < len(positions):
            raise InputError(f"{table.path} has one column for two of the inputs {', '.join(names)}.")
        return positions

    def _locate_by_position(self, table: Table) -> list[int]:
        names = self.input_names
        first_block = next(table.blocks(), None) if self.named and table.options.header is None else None
        if first_block and set(names) <= {as_text(cells[:1])[0].strip() for cells in first_block.columns}:
            advice = f"Pass {Option('header', False)} or {Option('header', True)}."
            raise InputError(f"{table.path}: the first row could be names or data. {advice}")
        nameless = "the file" if self.named else "the model"
        if table.width not in (len(names), len(self.layout)):
            raise InputError(
                f"{table.path} has {table.width} columns and the model {len(names)} inputs, and {nameless} has no "
                f"column names. List the inputs, in order, with {Option('inputs')}."
            )
        if self.named or table.header is not None:
            warn(f"{table.path}: columns were matched by position, as {nameless} has no column names.")
        return list(range(table.width)) if table.width == len(names) else [self.layout.index(name) for name in names]

    def locate_other(self, table: Table, name: str) -> int:
        """The position of a column that is no input."""
        by_position = (table.header is None or not self.named) and table.width == len(self.layout)
        return self.layout.index(name) if by_position and name in self.layout else table.find(name, by_number=True)


def _note(column: Column) -> str:
    if column.kind == "category" and column.levels:
        return f" ({len(column.levels)} categories)"
    return _NOTES.get(column.kind, " (text)")


def made_up_names(count: int) -> list[str]:
    """For columns that have none."""
    return [f"column{number}" for number in range(1, count + 1)]
