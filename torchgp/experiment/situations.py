"""The situations in which a file's rows are scored: those that the user states, and those that are found."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from torchgp.errors import TorchGPWarning
from torchgp.model_selection.row_table import RowTable
from torchgp.model_selection.splitters import Blocks, Forward, Groups, Random, Seed, Situation, Splitter
from torchgp.model_selection.structure import Structure, find_structure
from torchgp.tables.inference import Needs, read_training_table
from torchgp.tables.table import Table
from torchgp.tables.typed import TypedTable


def stated_columns(table: Table, rows: TypedTable, names: Sequence[str] | None) -> Any:
    """As a splitter takes them: positions among the inputs, or else their values in the `rows`. None for no names."""
    if not names:
        return None
    names = list(map(table.exact_name, names))
    inputs = rows.schema.input_names
    if set(names) <= set(inputs):
        return tuple(map(inputs.index, names))
    with warnings.catch_warnings(action="ignore", category=TorchGPWarning):  # The first reading gave them.
        warnings.filterwarnings("default", ".*labels that are nearly alike")  # It did not read these columns.
        targets = rows.schema.targets
        needs = Needs(raw=True, classes=rows.schema.classes or None)
        others = read_training_table(table, targets, inputs=names, numeric=targets, needs=needs)
    return others.take(np.searchsorted(others.lines, rows.lines))


@dataclass(frozen=True, eq=False)
class Situations:
    """Of some `rows`. `groups`, `places` and `time` are `stated_columns`, which take the place of what is found."""

    rows: TypedTable
    groups: Any = None
    places: Any = None
    time: Any = None

    def take(self, rows: np.ndarray) -> "Situations":
        """Those of some of the rows."""
        stated = self.groups, self.places, self.time
        taken = (columns.take(rows) if isinstance(columns, TypedTable) else columns for columns in stated)
        return Situations(self.rows.take(rows), *taken)

    @cached_property
    def table(self) -> RowTable:
        return RowTable.read(self.rows, self.rows.y)

    @cached_property
    def structure(self) -> Structure:
        return find_structure(self.table)

    @property
    def stated(self) -> dict[Situation, Any]:
        every = {Situation.FORECAST: self.time, Situation.NEW_GROUPS: self.groups, Situation.FAR_FROM_DATA: self.places}
        return {situation: columns for situation, columns in every.items() if columns is not None}

    @property
    def columns(self) -> dict[Situation, Any]:
        """For each situation that the rows have, what its splitter is given."""
        time = self.structure.time
        found = {
            Situation.NEW_GROUPS: self.structure.groups,
            Situation.FAR_FROM_DATA: self.structure.places,
            Situation.FORECAST: () if time is None else (time,),
        }
        known = {situation: self.stated.get(situation, columns) for situation, columns in found.items()}
        return {Situation.INTERPOLATION: None} | {key: columns for key, columns in known.items() if len(columns)}

    def names(self, situation: Situation) -> list[str]:
        """Of the columns that define it."""
        columns = self.columns.get(situation) or ()
        if isinstance(columns, TypedTable):
            return columns.schema.input_names
        return [self.rows.schema.input_names[position] for position in columns]

    def main(self, forecasts_series: bool = True) -> Situation:
        """The one whose scores come first: one that was stated, or a series' forecast, or else interpolation."""
        if self.stated:
            return next(iter(self.stated))
        return Situation.FORECAST if forecasts_series and self.structure.is_series else Situation.INTERPOLATION

    def splitter(self, situation: Situation, seed: Seed, **size: Any) -> Splitter:
        """`size` is its `folds` or its `fraction`."""
        if situation is Situation.INTERPOLATION:
            return Random(**size, seed=seed)
        columns = self.columns.get(situation)
        if situation is Situation.FORECAST:
            return Forward(columns, **size)
        if situation is Situation.NEW_GROUPS:
            return Groups(columns, **size, seed=seed)
        return Blocks(columns, **size, seed=seed)

    def stated_splitters(self, seed: int) -> list[Splitter] | None:
        """As `cv` for `auto`; None if nothing is stated. A stated split that cannot be made is refused."""
        if not self.stated:
            return None
        splitters = {situation: self.splitter(situation, seed) for situation in self.columns}
        for situation in self.stated:
            splitters[situation].scheme(self.table)
        return list(splitters.values())
