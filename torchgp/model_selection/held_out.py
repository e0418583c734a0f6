"""Predictions of a dataset's own rows, each by a model that did not see it."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, Self, TypeVar

from torchgp.model_selection.scoring import Predictive
from torchgp.records import Fold, HeldOut
from torchgp.runtime.progress import bar


class Rows(Protocol):
    """A `Dataset`, or a file's rows: targets (n, T) with NaN for none, and a way to take some rows."""

    @property
    def y(self) -> Any: ...

    def take(self, rows: Any) -> Self: ...


RowsT = TypeVar("RowsT", bound=Rows)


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
