"""Transformed targets against SciPy's distributions around a dense NumPy posterior."""

import pickle

import numpy as np
import pytest
import torch
from scipy import integrate, special, stats

import torchgp as tg
from tests.reference import Dense, close, matern
from torchgp import kernels as K
from torchgp.transforms import BoxCox, Log, SinhArcsinh

# The transform, g, and g's inverse.
CASES = {
    "Log": (Log(shift=0.5), lambda y: np.log(y + 0.5), lambda z: np.exp(z) - 0.5),
    "BoxCox": (BoxCox(0.1, scale=2), lambda y: special.boxcox(y / 2, 0.1), lambda z: 2 * special.inv_boxcox(z, 0.1)),
    "BoxCox 0": (BoxCox(0), np.log, np.exp),
    "SinhArcsinh": (
        SinhArcsinh(0.4, 0.7, centre=1, scale=2),
        lambda y: np.sinh(0.7 * np.arcsinh((y - 1) / 2) - 0.4),
        lambda z: 1 + 2 * np.sinh((np.arcsinh(z) + 0.4) / 0.7),
    ),
}


def skewed(random, count=50):
    x = 6 * random.random(count)
    return x, np.exp(np.sin(x) + 0.2 * random.normal(size=count))


def slope(g, y):
    return (g(y * (1 + 1e-6)) - g(y * (1 - 1e-6))) / (2e-6 * y)


def moments(inverse, mean, variance):
    def power(exponent):
        return integrate.quad_vec(lambda z: inverse(mean + z * variance**0.5) ** exponent * stats.norm.pdf(z), -9, 9)[0]

    return power(1), power(2) - power(1) ** 2


@pytest.mark.parametrize("solver", ["cholesky", "state-space"])
@pytest.mark.parametrize("name", CASES)
def test_predictions_are_in_the_units_of_y(name, solver, tmp_path, random, monkeypatch):
    monkeypatch.setattr("torchgp.inference.linearisation._SETTLED", 1e-10)
    (transform, g, inverse), (x, y), z = CASES[name], skewed(random), np.array([-3, 1, 2.5, 40])
    x[:5], known = x[5:10], 0.01 * random.random(len(x))
    gp = tg.GP(K.Matern(1.0), noise_variance=0.05, transform=transform)
    first = gp.condition(x[:40], y[:40], known_noise_variance=known[:40], solver=solver)
    first.update(x[40:], y[40:], known_noise_variance=known[40:]).save(tmp_path / "model.tgp")
    posterior, fitted = tg.load(tmp_path / "model.tgp"), y
    for _ in range(20):
        dense = Dense(matern(2.5), x, g(y), 0.05 + known * slope(g, fitted) ** 2)
        fitted = inverse(dense.mean(x)).clip(y.min(), y.max())
    likelihood = dense.likelihood + np.log(slope(g, y)).sum()
    close(posterior.log_marginal_likelihood, likelihood, rtol=1e-8)
    close(gp.log_marginal_likelihood(x, y, known_noise_variance=known, solver=solver), likelihood, rtol=1e-8)

    prediction, mean, variance = pickle.loads(pickle.dumps(posterior.predict(z))), dense.mean(z), dense.variance(z)
    normal, targets = stats.norm(mean, (variance + 0.05) ** 0.5), np.array([0.3, 2, 1, 9])
    close(torch.stack([prediction.mean, prediction.observed_variance]), moments(inverse, mean, variance + 0.05), 1e-5)
    close(prediction.variance, moments(inverse, mean, variance)[1], rtol=1e-5)
    close(posterior.mean(z), prediction.mean)
    close(prediction.quantile([0.01, 0.8]), inverse(normal.ppf([[0.01], [0.8]])), rtol=1e-8)
    close(prediction.quantile(0.8, observed=False), inverse(stats.norm.ppf(0.8, mean, variance**0.5)), rtol=1e-8)
    close(prediction.log_density(targets), normal.logpdf(g(targets)) + np.log(slope(g, targets)), atol=1e-7)
    close(prediction.cdf(targets), normal.cdf(g(targets)), atol=1e-9)
    close(prediction.best_guess(lambda truth, guess: (truth - guess).abs()), inverse(mean), rtol=2e-3)
    close(posterior.latent.covariance(z), dense.covariance(z), atol=1e-9)
    close(posterior.latent.log_marginal_likelihood, dense.likelihood, rtol=1e-8)
    for draw in lambda one: one.sample(z, 3, seed=0), lambda one: one.sample_functions(3, seed=0, features=8)(z):
        close(draw(posterior), inverse(draw(posterior.latent).numpy()), rtol=1e-9)


def test_leave_one_out_is_in_the_units_of_y(random):
    x, y = skewed(random)
    gp = tg.GP(K.Matern(1.0), noise_variance=0.05, transform=Log())
    left_out, alone = gp.condition(x, y).leave_one_out(), gp.condition(x[1:], y[1:]).predict(x[:1])
    close(left_out.mean[:1], alone.mean, rtol=1e-9)
    close(left_out.log_density(y)[:1], alone.log_density(y[:1]), rtol=1e-9)


@pytest.mark.parametrize("transform", [BoxCox(0.4), SinhArcsinh(0.2, 0.8)])
def test_gradients_reach_the_transform_the_targets_and_the_queries(transform, random):
    x, y = skewed(random, 12)
    x[0], gp = x[1], tg.GP(K.Matern(1.0), noise_variance=0.05, transform=transform)
    raws = [one for one in transform.parameters() if one.requires_grad]
    inputs = torch.tensor(y, requires_grad=True), *raws
    assert torch.autograd.gradcheck(lambda y, *_: gp.log_marginal_likelihood(x, y), inputs)
    posterior = gp.condition(x, y)
    assert torch.autograd.gradcheck(posterior.mean, torch.tensor([1.1, 2.3], dtype=torch.float64, requires_grad=True))


@pytest.mark.parametrize("transform", [BoxCox(0.4), SinhArcsinh(0.2, 0.8)])
def test_gradients_with_known_noise_hold_its_fitted_values(transform, random, monkeypatch):
    x, y = skewed(random, 12)
    gp = tg.GP(K.Matern(1.0), noise_variance=0.05, transform=transform)
    posterior = gp.condition(x, y, known_noise_variance=0.01)
    close(gp.log_marginal_likelihood(x, y, known_noise_variance=0.01), posterior.log_marginal_likelihood, rtol=1e-9)
    fitted_values = posterior.dataset.row_data
    monkeypatch.setattr("torchgp.gp.with_fitted_values", lambda _, dataset, __: dataset.with_row_data(fitted_values))
    raws = [raw for raw in transform.parameters() if raw.requires_grad]
    inputs = torch.tensor(y, requires_grad=True), *raws
    assert torch.autograd.gradcheck(lambda y, *_: gp.log_marginal_likelihood(x, y, known_noise_variance=0.01), inputs)


@pytest.mark.slow
@pytest.mark.parametrize("objective", ["auto", "neighbours"])
def test_box_cox_finds_the_power_in_any_units(objective, random):
    x = 6 * random.random(400)
    y = 1e6 * (3 + 2 * np.sin(x) + 0.15 * random.normal(size=len(x))) ** 3
    gp = tg.GP(transform=BoxCox())
    posterior = gp.fit(x, y, training=tg.Training(objective=objective, group_neighbours=0))
    close(gp.transform.power, 1 / 3, atol=0.07)
    assert posterior.log_marginal_likelihood > tg.GP().fit(x, y).log_marginal_likelihood + 100


@pytest.mark.parametrize("outputs", ["shared", "independent"])
def test_each_output_has_its_own_parameters(outputs, tmp_path, random):
    x = 6 * random.random(150)
    latent = np.sin(x)[:, None] + 0.2 * random.normal(size=(150, 2))
    y = np.c_[np.sinh(2 * latent[:, 0] + 1), -np.exp(2 * latent[:, 1])]
    y[:9, 1] = np.nan
    tg.GP(transform=SinhArcsinh()).fit(x, y, outputs=outputs).save(tmp_path / "model.tgp")
    posterior = tg.load(tmp_path / "model.tgp")
    assert posterior.output(0).gp.transform.skew > 0.2 > -0.2 > posterior.output(1).gp.transform.skew
    for output in range(2):
        close(posterior.output(output).predict(x).interval()[1], posterior.predict(x).interval()[1][:, output], 1e-9)
    close(sum(posterior.output(k).log_marginal_likelihood for k in range(2)), posterior.log_marginal_likelihood, 1e-9)


@pytest.mark.parametrize("transform", [Log(), BoxCox(0.01), BoxCox(0.7), SinhArcsinh(1, 0.05)])
def test_far_from_the_data_all_stays_finite(transform, random):
    x, y = skewed(random)
    posterior = tg.GP(K.Linear(1.0), noise_variance=0.1, transform=transform).condition(x, y)
    prediction = posterior.predict([-1e9, 1e3, 1e9], known_noise_variance=1.0)
    low, high = prediction.interval()
    assert torch.stack([prediction.mean, prediction.variance, prediction.observed_variance, low, high]).isfinite().all()
    assert (low <= high).all() and (isinstance(transform, SinhArcsinh) or (low >= 0).all())


@pytest.mark.parametrize("kind", [Log, BoxCox, SinhArcsinh])
def test_no_mean_is_wild_in_a_gap_or_beyond_the_data(kind, random):
    x = np.r_[3 * random.random(40), 9 + 3 * random.random(40)]
    y = np.exp(5 + 5 * np.sin(2 * x) + 0.2 * random.normal(size=80))
    means = tg.GP(transform=kind()).fit(x, y).mean(np.linspace(-20, 30, 200))
    assert means.abs().max() < 3 * y.max()


def test_a_straightened_logarithm_has_the_moments_of_its_tangents(random):
    x, y = skewed(random)
    y[3] = -0.05
    transform = Log(straight_below=0.05, straight_above=12)
    posterior = tg.GP(K.Matern(1.0), noise_variance=0.01, transform=transform).condition(x, y)

    def inverse(z):
        bent = np.clip(z, np.log(0.05), np.log(12))
        return np.exp(bent) * (1 + z - bent)

    rows = [1.0, 3.0, 7.0, 40.0]
    prediction = posterior.predict(rows)
    latent = posterior.latent.predict(rows)
    mean, variance = moments(inverse, latent.mean.numpy(), latent.observed_variance.numpy())
    close(prediction.mean, mean, rtol=1e-3)
    close(prediction.observed_variance, variance, rtol=1e-2)
    close(prediction.mean[:2], mean[:2], rtol=1e-8)


def test_fit_leaves_an_infinite_end_alone(random):
    x = np.linspace(0, 3, 30)
    y = np.exp(x + 0.01 * random.normal(size=30))
    posterior = tg.GP(K.Linear() + K.Constant(), transform=Log(straight_above=np.inf)).fit(x, y)
    close(posterior.predict([8.0]).quantile(0.5), [np.exp(8)], rtol=0.05)


@pytest.mark.parametrize("outputs", ["shared", pytest.param("correlated", marks=pytest.mark.slow)])
def test_known_noise_does_not_bias_the_means(outputs, random):
    """At the noisy targets, the larger ones would get the larger weights."""
    x = random.random(200)
    f = np.exp(np.cos(5 * x))
    y = f[:, None] * random.lognormal(-(0.3**2) / 2, 0.3, (200, 2))
    known = f**2 * np.expm1(0.3**2)
    posterior = tg.GP(transform=Log()).fit(x, y, known_noise_variance=known, outputs=outputs)
    close((posterior.predict(x, known_noise_variance=known).mean.numpy() / f[:, None]).mean(), 1, atol=0.04)


def test_refusals(random):
    x, y = skewed(random)
    gp = tg.GP(noise_variance=0.1, transform=Log())
    posterior = gp.condition(x, y)
    for call in gp.fit, gp.condition, gp.log_marginal_likelihood, posterior.update:
        with pytest.raises(tg.InputError, match=r"y is 0 at row 7, but Log needs targets above 0"):
            call(x, np.where(np.arange(50) == 7, 0, y))
    for call in posterior.covariance, posterior.terms, posterior.gradient, posterior.weight_function:
        with pytest.raises(tg.InputError, match=r"posterior\.latent"):
            call(x)
    with pytest.raises(tg.InputError, match="cannot go with a transform"):
        tg.GP(transform=Log(), noise=tg.noise.StudentT()).fit(x, y)
    with pytest.raises(tg.InputError, match="transform must be"):
        tg.GP(transform=np.log)
    assert posterior.predict([1.0]).log_density([-1.0]) == -np.inf
    assert posterior.predict([]).mean.shape == (0,)
