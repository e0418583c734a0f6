"""How good a single model is, for `torchgp fit` and `torchgp evaluate`."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from torchgp.data.encoding import TableEncoder
from torchgp.errors import TorchGPError, TorchGPWarning
from torchgp.experiment.data.splits import occurs_in
from torchgp.experiment.record import versions
from torchgp.experiment.report import describe, figures, page
from torchgp.experiment.scores import baseline_metrics, has_baseline, metrics_of, predict_baseline
from torchgp.experiment.validation import Fit, Validation, validate
from torchgp.io.predicted import Pooled, is_of_counts, predict_table
from torchgp.model_selection.held_out import predict_folds
from torchgp.model_selection.splitters import Situation
from torchgp.posterior.posterior import Posterior
from torchgp.storage.atomic import PathLike
from torchgp.tables.schema import Schema
from torchgp.tables.typed import TypedTable
from torchgp.tables.value_columns import SIZES


@dataclass(frozen=True)
class Assessment:
    """`note` says which rows were scored, and `section` is HTML."""

    note: str
    metrics: dict[str, Any]
    section: str

    def write(self, path: PathLike, title: str, warned: Sequence[str]) -> None:
        page.write_report(path, title, [self.section], warned, versions())


def assess_fit(fit: Fit, retrain: bool) -> Assessment | None:
    """Score a model that was fitted to all the rows, in each situation, and in the main one beside the baselines."""
    schema = fit.rows.schema
    rows = fit.rows
    panels = figures.model_figures(fit.posterior, schema, rows)
    try:
        validations = validate(fit, retrain)
        scores = {
            str(situation): metrics_of(schema.targets, rows.y[validation.test_rows], validation.predicted, rows.y)
            for situation, validation in validations.items()
        }
        main, validation = next(iter(validations.items()))
        metrics = scores[main] | _baselines(fit, main, validation) | {"situations": scores}
    except TorchGPError as error:
        warnings.warn(f"The model was saved, but cannot be scored. {error}", TorchGPWarning, stacklevel=2)
        return None
    predicted, test_rows, _, note = validation
    y = rows.y[test_rows]
    section = describe.results_section("Results", note, fit.posterior, schema, metrics, y, predicted, panels)
    return Assessment(note, metrics, section)


def _baselines(fit: Fit, situation: Situation, validation: Validation) -> dict[str, Any]:
    """The metrics of linear regression on the same folds, and of a series' seasonal naive forecast."""
    rows = fit.rows
    predictions: dict[str, Sequence[Any]] = {}
    if has_baseline(fit.posterior, rows.schema):
        predictions["baseline"] = predict_folds(predict_baseline, rows, validation.folds).predictions
    if situation is Situation.FORECAST and not is_of_counts(fit.posterior):
        predictions["naive"] = [fit.situations.naive_forecast(fold) for fold in validation.folds]
    y = np.concatenate([rows.y[fold.test] for fold in validation.folds])
    return {
        name: metrics_of(rows.schema.targets, y, Pooled.of(parts), rows.y)
        for name, parts in predictions.items()
        if all(parts)
    }


def save_fitted(posterior: Posterior, path: Path, **options: Any) -> Path:
    """Returns where it went. A model whose training was cut short never takes the place of an earlier one."""
    if posterior.interrupted and path.exists():
        path = path.with_suffix(f".unfinished{path.suffix}")
    posterior.save(path, **options)
    return path


def assess_saved(posterior: Posterior, schema: Schema, test: TypedTable, variance: str, *, draw: bool) -> Assessment:
    """Score a posterior on other rows, beside linear regression on its own training rows."""
    data = posterior.dataset
    x = (posterior.gp.encoding or TableEncoder.from_schema(schema)).decode(data.x)
    sizes = {keyword: data.row_data[keyword].cpu().numpy() for keyword in SIZES if keyword in data.row_data}
    train = TypedTable(schema, x, data.y.cpu().numpy(), np.arange(len(x)), row_values=sizes)
    if seen := int(occurs_in(test, train).sum()):
        message = f"{seen:,} of {len(test):,} rows are among the model's training rows, so the metrics are too good."
        warnings.warn(message, TorchGPWarning, stacklevel=2)
    predicted = predict_table(posterior, test, variance)
    metrics = metrics_of(schema.targets, test.y, predicted, train.y)
    if has_baseline(posterior, schema):
        metrics["baseline"] = baseline_metrics(schema.targets, train, test)
    note = f"Scored on {len(test):,} rows; the model was fitted to {len(train):,}."
    section = ""
    if draw:
        panels = figures.model_figures(posterior, schema, train, test)
        section = describe.results_section("Results", note, posterior, schema, metrics, test.y, predicted, panels)
    return Assessment(note, metrics, section)
