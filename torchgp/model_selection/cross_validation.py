"""Predictions of a dataset's own rows, each by a model that did not see it."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from torchgp.model_selection.scoring import Predictive, Scores, score
from torchgp.model_selection.splitter import Rows, Splitter
from torchgp.records import Fold, HeldOut
from torchgp.runtime.progress import bar

RowsT = TypeVar("RowsT", bound=Rows)


def cross_validate(
    fit: Callable[[RowsT, RowsT], Predictive], dataset: RowsT, splitter: Splitter, progress: bool | None = False
) -> HeldOut:
    return predict_folds(fit, dataset, tuple(splitter.split(dataset)), progress)


def predict_folds(
    fit: Callable[[RowsT, RowsT], Predictive], dataset: RowsT, folds: Sequence[Fold], progress: bool | None = False
) -> HeldOut:
    """Predict the test rows of each fold.

    Args:
        fit: `fit(train, test)` fits a model to `train`, and returns its prediction at `test.x`. No model is kept, so
            only one is in memory at a time.
        progress: Whether to show a bar. None shows it for a long job on a terminal.
    """
    predictions = []
    with bar("Scoring", len(folds), progress, "fit") as shown:
        for fold in folds:
            predictions.append(fit(dataset.take(fold.train), dataset.take(fold.test)))
            shown.update()
    return HeldOut(tuple(folds), tuple(predictions))


def score_held_out(held_out: HeldOut, dataset: Rows) -> Scores:
    """The test rows of all folds together."""
    pairs = zip(held_out.folds, held_out.predictions, strict=True)
    return Scores.concatenate([score(prediction, dataset.y[fold.test]) for fold, prediction in pairs])
