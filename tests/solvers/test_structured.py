"""Every structured path against dense NumPy, and its gradients against dense Cholesky."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchgp as tg
from tests.reference_by_matrix import (
    DEVICES,
    assert_close,
    assert_equals_dense,
    dense_posterior,
    likelihood_gradient,
    matern,
    shuffled_grid,
    squared_exponential,
    targets,
    wendland,
)
from torchgp import kernels as K
from torchgp.kernels import PiecewisePolynomial as Compact


def scattered(rows, columns):
    return lambda random: random.random((rows, columns))


def clumps(random):
    """Islands with nothing between them, one of them of repeated rows."""
    return np.concatenate([random.random((150, 2)) + 2 * place for place in range(3)] + [np.full((30, 2), 0.5)])


def sites_by_times(random):
    sites, times = random.random((12, 2)), random.random(9)
    return random.permutation([[a, time, b] for a, b in sites for time in times])


def lattice_with_gaps_and_repeats(random):
    return np.c_[random.choice(np.linspace(0, 1, 400), 300), random.random(300)]


# name: (solver, rows, kernel, the same in NumPy)
CASES = {
    "compact": ("sparse-cholesky", scattered(450, 2), lambda: Compact(0.15), lambda a, b: wendland(a, b, 0.15)),
    "compact in 1-D": (
        "sparse-cholesky",
        scattered(450, 1),
        lambda: Compact(0.02, q=0),
        lambda a, b: wendland(a, b, 0.02, 0),
    ),
    "compact in 4-D": (
        "sparse-cholesky",
        scattered(420, 4),
        lambda: Compact([0.3, 0.4, 0.5, 0.6], q=1),
        lambda a, b: wendland(a, b, np.array([0.3, 0.4, 0.5, 0.6]), 1),
    ),
    "compact on islands": ("sparse-cholesky", clumps, lambda: Compact(0.3, q=3), lambda a, b: wendland(a, b, 0.3, 3)),
    "tapered": (
        "sparse-cholesky",
        scattered(300, 2),
        lambda: K.Matern(0.3, variance=2) * Compact(0.15),
        lambda a, b: 2 * matern(a, b, 0.3) * wendland(a, b, 0.15),
    ),
    "compact + compact": (
        "sparse-cholesky",
        scattered(420, 2),
        lambda: Compact(0.02, columns=0) + Compact(0.1),
        lambda a, b: wendland(a[:, :1], b[:, :1], 0.02) + wendland(a, b, 0.1),
    ),
    "compact x compact": (
        "sparse-cholesky",
        scattered(300, 2),
        lambda: Compact(0.1, columns=0) * Compact(0.2, columns=1),
        lambda a, b: wendland(a[:, :1], b[:, :1], 0.1) * wendland(a[:, 1:], b[:, 1:], 0.2),
    ),
    "compact + low rank": (
        "sparse-cholesky",
        scattered(300, 2),
        lambda: Compact(0.15) + K.Linear(variance=3) + 2,
        lambda a, b: wendland(a, b, 0.15) + 3 * a @ b.T + 2,
    ),
    "a power of both": (
        "sparse-cholesky",
        scattered(300, 2),
        lambda: 0.5 * (Compact(0.15) + K.Linear()) ** 2,
        lambda a, b: 0.5 * (wendland(a, b, 0.15) + a @ b.T) ** 2,
    ),
    "constant": ("low-rank", scattered(100, 1), lambda: K.Constant(2), lambda a, b: np.full((len(a), len(b)), 2.0)),
    "linear": ("low-rank", scattered(200, 4), lambda: K.Linear(variance=2) + 1, lambda a, b: 2 * a @ b.T + 1),
    "polynomial": (
        "low-rank",
        scattered(200, 3),
        lambda: K.Polynomial(degree=3, offset=0.5),
        lambda a, b: (a @ b.T + 0.5) ** 3,
    ),
    "squared exponential on a grid": (
        "kronecker",
        lambda random: shuffled_grid(random, 7, 6, 5),
        lambda: K.SquaredExponential([0.3, 0.4, 0.5], variance=2),
        lambda a, b: 2 * squared_exponential(a, b, np.array([0.3, 0.4, 0.5])),
    ),
    "a product on a grid": (
        "kronecker",
        lambda random: shuffled_grid(random, 15, 11),
        lambda: 3 * K.Matern(0.3, columns=1) * (K.Linear(columns=0) + Compact(0.4, columns=0)),
        lambda a, b: 3 * matern(a[:, 1:], b[:, 1:], 0.3) * (a[:, :1] @ b[:, :1].T + wendland(a[:, :1], b[:, :1], 0.4)),
    ),
    "sites by times": (
        "kronecker",
        sites_by_times,
        lambda: K.SquaredExponential(0.4),
        lambda a, b: squared_exponential(a, b, 0.4),
    ),
}
DIRECT = dict(CASES)
CASES["evenly spaced"] = (
    "toeplitz",
    lambda random: random.permutation(np.linspace(0, 1, 300))[:, None],
    lambda: K.Matern(0.1) + 0.5,
    lambda a, b: matern(a, b, 0.1) + 0.5,
)
CASES["a lattice with gaps"] = (
    "toeplitz",
    lattice_with_gaps_and_repeats,
    lambda: K.Matern(0.1, columns=0),
    lambda a, b: matern(a[:, :1], b[:, :1], 0.1),
)
ONE_OF_EACH = ["compact + low rank", "polynomial", "a product on a grid"]


def problem(name, random):
    solver, rows, kernel, covariance = CASES[name]
    x = np.asarray(rows(random))
    new = np.r_[random.random((20, x.shape[1])), x[:3], np.full((1, x.shape[1]), 5.0)]
    return solver, tg.GP(kernel(), mean=0.0, noise_variance=0.05), covariance, x, targets(x, random), new


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("name", DIRECT)
def test_direct_solvers_equal_dense(name, device, random):
    solver, gp, covariance, x, y, new = problem(name, random)
    known = 0.0 if solver == "kronecker" else 0.1 * random.random(len(x))
    posterior = gp.condition(x, y, solver=solver, known_noise_variance=known, device=device)
    assert posterior.report.solver == solver
    assert_equals_dense(posterior, covariance, x, y, 0.05 + known, new)


@pytest.mark.parametrize("name", DIRECT)
def test_gradients_equal_those_of_dense_cholesky(name, random):
    solver, gp, _, x, y, _ = problem(name, random)
    inputs = solver != "kronecker"
    expected = likelihood_gradient(gp, x, y, inputs, solver="cholesky")
    np.testing.assert_allclose(likelihood_gradient(gp, x, y, inputs, solver=solver), expected, rtol=1e-7, atol=1e-8)


@pytest.mark.parametrize("name", [*ONE_OF_EACH, "evenly spaced", "a lattice with gaps"])
def test_conjugate_gradients_use_the_structure(name, random):
    solver, gp, covariance, x, y, new = problem(name, random)
    known = 0.1 * random.random(len(x))
    options = {"solver": tg.solvers.CG(tolerance=1e-9, variance_tolerance=1e-6), "known_noise_variance": known}
    posterior = gp.condition(x, y, **options)
    assert posterior.report.solver == solver.removesuffix("-cholesky") + "-cg"
    mean, joint, likelihood, _ = dense_posterior(covariance, x, y, 0.05 + known, new)
    assert_close(posterior.mean(new), mean, 1e-7)
    np.testing.assert_allclose(posterior.predict(new).variance, joint.diagonal(), rtol=1e-5)
    seeds = [posterior, *(gp.condition(x, y, seed=seed, **options) for seed in (1, 2, 3))]
    error = np.linalg.norm([each.log_marginal_likelihood_error for each in seeds]) / 4
    assert abs(np.mean([each.log_marginal_likelihood for each in seeds]) - likelihood) < 3 * error + 1e-6
    expected = likelihood_gradient(gp, x, y, solver="cholesky", known_noise_variance=known)
    assert_close(likelihood_gradient(gp, x, y, **options), expected, 1e-2)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("other_rows", [False, True])
def test_products_and_their_gradients_equal_dense(name, other_rows, random):
    solver, gp, covariance, x, _, _ = problem(name, random)
    first = x[::2] if other_rows else x
    operator = gp.kernel(first, x) if other_rows else gp.kernel(x)
    assert (other_rows and solver == "kronecker") or operator.structure == solver.removesuffix("-cholesky")
    left, right = (torch.tensor(random.normal(size=(len(rows), 3)), requires_grad=True) for rows in (first, x))
    assert_close(operator @ right, covariance(first, x) @ right.detach().numpy(), 1e-12)
    leaves = [leaf for leaf in (right, *gp.kernel.parameters()) if leaf.requires_grad]
    lazy, dense = ((left * (matrix @ right)).sum() for matrix in (operator, operator.to_dense()))
    for actual, expected in zip(torch.autograd.grad(lazy, leaves), torch.autograd.grad(dense, leaves), strict=True):
        assert_close(actual, expected, 1e-9)


@pytest.mark.parametrize("name", ONE_OF_EACH)
def test_the_rest_of_the_posterior_equals_that_of_dense_cholesky(name, random, tmp_path):
    solver, gp, _, x, y, new = problem(name, random)
    gp, y = tg.GP(gp.kernel, mean=tg.means.Polynomial(1), noise_variance=0.05), np.c_[y, targets(x, random)]

    def results(solver):
        posterior, at = gp.condition(x, y, solver=solver), torch.tensor(new, requires_grad=True)
        posterior.save(tmp_path / f"{solver}.tgp", factor=True)
        traced, loaded = posterior.predict(at), tg.load(tmp_path / f"{solver}.tgp").predict(new)
        slopes = [torch.autograd.grad(part.sum(), at, retain_graph=True)[0] for part in (traced.mean, traced.variance)]
        assert posterior.predict(new[:0]).variance.shape == (0, 2)
        others = posterior.leave_one_out().mean, posterior.terms(new)[0].variance, posterior.gradient(new).variance
        return traced.mean, traced.variance, loaded.mean, loaded.variance, *slopes, *others

    for actual, expected in zip(results(solver), results("cholesky"), strict=True):
        assert_close(actual, expected, 1e-7)


@pytest.mark.parametrize("name", ONE_OF_EACH)
def test_rows_can_be_added_even_where_they_break_the_structure(name, random):
    _, gp, covariance, x, y, new = problem(name, random)
    updated = gp.condition(x, y).update(new[:5], np.ones(5))
    assert_equals_dense(updated, covariance, np.r_[x, new[:5]], np.r_[y, np.ones(5)], 0.05, new)


@pytest.mark.parametrize("name", [*ONE_OF_EACH, "evenly spaced"])
def test_no_tensor_is_made_on_the_default_device(name, random):
    solver, gp, _, x, y, new = problem(name, random)
    solver, x, y = "cg" if solver == "toeplitz" else solver, torch.tensor(x), torch.tensor(y)
    with torch.device("meta"):
        posterior = gp.condition(x, y, solver=solver)
        gp.log_marginal_likelihood(x, y, solver=solver).backward()
        results = posterior.predict(x).variance, posterior.covariance(new), posterior.leave_one_out().mean
    assert all(result.isfinite().all() for result in results)


def test_columns_by_name_keep_the_structure(random):
    x = random.random((300, 3))
    kernel = K.Sum([Compact(0.05, columns="c"), K.Linear(columns="a")], columns=["c", "a"])
    frame, y = pd.DataFrame(x, columns=list("abc")), targets(x, random)
    posterior = tg.GP(kernel, mean=0.0, noise_variance=0.05).condition(frame, y, solver="sparse-cholesky")
    covariance = lambda a, b: wendland(a[:, 2:], b[:, 2:], 0.05) + a[:, :1] @ b[:, :1].T  # noqa: E731
    assert_equals_dense(posterior, covariance, x, y, 0.05, x[:9])


def test_the_low_rank_root_is_exact_and_differentiable(random):
    x, kernel = random.random((50, 3)), K.Linear(variance=2) + 1
    root = kernel(x).root_decomposition().root.to_dense()
    assert root.shape == (50, 4)
    assert_close(root @ root.T, 2 * x @ x.T + 1, 1e-12)
    # Each raw parameter is the logarithm of a variance, so the trace's gradient is that term's trace.
    assert_close(torch.stack(torch.autograd.grad(root.square().sum(), kernel.parameters())), [2 * (x**2).sum(), 50.0])


def test_the_sparse_matrix_holds_the_neighbours_only(random):
    x = random.random((500, 2))
    matrix, expected = Compact(0.1)(x).to_sparse(), wendland(x, x, 0.1)
    assert len(matrix.values()) == np.count_nonzero(expected)
    assert_close(matrix.to_dense(), expected, 1e-12)


def test_a_tapered_kernel_is_evaluated_on_the_pattern_only(random):
    counted = []

    class Counting(K.Kernel):
        batched = True

        def evaluate(self, x1, x2):
            counted.append(x1.shape[:-1].numel() * x2.shape[-2])
            return x1 @ x2.mT

    x = random.random((1000, 2))
    operator = (Counting() * Compact(0.05))(x)
    for _ in range(2):
        operator @ torch.ones(1000, 1, dtype=torch.float64)
    assert sum(counted) == np.count_nonzero(wendland(x, x, 0.05))
