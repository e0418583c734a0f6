"""The scores of predictions at a file's rows, and their metrics for one or several targets."""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any

import numpy as np
import torch

from torchgp.data.dataset import Dataset
from torchgp.errors import InputError, Option
from torchgp.experiment.report.page import METRICS
from torchgp.inputs import as_tensor
from torchgp.io.predicted import predict_rows
from torchgp.likelihoods.gaussian import GAUSSIAN
from torchgp.model_selection.scoring import Normal, Scores, score
from torchgp.posterior.posterior import Posterior
from torchgp.posterior.prediction import Prediction
from torchgp.tables.typed import TypedTable
from torchgp.tables.value_columns import SIZES, VALUE_OPTIONS


def is_of_counts(posterior: Posterior) -> bool:
    """Whether it gives probability to whole numbers alone."""
    return all(member.gp.likelihood.discrete for member in posterior.members)


def predict_test_rows(posterior: Posterior, rows: TypedTable, variance: str) -> Prediction:
    """It refuses targets, or values beside them, which the likelihood could not have given."""
    for keyword in SIZES:
        if keyword in posterior.dataset.row_data and keyword not in rows.row_values:
            raise InputError(f"The model was fitted with {keyword}. Name it with {Option(VALUE_OPTIONS[keyword])}.")
    likelihood = posterior.gp.likelihood if is_of_counts(posterior) else GAUSSIAN
    y = as_tensor(rows.y)
    scored = {keyword: values for keyword, values in rows.row_values.items() if keyword != "gradients"}
    with rows.naming_lines():
        likelihood.check_targets(Dataset(y, y, None, list(range(y.shape[1]))).with_row_values(scored))
    return predict_rows(posterior, rows, variance)


def score_rows(prediction: Prediction, rows: TypedTable) -> Scores:
    """With the rows' weights and limits, and on the CPU."""
    scores = score(Normal(prediction.mean, prediction.observed_variance) if prediction.gaussian else prediction, rows.y)
    scores = Scores(*(getattr(scores, field.name).detach().cpu() for field in fields(Scores)))
    if "sample_weight" in rows.row_values:
        scores = scores.weighted(as_tensor(rows.row_values["sample_weight"]))
    if "censored" in rows.row_values:
        scores = scores.censored(as_tensor(np.nan_to_num(rows.row_values["censored"])))
    return scores


def side_by_side(parts: Sequence[Scores]) -> Scores:
    """Those of different targets at the same rows."""
    return Scores(*(torch.hstack([getattr(part, field.name) for part in parts]) for field in fields(Scores)))


def metrics_of(scores: Scores, train: TypedTable) -> dict[str, Any]:
    """The metrics, averaged over the targets. Several targets are also listed one by one."""
    targets = train.schema.targets
    for target, y in zip(targets, scores.y.T, strict=True):
        if y.isnan().all():
            raise InputError(f"No test row has a value of the target {target!r}.")
    by_name = scores.by_name(as_tensor(train.y))
    metrics: dict[str, Any] = {name: by_name[name].mean().item() for name in METRICS}
    if len(targets) > 1:
        metrics["targets"] = {
            target: {name: values[column].item() for name, values in by_name.items()}
            for column, target in enumerate(targets)
        }
    return metrics
