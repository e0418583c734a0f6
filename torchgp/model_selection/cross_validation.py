"""`cross_validate`: how well a model predicts, in each situation that its table has."""

import copy
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from torchgp.data.encoding import TableEncoder
from torchgp.data.safeguards import asks_for
from torchgp.errors import InputError
from torchgp.inputs import Data, as_numbers
from torchgp.model.model import GPModel
from torchgp.model_selection.row_table import RowTable
from torchgp.model_selection.schemes import find_schemes
from torchgp.model_selection.scoring import Scores, score, score_table
from torchgp.parameters import snapshot
from torchgp.records import Fold
from torchgp.runtime.progress import bar, warn

if TYPE_CHECKING:
    import pandas

_KEYWORDS_OF_PREDICT = ("known_noise_variance", "exposure", "trials")


def cross_validate(
    model: Any,
    x: Data,
    y: Data,
    cv: Any = None,
    *,
    groups: Data = None,
    seed: int = 0,
    progress: bool | None = None,
    **keywords: Any,
) -> "pandas.DataFrame":
    """Fit a copy of the model to each fold's training rows, and score it on the fold's test rows.

    Args:
        model: A `GP` or a `GPRegressor`, which stays as it is; or a function from (x, y) to a posterior, as `auto` is.
        cv: By default, a splitter for each situation that the table has. Otherwise a number of folds, a splitter, a
            list of them, a scikit-learn splitter, or pairs of training and test rows.
        groups: A label for each row, as scikit-learn's group splitters need it.
        seed: For the default splitters.
        keywords: For each fit. One with a value for each row is split with the rows. `known_noise_variance`,
            `exposure` and `trials` go to `predict` too. `sample_weight` also weights the scores, and a `censored` row
            counts in the log density alone, by the probability of its side.

    Returns:
        A data frame with a row for each situation: "interpolation", "new groups", "far from data" and "forecast". Its
        columns are `rmse` and `crps` in y's units, the mean `log_density` in nats, and the `coverage` of 95% intervals.
        Each pools the test rows of all folds. Several outputs are averaged.
    """
    table = RowTable.read(x, y)
    if table.y is None:
        raise InputError("y must hold the targets, not None.")
    fit = _fitter(model, x)
    if dropped := len(table) - len(table.rows):
        warn(f"{dropped:,} of {len(table):,} rows are left out for a NaN target.")
    schemes = find_schemes(table, cv, seed, groups)
    by_row = {name: value for name, value in keywords.items() if _has_rows(name, value, len(table))}

    def score_fold(fold: Fold, targets: np.ndarray) -> Scores:
        train = keywords | {name: _take(value, fold.train) for name, value in by_row.items()}
        test = keywords | {name: _take(value, fold.test) for name, value in by_row.items()}
        posterior = fit(_take(x, fold.train), _take(y, fold.train), **train)
        if posterior.interrupted:  # Half a model must not be scored as a whole one.
            raise KeyboardInterrupt
        asked = {name: test[name] for name in _KEYWORDS_OF_PREDICT if name in test}
        with torch.no_grad():
            scores = score(posterior.predict(_take(x, fold.test), **asked), targets)
        if "censored" in by_row:
            scores = scores.censored(as_numbers(test["censored"], "censored", scores.y.device))
        if "sample_weight" in by_row:
            scores = scores.weighted(as_numbers(test["sample_weight"], "sample_weight", scores.y.device))
        return scores

    results = {}
    with bar("Scoring", sum(len(scheme.folds) for scheme in schemes), progress, "fit") as shown:
        for scheme in schemes:
            parts = []
            for fold in scheme.folds:
                parts.append(score_fold(fold, table.y[fold.test]))
                shown.update()
            results[scheme.situation] = Scores.concatenate(parts)
    return score_table(results)


def _fitter(model: Any, x: Data) -> Callable[..., Any]:
    """A function from training rows to a posterior. Each call starts from the model as it was given."""
    # Its own `fit` would begin where the last fold, with these test rows, ended.
    gp = getattr(model, "__self__", model)
    if isinstance(gp, GPModel):
        method = "fit" if gp is model else model.__name__
        template: Any = snapshot(gp)
        if template.encoding is None and not template.kernel.takes_text:
            # From all the inputs, so that a held-out category has its indicator.
            template.encoding = TableEncoder.if_needed(x, partial(asks_for, gp))
        return lambda *rows, **keywords: getattr(snapshot(template), method)(*rows, **keywords)
    if type(model).__name__ == "GPRegressor":
        return lambda *rows, **keywords: copy.deepcopy(model).fit(*rows, **keywords).posterior_
    if isinstance(model, type) or not callable(model):
        raise InputError(f"model must be a GP, or a function from (x, y) to a posterior, not {model!r:.80}.")
    return model


def _has_rows(name: str, value: Any, count: int) -> bool:
    if not isinstance(value, list | tuple) and not getattr(value, "shape", ()):
        return False
    if len(value) != count:
        raise InputError(f"x has {count:,} rows, but {name} has {len(value):,}.")
    return True


def _take(data: Data, rows: np.ndarray) -> Data:
    """These rows, by position, in the form that `data` has."""
    if hasattr(data, "iloc"):
        return data.iloc[rows]
    if isinstance(data, list | tuple | range):
        return [data[row] for row in rows]
    return data.take(rows) if hasattr(data, "num_columns") else data[rows]
