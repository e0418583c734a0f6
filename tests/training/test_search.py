"""`fit` finds the good optimum. Errors are against the true function, as a share of the noise."""

import copy
import itertools
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.torch import load_file

import torchgp as tg
from tests.reference import Dense, close, matern, surface
from torchgp import kernels as K
from torchgp.data.dataset import Dataset
from torchgp.gaussian.settings import SolveSettings
from torchgp.training import sample
from torchgp.training.sample import Sample
from torchgp.training.stages import first_objective

pytestmark = pytest.mark.filterwarnings("error::torchgp.TorchGPWarning")

NOISE = 0.1
_random = np.random.default_rng(0)
MONTHS, HOURS = 1990 + np.arange(200) / 12, np.arange(240.0)
UNEVEN, UNIX = np.sort(_random.uniform(0, 100, 150)), 1.7e9 + np.sort(_random.uniform(0, 3e6, 150))
NIGHTS = (365 * np.arange(5)[:, None] + np.linspace(0, 0.3, 30)).ravel()
CUBE = _random.random((300, 5))


def wave(x, period):
    return np.sin(2 * np.pi * x / period)


def seasons(t):
    return 2 * (t - 1990) + wave(t, 1)


def noisy(values, seed=1):
    return values + NOISE * np.random.default_rng(seed).normal(size=len(values))


# The kernel, training rows, the shift to new rows, and the function.
CASES = {
    "seasons under a trend": (K.Matern(), MONTHS, 0.04, seasons),
    "a given lengthscale in the wrong basin": (K.Matern(10.0), MONTHS, 0.04, seasons),
    "clusters": (K.Matern(), NIGHTS, 0.002, lambda t: wave(t, 0.11)),
    "two ranges": (K.Matern() + K.Matern(), HOURS, 0.5, lambda t: 20 * wave(t, 400) + wave(t, 12)),
    "one fine column": (K.Matern(), CUBE, 0.001, lambda x: 0.5 * np.sin(50 * x[:, 3]) + 4 * x[:, 1]),
    "a stronger harmonic": (K.Periodic(), HOURS, 240, lambda t: 0.6 * wave(t, 24) + wave(t + 2, 12)),
    "a period under the spacing": (K.Periodic(), UNEVEN, 20, lambda t: wave(t, 0.47)),
    "two periods": (K.Periodic() + K.Periodic(), UNEVEN, 100, lambda t: wave(t, 7) + 0.5 * wave(t, 2.3)),
    "cosines": (K.Cosine() + K.Cosine(), UNEVEN, 20, lambda t: wave(t, 7) + 0.3 * wave(t, 2.3)),
    "a period under a trend": (K.Matern() + K.Periodic(), UNEVEN, 0.3, lambda t: 9 * wave(t, 70) + wave(t, 3.1)),
    "periodized": (K.Periodized(K.Matern()), UNEVEN, 100, lambda t: wave(t, 6.3)),
    "a guess that is too long": (K.Periodic(period=26.4), HOURS, 240, lambda t: wave(t, 24)),
    "a guess that is too short": (K.Periodic(period=21.6), HOURS, 240, lambda t: 0.4 * wave(t, 24) + wave(t, 12)),
    "a period in each column": (K.Periodic(), 10 * CUBE[:, :2], 10, lambda x: wave(x[:, 0], 1.7) + wave(x[:, 1], 0.9)),
    "a line on Unix times": (K.Linear() + K.Constant(), UNIX, 1e6, lambda t: (t - 1.7e9) / 1e6),
    "a parabola on Unix times": (K.Polynomial(2), UNIX, 1e5, lambda t: ((t - 1.701e9) / 1e6) ** 2),
    "a line and a season on years": (K.Periodic() + K.Linear() + K.Constant(), MONTHS, 15, seasons),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_default_fit_follows_the_signal(name):
    kernel, x, shift, truth = CASES[name]
    posterior = tg.GP(copy.deepcopy(kernel)).fit(x, noisy(truth(x)))
    assert tg.metrics.rmse(truth(x + shift), posterior.mean(x + shift)) < 0.8 * NOISE


def test_the_sample_of_many_rows_keeps_fine_structure():
    x = np.arange(4000.0)
    y = noisy(10 * wave(x, 8760) + wave(x, 24))
    training = tg.Training(steps=15, group_neighbours=0, neighbours=16)
    posterior = tg.GP().fit(x, y, training=training, approximation=tg.approximations.Vecchia(8))
    assert posterior.gp.noise_variance < 2 * NOISE**2


def test_close_basins_are_both_descended():
    x = np.linspace(0, 1, 40)
    y = noisy(3 * x + 0.28 * wave(x, 0.13))
    posterior = tg.GP().fit(x, y)
    grid = itertools.product(np.geomspace(0.03, 30, 25), np.geomspace(0.3, 300, 10), np.geomspace(2e-3, 0.05, 8))
    best = max(Dense(matern(2.5, length, size), x, y, noise).likelihood for length, size, noise in grid)
    assert posterior.history.starts > 1 and posterior.log_marginal_likelihood > best - 0.01


def test_a_fixed_period_and_bounds_are_kept():
    kernel = K.Periodic(period=23.0, fixed=["period"]) * K.Matern(bounds={"lengthscale": (50, None)})
    with warnings.catch_warnings(action="ignore"):
        tg.GP(kernel).fit(HOURS, noisy(wave(HOURS, 24)), training=tg.Training(steps=5))
    assert kernel.kernels[0].period == 23 and kernel.kernels[1].lengthscale >= 50


@pytest.mark.slow
def test_a_second_fit_is_as_good_as_a_fresh_one():
    x = np.random.default_rng(2).random((80, 3))
    y = np.sin(6 * x[:, 0]) + 0.5 * np.sin(5 * x[:, 1]) + 0.3 * np.cos(4 * x[:, 2]) + noisy(0 * x[:, 0]) / 2
    untied, gp = tg.Training(tie_lengthscales=False), tg.GP()
    with pytest.warns(tg.TorchGPWarning, match="noise-free"):
        for rows in (6, 7, 8, 9):
            gp.fit(x[:rows], x[:rows, 0], training=untied)
    assert gp.fit(x, y).log_marginal_likelihood > tg.GP().fit(x, y).log_marginal_likelihood - 0.01


def test_a_checkpoint_of_format_1_resumes():
    x, y, _ = surface(60)
    state = load_file(Path(__file__).parents[1] / "fixtures/format-1/checkpoint.safetensors")
    resumed = tg.GP().fit(x, y, resume=state)
    assert resumed.history.losses[:6] == tuple(state["output.0.0.losses"].tolist())
    close(resumed.log_marginal_likelihood, tg.GP().fit(x, y).log_marginal_likelihood, atol=0.01)
    with pytest.warns(tg.TorchGPWarning, match="starts again"):
        tg.GP().fit(x, y**2, resume=state)


@pytest.mark.parametrize(("rows", "objective"), [(3100, "exact"), (3101, "neighbours")])
def test_the_objective_depends_on_size_alone(rows, objective, monkeypatch):
    x = np.random.default_rng(0).random((rows, 2))
    for rate, memory in ((1e6, 10**7), (1e16, 10**12)):
        monkeypatch.setattr("torchgp.solvers.system.multiply_rate", lambda *_, rate=rate: rate)
        monkeypatch.setattr("torchgp.runtime.memory.available_memory", lambda _, memory=memory: memory)
        gp = tg.GP()
        assert (
            first_objective(
                gp, [Dataset.read(x, x[:, 0], None, torch.device("cpu"), text=False)], SolveSettings(), tg.Training()
            ).name
            == objective
        )


def test_a_weak_period_is_sought_within_its_bounds():
    x = np.linspace(0, 100, 250)
    strong = sum((3 - 0.2 * place) * wave(x, period) for place, period in enumerate([9, 7.7, 6.6, 5.9, 5.2, 4.1, 3.7]))
    season = K.Cosine(bounds={"period": (2, 2.6)})
    tg.GP(season + K.SquaredExponential()).fit(x, noisy(strong + 0.3 * wave(x, 2.3)))
    assert season.period.item() == pytest.approx(2.3, rel=0.01)


@pytest.mark.parametrize("descended", [False, True])
def test_an_interrupt_in_a_search_keeps_the_best_point(monkeypatch, descended):
    x, y, _ = surface(60)
    refresh, states, calls = Sample.refresh, [], itertools.count()

    def interrupted(self, moved=None):
        if (states or not descended) and moved is not None and next(calls) == 2:
            raise KeyboardInterrupt
        refresh(self, moved)

    monkeypatch.setattr(Sample, "refresh", interrupted)
    gp = tg.GP(K.Matern(0.5 if descended else None))
    with pytest.warns(tg.TorchGPWarning, match="interrupted"):
        cut = gp.fit(x, y, checkpoint=states.append, training=tg.Training(rescale=False))
    assert cut.history.stop_reason == "interrupted"
    if descended:
        close(-cut.log_marginal_likelihood / 60, min(cut.history.losses), atol=1e-10)
    else:
        close(cut.mean(x), tg.GP().fit(x, y, training=tg.Training(steps=0)).mean(x))


def test_the_search_fits_a_far_trend_on_a_limited_number_of_rows(monkeypatch):
    features, sizes = sample.features, []
    monkeypatch.setattr(sample, "features", lambda term, x: sizes.append(len(x)) or features(term, x))
    x = np.linspace(1950, 2020, 20_000)
    truth = (x - 1960) ** 2 / 100
    fitted = tg.GP(K.Polynomial(degree=2)).fit(x, noisy(truth))
    close(fitted.mean(x[::500]), truth[::500], atol=NOISE / 10)
    assert 0 < max(sizes) < 10_000
