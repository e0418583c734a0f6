"""The public splitters and `cross_validate`, against scikit-learn's splitters and dense NumPy."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from sklearn import model_selection as sklearn
from sklearn.linear_model import Ridge

import torchgp as tg
from tests.model_selection.every_third import EveryThird
from torchgp.model_selection import Blocks, Forward, Groups, Random, cross_validate
from torchgp.model_selection.scoring import Normal, score

GP = tg.GP(tg.kernels.SquaredExponential(0.3, variance=2.0), mean=0.0, noise_variance=0.01)


def dense_predictions(x, y, folds, known):
    covariance = 2 * np.exp(-0.5 * (x[:, None] - x) ** 2 / 0.3**2) + np.diag(0.01 + known)
    tested, means, variances = [], [], []
    for train, test in folds:
        cross = covariance[np.ix_(train, test)]
        weights = np.linalg.solve(covariance[np.ix_(train, train)], cross)
        tested += list(test)
        means += list(y[train] @ weights)
        variances += list(covariance[test, test] - (weights * cross).sum(0))
    return np.array(tested), stats.norm(means, np.sqrt(variances))


def test_scores_are_those_of_a_numpy_loop_with_values_for_each_row(random):
    x = random.random(30)
    y = np.sin(5 * x) + 0.3 * random.normal(size=30)
    known = 0.05 * random.random(30)
    weights = random.integers(0, 3, 30)
    sides = random.choice([-1, 0, 0, 1], 30)

    def fit(x_train, y_train, known_noise_variance, sample_weight, censored):
        rows = [x.tolist().index(value) for value in x_train]
        assert sample_weight.tolist() == weights[rows].tolist()
        assert censored == sides[rows].tolist()
        return GP.condition(x_train, y_train, known_noise_variance=known_noise_variance)

    cv = sklearn.KFold(3)
    by_row = {"known_noise_variance": known, "sample_weight": pd.Series(weights), "censored": sides.tolist()}
    scores = cross_validate(fit, x, y, cv=cv, **by_row)
    _, normal = dense_predictions(x, y, cv.split(x), known)
    measured = np.where(sides == 0, weights, 0)
    log_density = np.choose(sides + 1, [normal.logcdf(y), normal.logpdf(y), normal.logsf(y)])
    assert scores.index.tolist() == ["interpolation"]
    assert scores.rmse.item() == pytest.approx(np.sqrt(np.average((y - normal.mean()) ** 2, weights=measured)))
    assert scores.log_density.item() == pytest.approx(np.average(log_density, weights=weights))
    assert scores.coverage.item() == pytest.approx(np.average(abs(normal.cdf(y) - 0.5) < 0.475, weights=measured))


def test_each_situation_of_a_panel_is_scored_apart(random):
    subject = np.repeat(np.arange(10), 6)
    x = pd.DataFrame({"subject": [f"s{k}" for k in subject], "week": np.tile(np.arange(6), 10)})
    y = random.normal(0, 5, 10)[subject] + x.week + 0.2 * random.normal(size=60)
    gp = tg.GP(tg.kernels.Linear())
    scores = cross_validate(gp, x, y, cv=2, training=tg.Training(steps=15, search=False))
    assert scores.index.tolist() == ["interpolation", "new groups", "forecast"]
    assert scores.columns.tolist() == ["rmse", "crps", "log_density", "coverage"]
    assert scores.rmse["new groups"] > 3 * scores.rmse["forecast"]
    assert gp.encoding is None


@pytest.mark.parametrize("splitter", [Random(), Groups("g"), Groups(np.arange(90) % 7), Blocks(["a", "b"])])
def test_each_row_is_tested_once_and_its_copies_are_never_trained_on(splitter, random):
    original = random.permutation(np.tile(np.arange(45), 2))
    x = pd.DataFrame(random.random((45, 2)), columns=["a", "b"]).assign(g=np.arange(45) % 9).iloc[original]
    y = np.r_[np.nan, random.random(44)][original]
    folds = list(splitter.split(x, y))
    assert sorted(np.concatenate([test for _, test in folds])) == np.flatnonzero(original).tolist()
    for train, test in folds:
        assert not set(original[train]) & {0, *original[test]}


def test_groups_and_blocks_are_held_out_whole(random):
    x = pd.DataFrame(random.random((600, 2)), columns=["lon", "lat"]).assign(site=random.integers(0, 4, 600))
    assert sorted(set(x.site[test]).pop() for _, test in Groups("Site").split(x)) == [0, 1, 2, 3]

    def distance(splitter):
        points = x[["lon", "lat"]].to_numpy()
        train, test = next(splitter.split(x))
        return np.linalg.norm(points[test, None] - points[train], axis=2).min(axis=1).mean()

    assert distance(Blocks()) > 2.5 * distance(Random())


def test_forecasts_never_train_on_their_own_or_later_times(random):
    times = random.permutation(np.arange(100).repeat(2))
    folds = list(Forward(0).split(times))
    assert [len(train) for train, _ in folds] == [140, 160, 180]
    for train, test in folds:
        assert sorted(times[test]) == (times[train].max() + 1 + np.arange(10).repeat(2)).tolist()
    ((_, test),) = Forward(times, fraction=0.02).split(random.random(200))
    assert sorted(times[test]) == [98, 98, 99, 99]


def test_a_seed_gives_the_folds_of_earlier_releases():
    assert next(Random(fraction=0.25, seed=1).split(np.arange(12))).test.tolist() == [3, 6, 10]
    assert next(Random(3, seed=1).split(np.arange(12))).test.tolist() == [1, 7, 8, 10]


def test_splitters_pass_between_here_and_scikit_learn(random):
    x = random.random(24)
    y = np.sin(5 * x)
    labels = np.arange(24) % 4
    theirs = cross_validate(GP.condition, x, y, [sklearn.TimeSeriesSplit(2), Random(2)])
    assert theirs.index.tolist() == ["interpolation", "forecast"]
    theirs = cross_validate(GP.condition, x, y, sklearn.LeaveOneGroupOut(), groups=labels)
    pd.testing.assert_frame_equal(theirs, cross_validate(GP.condition, x, y, Groups(labels)))
    assert len(sklearn.cross_val_score(Ridge(), x[:, None], y, cv=Groups(), groups=labels)) == 4


def test_each_output_is_scored_on_its_own_targets():
    y = np.array([[0.0, np.nan, np.nan], [1, 5, np.nan], [4, 2, np.nan]])
    ones = torch.ones(3, 3, dtype=torch.float64)
    scores = score(Normal(ones, ones), y)
    np.testing.assert_allclose(scores.rmse, np.sqrt([10 / 3, 17 / 2, np.nan]))
    np.testing.assert_allclose(scores.coverage(), [2 / 3, 1 / 2, np.nan])
    with pytest.raises(tg.InputError, match="mean holds NaN"):
        score(Normal(ones * np.nan, ones), y)


def test_a_new_splitter_cross_validates_like_a_numpy_loop(random):
    x = random.random(20)
    y = np.sin(5 * x) + 0.1 * random.normal(size=20)
    y[4] = np.nan
    with pytest.warns(tg.TorchGPWarning, match="1 of 20 rows"):
        scores = cross_validate(GP.condition, x, y, EveryThird())
    rows = np.delete(np.arange(20), 4)
    folds = [(np.setdiff1d(rows, rows[start::3]), rows[start::3]) for start in range(3)]
    tested, normal = dense_predictions(x, y, folds, np.zeros(20))
    assert scores.log_density.item() == pytest.approx(normal.logpdf(y[tested]).mean())


def test_exposures_reach_the_fit_and_the_prediction(random):
    x = random.random(40)
    exposure = random.uniform(1, 100, 40)
    y = random.poisson(2 * exposure)
    gp = tg.GP(tg.kernels.Constant(0.01), likelihood=tg.likelihoods.Poisson())
    scores = cross_validate(gp.condition, x, y, Random(2), exposure=exposure)
    # The rate's posterior is close to a gamma, which makes a new count negative binomial.
    expected = [
        stats.nbinom.logpmf(y[test], y[train].sum(), 1 / (1 + exposure[test] / exposure[train].sum()))
        for train, test in Random(2).split(x)
    ]
    assert scores.log_density.item() == pytest.approx(np.mean(expected), abs=0.01)


def test_a_count_is_covered_if_its_interval_holds_it():
    class Counts:
        law = stats.poisson(np.array([0.01, 0.01, 3, 3, 3]))
        mean = torch.tensor(law.mean())
        log_density = law.logpmf
        crps = law.pmf  # Not looked at.
        cdf = law.cdf

    y = np.array([0.0, 1, 0, 7, 8])
    low, high = Counts.law.interval(0.95)
    assert score(Counts, y).coverage().item() == np.mean((low <= y) & (y <= high)) == 0.6


@pytest.mark.parametrize(
    ("cv", "message"),
    [
        (Groups("sight"), "Did you mean 'site'"),
        (Groups(), "Found no groups"),
        (Groups("one"), "1 group"),
        (Groups(np.arange(7)), "7 values"),
        (Forward("site"), "text in 'site'"),
        (Forward("u", horizon=12), "too few"),
        (Blocks([7]), "position 7"),
        (Random, "not its class"),
        ("random", "must be a splitter"),
        ([([0, 1], [1, 2])], "trains on rows that it tests"),
        (sklearn.GroupKFold(), "groups"),
        ([Random(), Random(3)], "two splitters"),
    ],
)
def test_a_split_that_cannot_be_made_is_refused(cv, message, random):
    x = pd.DataFrame({"site": list("ab") * 6, "u": random.random(12), "one": 1})
    with pytest.raises(tg.InputError, match=message):
        cross_validate(tg.GP(), x, random.random(12), cv)


def test_a_models_own_fit_starts_each_fold_afresh(random):
    x = random.random(40)
    y = np.sin(6 * x) + 0.1 * random.normal(size=40)
    options = {"cv": Random(2), "training": tg.Training(steps=3, search=False)}
    gp = tg.GP()
    before = repr(gp)
    pd.testing.assert_frame_equal(cross_validate(gp.fit, x, y, **options), cross_validate(tg.GP(), x, y, **options))
    assert repr(gp) == before
