"""The seasonal naive forecast, against its textbook form on evenly spaced rows."""

import numpy as np
import pandas as pd
import pytest

from torchgp.model_selection.naive import calendar_period, seasonal_naive


@pytest.mark.parametrize(("frequency", "season"), [("h", 24), ("D", 7), ("MS", 12), ("QS", 4), ("YS", 1)])
def test_the_last_season_is_repeated(frequency, season, random):
    dates = pd.date_range("2001-01-01", periods=90, freq=frequency)
    days = ((dates - pd.Timestamp("1970")) / pd.Timedelta(days=1)).to_numpy()
    y = random.normal(size=60)
    order = random.permutation(60)
    mean, variance = seasonal_naive(days[order], y[order], days[60:], calendar_period(days[:60]))
    np.testing.assert_array_equal(mean, np.resize(y[-season:], 30))
    expected = np.mean((y[season:] - y[:-season]) ** 2) * (1 + np.arange(30) // season)
    np.testing.assert_allclose(variance, expected, rtol=3e-3 if frequency == "YS" else 1e-12)
