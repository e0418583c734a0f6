import warnings

import numpy as np
import pytest
import torch
from scipy import optimize, stats

import torchgp as tg
from tests.reference import Dense, close, se, surface
from tests.training.unscanned import Unscanned
from torchgp import kernels as K
from torchgp.data.dataset import Dataset
from torchgp.gaussian.one_tile import in_one_tile
from torchgp.gaussian.settings import SolveSettings
from torchgp.training import loop
from torchgp.training.conditional import GroupLikelihood, NeighbourLikelihood
from torchgp.training.objectives import FullLikelihood

pytestmark = pytest.mark.filterwarnings("error::torchgp.TorchGPWarning")


def best_likelihood(x, y, known=0.0, log_prior=lambda lengthscale: 0.0):
    def loss(logs):
        lengthscale, variance, noise = np.exp(logs)
        return -Dense(se(lengthscale, variance), x, y, noise + known).likelihood - log_prior(lengthscale)

    found = optimize.minimize(loss, np.log([0.3, 1, 0.01]), method="Nelder-Mead")
    return -found.fun, np.exp(found.x)


@pytest.mark.parametrize("known", [None, np.linspace(0, 0.004, 120)])
def test_fit_reaches_the_optimum(known, device):
    x, y, _ = surface(120, noise=0.1)
    gp = tg.GP(K.SquaredExponential(1.0))
    posterior = gp.fit(x, y, known_noise_variance=known, device=device)
    close(posterior.log_marginal_likelihood, best_likelihood(x, y, 0.0 if known is None else known)[0], atol=0.12)
    close(gp.log_marginal_likelihood(x, y, known_noise_variance=known), posterior.log_marginal_likelihood, atol=1e-7)
    assert posterior.history.objective == "exact"
    assert posterior.history.stop_reason.startswith("converged")
    assert gp.kernel.lengthscale.shape == ()


def test_fit_does_not_depend_on_units():
    x, y, z = surface(100)
    units = np.array([1e6, 1e-6])
    plain, converted = tg.GP().fit(x, y).predict(z), tg.GP().fit(x * units, 1e4 * y + 1e7).predict(z * units)
    close((converted.mean - 1e7) / 1e4, plain.mean, atol=1e-7)
    close(converted.observed_variance / 1e8, plain.observed_variance, rtol=1e-6)


@pytest.mark.parametrize(("count", "frequency", "noise"), [(308, 10 * np.pi, 0), (200, 6, 0.1), (300, 150, 0.1)])
def test_fit_follows_the_signal(count, frequency, noise):
    x = np.linspace(0, 1, count)
    y = np.sin(frequency * x) + noise * np.random.default_rng(0).normal(size=count)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*look noise-free")
        posterior = tg.GP().fit(x, y)
    assert tg.metrics.rmse(np.sin(frequency * x), posterior.mean(x)) < max(1e-3, 0.7 * noise)


def test_fit_that_is_all_noise_warns():
    generator = np.random.default_rng(0)
    with pytest.warns(tg.TorchGPWarning, match="pure noise"):
        tg.GP().fit(generator.random(150), generator.normal(size=150))


def test_bounds_hold_and_warn():
    x, y, _ = surface(60)
    gp = tg.GP(
        K.SquaredExponential(0.05, bounds={"lengthscale": (None, 0.15)}), noise_variance=0.01, fixed="noise_variance"
    )
    with pytest.warns(tg.TorchGPWarning, match="kernel.lengthscale ended on its upper bound"):
        gp.fit(x, y)
    close(gp.kernel.lengthscale, 0.15, rtol=1e-12)
    assert gp.noise_variance == 0.01


def test_prior_moves_the_optimum():
    x, y, _ = surface(40, noise=0.1)
    gp = tg.GP(K.SquaredExponential(1.0, priors={"lengthscale": tg.priors.LogNormal(0.2, 0.1)}))
    gp.fit(x, y, training=tg.Training(tolerance=1e-5))
    close(gp.kernel.lengthscale, best_likelihood(x, y, log_prior=stats.lognorm(0.1, scale=0.2).logpdf)[1][0], rtol=0.01)


def test_prior_densities():
    value = torch.tensor(0.7, dtype=torch.float64)
    close(tg.priors.Normal(1, 2).log_prob(value), stats.norm(1, 2).logpdf(0.7), atol=1e-12)
    close(tg.priors.LogNormal(3, 2).log_prob(value), stats.lognorm(2, scale=3).logpdf(0.7), atol=1e-12)
    close(tg.priors.Gamma(3, 2).log_prob(value), stats.gamma(3, scale=0.5).logpdf(0.7), atol=1e-12)


@pytest.mark.slow
def test_restarts_are_seeded_and_escape_a_poor_start():
    x = np.linspace(0, 1, 60)
    y = 3 * x + np.sin(40 * x) + 0.05 * np.random.default_rng(0).normal(size=60)

    def likelihood(restarts):
        gp = tg.GP(Unscanned(0.4), noise_variance=0.5)
        with warnings.catch_warnings(action="ignore"):
            return gp.fit(x, y, training=tg.Training(restarts=restarts)).log_marginal_likelihood

    assert likelihood(6) == likelihood(6) > likelihood(0) + 20


@pytest.mark.parametrize("mean", [None, tg.means.Polynomial(1), tg.means.Constant(0.3)])
@pytest.mark.parametrize("kind", [NeighbourLikelihood, GroupLikelihood])
def test_conditional_objective_with_all_neighbours_is_the_likelihood(kind, mean, monkeypatch):
    monkeypatch.setattr(kind, "batch_rows", lambda self: 100)
    x, y, _ = surface(37)
    gp = tg.GP(K.Matern([0.3, 0.5]), mean=mean, noise_variance=0.02)
    data = Dataset.read(x, y, np.linspace(0, 0.1, 37), torch.device("cpu"), text=False)
    gp.adapt(data.x, None)
    options = tg.Training(neighbours=40, group_neighbours=40)
    near, full = kind(gp, [data], SolveSettings(), options).loss(0), FullLikelihood(gp, [data], SolveSettings()).loss(0)
    close(near, full, atol=1e-9)
    free = [parameter for parameter in gp.parameters() if parameter.requires_grad]
    for pair in zip(torch.autograd.grad(near, free), torch.autograd.grad(full, free), strict=True):
        close(*pair, atol=1e-8)


@pytest.mark.parametrize("noise", [0.02, 0.0])
@pytest.mark.parametrize("mean", [None, tg.means.Polynomial(1)])
def test_a_step_in_one_tile_is_the_likelihood_with_or_without_jitter(mean, noise):
    x, y, _ = surface(37)
    y = np.c_[y, y**2]
    gp = tg.GP(K.SquaredExponential([0.3, 0.5] if noise else [3.0, 5.0]), mean=mean, noise_variance=noise)
    data = Dataset.read(x, y, None, torch.device("cpu"), text=False)
    gp.adapt(data.x, None)
    assert (in_one_tile(gp.problem(data)) is None) == (noise == 0)
    step = FullLikelihood(gp, [data], SolveSettings()).loss(0)
    general = -gp.log_marginal_likelihood(x, y) / y.size
    close(step, general, rtol=1e-10)
    free = [parameter for parameter in gp.parameters() if parameter.requires_grad]
    for pair in zip(torch.autograd.grad(step, free), torch.autograd.grad(general, free), strict=True):
        close(*pair, rtol=1e-8, atol=1e-10)


@pytest.mark.slow
def test_neighbour_training_ends_with_the_exact_rescaling():
    x, y, z = surface(500, noise=0.1)
    gp = tg.GP(K.SquaredExponential(1.0))
    posterior = gp.fit(
        x, y, training=tg.Training(objective="neighbours", neighbours=24, batch_size=64, group_neighbours=100)
    )
    assert posterior.history.objective == "neighbours then groups"
    assert posterior.history.rescaling != 1
    dense = Dense(se(gp.kernel.lengthscale.item(), gp.kernel.variance.item()), x, y, gp.noise_variance.item())
    close((y - y.mean()) @ dense.alpha, 500, rtol=1e-9)
    close(posterior.predict(z).observed_variance, dense.variance(z) + gp.noise_variance.item(), rtol=1e-8)
    close(posterior.log_marginal_likelihood, dense.likelihood, atol=1e-6)
    close(gp.noise_variance, 0.01, rtol=0.2)


def test_full_steps_by_cg_improve_on_a_crude_objective():
    x, y, _ = surface(400, 3, noise=0.05)

    def fit(full_steps):
        options = tg.Training(objective="neighbours", neighbours=2, group_neighbours=0, steps=20, full_steps=full_steps)
        return tg.GP(K.SquaredExponential()).fit(x, y, solver="cg", training=options)

    polished = fit(8)
    assert polished.history.objective == "neighbours then stochastic"
    assert polished.log_marginal_likelihood > fit(0).log_marginal_likelihood + 5


def faulty(monkeypatch, faults):
    loss = FullLikelihood.loss

    def patched(self, step):
        fault = faults.pop(step, None) if torch.is_grad_enabled() else None
        if isinstance(fault, BaseException):
            raise fault
        return loss(self, step) * (1 if fault is None else fault)

    monkeypatch.setattr(FullLikelihood, "loss", patched)


def test_failed_steps_are_taken_back(monkeypatch):
    x, y, _ = surface(120, noise=0.1)
    faulty(monkeypatch, {3: tg.NumericalError("singular"), 6: float("nan")})
    posterior = tg.GP(K.SquaredExponential(1.0)).fit(x, y)
    assert posterior.history.failed_steps == 2
    close(posterior.log_marginal_likelihood, best_likelihood(x, y)[0], atol=0.12)


def test_interrupt_keeps_the_best_parameters_and_resumes(monkeypatch):
    x, y, z = surface(60)
    whole, states = tg.GP().fit(x, y), []
    faulty(monkeypatch, {9: KeyboardInterrupt()})
    monkeypatch.setattr(loop, "_CHECKPOINT_SECONDS", 0)
    with pytest.warns(tg.TorchGPWarning, match="interrupted"):
        cut = tg.GP().fit(x, y, checkpoint=states.append, training=tg.Training(rescale=False))
    assert cut.history.stop_reason == "interrupted"
    close(-cut.log_marginal_likelihood / 60, min(cut.history.losses), atol=1e-10)
    resumed = tg.GP().fit(x, y, resume=states[7])
    assert resumed.history.losses == whole.history.losses
    close(resumed.mean(z), whole.mean(z))


def test_trainable_means():
    x, y, _ = surface(80, noise=0.1)
    line = torch.nn.Linear(2, 1)
    torch.nn.init.zeros_(line.weight), torch.nn.init.zeros_(line.bias)
    tg.GP(K.Matern(0.1, variance=0.01, fixed=["lengthscale", "variance"]), mean=line).fit(x, 0.1 * y + x @ [1, -2])
    close(line.weight[0], np.array([1.0, -2.0]), atol=0.25)
    gp = tg.GP(K.SquaredExponential(0.3, variance=1e6, fixed=["lengthscale", "variance"]), mean=tg.means.Constant())
    gp.fit(x, 5e4 + 1e3 * y, training=tg.Training(tolerance=1e-6))
    weights = np.linalg.solve(se(0.3, 1e6)(x, x) + gp.noise_variance.item() * np.eye(80), np.ones(80))
    close(gp.mean.value, weights @ (5e4 + 1e3 * y) / weights.sum(), atol=10)


def test_users_own_loop_trains_per_column_values():
    x, y, z = surface(60)
    gp = tg.GP()
    optimiser, losses = torch.optim.SGD(gp.parameters(), lr=0.3), []
    for _ in range(30):
        optimiser.zero_grad()
        losses.append(-gp.log_marginal_likelihood(x, y) / 60)
        losses[-1].backward()
        optimiser.step()
    assert losses[-1] < losses[0] - 0.5
    assert gp.kernel.lengthscale[0] != gp.kernel.lengthscale[1]
    twin = tg.GP()
    twin.load_state_dict(gp.state_dict())
    close(twin.condition(x, y).mean(z), gp.condition(x, y).mean(z))


def test_energy_reaches_the_quasi_newton_optimum(data_folder):
    table = np.loadtxt(data_folder / "energy/train.csv.gz", delimiter=",", skiprows=1)
    y = (table[:, -1] - table[:, -1].mean()) / table[:, -1].std()
    assert tg.GP().fit(table[:, :-1], y).log_marginal_likelihood / len(y) > 1.4527 - 0.01
