import numpy as np
import pandas as pd
import pytest

from torchgp.forecasting.steps import next_times

HOURS = pd.date_range("2024-01-01", periods=24 * 40, freq="h")
FULL = {
    **{
        name: pd.date_range("2023-01-01", periods=40, freq=name)
        for name in ("MS", "ME", "QS", "QE", "YS", "YE", "2MS", "W", "4W", "30D", "B", "D", "15min", "250ms")
    },
    **{
        name: pd.date_range("2023-01-01 16:00", periods=40, freq=name)
        for name in ("BME", "BMS", "BQE", "BYE", "SMS", "SME", "WOM-1FRI", "LWOM-THU")
    },
    "the 30th": pd.DatetimeIndex([pd.Timestamp("2021-01-30 09:00") + pd.DateOffset(months=k) for k in range(42)]),
    "days into summer time": pd.date_range(end="2024-04-03", periods=40, freq="D", tz="Europe/Paris"),
    "hours out of summer time": pd.date_range(end="2024-10-27 05:00", periods=600, freq="h", tz="Europe/Paris"),
    "opening hours": HOURS[(HOURS.hour >= 9) & (HOURS.hour < 13) & (HOURS.day_of_week < 6)],
    "periods": pd.period_range("2020Q1", periods=40, freq="Q"),
    "durations": pd.timedelta_range(0, periods=40, freq="90s"),
    "whole numbers": pd.Index(np.arange(1900, 2100, 5)),
}


@pytest.mark.parametrize("name", FULL)
@pytest.mark.parametrize("gaps", [[], [3, 4, 20]])
def test_steps_go_on_as_the_calendar_does(name, gaps):
    known = FULL[name][:-8].delete(gaps)
    later = next_times(known, 8, known)
    assert later.dtype == known.dtype and list(later) == list(FULL[name][-8:])


def test_hours_that_are_missing_by_chance_are_not_closed(random):
    for _ in range(10):
        known = HOURS[:480].delete(random.choice(479, 48, replace=False))
        assert list(next_times(known, 168, known)) == list(HOURS[480:648])


def test_a_holiday_in_place_of_a_first_working_day_is_that_months():
    days = pd.date_range("2022-02-01", "2024-03-01", freq="BMS")
    known = days[:-3].append(pd.DatetimeIndex(["2024-01-02"]))
    assert list(next_times(known, 2, known)) == list(days[-2:])


def test_decimal_years_keep_their_step_through_rounding():
    years = pd.Index((2000 + np.arange(60) / 12).round(3))
    np.testing.assert_allclose(next_times(years, 12, years), 2005 + np.arange(12) / 12, atol=1e-3)
