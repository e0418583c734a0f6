"""Counts and censored rows at given hyperparameters, against dense expectation propagation and against sampling."""

import functools

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import special

import torchgp as tg
from tests.likelihoods import dense_ep
from torchgp.kernels import Constant, Linear, Matern, PiecewisePolynomial
from torchgp.likelihoods import Binomial, NegativeBinomial, Poisson

ROWS = 24
generator = np.random.default_rng(0)
X = np.sort(generator.uniform(size=(ROWS, 1)), 0)
F = 1.5 * np.sin(7 * X[:, 0])
EXPOSURE = generator.uniform(0.5, 4, ROWS)
TRIALS = generator.integers(1, 9, ROWS)
COUNTS = generator.poisson(EXPOSURE * np.exp(F))
SUCCESSES = generator.binomial(TRIALS, special.expit(F))
TRUTH = F + 0.4 * generator.normal(size=ROWS)
SIDES = np.select([TRUTH < -0.5, TRUTH > 1.3], [-1, 1])
READINGS = TRUTH.clip(-0.5, 1.3)
KNOWN = generator.uniform(0, 0.1, ROWS)
NEW = np.linspace(-0.2, 1.2, 9)[:, None]

CASES = {
    "poisson": ({"likelihood": Poisson()}, COUNTS, {"exposure": EXPOSURE}, dense_ep.poisson(COUNTS, EXPOSURE)),
    "negative binomial": (
        {"likelihood": NegativeBinomial(0.3)},
        COUNTS,
        {"exposure": EXPOSURE},
        dense_ep.negative_binomial(COUNTS, EXPOSURE, 0.3),
    ),
    "binomial": ({"likelihood": Binomial()}, SUCCESSES, {"trials": TRIALS}, dense_ep.binomial(SUCCESSES, TRIALS)),
    "censored": ({"noise_variance": 0.16}, READINGS, {"censored": SIDES}, dense_ep.censored(READINGS, SIDES, 0.16)),
    "censored with known noise": (
        {"noise_variance": 0.16},
        READINGS,
        {"censored": SIDES, "known_noise_variance": KNOWN},
        dense_ep.censored(READINGS, SIDES, 0.16 + KNOWN),
    ),
    "censored logarithms": (
        {"noise_variance": 0.16, "transform": tg.transforms.Log()},
        np.exp(READINGS),
        {"censored": SIDES},
        lambda row, f: dense_ep.censored(READINGS, SIDES, 0.16)(row, f) - (0 if SIDES[row] else READINGS[row]),
    ),
}
MAIN = "poisson", "negative binomial", "binomial", "censored"


def kernel(a, b):
    return dense_ep.matern(a, b, 0.25, 1.5)


def model(name, mean=0.2):
    return tg.GP(Matern(lengthscale=0.25, variance=1.5), mean=mean, **CASES[name][0])


def conditioned(name, rows=slice(None), mean=0.2, **keywords):
    _, y, row_values, _ = CASES[name]
    row_values = {key: values[rows] for key, values in row_values.items()}
    return model(name, mean).condition(X[rows], y[rows], **row_values, **keywords)


@functools.cache
def reference(name):
    return dense_ep.DenseEP(kernel(X, X), 0.2, CASES[name][3])


def assert_same_f(posterior, mean, variance):
    f = posterior.latent.predict(NEW)
    assert_allclose(f.mean, mean, atol=1e-6, rtol=0)
    assert_allclose(f.variance, variance, atol=1e-6, rtol=0)


def assert_alike(first, second):
    f = second.latent.predict(NEW)
    assert_same_f(first, f.mean, f.variance)
    assert_allclose(first.log_marginal_likelihood, second.log_marginal_likelihood, atol=1e-6, rtol=0)


@pytest.mark.parametrize("name", CASES)
def test_equals_dense_propagation(name):
    posterior = conditioned(name)
    assert_same_f(posterior, *reference(name).predict(kernel(NEW, X), 1.5))
    assert_allclose(posterior.log_marginal_likelihood, reference(name).log_evidence, atol=1e-6, rtol=0)
    assert "expectation propagation" in posterior.report.reason
    left_out = posterior.latent.leave_one_out()
    assert_allclose(torch.stack([left_out.mean - 0.2, left_out.variance], 1), reference(name).cavities, atol=1e-6)


@pytest.mark.parametrize("name", ["poisson", "censored"])
@pytest.mark.parametrize(
    "keywords",
    [
        {"solver": "cholesky"},
        {"solver": "cg"},
        {"solver": "state-space"},
        {"approximation": tg.approximations.Vecchia(ROWS)},
    ],
    ids=str,
)
def test_every_solver_agrees(name, keywords):
    assert_same_f(conditioned(name, **keywords), *reference(name).predict(kernel(NEW, X), 1.5))


@pytest.mark.parametrize(
    ("solver", "part"), [("sparse-cholesky", PiecewisePolynomial(0.08)), ("low-rank", Linear() + Constant())], ids=str
)
def test_solvers_of_special_kernels_agree(solver, part):
    def matrix(a, b):
        return part(a, b).to_dense().detach().numpy()

    x = np.linspace(0, 1, 2 * ROWS)[:, None]  # Fewer rows have no structure.
    y = COUNTS.repeat(2)
    dense = dense_ep.DenseEP(matrix(x, x), 0.2, dense_ep.poisson(y, np.ones(len(y))))
    posterior = tg.GP(part, mean=0.2, likelihood=Poisson()).condition(x, y, solver=solver)
    assert_same_f(posterior, *dense.predict(matrix(NEW, x), matrix(NEW, NEW).diagonal()))


def test_limits_on_one_side_alone_warn():
    with pytest.warns(tg.TorchGPWarning, match="same side"):
        model("censored", None).condition(X[:5], np.zeros(5), censored=-1)


def test_flags_of_readings_below_a_limit_warn():
    with pytest.warns(tg.TorchGPWarning, match="below a detection limit, give -1"):
        model("censored").condition(X, READINGS, censored=SIDES < 0)


def test_default_mean_is_an_intercept_around_the_overall_rate():
    centre = np.log((COUNTS.sum() + 0.5) / EXPOSURE.sum())
    dense = dense_ep.DenseEP(kernel(X, X) + 4, centre, CASES["poisson"][3])
    posterior = conditioned("poisson", mean=None)
    assert_same_f(posterior, *dense.predict(kernel(NEW, X) + 4, 5.5))
    assert_allclose(posterior.log_marginal_likelihood, dense.log_evidence, atol=1e-6, rtol=0)


@pytest.mark.parametrize("name", MAIN)
def test_weights_equal_repeated_rows(name):
    weights = np.arange(ROWS) % 4
    repeated = conditioned(name, np.repeat(np.arange(ROWS), weights), mean=None)
    assert_alike(conditioned(name, mean=None, sample_weight=weights), repeated)


@pytest.mark.parametrize("name", MAIN)
def test_a_fractional_weight_is_a_power(name):
    weights = np.linspace(0.1, 1, ROWS)
    dense = dense_ep.DenseEP(kernel(X, X), 0.2, lambda row, f: weights[row] * CASES[name][3](row, f))
    posterior = conditioned(name, sample_weight=weights)
    assert_same_f(posterior, *dense.predict(kernel(NEW, X), 1.5))
    assert_allclose(posterior.log_marginal_likelihood, dense.log_evidence, atol=1e-6, rtol=0)


@pytest.mark.parametrize("name", CASES)
def test_a_file_and_an_update(name, tmp_path):
    _, y, row_values, _ = CASES[name]
    first = conditioned(name, slice(0, 15), mean=None)
    first.save(tmp_path / "model.tgp")
    loaded = tg.load(tmp_path / "model.tgp")
    assert_alike(loaded, first)
    updated = loaded.update(X[15:], y[15:], **{key: values[15:] for key, values in row_values.items()})
    assert_alike(updated, conditioned(name, mean=None))


def test_an_update_brings_the_first_censored_rows():
    measured = SIDES == 0
    first = model("censored", None).condition(X[measured], READINGS[measured])
    updated = first.update(X[~measured], READINGS[~measured], censored=SIDES[~measured])
    assert_alike(updated, conditioned("censored", mean=None))


def test_rows_that_were_all_measured_are_plain_ones():
    gp = model("censored", None)
    posterior = gp.condition(X, READINGS, censored=np.zeros(ROWS))
    assert torch.equal(posterior.predict(NEW).mean, gp.condition(X, READINGS).predict(NEW).mean)
    assert "approximate" not in posterior.report.reason


@pytest.mark.parametrize("name", ["negative binomial", "censored logarithms"])
def test_gradient_of_the_evidence(name):
    _, y, row_values, _ = CASES[name]
    gp = model(name, None)
    parameters = [parameter for parameter in gp.parameters() if parameter.requires_grad]
    evidence = functools.partial(gp.log_marginal_likelihood, X, y, **row_values)
    slopes = torch.autograd.grad(evidence(), parameters, materialize_grads=True)
    with torch.no_grad():
        for parameter, slope in zip(parameters, slopes, strict=True):
            parameter.fill_(1e-3)
            above = evidence()
            parameter.fill_(-1e-3)
            below = evidence()
            parameter.zero_()
            assert_allclose(slope, (above - below) / 2e-3, atol=1e-4)


@pytest.mark.slow
def test_means_agree_with_importance_sampling():
    """The draws come from a widened Gaussian, and are weighed by the exact posterior density."""
    f = conditioned("poisson").latent
    mean = f.mean(X).numpy()
    root = np.linalg.cholesky(1.2 * f.covariance(X).numpy())
    normals = np.random.default_rng(1).normal(size=(ROWS, 100_000))
    draws = mean[:, None] + root @ normals
    whitened = np.linalg.solve(np.linalg.cholesky(kernel(X, X)), draws - 0.2)
    logs = COUNTS @ draws - EXPOSURE @ np.exp(draws) + (normals**2 - whitened**2).sum(0) / 2
    shares = special.softmax(logs)
    exact_mean = draws @ shares
    exact_deviation = np.sqrt((draws - exact_mean[:, None]) ** 2 @ shares)
    assert np.abs((mean - exact_mean) / exact_deviation).max() < 0.03
    assert_allclose(f.predict(X).std, exact_deviation, rtol=0.05)


@pytest.mark.parametrize("name", ["poisson", "censored"])
def test_sites_from_neighbours_are_finished_on_the_posterior(name, monkeypatch):
    """The limits are lowered, so that a few hundred rows pass for many."""
    random = np.random.default_rng(0)
    x = random.random((400, 3))
    new = random.random((50, 3))
    f = 1.5 * np.sin(5 * x[:, 0]) * np.cos(4 * x[:, 1])
    noisy = f + 0.4 * random.normal(size=400)
    y = random.poisson(np.exp(f - 2)) if name == "poisson" else noisy.clip(0.3)
    given = {} if name == "poisson" else {"censored": -1 * (noisy < 0.3)}
    gp = tg.GP(Matern([0.4, 0.4, 2.0], variance=2.0), **CASES[name][0])
    exact = gp.condition(x, y, **given).latent.predict(new)

    monkeypatch.setattr("torchgp.gaussian.settings.SMALL_ROWS", 0)
    monkeypatch.setattr("torchgp.gaussian.settings.LARGEST_STEP", 0)
    monkeypatch.setattr("torchgp.inference.cavities._SURROUNDING_ROWS", 128)
    for keywords, allowed, note in [
        ({"solver": "cholesky"}, 0.005, "further passes"),
        ({"solver": "cg"}, 0.02, "the 128 around it"),
        ({"approximation": tg.approximations.Vecchia(10)}, 0.25, "twice the prediction_neighbours"),
    ]:
        posterior = gp.condition(x, y, **given, **keywords)
        assert ((posterior.latent.mean(new) - exact.mean) / exact.std).square().mean().sqrt() < allowed
        assert note in posterior.report.reason


def test_vecchia_is_not_overconfident_where_all_rows_are_censored(monkeypatch):
    random = np.random.default_rng(0)
    x = random.random((400, 2))
    y = 2 * np.sin(5 * x[:, 0]) + 2 * x[:, 1] - 1 + 0.15 * random.normal(size=400)
    gp = tg.GP(Matern(0.4, variance=4.0), noise_variance=0.0225)
    exact = gp.condition(x, y.clip(1), censored=-1 * (y < 1))
    monkeypatch.setattr("torchgp.inference.variational.SMALL_ROWS", 0)
    rough = gp.condition(x, y.clip(1), censored=-1 * (y < 1), approximation=tg.approximations.Vecchia(15))
    for found, wanted in (rough.predict(x), exact.predict(x)), (rough.leave_one_out(), exact.leave_one_out()):
        assert (found.variance / wanted.variance).min() > 0.7
        assert ((found.mean - wanted.mean) / wanted.std).square().mean().sqrt() < 0.25
