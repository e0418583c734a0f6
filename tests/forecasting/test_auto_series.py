"""`auto` on a table with a time column."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchgp as tg
from tests.runtime.pretend import pretend
from torchgp.automatic import choice, series

DAYS = pd.date_range("2024-01-01", periods=84)


def time_name(x):
    y = np.random.default_rng(1).normal(size=len(x))
    encoder, dataset = choice._read(x, y, None, None, torch.device("cpu"))
    time = series.time_of(x, encoder, dataset)
    return None if time is None else encoder.columns[time].name


def test_which_tables_are_series(random):
    uneven = random.uniform(0, 99, 84)
    other = random.normal(size=(84, 4))
    assert time_name(pd.DataFrame({"a": other[:, 0], "when": pd.to_datetime(uneven, unit="D")})) == "when"
    assert time_name(pd.DataFrame({"when": DAYS[:21].repeat(4), "a": other[:, 0]})) == "when"
    assert time_name(pd.DataFrame({"time": uneven})) == "time"
    assert time_name(np.c_[other[:, 0], np.arange(84)]) == "column2"
    assert time_name(pd.DataFrame({"dose": uneven})) is None
    assert time_name(pd.DataFrame({"t": np.sort(uneven), "a": other[:, 0]})) is None
    assert time_name(np.c_[np.sort(uneven), other]) is None
    assert time_name(pd.DataFrame(other, columns=list("abcd")).assign(when=DAYS[:12].repeat(7))) is None
    subjects = np.repeat([f"s{number}" for number in range(21)], 4)
    assert time_name(pd.DataFrame({"subject": subjects, "when": np.tile(DAYS[:4], 21)})) is None


@pytest.mark.slow
def test_a_messy_table_is_forecast_scored_updated_and_saved(random, tmp_path):
    x = pd.DataFrame({"kind": random.choice(list("abc"), 84), "day": DAYS, "price": np.linspace(1, 3, 84)})
    x["price"] += random.normal(0, 0.3, 84)
    truth = 50 + 5 * (DAYS.day_of_week > 4) - 4 * x.price + 3 * (x.kind == "b")
    y = truth + random.normal(0, 0.3, 84)
    rows = random.permutation(np.r_[0:77, 5, 6])
    past = x.iloc[rows].reset_index(drop=True)
    targets = y.to_numpy()[rows] + random.normal(0, 0.05, 79)
    past.loc[3, "day"] = pd.NaT
    past.loc[4, "price"] = np.nan
    targets[9] *= 100
    with pytest.warns(tg.TorchGPWarning) as warned:
        posterior = tg.auto(past, targets)
    assert "without a time in 'day'; the first is row 3" in str(warned[0].message)
    assert "first in row 9" in str(warned[1].message)

    mean = posterior.mean(x[77:])
    np.testing.assert_allclose(mean, truth[77:], atol=0.8)
    model, naive = posterior.choice.candidates
    assert naive.name == "seasonal naive" and model.crps < naive.crps
    assert list(posterior.choice.scores.index) == ["interpolation", "forecast"]
    assert posterior.choice.scores.rmse["forecast"] == model.rmse
    for fold in posterior.choice.held_out.folds:
        assert past.day[fold.train].max() < past.day[fold.test].min()
    with pytest.raises(tg.InputError, match="'day'"):
        posterior.predict(past[3:4])

    posterior.save(tmp_path / "series.tgp")
    loaded = tg.load(tmp_path / "series.tgp")
    np.testing.assert_allclose(loaded.predict(x[77:]).interval(), posterior.predict(x[77:]).interval(), rtol=1e-8)
    assert (loaded.update(x[77:80], y[77:80] + 5).mean(x[80:]) > mean[3:] + 0.5).all()


def test_outputs_keep_their_own_noise_and_one_may_begin_late(random):
    times = np.arange(60.0)
    y = np.c_[np.sin(times / 3), 0.1 * times] + random.normal(size=(60, 2)) * [0.01, 1]
    y[:46, 0] = np.nan
    posterior = tg.auto(times, y)
    prediction = posterior.predict([52.5])
    assert prediction.observed_std[0, 0] < 0.2 and 0.8 < prediction.observed_std[0, 1] < 1.5
    np.testing.assert_allclose(prediction.mean[0, 0], np.sin(52.5 / 3), atol=0.05)
    assert len(posterior.choice.held_out.folds) == 1


@pytest.mark.slow
def test_known_noise_discounts_its_rows(random):
    known = np.where(np.arange(42) % 3, 0.01, 25)
    y = 0.5 * np.arange(42) + np.sqrt(known) * random.normal(size=42)
    posterior = tg.auto(DAYS[:42], y, known_noise_variance=known, cv=tg.model_selection.Forward(folds=1))
    np.testing.assert_allclose(posterior.mean(DAYS[:42]), 0.5 * np.arange(42), atol=0.5)


@pytest.mark.slow
def test_a_series_is_conditioned_on_the_device(random):
    y = np.arange(20) + random.normal(size=20)
    options = {"cv": tg.model_selection.Forward(folds=1)}
    expected = tg.auto(DAYS[:20], y, **options).mean(DAYS[20:22])
    with pretend():
        posterior = tg.auto(DAYS[:20], y, device="cuda", **options)
        assert posterior.log_marginal_likelihood.is_cuda
        np.testing.assert_allclose(posterior.mean(DAYS[20:22]), expected, rtol=1e-6)


@pytest.mark.slow
def test_copies_of_the_rows_change_no_member(random):
    y = 0.1 * np.arange(24) + random.normal(size=24)
    once, thrice = (tg.auto(DAYS[:24].repeat(k).to_frame(name="day"), y.repeat(k)) for k in (1, 3))
    new = DAYS[24:28].to_frame(name="day")
    for first, second in zip(once.members, thrice.members, strict=True):
        torch.testing.assert_close(second.predict(new).quantile(0.9), first.predict(new).quantile(0.9))


@pytest.mark.slow
@pytest.mark.parametrize("zone", ["Europe/Paris", "UTC"])
def test_a_day_follows_the_clock_or_the_sun_as_it_did_when_summer_time_began(zone, random, tmp_path):
    hours = pd.date_range(end="2024-04-03", periods=192, freq="h", tz="Europe/Paris")
    x = pd.DataFrame({"time": hours})
    f = 100.0 * np.isin(x.time.dt.tz_convert(zone).dt.hour, range(8, 18))
    posterior = tg.auto(x[:168], f[:168] + random.normal(size=168), cv=tg.model_selection.Forward("time", folds=1))
    posterior.save(tmp_path / "series.tgp")
    mean = posterior.mean(x[168:])
    np.testing.assert_allclose(mean, f[168:], atol=20)
    np.testing.assert_allclose(tg.load(tmp_path / "series.tgp").mean(x[168:]), mean, atol=1e-6)
    np.testing.assert_allclose(posterior.compile().mean(x[168:]), mean, atol=1e-5)
    assert posterior.choice.scores.rmse["forecast"] < 5


@pytest.mark.slow
def test_an_interaction_is_found_where_a_drift_hides_it_in_forecasts(brief_auto, random):
    x = pd.DataFrame({name: random.uniform(-2, 2, 200) for name in "ab"})
    x["sold"] = pd.date_range("2019-01-01", periods=200, freq="MS")
    y = 0.5 * x.a * x.b + np.cumsum(0.3 * random.normal(size=200)) + 0.05 * random.normal(size=200)
    found = tg.auto(x, y).choice
    assert "default" in [candidate.name for candidate in found.candidates]
    assert found.scores.rmse["interpolation"] < 0.5  # The interaction alone has a deviation of 0.67.
