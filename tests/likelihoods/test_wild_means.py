"""A wide Gaussian under an exponential has a huge mean, which no posterior may give far from its data."""

import math
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import torchgp as tg
from torchgp.kernels import Matern
from torchgp.likelihoods import NegativeBinomial, Poisson
from torchgp.transforms import BoxCox, Log, SinhArcsinh

X = np.linspace(0, 1, 30)
COUNTS = np.random.default_rng(0).poisson(200 * (X < 0.5))
SIZES = np.exp(3 * np.sin(6 * X))
NEW = np.array([-0.05, 0.25, 1.1, 3.0])


def wide(variance=60.0, **parts):
    return tg.GP(Matern(0.2, variance=variance), **parts)


@pytest.mark.parametrize("dispersion", [0, 0.2])
def test_counts_follow_the_flattened_rate(dispersion, tmp_path):
    likelihood = NegativeBinomial(dispersion) if dispersion else Poisson()
    wide(likelihood=likelihood).condition(X, COUNTS, exposure=2.0).save(tmp_path / "model.tgp")
    posterior = tg.load(tmp_path / "model.tgp")
    prediction = posterior.predict(NEW, exposure=2.0)
    assert prediction.mean.max() < 5 * COUNTS.max()
    assert "wild" in posterior.report.reason

    latent = posterior.latent.predict(NEW)
    z = np.linspace(-8, 8, 8001)[:, None]
    shares = special.softmax(-(z**2) / 2)
    beyond = latent.mean.numpy() + z * latent.std.numpy() - np.log(COUNTS.max())
    expected = 2 * COUNTS.max() * np.where(beyond < 0, np.exp(beyond), np.sqrt(1 + 2 * beyond.clip(0)))
    law = stats.nbinom(1 / dispersion, 1 / (1 + dispersion * expected)) if dispersion else stats.poisson(expected)
    assert_allclose(prediction.mean, (shares * expected).sum(0), rtol=0.02)
    for count in 0, 190, 900:
        probability = (shares * law.pmf(count)).sum(0)
        assert_allclose(prediction.log_density(count).exp(), probability, rtol=1e-3, atol=1e-9)
        assert_allclose(prediction.cdf(count), (shares * law.cdf(count)).sum(0), atol=1e-3)
    draws = posterior.sample(NEW, 4000, seed=0, exposure=2.0)
    assert ((draws.mean(0) - prediction.mean).abs() < 5 * prediction.observed_std / math.sqrt(4000)).all()


def test_a_fit_beside_a_run_of_zeros_leaves_other_outputs_their_link():
    steady = np.random.default_rng(1).poisson(np.exp(np.sin(6 * X)))
    posterior = tg.GP(likelihood=Poisson()).fit(X, np.c_[COUNTS, steady], outputs="independent")
    mean = posterior.mean(NEW)
    assert mean[:, 0].max() < 5 * COUNTS.max()
    f = posterior.latent.predict(NEW)
    assert_allclose(mean[:, 1], (f.mean + f.variance / 2).exp()[:, 1], rtol=1e-9)


@pytest.mark.parametrize(
    ("transform", "end"),
    [(Log, 2), (partial(BoxCox, 0.05), 2), (partial(SinhArcsinh, 0.5, 0.3, straight_below=-1.0), 2 - 1 / 400)],
)
def test_a_transform_that_was_never_fitted(transform, end):
    gp = wide(noise_variance=0.01, transform=transform())
    posterior = gp.condition(X, SIZES)
    straight = wide(noise_variance=0.01, transform=transform(straight_above=end * SIZES.max())).condition(X, SIZES)
    assert_allclose(posterior.mean(NEW), straight.mean(NEW), rtol=1e-3)
    assert_allclose(gp.condition(X[15:], SIZES[15:]).update(X[:15], SIZES[:15]).mean(NEW), posterior.mean(NEW), 1e-6)
    assert posterior.gp.transform.hyperparameters["straight_above"].unset


@pytest.mark.parametrize(("variance", "end"), [(2.0, None), (60.0, math.inf)])
def test_a_tame_mean_or_an_infinite_end_stays_log_normal(variance, end):
    posterior = wide(variance, noise_variance=0.01, transform=Log(straight_above=end)).condition(X, SIZES)
    f = posterior.latent.predict(NEW)
    assert_allclose(posterior.mean(NEW), (f.mean + f.observed_variance / 2).exp(), rtol=1e-9)
