"""A wide Gaussian under an exponential has a huge mean, which no posterior may give far from its data."""

import math
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

import torchgp as tg
from torchgp.kernels import Linear, Matern
from torchgp.likelihoods import NegativeBinomial, Poisson
from torchgp.transforms import BoxCox, Log, SinhArcsinh

X = np.linspace(0, 1, 30)
COUNTS = np.random.default_rng(0).poisson(200 * (X < 0.5))
SIZES = np.exp(3 * np.sin(6 * X))
NEW = np.array([-0.05, 0.25, 1.1, 3.0])


def wide(variance=60.0, **parts):
    return tg.GP(Matern(0.2, variance=variance), **parts)


@pytest.mark.parametrize("likelihood", [Poisson(), NegativeBinomial(0.2)])
def test_only_the_mean_of_counts_is_held_back(likelihood, tmp_path):
    wide(likelihood=likelihood).condition(X, COUNTS, exposure=2.0).save(tmp_path / "model.tgp")
    posterior = tg.load(tmp_path / "model.tgp")
    prediction = posterior.predict(NEW, exposure=2.0)
    f = posterior.latent.predict(NEW)
    expected = 2 * (f.mean + f.variance / 2).exp()
    assert expected[-1] > 1e9
    assert_allclose(prediction.mean, expected.clamp(max=5 * COUNTS.max()), rtol=1e-9)
    assert_allclose(prediction.quantile(0.9, observed=False), 2 * f.quantile(0.9).exp(), rtol=1e-9)
    assert "wild" in posterior.report.reason


def test_growth_that_the_data_settle_is_followed():
    days = np.arange(60.0)
    counts = np.random.default_rng(0).poisson(np.exp(0.2 * days - 6))
    posterior = tg.GP(Linear(1.0), likelihood=Poisson()).condition(days, counts)
    assert_allclose(posterior.mean([75.0]), np.exp(9), rtol=0.3)


def test_a_fit_beside_a_run_of_zeros_leaves_other_outputs_their_link():
    steady = np.random.default_rng(1).poisson(np.exp(np.sin(6 * X)))
    posterior = tg.GP(likelihood=Poisson()).fit(X, np.c_[COUNTS, steady], outputs="independent")
    mean = posterior.mean(NEW)
    assert_allclose(mean[-1, 0], 5 * COUNTS.max())
    f = posterior.latent.predict(NEW)
    assert_allclose(mean[:, 1], (f.mean + f.variance / 2).exp()[:, 1], rtol=1e-9)


@pytest.mark.parametrize("transform", [Log, partial(BoxCox, 0.05), partial(SinhArcsinh, 0.5, 0.3)])
def test_a_transform_that_was_never_fitted(transform):
    gp = wide(noise_variance=0.01, transform=transform())
    posterior = gp.condition(X, SIZES)
    endless = transform(straight_below=-math.inf, straight_above=math.inf)
    bending = wide(noise_variance=0.01, transform=endless).condition(X, SIZES).predict(NEW)
    assert bending.mean[-1] > 100 * SIZES.max()
    assert posterior.mean(NEW).abs().max() <= 5 * SIZES.max() * (1 + 1e-12)
    assert_allclose(posterior.mean(NEW)[1], bending.mean[1], rtol=1e-9)
    assert_allclose(posterior.predict(NEW).quantile(0.9), bending.quantile(0.9), rtol=1e-9)
    assert_allclose(gp.condition(X[15:], SIZES[15:]).update(X[:15], SIZES[:15]).mean(NEW), posterior.mean(NEW), 1e-6)
    assert posterior.gp.transform.hyperparameters["straight_above"].unset


@pytest.mark.parametrize(("variance", "end"), [(2.0, None), (60.0, math.inf)])
def test_a_tame_mean_or_an_infinite_end_stays_log_normal(variance, end):
    posterior = wide(variance, noise_variance=0.01, transform=Log(straight_above=end)).condition(X, SIZES)
    f = posterior.latent.predict(NEW)
    assert_allclose(posterior.mean(NEW), (f.mean + f.observed_variance / 2).exp(), rtol=1e-9)


def test_a_limit_is_no_end_of_the_transform():
    times = np.exp(6 * X + 0.2 * np.random.default_rng(0).normal(size=30))
    gp = tg.GP(Linear(), transform=Log())
    low, high = gp.fit(X, times.clip(max=20), censored=1 * (times > 20)).predict([1.0]).interval()
    assert low < np.exp(6) < high
