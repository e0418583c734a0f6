"""The additive model of one series, against dense NumPy and against the GP that it stands for."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import optimize, stats

from torchgp.forecasting import variances
from torchgp.forecasting.fits import Fit
from torchgp.forecasting.series import Covariate, Series
from torchgp.forecasting.variances import Block, LogPrior, maximise
from torchgp.forecasting.variants import Forecaster
from torchgp.parameters import hyperparameters_of


def series_of(x, y, **options):
    x = torch.tensor(np.reshape(x, (len(y), -1)), dtype=torch.float64)
    return Series(x, torch.tensor(y, dtype=torch.float64), **options).in_order()


def mean_at(forecaster, times):
    return forecaster.predict(torch.tensor(times, dtype=torch.float64)[:, None]).mean.numpy()


def test_the_variances_are_those_that_scipy_finds(random):
    lags = np.abs(np.subtract.outer(np.arange(40.0), np.arange(40.0)))
    grams = np.stack([np.exp(-lags / 10), np.cos(lags)])
    ramp = np.stack([np.ones(40), np.linspace(0, 1, 40)])
    targets = [random.multivariate_normal(np.zeros(40), 2 * grams[0] + grams[1] + np.diag(ramp[1] + 0.1)) for _ in "ab"]

    def loss(logs):
        v = np.exp(logs)
        covariance = 1 + np.tensordot(v[:2], grams, 1) + np.diag(v[2:] @ ramp)
        return -stats.multivariate_normal(cov=covariance).logpdf(targets).sum() - stats.norm(-1, 1.5).logpdf(logs).sum()

    blocks = [Block(*map(torch.tensor, (grams, ramp, np.ones((40, 40)), y))) for y in targets]
    prior = LogPrior(torch.full((4,), -1.0).double(), torch.full((4,), 1.5).double())
    found = maximise(blocks, prior, prior.mean + 4).log_variances.numpy()
    assert loss(found) < optimize.minimize(loss, np.zeros(4)).fun + 0.05


@pytest.fixture(scope="module")
def eventful():
    """Uneven times, a covariate, an outlier and a shift."""
    random = np.random.default_rng(0)
    x = np.c_[random.normal(size=100), np.sort(random.choice(130, 100, replace=False))]
    y = 30 + 2 * x[:, 0] + 3 * np.sin(x[:, 1] * 2 * np.pi / 7) + 4 * (x[:, 1] > 90) + 0.3 * random.normal(size=100)
    y[40] += 4
    forecaster = Forecaster.fit(series_of(x[:90], y[:90], time=1, covariates=(Covariate("price", (0,)),)))
    return forecaster, torch.tensor(x[90:])


def test_its_own_predictions_are_those_of_its_gps(eventful):
    forecaster, new_x = eventful
    series = forecaster.design.series
    assert "log, 1 outlier, 1 shift" in [variant.name for variant in forecaster.variants]
    for variant, part in zip(forecaster.variants, forecaster.predict(new_x).parts, strict=True):
        expected = variant.fit.gp().condition(series.x, series.y, solver="cholesky").predict(new_x)
        for found, wanted in zip(
            part.moments(), (expected.mean, expected.variance, expected.observed_variance), strict=True
        ):
            np.testing.assert_allclose(found, wanted, rtol=1e-7)


def test_the_gp_is_at_the_optimum_of_its_own_priors(eventful, monkeypatch):
    monkeypatch.setattr(variances, "_TOLERANCE", 1e-8)
    series = eventful[0].design.series
    fit = eventful[0].variants[0].fit
    gp = Fit.of(fit.design, fit.targets, fit).gp()
    free = [parameter for parameter in hyperparameters_of(gp.kernel).values() if parameter.trainable]
    assert len(free) == len(eventful[0].design.terms)
    log_prior = sum(parameter.prior.log_prob(parameter.value).sum() for parameter in free)
    (gp.log_marginal_likelihood(series.x, series.y) + log_prior).backward()
    assert max(parameter.raw.grad.abs().max() for parameter in free) < 0.05


def test_every_term_has_a_state(eventful):
    forecaster, new_x = eventful
    series = forecaster.design.series
    gp = forecaster.variants[-1].fit.gp()
    means = [gp.condition(series.x, series.y, solver=solver).mean(new_x) for solver in ("state-space", "cholesky")]
    np.testing.assert_allclose(*means, rtol=1e-7)


def test_units_copies_and_the_order_of_rows_change_nothing(random):
    times = np.sort(random.uniform(0, 12, 90))
    y = 5 + times + np.sin(2 * np.pi * times) + 0.2 * random.normal(size=90)
    later = np.linspace(12, 14, 5)
    order = random.permutation(np.r_[0:90, 0:20])
    expected = mean_at(Forecaster.fit(series_of(times, y)), later)
    found = mean_at(Forecaster.fit(series_of(3600 * times[order] + 1e9, 1e-7 * y[order])), 3600 * later + 1e9)
    np.testing.assert_allclose(1e7 * found, expected, rtol=1e-4)
    np.testing.assert_allclose(expected, 5 + later + np.sin(2 * np.pi * later), atol=0.4)


@pytest.mark.parametrize(
    ("step", "count", "periods"),
    [(1 / 24, 400, (1, 7)), (1, 100, (7,)), (7, 120, (365.2425,)), (91.31, 20, (365.2425,)), (365.25, 30, ())],
)
def test_dates_have_the_seasons_that_their_rows_can_show(step, count, periods, random):
    series = series_of(step * np.arange(count), random.normal(size=count), dated=True)
    assert Forecaster.fit(series).design.periods == periods


def test_other_seasons_come_from_the_periodogram(random):
    steps = np.arange(200)
    peaks = 10 * (steps % 12 == 3) + 0.05 * steps + 0.5 * random.normal(size=200)
    assert Forecaster.fit(series_of(steps, peaks)).design.periods == (12,)
    tide = np.sin(2 * np.pi * steps / 12.42) + 0.1 * random.normal(size=200)
    assert Forecaster.fit(series_of(steps / 24, tide, dated=True)).design.periods == pytest.approx(
        (1, 12.42 / 24), rel=2e-3
    )
    assert not Forecaster.fit(series_of(steps, random.normal(size=200).cumsum())).design.periods


@pytest.mark.parametrize(
    ("count", "row", "factor"), [(60, 59, 100), (120, 30, 0.01), pytest.param(1300, 5, -1000, marks=pytest.mark.slow)]
)
def test_one_wild_value_changes_no_forecast(count, row, factor, random):
    times = np.arange(count + 14)
    truth = 20 + 0.02 * times + 3 * np.sin(2 * np.pi * times / 7)
    y = truth[:count] + 0.3 * random.normal(size=count)
    y[row] *= factor
    forecaster = Forecaster.fit(series_of(times[:count], y))
    assert forecaster.gross_outliers == [row]
    assert np.sqrt(np.mean((mean_at(forecaster, times[count:]) - truth[count:]) ** 2)) < 0.3


@pytest.mark.slow
def test_the_intervals_of_random_walks_hold(random):
    steps = np.arange(1, 31)
    coverages = []
    for _ in range(20):
        y = np.cumsum(0.1 + random.normal(size=100))
        forecast = Forecaster.fit(series_of(np.arange(100), y)).predict(torch.tensor(99.0 + steps)[:, None])
        low, high = forecast.quantile(torch.tensor([[0.025], [0.975]]).double(), observed=True).numpy()
        future = stats.norm(y[-1] + 0.1 * steps, np.sqrt(steps))
        coverages.append(np.mean(future.cdf(high) - future.cdf(low)))
    assert 0.87 < np.mean(coverages) < 0.98


@pytest.mark.slow
def test_small_counts_get_a_negative_binomial_with_their_dispersion(random):
    days = np.arange(407)
    rates = 4 * np.exp(0.8 * np.sin(2 * np.pi * days / 7))
    counts = series_of(days[:400], random.negative_binomial(2, 2 / (2 + rates[:400])), dated=True)
    forecaster = Forecaster.fit(counts)
    assert forecaster.variants[0].fit.gp().likelihood.dispersion.item() == pytest.approx(0.5, rel=0.3)
    np.testing.assert_allclose(mean_at(forecaster, days[400:]), rates[400:], rtol=0.3)
    steady = replace(counts, y=(10 + 2 * (counts.times * 2 * np.pi / 7).sin()).round())
    assert "counts" not in [variant.name for variant in Forecaster.fit(steady).variants]
