"""`forecast`, in Python and as a command."""

import json

import numpy as np
import pandas as pd
import pytest

import torchgp as tg
from torchgp.cli import main
from torchgp.forecasting import many
from torchgp.forecasting.variants import Forecaster

ROLES = {"time": "month", "target": "sold", "series": "shop"}
MONTHS = pd.date_range("2015-01-31", periods=66, freq="ME")


@pytest.fixture
def shops(random):
    """The past, and the next six months. Each shop has its own level, and its own effect of an offer."""
    frames = []
    for shop, level, effect in ("007", 100, 30), ("b", -50, 0):
        offer = random.integers(0, 2, 66)
        truth = level + 0.5 * np.arange(66) + 10 * np.sin(MONTHS.month * np.pi / 6) + effect * offer
        sold = truth + random.normal(size=66)
        frames.append(pd.DataFrame({"shop": shop, "town": shop * 2, "month": MONTHS, "offer": offer, "sold": sold}))
    frame = pd.concat(frames, ignore_index=True)
    return frame[frame.month < "2020"], frame[frame.month > "2020"]


def test_each_series_is_forecast_with_its_covariates_whatever_the_order_of_rows(shops):
    past, future = shops
    result = tg.forecast(past, 6, future=future.drop(columns="sold").sample(frac=1, random_state=0), **ROLES)
    assert list(result) == ["shop", "month", "mean", "median", "lower", "upper"]
    pd.testing.assert_frame_equal(result[["shop", "month"]], future[["shop", "month"]].reset_index(drop=True))
    assert np.abs(result["mean"] - future.sold.to_numpy()).max() < 4
    assert (result.upper - result.lower).between(3.9, 15).all()
    shuffled = past.sample(frac=1, random_state=1).set_index(["shop", "month"])
    again = tg.forecast(shuffled, 6, future=future, level=0.5, **ROLES).sort_values(["shop", "month"])
    np.testing.assert_allclose(again["median"], result["median"], rtol=1e-7)
    np.testing.assert_allclose(again.upper - again.lower, (result.upper - result.lower) * 0.674 / 1.96, rtol=0.1)


def test_missing_future_covariates_are_named(shops):
    past, future = shops
    for given, message in [
        (None, "'offer' have no future values"),
        (future.drop(columns="offer"), "'offer' have no future values"),
        (future[:-1], "lacks 'offer' for the series 'b' at 2020-06-30"),
        (future.assign(offer=future.offer.where(future.month != "2020-02-29")), "lacks 'offer' .* '007' at 2020-02-29"),
        (future.drop(columns="shop"), "2 different rows"),
    ]:
        with pytest.raises(tg.InputError, match=message):
            tg.forecast(past, 6, future=given, **ROLES)


def test_a_short_or_failing_series_is_named_and_stops_no_other(shops, monkeypatch):
    past = shops[0].drop(columns="offer")
    short = pd.DataFrame({"shop": ["new", "new", "empty"], "month": MONTHS[[3, 4, 4]], "sold": [7, 9, np.nan]})
    fit = Forecaster.fit
    monkeypatch.setattr(Forecaster, "fit", lambda series: fit(series) if series.y.mean() > 0 else 1 / 0)
    with pytest.warns(
        tg.TorchGPWarning, match=r"3 series got the seasonal naive .*'b' \(failed: div.*'new' \(too short"
    ):
        result = tg.forecast(pd.concat([past, short]), 3, **ROLES)
    assert set(result.attrs["naive"]) == {"b", "new", "empty"}
    by_shop = dict(list(result.groupby("shop")))
    np.testing.assert_allclose(by_shop["b"]["mean"], past.sold[-12:-9])
    np.testing.assert_allclose(by_shop["new"]["mean"], 9)
    assert list(by_shop["new"].month) == list(MONTHS[5:8])
    assert by_shop["empty"]["mean"].isna().all() and (by_shop["007"].lower > 50).all()


def test_a_new_series_keeps_the_tables_working_days_and_its_name_can_be_stored(random):
    days = pd.bdate_range("2024-01-01", periods=42)
    frame = pd.DataFrame({"shop": ["old"] * 40 + ["new"] * 4, "item": 3, "day": days[:40].append(days[36:40])})
    with pytest.warns(tg.TorchGPWarning, match="'new / 3' .too short"):
        result = tg.forecast(frame.assign(y=random.normal(size=44)), 2, time="day", target="y", series=["shop", "item"])
    assert list(result.day) == 2 * list(days[40:])
    assert list(json.loads(json.dumps(result.attrs))["naive"]) == ["new / 3"]


def test_future_rows_are_matched_through_rounding_and_never_across_zones(random):
    frame = pd.DataFrame({"t": (2000 + np.arange(24) / 12).round(3), "price": random.normal(size=24)})
    frame["y"] = 10 * frame.price + random.normal(0, 0.1, 24)
    result = tg.forecast(frame[:20], 3, time="t", target="y", future=frame)
    np.testing.assert_allclose(result["mean"], frame.y[20:23], atol=1)
    hours = pd.date_range("2024-01-01", periods=24, freq="h")
    zoned = frame.assign(t=hours.tz_localize("Europe/Paris"))
    with pytest.raises(tg.InputError, match="time zone in future, and none in the table"):
        tg.forecast(frame.assign(t=hours)[:20], 2, time="t", target="y", future=zoned)


@pytest.mark.parametrize(("before", "after"), [(0, 15), (0, 500), (500, 0)])
def test_zeros_beside_larger_counts_make_no_mean_wild(before, after, random):
    y = random.poisson(np.repeat([before, after], [18, 30] if before else [30, 18]))
    result = tg.forecast(pd.DataFrame({"t": np.arange(48), "y": y}), 12, time="t", target="y")
    assert not result.attrs["naive"]
    np.testing.assert_allclose(result["mean"], after, rtol=0, atol=0.15 * max(before, after))


@pytest.mark.parametrize("zone", ["Europe/Paris", "UTC"])
@pytest.mark.parametrize("has_seen_the_change", [False, True])
def test_a_day_may_follow_the_clock_or_the_sun_into_summer_time(zone, has_seen_the_change, random):
    hours = pd.date_range(end="2024-04-03", periods=264, freq="h", tz="Europe/Paris")
    y = 100.0 * np.isin(hours.tz_convert(zone).hour, range(8, 18)) + random.normal(size=264)
    count = 240 if has_seen_the_change else 192
    result = tg.forecast(pd.DataFrame({"t": hours, "y": y})[:count], 24, time="t", target="y")
    truth = y[count : count + 24]
    assert ((result.lower - 3 < truth) & (truth < result.upper + 3)).all()
    assert (result.upper - result.lower > 30).sum() == (0 if has_seen_the_change else 2)


AWKWARD = {
    "six rows": lambda random: np.array([4, 6.5, 5, 3.5, 6, 5.2]),
    "huge and negative": lambda random: -1e15 + 1e10 * random.normal(size=30),
    "gaps": lambda random: np.where(random.random(60) < 0.4, np.nan, random.normal(5, 1, 60)),
    "rare sales": lambda random: random.poisson(0.15, 100),
    "rain": lambda random: random.exponential(5, 200) * (random.random(200) < 0.2),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_an_awkward_series_is_forecast_near_its_mean(name, random):
    y = AWKWARD[name](random)
    result = tg.forecast(pd.DataFrame({"t": np.arange(len(y)), "y": y}), 3, time="t", target="y")
    assert not result.attrs["naive"] and result.t.tolist() == [len(y), len(y) + 1, len(y) + 2]
    np.testing.assert_allclose(result["mean"], np.nanmean(y), rtol=0, atol=np.nanstd(y) + 1e-6)
    assert (result.lower <= result["median"]).all() and (result["median"] <= result.upper).all()
    naive_width = 2 * 2.57 * np.sqrt(3 * np.nanmean(np.diff(y) ** 2))  # Three steps on, by Student's t for six rows.
    assert (result.upper - result.lower < naive_width + 1e-6).all()
    assert np.nanmin(y) != 0 or (result.lower == 0).all()


def forecast_of(y, horizon):
    result = tg.forecast(pd.DataFrame({"t": np.arange(len(y)), "y": y}), horizon, time="t", target="y")
    assert not result.attrs["naive"]
    return result


@pytest.mark.parametrize(
    ("y", "change"),
    [
        (np.full(30, 7.5), 0.75),
        (np.zeros(30), 1),
        (np.r_[np.full(15, 9.99), np.full(15, 10.49)], np.hypot(0.5, 0.5)),
    ],
)
def test_a_series_that_has_not_changed_still_may(y, change):
    result = forecast_of(y, 30)
    np.testing.assert_allclose(result["median"], y[-1], rtol=0, atol=1e-6 + 0.2 * np.ptp(y))
    reach = (result.upper - y[-1]).to_numpy()
    np.testing.assert_allclose(reach[[0, -1]], 1.96 * change * np.sqrt([1 / 30, 1]), rtol=0.3)
    assert y.any() or (result.lower == 0).all()


@pytest.mark.parametrize("whole", [pytest.param(True, marks=pytest.mark.slow), False])
def test_lumpy_demand_is_forecast_better_than_by_exponential_smoothing(whole, random):
    orders = (random.random((12, 96)) < 0.1) * random.lognormal(6, 0.5, (12, 96))
    rate = 0.1 * np.exp(6 + 0.5**2 / 2)
    result = pd.concat(forecast_of(y.round() if whole else y, 1) for y in orders)
    smoothed = pd.DataFrame(orders.T).ewm(alpha=0.1).mean().iloc[-1]
    assert np.mean((result["mean"] - rate) ** 2) < np.mean((smoothed - rate) ** 2)
    assert (result.lower == 0).all() and (result.upper > 2 * rate).all()
    assert not whole or (result["median"] < 0.2 * rate).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"horizon": 0}, "horizon"),
        ({"level": 95}, "level"),
        ({"time": "Month"}, "Did you mean 'month'"),
        ({"time": "town"}, "must be dates or numbers"),
        ({"target": "town"}, "target 'town'"),
        ({"target": "month"}, "different columns"),
        ({"series": None}, "name it with series"),
        ({"frame": np.zeros((9, 2))}, "must be a data frame"),
    ],
)
def test_bad_arguments_are_named(shops, change, message):
    with pytest.raises(tg.InputError, match=message):
        tg.forecast(**{"frame": shops[0], "horizon": 2, **ROLES, **change})


@pytest.mark.slow
def test_workers_give_the_same_forecasts(shops, monkeypatch):
    past = shops[0].drop(columns="offer")
    expected = tg.forecast(past, 3, jobs=1, **ROLES)
    monkeypatch.setattr(many, "_workers_repay", lambda *_: True)
    monkeypatch.setattr(Forecaster, "fit", None)  # A worker has its own.
    pd.testing.assert_frame_equal(tg.forecast(past, 3, jobs=2, **ROLES), expected, rtol=1e-6)


def test_the_command_writes_what_python_returns_and_a_picture(shops, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    past, future = shops
    past.to_csv("past.csv", sep=";", decimal=",", date_format="%d.%m.%Y", index=False)
    future.drop(columns="sold").to_csv("future.csv", index=False)
    command = "forecast past.csv --time month --target sold --series shop --horizon 6"
    assert main(f"{command} --out next.csv".split()) == 1
    assert "'offer' have no future values. Give them in --future" in capsys.readouterr().err
    assert main(f"{command} --future future.csv --out future.csv".split()) == 1
    assert main(f"{command} --future future.csv --out next.csv --plot next.png".split()) == 0
    written = pd.read_csv("next.csv", dtype={"shop": str}, parse_dates=["month"])
    pd.testing.assert_frame_equal(written, tg.forecast(past, 6, future=future, **ROLES), check_dtype=False, rtol=1e-6)
    assert (tmp_path / "next.png").read_bytes().startswith(b"\x89PNG")
