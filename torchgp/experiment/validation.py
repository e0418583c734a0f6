"""Scores of a table's own rows, each by a model that did not see it."""

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from torchgp.errors import InputError, TorchGPError, TorchGPWarning
from torchgp.experiment.model import ConfiguredModel
from torchgp.experiment.scores import predict_test_rows, score_rows, side_by_side
from torchgp.experiment.situations import Situations
from torchgp.model_selection.row_table import RowTable
from torchgp.model_selection.scoring import Scores
from torchgp.model_selection.splitters import Random, Scheme, Situation
from torchgp.posterior.posterior import Posterior
from torchgp.records import Fold, HeldOut
from torchgp.runtime.progress import bar, warn
from torchgp.tables.typed import TypedTable

# Leave-one-out costs as much as several factorisations, so above this a sample of rows is held out instead.
_LEAVE_ONE_OUT_ROWS = 5_000
# Each fold costs a training, so a large table's first few stand for all.
_ENOUGH_ROWS = 300
_MOST_TEST_ROWS = 1_000
_ROWS_FOR_ALL_FOLDS = 1_500
_FEWEST_ROWS = 3
_OPTIMISTIC = " The hyperparameters were trained on all rows, so this is optimistic."


class Validation(NamedTuple):
    """The `folds` test the rows that have the `scores`, for the baselines."""

    scores: Scores
    folds: Sequence[Fold]
    note: str


@dataclass(frozen=True)
class Fit:
    """The `posterior` of a `model` given all the `rows`, with what it takes to fit it again."""

    model: ConfiguredModel
    posterior: Posterior
    situations: Situations
    seed: int
    computing: dict[str, Any]

    @property
    def rows(self) -> TypedTable:
        return self.situations.rows


def validate(fit: Fit, retrain: bool) -> dict[Situation, Validation]:
    """For each situation, the main one first. Unless it may `retrain`, the posterior's hyperparameters are kept."""
    if len(fit.rows) < _FEWEST_ROWS:
        raise InputError(f"It has fewer than {_FEWEST_ROWS} rows.")
    main = fit.situations.main(forecasts_series=retrain)
    validations = {main: _validate(fit, main, retrain)}
    for situation in fit.situations.columns:
        try:
            if situation is not main:
                validations[situation] = _validate(fit, situation, retrain)
        except TorchGPError as error:
            warn(f"The situation '{situation}' cannot be scored. {error}")
    return validations


def _validate(fit: Fit, situation: Situation, retrain: bool) -> Validation:
    choice = fit.posterior.choice
    if retrain and choice is not None and situation in choice.situations:
        return _from_auto(choice.situations[situation], fit.rows, situation)
    trains = fit.model.training is not None
    retrain = retrain and trains
    table = fit.situations.table
    has_copies = table.copies.max() < len(table) - 1
    is_cheap = len(table) <= _LEAVE_ONE_OUT_ROWS and fit.model.approximation is None
    if situation is not Situation.INTERPOLATION:
        scheme = fit.situations.splitter(situation, fit.seed).scheme(table)
        folds = 5 if len(table) < _ROWS_FOR_ALL_FOLDS else 3
        validation = _held_out(fit, scheme.limited(folds, _MOST_TEST_ROWS), retrain)
    elif is_cheap and not retrain and not has_copies:
        validation = _leave_one_out(fit)
    else:
        validation = _held_out(fit, _random_fifths(table, _ENOUGH_ROWS if retrain else 1, fit.seed), retrain)
    return validation._replace(note=validation.note + _OPTIMISTIC) if trains and not retrain else validation


def _random_fifths(table: RowTable, enough: int, seed: int) -> Scheme:
    """As many of five folds as test `enough` rows, with copies counted once."""
    different_rows = table.copies.max() + 1
    if different_rows > 5 * _MOST_TEST_ROWS:
        return Random(fraction=_MOST_TEST_ROWS / different_rows, seed=seed).scheme(table)
    scheme = Random(seed=seed).scheme(table)
    return replace(scheme, folds=scheme.folds[: math.ceil(5 * enough / different_rows)])


def _from_auto(held_out: HeldOut, rows: TypedTable, situation: Situation) -> Validation:
    note = f"Scored on {len(held_out.test_rows):,} rows ({situation}), which training did not see. "
    note += "They did serve to choose the model and to scale its intervals."
    if held_out.by_neighbours:
        note += " Each was predicted from its neighbours, so the saved model, which is exact, may score differently."
    pairs = zip(held_out.predictions, held_out.folds, strict=True)
    scores = Scores.concatenate([score_rows(prediction, rows.take(fold.test)) for prediction, fold in pairs])
    return Validation(scores, held_out.folds, note)


def _leave_one_out(fit: Fit) -> Validation:
    folds = Random(seed=fit.seed).scheme(fit.situations.table).folds
    note = f"Each of the {len(fit.rows):,} rows was predicted from all the others."
    return Validation(score_rows(fit.posterior.leave_one_out(), fit.rows), folds, note)


def _held_out(fit: Fit, scheme: Scheme, retrain: bool) -> Validation:
    fit.posterior.release_factors()  # They may take most of the memory.
    parts = []
    progress = bar("Scoring", len(scheme.folds), fit.computing["progress"], "fit")
    with progress, warnings.catch_warnings(action="ignore", category=TorchGPWarning):
        for fold in scheme.folds:
            parts.append(_score_fold(fit, fold, retrain))
            progress.update()
    scores = Scores.concatenate(parts)
    predictor = "a model trained on" if retrain else "the posterior given"
    given = "the earlier rows" if scheme.situation is Situation.FORECAST else "all the other rows"
    note = f"{len(scores.y):,} rows were predicted in {len(scheme.folds)} part(s) ({scheme.description}), "
    note += f"each by {predictor} {given}."
    return Validation(scores, scheme.folds, note)


def _score_fold(fit: Fit, fold: Fold, retrain: bool) -> Scores:
    test = fit.rows.take(fold.test)
    parts = []
    for output, posterior in enumerate(_posteriors(fit, fit.rows.take(fold.train), retrain)):
        if posterior.interrupted:
            raise KeyboardInterrupt
        rows = test.of_target(output) if posterior.dataset.flat else test
        parts.append(score_rows(predict_test_rows(posterior, rows, fit.model.config.variance), rows))
    return side_by_side(parts)


def _posteriors(fit: Fit, train: TypedTable, retrain: bool) -> Iterator[Posterior]:
    """One for all the outputs. But independent ones that keep their hyperparameters come one at a time."""
    if retrain:
        yield fit.model.fit(train, fit.seed, {}, **fit.computing)
    elif len(fit.posterior.histories) <= 1:
        yield fit.model.condition(fit.posterior.gp, train, seed=fit.seed, **fit.computing)
    else:
        for output in range(train.y.shape[1]):
            rows = train.of_target(output)
            yield fit.model.condition(fit.posterior.output(output).gp, rows, seed=fit.seed, **fit.computing)
