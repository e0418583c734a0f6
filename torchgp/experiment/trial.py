"""One fit of a run: train, condition, predict, score, and write that fit's files."""

import datetime
import logging
import time
import warnings
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchgp.errors import InputError, TorchGPError, TorchGPWarning
from torchgp.experiment.assessment import save_fitted
from torchgp.experiment.baseline import has_linear_baseline, has_naive_baseline, linear_scores, naive_scores
from torchgp.experiment.checkpoint import Checkpoint
from torchgp.experiment.config import Config
from torchgp.experiment.data.sources import Source
from torchgp.experiment.data.splits import Split, situations_of, split_source
from torchgp.experiment.model import ConfiguredModel
from torchgp.experiment.record import Stopwatch
from torchgp.experiment.report import describe, figures
from torchgp.experiment.report.page import METRICS
from torchgp.experiment.scores import metrics_of, predict_test_rows, score_rows
from torchgp.io.predicted import column_names, predict_rows, predicted_columns
from torchgp.model_selection.scoring import Scores
from torchgp.model_selection.splitters import Situation
from torchgp.posterior.posterior import Posterior
from torchgp.posterior.prediction import Prediction
from torchgp.runtime.progress import warn
from torchgp.storage.atomic import write_text
from torchgp.tables.cells.dates import format_days
from torchgp.tables.typed import TypedTable
from torchgp.tables.writer import write_table

logger = logging.getLogger("torchgp")


class FitResult(NamedTuple):
    """The metrics, the report's section, and whether Ctrl-C cut the training short."""

    metrics: dict[str, Any]
    section: str
    interrupted: bool


@dataclass(frozen=True)
class Trial:
    """One model, seed and fold."""

    config: Config
    name: str
    model: ConfiguredModel
    source: Source
    seed: int
    fold: int
    watch: Stopwatch
    group: Any = None

    @cached_property
    def split(self) -> Split:
        with self.watch.stage("data"):
            return split_source(self.source, self.config.data, self.seed, self.fold)

    def run(self, folder: Path, checkpoint: Checkpoint, writes: bool) -> FitResult:
        """Files go into `folder`, if this is the rank that `writes`."""
        train = self.split.train
        test = self.split.test
        future = self._forecast_rows()
        sizes = f"{len(train):,} training and {len(test):,} test rows"
        logger.info("%s: %s (%s).", self.source.description, sizes, self.split.description)
        state = checkpoint.load_training()
        posterior = self._fit(checkpoint, state)
        if posterior.choice is not None:
            logger.info("%s", posterior.choice)
            if writes:
                write_text(folder / "chosen.yaml", describe.pasteable(posterior))
        with self.watch.stage("prediction"):
            prediction = predict_test_rows(posterior, test, self.config.variance)
        scores = score_rows(prediction, test)
        metrics = self._metrics(posterior, prediction, scores)
        forecast = None if future is None else predict_rows(posterior, future, self.config.variance)
        with self.watch.stage("saving"):
            if writes:
                _write_predictions(folder / "predictions.csv", test, prediction, scores)
            if writes and future is not None and forecast is not None:
                _write_forecast(folder / "forecast.csv", future, forecast)
            if self.config.save_model:  # Every rank takes part, and the first writes.
                save_fitted(posterior, folder / "model.tgp", factor=self.config.save_factor)
        with self.watch.stage("report"):
            panels = figures.model_figures(posterior, train, test, None if future is None else float(future.x[-1, 0]))
        if self.split.situation is not None:
            scored = {self.split.situation: {name: metrics[name] for name in METRICS}}
            scored |= self._other_situations(posterior)
            if len(scored) > 1:  # Only then are they listed, and has the table's structure been found.
                for situation, values in scored.items():
                    values["columns"] = self.source.situations.names(situation)
            metrics["situations"] = {str(situation): values for situation, values in scored.items()}
        metrics |= {"resumed": state is not None, "seconds": self.watch.seconds}
        note = f"{self.source.description}: {len(train):,} training rows, scored on {len(test):,} others"
        note += f" ({self.split.description}; seed {self.seed})."
        with self.watch.stage("report"):
            section = describe.results_section(self.name, note, posterior, train.schema, metrics, scores, panels)
        return FitResult(metrics, section, posterior.interrupted)

    def _fit_to(self, split: Split, training: dict[str, Any]) -> Posterior:
        """`auto` holds rows out as the config states."""
        config = self.config
        cv = None
        if config.auto and split.fold is not None:
            cv = self.source.situations.take(split.fold.train).stated_splitters(self.seed)
        computing = {"device": config.device, "memory_limit": config.memory_limit, "group": self.group}
        return self.model.fit(split.train, self.seed, training, cv, **computing)

    def _other_situations(self, posterior: Posterior) -> dict[Situation, Any]:
        """The metrics of one more fit for each."""
        metrics = {}
        for situation in [] if posterior.interrupted else situations_of(self.source, self.config.data)[1:]:
            posterior.release_factors()  # They may take most of the memory.
            try:
                with self.watch.stage("situations"), warnings.catch_warnings(action="ignore", category=TorchGPWarning):
                    split = split_source(self.source, self.config.data, self.seed, self.fold, situation)
                    other = self._fit_to(split, {})
                    if other.interrupted:
                        raise KeyboardInterrupt
                    prediction = predict_test_rows(other, split.test, self.config.variance)
                metrics[situation] = metrics_of(score_rows(prediction, split.test), split.train)
            except TorchGPError as error:
                warn(f"The situation '{situation}' cannot be scored. {error}")
        return metrics

    def _fit(self, checkpoint: Checkpoint, state: dict[str, Tensor] | None) -> Posterior:
        if state is not None:
            logger.info("Resuming training from its last checkpoint.")
        training = {"resume": state, "checkpoint": checkpoint.save_training}
        started = time.perf_counter()
        posterior = self._fit_to(self.split, training)
        training_seconds = sum((history.seconds for history in posterior.histories), 0.0)
        self.watch.seconds["training"] = training_seconds
        self.watch.seconds["conditioning"] = time.perf_counter() - started - training_seconds
        return posterior

    def _metrics(self, posterior: Posterior, prediction: Prediction, scores: Scores) -> dict[str, Any]:
        """The scores, then the facts of the data and the model."""
        split = self.split
        with self.watch.stage("checks"):
            facts = {"data": self._data_facts(), **describe.posterior_facts(posterior)}
            facts["variance"] = self.config.variance
            facts["variance_gap"] = prediction.variance_gap
        metrics = metrics_of(scores, split.train)
        if self.config.baseline and has_linear_baseline(posterior):
            with self.watch.stage("baseline"):
                metrics["baseline"] = metrics_of(linear_scores(split.train, split.test), split.train)
        if self.config.baseline and has_naive_baseline(posterior, split.situation) and split.fold is not None:
            with self.watch.stage("naive"):
                naive = naive_scores(self.source.situations, split.fold)
            if naive is not None:
                metrics["naive"] = metrics_of(naive, split.train)
        with self.watch.stage("likelihood"):
            return metrics | _likelihood(posterior) | facts

    def _forecast_rows(self) -> TypedTable | None:
        """Evenly spaced inputs from the last row to the config's `forecast.until`."""
        forecast = self.config.forecast
        schema = self.source.rows.schema
        inputs = schema.inputs
        if forecast is None:
            return None
        if len(inputs) != 1 or inputs[0].kind not in ("number", "date"):
            raise InputError("forecast: It needs exactly one input column, of numbers or dates.")
        is_date = inputs[0].kind == "date"
        until = forecast.until
        if is_date != isinstance(until, datetime.datetime):
            expected = "a date such as 2030-01-01" if is_date else "a number"
            raise InputError(f"forecast.until: Expected {expected}, like the column {inputs[0].name!r}.")
        spelling = inputs[0].spelling
        end = spelling.days_of(until) if isinstance(until, datetime.datetime) else until
        last = float(np.nanmax(np.r_[self.split.train.x, self.split.test.x]))
        if end <= last:
            shown = format_days(last, spelling.is_zoned) if is_date else last
            raise InputError(f"forecast.until: It must lie after the last row, {shown}.")
        return TypedTable.of_inputs(schema, np.linspace(last, end, forecast.points)[:, None])

    def _data_facts(self) -> dict[str, Any]:
        return {
            "source": self.source.description,
            "split": self.split.description,
            "training_rows": len(self.split.train),
            "test_rows": len(self.split.test),
            "overlap": self.split.overlap,
            "inputs": self.source.rows.schema.input_names,
            "targets": list(self.source.rows.schema.targets),
            "seed": self.seed,
        }


def _write_predictions(path: Path, test: TypedTable, prediction: Prediction, scores: Scores) -> None:
    targets = test.schema.targets
    prefixes = [""] if len(targets) == 1 else [f"{target}_" for target in targets]
    scored = {"log_density": scores.row_log_density}
    if "sample_weight" in test.row_values:
        scored["weight"] = scores.row_weight
    if "censored" in test.row_values:
        scored["measured"] = scores.row_measured
    columns = [test.lines, *test.y.T, *predicted_columns(prediction, test)]
    names = ["line", *(f"{prefix}true" for prefix in prefixes), *column_names(targets)]
    for name, values in scored.items():
        columns += list(values.double().numpy().T)
        names += [prefix + name for prefix in prefixes]
    write_table(path, names, [columns])


def _write_forecast(path: Path, future: TypedTable, forecast: Prediction) -> None:
    (column,) = future.schema.inputs
    x = future.x[:, 0]
    times = [format_days(days, column.spelling.is_zoned) for days in x] if column.kind == "date" else x
    names = [column.name, *column_names(future.schema.targets)]
    write_table(path, names, [[times, *predicted_columns(forecast, future)]])


def _likelihood(posterior: Posterior) -> dict[str, float | None]:
    """The log marginal likelihood of the training rows and its standard error; None for a model that has none."""
    try:
        value = posterior.log_marginal_likelihood.item()
        error = posterior.log_marginal_likelihood_error
    except TorchGPError:
        return dict.fromkeys(["log_marginal_likelihood", "log_marginal_likelihood_error"])
    return {"log_marginal_likelihood": value, "log_marginal_likelihood_error": error}
