"""A source's training and test rows, as a config's `data` section asks."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas
from scipy.spatial import KDTree

from torchgp.errors import InputError
from torchgp.experiment.config import DataConfig, TableData
from torchgp.experiment.data.sources import Source
from torchgp.model_selection.row_table import SAME_VALUE_TOLERANCE
from torchgp.model_selection.splitters import Forward, Situation, Splitter, choose_columns
from torchgp.records import Fold
from torchgp.runtime.progress import warn
from torchgp.tables.typed import TypedTable

_SITUATIONS = {
    "random": Situation.INTERPOLATION,
    "groups": Situation.NEW_GROUPS,
    "blocks": Situation.FAR_FROM_DATA,
    "chronological": Situation.FORECAST,
}


@dataclass(frozen=True)
class Split:
    """`overlap` counts the test rows that also occurred in training, before any were dropped.

    `situation` and `fold`, which numbers the source's rows, are None where the source has its own test rows.
    """

    train: TypedTable
    test: TypedTable
    description: str
    overlap: int = 0
    situation: Situation | None = None
    fold: Fold | None = None


def situations_of(source: Source, config: DataConfig) -> list[Situation]:
    """Those that are scored, the main one first. None if the source has its own test rows."""
    if not config.folds and source.test is not None:
        return []
    if not isinstance(config, TableData):
        return [Situation.INTERPOLATION]
    if config.split != "auto":
        return [_SITUATIONS[config.split]]
    return list(dict.fromkeys([source.situations.main(), *source.situations.columns]))


def split_source(
    source: Source, config: DataConfig, seed: int, fold: int = 0, situation: Situation | None = None
) -> Split:
    """The training and test rows for one seed and fold, by default in the main situation."""
    generator = np.random.default_rng(seed)
    if source.test is not None and not config.folds:
        split = Split(source.rows, source.test, "the source's own test rows")
    else:
        split = _divide(source, config, situation or situations_of(source, config)[0], generator, fold)
    train = _subset(split.train, config.max_rows, generator)
    test = _subset(split.test, config.max_test_rows, generator)
    if split.fold is not None and config.overlap == "together":
        return _with_rows(split, source, train, test)
    seen = occurs_in(test, train)
    if seen.any() and config.overlap in ("keep", "together"):
        warn(
            f"{seen.sum():,} of {len(test):,} test rows also occur in training, so the metrics are too good. "
            "Set data.overlap to drop_from_training or drop_from_test."
        )
    elif seen.any() and config.overlap == "drop_from_test":
        test = test.take(~seen)
    elif seen.any():
        train = train.take(~occurs_in(train, test))
    if not len(train) or not len(test):
        raise InputError(f"data.overlap: {config.overlap} leaves no {'test' if len(train) else 'training'} rows.")
    return replace(_with_rows(split, source, train, test), overlap=int(seen.sum()))


def _with_rows(split: Split, source: Source, train: TypedTable, test: TypedTable) -> Split:
    fold = split.fold and Fold(*(np.searchsorted(source.rows.lines, rows.lines) for rows in (train, test)))
    return replace(split, train=train, test=test, fold=fold)


def occurs_in(rows: TypedTable, others: TypedTable) -> np.ndarray:
    """Which of `rows` have the inputs and the targets of one of `others`."""
    x = np.concatenate([rows.one_hot(), others.one_hot()])
    if x.dtype == object or np.isnan(x).any():
        x = np.stack([pandas.factorize(column)[0] for column in x.reshape(len(x), -1).T], axis=1).astype(float)
        tolerance = np.full(x.shape[1], 0.5)
    else:
        tolerance = SAME_VALUE_TOLERANCE * np.ptp(x, axis=0)
    y = np.concatenate([rows.y, others.y])
    y = np.where(np.isnan(y), np.nan_to_num(y).min(axis=0) - 1, y)
    tolerance = np.concatenate([tolerance, SAME_VALUE_TOLERANCE * np.ptp(y, axis=0)])
    points = np.hstack([x, y])
    points = (points - points.min(axis=0)) / np.where(tolerance > 0, tolerance, 1)
    tree = KDTree(points[len(rows) :], balanced_tree=False)
    return np.isfinite(tree.query(points[: len(rows)], p=np.inf, distance_upper_bound=1)[0])


def _divide(
    source: Source, config: DataConfig, situation: Situation, generator: np.random.Generator, number: int
) -> Split:
    rows = source.rows
    if len(rows) < (config.folds or 2):
        raise InputError(f"{len(rows)} row(s) cannot be split into {config.folds or 2} parts.")
    table = source.situations.table
    if config.overlap != "together":
        table = replace(table, finds_copies=False)
    scheme = _splitter(source, config, situation, generator).scheme(table)
    if len(scheme.folds) < (config.folds or 1):
        raise InputError(f"data.folds: Only {len(scheme.folds)} fold(s) can be made of {scheme.description}.")
    description = next(f"{name} split" for name, known in _SITUATIONS.items() if known is situation)
    if situation in (Situation.NEW_GROUPS, Situation.FAR_FROM_DATA):
        description = scheme.description
    if config.folds:
        description = f"{description}, fold {number + 1} of {config.folds}"
    fold = scheme.folds[number]
    return Split(rows.take(fold.train), rows.take(fold.test), description, 0, situation, fold)


def _splitter(source: Source, config: DataConfig, situation: Situation, generator: np.random.Generator) -> Splitter:
    size: dict[str, Any] = {"folds": config.folds}
    if isinstance(config, TableData) and not config.folds:
        size = {"fraction": config.test_fraction}
    if situation is Situation.NEW_GROUPS and situation not in source.situations.columns:
        raise InputError("data.split: Found no groups in the table. Name their column with data.groups.")
    if situation is not Situation.FORECAST:
        return source.situations.splitter(situation, generator, **size)
    # `max_rows` draws after a shuffle in every kind of split. Checkpoints are found by the rows that it draws.
    generator.permutation(len(source.rows))
    return Forward(_times(source, config), **size)


def _times(source: Source, config: DataConfig) -> Any:
    """The column that was stated or found; else the only date or the only input; else the order of the file."""
    situations = source.situations
    table = situations.table
    if config.overlap == "together" and Situation.FORECAST in situations.columns:
        return situations.columns[Situation.FORECAST]
    ordered = table.of_kind("date", "number") if len(table.names) == 1 else table.of_kind("date")
    column = situations.time
    if column is None:
        column = tuple(ordered) if len(ordered) == 1 else source.rows.lines
    if config.overlap == "together":
        return column
    # Nothing is kept together, so rows of one time may fall on both sides. A row with no time comes first.
    times = np.nan_to_num(choose_columns(table, column, "time", numeric=True).values[:, 0], nan=-np.inf)
    return np.argsort(np.argsort(times, kind="stable"))


def _subset(rows: TypedTable, count: int | None, generator: np.random.Generator) -> TypedTable:
    if count is None or count >= len(rows):
        return rows
    return rows.take(np.sort(generator.choice(len(rows), count, replace=False)))
