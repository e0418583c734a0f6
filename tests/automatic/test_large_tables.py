"""What makes the race quick on many rows, and the differences of close columns."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import torchgp as tg
from tests.reference import close, se
from torchgp.automatic import fitting, selection
from torchgp.automatic.nearest_rows import NearestRows
from torchgp.data.dataset import Dataset
from torchgp.gaussian.settings import SolveSettings
from torchgp.training.held_neighbours import SmallGroups


def model():
    return tg.GP(tg.kernels.SquaredExponential(0.4), noise_variance=0.1, mean=0.0)


def test_small_groups_that_reach_all_rows_give_the_exact_likelihood_with_replicates_apart(random):
    x = random.random((40, 2))
    x[30:] = x[:10]
    y = random.normal(size=40)
    apart = fitting._for_minibatches(Dataset.read(x, y, None, torch.device("cpu"), False))
    objective = SmallGroups(model(), [apart], SolveSettings(), tg.Training(group_neighbours=40, batch_size=40))
    assert objective.units(0).shape == (2, 20)
    expected = stats.multivariate_normal(cov=se(0.4)(x, x) + 0.1 * np.eye(40)).logpdf(y)
    close(-40 * objective.loss(0).detach(), expected, 1e-9)


def test_many_replicates_stay_merged(random):
    dataset = Dataset.read(random.random((5, 1)).repeat(4, 0), random.random(20), None, torch.device("cpu"), False)
    assert fitting._for_minibatches(dataset).unique_count == 5


def test_the_nearest_rows_give_the_exact_posterior_of_those_rows(random):
    x = random.random((60, 2))
    y = random.normal(size=60)
    new = random.random((1, 2))
    near = np.square(x - new).sum(1).argsort()[:12]
    cross = se(0.4)(x[near], new)[:, 0]
    weights = np.linalg.solve(se(0.4)(x[near], x[near]) + 0.1 * np.eye(12), cross)
    found = model().condition(x, y, approximation=NearestRows(prediction_neighbours=12)).predict(new)
    close(found.mean, [weights @ y[near]], 1e-8)
    close(found.variance, [1 - weights @ cross], 1e-8)


def trips(rows, random):
    start = 100 * random.random(rows)
    length = 0.5 * random.random(rows)
    table = pd.DataFrame({"start": start, "end": start + length, "load": random.random(rows)})
    return table, np.cos(12 * length) + table.load.to_numpy()


@pytest.mark.slow
def test_the_difference_of_two_close_columns_is_found_and_kept(monkeypatch, tmp_path, random):
    recipes = selection.further_recipes

    def steps_only(table, signs):
        return [recipe for recipe in recipes(table, signs) if recipe.name == "smooth + steps"]

    monkeypatch.setattr(selection, "further_recipes", steps_only)
    x, truth = trips(80, random)
    y = truth + 0.05 * random.normal(size=80)
    posterior = tg.auto(x, y)
    new, truth = trips(200, random)
    mean = posterior.mean(new)
    assert tg.metrics.rmse(truth, mean) < 0.1  # The wave has a deviation of 0.7.
    assert abs(posterior.mean(new.assign(end=np.nan))).max() < 3

    posterior.save(tmp_path / "trips.tgp")
    close(tg.load(tmp_path / "trips.tgp").mean(new), mean, 1e-8, 1e-8)
    close(posterior.compile().mean(new.to_numpy()[0]), mean[0], 1e-6, 1e-6)
