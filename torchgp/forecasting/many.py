"""`forecast`: every series of a long table, each by its own model."""

import math
import time as clock
import warnings
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import joblib
import numpy as np
import pandas
import torch
from scipy import special
from torch import Tensor

from torchgp.errors import InputError, NumericalError, TorchGPWarning
from torchgp.forecasting.long_table import Roles, Task, read_frame, read_tasks
from torchgp.forecasting.series import Series
from torchgp.forecasting.summer_time import forecast_in_zone
from torchgp.forecasting.variants import FEWEST_ROWS
from torchgp.inputs import check_count, check_positive
from torchgp.model_selection.naive import calendar_period, seasonal_naive
from torchgp.runtime.devices import CPU, ordinary_tensors
from torchgp.runtime.progress import bar, warn

COLUMNS = ("mean", "median", "lower", "upper")

_MOST_NAMED = 10
# On smaller matrices, threads spend longer waiting for each other than they save.
_ROWS_FOR_THREADS = 400
# A worker takes a few seconds to import torch.
_SECONDS_WORTH_WORKERS = 10


class _Outcome(NamedTuple):
    """`values` are steps x `COLUMNS`. `failure` says why they are a plain forecast, and is None if they are not."""

    values: np.ndarray
    failure: str | None = None
    outlier_count: int = 0


@ordinary_tensors()
def forecast(
    frame: pandas.DataFrame,
    horizon: int,
    *,
    time: Hashable,
    target: Hashable,
    series: Hashable | Sequence[Hashable] | None = None,
    future: pandas.DataFrame | None = None,
    level: float = 0.95,
    jobs: int | None = None,
    progress: bool | None = None,
) -> pandas.DataFrame:
    """Forecast each series of a long table, with its trend, seasons and covariates.

    The result has the `series` and `time` columns, and the `mean`, `median`, `lower` and `upper` of an observation.
    A series that is too short, or whose fit fails, gets the seasonal naive forecast. A warning names those, and the
    result's `attrs["naive"]` gives the reason for each.

    Args:
        frame: A row for each series and time, in any order. Any other column that changes within a series is a
            covariate.
        horizon: How many steps to forecast, after each series' last time. Steps follow the calendar.
        time: The column of dates, periods or numbers.
        series: The column, or the columns, that tell the series apart. None is one series.
        future: The covariates at the coming times, with the `time` column. Without the `series` columns, all series
            share its rows.
        level: The probability between `lower` and `upper`.
        jobs: How many processes may share a long job. By default, one for each core.
        progress: Whether to show a progress bar. By default, for a long job on a terminal.
    """
    check_count("horizon", horizon)
    check_positive("level", level, below=1)
    if jobs is not None:
        check_count("jobs", jobs)
    roles = Roles.of(time, target, series)
    clash = {time, *roles.keys} & set(COLUMNS)
    if clash:
        raise InputError(f"The forecasts have a column {clash.pop()!r} of their own. Rename the table's.")
    frame = read_frame(frame, roles, [*roles.keys, time, target], "The table")

    tasks = read_tasks(frame, roles, horizon, future)
    outcomes = []
    with bar("Forecasting", len(tasks), progress, "series") as shown:
        for outcome in _outcomes(tasks, level, jobs or joblib.cpu_count()):
            outcomes.append(outcome)
            shown.update()

    result = frame[list(roles.keys)].iloc[np.repeat([task.first_row for task in tasks], horizon)].reset_index(drop=True)
    result[time] = tasks[0].times.append([task.times for task in tasks[1:]])
    result[list(COLUMNS)] = np.concatenate([outcome.values for outcome in outcomes])
    pairs = list(zip(tasks, outcomes, strict=True))
    failures = {task.key: outcome.failure for task, outcome in pairs if outcome.failure}
    result.attrs = {"naive": {roles.name(key): why for key, why in failures.items()}}
    if failures:
        named = _listed([f"{roles.label(key)} ({why})" for key, why in failures.items()])
        warn(f"{len(failures):,} series got the seasonal naive forecast, or with no season the last value: {named}.")
    spoilt = [f"{outcome.outlier_count} in {roles.label(task.key)}" for task, outcome in pairs if outcome.outlier_count]
    if spoilt:
        warn(f"Values far from the rest of their series were set aside as outliers: {_listed(spoilt)}.")
    return result


def _listed(items: Sequence[str]) -> str:
    others = f", and {len(items) - _MOST_NAMED:,} more" if len(items) > _MOST_NAMED else ""
    return ", ".join(items[:_MOST_NAMED]) + others


def _outcomes(tasks: Sequence[Task], level: float, jobs: int) -> Iterator[_Outcome]:
    """In order. Workers take over as soon as the pace so far shows that they will repay their start."""
    began = clock.monotonic()
    for done, task in enumerate(tasks):
        remaining = len(tasks) - done
        if min(jobs, remaining) > 1 and _workers_repay(clock.monotonic() - began, done, remaining):
            calls = (joblib.delayed(_outcome)(task, level) for task in tasks[done:])
            yield from joblib.Parallel(min(jobs, remaining), return_as="generator")(calls)
            return
        yield _outcome(task, level)


def _workers_repay(seconds: float, done: int, remaining: int) -> bool:
    """The first second says little of the pace."""
    return seconds > 1 and seconds * remaining > _SECONDS_WORTH_WORKERS * done


def _outcome(task: Task, level: float) -> _Outcome:
    series = task.series
    new_x = task.new_x
    if len(series.times.unique()) < FEWEST_ROWS:
        return _Outcome(_naive(series, new_x, level), f"too short, with {len(series)} value(s)")
    threads = torch.get_num_threads()
    try:
        torch.set_num_threads(1 if len(series) < _ROWS_FOR_THREADS else threads)
        with warnings.catch_warnings(action="ignore", category=TorchGPWarning):
            return _modelled(task, level)
    except Exception as error:  # No one series may cost the forecasts of all the others.
        return _Outcome(_naive(series, new_x, level), f"failed: {str(error).rstrip('.') or type(error).__name__}")
    finally:
        torch.set_num_threads(threads)


def _modelled(task: Task, level: float) -> _Outcome:
    new_x = task.new_x
    mixed, outlier_count = forecast_in_zone(task.series, new_x, getattr(task.times, "tz", None))
    count = len(new_x)
    # One search for all three quantiles takes no longer than one for each.
    levels = new_x.new_tensor([0.5, 0.5 - level / 2, 0.5 + level / 2]).repeat_interleave(count)
    quantiles = mixed.at_rows(torch.arange(count, device=CPU).repeat(3)).quantile(levels, observed=True)
    values = torch.cat([mixed.mean, quantiles]).view(len(COLUMNS), count).T.detach().numpy()
    if not np.isfinite(values).all():
        raise NumericalError("its forecast is not finite")
    return _Outcome(values, outlier_count=outlier_count)


def _naive(series: Series, new_x: Tensor, level: float) -> np.ndarray:
    """Its interval is Student's. With no change to measure, one step is taken to change it by as much as its size."""
    count = len(new_x)
    if not len(series):
        return np.full((count, len(COLUMNS)), math.nan)
    times = series.times.numpy()
    y = series.y.numpy()
    if times[-1] > times[0] and np.ptp(y) > 0:
        size = np.abs(y).max()
        period = calendar_period(times) if series.dated else None
        mean, variance = seasonal_naive(times, y / size, new_x[:, series.time].numpy(), period)
        mean = size * mean
        reach = size * np.sqrt(variance) * special.stdtrit(len(y) - 1, 0.5 + level / 2)
    else:
        mean = np.full(count, y.mean())
        reach = (abs(mean[0]) or 1.0) * np.sqrt(np.arange(1, count + 1)) * special.ndtri(0.5 + level / 2)
    return np.stack([mean, mean, mean - reach, mean + reach], axis=1)
