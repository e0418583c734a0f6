"""Which rows the candidates train on, and which they are scored on.

Training is dear and conditioning is cheap. So one training serves several folds, all of whose test rows it leaves out.
"""

import functools
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from torchgp.errors import InputError
from torchgp.model_selection.row_table import RowTable
from torchgp.model_selection.schemes import find_schemes, splitters_for
from torchgp.model_selection.splitters import Random, Scheme, Situation
from torchgp.model_selection.structure import find_structure
from torchgp.records import Fold

_FOLDS = 6
_ROUNDS = 3
# Up to the first, every row is tested. Up to the second, two thirds are. Beyond, one training is all that there is.
_ALL_TESTED_ROWS = 600
_REFITTED_ROWS = 1500
_MOST_FOLDS = 12
# Up to so many rows, all folds of a further situation are scored.
_FEW_ROWS = 150
# If the rounds leave less than this share of its test rows unseen, it gets a round of its own.
_LEAST_TESTED = 0.25
_SIDE_FOLDS = 3
_LARGE_SIDE_FOLDS = 2
_SIDE_ROWS = 500
# Folds are joined only if they have this share of their training rows in common.
_IN_COMMON = 0.6


class Test(NamedTuple):
    situation: Situation
    fold: Fold


class Round(NamedTuple):
    """The rows that the hyperparameters train on, and the folds that they are then conditioned on and scored on.

    The members do not go on from the models of a round that `stops_early`, since those have not seen the latest times.
    """

    train: np.ndarray
    tests: list[Test]
    stops_early: bool = False


@dataclass(frozen=True)
class Plan:
    """Hyperparameters never see the rows that they are tested on, but for a large table's groups and blocks.

    Attributes:
        on_random_rows: Whether the first round leaves out only random rows, which leave-one-out errors can judge.
    """

    schemes: list[Scheme]
    rounds: list[Round]
    on_random_rows: bool

    @property
    def refits(self) -> bool:
        """Whether the members train on all rows in the end."""
        return not self.on_random_rows

    def scheme(self, situation: Situation) -> Scheme:
        return next(scheme for scheme in self.schemes if scheme.situation is situation)


def plan_rounds(table: RowTable, is_counted: np.ndarray, cv: Any, seed: int) -> Plan:
    """`is_counted` marks the rows that may be trained on and tested."""
    count = int(is_counted.sum())
    is_small = count <= _REFITTED_ROWS
    if cv is not None:
        schemes = find_schemes(table, cv, seed)
    elif is_small:
        schemes = find_schemes(table, _FOLDS, seed)
    else:
        fraction = min(0.2, (1000 if count < 10_000 else 2000) / count)
        others = splitters_for(find_structure(table), seed)[1:]
        schemes = [Random(fraction=fraction, seed=seed).scheme(table)]
        schemes += [_affordable(splitter.scheme(table)) for splitter in others]
    schemes = [_among(_merged(scheme).limited(_MOST_FOLDS, 2000), is_counted) for scheme in schemes]
    schemes = [scheme for scheme in schemes if scheme.folds]
    if not schemes:
        raise InputError("No fold of cv has two rows to train on and one to test.")
    leading = schemes[0]
    if is_small:
        leading = next((scheme for scheme in schemes if scheme.situation is Situation.NEW_GROUPS), leading)

    rounds = _rounds_of(leading)[: _ROUNDS if count <= _ALL_TESTED_ROWS else 2 if is_small else 1]
    for scheme in schemes:
        if scheme is leading:
            continue
        if scheme.situation is Situation.FORECAST:
            rounds = _with_forecasts(rounds, scheme)
        elif is_small:
            rounds = _with_unseen_rows(rounds, scheme, _FOLDS if count <= _FEW_ROWS else _SIDE_FOLDS)
        else:
            rounds[0].tests.extend(Test(scheme.situation, fold) for fold in scheme.folds[:_FOLDS])
    return Plan(schemes, rounds, on_random_rows=not is_small and cv is None)


def _affordable(scheme: Scheme) -> Scheme:
    """For a large table. A group's errors go together, so a few groups must all be tested."""
    has_few_groups = scheme.situation is Situation.NEW_GROUPS and scheme.units.max() < _SIDE_ROWS / 2
    folds = len(scheme.folds) if has_few_groups else _LARGE_SIDE_FOLDS
    return scheme.limited(folds, _SIDE_ROWS // folds)


def _with_unseen_rows(rounds: list[Round], scheme: Scheme, most_folds: int) -> list[Round]:
    """Each round also tests, in some of the `scheme`'s folds, the rows that it does not train on."""
    extended = []
    tested = 0
    for number, held in enumerate(rounds):
        folds = [Fold(train, np.setdiff1d(test, held.train)) for train, test in scheme.folds]
        folds = [fold for fold in folds[number:] + folds[:number] if len(fold.test)]
        added = [Test(scheme.situation, fold) for fold in folds[:most_folds]]
        tested += sum(len(test.fold.test) for test in added)
        extended.append(held._replace(tests=held.tests + added))
    if tested < _LEAST_TESTED * sum(len(fold.test) for fold in scheme.folds):
        return rounds + _rounds_of(scheme)[:1]
    return extended


def _with_forecasts(rounds: list[Round], scheme: Scheme) -> list[Round]:
    """Rounds but the last stop at an origin, the first at the latest. Origins that remain may get a round too."""
    waiting = [Test(scheme.situation, fold) for fold in scheme.folds[-_FOLDS:]]
    count = len(waiting)
    *earlier, last = rounds
    for number, held in enumerate(earlier):
        choices = [waiting, waiting[-1:]] if number == len(earlier) - 1 else [waiting[-1:]]
        for tests in choices:
            train = functools.reduce(np.intersect1d, [test.fold.train for test in tests], held.train)
            if tests and len(train) >= _IN_COMMON * len(held.train):
                earlier[number] = Round(train, held.tests + tests, stops_early=True)
                waiting = waiting[: -len(tests)]
                break
    if len(waiting) < count / 2:
        return [*earlier, last]
    train = functools.reduce(np.intersect1d, [test.fold.train for test in waiting])
    return [*earlier, last, Round(train, waiting, stops_early=True)]


def _merged(scheme: Scheme) -> Scheme:
    """Many small folds as a few that test all their rows. The last ones alone would test one end of a sorted table."""
    if len(scheme.folds) <= _MOST_FOLDS or scheme.situation is Situation.FORECAST:
        return scheme
    folds = []
    for number in range(_MOST_FOLDS):
        trains, tests = zip(*scheme.folds[number::_MOST_FOLDS], strict=True)
        train = functools.reduce(np.intersect1d, trains)
        if len(train) < _IN_COMMON * len(trains[0]):
            return scheme
        folds.append(Fold(train, np.unique(np.concatenate(tests))))
    return replace(scheme, folds=tuple(folds))


def _among(scheme: Scheme, is_counted: np.ndarray) -> Scheme:
    folds = (Fold(*(rows[is_counted[rows]] for rows in fold)) for fold in scheme.folds)
    return replace(scheme, folds=tuple(fold for fold in folds if len(fold.test) and len(fold.train) > 1))


def _rounds_of(scheme: Scheme) -> list[Round]:
    """Folds share a training only if they have most of their training rows in common."""
    rounds = []
    for number in range(min(_ROUNDS, len(scheme.folds))):
        folds = scheme.folds[number::_ROUNDS]
        train = functools.reduce(np.intersect1d, [fold.train for fold in folds])
        if len(train) < _IN_COMMON * len(folds[0].train):
            folds = folds[:1]
            train = folds[0].train
        rounds.append(Round(train, [Test(scheme.situation, fold) for fold in folds]))
    return rounds
