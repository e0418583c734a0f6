"""After a fit to few rows, every spread is the plain posterior's times Student's factor, and no mean moves."""

import numpy as np
import pytest
from scipy import stats

import torchgp as tg
from tests.reference import Dense, close, matern, surface

QUICK = tg.Training(search=False)


def student_factor(rows):
    return stats.t.ppf(0.975, rows - 3) / stats.norm.ppf(0.975) * np.sqrt(rows / (rows - 3))


def dense_at(gp, x, y):
    kernel = matern(2.5, gp.kernel.lengthscale.detach().numpy(), gp.kernel.variance.item())
    return Dense(kernel, x, y, gp.noise_variance.item())


@pytest.mark.parametrize(("rows", "factor"), [(10, student_factor(10)), (25, student_factor(25) ** 0.5), (30, 1.0)])
def test_deviations_are_the_dense_ones_times_the_factor(rows, factor):
    x, y, z = surface(rows, columns=1, noise=0.1)
    posterior = tg.GP().fit(x, y, training=QUICK)
    dense = dense_at(posterior.gp, x, y)
    prediction = posterior.predict(z)
    close(prediction.mean, dense.mean(z), atol=1e-8)
    close(prediction.observed_variance, factor**2 * (dense.variance(z) + posterior.gp.noise_variance.item()), 1e-6)
    close(posterior.covariance(z), factor**2 * dense.covariance(z), atol=1e-8)
    close(posterior.log_marginal_likelihood, dense.likelihood, atol=1e-7)
    assert ("few rows" in posterior.report.reason) == (factor > 1)


def test_a_noise_that_the_user_fixed_stays():
    x, y, z = surface(10, columns=1, noise=0.1)
    prediction = tg.GP(noise_variance=0.01, fixed=["noise_variance"]).fit(x, y, training=QUICK).predict(z)
    close(prediction.observed_variance - prediction.variance, 0.01, 1e-9)


def test_updates_files_and_exports_keep_the_factor(tmp_path):
    x, y, z = surface(14, columns=1, noise=0.1)
    posterior = tg.GP().fit(x[:10], y[:10], training=QUICK).update(x[10:], y[10:])
    posterior.save(tmp_path / "model.tgp")
    expected = student_factor(10) ** 2 * dense_at(posterior.gp, x, y).variance(z)
    close(tg.load(tmp_path / "model.tgp").predict(z).variance, expected, 1e-6)
    close(posterior.predictor()(posterior.dataset.x.new_tensor(z))[1], expected, 1e-6)


def test_correlated_outputs_are_inflated_alike_in_every_answer():
    x, y, z = surface(8, columns=1, noise=0.1)
    y = np.c_[y, 2 * y + np.random.default_rng(1).normal(0, 0.3, 8)]
    y[3, 1] = np.nan
    fitted = tg.GP(noise_correlation=True).fit(x, y, training=tg.Training(steps=30, search=False))
    plain = fitted.gp.condition(x, y)
    factor = student_factor(15) ** 2
    for ask in (
        lambda posterior: posterior.predict(z).observed_variance,
        lambda posterior: posterior.joint(z[:3], observed=True).covariance_matrix,
        lambda posterior: posterior.leave_one_out().observed_variance,
        lambda posterior: posterior.impute().variance,
    ):
        close(ask(fitted), factor * ask(plain), 1e-6, 1e-12)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchgp.TorchGPWarning")
def test_intervals_hold_on_six_rows():
    covered = []
    for seed in range(20):
        random = np.random.default_rng(seed)
        x = random.random(206)
        y = np.cos(7 * x + seed) + 0.2 * random.normal(size=206)
        low, high = tg.GP().fit(x[:6], y[:6]).predict(x[6:]).interval()
        covered.append((low.numpy() < y[6:]) & (y[6:] < high.numpy()))
    assert np.mean(covered) > 0.88


@pytest.mark.filterwarnings("ignore::torchgp.TorchGPWarning")
def test_under_a_transform_the_means_stay():
    x = np.linspace(0, 1, 6)
    y = np.exp(np.sin(6 * x) + 0.4 * np.random.default_rng(0).normal(size=6))
    gp = tg.GP(transform=tg.transforms.Log())
    new = np.linspace(0.1, 2, 5)
    widened = gp.fit(x, y).predict(new)
    plain = gp.condition(x, y).predict(new)
    np.testing.assert_allclose(widened.mean, plain.mean, rtol=1e-9)
    assert (widened.quantile(0.975) > 1.01 * plain.quantile(0.975)).all()
