"""Rows that count in `auto` for less than one: later ones, copies, light ones, and those without a target."""

import numpy as np
import pandas as pd
import pytest

import torchgp as tg
from tests.reference import close
from torchgp.automatic import selection


@pytest.fixture(autouse=True)
def simplest_only(monkeypatch, brief_auto):
    monkeypatch.setattr(selection, "further_recipes", lambda table, signs: [])


def test_an_update_with_a_gap_or_a_new_label_leaves_the_known_rows_right(random):
    x = pd.DataFrame({"size": random.random(40), "kind": list("abcd") * 10})
    y = 5 * x["size"] + np.tile([0, 3, -3, 1], 10) + 0.1 * random.normal(size=40)
    posterior = tg.auto(x, y)
    for strange in ({"kind": "e"}, {"size": np.nan}):
        with pytest.warns(tg.TorchGPWarning, match="10 row.* count for less"):
            updated = posterior.update(x[:10].assign(**strange), y[:10] + 3)
        assert (updated.mean(x) - posterior.mean(x)).abs().max() < 0.05


def test_a_group_whose_rows_have_no_target_is_still_new(random):
    x = pd.DataFrame({"subject": np.repeat(list("abcdefghi"), 5), "dose": random.random(45)})
    y = np.repeat(3 * random.normal(size=9), 5) + x.dose + 0.1 * random.normal(size=45)
    with pytest.warns(tg.TorchGPWarning, match="NaN target"):
        posterior = tg.auto(x, y.where(x.subject != "i"))
    unheard_of = posterior.predict(x[40:].assign(subject="z")).observed_variance
    close(posterior.predict(x[40:]).observed_variance, unheard_of)
    close(posterior.impute().observed_variance[40:], unheard_of)


def test_a_label_that_only_rows_without_a_target_have_is_new(random):
    x = pd.DataFrame({"size": random.random(40), "kind": list("abcd") * 10})
    y = x["size"] + np.tile([0, 3, -3, np.nan], 10) + 0.1 * random.normal(size=40)
    with pytest.warns(tg.TorchGPWarning, match="NaN target"):
        posterior = tg.auto(x, y)
    found = posterior.predict(pd.DataFrame({"size": 0.5, "kind": ["d", "z"]}))
    close(found.observed_variance[0], found.observed_variance[1], 1e-10)


def test_copies_keep_their_targets_and_are_left_out_together(random):
    x = random.random((20, 2))
    y = x[:, 0] + 0.3 * random.normal(size=20)
    posterior = tg.auto(np.r_[x, x + 1e-10], np.r_[y, y])
    first, second = posterior.leave_one_out().mean.chunk(2)
    close(first, second, 1e-10)
    close(posterior.impute().mean, np.r_[y, y], 1e-10)
    close(
        first[:1],
        posterior.with_members([part.gp.condition(x[1:], y[1:]) for part in posterior.members]).mean(x[:1]),
        0.05,
    )


def test_the_few_settings_of_a_function_without_noise_are_no_copies():
    found = tg.auto(pd.DataFrame({"kind": ["a", "b"] * 15}), [1.5, 4.5] * 15).predict(
        pd.DataFrame({"kind": ["a", "b"]})
    )
    close(found.mean, [1.5, 4.5], 1e-3)
    assert found.observed_std.max() < 0.2  # Taken as two rows, they would have a deviation of 1.5.


def test_a_constant_target_has_no_spread_until_an_update_shows_some(random):
    x = random.random((12, 2))
    posterior = tg.auto(x, np.full(12, 5.0))
    assert posterior.predict([[0.5, 0.5]]).observed_std < 1e-4
    assert posterior.update(x[:2], [4.0, 6.0]).predict([[0.5, 0.5]]).observed_std > 0.3


def test_light_rows_hardly_count_in_the_means_or_the_scores(random):
    x = random.random((60, 1))
    deviations = np.tile([0.05, 5], 30)
    weights = 1e4 / deviations**2
    posterior = tg.auto(x, 2 * x[:, 0] + deviations * random.normal(size=60), sample_weight=weights)
    assert tg.metrics.rmse(2 * x[:, 0], posterior.mean(x)) < 0.04
    assert 0.04 < posterior.choice.scores.rmse["interpolation"] < 0.11
    assert 0.03 < posterior.predict(x[:1], sample_weight=weights[0]).observed_std < 0.08
