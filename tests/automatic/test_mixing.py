"""Weights and factors, from made-up predictions whose right answers are known."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize

import torchgp as tg
from torchgp.automatic import stacking
from torchgp.automatic.calibration import calibrate
from torchgp.automatic.held_out import Answer, Blend
from torchgp.automatic.table import Table
from torchgp.data.dataset import Dataset
from torchgp.data.encoding import FeatureSet, TableEncoder
from torchgp.model_selection.splitters import Situation


def table_of(x, y, known=None):
    encoder = TableEncoder.fit(x, FeatureSet.TABLE)
    return Table.read(x, encoder, Dataset.read(encoder.transform(x).x, y, known, torch.device("cpu"), False), None, 0)


def folds_of(table):
    return [test for held in table.plan.rounds for test in held.tests]


def answer(mean, deviation):
    mean = torch.tensor(mean)
    return Answer(tg.Prediction(mean, torch.zeros_like(mean), torch.full_like(mean, deviation**2)))


def weights_for(y, means, random):
    table = table_of(random.random((len(y), 2)), y)
    tests = folds_of(table)
    answers = {name: [answer(mean[test.fold.test], 1.0) for test in tests] for name, mean in means.items()}
    return stacking.Stacking(table, tests, answers, 0).members(dict.fromkeys(means, 0.0), 4)


def test_the_least_on_the_simplex_is_found(random):
    root = random.normal(size=(9, 5)) * [1, 2, 1, 300, 1] + 1
    matrix = root.T @ root
    constraint = optimize.LinearConstraint(np.ones(5), 1, 1)
    best = optimize.minimize(lambda w: w @ matrix @ w, np.eye(5)[0], bounds=[(0, 1)] * 5, constraints=constraint)
    found = stacking._least_on_simplex(matrix)
    assert found.min() >= 0 and found.sum() == pytest.approx(1)
    assert found @ matrix @ found <= best.fun + 1e-9


def test_independent_errors_get_weights_by_their_precision_and_a_wild_candidate_none(random):
    y = random.normal(size=600)
    means = {name: y + size * random.normal(size=600) for name, size in {"a": 1, "b": 2, "wild": 500}.items()}
    assert weights_for(y, means, random) == pytest.approx({"a": 0.8, "b": 0.2}, abs=0.05)


def test_few_rows_give_more_even_weights_than_many(random):
    def lightest(rows):
        y = random.normal(size=rows)
        weights = weights_for(y, {"true": 0 * y, "off": 0.4 * random.normal(size=rows)}, random)
        return weights.get("off", 0)

    assert np.mean([lightest(12) for _ in range(8)]) > 0.25 > np.mean([lightest(600) for _ in range(2)])


def test_one_typo_does_not_choose_the_model(random):
    y = random.normal(size=100)
    y[0] = 1e5
    assert list(weights_for(y, {"robust": np.zeros(100), "dragged": np.full(100, 1e3)}, random)) == ["robust"]


@pytest.mark.parametrize(("size", "known", "factor"), [(0.5, None, 0.55), (1, None, 1), (3, None, 3), (0.5, 0.1, 1)])
def test_the_factor_is_the_size_of_the_errors_but_known_noise_stops_it_narrowing(size, known, factor, random):
    y = size * random.normal(size=600)
    y[:2] = 1e3
    table = table_of(random.random((600, 2)), y, known)
    blends = [Blend(table, test, [answer(0.0 * test.fold.test, 1.0)], [1.0]) for test in folds_of(table)]
    assert calibrate(table, blends)[0].factor == pytest.approx((factor,), rel=0.1)


def test_each_situation_has_its_own_factor_and_no_mean_moves(random):
    x = pd.DataFrame({"site": np.repeat([f"s{number}" for number in range(100)], 5), "a": random.random(500)})
    table = table_of(x, random.normal(size=500))
    deviations = {Situation.INTERPOLATION: 1.0, Situation.NEW_GROUPS: 0.25}
    blends = [
        Blend(table, test, [answer(0.0 * test.fold.test, deviations[test.situation])], [1.0])
        for test in folds_of(table)
    ]
    calibration, widened = calibrate(table, blends)
    rows = table.encoder.transform(pd.DataFrame({"site": ["s3", "other"], "a": 0.5})).x
    factors = calibration.factors(rows, calibration.known_places(table.dataset.x))
    np.testing.assert_allclose(factors[:, 0], [1, 4], rtol=0.12)
    assert not any(blend.mean.any() for blend in widened)


def test_a_large_table_forecasts_by_a_training_that_stops_at_the_origin(random):
    x = pd.DataFrame({"a": random.random(2000), "day": np.arange(2000)})
    first, last = table_of(x, random.normal(size=2000)).plan.rounds
    assert first.train.max() > 1990 and not first.stops_early
    assert last.stops_early and last.train.max() < min(test.fold.test.min() for test in last.tests)


@pytest.mark.parametrize(("rows", "is_panel"), [(40, False), (3000, False), (72, True), (900, True)])
def test_no_hyperparameter_trains_on_a_row_that_it_is_tested_on(rows, is_panel, random):
    x = pd.DataFrame({"a": random.random(rows), "b": random.random(rows)})
    x = x.assign(subject=np.arange(rows) // 9, week=np.arange(rows) % 9) if is_panel else x
    plan = table_of(x, random.normal(size=rows)).plan
    assert len({test.situation for held in plan.rounds for test in held.tests}) == (3 if is_panel else 1)
    for held in plan.rounds:
        assert len(held.train) > (0.4 if is_panel else 0.6) * rows
        for test in held.tests:
            assert not np.isin(test.fold.test, np.r_[held.train, test.fold.train]).any()
            if test.situation is Situation.FORECAST:
                assert x.week[held.train].max() < x.week[test.fold.test].min()
