"""What is said about a posterior, in metrics.json and in the report."""

import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from typing import Any

from torchgp.experiment.report import figures, page
from torchgp.experiment.report.learnt import learnt_figures
from torchgp.experiment.report.page import METRICS, Picture, Table
from torchgp.model.description import to_spec
from torchgp.model.summary import labelled_values, outline
from torchgp.model_selection.scoring import Scores
from torchgp.posterior.overview import Overview
from torchgp.posterior.posterior import Posterior
from torchgp.tables.schema import Schema

# Targets times features. The intervals take two gradients for each lengthscale.
_MOST_SUMMARISED = 100_000


def posterior_facts(posterior: Posterior) -> dict[str, Any]:
    """The solver's report, the training's history, and the trained model's spec."""
    training = posterior.history and {**posterior.history.to_json(), "steps": len(posterior.history.losses)}
    return {"solver": asdict(posterior.report), "training": training, "model": to_spec(posterior.gp)}


def pasteable(posterior: Posterior) -> str:
    """The model's keys for a config, one a line."""
    return "".join(f"{key}: {_as_yaml(value)}\n" for key, value in posterior.spec.items())


def _as_yaml(value: Any) -> str:
    """JSON, but for its pairs of escapes for one character, such as an emoji, which YAML would read as two."""
    return re.sub(r"[\x7f-\uffff]", lambda match: f"\\u{ord(match[0]):04x}", json.dumps(value, ensure_ascii=False))


def results_section(
    title: str,
    note: str,
    posterior: Posterior,
    schema: Schema,
    metrics: dict[str, Any],
    scores: Scores,
    model_figures: Sequence[Picture],
) -> str:
    """One model's metrics, pictures and facts, as HTML."""
    gp = posterior.gp
    overview = posterior.overview
    pictures = [*model_figures, *figures.score_figures(schema, scores), *learnt_figures(gp, overview, schema)]
    if posterior.history and posterior.history.losses:
        pictures.append(figures.training_curve(posterior.history))
    intervals = _interval_table(posterior, schema)
    return page.section(
        title,
        note,
        _metrics_table(metrics),
        kind="metrics",
        situations=page.situation_table(metrics),
        choice=posterior.choice,
        chosen=pasteable(posterior) if posterior.choice else "",
        pictures=pictures,
        tables=[*_model_tables(gp, overview, schema), _solver_table(posterior, metrics), *intervals],
    )


def _metrics_table(metrics: dict[str, Any]) -> Table:
    columns = {"GP": metrics} | {f"{name} alone": scores for name, scores in metrics.get("targets", {}).items()}
    columns |= {name.capitalize(): metrics[key] for key, name in page.BASELINES.items() if key in metrics}
    rows = [[name, *(scores[key] for scores in columns.values()), meaning] for key, (name, meaning) in METRICS.items()]
    return Table(rows, ["", *columns, ""])


def _model_tables(gp: Any, overview: Overview, schema: Schema) -> Iterator[Table]:
    """The model, then a table for each set of hyperparameters that have a value for the same columns."""
    facts = {"inputs": schema.summary(), "kernel": outline(gp.kernel)}
    by_columns: dict[tuple[str, ...], dict[str, dict[str, float]]] = {}
    for label, value in labelled_values(gp, overview.feature_names, schema.targets).items():
        if isinstance(value, dict):
            by_columns.setdefault(tuple(value), {})[label] = value
        else:
            facts[label] = value
    integrates_mean = gp.integrate_mean or gp.likelihood.discrete or "censored" in dict(schema.value_columns)
    default_mean = "a constant, integrated out" if integrates_mean else "the training targets' mean"
    facts["mean"] = default_mean if gp.mean is None else repr(gp.mean)
    facts |= {keyword: f"the column {name!r}" for keyword, name in schema.value_columns}
    parts = {
        "noise": gp.noise,
        "transform": gp.transform,
        "likelihood": gp.likelihood if gp.likelihood.discrete else None,
    }
    for name, part in parts.items():
        if part is not None:
            facts[name] = type(part).__name__
    yield _facts(f"Model of {schema.targets[0]}" if overview.independent else "Model", facts)
    indicators = _indicators(schema)
    for columns, hyperparameters in by_columns.items():
        rows = [[column, *(values[column] for values in hyperparameters.values())] for column in columns]
        rows.sort(key=lambda row: row[0] in indicators)
        yield Table(rows, ["", *hyperparameters], "By column")


def _indicators(schema: Schema) -> set[str]:
    """The features of categories and words. Tables list them last, lest they hide the other inputs."""
    return {feature for column in schema.inputs if not column.numeric for feature in column.features}


def _interval_table(posterior: Posterior, schema: Schema) -> Iterator[Table]:
    """Nothing, if no hyperparameter trained."""
    overview = posterior.overview
    if not any(history.losses for history in posterior.histories):
        return
    title = "95% intervals of the hyperparameters"
    if overview.y.numel() * overview.x.shape[1] > _MOST_SUMMARISED:
        yield Table([["left out", "They take long for data of this size. Ask posterior.summary()."]], title=title)
        return
    summary = posterior.summary().query("lower < upper")
    endings = tuple(f"[{feature}]" for feature in _indicators(schema))
    rows = sorted(summary.itertuples(name=None), key=lambda row: row[0].endswith(endings))
    yield Table(rows, ["", *summary.columns], title, wide=True)


def _solver_table(posterior: Posterior, metrics: dict[str, Any]) -> Table:
    facts = asdict(posterior.report)
    del facts["residuals"]
    facts["missing targets"] = facts.pop("dropped_rows") or None
    facts |= facts.pop("details")
    if metrics.get("variance_gap"):
        facts["fast variances too high by"] = f"{metrics['variance_gap']:.1%}, the median of a sample"
    stages = metrics.get("seconds", {})
    facts["seconds by stage"] = {stage: round(seconds, 1) for stage, seconds in stages.items() if seconds >= 0.05}
    return _facts("Solver", facts)


def _facts(title: str, values: dict[str, Any]) -> Table:
    rows = [(name.replace("_", " "), value) for name, value in values.items() if value not in (None, "", [], (), {})]
    return Table(rows, title=title)
