"""The book's identities and exercises, and special functions over their whole range."""

import numpy as np
import pytest
import torch
from scipy import integrate, special
from sklearn.gaussian_process import kernels as sk

import torchgp as tg
from tests.kernels import references as R
from tests.kernels.catalogue import STRINGS, Gaussian, covariance, markov_features
from tests.kernels.test_conformance import assert_close, dense
from torchgp import kernels as K
from torchgp.inputs import encode_text

X = np.random.default_rng(0).normal(size=(30, 2))


@pytest.mark.parametrize("make", [lambda size: K.Matern(nu=size), lambda size: K.RationalQuadratic(alpha=size)])
def test_matern_and_rational_quadratic_tend_to_the_squared_exponential(make):
    for size in (10, 100, 1e4, 1e8):
        assert 0.2 < size * abs(dense(make(size), X) - sk.RBF()(X)).max() < 0.3


@pytest.mark.parametrize("nu", [0.05, 0.8, 0.999, 1, 1.001, 2, 4.3, 9.5, 25])
def test_matern_and_its_slope_match_scipy_at_every_distance(nu):
    r = np.geomspace(1e-9, 3e3, 2000)
    lags = torch.tensor(r, requires_grad=True)
    values = K.Matern(nu=nu).dense(lags[:, None], torch.zeros(1, 1, dtype=torch.float64))[:, 0]
    assert_close(values.detach(), R.matern(nu)(r), 1e-13)
    z = np.sqrt(2 * nu) * r
    slope = -(2 ** (1 - nu)) / special.gamma(nu) * np.sqrt(2 * nu) * z**nu * special.kv(nu - 1, z)
    np.testing.assert_allclose(torch.autograd.grad(values.sum(), lags)[0], slope, rtol=1e-11, atol=1e-15)


@pytest.mark.parametrize("nu", [-0.5, 0, 0.5, 1.7, 10, 50])
def test_bessel_matches_scipy_at_every_distance(nu):
    r = np.geomspace(1e-2, 5e3, 3000)
    # Rounding r itself moves an oscillation by eps · r.
    assert (abs(dense(K.Bessel(nu=nu), r, [0.0])[:, 0] - R.bessel(nu)(r)) < 2e-13 + 4e-15 * r).all()


@pytest.mark.parametrize(
    ("kernel", "expected"),
    [
        (K.Matern(nu=1.5), 3),
        (K.Matern(nu=2.5), 5 / 3),
        (K.Matern(nu=1.01), 101),
        (K.Matern(nu=2.5, train_nu=True), 5 / 3),
        (K.GammaExponential(gamma=2), 2),
        (K.Bessel(nu=0.5), 1 / 3),
        (K.Gibbs(0.5), 4),
        (K.PaciorekSchervish(K.Matern(nu=1.5)), 3),
        (K.PaciorekSchervish(K.Matern(nu=1.5), torch.exp), 3 * np.exp(-0.6) + 0.5),  # The prefactor adds (ℓ'/ℓ)² / 2.
        (K.ANOVA(K.Matern()), 5 / 3),
    ],
)
def test_mixed_second_derivative_where_rows_coincide(kernel, expected):
    a, b = (torch.tensor([[0.3]], dtype=torch.float64, requires_grad=True) for _ in range(2))
    (slope,) = torch.autograd.grad(kernel.dense(a, b), a, create_graph=True)
    assert abs(slope.item()) < 1e-15
    assert torch.autograd.grad(slope, b)[0].item() == pytest.approx(expected, rel=1e-10)


def test_neural_network_is_the_average_of_erf_units():
    generator, count = np.random.default_rng(1), 200_000
    weights = generator.multivariate_normal(np.zeros(2), covariance(2), count)
    units = special.erf(X @ weights.T + np.sqrt(0.6) * generator.normal(size=count))
    assert_close(dense(K.NeuralNetwork(covariance(2), bias_variance=0.6), X), units @ units.T / count, 4 / count**0.5)


def test_neural_network_stays_valid_with_huge_weights():
    kernel = K.NeuralNetwork(1e14)
    matrix = kernel(X).to_dense()
    assert matrix.abs().max() <= 1
    assert all(part.isfinite().all() for part in torch.autograd.grad(matrix.sum(), list(kernel.parameters())))


def test_modulated_squared_exponential_tends_to_a_wider_squared_exponential():
    assert_close(
        dense(K.Normalized(K.ModulatedSquaredExponential(0.7, envelope=1e6)), X), sk.RBF(0.7 * 2**0.5)(X), 1e-11
    )


def test_paciorek_schervish_reduces_to_gibbs_and_gibbs_to_the_squared_exponential():
    def lengthscales(x):
        return 0.4 + x.sin().square()

    gibbs = dense(K.Gibbs(lengthscales), X)
    for function in (lengthscales, lambda x: torch.diag_embed(lengthscales(x) ** 2)):
        assert_close(dense(K.PaciorekSchervish(K.SquaredExponential(), function), X), gibbs, 1e-14)
    assert_close(dense(K.Gibbs([0.5, 2.0]), X), sk.RBF([0.5, 2.0])(X), 1e-14)


def test_periodic_is_a_squared_exponential_on_the_circle():
    warped = K.Warped(K.SquaredExponential(0.8), lambda x: torch.cat([x.cos(), x.sin()], 1))
    assert_close(dense(warped, X), dense(K.Periodic(0.8, period=2 * np.pi), X), 1e-14)


def test_polynomial_features_are_those_of_4_24():
    features = K.Polynomial(2, offset=0).features(torch.tensor([[2.0, 3.0]], dtype=torch.float64))
    assert_close(features.detach(), np.array([[4, 6 * 2**0.5, 9]]), 1e-15)


@pytest.mark.parametrize("lengthscale", [0.01, 0.3, 5, 400])
def test_periodized_kernels_match_their_closed_forms_however_slowly_they_decay(lengthscale):
    lags = abs(X[:, :1] - X[:, 0]) % 1
    exponential = np.cosh((lags - 0.5) / lengthscale) / np.sinh(0.5 / lengthscale)
    assert_close(dense(K.Periodized(K.Matern(lengthscale, nu=0.5), 1), X[:, 0]), exponential, 1e-10)
    a = 2 * np.pi * 2**0.5 * min(lengthscale, 5)
    cauchy = a / 2 * np.sinh(a) / (np.cosh(a) - np.cos(2 * np.pi * lags))
    assert_close(dense(K.Periodized(K.RationalQuadratic(min(lengthscale, 5)), 1), X[:, 0]), cauchy, 1e-10)


@pytest.mark.parametrize(
    ("kernel", "profile"),
    [
        (K.PiecewisePolynomial(4.3, q=0), lambda r: np.maximum(1 - r / 4.3, 0)),
        (K.SquaredExponential(3) * K.Cosine(0.13), lambda r: R.gaussian(r / 3) * np.cos(2 * np.pi * r / 0.13)),
    ],
)
def test_periodized_kernels_with_far_kinks_or_waves(kernel, profile):
    expected = R.periodized(profile, 1, 1, 40)(X[:, :1], X[:, :1])
    np.testing.assert_allclose(dense(K.Periodized(kernel, 1), X[:, 0]), expected, atol=1e-11)


@pytest.mark.parametrize(
    ("kernel", "profile", "window", "tolerance"),
    [
        (K.Cosine(2.0), lambda r: np.cos(np.pi * r), "gaussian", 1e-9),
        (K.Cosine(2.0), lambda r: np.cos(np.pi * r), "box", 1e-9),
        (K.RationalQuadratic(), R.rational(1), "gaussian", 1e-9),
        (K.Matern(nu=1.5), R.matern(1.5), "gaussian", 1e-5),
        (K.Matern(nu=0.5), R.matern(0.5), "gaussian", 3e-3),
        (K.SquaredExponential(), R.gaussian, "box", 1e-4),
    ],
)
def test_convolution_is_the_integral(kernel, profile, window, tolerance):
    def overlap(u):
        return max(0.6 - abs(u), 0) / 0.36 if window == "box" else R.gaussian(u / 0.18**0.5) / (0.36 * np.pi) ** 0.5

    lags = [0.0, 0.2, 0.9, 2.5]
    expected = [
        integrate.quad(lambda u, lag=lag: overlap(u) * profile(abs(lag + u)), -4, 4, points=[-lag, -0.6, 0, 0.6])[0]
        for lag in lags
    ]
    assert_close(
        dense(K.Convolved(kernel, 0.3, window=window, nodes=48), lags, [0.0])[:, 0], np.array(expected), tolerance
    )


def test_convolution_with_any_window_of_a_kernel_that_is_not_stationary():
    x, offsets = np.array([[1.0], [1.2], [3.0]]), 0.5 * (np.arange(6) - 2.5)[:, None] / 3
    kernel = K.Convolved(K.Wiener(), 0.5, window=lambda x, z: x * z, nodes=6)
    nodes = x + offsets.T
    weights = x * nodes / 6
    expected = np.einsum("ia,iajb,jb->ij", weights, np.minimum.outer(nodes, nodes), weights)
    assert_close(dense(kernel, x), expected, 1e-14)


def test_exercise_4_5_1_the_ornstein_uhlenbeck_process_is_markov():
    x, y, gp = np.array([0.0, 0.7, 1.1, 2.0, 2.4, 3.9]), X[:6, 0], tg.GP(K.Matern(nu=0.5), mean=0.0, noise_variance=0)
    whole, neighbours = gp.condition(x, y).predict([1.5]), gp.condition(x[2:4], y[2:4]).predict([1.5])
    assert_close(whole.mean, neighbours.mean.numpy(), 1e-12)
    assert_close(whole.variance, neighbours.variance.numpy(), 1e-12)
    gp.noise_variance = 0.3
    assert abs(gp.condition(x, y).mean([1.5]) - gp.condition(x[2:4], y[2:4]).mean([1.5])) > 1e-3


def test_exercise_4_5_11_the_fisher_kernel_of_a_gaussian_is_linear():
    model = Gaussian([0.0, 0.0], 1.5)
    assert_close(dense(K.Fisher(model, information="identity"), X), X @ X.T / 1.5**4, 1e-14)
    assert_close(dense(K.Fisher(model, information=1.5**-2), X), X @ X.T / 1.5**2, 1e-14)
    estimated = K.Fisher(model)
    estimated.adapt(1.5 * np.random.default_rng(2).normal(size=(100_000, 2)))
    assert_close(np.array(estimated.settings()["information"]), np.eye(2) / 1.5**2, 0.015)
    assert_close(dense(estimated, X), X @ X.T / 1.5**2, 0.015)


@pytest.mark.parametrize("order", [0, 1, 2])
def test_exercise_4_5_12_markov_scores_are_counts_against_their_expectations(order):
    model, strings = K.MarkovChain(order, examples=STRINGS[4:30]), STRINGS[:4] + STRINGS[30:]
    assert_close(model.scores(strings), markov_features(STRINGS[4:30], order, False)(strings), 1e-14)
    counts, theta = model._observed(encode_text(strings))

    def log_prob(free):
        return (counts * (free / free.sum(1, keepdim=True)).log()).sum((1, 2))

    assert_close(model.log_prob(strings), log_prob(theta).numpy(), 1e-14)
    assert_close(model.scores(strings), torch.autograd.functional.jacobian(log_prob, theta).flatten(1).numpy(), 1e-14)
