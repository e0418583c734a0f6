"""Counts, limits and weights beside training, updates and a second fit."""

import numpy as np
import pytest
import torch

import torchgp as tg
from torchgp import kernels as K
from torchgp.likelihoods import Binomial, NegativeBinomial

RANDOM = np.random.default_rng(0)
X = RANDOM.random((40, 1))
F = np.sin(6 * X[:, 0])
NOISY = F + 0.3 * RANDOM.normal(size=40)
NEW = np.linspace(0, 1, 7)[:, None]
BRIEF = tg.Training(steps=3)


def test_weighted_counts_train_as_the_repeated_rows_do():
    random = np.random.default_rng(1)
    y = random.negative_binomial(2, 2 / (2 + np.exp(2 + F)))
    weights = random.integers(1, 5, 40)
    rows = np.repeat(np.arange(40), weights)
    weighted = tg.GP(likelihood=NegativeBinomial()).fit(X, y, sample_weight=weights)
    repeated = tg.GP(likelihood=NegativeBinomial()).fit(X[rows], y[rows])
    assert float(weighted.log_marginal_likelihood) == pytest.approx(float(repeated.log_marginal_likelihood), abs=0.05)


def test_the_weights_of_censored_rows_do_not_scale_the_noise():
    censored = -(NOISY < -0.3).astype(int)
    gp = tg.GP()
    gp.fit(X, NOISY.clip(-0.3), censored=censored, sample_weight=np.where(censored, 5.0, 1.0), training=BRIEF)
    assert gp.weight_unit == 1


@pytest.mark.filterwarnings("ignore:The fit explains")
def test_censored_rows_added_after_a_rescaled_fit_see_its_scale():
    measured = NOISY > -0.3
    gp = tg.GP(K.Matern(0.3, variance=20.0), noise_variance=2.0)
    x = RANDOM.random((60, 1))
    y = np.sin(6 * x[:, 0]) + 0.2 * RANDOM.normal(size=60)
    posterior = gp.fit(x, y, training=tg.Training(steps=1, search=False))
    assert abs(np.log(posterior.history.rescaling)) > 0.5
    limits = np.full((~measured).sum(), -0.3)
    updated = posterior.update(X[~measured], limits, censored=-np.ones_like(limits))
    censored = np.r_[np.zeros(60), -np.ones_like(limits)]
    fresh = posterior.gp.condition(np.r_[x, X[~measured]], np.r_[y, limits], censored=censored)
    torch.testing.assert_close(updated.predict(NEW).variance, fresh.predict(NEW).variance, rtol=1e-5, atol=0)


def test_a_second_fit_finds_its_own_labels():
    classes = (NOISY > 0).astype(int)
    gp = tg.GP(likelihood=Binomial())
    gp.fit(X, np.array(["no", "yes"])[classes], training=BRIEF)
    gp.fit(X, classes + 1, training=BRIEF)
    assert gp.likelihood.labels == (1, 2)
    gp.fit(X, classes + 1, trials=2, training=BRIEF)
    assert gp.likelihood.labels is None


def test_a_weight_of_0_leaves_out_a_rows_gradients_too():
    gp = tg.GP(K.SquaredExponential(0.3), noise_variance=0.01, mean=0.0)
    slopes = 6 * np.cos(6 * X[:8])
    wrong = np.r_[slopes[:7], [[1e3]]]
    weighted = gp.condition(X[:8], F[:8], gradients=wrong, sample_weight=[1] * 7 + [0])
    without = gp.condition(X[:7], F[:7], gradients=slopes[:7])
    torch.testing.assert_close(weighted.mean(NEW), without.mean(NEW))


def test_the_summary_after_an_update_reaches_the_new_rows_optimum():
    random = np.random.default_rng(2)
    x = random.random(340)
    y = np.sin(6 * x) + np.r_[0.15 * random.normal(size=40), 0.2 * random.normal(size=300)]
    noise = tg.GP().fit(x[:40], y[:40]).update(x[40:], y[40:]).summary().loc["noise_variance"]
    assert noise.lower < tg.GP().fit(x, y).gp.noise_variance < noise.upper


def test_a_declared_limit_is_not_taken_for_a_missing_mark():
    gp = tg.GP(K.Matern(0.3), noise_variance=0.1, mean=0.0)
    censored = -(np.arange(40) < 5).astype(int)  # Below 9999, which says nothing.
    posterior = gp.condition(X, np.where(censored, 9999, NOISY), censored=censored)
    torch.testing.assert_close(posterior.mean(NEW), gp.condition(X[5:], NOISY[5:]).mean(NEW), rtol=0, atol=1e-6)
