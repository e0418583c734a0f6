"""`sample_weight`, against rows that are repeated or left out."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import torchgp as tg
from torchgp.kernels import Matern

generator = np.random.default_rng(0)
X = generator.uniform(size=(30, 1))
Y = np.exp(np.sin(6 * X[:, 0]) + 0.2 * generator.normal(size=30))
COLUMNS = np.c_[Y, 30 * Y + generator.normal(size=30)]
COLUMNS[3, 1] = np.nan
WEIGHTS = generator.integers(0, 4, size=30)
REPEATED = np.repeat(np.arange(30), WEIGHTS)
KNOWN = generator.uniform(0.01, 0.1, size=30)
NEW = np.linspace(0, 1, 7)

MODELS = {
    "plain": ({}, Y),
    "linear mean": ({"mean": tg.means.Polynomial(1, origin=0.0)}, Y),
    "transform": ({"transform": tg.transforms.Log()}, Y),
    "student": ({"noise": tg.noise.StudentT()}, Y),
    "shared": ({"output_scale": [1.0, 30.0]}, COLUMNS),
    "correlated": ({"output_covariance": [[1.0, 20.0], [20.0, 900.0]]}, COLUMNS),
}


def model(**parts):
    return tg.GP(Matern(lengthscale=0.3), noise_variance=0.05, **parts)


def assert_alike(first, second, tolerance=1e-9):
    assert_allclose(first.predict(NEW).mean, second.predict(NEW).mean, rtol=tolerance)
    assert_allclose(first.predict(NEW).observed_variance, second.predict(NEW).observed_variance, rtol=tolerance)
    assert_allclose(first.log_marginal_likelihood, second.log_marginal_likelihood, rtol=tolerance)


@pytest.mark.parametrize("known", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_weights_equal_repeated_rows(name, known):
    parts, y = MODELS[name]
    gp = model(**parts)
    weighted = {"sample_weight": WEIGHTS, "known_noise_variance": KNOWN if known else None}
    repeated = gp.condition(X[REPEATED], y[REPEATED], known_noise_variance=KNOWN[REPEATED] if known else None)
    tolerance = 1e-3 if name == "student" else 1e-9  # Its rows' scales settle to that.
    assert_alike(gp.condition(X, y, **weighted), repeated, tolerance)
    assert_allclose(gp.log_marginal_likelihood(X, y, **weighted).item(), repeated.log_marginal_likelihood, tolerance)


@pytest.mark.parametrize("name", ["plain", "student", "correlated"])
def test_weights_last_through_a_file_and_an_update(name, tmp_path):
    parts, y = MODELS[name]
    gp = model(**parts)
    gp.condition(X[:10], y[:10]).update(X[10:20], y[10:20], sample_weight=WEIGHTS[10:20]).save(tmp_path / "m.tgp")
    updated = tg.load(tmp_path / "m.tgp").update(X[20:], y[20:])
    whole = gp.condition(X, y, sample_weight=np.r_[np.ones(10), WEIGHTS[10:20], np.ones(10)])
    assert_alike(updated, whole, 1e-3 if name == "student" else 1e-9)


def test_fit_does_not_depend_on_the_weights_scale(tmp_path):
    generator = np.random.default_rng(1)
    x = generator.uniform(size=400)
    weights = generator.uniform(0.2, 5, size=400)
    y = np.sin(6 * x) + generator.normal(size=400) * 0.3 / np.sqrt(weights)
    small = tg.GP().fit(x[:200], y[:200], sample_weight=weights[:200] / weights.sum())
    gp = tg.GP()
    large = gp.fit(x[:200], y[:200], sample_weight=1e6 * weights[:200])
    assert_alike(small, large, 1e-5)
    assert gp.noise_variance.item() == pytest.approx(0.09 / weights[:200].mean(), rel=0.3)
    assert_alike(gp.condition(x[:200], y[:200], sample_weight=1e6 * weights[:200]), large, 1e-7)

    large.save(tmp_path / "m.tgp")
    prediction = tg.load(tmp_path / "m.tgp").predict(x[200:], sample_weight=1e6 * weights[200:])
    errors = (torch.tensor(y[200:]) - prediction.mean) / prediction.observed_std
    assert errors.square().mean().item() == pytest.approx(1, abs=0.3)


def test_the_unit_of_weight_is_stored_and_then_forgotten():
    gp = tg.GP()
    gp.fit(X, Y, sample_weight=100, training=tg.Training(steps=0))
    other = tg.GP()
    other.load_state_dict(gp.state_dict())
    assert other.weight_unit == 100
    other.fit(X, Y, training=tg.Training(steps=0))
    assert other.weight_unit is None


def test_regressor_takes_weights():
    regressor = tg.GPRegressor(Matern(lengthscale=0.3), noise_variance=0.05, training=False)
    weighted = regressor.fit(X, Y, sample_weight=WEIGHTS).predict(NEW[:, None])
    assert_allclose(weighted, regressor.fit(X[REPEATED], Y[REPEATED]).predict(NEW[:, None]))


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (np.where(np.arange(30) == 4, -1.0, 1.0), "sample_weight is -1.0 at row 4"),
        (np.where(np.arange(30) == 5, np.nan, 1.0), "sample_weight is nan at row 5"),
        (np.ones(29), "one for each of the 30 rows"),
        (np.zeros(30), "sample_weight is zero"),
    ],
)
def test_bad_weights_are_refused(weights, message):
    with pytest.raises(tg.InputError, match=message):
        tg.GP().fit(X, Y, sample_weight=weights)


def test_correlated_noise_is_refused():
    gp = model(output_covariance=np.eye(2), noise_correlation=np.eye(2))
    with pytest.raises(tg.InputError, match="noise_correlation"):
        gp.condition(X, COLUMNS, sample_weight=WEIGHTS)
