"""Fits to counts, classes and censored rows, and how they go with the other parts."""

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import special, stats

import torchgp as tg
from torchgp.io.spec import from_spec
from torchgp.kernels import Matern
from torchgp.likelihoods import Binomial, NegativeBinomial, Poisson

generator = np.random.default_rng(0)
X = generator.uniform(size=80)
F = 1.5 * np.sin(6 * X)
EXPOSURE = generator.uniform(1, 10, 80)
COUNTS = generator.poisson(EXPOSURE * np.exp(F))
SCATTERED = generator.poisson(EXPOSURE * np.exp(F) * generator.gamma(2, 0.5, 80))
CLASSES = generator.binomial(1, special.expit(2 * F))
TRUTH = F + 0.3 * generator.normal(size=80)
NEW = np.linspace(0.05, 0.95, 10)


def given(likelihood=None, **parts):
    return tg.GP(Matern(lengthscale=0.3), likelihood=likelihood, **parts)


def assert_at_optimum(gp, y, **row_values):
    parameters = [parameter for parameter in gp.parameters() if parameter.requires_grad]
    slopes = torch.autograd.grad(gp.log_marginal_likelihood(X, y, **row_values), parameters, materialize_grads=True)
    assert max(slope.abs().max() for slope in slopes) < 0.3


def test_poisson_finds_the_rate_in_any_unit_of_exposure():
    gp = tg.GP(likelihood=Poisson())
    posterior = gp.fit(X, COUNTS, exposure=EXPOSURE)
    assert_at_optimum(gp, COUNTS, exposure=EXPOSURE)
    f = posterior.latent.predict(NEW)
    assert ((f.mean - 1.5 * torch.tensor(6 * NEW).sin()).abs() < 3 * f.std).all()
    assert f.std.max() < 0.25
    rescaled = tg.GP(likelihood=Poisson()).fit(X, COUNTS, exposure=1e12 * EXPOSURE)
    assert_allclose(rescaled.predict(NEW, exposure=1e12).mean, posterior.mean(NEW), rtol=1e-4)


def test_dispersion_trains():
    gp = tg.GP(likelihood=NegativeBinomial())
    posterior = gp.fit(X, SCATTERED, exposure=EXPOSURE)
    assert_at_optimum(gp, SCATTERED, exposure=EXPOSURE)
    shapes = np.linspace(1, 10, 200)[:, None]
    given_f = stats.nbinom.logpmf(SCATTERED, shapes, shapes / (shapes + EXPOSURE * np.exp(F))).sum(1)
    value, lower, upper = posterior.summary().loc["likelihood.dispersion"]
    assert value == pytest.approx(1 / shapes[given_f.argmax(), 0], rel=0.15)
    assert 1.5 < upper / lower < 4


def test_censoring_recovers_the_noise_and_what_lies_below_the_limit():
    gp = tg.GP()
    censored = np.where(TRUTH < 0, -1, 0)
    posterior = gp.fit(X, TRUTH.clip(0), censored=censored)
    assert_at_optimum(gp, TRUTH.clip(0), censored=censored)
    assert gp.noise_variance.item() == pytest.approx(0.09, rel=0.4)
    assert posterior.mean([0.78]).item() < -0.5


def test_labels_last_through_a_file(tmp_path):
    labels = pd.Series(np.where(CLASSES, "yes", "no"), name="answer")
    gp = given(Binomial())
    posterior = gp.condition(X[:60], labels[:60])
    assert gp.likelihood.labels is None
    posterior.save(tmp_path / "model.tgp")
    updated = tg.load(tmp_path / "model.tgp").update(X[60:], labels[60:])
    numeric = gp.condition(X, CLASSES).predict(X)
    assert_allclose(updated.predict(X).log_density(labels), numeric.log_density(CLASSES), atol=1e-6)
    assert_allclose(gp.condition(X, 2 * CLASSES - 1).predict(X).mean, numeric.mean)
    assert_allclose(given(Binomial(["yes", "no"])).condition(X, labels).mean(X), 1 - numeric.mean, atol=1e-6)
    with pytest.raises(tg.InputError, match="'maybe' at row 1"):
        posterior.update([0.1, 0.2], ["no", "maybe"])


@pytest.mark.parametrize(
    ("likelihood", "y", "size"),
    [(Poisson(), COUNTS, "exposure"), (NegativeBinomial(0.5), COUNTS, "exposure"), (Binomial(), CLASSES, "trials")],
)
def test_samples_are_counts(likelihood, y, size):
    posterior = given(likelihood).condition(X[:20], y[:20])
    draws = posterior.sample(NEW, 20_000, seed=0, **{size: 7})
    predicted = posterior.predict(NEW, **{size: 7})
    assert torch.equal(draws, draws.round())
    assert_allclose(draws.mean(0), predicted.mean, rtol=0.04)
    assert_allclose(draws.var(0), predicted.observed_variance, rtol=0.12)


def test_outputs_have_their_own_exposure_and_gaps():
    y = np.c_[COUNTS, SCATTERED].astype(float)
    y[3, 1] = np.nan
    exposure = np.c_[EXPOSURE, 2 * EXPOSURE]
    both = given(Poisson()).condition(X, y, exposure=exposure)
    kept = np.arange(80) != 3
    second = given(Poisson()).condition(X[kept], SCATTERED[kept], exposure=2 * EXPOSURE[kept])
    assert_allclose(both.predict(NEW, exposure=3).mean[:, 1], second.predict(NEW, exposure=3).mean)
    assert_allclose(both.leave_one_out().mean[kept, 1], second.leave_one_out().mean)
    assert_allclose(both.latent.output(1).mean(NEW), second.latent.mean(NEW))


@pytest.mark.slow
def test_independent_outputs_have_their_own_dispersion(tmp_path):
    y = np.c_[COUNTS, SCATTERED]
    tg.GP(likelihood=NegativeBinomial()).fit(X, y, exposure=EXPOSURE, outputs="independent").save(tmp_path / "m.tgp")
    both = tg.load(tmp_path / "m.tgp")
    assert both.output(0).gp.likelihood.dispersion < 0.1 < both.output(1).gp.likelihood.dispersion
    assert_allclose(both.predict(X).log_density(y)[:, 1], both.output(1).predict(X).log_density(SCATTERED))


def test_a_spec_rebuilds_it():
    posterior = given(NegativeBinomial(0.3)).condition(X, COUNTS)
    spec = {key: value for key, value in posterior.spec.items() if key != "training"}
    assert_allclose(from_spec({"type": "GP", **spec}).condition(X, COUNTS).mean(NEW), posterior.mean(NEW))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("likelihood", "y", "expected"),
    [
        (Poisson(), np.zeros(80), np.zeros(10)),
        (Binomial(), np.ones(80), np.ones(10)),
        (Poisson(), np.round(1e9 * np.exp(F)), 1e9 * np.exp(1.5 * np.sin(6 * NEW))),
        (Poisson(), 20 * (X > 0.5), 20 * (NEW > 0.5)),
        (Binomial(), X > 0.5, NEW > 0.5),
    ],
    ids=["no events", "one class", "huge counts", "an empty half", "separable classes"],
)
def test_extreme_targets(likelihood, y, expected):
    away_from_step = np.abs(NEW - 0.5) > 0.1
    means = tg.GP(likelihood=likelihood).fit(X, y).mean(NEW)
    assert_allclose(means[away_from_step], expected[away_from_step], rtol=0.15, atol=0.1)


def at_row_2(values, value):
    return np.where(np.arange(80) == 2, value, values)


@pytest.mark.parametrize(
    ("parts", "y", "row_values", "message"),
    [
        ({"likelihood": Poisson()}, at_row_2(COUNTS, -1), {}, "y is -1.0 at row 2"),
        ({"likelihood": Poisson()}, at_row_2(COUNTS, 0.5), {}, "y is 0.5 at row 2"),
        ({"likelihood": Poisson()}, COUNTS, {"exposure": at_row_2(EXPOSURE, 0)}, "exposure is 0.0 at row 2"),
        ({"likelihood": Binomial()}, at_row_2(CLASSES, 4), {"trials": 3}, "y is 4.0 at row 2. It cannot exceed"),
        ({"likelihood": Binomial()}, at_row_2(CLASSES, 4), {}, "at row 2. Without trials"),
        ({"likelihood": Binomial()}, CLASSES, {"trials": at_row_2(2, 1.5)}, "trials is 1.5 at row 2"),
        ({"likelihood": Binomial()}, ["a", "b", "c", "d"] * 20, {}, "two labels, but it has 4"),
        ({"likelihood": Binomial()}, CLASSES, {"exposure": 2}, "exposure cannot go with likelihoods.Binomial"),
        ({"likelihood": Poisson()}, COUNTS, {"censored": 0}, "censored cannot go with"),
        ({"likelihood": Poisson()}, COUNTS, {"known_noise_variance": 1}, "no Gaussian noise"),
        ({"likelihood": Poisson(), "noise_variance": 1}, COUNTS, {}, "no Gaussian noise"),
        ({"likelihood": Poisson(), "transform": tg.transforms.Log()}, COUNTS, {}, "no transform"),
        ({"likelihood": Poisson(), "output_covariance": True}, COUNTS, {}, "Correlated outputs cannot"),
        ({"likelihood": "Poisson"}, COUNTS, {}, "one of torchgp.likelihoods"),
        ({"noise": Poisson()}, COUNTS, {}, "See noise_variance and likelihood"),
        ({}, COUNTS, {"exposure": 2}, "needs the likelihood Poisson"),
        ({}, TRUTH, {"censored": at_row_2(0, 2)}, "censored is 2.0 at row 2"),
        ({"noise": tg.noise.StudentT()}, TRUTH, {"censored": 1}, "needs Gaussian noise"),
        ({"output_covariance": True}, TRUTH, {"censored": 1}, "correlated"),
    ],
)
def test_bad_input_is_refused(parts, y, row_values, message):
    with pytest.raises(tg.InputError, match=message):
        tg.GP(**parts).fit(X, y, **row_values)


def test_what_a_posterior_of_counts_refuses(tmp_path):
    posterior = given(Poisson()).condition(X, COUNTS, exposure=EXPOSURE)
    for call, message in [
        (lambda: posterior.update([0.5], [3]), "Give it for the new rows"),
        (lambda: posterior.covariance(NEW), "posterior.latent"),
        (lambda: posterior.predict(NEW, trials=2), "needs the likelihood Binomial"),
        (lambda: posterior.latent.save(tmp_path / "model.tgp"), "involves the counts"),
        (lambda: given(NegativeBinomial()).condition(X, COUNTS), "dispersion is not set"),
    ]:
        with pytest.raises(tg.InputError, match=message):
            call()


@pytest.mark.parametrize("likelihood", [Poisson, NegativeBinomial])
def test_constant_counts_have_little_more_than_poisson_scatter(likelihood):
    posterior = tg.GP(likelihood=likelihood()).fit(np.linspace(0, 1, 50), np.full(50, 1000))
    assert posterior.predict([0.5, 3.0]).observed_std.max() < 1.05 * 1000**0.5
