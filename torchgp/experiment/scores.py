"""Metrics for one or several targets, and their summary over repeated fits."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from torchgp import metrics
from torchgp.errors import InputError
from torchgp.experiment.baseline import linear_regression
from torchgp.experiment.report.page import METRICS
from torchgp.io.tables.examples import Examples


def score(
    targets: Sequence[str], y: np.ndarray, mean: np.ndarray, variance: np.ndarray, y_train: np.ndarray
) -> dict[str, Any]:
    """The metrics, averaged over the targets. Several targets are also listed one by one. Arrays are rows x targets."""
    each = {}
    for column, name in enumerate(targets):
        if np.isnan(y[:, column]).all():
            raise InputError(f"No test row has a value of the target {name!r}.")
        each[name] = metrics.summary(y[:, column], mean[:, column], variance[:, column], y_train[:, column])
    scores: dict[str, Any] = summarise(list(each.values()))["mean"]
    return {**scores, "targets": each} if len(targets) > 1 else scores


def score_baseline(targets: Sequence[str], train: Examples, test: Examples) -> dict[str, Any]:
    """The metrics of linear regression on the same rows."""
    known = ~np.isnan(train.y)
    fits = [linear_regression(train.x[rows], y[rows], test.x) for y, rows in zip(train.y.T, known.T, strict=True)]
    mean, variance = (np.stack(part, axis=1) for part in zip(*fits, strict=True))
    return score(targets, test.y, mean, variance, train.y)


def summarise(results: Sequence[Mapping[str, Any]]) -> dict[str, dict[str, float]]:
    """Each metric's mean and sample standard deviation. JSON's null, for an undefined metric, counts as NaN."""
    values = np.array([[result[key] for key in METRICS] for result in results], dtype=float)
    with np.errstate(invalid="ignore"):
        spread = values.std(axis=0, ddof=1) if len(values) > 1 else np.full(len(METRICS), np.nan)
        parts = {"mean": values.mean(axis=0), "std": spread}
    return {name: dict(zip(METRICS, part.tolist(), strict=True)) for name, part in parts.items()}
