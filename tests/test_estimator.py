import numpy as np
import pandas
import pytest
from sklearn.gaussian_process import GaussianProcessRegressor, kernels as reference
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import torchgp as tg
from tests.kernels.catalogue import NUMERIC
from torchgp import kernels as K

pytestmark = pytest.mark.filterwarnings("ignore::torchgp.errors.TorchGPWarning")

generator = np.random.default_rng(0)
X, NEW = generator.uniform(size=(40, 2)), generator.uniform(size=(5, 2))
Y = np.sin(6 * X[:, 0]) + 0.05 * generator.normal(size=40)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.slow
def test_check_estimator():
    reason = "Where the noise trains, only the weights' ratios count, and exact copies of a row count once."
    expected = {"check_sample_weight_equivalence_on_dense_data": reason}
    check_estimator(tg.GPRegressor(training=tg.Training(steps=2)), expected_failed_checks=expected)


@pytest.mark.parametrize("y", [Y, Y[:, None], np.c_[Y, Y**2, -Y]], ids=["one target", "one column", "three targets"])
@pytest.mark.parametrize("request_", ["return_std", "return_cov"])
@pytest.mark.parametrize("include_noise", [False, True])
def test_equals_scikit_learn(y, request_, include_noise):
    ours = tg.GPRegressor("Matern(lengthscale=0.4, nu=1.5)", mean=0.0, noise_variance=0.01, training=False).fit(X, y)
    kernel = reference.Matern(0.4, nu=1.5) + reference.WhiteKernel(0.01 if include_noise else 1e-300)
    theirs = GaussianProcessRegressor(kernel, alpha=0 if include_noise else 0.01, optimizer=None).fit(X, y)
    results = ours.predict(NEW, include_noise=include_noise, **{request_: True})
    for found, expected in zip(results, theirs.predict(NEW, **{request_: True}), strict=True):
        assert found.shape == expected.shape
        np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize("y", [Y, Y[:, None], np.c_[Y, -Y]], ids=["one target", "one column", "two targets"])
@pytest.mark.parametrize("rows", [1, 5])
def test_means_and_samples_have_scikit_learns_shapes(y, rows):
    ours = tg.GPRegressor(noise_variance=0.01, training=False).fit(X, y)
    theirs = GaussianProcessRegressor(alpha=0.01, optimizer=None).fit(X, y)
    assert ours.predict(NEW[:rows]).shape == theirs.predict(NEW[:rows]).shape
    assert ours.sample_y(NEW[:rows], 3).shape == theirs.sample_y(NEW[:rows], 3).shape


def test_get_params_lists_what_set_params_takes():
    assert tg.GPRegressor().get_params()["kernel__nu"] == 2.5
    assert tg.GPRegressor("Matern").set_params(kernel__nu=1.5).get_params()["kernel__nu"] == 1.5
    assert "kernel__nu" not in tg.GPRegressor().get_params(deep=False)
    assert tg.GPRegressor("NoSuchKernel").get_params()["kernel"] == "NoSuchKernel"
    assert tg.GPRegressor(auto=True).set_params(**tg.GPRegressor(auto=True).get_params()).kernel is None
    with pytest.raises(tg.InputError, match="Matern keyword"):
        tg.GPRegressor().set_params(kernel__period=1)


@pytest.mark.parametrize("name", NUMERIC)
def test_setting_the_listed_params_keeps_the_kernel(name):
    kernel, formula = NUMERIC[name](2)
    model = tg.GPRegressor(kernel)
    model.set_params(**model.get_params())
    np.testing.assert_allclose(model.kernel(NEW).to_dense().detach(), formula(NEW, NEW), atol=1e-5)


def test_grid_search_over_a_pipeline():
    pipeline = make_pipeline(StandardScaler(), tg.GPRegressor(noise_variance=0.01, training=False))
    grid = {
        "gpregressor__kernel": ["Matern", K.SquaredExponential()],
        "gpregressor__kernel__lengthscale": [0.01, 1, 99],
    }
    search = GridSearchCV(pipeline, grid, cv=3, error_score="raise").fit(X, Y)
    assert search.best_params_["gpregressor__kernel__lengthscale"] == 1
    assert search.best_score_ > 0.8
    assert search.best_estimator_.predict(NEW, return_std=True)[1].shape == (5,)


def test_fit_trains_a_copy_and_knows_column_names():
    kernel, frame = K.Matern(columns=["a"]), pandas.DataFrame(X, columns=["a", "b"])
    model = tg.GPRegressor(kernel, training=tg.Training(steps=30)).fit(frame, Y)
    assert repr(kernel) == repr(K.Matern(columns=["a"]))
    assert model.score(frame, Y) > 0.98
    with pytest.raises(ValueError, match="either"):
        model.predict(frame, return_std=True, return_cov=True)


def test_one_of_several_targets_may_be_missing():
    x = np.linspace(0, 4, 40)[:, None]
    y = np.c_[np.sin(x), np.cos(x)]
    y[0, 1] = np.nan
    found = tg.GPRegressor(noise_variance=0.01, training=False).fit(x, y).predict(x)
    np.testing.assert_allclose(found[:, 1], tg.GP(noise_variance=0.01).condition(x[1:], y[1:, 1]).mean(x), atol=1e-10)


def test_correlated_targets_fill_each_others_gaps(random):
    x = np.linspace(0, 6, 60)[:, None]
    y = np.sin(4 * x) * [1, -3] + 0.02 * random.normal(size=(60, 2))
    y[30:, 1] = np.nan
    mean, covariance = tg.GPRegressor(outputs="correlated", output_rank=1).fit(x, y).predict(x, return_cov=True)
    np.testing.assert_allclose(mean[:, 1], -3 * np.sin(4 * x[:, 0]), atol=0.4)
    assert covariance.shape == (60, 60, 2)


@pytest.mark.slow
def test_auto_takes_text_and_gaps(random, brief_auto):
    size, shop = random.random(30), random.choice(["north", "south"], 30)
    X, y = [[*row] for row in zip(size.tolist(), shop.tolist(), strict=True)], 3 * size + (shop == "north")
    X[0][0] = None
    mean, std = tg.GPRegressor(auto=True).fit(X, y).predict([[0.5, "north"], [None, "east"]], return_std=True)
    assert mean[0] == pytest.approx(2.5, abs=0.15)
    assert std[1] > 2 * std[0]
    with pytest.raises(ValueError, match="chooses and trains the whole model"):
        tg.GPRegressor(auto=True, kernel="Linear").fit(X, y)
