"""A long table of many series, read into one task for each."""

import itertools
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas
import torch
from torch import Tensor

from torchgp.data.encoding import FeatureSet, TableEncoder
from torchgp.data.frames import type_series
from torchgp.errors import InputError, Option, unknown_name
from torchgp.forecasting.encoding import covariates_of, series_encoder
from torchgp.forecasting.series import Series
from torchgp.forecasting.steps import next_times
from torchgp.inputs import as_numbers
from torchgp.runtime.devices import CPU
from torchgp.runtime.progress import warn
from torchgp.tables.cells.zones import SEVERAL_ZONES
from torchgp.tables.columns import Column

_FEWEST_TIMES_FOR_A_PACE = 3
_TIME = "the time as a number"
# As a share of a step: how far rounding may have moved a time such as a decimal year.
_ROUNDING = 0.1

_TimesBySeries = dict[tuple[Any, ...], pandas.Index]


@dataclass(frozen=True)
class Roles:
    """The names of a long table's columns."""

    time: Hashable
    target: Hashable
    keys: tuple[Hashable, ...]

    @classmethod
    def of(cls, time: Hashable, target: Hashable, series: Hashable | Sequence[Hashable] | None) -> "Roles":
        keys = () if series is None else tuple(series) if isinstance(series, list | tuple) else (series,)
        if len({time, target, *keys}) < len(keys) + 2:
            raise InputError(f"The time, the target and the series must be different columns: {[time, target, *keys]}.")
        return cls(time, target, keys)

    def rows_by_series(self, frame: pandas.DataFrame) -> dict[tuple[Any, ...], np.ndarray]:
        """In the order in which they first appear."""
        if not self.keys:
            return {(): np.arange(len(frame))}
        numbers = frame.groupby(list(self.keys), sort=False, observed=True).ngroup().to_numpy()
        groups = np.split(np.argsort(numbers, kind="stable"), np.bincount(numbers).cumsum()[:-1]) if len(frame) else []
        keys = frame[list(self.keys)].iloc[[rows[0] for rows in groups]].itertuples(index=False, name=None)
        return dict(zip(keys, groups, strict=True))

    def name(self, key: tuple[Any, ...]) -> str | int:
        """Text or a whole number, since a data frame's `attrs` go into a Parquet file as JSON."""
        parts = key or (self.target,)
        return parts[0] if len(parts) == 1 and type(parts[0]) is int else " / ".join(map(str, parts))

    def label(self, key: tuple[Any, ...]) -> str:
        return repr(self.name(key))


class Task(NamedTuple):
    """One series, and the coming `times`, whose rows are `new_x`. `first_row` is one of its rows in the table."""

    key: tuple[Any, ...]
    first_row: int
    series: Series
    times: pandas.Index
    new_x: Tensor


def read_frame(given: Any, roles: Roles, required: Sequence[Hashable], what: str) -> pandas.DataFrame:
    """With times of one type, and without the rows that have no time or no series. A column may be the index."""
    if not isinstance(given, pandas.DataFrame):
        if not hasattr(given, "to_pandas"):
            raise InputError(f"{what} must be a data frame, not {type(given).__name__}.")
        given = given.to_pandas()
    in_index = [name for name in (*roles.keys, roles.time) if name in given.index.names and name not in given]
    frame = (given.reset_index(in_index) if in_index else given).reset_index(drop=True)
    if frame.columns.has_duplicates:
        raise InputError(f"{what} has several columns called {frame.columns[frame.columns.duplicated()][0]!r}.")
    for name in required:
        if name not in frame:
            raise InputError(f"{what}: {unknown_name('column', name, map(str, frame.columns))}")
    frame[roles.time] = _as_times(frame[roles.time])
    placing = [name for name in (*roles.keys, roles.time) if name in frame]
    is_lost = frame[placing].isna().any(axis=1)
    if is_lost.any():
        columns = " or ".join(map(repr, placing))
        warn(f"{what}: left out {is_lost.sum():,} row(s) without {columns}; the first is row {is_lost.argmax()}.")
    return frame[~is_lost].reset_index(drop=True)


def _as_times(column: pandas.Series) -> pandas.Series:
    """Numbers, dates, periods or durations. Text, and whole numbers such as 20240131, are read as in any table."""
    if column.dtype.kind in "Mm" or isinstance(column.dtype, pandas.PeriodDtype) or column.empty:
        return column
    is_category = isinstance(column.dtype, pandas.CategoricalDtype)
    typed, values = type_series(column.astype(object) if is_category else column, str(column.name), plain=False)
    if not typed.numeric:
        raise InputError(f"The times in {column.name!r} must be dates or numbers, not such as {column.iloc[0]!r}.")
    return column if typed.kind == "number" and column.dtype.kind in "iu" else pandas.Series(as_typed(typed, values))


def as_typed(column: Column, values: np.ndarray) -> Any:
    """A parsed column, with pandas' own dates and durations in place of days. Several offsets from UTC give UTC."""
    if column.kind not in ("date", "time"):
        return values
    milliseconds = np.round(values * 864e5)
    if column.kind == "time":
        return pandas.TimedeltaIndex(milliseconds.astype("timedelta64[ms]"))
    dates = pandas.DatetimeIndex(milliseconds.astype("datetime64[ms]"))
    zone = column.spelling.zone
    if not column.spelling.is_zoned:
        return dates
    return dates.tz_localize("UTC").tz_convert("UTC" if zone == SEVERAL_ZONES else zone)


def is_dated(times: pandas.Index) -> bool:
    return isinstance(times, pandas.DatetimeIndex | pandas.PeriodIndex)


def as_floats(times: pandas.Index) -> np.ndarray:
    """Dates are days since 1970, and durations are days."""
    if isinstance(times, pandas.PeriodIndex):
        times = times.to_timestamp()
    if isinstance(times, pandas.DatetimeIndex):
        dates = times if times.tz is None else times.tz_convert(None)
        return (dates.to_numpy() - np.datetime64(0, "s")) / np.timedelta64(1, "D")
    return times.to_numpy() / np.timedelta64(1, "D") if times.dtype.kind == "m" else times.to_numpy(float)


def read_tasks(frame: pandas.DataFrame, roles: Roles, horizon: int, future: Any) -> list[Task]:
    """From the result of `read_frame`."""
    if frame.empty:
        raise InputError("The table has no rows to forecast from.")
    groups = roles.rows_by_series(frame)
    times = pandas.Index(frame[roles.time])
    y = _targets(frame[roles.target])
    distinct = {key: times[rows].unique().sort_values() for key, rows in groups.items()}
    longest = max(distinct.values(), key=len)
    if len(longest) < 2:
        raise InputError(f"No series has two different values of {roles.time!r}, so the length of a step is unknown.")
    coming = {key: next_times(known, horizon, _pace(known, longest)) for key, known in distinct.items()}
    x = torch.tensor(as_floats(times), device=CPU)[:, None]
    new_x = torch.tensor(np.concatenate([as_floats(later) for later in coming.values()]), device=CPU)[:, None]
    whole = Series(x, y, dated=is_dated(times))
    gap_indicators = []
    encoder = _encoder(frame, roles, x[:, 0].numpy())
    if encoder is not None:
        names = {str(name): name for name in frame.columns}
        covariates = [names[name] for name in encoder.schema.input_names[1:]]
        later = _coming_covariates(future, roles, covariates, distinct, coming)
        features = encoder.transform(_with_time(later, new_x[:, 0].numpy()))
        if features.strangeness.any():
            strange = list(itertools.compress(encoder.schema.input_names, features.strangeness.any(0)))
            warn(f"{Option('future')} has new labels in {strange}. Each is taken as the average of the known ones.")
        new_x = features.x
        x = encoder.transform(_with_time(frame[covariates], x[:, 0].numpy())).x
        whole = replace(whole, x=x, covariates=covariates_of(encoder, 0))
        gap_indicators = [
            span[-1] for column, span in zip(encoder.columns, encoder.spans(), strict=True) if column.gaps
        ]
    tasks = []
    for (key, rows), rows_x in zip(groups.items(), new_x.split(horizon), strict=True):
        series = _with_own_fills(whole.take(torch.from_numpy(rows)).in_order(), gap_indicators)
        tasks.append(Task(key, int(rows[0]), series, coming[key], rows_x.clone()))
    return tasks


def _pace(known: pandas.Index, longest: pandas.Index) -> pandas.Index:
    """The times that show a series' calendar. A stretch of the `longest` series' times has that one's."""
    if len(known) < _FEWEST_TIMES_FOR_A_PACE:
        return longest
    first = longest.searchsorted(known[0])
    return longest if longest[first : first + len(known)].equals(known) else known


def _targets(column: pandas.Series) -> Tensor:
    y = as_numbers(column, f"The target {column.name!r}", CPU)
    if y.isinf().any():
        warn(f"{column.name!r} is infinite in {y.isinf().sum():,} row(s), which count as gaps.")
    return y.masked_fill(y.isinf(), torch.nan)


def _with_time(covariates: pandas.DataFrame, times: np.ndarray) -> pandas.DataFrame:
    return pandas.concat([pandas.DataFrame({_TIME: times}), covariates.rename(columns=str)], axis=1)


def _encoder(frame: pandas.DataFrame, roles: Roles, times: np.ndarray) -> TableEncoder | None:
    """Of the time, and of the other columns that change within a series; None if none does."""
    others = [name for name in frame.columns if name not in (roles.time, roles.target, *roles.keys)]
    if not others:
        return None
    counts = frame.groupby(list(roles.keys) or np.zeros(len(frame)), observed=True)[others].nunique().max()
    changing = [name for name in others if counts[name] > 1]
    encoder = series_encoder(TableEncoder.fit(_with_time(frame[changing], times), FeatureSet.TABLE), 0)
    encoder.warn_of_losses()
    kept = tuple(column for column in encoder.columns if column.features)
    return TableEncoder.from_schema(replace(encoder.schema, inputs=kept, layout=())) if len(kept) > 1 else None


def _with_own_fills(series: Series, gap_indicators: list[int]) -> Series:
    """A covariate's gaps take its median in this series, not in the whole table."""
    for indicator in gap_indicators:
        is_gap = series.x[:, indicator] > 0
        if not is_gap.all():
            series.x[is_gap, indicator - 1] = series.x[~is_gap, indicator - 1].median()
    return series


def _coming_covariates(
    future: Any, roles: Roles, names: list[Hashable], known: _TimesBySeries, coming: _TimesBySeries
) -> pandas.DataFrame:
    """The rows of `future` for each series' coming times. Without the series' columns, all series share its rows."""
    option = Option("future")
    frame = None if future is None else read_frame(future, roles, [roles.time], str(option))
    lacking = [name for name in names if frame is None or name not in frame]
    if frame is None or lacking:
        ignore = Option("ignore", python="frame.drop(columns=...)")
        hint = "" if roles.keys else f" If one of them tells several series apart, name it with {Option('series')}."
        raise InputError(
            f"The covariate(s) {', '.join(map(repr, lacking))} have no future values. Give them in {option}, with a "
            f"row for each coming time, or leave them out with {ignore}.{hint}"
        )
    given = pandas.Index(frame[roles.time])
    example = next(iter(coming.values()))
    if len(frame) and is_dated(given) != is_dated(example):
        raise InputError(f"{roles.time!r} must hold dates in both the table and {option}, or in neither.")
    zone = getattr(example, "tz", None)
    if zone is None and getattr(given, "tz", None) is not None:
        raise InputError(f"{roles.time!r} has a time zone in {option}, and none in the table. Give it the same.")
    if zone is not None and isinstance(given, pandas.DatetimeIndex) and given.tz is None:
        given = given.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    times = as_floats(given)
    shared = replace(roles, keys=tuple(name for name in roles.keys if name in frame))
    groups = {tuple(map(str, key)): rows for key, rows in shared.rows_by_series(frame).items()}
    is_gap = frame[names].isna().to_numpy()
    chosen = []
    for key, later in coming.items():
        shared_key = tuple(str(value) for name, value in zip(roles.keys, key, strict=True) if name in shared.keys)
        rows = groups.get(shared_key, np.empty(0, int))
        wanted = as_floats(later)[:, None]
        step = wanted[0, 0] - as_floats(known[key][-1:])[0]
        tolerance = _ROUNDING * step if later.dtype.kind == "f" else 1e-3 * min(step, 1e-3)
        distances = np.abs(times[rows] - wanted)
        matches = distances <= np.minimum(tolerance, distances.min(axis=1, initial=np.inf, keepdims=True))
        for time, found in zip(later, (rows[match] for match in matches), strict=True):
            where = f"for the series {roles.label(key)} at {time}"
            if len(found) > 1 and len(frame[names].iloc[found].drop_duplicates()) > 1:
                raise InputError(f"{option} has {len(found)} different rows {where}. Keep one.")
            if not len(found) or is_gap[found[0]].any():
                lacking = [name for place, name in enumerate(names) if not len(found) or is_gap[found[0], place]]
                raise InputError(f"{option} lacks {', '.join(map(repr, lacking))} {where}.")
            chosen.append(found[0])
    return frame[names].iloc[chosen].reset_index(drop=True)
