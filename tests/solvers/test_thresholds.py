"""Where one path gives way to another, both sides agree with dense; and awkward inputs."""

from fractions import Fraction

import numpy as np
import pytest
import torch

import torchgp as tg
from tests.reference_by_matrix import (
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
from torchgp.kernels import PiecewisePolynomial as Compact, structure
from torchgp.operators import kronecker
from torchgp.solvers.sparse import dissection, solver as sparse


def structure_of(kernel, x):
    return getattr(kernel(x), "structure", None)


def check(kernel, covariance, x, random, expected, solver="auto"):
    """The operator has the `expected` structure, and both its product and the posterior equal dense."""
    assert structure_of(kernel, x) == expected
    y = targets(x, random)
    assert_close(kernel(x) @ torch.tensor(y), covariance(x, x) @ y, 1e-7)
    posterior = tg.GP(kernel, mean=0.0, noise_variance=0.05).condition(x, y, solver=solver)
    assert_equals_dense(posterior, covariance, x, y, 0.05, x[:8] + 0.01)
    return posterior


@pytest.mark.parametrize(("rows", "expected"), [(structure.FEWEST_ROWS - 1, None), (structure.FEWEST_ROWS, "low-rank")])
def test_the_fewest_rows(rows, expected, random):
    check(K.Linear(), lambda a, b: a @ b.T, random.random((rows, 2)), random, expected)


@pytest.mark.parametrize(("columns", "expected"), [(40, "low-rank"), (41, None)])
@pytest.mark.parametrize(("rows", "most"), [(40, structure.MOST_FEATURES), (60, 40)])
def test_the_most_features(rows, most, columns, expected, random, monkeypatch):
    monkeypatch.setattr(structure, "MOST_FEATURES", most)
    check(K.Linear(), lambda a, b: a @ b.T, random.random((rows, columns)), random, expected, expected or "auto")


@pytest.mark.parametrize(("shift", "expected"), [(-1e-6, "sparse"), (1e-4, None)])
def test_the_highest_density(shift, expected, random):
    x = random.random((200, 2))
    radius = np.quantile(np.linalg.norm(x[:, None] - x, axis=2), structure.HIGHEST_DENSITY, method="lower") + shift
    solver = "sparse-cholesky" if expected else "auto"
    check(Compact(radius), lambda a, b: wendland(a, b, radius), x, random, expected, solver)


@pytest.mark.parametrize("rows", [dissection.LEAF_ROWS, dissection.LEAF_ROWS + 1])
def test_one_front_and_several(rows, random):
    check(Compact(0.2), lambda a, b: wendland(a, b, 0.2), random.random((rows, 2)), random, "sparse", "sparse-cholesky")


@pytest.mark.parametrize("radius", [1e-4, 0.03, 0.25])
def test_a_deep_tree_with_many_strips_and_batches(radius, random, monkeypatch):
    """At the middle radius the vectors of most queries fade before they reach the root."""
    monkeypatch.setattr(dissection, "LEAF_ROWS", 12)
    monkeypatch.setattr("torchgp.runtime.memory.tile_size", lambda device: 32)
    x, new = random.random((400, 2)), random.random((300, 2))
    gp, y = tg.GP(Compact(radius), mean=0.0, noise_variance=1e-3), targets(x, random)
    posterior = gp.condition(x, y, solver="sparse-cholesky")
    assert_equals_dense(posterior, lambda a, b: wendland(a, b, radius), x, y, 1e-3, np.r_[new, x[:5]], 1e-10)


@pytest.mark.parametrize("radius", [0.03, 0.2])
@pytest.mark.parametrize("budget", [0, 10**9])
def test_products_whether_the_entries_are_stored_found_again_or_tiled(radius, budget, random):
    x, vector = random.random((600, 2)), random.normal(size=(600, 2))
    operator = Compact(radius)(x)
    assert (operator.reserve(budget) > 0) == (budget > 0)
    for _ in range(2):
        assert_close(operator @ torch.tensor(vector), wendland(x, x, radius) @ vector, 1e-12)
    assert (operator.layout.stored is not None) == (budget > 0)


def test_the_plan_follows_the_radius_and_the_memory(random):
    x = random.random((100_000, 2))

    def plan(radius, limit):
        plan = tg.GP(Compact(radius), noise_variance=0.1).plan(x, memory_limit=limit)
        assert plan.memory <= float(limit)
        return plan.solver

    assert [plan(0.01, 2e9), plan(0.01, 2e8), plan(0.1, 2e9), plan(2.0, 2e9)] == ["sparse-cholesky", "cg", "cg", "cg"]


def test_fill_in_that_turns_out_too_large_goes_to_conjugate_gradients(random, monkeypatch):
    monkeypatch.setattr(sparse, "expected_work", lambda *_: dissection.Work(0, 0, 0, 0, 0))
    x = random.random((3000, 3))
    gp, y = tg.GP(Compact(0.12), mean=0.0, noise_variance=0.1), targets(x, random)
    posterior = gp.condition(x, y, memory_limit="8MB")
    assert posterior.report.solver == "sparse-cg"
    assert "sparse-cholesky was tried first" in posterior.report.reason
    assert_close(posterior.mean(x[:50]), gp.condition(x, y).mean(x[:50]), 1e-5)


def test_training_may_grow_the_radius_until_the_matrix_is_dense(random):
    x = random.random((400, 2))
    gp = tg.GP(Compact(0.05))
    assert structure_of(gp.kernel, x) == "sparse"
    posterior = gp.fit(x, targets(x, random), training=tg.Training(steps=40))
    assert structure_of(gp.kernel, x) is None
    assert np.abs(posterior.mean(x).numpy() - np.sin(6 * x[:, 0]) * np.cos(4 * x[:, 1])).mean() < 0.04


@pytest.mark.parametrize(
    ("kernel", "rows", "expected"),
    [
        (Compact(0.03), lambda random: random.random((5000, 2)), "sparse-cholesky"),
        (K.Linear(), lambda random: random.random((300, 5)), "low-rank"),
        (K.SquaredExponential(0.1), lambda random: shuffled_grid(random, 20, 20), "kronecker"),
        (K.Matern(0.001), lambda random: np.linspace(0, 1, 50_000)[:, None], "state-space"),
        (K.RationalQuadratic(0.001), lambda random: np.linspace(0, 1, 50_000)[:, None], "toeplitz-cg"),
    ],
)
def test_structure_is_used_without_being_asked_for(kernel, rows, expected, random):
    x = rows(random)
    assert tg.GP(kernel, noise_variance=1.0).condition(x, targets(x, random)).report.solver == expected


@pytest.mark.parametrize(
    ("spoil", "expected"),
    [
        (lambda x: x, "kronecker"),
        (lambda x: x[1:], None),
        (lambda x: np.r_[x[:-1], x[5:6]], None),
        (lambda x: np.r_[x, x], None),
        (lambda x: np.r_[x[:-1], x[-1:] + 1e-9], None),
    ],
)
def test_only_a_full_grid_is_a_grid(spoil, expected, random):
    x = spoil(shuffled_grid(random, 9, 8))
    check(K.SquaredExponential(0.3), lambda a, b: squared_exponential(a, b, 0.3), x, random, expected)


@pytest.mark.parametrize(("size", "expected"), [(10, "kronecker"), (11, None)])
def test_the_longest_axis(size, expected, random, monkeypatch):
    monkeypatch.setattr(kronecker, "LONGEST_AXIS", 10)
    x = shuffled_grid(random, size, 8)
    check(K.SquaredExponential(0.3), lambda a, b: squared_exponential(a, b, 0.3), x, random, expected)


@pytest.mark.parametrize(
    "kernel",
    [K.Matern(0.3), K.SquaredExponential(0.3) + 1, K.SquaredExponential(metric=[[9.0, 5.0], [5.0, 9.0]])],
)
def test_a_kernel_that_is_no_product_makes_no_grid(kernel, random):
    assert structure_of(kernel, shuffled_grid(random, 9, 8)) is None


def test_a_grid_with_uneven_noise_or_moving_rows_takes_another_solver(random):
    x = shuffled_grid(random, 9, 8)
    gp, y, known = tg.GP(K.SquaredExponential(0.3), mean=0.0, noise_variance=0.05), targets(x, random), x[:, 0]
    posterior = gp.condition(x, y, known_noise_variance=known)
    assert_equals_dense(posterior, lambda a, b: squared_exponential(a, b, 0.3), x, y, 0.05 + known, x[:5])
    assert_close(likelihood_gradient(gp, x, y, True), likelihood_gradient(gp, x, y, True, solver="cholesky"))
    with pytest.raises(tg.InputError, match="does not apply"):
        gp.condition(x, y, known_noise_variance=known, solver="kronecker")


@pytest.mark.parametrize(
    ("last", "expected"), [(100 + 5e-9, "toeplitz"), (100 + 2e-8, None), (807, "toeplitz"), (809, None)]
)
def test_how_even_and_how_full_a_lattice_must_be(last, expected, random):
    x = np.r_[np.arange(100.0), last][:, None]
    check(K.Matern(5.0), lambda a, b: matern(a, b, 5.0), x, random, expected)


@pytest.mark.parametrize("count", [63, 64])
def test_means_on_and_off_the_lattice(count, random):
    x = np.arange(200.0)[:, None]
    y, solver = targets(x / 200, random), tg.solvers.CG(tolerance=1e-10)
    posterior = tg.GP(K.Matern(9.0), mean=0.0, noise_variance=0.05).condition(x, y, solver=solver)
    for new in (x[:count] * 0.5 + 190, x[:count] * np.pi):
        assert_close(posterior.mean(new), dense_posterior(lambda a, b: matern(a, b, 9.0), x, y, 0.05, new)[0])


@pytest.mark.parametrize("offset", [0.0, 30.0, 1e3, 1e6, 1e9])
@pytest.mark.parametrize("noise", [1.0, 1e-6])
def test_weight_space_on_both_sides_of_refinement_and_of_qr(offset, noise, random):
    """Far from the origin a slope and an intercept are nearly one feature. Exact fractions are the reference."""
    x = offset + random.random(40)
    y = 2 * (x - offset) + np.sqrt(noise) * random.normal(size=40)
    gp = tg.GP(K.Linear() + K.Constant(max(1.0, offset**2)), mean=0.0, noise_variance=noise)
    prediction = gp.condition(x, y, solver="low-rank").predict(x)
    exact = np.vectorize(Fraction, otypes=[object])
    features = exact(np.c_[x, np.full(40, max(1.0, offset))])
    (a, b), (_, d) = features.T @ features / Fraction(noise) + np.eye(2, dtype=int)
    covariance = features @ np.array([[d, -b], [-b, a]]) @ features.T / (a * d - b * b)
    tolerance = 1e-10 + 3e-15 * offset
    assert_close(prediction.mean, (covariance @ exact(y) / Fraction(noise)).astype(float), tolerance)
    np.testing.assert_allclose(prediction.variance, covariance.diagonal().astype(float), rtol=100 * tolerance)


def test_a_query_beyond_the_trees_arithmetic_gets_the_prior(random):
    x = random.random((100, 2))
    posterior = tg.GP(Compact(0.1), mean=0.0, noise_variance=0.1).condition(x, x[:, 0], solver="sparse-cholesky")
    prediction = posterior.predict([[1e200, -1e200]])
    assert (prediction.mean.item(), prediction.variance.item()) == (0, 1)


def test_a_large_offset_changes_no_sparse_result(random):
    x, y = 60.0 * np.sort(random.choice(2000, 500, replace=False)), random.normal(size=500)
    gp = tg.GP(Compact(3000.0), noise_variance=0.01)
    near, far = (gp.condition(x + at, y, solver="sparse-cholesky").predict(x + at + 7) for at in (0, 1.7e9))
    assert_close(far.mean, near.mean, 1e-10)
    assert_close(far.variance, near.variance, 1e-10)


@pytest.mark.parametrize(
    ("solver", "kernel", "rows"),
    [
        ("sparse-cholesky", Compact(0.2, variance=1e6), lambda random: np.tile(random.random((100, 2)), (3, 1))),
        ("low-rank", K.Linear(variance=1e6), lambda random: random.random((100, 2))),
        ("kronecker", K.SquaredExponential(1.0, variance=1e6), lambda random: shuffled_grid(random, 12, 12)),
    ],
)
def test_without_noise_it_interpolates_and_reports_its_jitter(solver, kernel, rows, random):
    x = rows(random)
    y = x @ [1000.0, -500.0]
    posterior = tg.GP(kernel, mean=0.0, noise_variance=0.0).condition(x, y, solver=solver)
    prediction = posterior.predict(x)
    assert 0 < posterior.report.jitter <= 1e-11
    assert_close(prediction.mean, y, 1e-5)
    assert prediction.variance.max() < 1e-4
