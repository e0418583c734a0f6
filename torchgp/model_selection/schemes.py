"""From a table and a `cv=` to the folds of each situation."""

from numbers import Integral
from typing import Any

import numpy as np

from torchgp.errors import InputError
from torchgp.model_selection.row_table import RowTable
from torchgp.model_selection.splitters import Blocks, Forward, Groups, Random, Scheme, Situation, Splitter
from torchgp.model_selection.structure import Structure, find_structure
from torchgp.records import Fold


def find_schemes(table: RowTable, cv: Any = None, seed: int = 0, groups: Any = None) -> list[Scheme]:
    """One scheme for each situation, in the order of `Situation`.

    Args:
        cv: None or a number of folds, for every situation that the table has; a splitter, ours or scikit-learn's; a
            list of splitters; or pairs of training and test rows.
        groups: A label for each row, for a splitter that takes its groups so.
    """
    if cv is None or isinstance(cv, Integral):
        folds = 5 if cv is None else int(cv)
        splitters = splitters_for(find_structure(table), seed, folds)
        if groups is not None:
            splitters = [splitter for splitter in splitters if not isinstance(splitter, Groups)]
            splitters.append(Groups(groups, folds, seed=seed))
    elif isinstance(cv, list | tuple) and cv and all(map(_is_splitter, cv)):
        splitters = list(cv)
    else:
        splitters = [cv]
    schemes = {}
    for splitter in splitters:
        scheme = _scheme(table, splitter, groups)
        if scheme.situation in schemes:
            raise InputError(f"cv has two splitters for the situation '{scheme.situation}'. Give one of them.")
        schemes[scheme.situation] = scheme
    return [schemes[situation] for situation in Situation if situation in schemes]


def splitters_for(structure: Structure, seed: int, folds: int = 5) -> list[Splitter]:
    """Random rows, and a splitter for whatever else the table has."""
    splitters: list[Splitter] = [Random(folds, seed=seed)]
    if structure.groups:
        splitters.append(Groups(structure.groups, folds, seed=seed))
    if structure.places:
        splitters.append(Blocks(structure.places, folds, seed=seed))
    if structure.time is not None:
        splitters.append(Forward(structure.time))
    return splitters


def _is_splitter(cv: Any) -> bool:
    return hasattr(cv, "split") and not isinstance(cv, str | bytes | np.ndarray)


def _scheme(table: RowTable, cv: Any, groups: Any) -> Scheme:
    if isinstance(cv, type):
        raise InputError(f"cv must be a splitter, not its class. Write {cv.__name__}().")
    if isinstance(cv, Groups) and cv.column is None and groups is not None:
        cv = Groups(groups, cv.folds, fraction=cv.fraction, seed=cv.seed)
    if isinstance(cv, Splitter):
        return cv.scheme(table)
    name = type(cv).__name__ if _is_splitter(cv) else "the given folds"
    try:
        pairs = cv
        if _is_splitter(cv):
            y = table.y[:, 0] if table.y is not None and table.y.shape[1] == 1 else table.y
            pairs = cv.split(table.values, y) if groups is None else cv.split(table.values, y, groups)
        folds = tuple(_checked_fold(table, train, test) for train, test in pairs)
    except (TypeError, ValueError, IndexError) as error:
        raise InputError(f"cv must be a splitter, or pairs of training and test rows. {cv!r:.80}: {error}") from error
    folds = tuple(fold for fold in folds if len(fold.test))
    if not folds:
        raise InputError(f"No row with a target is tested by {name}.")
    situation = Situation.INTERPOLATION
    if "Group" in name:
        situation = Situation.NEW_GROUPS
    elif all(fold.train.max() < fold.test.min() for fold in folds):
        situation = Situation.FORECAST
    return Scheme(situation, folds, (), np.arange(len(table)), f"the test rows of {name}")


def _checked_fold(table: RowTable, train: Any, test: Any) -> Fold:
    """As it was given, by row numbers or masks, less the rows without a target."""
    numbers = np.arange(len(table))
    parts = (numbers[np.asarray(rows)] for rows in (train, test))
    fold = Fold(*(rows[np.isin(rows, table.rows)] for rows in parts))
    if not len(fold.train):
        raise InputError("a fold has no training rows.")
    if np.isin(fold.test, fold.train).any():
        raise InputError("a fold trains on rows that it tests.")
    return fold
