"""Several models in one table: their mean scores, the keys in which they differ, and their paired differences."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchgp.errors import unknown_name
from torchgp.experiment.grid import as_expression
from torchgp.experiment.report.page import BASELINES, METRICS, shortened, show, situation_title
from torchgp.experiment.stored_runs import StoredFit, StoredVariant
from torchgp.tables.writer import write_table

SHOWN_DIFFERENCES = ("rmse", "log_density")
_MODEL_STAGES = ("training", "conditioning", "prediction")
_NOT_SETTINGS = ("name", "models", "grid", "tracking")
_LONGEST_VALUE = 40


class Difference(NamedTuple):
    """A score less the reference's, on the same test rows. NaN for what cannot be told."""

    mean: float = math.nan
    standard_error: float = math.nan


@dataclass(frozen=True)
class Row:
    """One model. `mean`, `std` and `differences` are by metric, and `seconds` is the mean for one fit."""

    variant: StoredVariant
    keys: dict[str, str]
    mean: dict[str, float]
    std: dict[str, float]
    seconds: float
    differences: dict[str, Difference]
    pairs: int

    @property
    def situations(self) -> dict[str, dict[str, float]]:
        """The mean scores in each situation, if there are several."""
        scored: dict[str, list[Any]] = {}
        for fit in self.variant.fits:
            for situation, scores in fit.metrics.get("situations", {}).items():
                scored.setdefault(situation, []).append(replace(fit, metrics=scores))
        means = {situation: _mean_and_std(_scores(fits))[0] for situation, fits in scored.items() if len(scored) > 1}
        return {situation: dict(zip(METRICS, values, strict=True)) for situation, values in means.items()}

    def situation_title(self, situation: str) -> str:
        scored = (fit.metrics.get("situations", {}) for fit in self.variant.fits)
        return situation_title(situation, next(scores[situation] for scores in scored if situation in scores))


@dataclass(frozen=True)
class Comparison:
    """The `rows`, whose differences are from the one labelled `reference`. `keys` are those that differ."""

    rows: list[Row]
    keys: list[str]
    reference: str

    @classmethod
    def of(cls, variants: Sequence[StoredVariant], reference: str | None = None) -> "Comparison":
        """With the baselines added. By default the reference is the first that has a fit."""
        differing = dict(_differing([_settings(variant) for variant in variants]))
        keys = [{key: values[place] for key, values in differing.items()} for place in range(len(variants))]
        labelled = [*zip(variants, keys, strict=True), *_baselines(variants, keys)]
        by_label = {variant.label: variant for variant, _ in labelled}
        if reference is None:
            reference = next((variant for variant in variants if variant.fits), variants[0]).label
        if reference not in by_label:
            raise unknown_name("model", reference, by_label)
        return cls([_row(*pair, by_label[reference]) for pair in labelled], list(differing), reference)

    @property
    def failures(self) -> list[dict[str, str]]:
        return [
            {"model": row.variant.label, "folder": folder, "error": error}
            for row in self.rows
            for folder, error in row.variant.errors.items()
        ]

    @property
    def best(self) -> int | None:
        """The place of the row with the highest log density, among those scored on all the reference's test rows."""
        most_pairs = max(row.pairs for row in self.rows)
        gains = {
            place: row.differences["log_density"].mean
            for place, row in enumerate(self.rows)
            if row.pairs == most_pairs and math.isfinite(row.differences["log_density"].mean)
        }
        return max(gains, key=gains.__getitem__) if len(gains) > 1 else None

    @property
    def note(self) -> str:
        best = "" if self.best is None else "* has the highest log density. "
        return (
            f"{best}± after a score is its standard deviation over a model's fits. "
            f"Δ is the score less that of {self.reference!r} on the same test rows, ± its standard error: "
            "over the sets of test rows, or over the rows and the fits if there is one set."
        )

    def table(self, with_keys: bool) -> list[list[str]]:
        """A header, and a row of text for each model."""
        keys = self.keys if with_keys else []
        titles = [title for title, _ in METRICS.values()]
        changes = [f"Δ {METRICS[metric][0]}" for metric in SHOWN_DIFFERENCES]
        table = [["Model", *changes, *titles, "Seconds", "Fits", *keys]]
        best = self.best
        for place, row in enumerate(self.rows):
            fits = len(row.variant.fits)
            errors = len(row.variant.errors)
            is_reference = row.variant.label == self.reference
            cells = [f"{row.variant.label} *" if place == best else row.variant.label]
            cells += ["" if is_reference else _with_spread(*row.differences[metric]) for metric in SHOWN_DIFFERENCES]
            cells += [_with_spread(row.mean[metric], row.std[metric]) for metric in METRICS]
            cells += [f"{row.seconds:.1f}" if fits else "", f"{fits}, {errors} failed" if errors else str(fits)]
            cells += [shortened(row.keys.get(key, ""), _LONGEST_VALUE) for key in keys]
            table.append(cells)
        return table

    def situation_table(self) -> list[list[Any]]:
        """A header, and a row for each model and situation; nothing if no model has several."""
        rows = [
            [row.variant.label, row.situation_title(situation), *scores.values()]
            for row in self.rows
            for situation, scores in row.situations.items()
        ]
        return [["Model", "Situation", *(title for title, _ in METRICS.values())], *rows] if rows else []

    def summaries(self) -> dict[str, Any]:
        """As `models` in metrics.json."""
        return {
            row.variant.label: {
                "mean": row.mean,
                "std": row.std,
                "seconds": row.seconds,
                "keys": row.keys,
                "situations": row.situations,
                "differences": {metric: value._asdict() for metric, value in row.differences.items()},
                "fits": [
                    {"folder": fit.folder} | {metric: fit.metrics[metric] for metric in METRICS}
                    for fit in row.variant.fits
                ],
            }
            for row in self.rows
        }

    def write_csv(self, path: Path) -> None:
        rows = self.rows
        columns: dict[str, Any] = {"model": [row.variant.label for row in rows]}
        for metric in METRICS:
            columns[metric] = np.array([row.mean[metric] for row in rows])
            columns[f"{metric}_std"] = np.array([row.std[metric] for row in rows])
        columns["fits"] = np.array([len(row.variant.fits) for row in rows])
        columns["seconds"] = np.array([row.seconds for row in rows])
        columns["pairs"] = np.array([row.pairs for row in rows])
        for metric in METRICS:
            columns[f"{metric}_difference"] = np.array([row.differences[metric].mean for row in rows])
            columns[f"{metric}_difference_se"] = np.array([row.differences[metric].standard_error for row in rows])
        situations = [row.situations for row in rows]
        for situation in dict.fromkeys(name for scores in situations for name in scores):
            values = [scores.get(situation, {}).get("rmse", math.nan) for scores in situations]
            columns[f"rmse_{situation.replace(' ', '_')}"] = np.array(values)
        columns |= {key: [row.keys.get(key, "") for row in rows] for key in self.keys}
        columns["failed"] = np.array([len(row.variant.errors) for row in rows])
        columns["error"] = [next(iter(row.variant.errors.values()), "") for row in rows]
        write_table(path, list(columns), [list(columns.values())])


def _with_spread(value: float, spread: float) -> str:
    if math.isnan(value):
        return ""
    return show(value) if math.isnan(spread) else f"{show(value)} ± {show(float(f'{spread:.2g}'))}"


def _scores(fits: Sequence[StoredFit]) -> np.ndarray:
    """Fits x metrics. JSON's null, for an undefined metric, counts as NaN."""
    return np.array([[fit.metrics[metric] for metric in METRICS] for fit in fits], float).reshape(-1, len(METRICS))


def _mean_and_std(values: np.ndarray) -> tuple[list[float], list[float]]:
    undefined = [math.nan] * values.shape[1]
    with np.errstate(invalid="ignore"):
        mean = values.mean(axis=0).tolist() if len(values) else undefined
        return mean, values.std(axis=0, ddof=1).tolist() if len(values) > 1 else undefined


def _row(variant: StoredVariant, keys: dict[str, str], reference: StoredVariant) -> Row:
    mean, std = (dict(zip(METRICS, values, strict=True)) for values in _mean_and_std(_scores(variant.fits)))
    seconds = [sum(fit.metrics["seconds"].get(stage, 0.0) for stage in _MODEL_STAGES) for fit in variant.fits]
    pairs = _pairs(variant.fits, reference.fits)
    return Row(variant, keys, mean, std, float(np.mean(seconds or [math.nan])), _differences(pairs), len(pairs))


def _pairs(fits: Sequence[StoredFit], references: Sequence[StoredFit]) -> list[tuple[StoredFit, StoredFit]]:
    """Fits that were scored on the same rows. Seeds that share their test rows are paired in order."""
    waiting: dict[str | None, list[StoredFit]] = {}
    for other in references:
        waiting.setdefault(other.test_rows, []).append(other)
    return [(fit, waiting[fit.test_rows].pop(0)) for fit in fits if fit.test_rows and waiting.get(fit.test_rows)]


def _differences(pairs: list[tuple[StoredFit, StoredFit]]) -> dict[str, Difference]:
    """Pairs with the same test rows may hardly vary, so they count as one. If all have, the rows give the error."""
    changes = _scores([fit for fit, _ in pairs]) - _scores([other for _, other in pairs])
    test_sets = np.array([fit.test_rows for fit, _ in pairs])
    set_count = len(set(test_sets))
    if set_count > 1:
        changes = np.array([changes[test_sets == rows].mean(axis=0) for rows in np.unique(test_sets)])
    means, deviations = _mean_and_std(changes)
    errors = {metric: std / math.sqrt(max(len(changes), 1)) for metric, std in zip(METRICS, deviations, strict=True)}
    if set_count == 1:
        by_rows = _errors_over_rows(pairs)
        errors = {metric: math.hypot(by_rows.get(metric, math.nan), np.nan_to_num(errors[metric])) for metric in errors}
    return {metric: Difference(mean, errors[metric]) for metric, mean in zip(METRICS, means, strict=True)}


def _errors_over_rows(pairs: list[tuple[StoredFit, StoredFit]]) -> dict[str, float]:
    influences = [(_influences(fit), _influences(other)) for fit, other in pairs]
    errors = {}
    for metric in METRICS:
        if all(metric in ours and metric in theirs for ours, theirs in influences):
            changes = np.mean([ours[metric] - theirs[metric] for ours, theirs in influences], axis=0)
            errors[metric] = float(changes.std(ddof=1) / math.sqrt(len(changes))) if len(changes) > 1 else math.nan
    return errors


def _influences(fit: StoredFit) -> dict[str, np.ndarray]:
    """For each metric that predictions.csv can tell, a value for each row whose mean moves as the metric does.

    By the delta method, that is e² / (2 RMSE) for the RMSE, and (e² − SMSE (y − ȳ)²) / var y for the SMSE. Several
    targets are averaged.
    """
    rows = fit.rows()
    if rows is None:
        return {}
    prefixes = [name.removesuffix("true") for name in rows if name == "true" or name.endswith("_true")]

    def columns(suffix: str) -> np.ndarray:
        return rows[[prefix + suffix for prefix in prefixes]].to_numpy(float)

    def has(suffix: str) -> bool:
        return prefixes[0] + suffix in rows

    true = columns("true")
    weights = np.where(np.isnan(true), 0, columns("weight") if has("weight") else 1)
    measured = weights * columns("measured") if has("measured") else weights

    def average(values: np.ndarray, weights: np.ndarray = measured) -> np.ndarray:
        return np.where(weights > 0, weights * values, 0).sum(axis=0) / weights.sum(axis=0)

    def influence(values: np.ndarray, weights: np.ndarray = measured) -> np.ndarray:
        centred = weights / weights.mean(axis=0) * (values - average(values, weights))
        return np.where(weights > 0, centred, 0).mean(axis=1)

    with np.errstate(divide="ignore", invalid="ignore"):
        squared = (true - columns("mean")) ** 2
        spread = (true - average(true)) ** 2
        influences = {
            "rmse": influence(squared / (2 * np.sqrt(average(squared)))),
            "smse": influence((squared - spread * average(squared) / average(spread)) / average(spread)),
            "coverage95": influence(np.where((columns("lower95") <= true) & (true <= columns("upper95")), 1.0, 0.0)),
        }
        if has("log_density"):
            influences["log_density"] = influence(columns("log_density"), weights)
            influences["msll"] = influence(-columns("log_density"))
    return influences


def _settings(variant: StoredVariant) -> dict[str, Any]:
    """With the facts of its fits that no config states."""
    settings = {key: value for key, value in variant.settings.items() if key not in _NOT_SETTINGS}
    metrics = variant.fits[0].metrics if variant.fits else {}
    digest = metrics.get("data", {}).get("digest") if "path" in settings["data"] else None
    return settings | {"data digest": digest and digest[:8], "version": metrics.get("version")}


def _differing(values: Sequence[Any], key: str = "") -> Iterator[tuple[str, list[str]]]:
    """Each key in which these configs differ, with each one's value. Specs of one type are looked into."""
    if key in ("data digest", "version") and len(set(values) - {None}) < 2:
        return
    are_mappings = all(isinstance(value, Mapping) for value in values)
    if are_mappings and len({str(value.get("type")) for value in values}) == 1:
        for name in dict.fromkeys(name for value in values for name in value):
            yield from _differing([value.get(name) for value in values], f"{key}.{name}".lstrip("."))
    elif any(value != values[0] for value in values):
        yield key, ["" if value is None else as_expression(value) for value in values]


def _baselines(
    variants: Sequence[StoredVariant], keys: Sequence[dict[str, str]]
) -> Iterator[tuple[StoredVariant, dict[str, str]]]:
    """Each baseline, once for each kind of data, from the model that has the most fits on it."""
    labels = {variant.label for variant in variants}
    for name, title in BASELINES.items():
        by_data: dict[str, tuple[StoredVariant, dict[str, str]]] = {}
        for variant, variant_keys in zip(variants, keys, strict=True):
            data_keys = {key: value for key, value in variant_keys.items() if key.startswith("data") or key == "seed"}
            fits = [_as_baseline(fit, name) for fit in variant.fits if name in fit.metrics]
            best = by_data.get(str(data_keys))
            if len(fits) > (len(best[0].fits) if best else 0):
                by_data[str(data_keys)] = replace(variant, fits=fits, errors={}), data_keys
        for baseline, data_keys in by_data.values():
            label = title if len(by_data) == 1 else f"{title}, as {baseline.label}"
            if label not in labels:
                yield replace(baseline, label=label), data_keys


def _as_baseline(fit: StoredFit, name: str) -> StoredFit:
    seconds = {"prediction": fit.metrics["seconds"].get(name, 0.0)}
    return replace(fit, metrics=fit.metrics[name] | {"seconds": seconds}, has_rows=False)
