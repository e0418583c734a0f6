import numpy as np
import pandas as pd
import pytest

import torchgp as tg


def dated(rows):
    random = np.random.default_rng(0)
    columns = {name: random.uniform(-2, 2, rows) for name in "ab"}
    return pd.DataFrame({"sold": pd.date_range("2019-01-01", periods=rows, freq="MS"), **columns}), random


@pytest.mark.slow
def test_a_table_whose_columns_interact_is_not_spoilt_by_a_date():
    x, random = dated(140)
    truth = (x.a * x.b).to_numpy()
    posterior = tg.auto(x[:100], truth[:100] + 0.1 * random.normal(size=100))
    assert np.sqrt(np.mean((posterior.mean(x[100:]).numpy() - truth[100:]) ** 2)) < 0.15


def test_a_series_with_a_covariate_stays_a_series():
    x, random = dated(72)
    months = np.arange(72)
    y = 0.1 * months + np.sin(2 * np.pi * months / 12) + x.a + 0.2 * random.normal(size=72)
    assert "seasonal naive" in [candidate.name for candidate in tg.auto(x, y).choice.candidates]
