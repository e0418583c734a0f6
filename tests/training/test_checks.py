"""Rows that count for nothing, the noise floor, and the check of the residuals."""

import numpy as np
import pytest
import torch

import torchgp as tg
from tests.reference import Dense, close, matern
from torchgp import kernels as K
from torchgp.experiment.data.arm import simulate
from torchgp.solvers.base import Factorization

pytestmark = pytest.mark.filterwarnings("error::torchgp.TorchGPWarning")

X, Z = np.random.default_rng(0).random(300), np.linspace(-1, 2, 20)
ERRORS = np.random.default_rng(1).normal(size=300)


@pytest.mark.parametrize(("count", "huge"), [(4, 1e16), (40, 1e10)])
def test_rows_with_a_huge_known_noise_count_for_nothing(count, huge):
    x, y, known = X[:60], np.sin(6 * X[:60]) + 0.05 * ERRORS[:60], np.full(60, 0.04**2)
    y[:count], known[:count] = -9999, huge
    for call in (lambda *data, **more: tg.GP().fit(*data, **more), tg.GP(K.Matern(0.4)).condition):
        kept, dropped = (call(x[first:], y[first:], known_noise_variance=known[first:]) for first in (0, count))
        close(kept.mean(Z), dropped.mean(Z), atol=1e-3)
        close(kept.predict(Z).observed_variance, dropped.predict(Z).observed_variance, rtol=1e-6)
        close(kept.leave_one_out().mean[count:], dropped.leave_one_out().mean, atol=1e-3)
        close(kept.weight_function(Z) @ torch.tensor(y), kept.mean(Z), atol=1e-8)
        close(kept.degrees_of_freedom(), dropped.degrees_of_freedom(), atol=1e-5)


@pytest.mark.parametrize(
    ("y", "known"),
    [
        (np.exp(14 * X), np.exp(14 * X)),  # Counts, from 1 to a million.
        (np.where(X < 0.4, 0, ERRORS), np.where(X < 0.4, 0, 1.0)),  # Exact zeros beside measurements.
        (np.where(X < 0.5, 1 + ERRORS, 1e6), np.where(X < 0.5, 1, 1e6)),
    ],
)
def test_ordinary_known_noise_keeps_the_plain_mean(y, known):
    close(tg.GP(K.Matern(0.01, nu=0.5)).condition(X, y, known_noise_variance=known).mean([50.0]), [y.mean()], rtol=1e-9)


def test_the_rescaling_respects_the_noise_floor():
    x = X[:12]
    with pytest.warns(tg.TorchGPWarning, match="noise-free"):
        posterior = tg.GP(K.SquaredExponential()).fit(x, 2 * x + 1)
    close(posterior.gp.noise_variance, 1e-8 * np.var(2 * x), rtol=1e-3)


@pytest.mark.parametrize(
    ("gp", "y", "message"),
    [
        (tg.GP(K.Linear() + 1), 3 * X + 0.5 * np.sin(25 * X) + 0.1 * ERRORS, "alike errors"),
        (tg.GP(), np.sin(6 * X) + 0.05 * ERRORS * np.where(np.arange(300) % 40, 1, 30), "heavy-tailed"),
        (tg.GP(K.Linear() + 1, noise_variance=0.003, fixed=["noise_variance"]), 3 * X + 0.1 * ERRORS, "too narrow"),
        (tg.GP(K.Linear() + 1, noise_variance=0.1, fixed=["noise_variance"]), 3 * X + 0.03 * ERRORS, "too wide"),
    ],
)
def test_residuals_that_belie_the_model_warn_once_a_fit(gp, y, message):
    with pytest.warns(tg.TorchGPWarning, match=message) as warned:
        gp.fit(X, y), gp.fit(X, y)
    assert len(warned) == 2


@pytest.mark.parametrize("seed", range(8))
def test_data_from_the_model_do_not_warn(seed):
    random = np.random.default_rng(seed)
    x = random.random((random.integers(40, 200), 1 + seed % 2))
    y = np.linalg.cholesky(Dense(matern(2.5, 0.3), x, x[:, 0], 10 ** random.uniform(-4, -1)).matrix) @ random.normal(
        size=len(x)
    )
    assert tg.GP().fit(x, y).history.stop_reason.startswith("converged")


@pytest.mark.slow
def test_a_smooth_function_of_many_columns_is_judged_by_its_posterior():
    """Its errors given only a few neighbours are far too large for their intervals, unlike those given all the rows."""
    x, torques = simulate(2000)
    left_out = tg.GP().fit(x, torques[:, 0], training=tg.Training("neighbours")).leave_one_out()
    assert 0.93 < tg.metrics.coverage(torques[:, 0], left_out.mean, left_out.observed_variance) < 0.97


def test_outliers_show_though_few_neighbours_predict_no_better():
    random = np.random.default_rng(0)
    x = random.normal(size=(400, 40))
    y = x.sum(1) + 0.05 * random.normal(size=400) * np.where(np.arange(400) % 40, 1, 30)
    with pytest.warns(tg.TorchGPWarning, match="heavy-tailed"):
        tg.GP(K.Polynomial(degree=1)).fit(x, y)


@pytest.mark.slow
def test_what_inducing_points_leave_out_is_not_blamed_on_the_kernel():
    x, torques = simulate(600)
    tg.GP().fit(x, torques[:, 0], approximation=tg.approximations.Inducing(points=60))


@pytest.mark.slow
def test_too_few_inducing_points_are_the_first_suspect():
    with pytest.warns(tg.TorchGPWarning, match="alike errors.*Try a larger approximation first"):
        tg.GP().fit(X, 3 * X + 0.2 * np.sin(60 * X) + 0.01 * ERRORS, approximation=tg.approximations.Inducing(points=5))


def test_a_check_that_cannot_be_solved_does_not_cost_the_fit(monkeypatch):
    def fail(self, rhs):
        raise tg.ConvergenceError("It stalled.", 1.0, 1)

    monkeypatch.setattr(Factorization, "rough_solve", fail)
    with pytest.warns(tg.TorchGPWarning, match="could not be checked. It stalled"):
        posterior = tg.GP().fit(X, np.sin(6 * X) + 0.05 * ERRORS)
    close(posterior.mean(X), np.sin(6 * X), atol=0.05)


@pytest.mark.parametrize("signal", [5 * np.sin(20 * X), 3 + 0 * X])
def test_a_coarse_instrument_counts_beside_a_precise_one_on_a_flat_stretch(signal):
    deviation, truth = np.where(X < 0.3, 0.002, 0.5), np.where(X < 0.3, 0, signal)
    y = truth + deviation * ERRORS
    given = tg.GP(K.Matern(0.01, nu=0.5)).condition(X, y, known_noise_variance=deviation**2)
    close(given.mean([50.0]), [y.mean()], rtol=1e-9)


def test_rows_that_are_as_noisy_as_their_huge_noise_says_count_for_nothing():
    deviation = np.where(X < 0.5, 0.1, 1e5)
    y = np.sin(6 * X) + deviation * ERRORS
    given = tg.GP(K.Matern(0.01, nu=0.5)).condition(X, y, known_noise_variance=deviation**2)
    close(given.mean([50.0]), [y[X < 0.5].mean()], rtol=1e-9)


def test_a_nugget_on_noise_free_targets_raises_no_alarm():
    tg.GP(noise_variance=1e-6, fixed=["noise_variance"]).fit(X[:60], np.sin(6 * X[:60]))


@pytest.mark.parametrize(
    ("warp", "weights"),
    [
        (torch.nn.Linear(2, 2), 6),
        (K.MLP(hidden=[2]), 10),
        (K.MLP(hidden=[]), 0),  # 4 weights have rows enough.
        (torch.tanh, 0),
    ],
)
def test_a_network_with_many_weights_for_its_rows_warns(warp, weights, random, recwarn):
    x = random.normal(size=(50, 2))
    tg.GP(K.Warped(K.Matern(), warp)).fit(x, np.sin(x[:, 0]), training=tg.Training(steps=2))
    found = [str(warning.message) for warning in recwarn if "network" in str(warning.message)]
    assert [f"{weights} weights to 50 targets" in message for message in found] == [True] * bool(weights)
