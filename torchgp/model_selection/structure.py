"""What makes a table's rows depend on each other: groups, places and time. docs/reference-auto.md has the rules."""

from dataclasses import dataclass

import numpy as np

from torchgp.model_selection.grouping import are_one_quantity, find_groups
from torchgp.model_selection.row_table import RowTable, labels_of
from torchgp.tables.suspects import words_of

_CALENDAR_WORDS = {"year", "yr", "date", "datetime", "timestamp"}
_TIME_WORDS = _CALENDAR_WORDS | {"t", "time", "timestep", "step", "tick", "epoch", "period", "cycle", "visit", "wave"}
_TIME_WORDS |= {"second", "sec", "minute", "hour", "day", "week", "month", "quarter", "weekday", "mjd", "jd", "bjd"}
_TIME_QUALIFIERS = {"decimal", "elapsed", "unix", "utc", "index", "idx", "number", "no", "id", "of", "in", "s", "ms"}
_COORDINATES = (
    ({"lon", "long", "lng", "longitude"}, {"lat", "latitude"}),
    ({"east", "easting", "eastings"}, {"north", "northing", "northings"}),
    ({"x", "xloc", "xcoord"}, {"y", "yloc", "ycoord"}),
)
_PLACE_QUALIFIERS = {"utm", "coord", "coordinate", "loc", "pos", "position", "deg", "degrees", "m", "km", "gps"}
_PLACE_QUALIFIERS |= {"station", "site", "decimal"}

_FEWEST_TIMES = 4
_FEWEST_SERIES_TIMES = 12
_FEWEST_PLACES = 20
# So a few swapped or repeated rows change nothing.
_NEARLY_ALL = 0.9
# Rows are clustered if they are so many times nearer to each other than points between them are.
_CLUSTERED = 3.0
_SAMPLED_PLACES = 2000


@dataclass(frozen=True)
class Structure:
    """Positions of columns.

    Attributes:
        groups: Those that together identify a row's group.
        places: A pair of coordinates.
        is_series: Whether `time` is a date or is named as a time, and the rows are one or more series along it.
    """

    groups: tuple[int, ...] = ()
    places: tuple[int, ...] = ()
    time: int | None = None
    is_series: bool = False


def find_structure(table: RowTable) -> Structure:
    """From the rows that have a target, with copies counted once."""
    rows = table.rows[np.sort(np.unique(table.copies[table.rows], return_index=True)[1])]
    if len(rows) < 2 * _FEWEST_TIMES:
        return Structure()
    values = table.values[rows]
    named_times = [column for column in table.of_kind("number", "category") if _is_named_a_time(table, column)]
    places = _named_places(table, values)
    groups = find_groups(table, rows, places, named_times)

    series = _ways_into_series(values, values[:, groups] if groups else None)
    time = _find_time(table, values, named_times, groups, series)
    if not places and not groups:
        places = _clustered_places(table, values, time)
    if places and labels_of(values[:, column] for column in places).max() + 1 < _FEWEST_PLACES:
        places = ()
    # A lone "t" may as well be a temperature.
    surely_times = [column for column in named_times if _time_words(table.names[column]) != ["t"]]
    is_told = time in table.of_kind("date") or time in surely_times
    is_series = is_told and (len(table.names) == 1 or any(_is_axis(values[:, time], labels) for labels in series))
    return Structure(groups, places, time, is_series)


def series_labels(table: RowTable, times: np.ndarray, groups: np.ndarray | None) -> np.ndarray | None:
    """For each row, the series along these `times` that it belongs to; None if the rows are no series."""
    rows = np.unique(table.copies, return_index=True)[1]
    for labels in _ways_into_series(table.values, groups):
        if len(np.unique(labels_of([labels[rows], times[rows]]))) >= _NEARLY_ALL * len(rows):
            return labels
    return None


def _ways_into_series(values: np.ndarray, groups: np.ndarray | None) -> list[np.ndarray]:
    """Labels for the rows: as one series, then by the `groups`, then by each category too small to be groups."""
    ways = [np.zeros(len(values), int)]
    if groups is not None:
        ways.append(labels_of(groups.T))
    return ways + [labels_of([column]) for column in values.T if _has_few_values(column)]


def _find_time(
    table: RowTable, values: np.ndarray, named: list[int], groups: tuple[int, ...], series: list[np.ndarray]
) -> int | None:
    """The best is one that the rows run along. A date or a year will do without that."""
    dates = table.of_kind("date")
    told = dates + [column for column in named if table.kinds[column] == "number"]
    told = [column for column in told if _count(values[:, column]) >= _FEWEST_TIMES]
    for column in told:
        if any(_is_axis(values[:, column], labels) for labels in series):
            return column
    for column in told:
        if column in dates or _CALENDAR_WORDS.issuperset(_time_words(table.names[column])):
            return column
    if table.named and len(table.names) > 1:
        return None
    # Without names only the order of the rows shows a time, since the axes of a design are evenly spaced too.
    for column in table.of_kind("number"):
        times = values[:, column]
        is_long = _count(times) >= _FEWEST_SERIES_TIMES
        if is_long and (_is_axis(times, series[0]) if len(table.names) == 1 else _is_in_order(times, series[0])):
            return column
        if groups and column not in groups and _count(times) >= _FEWEST_TIMES and _is_in_order(times, series[1]):
            return column
    return None


def _is_axis(times: np.ndarray, series: np.ndarray) -> bool:
    """Whether each series has one row a time, and they come in order or are evenly spaced."""
    steps = _steps(times, series, np.lexsort((times, series)))
    if not len(steps) or np.mean(steps > 0) < _NEARLY_ALL:
        return False
    is_regular = np.mean(np.abs(steps / np.median(steps) - 1) < 0.15) > 0.7  # Months vary, and weekends are skipped.
    return bool(is_regular) or _is_in_order(times, series)


def _is_in_order(times: np.ndarray, series: np.ndarray) -> bool:
    steps = _steps(times, series, np.argsort(series, kind="stable"))
    return len(steps) > 0 and bool(max(np.mean(steps > 0), np.mean(steps < 0)) >= _NEARLY_ALL)


def _steps(times: np.ndarray, series: np.ndarray, order: np.ndarray) -> np.ndarray:
    """From each row to the next of its series."""
    order = order[np.isfinite(times[order])]
    return np.diff(times[order])[np.diff(series[order]) == 0]


def _count(values: np.ndarray) -> int:
    return len(np.unique(values[np.isfinite(values)]))


def _has_few_values(values: np.ndarray) -> bool:
    return 1 < _count(values) <= min(10, len(values) // _FEWEST_SERIES_TIMES)


def _time_words(name: str) -> list[str]:
    return [word.removesuffix("s") for word in words_of(name) if word not in _TIME_QUALIFIERS]


def _is_named_a_time(table: RowTable, column: int) -> bool:
    """`week` and `time (s)` are; `year built` and `cure time` are not."""
    words = _time_words(table.names[column])
    return table.named and bool(words) and _TIME_WORDS.issuperset(words)


def _named_places(table: RowTable, values: np.ndarray) -> tuple[int, ...]:
    if not table.named:
        return ()
    columns = {}
    for column in table.of_kind("number"):
        words = [word for word in words_of(table.names[column]) if word not in _PLACE_QUALIFIERS]
        columns[" ".join(words)] = column
    for axes in _COORDINATES:
        pair = tuple(sorted(columns[name] for names in axes for name in sorted(names & columns.keys())[:1]))
        if len(pair) == 2 and not ("x" in axes[0] and are_one_quantity(values[:, pair])):
            return pair
    return ()


def _clustered_places(table: RowTable, values: np.ndarray, time: int | None) -> tuple[int, ...]:
    """The only two inputs beside the time, if the rows lie in clumps or along tracks with empty ground between."""
    from scipy.spatial import KDTree

    pair = tuple(column for column in table.of_kind("number") if column != time)
    if len(pair) != 2:
        return ()
    points = np.unique(values[np.isfinite(values[:, pair]).all(axis=1)][:, pair], axis=0)
    if min(_count(points[:, 0]), _count(points[:, 1])) < _FEWEST_PLACES or are_one_quantity(points):
        return ()
    points = points / points.std(axis=0)
    tree = KDTree(points)
    random = np.random.default_rng(0)
    nearest = tree.query(random.choice(points, _SAMPLED_PLACES), k=2)[0][:, 1]
    between = np.column_stack([random.choice(column, _SAMPLED_PLACES) for column in points.T])
    return pair if np.median(tree.query(between)[0]) > _CLUSTERED * np.median(nearest) else ()
