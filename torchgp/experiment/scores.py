"""Metrics for one or several targets, of a model and of the baseline."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from torchgp.data.encoding import FeatureSet, TableEncoder
from torchgp.errors import InputError
from torchgp.experiment.baseline import linear_regression
from torchgp.experiment.report.page import METRICS
from torchgp.inputs import as_tensor
from torchgp.io.predicted import Predicted, is_of_counts
from torchgp.model_selection.scoring import Normal, Predictive, Scores, score
from torchgp.posterior.posterior import Posterior
from torchgp.posterior.prediction import Prediction
from torchgp.tables.schema import Schema
from torchgp.tables.typed import TypedTable


def metrics_of(targets: Sequence[str], y: np.ndarray, predicted: Predicted, y_train: np.ndarray) -> dict[str, Any]:
    """The metrics, averaged over the targets. Several targets are also listed one by one. Arrays are rows x targets."""
    for target, values in zip(targets, y.T, strict=True):
        if np.isnan(values).all():
            raise InputError(f"No test row has a value of the target {target!r}.")
    scores = row_scores(y, predicted).by_name(as_tensor(y_train))
    metrics: dict[str, Any] = {name: scores[name].mean().item() for name in METRICS}
    if len(targets) > 1:
        metrics["targets"] = {
            target: {name: values[column].item() for name, values in scores.items()}
            for column, target in enumerate(targets)
        }
    return metrics


def row_scores(y: np.ndarray, predicted: Predicted) -> Scores:
    """With the rows' weights and limits."""
    distribution: Predictive = predicted
    if predicted.gaussian:
        distribution = Normal(as_tensor(predicted.mean), as_tensor(predicted.observed_variance))
    scores = score(distribution, y)
    if "sample_weight" in predicted.row_values:
        scores = scores.weighted(as_tensor(predicted.row_values["sample_weight"]))
    if "censored" in predicted.row_values:
        scores = scores.censored(as_tensor(np.nan_to_num(predicted.row_values["censored"])))
    return scores


def has_baseline(posterior: Posterior, schema: Schema) -> bool:
    """Linear regression needs numbers as inputs, and its density would not compare with a count's probability."""
    return not schema.takes_text and not is_of_counts(posterior)


def baseline_metrics(targets: Sequence[str], train: TypedTable, test: TypedTable) -> dict[str, Any]:
    """Those of linear regression on the same rows."""
    return metrics_of(targets, test.y, predict_baseline(train, test), train.y)


def predict_baseline(train: TypedTable, test: TypedTable) -> Predicted:
    """Linear regression on the features, for each target from the rows that have it."""
    x = train.one_hot()
    x_test = test.one_hot()
    if x.dtype == object or np.isnan(x).any() or np.isnan(x_test).any():
        encoder = TableEncoder.fit(x, FeatureSet.TABLE)
        x = encoder.transform(x).x.numpy()
        x_test = encoder.transform(x_test).x.numpy()
    fits = [linear_regression(x[~np.isnan(y)], y[~np.isnan(y)], x_test) for y in train.y.T]
    mean, variance = (as_tensor(np.column_stack(part)) for part in zip(*fits, strict=True))
    return Predicted((Prediction(mean, variance, variance),), row_values=test.row_values)
