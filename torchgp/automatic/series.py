"""`auto` for a table with a time column: the forecasting model, and its scores from rolling origins."""

import math
import warnings
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch

from torchgp.automatic.budget import TimeBudget
from torchgp.automatic.dated_table import default_explains, default_is_better
from torchgp.automatic.table import fewest_targets
from torchgp.data.dataset import Dataset
from torchgp.data.encoding import TableEncoder
from torchgp.data.features import on_the_clock, with_clock_moves
from torchgp.errors import InputError, TorchGPWarning
from torchgp.forecasting.encoding import covariates_of, series_encoder
from torchgp.forecasting.series import Series
from torchgp.forecasting.variants import FEWEST_ROWS, Forecaster, Variant
from torchgp.gaussian.settings import SolveSettings
from torchgp.gp import GP
from torchgp.inputs import Data
from torchgp.model_selection.naive import calendar_period, seasonal_naive
from torchgp.model_selection.row_table import RowTable
from torchgp.model_selection.schemes import find_schemes
from torchgp.model_selection.scoring import Normal, Scores, score, score_table
from torchgp.model_selection.splitters import Forward, Scheme, Situation
from torchgp.model_selection.structure import find_structure
from torchgp.model_selection.subsets import random_subset, thin_series
from torchgp.posterior import calibration
from torchgp.posterior.members import condition
from torchgp.posterior.mixed import Support
from torchgp.posterior.mixture import Mixture
from torchgp.posterior.posterior import Posterior
from torchgp.posterior.prediction import Prediction
from torchgp.records import Candidate, Choice, Fold, HeldOut, History, Stop, StopReason
from torchgp.runtime.progress import bar, warn
from torchgp.training.ties import weigh_copies

_FEWEST_TIMES = 12
_FEWEST_UNNAMED_TIMES = 30
# With many rows a time and many other columns, a table is about those columns.
_MOST_ROWS_A_TIME = 4
_FEW_COVARIATES = 3
_MANY_ROWS = 1500
"""Beyond them there are two origins in place of four."""
_MOST_TEST_ROWS = 500
_MOST_WIDENING = 2.0
_LONGEST_STEP_IN_A_DAY = 0.9
_CLEARLY_LIKELIER = 2.0
"""In nats."""


def time_of(x: Data, encoder: TableEncoder, dataset: Dataset) -> int | None:
    """Which of the encoder's columns is the time; None for a table that is no series, such as a panel or a map."""
    if (dataset.y.isnan() | (dataset.y == 0) | (dataset.y == 1)).all():
        return None  # A table's models include one for two classes.
    if dataset.sample_weight is not None:
        return None  # Only they take weights.
    table = RowTable.read(x, dataset.y)
    structure = find_structure(table)
    if structure.time is None and table.named and len(table.names) == 1 and table.y is not None:
        # A lone column that is named as a time is one in any order.
        order = np.argsort(table.values[:, 0])
        structure = find_structure(replace(table, values=table.values[order], y=table.y[order]))
        if not structure.is_series:
            return None
    if structure.time is None or structure.groups or structure.places:
        return None
    name = table.names[structure.time]
    times = table.values[table.rows, structure.time]
    distinct = np.unique(times[np.isfinite(times)])
    if name not in encoder.schema.input_names or len(distinct) < FEWEST_ROWS:
        return None
    covariate_count = len(encoder.columns) - 1
    if structure.is_series:
        is_series = True
    elif table.kinds[structure.time] == "date" or (table.named and covariate_count and name.casefold() != "t"):
        is_mostly_time = len(times) <= _MOST_ROWS_A_TIME * len(distinct) or covariate_count <= _FEW_COVARIATES
        is_series = len(distinct) >= _FEWEST_TIMES and is_mostly_time
    else:
        # Only its order says that it is a time, and any table may be sorted by a column.
        steps = np.diff(distinct)
        is_even = np.mean(np.abs(steps / np.median(steps) - 1) < 0.15) > 0.7
        is_series = len(distinct) >= _FEWEST_UNNAMED_TIMES and (not covariate_count or bool(is_even))
    return encoder.schema.input_names.index(name) if is_series else None


def forecast_series(
    x: Data, encoder: TableEncoder, dataset: Dataset, time: int, cv: Any, settings: SolveSettings, budget: TimeBudget
) -> Posterior | None:
    """The `encoder` and the `dataset` are those of the table, and `time` is its `time_of`.

    None if its other columns need a table's model.
    """
    rows = _Rows.read(encoder, dataset, time, settings).in_likelier_time()
    table = RowTable.read(x, rows.dataset.informative().y)
    forward = Forward(encoder.columns[time].name, 4 if len(table) <= _MANY_ROWS else 2)
    schemes = find_schemes(table, forward if cv is None else cv, settings.seed)
    schemes = [scheme.limited(len(scheme.folds), _MOST_TEST_ROWS) for scheme in schemes]
    total = 1 + sum(len(scheme.folds) for scheme in schemes)
    with bar("Forecasting", total, settings.progress, "fit") as shown, settings.ranks.together(dataset.x.device):
        began = budget.elapsed
        fitted = rows.fit(rows.dataset, budget)
        seconds = budget.elapsed - began
        shown.update()
        left_out = _left_out(rows, fitted.mixture)
        if left_out and len(encoder.columns) > 2 and default_explains(left_out.errors, settings):
            return None
        trials = []
        for scheme in schemes:
            trial = _Trial(scheme)
            for fold in reversed(scheme.folds):
                if not trial.folds or budget.allows(seconds):
                    trial.add(rows, fold, budget)
                shown.update()
            trials += [trial] if trial.folds else []
        if trials and len(encoder.columns) > 1:
            means = [prediction.mean for prediction in trials[0].predictions]
            if default_is_better(dataset, trials[0].folds, means, settings):
                return None
    if rows.timeless:
        name = encoder.columns[time].name
        warn(f"Left out {len(rows.timeless):,} row(s) without a time in {name!r}; the first is row {rows.timeless[0]}.")
    if fitted.outliers:
        warn(
            f"y is far from the rest of the series in {len(fitted.outliers):,} row(s), first in row "
            f"{min(fitted.outliers)}. The model sets them aside as outliers."
        )
    mixture = fitted.mixture
    forecasts = [trial for trial in trials if trial.scheme.situation is Situation.FORECAST]
    widened = replace(mixture.calibration, situations=tuple(_beyond(rows, trial, mixture) for trial in forecasts[:1]))
    choice = _choice(rows, fitted, trials, seconds)
    if cv is None and trials and left_out:
        interpolation = score_table({Situation.INTERPOLATION: left_out.scores}).to_dict("index")
        choice = replace(choice, by_situation=interpolation | choice.by_situation)
    budget.warn_if_exceeded()
    return Mixture(mixture.members, mixture.weights.tolist(), widened, choice)


class _Fitted(NamedTuple):
    """`periods` are the first output's seasons, and `outliers` are the numbers of the gross ones' rows."""

    mixture: Mixture
    name: str
    periods: tuple[float, ...]
    outliers: list[int]


@dataclass(frozen=True)
class _Rows:
    """All the user's rows, under the series' own encoder. `column` is the feature that holds the `time`."""

    encoder: TableEncoder
    dataset: Dataset
    time: int
    column: int
    settings: SolveSettings
    timeless: list[int]

    @classmethod
    def read(cls, table_encoder: TableEncoder, dataset: Dataset, time: int, settings: SolveSettings) -> "_Rows":
        """A row without a time keeps its place, and loses its targets."""
        encoder = series_encoder(table_encoder, time)
        features = dataset.x[:, [table_encoder.features.index(name) for name in encoder.features]]
        y = dataset.y
        timeless = []
        if table_encoder.columns[time].gaps:
            is_timeless = dataset.x[:, table_encoder.spans()[time][-1]] > 0
            y = y.masked_fill(is_timeless[:, None], math.nan)
            timeless = is_timeless.nonzero()[:, 0].tolist()
        dataset = replace(dataset, x=features, y=y, names=encoder.features)
        if fewest_targets(dataset) < FEWEST_ROWS:
            raise InputError(f"A series needs at least {FEWEST_ROWS} targets that have a time, of each output.")
        return cls(encoder, dataset, time, encoder.spans()[time][0], settings, timeless)

    def in_likelier_time(self) -> "_Rows":
        """Where summer time moves the clock, a day's season follows the clock, unless the sun fits clearly better."""
        column = self.encoder.columns[self.time]
        series = self.series(self.dataset, 0).in_order()
        if not column.spelling.is_zoned or series.step > _LONGEST_STEP_IN_A_DAY:
            return self
        column = with_clock_moves(column, series.times[0].item(), series.times[-1].item())
        if not column.clock_moves:
            return self
        inputs = (*self.encoder.columns[: self.time], column, *self.encoder.columns[self.time + 1 :])
        encoder = TableEncoder.from_schema(replace(self.encoder.schema, inputs=inputs))
        x = self.dataset.x.clone()
        x[:, self.column] = on_the_clock(column, x[:, self.column])
        local = replace(self, encoder=encoder, dataset=replace(self.dataset, x=x))
        if not any(series.times[0] < day <= series.times[-1] for day, _ in column.clock_moves):
            return local
        both = series, local.series(local.dataset, 0).in_order()
        by_sun, by_clock = (Forecaster.fit(part, plain_only=True).plain_log_density() for part in both)
        return self if (by_sun - by_clock) * len(series) > _CLEARLY_LIKELIER else local

    @property
    def times(self) -> np.ndarray:
        return self.dataset.x[:, self.column].cpu().numpy()

    @property
    def dated(self) -> bool:
        return self.encoder.columns[self.time].kind == "date"

    def series(self, dataset: Dataset, place: int) -> Series:
        """Of the output at this place, in the rows' own order."""
        known = dataset.known_noise_variance
        y = dataset.informative().y[:, place].cpu()
        covariates = covariates_of(self.encoder, self.time)
        return Series(dataset.x.cpu(), y, self.column, self.dated, covariates, None if known is None else known.cpu())

    def fit(self, dataset: Dataset, budget: TimeBudget) -> _Fitted:
        """Several outputs get one plain model each, since a posterior's outputs share a kind of likelihood."""
        began = budget.elapsed
        unordered = [self.series(dataset, place) for place in range(len(dataset.outputs))]
        forecasters = [Forecaster.fit(series.in_order(), plain_only=len(unordered) > 1) for series in unordered]
        first = forecasters[0]
        members = [[variant] for variant in first.variants]
        if len(forecasters) > 1:
            members = [[forecaster.variants[0] for forecaster in forecasters]]
        solvers = {forecaster.solver for forecaster in forecasters}
        settings = replace(self.settings, solver=self.settings.solver or (first.solver if len(solvers) == 1 else None))
        posteriors = []
        for variants in members:
            histories = tuple(_history(variant, budget.elapsed - began) for variant in variants)
            models = [self._model(variant) for variant in variants]
            posteriors.append(condition(models, weigh_copies(models[0], dataset), settings, histories))
        weights = [variants[0].weight for variants in members]
        supports = {forecaster.support for forecaster in forecasters}
        widenings = tuple(forecaster.widening for forecaster in forecasters)
        support = first.support if len(supports) == 1 else Support()
        mixture = Mixture(posteriors, weights, calibration.Calibration(widenings, support=support))
        name = " + ".join(
            f"({variants[0].name})" if "," in variants[0].name else variants[0].name for variants in members
        )
        pairs = zip(unordered, forecasters, strict=True)
        outliers = {int(series.order()[row]) for series, forecaster in pairs for row in forecaster.gross_outliers}
        return _Fitted(mixture, name, first.design.periods, sorted(outliers))

    def _model(self, variant: Variant) -> GP:
        gp = variant.fit.gp()
        gp.encoding = self.encoder
        gp.output_names = self.dataset.target_names
        return gp


def _history(variant: Variant, seconds: float) -> History:
    """Its one loss is the last."""
    samples = variant.fit.design.samples
    optimum = variant.fit.optimum
    loss = math.log(2 * math.pi) / 2 - optimum.log_density / sum(map(len, samples))
    stop = Stop(StopReason.STEP_LIMIT if optimum.reached_limit else StopReason.CONVERGED)
    return History("exact" if len(samples) == 1 else "groups", (loss,), stop, seconds)


class _Trial:
    """The folds of one scheme that have been scored, each by a model that was fitted to its training rows alone."""

    def __init__(self, scheme: Scheme) -> None:
        self.scheme = scheme
        self.folds: list[Fold] = []
        self.predictions: list[Prediction] = []
        self._scores: list[Scores] = []

    def add(self, rows: _Rows, fold: Fold, budget: TimeBudget) -> None:
        """Unless it leaves an output too few rows to fit."""
        in_order = fold.train[np.argsort(rows.times[fold.train], kind="stable")]
        train = rows.dataset.take(thin_series(rows.dataset, in_order, rows.settings.seed))
        if fewest_targets(train) < FEWEST_ROWS:
            return
        test = rows.dataset.take(fold.test)
        with warnings.catch_warnings(action="ignore", category=TorchGPWarning), torch.no_grad():
            mixture = replace(rows, settings=replace(rows.settings, progress=False)).fit(train, budget).mixture
            prediction = mixture.predict(rows.encoder.decode(test.x), known_noise_variance=test.known_noise_variance)
        self.folds.insert(0, fold)
        self.predictions.insert(0, prediction)
        self._scores.insert(0, score(prediction, test.y))

    @property
    def scores(self) -> Scores:
        return Scores.concatenate(self._scores)

    @property
    def held_out(self) -> HeldOut:
        return HeldOut(tuple(self.folds), tuple(self.predictions))


def _beyond(rows: _Rows, trial: _Trial, mixture: Mixture) -> calibration.Situation:
    """Intervals widen with the horizon, if the rolling forecasts' were too narrow.

    A few forecasts, whose errors are alike, are weak evidence. So they go half the way, and never narrow an interval.
    """
    errors = trial.scores.standardized_errors.abs()
    needed = errors.nanquantile(0.95, dim=0).nan_to_num(0.0) / 1.96
    factors = needed.sqrt().clamp(1, _MOST_WIDENING) * needed.new_tensor(mixture.calibration.factor)
    fold = trial.folds[-1]
    horizon = float(rows.times[fold.test].max() - rows.times[fold.train].max())
    return calibration.Situation(
        Situation.FORECAST.value, (rows.column,), (1.0,), 0.0, horizon, tuple(factors.tolist())
    )


class _LeftOut(NamedTuple):
    """Of some rows, each given all the others. The `errors` are the targets of a dataset of the covariates."""

    scores: Scores
    errors: Dataset


def _left_out(rows: _Rows, mixture: Mixture) -> _LeftOut | None:
    """So few hyperparameters hardly flatter them. None where conjugate gradients would take a solve for each row."""
    if any(member.overview.solver == "cg" for member in mixture.members):
        return None
    dataset = rows.dataset.informative()
    numbers = random_subset(dataset, 2 * _MOST_TEST_ROWS, rows.settings.seed)
    some = dataset.take(numbers)
    scores = score(mixture.leave_one_out().at_rows(numbers), some.y)
    covariates = some.x[:, torch.arange(some.x.shape[1]) != rows.column]
    return _LeftOut(scores, replace(some, x=covariates, y=scores.row_error))


def _choice(rows: _Rows, fitted: _Fitted, trials: list[_Trial], seconds: float) -> Choice:
    widening = max(fitted.mixture.calibration.factor)
    if not trials:
        unscored = Candidate(fitted.name, math.nan, math.nan, math.nan, math.nan, math.nan, seconds, 1.0)
        return Choice((unscored,), "no rows, since too few would be left to fit", widening)
    first = trials[0]
    candidates = [_candidate(fitted.name, first.scores, seconds, 1.0)]
    if first.scheme.situation is Situation.FORECAST:
        naive = Scores.concatenate([_naive_scores(rows, fold, fitted.periods) for fold in first.folds])
        candidates.append(_candidate("seasonal naive", naive, 0.0, 0.0))
        validation = f"forecasts of {first.scheme.description}, from {len(first.folds)} origin(s)"
    else:
        validation = first.scheme.description
    by_situation = score_table({trial.scheme.situation: trial.scores for trial in trials}).to_dict("index")
    situations = {str(trial.scheme.situation): trial.held_out for trial in trials}
    return Choice(tuple(candidates), validation, widening, (), first.held_out, by_situation, situations)


def _candidate(name: str, scores: Scores, seconds: float, weight: float) -> Candidate:
    rmse, crps, log_density, coverage = score_table({name: scores}).iloc[0].tolist()
    return Candidate(name, crps, rmse, crps, log_density, coverage, seconds, weight)


def _naive_scores(rows: _Rows, fold: Fold, periods: tuple[float, ...]) -> Scores:
    times = rows.times
    y = rows.dataset.y.cpu()
    means = []
    variances = []
    for targets in y.T.numpy():
        train = fold.train[~np.isnan(targets[fold.train])]
        period = calendar_period(times[train]) if rows.dated else next(iter(periods), None)
        mean, variance = seasonal_naive(times[train], targets[train], times[fold.test], period)
        means.append(torch.from_numpy(mean))
        variances.append(torch.from_numpy(variance))
    return score(Normal(torch.stack(means, 1), torch.stack(variances, 1)), y[fold.test])
