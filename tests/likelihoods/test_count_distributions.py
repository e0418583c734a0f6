"""The predictive distribution of a count, against sums of SciPy's probabilities over a fine grid of f."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import torchgp as tg
from torchgp.gaussian.moments import Moments
from torchgp.likelihoods import Binomial, NegativeBinomial, Poisson

Z = np.linspace(-9, 9, 1201)
SHARES = special.softmax(-(Z**2) / 2)

# The likelihood, its law given f and a size, f's mean and variance, the size, and a count beyond all likely ones.
POISSON = Poisson(), lambda f, size: stats.poisson(size * np.exp(f))
NEGATIVE = NegativeBinomial(2.0), lambda f, size: stats.nbinom(0.5, 1 / (1 + 2 * size * np.exp(f)))
BINOMIAL = Binomial(), lambda f, size: stats.binom(size, special.expit(f))
CASES = {
    "small counts": (*POISSON, 0.3, 0.2, 1.5, 80),
    "rare counts": (*POISSON, -6.0, 1.0, 2.0, 30),
    "known rate": (*POISSON, 1.0, 0.0, 1.0, 40),
    "large counts": (*POISSON, 0.0, 0.04, 200.0, 1000),
    "long tail": (*NEGATIVE, 0.5, 0.1, 2.0, 600),
    "class": (*BINOMIAL, 1.0, 2.0, 1, 2),
    "sure class": (*BINOMIAL, -25.0, 400.0, 1, 2),
    "share": (*BINOMIAL, -0.5, 3.0, 30, 31),
}


def prediction(likelihood, mean, variance, size):
    mean, variance, size = torch.tensor([[mean], [variance], [size]], dtype=torch.float64)
    with torch.no_grad():
        return tg.Prediction.of(likelihood.law(Moments(mean, variance), size))


@pytest.mark.parametrize("name", CASES)
def test_equals_sums_over_the_counts(name):
    likelihood, law, mean, variance, size, end = CASES[name]
    counts = np.arange(end)
    given_f = law(mean + np.sqrt(variance) * Z, size)
    probabilities = given_f.pmf(counts[:, None]) @ SHARES
    cumulative = probabilities.cumsum()
    predicted = prediction(likelihood, mean, variance, size)
    expected = probabilities @ counts
    assert_allclose(predicted.mean, expected, rtol=1e-5)
    assert_allclose(predicted.observed_variance, probabilities @ (counts - expected) ** 2, rtol=1e-4)
    assert_allclose(predicted.variance, SHARES @ (given_f.mean() - expected) ** 2, rtol=1e-4, atol=1e-12)

    likely = counts[probabilities > 1e-9]
    at_each = predicted.at_rows([0] * len(likely))
    assert_allclose(at_each.log_density(likely), np.log(probabilities[likely]), atol=1e-5)
    assert_allclose(at_each.cdf(likely + 0.5), cumulative[likely], atol=1e-5)
    levels = [0.001, 0.025, 0.5, 0.975, 0.999]
    assert_array_equal(predicted.quantile(levels)[:, 0], cumulative.searchsorted(levels))

    half_gap = probabilities @ np.abs(counts - counts[:, None]) @ probabilities / 2
    for y in 0, 1, round(expected), expected + 0.3, -2.5, 3 * end:
        exact = probabilities @ np.abs(counts - y) - half_gap
        assert_allclose(predicted.crps(y), exact, rtol=5e-3 if len(likely) > 64 else 1e-4)


def test_impossible_and_missing_counts():
    predicted = prediction(Binomial(), 0.0, 1.0, 3).at_rows([0] * 4)
    y = [-1, 0.5, 4, np.nan]
    assert_array_equal(predicted.log_density(y), [-np.inf, -np.inf, -np.inf, np.nan])
    assert_array_equal(predicted.cdf(y)[[0, 2, 3]], [0, 1, np.nan])
    assert predicted.crps(y).isnan().tolist() == [False, False, False, True]


def test_huge_counts_are_log_normal():
    predicted = prediction(Poisson(), 25.0, 0.5, 1.0)
    limit = stats.lognorm(np.sqrt(0.5), scale=np.exp(25))
    assert_allclose(predicted.quantile([0.025, 0.5, 0.975])[:, 0], limit.ppf([0.025, 0.5, 0.975]), rtol=1e-3)
    assert_allclose(predicted.log_density(1e11), limit.logpdf(1e11), atol=1e-3)


def test_the_expected_count_has_quantiles_and_a_best_guess():
    predicted = prediction(Poisson(), 0.3, 0.2, 5.0)
    assert_allclose(predicted.quantile(0.9, observed=False), 5 * stats.lognorm.ppf(0.9, 0.2**0.5, scale=np.exp(0.3)))
    guess = predicted.best_guess(lambda truth, guess: (truth - guess) ** 2, observed=False)
    assert_allclose(guess, predicted.mean, rtol=1e-3)
    with pytest.raises(tg.InputError, match="observed=False"):
        predicted.best_guess(lambda truth, guess: (truth - guess) ** 2)
