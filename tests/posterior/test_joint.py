import numpy as np
import pytest
import torch

import torchgp as tg
from tests.reference import Dense, close, linear, matern, surface
from torchgp import kernels as K

X, Y, Z = surface(60, queries=24)
GRID = np.stack(np.meshgrid(np.linspace(0, 1, 10), np.linspace(0, 1, 6)), -1).reshape(-1, 2)
SETS = Z.reshape(2, 4, 3, 2)
MODELS = {
    "cholesky": (K.Matern(0.4), X, {}),
    "mixed": (K.Matern(0.4), X, {"solver": tg.solvers.Cholesky("mixed")}),
    "cg": (K.Matern(0.4), X, {"solver": tg.solvers.CG(tolerance=1e-11, variance_tolerance=1e-10)}),
    "sparse": (K.PiecewisePolynomial(0.25, q=2), X, {"solver": tg.solvers.SparseCholesky()}),
    "kronecker": (K.SquaredExponential(0.4), GRID, {"solver": "kronecker"}),
    "low-rank": (K.Polynomial(3), X, {"solver": "low-rank"}),
    "state-space": (K.Matern(0.4, columns=0), X, {"solver": "state-space"}),
    "large features": (K.Matern(0.4) + K.Linear(1e8), X, {}),
    "vecchia": (K.Matern(0.4), X, {"approximation": "vecchia"}),
    "inducing": (K.Matern(0.4), X, {"approximation": tg.approximations.Inducing(20)}),
}


def conditioned(name):
    kernel, x, options = MODELS[name]
    return tg.GP(kernel, mean=tg.means.Polynomial(0), noise_variance=0.01).condition(x, Y, **options)


def moments(posterior):
    return lambda x: tuple(vars(posterior.joint(x, observed=True)).values())


def test_each_set_has_the_dense_posterior():
    posterior = tg.GP(K.Matern(0.4) + K.Linear(2.0), noise_variance=0.01).condition(X, Y)
    dense = Dense(lambda a, b: matern(2.5, 0.4)(a, b) + linear(2.0)(a, b), X, Y, 0.01)
    joint = posterior.joint(SETS, observed=True)
    for place in np.ndindex(2, 4):
        close(joint.mean[place], dense.mean(SETS[place]), atol=1e-9)
        close(joint.covariance_matrix[place], dense.covariance(SETS[place]) + 0.01 * np.eye(3), atol=1e-9)
    close(posterior.joint(SETS[0, 0].tolist()).covariance_matrix, dense.covariance(SETS[0, 0]), atol=1e-9)


@pytest.mark.parametrize("name", MODELS)
def test_every_solver_gives_its_own_covariance_and_the_right_gradient(name):
    posterior = conditioned(name)
    joint = posterior.joint(SETS)
    close(joint.mean.flatten(), posterior.mean(Z), atol=1e-9)
    for place in (0, 0), (1, 2):
        close(joint.covariance_matrix[place], posterior.covariance(SETS[place]), atol=1e-9)
    assert torch.autograd.gradcheck(moments(posterior), torch.tensor(SETS[0, :2], requires_grad=True), fast_mode=True)


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("options", [{}, {"output_covariance": [[1, -0.6], [-0.6, 2]]}], ids=["shared", "correlated"])
def test_gradcheck_with_several_outputs(options, gaps):
    x, y, _ = surface(260)
    y = np.c_[y, np.where(gaps & (x[:, 0] > 0.7), np.nan, x[:, 1])]
    posterior = tg.GP(K.Matern(0.4), noise_variance=0.01, **options).condition(x, y)
    assert torch.autograd.gradcheck(moments(posterior), torch.tensor(SETS[0, :2, :2], requires_grad=True))


def test_independent_outputs_come_row_by_row():
    y = np.c_[Y, np.where(X[:, 0] > 0.5, np.nan, 5 * Y), -Y]
    posterior = tg.GP(K.Matern(0.4), noise_variance=0.01, output_scale=[1, 5, 2]).condition(X, y)
    joint, expected = posterior.joint(SETS, observed=True), np.zeros((9, 9))
    for output, scale in enumerate([1, 5, 2]):
        seen = ~np.isnan(y[:, output])
        dense = Dense(matern(2.5, 0.4, scale**2), X[seen], y[seen, output], 0.01 * scale**2)
        expected[output::3, output::3] = dense.covariance(SETS[1, 1]) + 0.01 * scale**2 * np.eye(3)
        close(joint.mean[1, 1, output::3], dense.mean(SETS[1, 1]), atol=1e-9)
    close(joint.covariance_matrix[1, 1], expected, atol=1e-9)


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
@pytest.mark.parametrize("noise", [0.0, 0.01])
def test_gradients_are_finite_at_training_rows_and_duplicates(nu, noise):
    sets = torch.tensor(np.stack([X[[0, 0, 1]], Z[[2, 2, 2]]]), requires_grad=True)
    joint = tg.GP(K.Matern(0.4, nu=nu), noise_variance=noise).condition(X, Y).joint(sets)
    (gradient,) = torch.autograd.grad(joint.mean.sum() + joint.covariance_matrix.square().sum(), sets)
    assert gradient.isfinite().all() and gradient.any()


def test_a_small_memory_limit_changes_nothing_and_too_large_a_result_is_refused():
    sets, found = torch.tensor(np.random.default_rng(0).random((300, 3, 2)), requires_grad=True), []
    for limit in None, "500kB":
        posterior = tg.GP(K.Matern(0.4), noise_variance=0.01).condition(X, Y, memory_limit=limit)
        covariance = posterior.joint(sets).covariance_matrix
        found.append((covariance, *torch.autograd.grad(covariance.square().sum(), sets)))
    for small, whole in zip(*found, strict=True):
        close(small, whole, atol=1e-12)
    with pytest.raises(tg.MemoryLimitError, match="300 set"):
        posterior.joint(sets.repeat(1, 20, 1))


@pytest.mark.parametrize("shape", [(0, 3), (2, 0)])
def test_empty_sets_keep_their_shape(shape):
    joint = conditioned("cholesky").joint(np.zeros((*shape, 2)))
    assert (joint.mean.shape, joint.covariance_matrix.shape) == (shape, (*shape, shape[1]))


def test_what_is_not_gaussian_is_refused():
    with pytest.raises(tg.InputError, match="latent"):
        tg.GP(noise_variance=0.1, transform=tg.transforms.Log()).condition(X, np.exp(Y)).joint(SETS)
    with pytest.raises(tg.InputError, match="StudentT"):
        tg.GP(noise_variance=0.1, noise=tg.noise.StudentT()).condition(X, Y).joint(SETS, observed=True)
    with pytest.raises(tg.InputError, match="3 column"):
        conditioned("cholesky").joint(np.zeros((2, 2, 3)))
