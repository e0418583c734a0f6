"""How good a single model is, for `torchgp fit` and `torchgp evaluate`."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from torchgp.data.encoding import TableEncoder
from torchgp.errors import TorchGPError
from torchgp.experiment.baseline import has_linear_baseline, has_naive_baseline, linear_scores, naive_scores
from torchgp.experiment.data.splits import occurs_in
from torchgp.experiment.record import versions
from torchgp.experiment.report import describe, figures, page
from torchgp.experiment.scores import metrics_of, predict_test_rows, score_rows
from torchgp.experiment.validation import Fit, validate
from torchgp.model_selection.scoring import Scores
from torchgp.model_selection.splitters import Situation
from torchgp.posterior.posterior import Posterior
from torchgp.records import Fold
from torchgp.runtime.progress import warn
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
    rows = fit.rows
    panels = figures.model_figures(fit.posterior, rows)
    try:
        validations = validate(fit, retrain)
        situations = {
            str(situation): metrics_of(part.scores, rows) | {"columns": fit.situations.names(situation)}
            for situation, part in validations.items()
        }
        main, validation = next(iter(validations.items()))
        metrics = situations[main] | _baselines(fit, main, validation.folds) | {"situations": situations}
    except TorchGPError as error:
        warn(f"The model was saved, but cannot be scored. {error}")
        return None
    scores, _, note = validation
    section = describe.results_section("Results", note, fit.posterior, rows.schema, metrics, scores, panels)
    return Assessment(note, metrics, section)


def _baselines(fit: Fit, situation: Situation, folds: Sequence[Fold]) -> dict[str, Any]:
    """The metrics of linear regression on the same folds, and of a series' seasonal naive forecast."""
    rows = fit.rows
    scores: dict[str, Sequence[Any]] = {}
    if has_linear_baseline(fit.posterior):
        scores["baseline"] = [linear_scores(rows.take(fold.train), rows.take(fold.test)) for fold in folds]
    if has_naive_baseline(fit.posterior, situation):
        scores["naive"] = [naive_scores(fit.situations, fold) for fold in folds]
    return {name: metrics_of(Scores.concatenate(parts), rows) for name, parts in scores.items() if all(parts)}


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
    seen = int(occurs_in(test, train).sum())
    if seen:
        warn(f"{seen:,} of {len(test):,} rows are among the model's training rows, so the metrics are too good.")
    scores = score_rows(predict_test_rows(posterior, test, variance), test)
    metrics = metrics_of(scores, train)
    if has_linear_baseline(posterior):
        metrics["baseline"] = metrics_of(linear_scores(train, test), train)
    note = f"Scored on {len(test):,} rows; the model was fitted to {len(train):,}."
    section = ""
    if draw:
        panels = figures.model_figures(posterior, train, test)
        section = describe.results_section("Results", note, posterior, schema, metrics, scores, panels)
    return Assessment(note, metrics, section)
