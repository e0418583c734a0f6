"""The sampled leave-one-out errors that `fit` checks, against the inverse of a dense NumPy matrix."""

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist

import torchgp as tg
from tests.reference import close
from torchgp import kernels as K
from torchgp.approximations import Inducing, Vecchia
from torchgp.gaussian.left_out import sample_left_out
from torchgp.solvers.cg.solver import Iterative

NOISE = 0.01


def matern(first, second):
    r = 3**0.5 * cdist(first, second) / 0.3
    return (1 + r) * np.exp(-r)


def problem(rows, columns=2, repeats=1):
    random = np.random.default_rng(0)
    x = np.tile(random.random((rows // repeats, columns)), (repeats, 1))
    return x, np.sin(6 * x[:, :1]) * [1, -2] + 0.1 * random.normal(size=(rows, 2))


@torch.no_grad()
def sampled(x, y, kernel=None, mean=0.0, **options):
    gp = tg.GP(kernel or K.Matern(0.3, variance=1.0, nu=1.5), mean=mean, noise_variance=NOISE)
    (group,) = gp.condition(x, y, **options)._state.groups
    pairs, errors, expected, _ = sample_left_out(group.latent, 200, 0)
    return pairs.numpy(), (errors * group.latent.scales).numpy(), expected.numpy()


def dense(precision, y, pairs, omitted=0):
    own = np.diag(precision)
    covariance = precision / np.outer(own, own) + omitted
    deviations = np.diag(covariance) ** 0.5
    errors = precision @ y / (own * deviations)[:, None]
    return errors[pairs], covariance[*pairs.T] / deviations[pairs].prod(1)


def agree(found, precision, y, omitted=0, first_row=0):
    """Up to 128 rows each has its own solve, and nothing is estimated."""
    errors, expected = dense(precision, y, found[0], omitted)
    assert sorted(found[0][:, 0]) == list(range(first_row, len(y)))
    close(found[1], errors, atol=1e-5)
    close(found[2], expected, atol=1e-5)


@pytest.mark.parametrize("repeats", [1, 3])
@pytest.mark.parametrize("known", [None, np.arange(120) % 7 * 0.01])
def test_few_rows_are_exact(repeats, known):
    x, y = problem(120, repeats=repeats)
    found = sampled(x, y, known_noise_variance=known)
    agree(found, np.linalg.inv(matern(x, x) + np.diag(np.full(120, NOISE) + (0 if known is None else known))), y)
    close(np.linalg.norm(np.subtract(*x[found[0].T]), axis=1), np.sort(cdist(x, x))[found[0][:, 0], 1], atol=1e-12)
    assert np.not_equal(*found[0].T).all()


def test_the_coefficients_of_a_basis_are_integrated_out():
    x, y = problem(100)
    inverse, basis = np.linalg.inv(matern(x, x) + NOISE * np.eye(100)), np.c_[np.ones(100), x]
    precision = inverse - inverse @ basis @ np.linalg.solve(basis.T @ inverse @ basis, basis.T @ inverse)
    agree(sampled(x, y, mean=tg.means.Polynomial(degree=1)), precision, y)


def test_inducing_points_are_passed_over_and_the_rest_expect_what_they_leave_out():
    x, y = problem(100)
    low_rank = matern(x, x[:10]) @ np.linalg.solve(matern(x[:10], x[:10]), matern(x[:10], x))
    found = sampled(x, y, approximation=Inducing(points=x[:10]))
    agree(found, np.linalg.inv(low_rank + NOISE * np.eye(100)), y, matern(x, x) - low_rank, first_row=10)


def test_vecchia_is_judged_by_the_neighbours_that_it_predicts_from():
    x, y = problem(100)
    pairs, errors, _ = sampled(x, y, approximation=Vecchia(2, 15))
    for row, found in zip(pairs[:, 0], errors[:, 0], strict=True):
        near = cdist(x[[row]], x)[0].argsort()[:16]
        precision = np.linalg.inv(matern(x[near], x[near]) + NOISE * np.eye(16))
        close(found, precision[0] @ y[near] / precision[0, 0] ** 0.5, atol=1e-8)


@pytest.mark.parametrize(
    ("columns", "repeats", "slope", "solver"),
    [
        (5, 1, 0, "cholesky"),
        (5, 1, 0, tg.solvers.Cholesky("mixed")),
        (5, 1, 0, "cg"),
        (5, 1, 1e6, "cg"),
        (2, 50, 0, "cholesky"),
        (1, 1, 0, "state-space"),
    ],
)
def test_rows_that_share_a_solve_are_within_a_few_percent(columns, repeats, slope, solver):
    x, y = problem(1500, columns, repeats)
    kernel = K.Matern(0.3, variance=1.0, nu=1.5) + K.Linear(variance=slope) if slope else None
    pairs, errors, expected = sampled(x, y, kernel, solver=solver)
    true_errors, true_expected = dense(np.linalg.inv(matern(x, x) + slope * x @ x.T + NOISE * np.eye(1500)), y, pairs)
    assert len(pairs) > 160
    assert np.quantile(abs(errors / true_errors - 1), 0.95) < 0.04
    assert abs(expected.mean() - true_expected.mean()) < 0.01


@pytest.mark.parametrize("huge", [1e30, 1e200])
def test_rows_with_a_huge_known_noise_leave_the_others_as_they_were(huge):
    (x, y), ordinary = problem(100, 1), np.arange(100) % 3 > 0
    pairs, errors, expected = sampled(x, y, known_noise_variance=huge * ~ordinary, solver="state-space")
    precision, counted = np.linalg.inv(matern(x[ordinary], x[ordinary]) + NOISE * np.eye(66)), ordinary[pairs].all(1)
    close(errors[counted], dense(precision, y[ordinary], ordinary.cumsum()[pairs[counted]] - 1)[0], atol=1e-5)
    assert counted.sum() > 30 and np.isfinite(errors).all() and np.isfinite(expected).all()


def test_little_memory_takes_fewer_rows_and_not_more_passes(monkeypatch):
    solve, columns = Iterative.rough_solve, []
    monkeypatch.setattr(Iterative, "rough_solve", lambda self, rhs: columns.append(rhs.shape[1]) or solve(self, rhs))
    assert len(sampled(*problem(500), solver="cg", memory_limit="1MB")[0])
    assert sum(columns) <= 16
