"""A fit that would end badly mends itself, in any units."""

import copy

import numpy as np
import pytest

import torchgp as tg
from tests.reference import close, surface
from tests.training.unscanned import Unscanned
from torchgp import kernels as K

pytestmark = pytest.mark.filterwarnings("error::torchgp.TorchGPWarning")


def rmse(posterior, x, truth):
    return float(tg.metrics.rmse(truth, posterior.mean(x)))


@pytest.mark.parametrize(("seed", "rows", "period", "unit"), [(1, 900, 9, 1.0), (2, 1300, 12, 86400.0)])
def test_a_cycle_under_a_steep_trend_is_not_taken_for_noise(seed, rows, period, unit):
    times = np.arange(float(rows))
    truth = 0.3 * times + 1.5 * np.sin(2 * np.pi * times / period)
    y = truth + 0.25 * np.random.default_rng(seed).normal(size=rows)
    posterior = tg.GP().fit(unit * times, y)
    assert rmse(posterior, unit * times, truth) < 0.25


def test_the_default_step_limit_is_passed_and_a_users_is_not(monkeypatch):
    x, y, _ = surface(60, noise=0.1)
    whole = tg.GP().fit(x, y).history
    monkeypatch.setattr("torchgp.training.options._DEFAULT_STEPS", 8)
    assert len(tg.GP().fit(x, y, training=tg.Training(steps=7)).history.losses) == 7
    with pytest.warns(tg.TorchGPWarning, match="before it converged"):
        assert len(tg.GP().fit(x, y, training=tg.Training(steps=8)).history.losses) == 8
    states = []
    further = tg.GP().fit(x, y, checkpoint=states.append).history
    assert further.stop_reason.startswith("converged")
    close(min(further.losses), min(whole.losses), atol=1e-4)
    assert tg.GP().fit(x, y, resume=states[-1]).history.losses == further.losses


@pytest.mark.parametrize("unit", [1.0, 1e-5])
def test_a_fit_that_is_all_noise_starts_again(unit):
    x = np.linspace(0, 1, 60)
    truth = np.sin(45 * x)
    x = unit * x
    y = truth + 0.1 * np.random.default_rng(0).normal(size=60)
    with pytest.warns(tg.TorchGPWarning, match="pure noise"):
        tg.GP(Unscanned(0.3)).fit(x, y, training=tg.Training(search=False))
    assert rmse(tg.GP(Unscanned(0.3)).fit(x, y), x, truth) < 0.1


STARTS = {
    "metric": lambda: tg.GP(K.SquaredExponential(metric=[[1.0, 0.3], [0.3, 1.0]])),
    "loadings": lambda: tg.GP(K.Matern(1.0, loadings=[[1.0, 0.0], [1.0, 1.0]])),
    "a matrix of slopes": lambda: tg.GP(K.Matern() + K.Linear(np.eye(2))),
    "a constant mean": lambda: tg.GP(mean=tg.means.Constant(0.0)),
}


@pytest.mark.parametrize("unit", [1e-5, 1e5])
@pytest.mark.parametrize("name", STARTS)
def test_a_start_that_ignores_the_units_is_rescued(name, unit):
    random = np.random.default_rng(3)
    x = random.uniform(-1, 1, (260, 2))
    truth = 40 + np.sin(4 * x[:, 0] + 2 * x[:, 1])
    y = truth + 0.05 * random.normal(size=260)
    posterior = STARTS[name]().fit(unit * x[:60], y[:60])
    assert rmse(posterior, unit * x[60:], truth[60:]) < 0.12


def test_a_period_that_ignores_the_units_is_rescued():
    random = np.random.default_rng(0)
    seconds = np.sort(random.uniform(0, 10 * 86400, 80))
    truth = np.sin(2 * np.pi * seconds / 86400)
    kernel = K.Cosine(period=1.0)
    tg.GP(kernel).fit(seconds, truth + 0.1 * random.normal(size=80))
    assert kernel.period.item() == pytest.approx(86400, rel=0.01)


def with_zero_column(columns):
    random = np.random.default_rng(4)
    x = random.random((50, columns))
    return np.c_[x, np.zeros(50)], np.sin(5 * x[:, 0]) + 0.05 * random.normal(size=50)


@pytest.mark.parametrize("columns", [1, 4])
def test_any_other_value_in_a_column_of_zeros_is_far_away(columns):
    x, y = with_zero_column(columns)
    posterior = tg.GP().fit(x, y)
    new = np.repeat(x[:1], 4, axis=0)
    new[:, -1] = [0, 1e-6, 1, 1e6]
    prediction = posterior.predict(new)
    close(prediction.mean[0], y[0], atol=0.15)
    close(prediction.mean[1:], np.full(3, y.mean()), atol=1e-9)
    close(prediction.variance[1:], posterior.gp.kernel.variance.expand(3), rtol=1e-9)


def test_a_column_of_zeros_trains_once_it_varies():
    x, y = with_zero_column(1)
    gp = tg.GP()
    gp.fit(x, y)
    x[:, 1] = np.random.default_rng(5).random(50)
    posterior = gp.fit(x, y + x[:, 1], training=tg.Training(search=False))
    assert 0.3 < posterior.gp.kernel.lengthscale[1] < 100


def test_an_unseen_indicator_does_not_undo_the_prediction():
    x, y = with_zero_column(1)
    x = np.c_[x, np.arange(50) % 5 == 0]
    posterior = tg.GP().fit(x, y)
    close(posterior.mean([[0.3, 1, 0]]), [np.sin(1.5)], atol=0.3)


TRENDS = {
    "vecchia": (K.Linear() + K.Constant() + K.Matern(), "vecchia"),
    "inducing": (K.Linear() + K.Matern(), tg.approximations.Inducing(points=30)),
    "a slope that drifts": ((K.Linear() + K.Constant()) * K.Matern(), None),
    "a polynomial in a product": (K.Polynomial(1) * K.Matern(), None),
}


@pytest.mark.parametrize("name", TRENDS)
def test_a_trend_on_unix_times_fits_as_on_centred_ones(name, tmp_path):
    kernel, approximation = TRENDS[name]
    days = np.linspace(-20, 20, 60)
    y = 0.5 * days + np.sin(days / 3) + 0.1 * np.random.default_rng(0).normal(size=60)
    new = 86400 * np.array([-3.3, 22.0])
    near = tg.GP(copy.deepcopy(kernel)).fit(86400 * days, y, approximation=approximation)
    tg.GP(copy.deepcopy(kernel)).fit(1.7e9 + 86400 * days, y, approximation=approximation).save(tmp_path / "far.tgp")
    far = tg.load(tmp_path / "far.tgp")
    close(far.mean(1.7e9 + new), near.mean(new), atol=0.02)
    close(far.predict(1.7e9 + new).std, near.predict(new).std, rtol=0.1)


def test_a_plane_through_the_origin_stays_there():
    x = np.linspace(100, 101, 30)
    y = 2 * x + 0.01 * np.random.default_rng(0).normal(size=30)
    posterior = tg.GP(K.Linear(), mean=0.0).fit(x, y, approximation="vecchia")
    close(posterior.mean([0.0, 50.0]), [0, 100], atol=0.1)


def test_the_origin_of_a_dot_product():
    x = np.random.default_rng(0).random((5, 2))
    shifted = x - [1, 2]
    close(K.Linear(3.0, origin=[1, 2])(x).to_dense(), 3 * shifted @ shifted.T, rtol=1e-12)
    close(K.Polynomial(2, origin=[1, 2])(x).to_dense(), (1 + shifted @ shifted.T) ** 2, rtol=1e-12)
    with pytest.raises(tg.InputError, match="origin has 3 values"):
        K.Linear(origin=[1, 2, 3])(x)
