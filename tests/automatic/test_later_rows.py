"""Rows that `auto` did not learn from: those that `update` adds, and those without a target."""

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
