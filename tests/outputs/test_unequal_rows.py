"""Fits of outputs that were seen at different rows, or that were trained apart."""

import numpy as np
import pytest

import torchgp as tg
from tests.reference import close


def test_an_output_that_stops_early_follows_the_other_up_a_trend(random):
    x = np.linspace(0, 8, 70)
    f = np.cos(3 * x) - 2 * x
    y = np.c_[f, 5 - 3 * f] + 0.05 * random.normal(size=(70, 2))
    y[30:, 1] = np.nan
    gp = tg.GP()
    close(gp.fit(x, y, outputs="correlated").mean(x)[:, 1], 5 - 3 * f, atol=0.4)
    assert gp.integrate_mean and gp.mean is None


def test_the_first_of_several_models_refuses_to_stand_for_all(random, tmp_path):
    x = random.random(30)
    y = np.c_[np.sin(5 * x), 300 * x] + random.normal(size=(30, 2)) * [0.1, 20]
    gp = tg.GP()
    short = tg.Training(steps=3, search=False)
    gp.fit(x, y, outputs="independent", training=short).save(tmp_path / "m.tgp")
    posterior = tg.load(tmp_path / "m.tgp")
    for call in gp.condition, gp.log_marginal_likelihood, posterior.gp.condition:
        with pytest.raises(tg.InputError, match="trained apart"):
            call(x, y)
    close(gp.condition(x, y[:, 0]).mean(x), posterior.mean(x)[:, 0], atol=1e-8)
    gp.fit(x, y, outputs="shared", training=short)
    assert gp.condition(x, y).mean(x).shape == (30, 2)
