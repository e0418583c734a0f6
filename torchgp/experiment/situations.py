"""The situations in which a file's rows are scored: those that the user states, and those that are found."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from torchgp.errors import TorchGPWarning
from torchgp.inputs import as_tensor
from torchgp.io.predicted import Predicted
from torchgp.model_selection.naive import calendar_period, seasonal_naive
from torchgp.model_selection.row_table import RowTable
from torchgp.model_selection.splitters import Situation, choose_columns
from torchgp.model_selection.structure import Structure, find_structure, series_labels
from torchgp.posterior.prediction import Prediction
from torchgp.records import Fold
from torchgp.tables.inference import read_training_table
from torchgp.tables.table import Table
from torchgp.tables.typed import TypedTable
from torchgp.tables.value_columns import TargetKind


def stated_columns(table: Table, rows: TypedTable, names: Sequence[str] | None) -> Any:
    """As a splitter takes them: positions among the inputs, or else their values in the `rows`. None for no names."""
    if not names:
        return None
    names = [table.names[table.find(name, by_number=True)] for name in names]
    inputs = rows.schema.input_names
    if set(names) <= set(inputs):
        return tuple(map(inputs.index, names))
    with warnings.catch_warnings(action="ignore", category=TorchGPWarning):  # The first reading gave them.
        targets = rows.schema.targets
        kind = TargetKind(classes=rows.schema.classes or None)
        others = read_training_table(table, targets, inputs=names, numeric=targets, target_kind=kind, raw=True)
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

    def main(self, forecasts_series: bool = True) -> Situation:
        """The one whose scores come first: one that was stated, or a series' forecast, or else interpolation."""
        if self.stated:
            return next(iter(self.stated))
        return Situation.FORECAST if forecasts_series and self.structure.is_series else Situation.INTERPOLATION

    def naive_forecast(self, fold: Fold) -> Predicted | None:
        """The seasonal naive one, for each series and target. None unless the rows are series that all have a past."""
        if Situation.FORECAST not in self.columns:
            return None
        time = choose_columns(self.table, self.columns[Situation.FORECAST], "time")
        times = time.values[:, 0]
        groups = self.columns.get(Situation.NEW_GROUPS)
        group_values = None if groups is None else choose_columns(self.table, groups, "groups").values
        series = series_labels(self.table, times, group_values)
        train = fold.train[np.isfinite(times[fold.train])]
        if series is None or not len(train) or not times[train].max() < times[fold.test].min():
            return None
        period = calendar_period(times[train]) if time.is_dated else None
        moments = np.empty((2, len(fold.test), self.rows.y.shape[1]))
        for label in np.unique(series[fold.test]):
            is_asked = series[fold.test] == label
            for target, y in enumerate(self.rows.y.T):
                past = train[(series[train] == label) & ~np.isnan(y[train])]
                if len(past) < 2:
                    return None
                moments[:, is_asked, target] = seasonal_naive(times[past], y[past], times[fold.test[is_asked]], period)
        mean, variance = map(as_tensor, moments)
        return Predicted((Prediction(mean, variance, variance),), row_values=self.rows.take(fold.test).row_values)
