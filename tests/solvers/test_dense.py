"""Every solver against a dense solve, and against its own promises."""

import logging
import pickle

import numpy as np
import pytest
import torch

import torchgp as tg
from tests.reference import Dense, close, linear, matern, se, surface
from torchgp import kernels as K
from torchgp.solvers import CG, Cholesky
from torchgp.solvers.cg import products, solver as cg
from torchgp.solvers.cholesky import mixed, solver as cholesky


class Laplace(K.Kernel):
    """A user's kernel: no batches, no coordinates."""

    def evaluate(self, x1, x2):
        return torch.exp(-2 * (x1[:, None] - x2[None]).abs().sum(-1))


KERNELS = {
    "se": (lambda: K.SquaredExponential(0.3, variance=2.0), se(0.3, 2.0)),
    "rough": (lambda: K.Matern([0.3, 0.6, 0.9, 0.5], nu=0.5), matern(0.5, [0.3, 0.6, 0.9, 0.5])),
    "composite": (
        lambda: K.Matern(0.8, nu=1.5) * K.SquaredExponential(1.5) + K.Linear(variance=0.5),
        lambda a, b: matern(1.5, 0.8)(a, b) * se(1.5)(a, b) + linear(0.5)(a, b),
    ),
    "user": (Laplace, lambda a, b: np.exp(-2 * np.abs(a[:, None] - b[None]).sum(-1))),
}
# The error allowed in means (of the target's spread), latent variances (relative) and the likelihood (nats a row).
SOLVERS = {
    "float64": (Cholesky(), (1e-8, 1e-8, 1e-8)),
    "mixed": (Cholesky(precision="mixed"), (1e-5, 1e-2, 1e-5)),
    "cg": (CG(), (1e-4, 1e-2, 1e-2)),
}


def gradient(gp, x, y, **options):
    parts = torch.autograd.grad(gp.log_marginal_likelihood(x, y, **options), trainable(gp))
    return torch.cat([part.flatten() for part in parts])


def trainable(gp):
    return [parameter for parameter in gp.parameters() if parameter.requires_grad]


@pytest.mark.parametrize("noise", [1e-4, 1e-1, "per row"])
@pytest.mark.parametrize("kernel", KERNELS)
def test_solvers_agree_with_dense(kernel, noise, device):
    x, y, z = surface(700, 4)
    z[:5] = x[:5]
    known = np.geomspace(1e-4, 1, 700) if noise == "per row" else None
    dense = Dense(KERNELS[kernel][1], x, y, noise if known is None else known)
    gp = tg.GP(KERNELS[kernel][0](), noise_variance=noise if known is None else None)
    options = {"known_noise_variance": known, "device": device}
    for solver, (mean_error, variance_error, likelihood_error) in SOLVERS.values():
        posterior = gp.condition(x, y, solver=solver, **options)
        prediction = posterior.predict(z)
        close(prediction.mean, dense.mean(z), atol=mean_error * y.std())
        close(prediction.variance, dense.variance(z), rtol=variance_error)
        close(posterior.log_marginal_likelihood, dense.likelihood, atol=likelihood_error * 700)
        assert posterior.report.solver == solver.name
        assert posterior.report.residual <= 1e-6
    assert abs(posterior.log_marginal_likelihood - dense.likelihood) <= 3 * posterior.log_marginal_likelihood_error
    estimate, exact = (gradient(gp, x, y, solver=solver, **options) for solver in ("cg", "cholesky"))
    assert torch.cosine_similarity(estimate, exact, dim=0) > 0.99


@pytest.mark.parametrize("count", [1, 2, 3, 128, 129, 512, 513, 800, 801, 1500, 1501])
def test_no_cliff_at_any_size(count, monkeypatch):
    monkeypatch.setattr(cholesky, "FLOAT64_ROWS", 800)
    x, y, z = surface(count)
    dense = Dense(se(0.2), x, y, 1e-3)
    for solver in ("auto", "cg"):
        posterior = tg.GP(K.SquaredExponential(0.2), noise_variance=1e-3).condition(x, y, solver=solver)
        close(posterior.mean(z), dense.mean(z), atol=1e-5)
        close(posterior.predict(z).variance, dense.variance(z), rtol=1e-2)
        assert solver == "cg" or posterior.report.precision == ("mixed" if count > 800 else "float64")


@pytest.mark.parametrize("kernel", ["se", "rough", "composite"])
def test_likelihood_passes_gradcheck(kernel):
    x, y, _ = surface(140, 4)
    x[1] = x[0]
    gp = tg.GP(KERNELS[kernel][0](), noise_variance=0.05)
    y, known = torch.tensor(y, requires_grad=True), torch.full((140,), 0.01).double().requires_grad_()
    assert torch.autograd.gradcheck(
        lambda *_: gp.log_marginal_likelihood(x, y, known_noise_variance=known),
        (y, known, *trainable(gp)),
        fast_mode=True,
    )


def test_stochastic_likelihood_is_seeded_and_private():
    x, y, _ = surface(801)
    gp, weak = tg.GP(K.SquaredExponential(0.2), noise_variance=1e-3), CG(rank=30, neighbours=40)
    state = torch.get_rng_state(), np.random.get_state()[1].copy()
    values = [gp.log_marginal_likelihood(x, y, solver=weak, seed=seed).item() for seed in (0, 0, 0, 1)]
    assert values[0] == values[1] == values[2] != values[3]
    assert torch.equal(state[0], torch.get_rng_state())
    assert (state[1] == np.random.get_state()[1]).all()
    posterior = gp.condition(x, y, solver=weak)
    assert posterior._state.groups[0].latent.factorization._probed is None, (
        "conditioning must not pay for the likelihood"
    )
    close(posterior.log_marginal_likelihood, values[0], atol=1e-2)
    assert abs(values[0] - Dense(se(0.2), x, y, 1e-3).likelihood) < 3 * posterior.log_marginal_likelihood_error


def test_standard_error_describes_the_scatter():
    x, y, _ = surface(300)
    gp, exact = tg.GP(K.Matern(0.3), noise_variance=0.01), Dense(matern(2.5, 0.3), x, y, 0.01).likelihood
    posteriors = [gp.condition(x, y, solver=CG(rank=10, neighbours=8), seed=seed) for seed in range(0, 40, 2)]
    scores = np.array(
        [(p.log_marginal_likelihood.item() - exact) / p.log_marginal_likelihood_error for p in posteriors]
    )
    assert abs(scores.mean()) < 0.7
    assert 0.5 < scores.std() < 1.6


def test_cg_that_does_not_converge_raises():
    x, y, _ = surface(400)
    gp = tg.GP(K.Matern(0.3), noise_variance=1e-5)
    with pytest.raises(tg.ConvergenceError, match=r"relative residual of .*max_iterations") as caught:
        gp.condition(x, y, solver=CG(max_iterations=5, rank=2, neighbours=0))
    assert caught.value.residual > 1e-6
    with pytest.raises(tg.ConvergenceError, match="Rounding"):
        gp.condition(x, y, solver=CG(tolerance=1e-19))


def test_cg_turns_to_float64_when_float32_products_mislead(monkeypatch):
    exact_call = products.Product.__call__

    def crude(self, vectors):
        product = exact_call(self, vectors)
        return product if self.dtype == torch.float64 else product.bfloat16().double() + vectors

    monkeypatch.setattr(products.Product, "__call__", crude)
    x, y, z = surface(500)
    posterior = tg.GP(K.Matern(0.3), noise_variance=1e-3).condition(x, y, solver="cg")
    assert posterior.report.precision == "float64"
    close(posterior.mean(z), Dense(matern(2.5, 0.3), x, y, 1e-3).mean(z), atol=1e-5)


def test_preconditioner_grows_when_progress_is_slow(monkeypatch):
    monkeypatch.setattr(cg, "_PATIENCE", 4)
    x, y, z = surface(900, 5)
    gp = tg.GP(K.SquaredExponential(0.5), noise_variance=1e-5)
    posterior = gp.condition(x, y, solver="cg")
    assert posterior.report.details["rank"] > 7 * 30
    close(posterior.mean(z), Dense(se(0.5), x, y, 1e-5).mean(z), atol=1e-4 * y.std())


def test_float32_factor_that_fails_its_check_falls_back(monkeypatch):
    monkeypatch.setattr(cholesky, "FLOAT64_ROWS", 100)
    monkeypatch.setattr(mixed, "most_leading_rows", lambda rows: 1)
    x, y, z = surface(600)
    gp = tg.GP(K.SquaredExponential(0.3), noise_variance=3e-5)
    posterior = gp.condition(x, y)
    assert posterior.report.precision == "float64"
    assert "fell back" in posterior.report.reason
    close(posterior.predict(z).variance, Dense(se(0.3), x, y, 3e-5).variance(z), rtol=1e-6)
    with pytest.raises(tg.NumericalError, match="mixed-precision"):
        tg.GP(gp.kernel, noise_variance=1e-9).condition(x, y, solver=Cholesky(precision="mixed"))


def test_float32_factor_refines_variances_below_those_it_checked():
    x, y, z = surface(900, 3)
    z[:8] = x[:8]
    known = np.where(np.arange(900) < 8, 1e-7, 0.1)
    gp = tg.GP(K.Matern(0.1, nu=1.5))
    posterior = gp.condition(x, y, known_noise_variance=known, solver=Cholesky(precision="mixed"))
    close(posterior.predict(z).variance, Dense(matern(1.5, 0.1), x, y, known).variance(z), rtol=1e-2)


@pytest.mark.parametrize("seed", range(8))
def test_float32_factor_refines_its_likelihood_in_any_order_of_rows(seed):
    x, y, _ = surface(700, 4)
    order = np.random.default_rng(seed).permutation(700)
    gp = tg.GP(K.SquaredExponential(0.3, variance=2.0), noise_variance=1e-4)
    posterior = gp.condition(x[order], y[order], solver=Cholesky("mixed"), memory_limit="4MB")
    close(posterior.log_marginal_likelihood, Dense(se(0.3, 2.0), x, y, 1e-4).likelihood, atol=2e-6 * 700)


def test_float32_factor_refines_its_likelihood_when_a_few_rows_are_far_from_the_float64_ones():
    x, y = np.random.default_rng(733).random((2000, 2)), np.zeros(2000)
    posterior = tg.GP(K.SquaredExponential(0.3), noise_variance=1e-5).condition(x, y, solver=Cholesky("mixed"))
    close(posterior.log_marginal_likelihood, Dense(se(0.3), x, y, 1e-5).likelihood, atol=1e-5 * 2000)


@pytest.mark.parametrize("factor", [False, True])
def test_refining_the_likelihood_waits_until_it_is_read(factor, tmp_path, monkeypatch):
    calls, refine = [], mixed.MixedFactor._refined_log_pivots
    monkeypatch.setattr(mixed.MixedFactor, "_refined_log_pivots", lambda self: calls.append(1) or refine(self))
    x, y, _ = surface(700, 4)
    kernel = K.SquaredExponential(0.3, variance=2.0)
    noisy = tg.GP(kernel, noise_variance=0.1).condition(x, y, solver=Cholesky("mixed"))
    close(noisy.log_marginal_likelihood, Dense(se(0.3, 2.0), x, y, 0.1).likelihood, atol=1e-5 * 700)
    posterior = tg.GP(kernel, noise_variance=1e-4).condition(x[:650], y[:650], solver=Cholesky("mixed"))
    posterior.update(x[650:], y[650:]).save(tmp_path / "model", factor=factor)
    assert not calls
    found = tg.load(tmp_path / "model").log_marginal_likelihood
    close(found, Dense(se(0.3, 2.0), x, y, 1e-4).likelihood, atol=2e-6 * 700)
    assert len(calls) == 1


@pytest.mark.parametrize("solver", ["cholesky", "cg"])
def test_repeated_rows_without_noise(solver):
    x = np.repeat(np.linspace(0, 1, 50), 3)
    y = 1000 * np.sin(6 * x)
    small, large = (
        tg.GP(K.SquaredExponential(0.1, variance=unit**2 * 1e6), noise_variance=0).condition(x, unit * y, solver=solver)
        for unit in (1e-6, 1)
    )
    close(large.mean(x), y, atol=1e-2)
    assert 0 < large.report.jitter == small.report.jitter <= 1e-9
    assert ((large.predict(x).variance >= 0) & (large.predict(x).variance < 1e-3)).all()


def test_invalid_kernel_is_an_error():
    class Indefinite(K.Radial):
        def profile(self, r2):
            return (r2 < 1).double()

    x, y, _ = surface(200)
    for solver in ("cholesky", "cg"):
        with pytest.raises((tg.NumericalError, tg.ConvergenceError)):
            tg.GP(Indefinite(0.3), noise_variance=1e-3).condition(x, y, solver=solver)


def test_plan_follows_the_memory_without_solving():
    x, gp = np.random.default_rng(0).random((40_000, 21)), tg.GP(K.Matern())
    tight = gp.plan(x, memory_limit="1GB")
    assert tight.solver == "cg"
    assert tight.memory <= 1e9
    assert "cholesky" in tight.reason
    assert gp.plan(x[:3000], memory_limit="1GB").solver == "cholesky"
    with pytest.raises(tg.MemoryLimitError, match="solver='cg'"):
        tg.GP(noise_variance=0.1).condition(x, x[:, 0], solver="cholesky", memory_limit="1GB")
    with pytest.raises(tg.MemoryLimitError, match="No solver fits"):
        gp.plan(x, memory_limit="100kB")


def test_automatic_choice_keeps_exact_answers_in_little_memory():
    x, y, z = surface(1500, 3)
    posterior = tg.GP(K.Matern(0.4), noise_variance=0.01).condition(x, y, memory_limit="5MB")
    assert posterior.report.solver == "cg"
    close(posterior.predict(z).variance, Dense(matern(2.5, 0.4), x, y, 0.01).variance(z), rtol=1e-2)


def test_long_job_is_announced(monkeypatch, caplog):
    monkeypatch.setattr("torchgp.solvers.system.multiply_rate", lambda *_: 1e3)
    x, y, _ = surface(200)
    with caplog.at_level(logging.WARNING, "torchgp"):
        tg.GP(noise_variance=0.1).condition(x, y)
    assert "will take roughly" in caplog.text
    assert "Quicker" in caplog.text


@pytest.mark.parametrize("kernel", ["se", "composite", "user"])
def test_fast_variance_is_an_upper_bound_with_a_measured_gap(kernel):
    x, y, z = surface(1600, 4, queries=16)
    posterior = tg.GP(KERNELS[kernel][0](), noise_variance=0.01).condition(x, y, solver="cg")
    fast, exact = posterior.predict(z, variance="fast"), Dense(KERNELS[kernel][1], x, y, 0.01).variance(z)
    excess = fast.variance.numpy() / exact - 1
    assert excess.min() > 0
    assert np.median(excess) < 0.5
    close(fast.variance_gap, np.sort(excess)[7], atol=6e-3)
    close(posterior.predict(z[3:4], variance="fast").variance, fast.variance[3:4], rtol=1e-9)
    assert posterior.predict(z[:2]).variance_gap == 0


def test_mauna_loa_likelihood(data_folder):
    year, level = np.loadtxt(data_folder / "mauna_loa/co2_1958_2003.csv", delimiter=",", skiprows=1).T
    kernel = (
        66**2 * K.SquaredExponential(67)
        + 2.4**2 * K.SquaredExponential(90) * K.Periodic(1.3, period=1)
        + 0.66**2 * K.RationalQuadratic(1.2, alpha=0.78)
        + 0.18**2 * K.SquaredExponential(1.6 / 12)
    )
    close(tg.GP(kernel, noise_variance=0.19**2).log_marginal_likelihood(year, level), -108.6327, atol=5e-5)


def test_a_cg_posterior_still_solves_after_pickling(random):
    x = random.normal(size=(60, 2))
    posterior = tg.GP(K.Matern(1.0), noise_variance=0.1).condition(x, np.sin(x[:, 0]), solver="cg")
    expected = posterior.predict(x[:5] + 0.1).variance
    assert torch.equal(pickle.loads(pickle.dumps(posterior)).predict(x[:5] + 0.1).variance, expected)
