"""Predictions of a table's own rows, each by a model that did not see it."""

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from torchgp.errors import InputError, TorchGPError, TorchGPWarning
from torchgp.experiment.model import ConfiguredModel
from torchgp.experiment.situations import Situations
from torchgp.io.predicted import Pooled, Predicted, predict_table
from torchgp.model_selection.held_out import predict_folds
from torchgp.model_selection.row_table import RowTable
from torchgp.model_selection.splitters import (
    Blocks,
    Forward,
    Groups,
    Random,
    Scheme,
    Situation,
    Splitter,
    folds_testing,
)
from torchgp.posterior.posterior import Posterior
from torchgp.posterior.prediction import Prediction
from torchgp.records import Fold, HeldOut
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
    """`predicted` is at the `test_rows`, in their order. The `folds` test those rows too, for the baseline."""

    predicted: Predicted
    test_rows: np.ndarray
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
            warnings.warn(f"The situation '{situation}' cannot be scored. {error}", TorchGPWarning, stacklevel=2)
    return validations


def stated_splitters(situations: Situations, seed: int) -> list[Splitter] | None:
    """As `cv` for `auto`; None if nothing is stated. A stated split that cannot be made is refused."""
    if not situations.stated:
        return None
    splitters = {situation: _splitter(situations, situation, seed) for situation in situations.columns}
    for situation in situations.stated:
        splitters[situation].scheme(situations.table)
    return list(splitters.values())


def _splitter(situations: Situations, situation: Situation, seed: int) -> Splitter:
    columns = situations.columns[situation]
    if situation is Situation.INTERPOLATION:
        return Random(seed=seed)
    if situation is Situation.FORECAST:
        return Forward(columns)
    return Groups(columns, seed=seed) if situation is Situation.NEW_GROUPS else Blocks(columns, seed=seed)


def _validate(fit: Fit, situation: Situation, retrain: bool) -> Validation:
    choice = fit.posterior.choice
    if retrain and choice is not None and situation in choice.situations:
        return _from_auto(choice.situations[situation], situation)
    trains = fit.model.training is not None
    retrain = retrain and trains
    table = fit.situations.table
    has_copies = table.copies.max() < len(table) - 1
    is_cheap = len(table) <= _LEAVE_ONE_OUT_ROWS and fit.model.approximation is None
    if situation is not Situation.INTERPOLATION:
        scheme = _splitter(fit.situations, situation, fit.seed).scheme(table)
        folds = 5 if len(table) < _ROWS_FOR_ALL_FOLDS else 3
        validation = _held_out(fit, scheme.limited(folds, _MOST_TEST_ROWS), retrain)
    elif is_cheap and not retrain and not has_copies:
        validation = _leave_one_out(fit)
    else:
        validation = _held_out(fit, _random_fifths(table, _ENOUGH_ROWS if retrain else 1, fit.seed), retrain)
    return validation._replace(note=validation.note + _OPTIMISTIC) if trains and not retrain else validation


def _random_fifths(table: RowTable, enough: int, seed: int) -> Scheme:
    """As many of five folds as test `enough` rows, with copies counted once."""
    units = np.random.default_rng(seed).permutation(table.copies.max() + 1)
    if len(units) < 2:
        raise InputError("All of its rows are copies of one.")
    fifths = np.array_split(units, min(5, len(units)))
    if enough < len(units):
        fifths = [fifth[:_MOST_TEST_ROWS] for fifth in fifths[: math.ceil(enough / len(fifths[0]))]]
    folds = folds_testing(table, [np.flatnonzero(np.isin(table.copies, fifth)) for fifth in fifths])
    return Scheme(Situation.INTERPOLATION, folds, (), table.copies, "random rows")


def _from_auto(held_out: HeldOut, situation: Situation) -> Validation:
    note = f"Scored on {len(held_out.test_rows):,} rows ({situation}), which training did not see. "
    note += "They did serve to choose the model and to scale its intervals."
    if held_out.by_neighbours:
        note += " Each was predicted from its neighbours, so the saved model, which is exact, may score differently."
    predicted = Pooled.of([Predicted((prediction,)) for prediction in held_out.predictions])
    return Validation(predicted, held_out.test_rows, held_out.folds, note)


def _leave_one_out(fit: Fit) -> Validation:
    count = len(fit.rows)
    folds = _random_fifths(fit.situations.table, count, fit.seed).folds
    note = f"Each of the {count:,} rows was predicted from all the others."
    predicted = Predicted((fit.posterior.leave_one_out(),), row_values=fit.rows.row_values)
    return Validation(predicted, np.arange(count), folds, note)


def _held_out(fit: Fit, scheme: Scheme, retrain: bool) -> Validation:
    def predict(train: TypedTable, test: TypedTable) -> Predicted:
        predictions: list[Prediction] = []
        for output, posterior in enumerate(_retrained(fit, train) if retrain else _conditioned(fit, train)):
            rows = test.of_target(output) if posterior.dataset.flat else test
            predictions += predict_table(posterior, rows, fit.model.config.variance).parts
        return Predicted(tuple(predictions), row_values=test.row_values)

    fit.posterior.release_factors()  # They may take most of the memory.
    with warnings.catch_warnings(action="ignore", category=TorchGPWarning):
        held_out = predict_folds(predict, fit.rows, scheme.folds, fit.computing["progress"])
    predictor = "a model trained on" if retrain else "the posterior given"
    given = "the earlier rows" if scheme.situation is Situation.FORECAST else "all the other rows"
    note = f"{len(held_out.test_rows):,} rows were predicted in {len(scheme.folds)} part(s) ({scheme.description}), "
    note += f"each by {predictor} {given}."
    return Validation(Pooled.of(held_out.predictions), held_out.test_rows, scheme.folds, note)


def _retrained(fit: Fit, train: TypedTable) -> Iterator[Posterior]:
    posterior = fit.model.fit(train, fit.seed, {}, **fit.computing)
    if posterior.interrupted:
        raise KeyboardInterrupt
    yield posterior


def _conditioned(fit: Fit, train: TypedTable) -> Iterator[Posterior]:
    """Independent outputs each have a model, and come one at a time."""
    if len(fit.posterior.histories) <= 1:
        yield fit.model.condition(fit.posterior.gp, train, seed=fit.seed, **fit.computing)
        return
    for output in range(train.y.shape[1]):
        rows = train.of_target(output)
        yield fit.model.condition(fit.posterior.output(output).gp, rows, seed=fit.seed, **fit.computing)
