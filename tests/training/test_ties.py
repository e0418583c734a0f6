"""Equal targets: copies of a row, and rounded values."""

import numpy as np
import pytest
import torch

import torchgp as tg
from tests.reference import Dense, close, matern
from torchgp import kernels as K
from torchgp.data.dataset import Dataset
from torchgp.training.ties import without_copies

pytestmark = pytest.mark.filterwarnings("error::torchgp.TorchGPWarning")


def noisy_curve(seed, rows=45):
    random = np.random.default_rng(seed)
    x = random.random(rows)
    return x, np.sin(6 * x) + 0.3 * random.normal(size=rows)


def copies_found(x, y, known=None):
    return int(without_copies(Dataset.read(x, y, known, torch.device("cpu"), text=False)).y.isnan().sum())


@pytest.mark.parametrize(("seed", "decimals", "unit"), [(0, 12, 1.0), (1, 1, 1e4), (2, 2, 1e-4)])
def test_copies_change_no_hyperparameter(seed, decimals, unit):
    x, y = noisy_curve(seed)
    y = unit * y.round(decimals)
    rows = np.r_[:45, :45, :10]
    once = tg.GP().fit(x, y).gp
    posterior = tg.GP().fit(x[rows], y[rows])
    gp = posterior.gp
    close(gp.noise_variance, once.noise_variance, rtol=1e-6)
    close(gp.kernel.lengthscale, once.kernel.lengthscale, rtol=1e-6)
    kernel = matern(2.5, gp.kernel.lengthscale.item(), gp.kernel.variance.item())
    close(posterior.log_marginal_likelihood, Dense(kernel, x, y, gp.noise_variance.item()).likelihood, rtol=1e-8)
    all_rows = Dense(kernel, x[rows], y[rows], gp.noise_variance.item())
    close(gp.condition(x[rows], y[rows]).log_marginal_likelihood, all_rows.likelihood, rtol=1e-8)


def assert_alike(first, second, rows=slice(None), atol=1e-8):
    for name in ("mean", "variance", "observed_variance"):
        close(getattr(first, name), getattr(second, name)[rows], rtol=1e-5, atol=atol)


CROSSINGS = {
    "few rows": (12, {}, {}),
    "StudentT": (45, {"noise": tg.noise.StudentT}, {}),
    "a transform": (45, {"transform": tg.transforms.SinhArcsinh}, {}),
    "vecchia": (45, {}, {"approximation": tg.approximations.Vecchia(6)}),
    "independent": (45, {}, {"outputs": "independent"}),
    "correlated": (45, {}, {"outputs": "correlated"}),
}


@pytest.mark.filterwarnings("ignore::torchgp.TorchGPWarning")
@pytest.mark.parametrize("name", CROSSINGS)
def test_a_fit_with_copies_answers_as_one_without(name, tmp_path):
    count, parts, options = CROSSINGS[name]
    x, y = noisy_curve(5, count + 2)
    if "outputs" in options:
        y = np.c_[y, noisy_curve(5, count + 2)[1] + 0.2 * np.cos(40 * x)]
        y[3, 1] = np.nan
    rows = np.r_[:count, :count, :5, :5]

    def fit(rows):
        gp = tg.GP(**{key: make() for key, make in parts.items()})
        return gp.fit(x[rows], y[rows], training=tg.Training(steps=5, search=False), **options)

    once = fit(np.arange(count))
    fit(rows).save(tmp_path / "copied.tgp")
    copied = tg.load(tmp_path / "copied.tgp")
    atol = 1e-3 if name == "StudentT" else 1e-8  # Its weights come from an iteration, which stops short.
    assert_alike(copied.predict(x), once.predict(x), atol=atol)
    assert_alike(copied.leave_one_out(), once.leave_one_out(), rows, atol)
    more = np.r_[count, count + 1, 0]
    assert_alike(copied.update(x[more], y[more]).predict(x), once.update(x[more], y[more]).predict(x), atol=atol)
    if name == "correlated":
        close(copied.output(1).leave_one_out().variance, copied.leave_one_out().variance[:, 1], rtol=1e-8)
    if name == "few rows":
        close(copied.summary().to_numpy(float), once.summary().to_numpy(float), rtol=1e-4)


@pytest.mark.filterwarnings("ignore::torchgp.TorchGPWarning")
@pytest.mark.parametrize("fixed", [(), ["noise_variance"]])
def test_a_weight_is_so_many_copies(fixed):
    x, y = noisy_curve(0)
    weights = np.arange(45) % 4
    rows = np.repeat(np.arange(45), weights)
    brief = tg.Training(steps=5, search=False)
    weighted = tg.GP(noise_variance=0.1, fixed=fixed).fit(x, y, sample_weight=weights, training=brief)
    gp = tg.GP(noise_variance=0.1, fixed=fixed)
    repeated = gp.fit(x[rows], y[rows], sample_weight=None if fixed else 1.0, training=brief)
    assert_alike(repeated.predict(x), weighted.predict(x))
    assert_alike(repeated.leave_one_out(), weighted.leave_one_out(), rows)
    assert_alike(repeated.predict(x), gp.condition(x[rows], y[rows], sample_weight=1.0).predict(x))


@pytest.mark.filterwarnings("ignore::torchgp.TorchGPWarning")
@pytest.mark.parametrize("beside", ["sample_weight", "censored", "gradients"])
def test_copies_beside_other_values_leave_the_noise(beside):
    x, y = noisy_curve(0)
    values = {"sample_weight": np.ones(45), "censored": -1 * (y < -1), "gradients": 6 * np.cos(6 * x) + y}[beside]
    rows = np.r_[:45, :45]
    y = y.clip(-1) if beside == "censored" else y
    brief = tg.Training(steps=10, search=False)
    once = tg.GP().fit(x, y, **{beside: values}, training=brief)
    twice = tg.GP().fit(x[rows], y[rows], **{beside: values[rows]}, training=brief)
    close(twice.gp.noise_variance, once.gp.noise_variance, rtol=1e-9)
    atol = 1e-4 if beside == "censored" else 1e-8  # Two sites for half a limit each are only nearly its one.
    assert_alike(twice.predict(x), once.predict(x), atol=atol)


def test_copies_that_can_take_no_weight_are_warned_of():
    x, y = noisy_curve(0)
    rows = np.r_[:45, :45]
    with pytest.warns(tg.TorchGPWarning, match="45 of 180 targets are exact copies"):
        tg.GP().fit(x[rows], np.c_[y[rows], y[rows] + 0.2 * np.random.default_rng(1).normal(size=90)], outputs="shared")


@pytest.mark.parametrize("outputs", ["shared", "independent", "correlated"])
def test_a_few_copies_leave_each_output_its_noise(outputs):
    x, y = noisy_curve(3)
    y = np.c_[y, np.cos(6 * x) + 0.3 * np.random.default_rng(4).normal(size=45)]
    y[7, 1] = np.nan
    rows = np.r_[:45, 0, 7]
    prediction = tg.GP().fit(x[rows], y[rows], outputs=outputs).predict(x[:1])
    close((prediction.observed_variance - prediction.variance).sqrt(), [[0.3, 0.3]], rtol=0.3)


def test_a_noise_free_function_stays_so_with_copies():
    x = np.linspace(0, 1, 25)[np.r_[:25, :8]]
    with pytest.warns(tg.TorchGPWarning, match="noise-free"):
        posterior = tg.GP().fit(x, np.sin(6 * x))
    close(posterior.mean(x), np.sin(6 * x), atol=1e-4)


REPLICATES = {
    "counts": lambda random, x: random.poisson(np.exp(5 * x - 4)),
    "rare events": lambda random, x: random.random(len(x)) < 0.05,
    "coarsely rounded": lambda random, x: (100 * x + 0.1 * random.normal(size=len(x))).round(1),
    "finely rounded": lambda random, x: (x + random.normal(size=len(x))).round(2),
    "rain": lambda random, x: random.normal(x - 1).clip(min=0),
}


@pytest.mark.parametrize("replicates", [4, 200])
@pytest.mark.parametrize("name", REPLICATES)
def test_replicates_that_tie_by_chance_all_count(name, replicates):
    x = np.repeat(np.linspace(0, 1, 30), replicates)
    assert copies_found(x, REPLICATES[name](np.random.default_rng(0), x).astype(float)) == 0


def test_copies_are_found_among_true_replicates():
    x = np.repeat(np.linspace(0, 1, 20), 3)
    y = np.random.default_rng(0).normal(size=60)
    rows = np.r_[:60, :12]
    assert copies_found(x[rows], y[rows]) == 12
    assert copies_found(x[rows], y[rows], known=np.linspace(1, 2, 72)) == 0


@pytest.mark.parametrize(
    ("noise", "replicates", "unit"),
    [(tg.noise.Varying, 6, 1.0), (tg.noise.Varying, 1, 1e-3), (tg.noise.StudentT, 6, 50.0)],
)
def test_noise_on_counts_stays_above_their_rounding(noise, replicates, unit):
    x = np.repeat(np.linspace(0, 1, 90 // replicates), replicates)
    y = unit * np.random.default_rng(1).poisson(np.exp(7 * x - 6))
    gp = tg.GP(K.Matern(), noise=noise())
    posterior = gp.fit(x, y)
    assert posterior.history.stop_reason.startswith("converged")
    least = (gp.noise_variance * gp.likelihood.noise_shape(torch.tensor(x)[:, None])).min().sqrt()
    close(least, unit / 12**0.5, rtol=0.25)


def test_a_checkpoint_of_other_rows_is_not_trusted():
    x, y = noisy_curve(0)
    states = []
    tg.GP().fit(x, 2 * y + x, checkpoint=states.append)
    with pytest.warns(tg.TorchGPWarning, match="starts again"):
        resumed = tg.GP().fit(x, y, resume=states[-1])
    assert resumed.history.losses == tg.GP().fit(x, y).history.losses
