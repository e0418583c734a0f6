"""The second-order finish, against the neighbour likelihood in NumPy and SciPy's optimiser."""

import numpy as np
import pytest
import torch
from scipy import optimize
from scipy.spatial.distance import cdist

import torchgp as tg
from tests.reference import close, matern, surface
from torchgp import kernels as K
from torchgp.approximations import Vecchia
from torchgp.data.dataset import Dataset
from torchgp.gaussian.settings import SolveSettings
from torchgp.operators.fused import choice
from torchgp.training import all_rows, loop, stages
from torchgp.training.all_rows import AllRows
from torchgp.training.objectives import FullLikelihood
from torchgp.training.variables import Variables


@pytest.fixture
def as_if_large(monkeypatch):
    monkeypatch.setattr(choice, "FEWEST_ENTRIES", 0)
    monkeypatch.setattr(SolveSettings, "steps_are_small", lambda *_: False)


def long_range_field(random, rows=600):
    x = random.random((rows, 2))
    covariance = matern(0.5, 2.0)(x, x) + 0.01 * np.eye(rows)
    return x, np.linalg.cholesky(covariance) @ random.normal(size=rows)


def neighbour_likelihood(x, y, count):
    """As a function of the logarithms of an exponential kernel's range and variance, and of the noise."""
    order = np.random.default_rng(0).choice(len(x), len(x), replace=False)
    distances = cdist(x[order], x[order])
    targets = y[order]
    nearest = [np.r_[distances[row, :row].argsort()[:count], row] for row in range(len(x))]
    batches = [members[None] for members in nearest[:count]] + [np.stack(nearest[count:])]

    def likelihood(logs):
        lengthscale, variance, noise = np.exp(logs)
        total = 0.0
        for members in batches:
            blocks = variance * np.exp(-distances[members[:, :, None], members[:, None]] / lengthscale)
            roots = np.linalg.cholesky(blocks + noise * np.eye(members.shape[1]))
            errors = np.linalg.solve(roots, targets[members, None])[:, -1, 0]
            total -= (errors**2 / 2 + np.log(roots[:, -1, -1]) + np.log(2 * np.pi) / 2).sum()
        return total

    return likelihood


def objective_of(kind, gp, x, y, known, *arguments):
    data = Dataset.read(x, y, known, torch.device("cpu"), text=False)
    gp.adapt(data.x, None)
    return kind(gp, [data], SolveSettings(), *arguments)


def test_a_vecchia_fit_ends_at_the_optimum_of_its_likelihood(as_if_large, random):
    x, y = long_range_field(random)
    gp = tg.GP(K.Matern(0.1, nu=0.5), mean=0.0)
    posterior = gp.fit(x, y, approximation=Vecchia(8), training=tg.Training(batch_size=32))
    likelihood = neighbour_likelihood(x, y, 8)
    best = optimize.minimize(lambda logs: -likelihood(logs), np.log([2, 1, 0.01]), method="Nelder-Mead")
    found = likelihood(np.log([gp.kernel.lengthscale.item(), gp.kernel.variance.item(), gp.noise_variance.item()]))
    assert posterior.history.objective == "neighbours then all rows"
    assert len(posterior.history.losses) - dict(posterior.history.stages)["all rows"] <= 12
    close(posterior.log_marginal_likelihood, found, atol=1e-7)
    close(found, -best.fun, atol=0.01)


@pytest.mark.parametrize("fewest_entries", [0, np.inf])
@pytest.mark.parametrize("mean", [tg.means.Polynomial(1), tg.means.Constant(0.3)])
def test_with_all_neighbours_it_is_the_likelihood(mean, fewest_entries, monkeypatch):
    x, y, _ = surface(37)
    x[30:] = x[:7]
    gp = tg.GP(K.Matern([0.3, 0.5]), mean=mean, noise_variance=0.02, noise=tg.noise.Varying())
    given = gp, x, np.c_[y, y**2], np.linspace(0, 0.1, 37)
    full = objective_of(FullLikelihood, *given).loss(0)
    monkeypatch.setattr(choice, "FEWEST_ENTRIES", fewest_entries)
    for module in ("neighbourhoods", "fused.cpu.regressions"):
        monkeypatch.setattr(f"torchgp.operators.{module}.chunk_rows", lambda *_: 7)
    near = objective_of(AllRows, *given, 40).loss(0)
    close(near, full, atol=1e-9)
    free = [parameter for parameter in gp.parameters() if parameter.requires_grad]
    for pair in zip(torch.autograd.grad(near, free), torch.autograd.grad(full, free), strict=True):
        close(*pair, atol=1e-8)


def test_the_information_averages_to_its_closed_form(random):
    x = random.random((25, 2))
    signal = matern(0.5, 0.4)(x, x)
    covariance = signal + 0.1 * np.eye(25)
    y = np.linalg.cholesky(covariance) @ random.normal(size=(25, 4000))
    gp = tg.GP(K.Matern(0.4, nu=0.5, variance=1.0), mean=0.0, noise_variance=0.1)
    objective = objective_of(AllRows, gp, x, y, None, 24)
    variables = Variables(gp, 0.0)
    slopes = {
        "noise_variance": 0.1 * np.eye(25),
        "kernel.variance": signal,
        "kernel.lengthscale": signal * cdist(x, x) / 0.4,
    }
    pulled = [np.linalg.solve(covariance, slopes[name]) for name in variables.named]
    close(objective.information(variables), np.einsum("aij,bji->ab", pulled, pulled) / 2 / 25, rtol=0.03)


def test_a_finish_that_groups_find_biased_is_skipped_or_undone(as_if_large, monkeypatch):
    x, y, _ = surface(300, 3, noise=0.01)
    options = tg.Training(neighbours=2, batch_size=64, group_neighbours=100, steps=45, search=False)

    def fit():
        return tg.GP(K.SquaredExponential()).fit(x, y, training=options)

    skipped = fit()
    monkeypatch.setattr(stages, "_GROSS_BIAS", np.inf)
    judged = fit()
    monkeypatch.setattr(stages, "_EVIDENT_BIAS", np.inf)
    unjudged = fit()
    monkeypatch.setattr(all_rows, "_MOST_FLOPS", 0)
    unfinished = fit()
    assert judged.history.objective == "neighbours then groups then all rows"
    assert skipped.history.objective == unfinished.history.objective == "neighbours then groups"
    assert judged.log_marginal_likelihood == unfinished.log_marginal_likelihood > unjudged.log_marginal_likelihood + 10


def test_neighbours_are_found_again_when_the_metric_has_moved(random):
    x, y = long_range_field(random, 300)
    gp = tg.GP(K.Matern([1.0, 1.0]))
    objective = objective_of(AllRows, gp, x, y, None, 8)
    gp.kernel.lengthscale = [5.0, 5.0]
    assert not objective.has_stale_neighbours()
    gp.kernel.lengthscale = [1.0, 3.0]
    assert objective.has_stale_neighbours()


def test_checkpoints_resume_in_the_finish_and_older_ones_in_their_groups(as_if_large, random, monkeypatch):
    x, y = long_range_field(random, 200)
    options = tg.Training(batch_size=32, group_neighbours=20, steps=30, search=False)
    monkeypatch.setattr(loop, "_CHECKPOINT_SECONDS", 0)

    def fit(**more):
        return tg.GP(K.Matern(nu=0.5)).fit(x, y, approximation=Vecchia(8), training=options, **more).history

    states = []
    whole = fit(checkpoint=states.append)
    assert whole.objective.startswith("neighbours then all rows")
    in_the_finish = [state for state in states if "output.0.run.1.point" in state]
    assert fit(resume=in_the_finish[1]).losses == whole.losses

    states.clear()
    with monkeypatch.context() as earlier:
        earlier.setattr(stages, "_may_finish", lambda *_: False)
        before = fit(checkpoint=states.append)
    older = {name: tensor for name, tensor in states[-5].items() if name != "format"}
    resumed = fit(resume=older)
    assert resumed.objective == "neighbours then groups"
    assert resumed.losses == before.losses
