"""`tg.forecast` on the series of three competitions, and beside AutoETS.

    python scripts/bench_forecast.py [m3] [tourism] [m4] [speed]

`speed` needs statsforecast. docs/benchmarks.md describes the scores.
"""

import sys
import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
from harness import run_parts, show, table

import torchgp as tg

COMPETITIONS = {
    "m3": ("M3 monthly", "m3_monthly", 18, 12),
    "tourism": ("Tourism monthly", "tourism_monthly", 24, 12),
    "m4": ("M4 hourly", "m4_hourly", 48, 24),
}
TIMED_SERIES = 200


def read(name):
    rows = table(f"forecasting/{name}")
    return rows.assign(date=pd.to_datetime(rows.date))


def parts_of(rows):
    return (rows[rows.split == split].drop(columns="split") for split in ("train", "test"))


def forecast(train, horizon):
    return tg.forecast(train, horizon, time="date", target="value", series="id", jobs=1)


def mase(train, test, predicted, season):
    scales = train.groupby("id").value.apply(lambda values: values.diff(season).abs().mean())
    return ((test.value - np.asarray(predicted)).abs().groupby(test.id).mean() / scales).mean()


def competition(name):
    label, file, horizon, season = COMPETITIONS[name]
    train, test = parts_of(read(file))
    result = forecast(train, horizon)
    assert np.array_equal(result.id, test.id) and np.array_equal(result.date, test.date)
    by_series = train.groupby("id", sort=False).value
    naive = np.concatenate([np.resize(values.to_numpy()[-season:], horizon) for _, values in by_series])
    figures = {
        "series": len(by_series),
        "MASE of the mean": mase(train, test, result["mean"], season),
        "MASE of the median": mase(train, test, result["median"], season),
        "seasonal naive": mase(train, test, naive, season),
        "95% coverage": test.value.between(result.lower.to_numpy(), result.upper.to_numpy()).mean(),
        "naive fallbacks": len(result.attrs["naive"]),
    }
    show(label, **figures)


def speed():
    """Both give 95% intervals, in one process. Each first forecasts two series untimed."""
    from statsforecast import StatsForecast
    from statsforecast.models import AutoETS

    def by_ets(train, horizon):
        peer = StatsForecast([AutoETS(season_length=12)], freq="MS", n_jobs=1)
        return peer.forecast(horizon, train, level=[95], id_col="id", time_col="date", target_col="value")

    train, _ = parts_of(read("m3_monthly"))
    chosen = np.random.default_rng(0).choice(train.id.unique(), TIMED_SERIES, replace=False)
    for label, method in ("tg.forecast", forecast), ("AutoETS", by_ets):
        method(train[train.id.isin(chosen[:2])], 18)
        began = time.perf_counter()
        method(train[train.id.isin(chosen)], 18)
        show(label, **{"seconds a series": (time.perf_counter() - began) / TIMED_SERIES})


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "Values far from", tg.TorchGPWarning)
    parts = {name: partial(competition, name) for name in COMPETITIONS}
    run_parts(parts | {"speed": speed}, sys.argv[1:])
