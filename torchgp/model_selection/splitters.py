"""The four ways to hold rows out. Each stands for a situation in which a model may be asked."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import KW_ONLY, dataclass, replace
from enum import StrEnum
from numbers import Integral
from typing import Any, ClassVar, NamedTuple

import numpy as np

from torchgp.errors import InputError
from torchgp.inputs import Data, check_count, check_positive
from torchgp.model_selection.row_table import RowTable, labels_of
from torchgp.model_selection.structure import find_structure
from torchgp.records import Fold

Seed = int | np.random.Generator

_FEWEST_TRAINING_TARGETS = 3


class Situation(StrEnum):
    """How a row that is asked about stands to the training rows."""

    INTERPOLATION = "interpolation"
    NEW_GROUPS = "new groups"
    FAR_FROM_DATA = "far from data"
    FORECAST = "forecast"


@dataclass(frozen=True, eq=False)
class Scheme:
    """The folds that test one situation.

    Attributes:
        columns: The positions of the inputs that define it; none for random rows, or for values from outside x.
        units: A label for each row. Rows that share one are held out together. For a forecast they count the times.
        description: What is held out, such as "whole groups of 'subject'".
    """

    situation: Situation
    folds: tuple[Fold, ...]
    columns: tuple[int, ...]
    units: np.ndarray
    description: str

    def limited(self, folds: int, rows: int) -> "Scheme":
        """A cheaper one: so many of its last `folds`, each testing at most so many `rows`, drawn at random."""
        random = np.random.default_rng(0)
        kept = [Fold(train, np.sort(random.permutation(test)[:rows])) for train, test in self.folds[-folds:]]
        return replace(self, folds=tuple(kept))


class Splitter:
    """Divides a table into folds. It also serves as `cv=` in scikit-learn.

    A row with no target is in no fold, and no copy of a test row is trained on.
    """

    situation: ClassVar[Situation] = Situation.INTERPOLATION

    def scheme(self, table: RowTable) -> Scheme:
        raise NotImplementedError

    def split(self, x: Data, y: Data = None, groups: Data = None) -> Iterator[Fold]:
        """Each fold's training and test rows, as arrays of row numbers. Without `y`, copies are not known."""
        return iter(self.scheme(RowTable.read(x, y)).folds)

    def get_n_splits(self, x: Data, y: Data = None, groups: Data = None) -> int:
        return len(list(self.split(x, y, groups)))


@dataclass(frozen=True, eq=False)
class Random(Splitter):
    """Interpolation: shuffled rows, of which each is tested once. The copies of a row go with it.

    Args:
        fraction: In place of the `folds`, one fold that tests this share of the rows.
    """

    folds: int = 5
    _: KW_ONLY
    fraction: float | None = None
    seed: Seed = 0

    def __post_init__(self) -> None:
        _check_sizes(self.folds, 2, self.fraction)

    def scheme(self, table: RowTable) -> Scheme:
        tests = _deal(table, table.copies, self.folds, self.fraction, self.seed, "different row(s)")
        if table.y is not None and table.y.shape[1] > 1:
            tests = [_sparing_rare_outputs(test, ~np.isnan(table.y)) for test in tests]
        return Scheme(self.situation, folds_testing(table, tests), (), table.copies, "random rows")


@dataclass(frozen=True, eq=False)
class Groups(Splitter):
    """New groups: all the rows of a subject, station or batch are held out together.

    Args:
        column: A name or a position from 0; a list of those that together identify a group; or an array with a label
            for each row, which need not be an input. By default the groups are found.
        fraction: In place of the `folds`, one fold that tests this share of the groups.
    """

    situation: ClassVar[Situation] = Situation.NEW_GROUPS
    column: Any = None
    folds: int = 5
    _: KW_ONLY
    fraction: float | None = None
    seed: Seed = 0

    def __post_init__(self) -> None:
        _check_sizes(self.folds, 2, self.fraction)

    def split(self, x: Data, y: Data = None, groups: Data = None) -> Iterator[Fold]:
        """Each fold's training and test rows. `groups` stands in for a `column` that was not given."""
        return Splitter.split(self if self.column is not None else replace(self, column=groups), x, y)

    def scheme(self, table: RowTable) -> Scheme:
        column = find_structure(table).groups if self.column is None else self.column
        chosen = choose_columns(table, column, "groups")
        labels = labels_of(chosen.values.T)
        tests = _deal(table, labels, self.folds, self.fraction, self.seed, "group(s)")
        return Scheme(
            self.situation, folds_testing(table, tests), chosen.columns, labels, f"whole groups of {chosen.name}"
        )


@dataclass(frozen=True, eq=False)
class Blocks(Splitter):
    """Far from the data: the space is cut into boxes with equally many places, which are held out whole.

    Args:
        columns: The coordinates, as `Groups` takes its column. By default those that are found, or else every number.
        blocks: How many boxes. Fewer put the test rows farther from the others. By default, three for each fold.
        fraction: In place of the `folds`, one fold that tests this share of the boxes.
    """

    situation: ClassVar[Situation] = Situation.FAR_FROM_DATA
    columns: Any = None
    folds: int = 5
    _: KW_ONLY
    blocks: int | None = None
    fraction: float | None = None
    seed: Seed = 0

    def __post_init__(self) -> None:
        _check_sizes(self.folds, 2, self.fraction)
        if self.blocks is not None:
            check_count("blocks", self.blocks, 2)

    def scheme(self, table: RowTable) -> Scheme:
        columns = self.columns
        if columns is None:
            columns = find_structure(table).places or tuple(table.of_kind("number", "date"))
        chosen = choose_columns(table, columns, "coordinates", numeric=True)
        placed = table.rows[np.isfinite(chosen.values[table.rows]).all(axis=1)]
        if not len(placed):
            raise InputError(f"No row has a value of {chosen.name} and a target.")
        points, place_of_row = np.unique(chosen.values[placed], axis=0, return_inverse=True)
        spread = points.std(axis=0)
        boxes = _boxes(points / np.where(spread > 0, spread, 1), self.blocks or 3 * self.folds)
        labels = np.full(len(table), -1)
        labels[placed] = boxes[place_of_row.reshape(-1)]
        tests = _deal(table, labels, self.folds, self.fraction, self.seed, "place(s)")
        return Scheme(self.situation, folds_testing(table, tests), chosen.columns, labels, f"blocks of {chosen.name}")


@dataclass(frozen=True, eq=False)
class Forward(Splitter):
    """Forecasts from rolling origins: a fold trains on the rows before its origin, and tests on those that follow.

    The last fold ends with the last time. Earlier origins are a horizon apart, or closer if they would otherwise leave
    less than half of the times to train on. A row without a time is never tested.

    Args:
        column: The time, as `Groups` takes its column. By default it is found.
        horizon: How many different times each fold tests. By default a tenth of them, but at least three.
        fraction: In place of the `folds`, one fold that tests this share of the rows, and others of the same times.
    """

    situation: ClassVar[Situation] = Situation.FORECAST
    column: Any = None
    folds: int = 3
    _: KW_ONLY
    horizon: int | None = None
    fraction: float | None = None

    def __post_init__(self) -> None:
        _check_sizes(self.folds, 1, self.fraction)
        if self.horizon is not None:
            check_count("horizon", self.horizon)

    def scheme(self, table: RowTable) -> Scheme:
        column = find_structure(table).time if self.column is None else self.column
        chosen = choose_columns(table, () if column is None else column, "time", numeric=True)
        if chosen.values.shape[1] > 1:
            raise InputError(f"The time is one column, not {chosen.name}.")
        times = chosen.values[:, 0]
        distinct = np.unique(times[table.rows])
        distinct = distinct[np.isfinite(distinct)]
        ticks = np.where(np.isfinite(times), np.searchsorted(distinct, times), -1)
        known = ticks[table.rows]
        horizon, origins = self._origins(known, chosen.name)
        folds = []
        for origin in origins:
            test = table.rows[(known >= origin) & (known < origin + horizon)]
            folds.append(_fold(table, table.rows[known < origin], test))
        description = f"the next {horizon:,} value(s) of {chosen.name}"
        return Scheme(self.situation, tuple(folds), chosen.columns, ticks, description)

    def _origins(self, ticks: np.ndarray, name: str) -> tuple[int, list[int]]:
        """The horizon, and for each fold how many of the times it trains on."""
        times = int(ticks.max(initial=-1)) + 1
        if times <= (self.horizon or 1):
            raise InputError(f"{name} has {times} different value(s): too few to hold out {self.horizon or 1}.")
        if self.fraction is not None:
            origin = max(1, int(np.sort(ticks)[-_share(len(ticks), self.fraction)]))
            return times - origin, [origin]
        horizon = self.horizon or max(math.ceil(times / 10), min(3, times // 3))
        last = times - horizon
        first = min(last, max(times - self.folds * horizon, math.ceil(times / 2)))
        return horizon, np.unique(np.linspace(last, first, self.folds).round().astype(int)).tolist()


class Chosen(NamedTuple):
    """The `values` that a splitter goes by, and their positions in x, if they are there."""

    values: np.ndarray
    columns: tuple[int, ...]
    name: str
    is_dated: bool


def choose_columns(table: RowTable, given: Any, purpose: str, numeric: bool = False) -> Chosen:
    """The columns that `given` names, or else `given` itself, which then has a value for each row."""
    if isinstance(given, str | Integral):
        given = [given]
    if not hasattr(given, "__len__"):
        raise InputError(f"Give the {purpose} as a column's name or position, or as one value a row, not {given!r}.")
    if not len(given):
        raise InputError(f"Found no {purpose} among the columns of x ({', '.join(table.names)}). Name the column.")
    if isinstance(given, list | tuple) and len(given) <= len(table.names):
        source = table
        positions = columns = tuple(map(table.position, given))
        name = table.quoted(positions)
    elif len(given) == len(table):
        source = RowTable.read(given)
        positions = tuple(range(len(source.names)))
        columns = ()
        name = source.quoted(positions) if source.named else f"the given {purpose}"
    else:
        raise InputError(f"x has {len(table):,} rows, but {len(given):,} values were given as its {purpose}.")
    if numeric and any(position in source.texts for position in positions):
        raise InputError(f"The {purpose} must be numbers or dates, but there is text in {name}.")
    return Chosen(source.values[:, positions], columns, name, source.kinds[positions[0]] == "date")


def _check_sizes(folds: int, fewest_folds: int, fraction: float | None) -> None:
    check_count("folds", folds, fewest_folds)
    if fraction is not None:
        check_positive("fraction", fraction, below=1)


def _share(count: int, fraction: float) -> int:
    """Rounded up, but never all."""
    return min(math.ceil(round(fraction * count, 6)), count - 1)


def _deal(
    table: RowTable, labels: np.ndarray, folds: int, fraction: float | None, seed: Seed, noun: str
) -> list[np.ndarray]:
    """The test rows of each fold. Rows of one label go together, and those of the label -1 are never tested.

    One seed gives the same folds in every release, since checkpoints are found by their rows.
    """
    known = labels[table.rows]
    units = np.random.default_rng(seed).permutation(np.unique(known[known >= 0]))
    if len(units) < 2:
        raise InputError(f"{len(units)} {noun} cannot be split into training and test rows.")
    if fraction is None:
        hands = [units[number::folds] for number in range(min(folds, len(units)))]
    else:
        hands = [units[-_share(len(units), fraction) :]]
    return [table.rows[np.isin(known, hand)] for hand in hands]


def folds_testing(table: RowTable, tests: Iterable[np.ndarray]) -> tuple[Fold, ...]:
    """A fold for each of these sets of test rows."""
    return tuple(_fold(table, table.rows, test) for test in tests if len(test))


def _fold(table: RowTable, allowed: np.ndarray, test: np.ndarray) -> Fold:
    """It trains on the `allowed` rows that are neither tested nor copies of a test row."""
    return Fold(allowed[~np.isin(table.copies[allowed], table.copies[test])], test)


def _boxes(points: np.ndarray, count: int) -> np.ndarray:
    """The box of each point. Each cut is across the widest side, and leaves equally many points for each box."""
    if min(count, len(points)) < 2:
        return np.zeros(len(points), int)
    order = np.argsort(points[:, points.std(axis=0).argmax()], kind="stable")
    lower_count = count // 2
    lower, upper = np.split(order, [max(1, len(points) * lower_count // count)])
    labels = np.empty(len(points), int)
    labels[lower] = _boxes(points[lower], lower_count)
    labels[upper] = lower_count + _boxes(points[upper], count - lower_count)
    return labels


def _sparing_rare_outputs(test: np.ndarray, present: np.ndarray) -> np.ndarray:
    """A rare output takes back as many of the `test` rows as it needs for training. `present` is rows x outputs."""
    for has_output in present.T:
        tested = test[has_output[test]]
        trained_count = has_output.sum() - len(tested)
        lacking = max(0, min(_FEWEST_TRAINING_TARGETS, has_output.sum() - 1) - trained_count)
        test = test[~np.isin(test, tested[:lacking])]
    return test
