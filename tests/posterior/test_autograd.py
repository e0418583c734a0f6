"""Derivatives are right, or they are refused."""

import numpy as np
import pytest
import torch
from torch.autograd.functional import hessian, jacobian

import torchgp as tg
from tests.operators.test_operators import Largest
from tests.reference import Dense, close, matern, surface
from torchgp import kernels as K

X, Y, Z = surface(60, queries=3)


def at(x=Z):
    return torch.tensor(x, requires_grad=True)


def model(kernel=None, **options):
    return tg.GP(kernel or K.Matern(0.4), noise_variance=0.01, **options)


def differences(function, x, step=1e-5):
    """d function(x)[i] / d x[i, d]."""
    return np.stack([(function(x + shift) - function(x - shift)) / (2 * step) for shift in step * np.eye(2)], 1)


@pytest.mark.parametrize("solver", ["cholesky", "cg"])
@pytest.mark.parametrize(
    "transform",
    [torch.func.jacrev, torch.func.jacfwd, lambda function: lambda x: jacobian(function, x, vectorize=True)],
    ids=["jacrev", "jacfwd", "vectorized"],
)
def test_torchs_transforms(transform, solver):
    posterior, dense = model().condition(X, Y, solver=solver), Dense(matern(2.5, 0.4), X, Y, 0.01)
    for found, expected in ((posterior.mean, dense.mean), (lambda x: posterior.predict(x).variance, dense.variance)):
        close(transform(found)(torch.tensor(Z)).sum(0), differences(expected, Z), atol=1e-4)


def test_second_derivatives_of_a_variance():
    posterior, dense = model().condition(X, Y), Dense(matern(2.5, 0.4), X, Y, 0.01)
    expected = [differences(lambda x, d=d: differences(dense.variance, x, 1e-4)[:, d], Z[:1], 1e-4)[0] for d in (0, 1)]
    for found in (hessian, lambda function, x: torch.func.hessian(function)(x)):
        close(found(lambda x: posterior.predict(x).variance.sum(), torch.tensor(Z[:1]))[0, :, 0], expected, atol=1e-5)


def test_second_derivatives_of_the_likelihood():
    gp = model(mean=0.0)
    inverse = np.linalg.inv(Dense(matern(2.5, 0.4), X, Y, 0.01).matrix)
    close(hessian(lambda y: gp.log_marginal_likelihood(X, y), torch.tensor(Y)), -inverse, atol=1e-8)
    found = hessian(lambda v: gp.log_marginal_likelihood(X, Y, known_noise_variance=v), torch.zeros((), dtype=float))
    close(found, np.trace(inverse @ inverse) / 2 - Y @ inverse @ inverse @ inverse @ Y, rtol=1e-8)
    raw = gp.kernel.hyperparameters["lengthscale"].raw
    (slope,) = torch.autograd.grad(gp.log_marginal_likelihood(X, Y), raw, create_graph=True)
    low, middle, high = (Dense(matern(2.5, 0.4 * np.exp(h)), X, Y, 0.01, 0.0).likelihood for h in (-1e-3, 0, 1e-3))
    close(torch.autograd.grad(slope, raw)[0], (low - 2 * middle + high) / 1e-6, rtol=1e-4)


@pytest.mark.parametrize(
    "total",
    [
        lambda k: model(k).log_marginal_likelihood(X, Y, approximation="vecchia"),
        lambda k: model(k).log_marginal_likelihood(X, Y, memory_limit="1MB"),
        lambda k: (k(X) @ torch.tensor(Y)).sum(),
        lambda k: ((k(X) * k(X)) @ torch.tensor(Y)).sum(),
    ],
)
def test_a_second_derivative_that_is_out_of_reach_is_refused(total):
    kernel = K.Matern(0.4)
    raw = kernel.hyperparameters["lengthscale"].raw
    (slope,) = torch.autograd.grad(total(kernel), raw, create_graph=True)
    close(slope, torch.autograd.grad(total(kernel), raw)[0], rtol=1e-9)
    with pytest.raises(tg.InputError, match="no second derivatives"):
        slope.backward()


def test_a_decay_refuses_its_second_derivative():
    kernel = K.Substring(0.5)
    raw = kernel.hyperparameters["decay"].raw
    (slope,) = torch.autograd.grad(kernel(["abab", "bab"]).to_dense().sum(), raw, create_graph=True)
    with pytest.raises(tg.InputError, match="no second derivatives"):
        slope.backward()


def test_the_deviation_has_a_finite_slope_at_noise_free_rows():
    x = at(X[:10])
    tg.GP(K.Matern(0.4), noise_variance=0).condition(X, Y).predict(x).std.sum().backward()
    assert x.grad.isfinite().all()


def test_samples_of_a_singular_covariance_refuse_a_derivative():
    draws = model(K.SquaredExponential(1.0)).condition(X, Y).sample(at(X), seed=0)
    with pytest.raises(tg.InputError, match="singular"):
        draws.sum().backward()


def test_prior_samples_follow_x():
    assert torch.autograd.gradcheck(lambda x: model().sample(x, 2, seed=0), at())


def test_cg_slopes_of_tiny_variances():
    x, y, z = surface(400, queries=4)
    gp, slopes = tg.GP(K.SquaredExponential(0.3), noise_variance=1e-6), []
    for solver in ("cholesky", tg.solvers.CG(rank=60, neighbours=30)):
        slopes.append(torch.autograd.grad(gp.condition(x, y, solver=solver).predict(z := at(z)).std.log().sum(), z)[0])
        z = z.detach().numpy()
    close(slopes[1], slopes[0], atol=5e-3 * slopes[0].abs().max().item())


def test_the_graph_stays_within_the_memory_limit():
    x, y, z = surface(3000, queries=400)
    posterior, z = model(K.PiecewisePolynomial(0.03)).condition(x, y, memory_limit="20MB"), at(z)
    with Largest() as largest:
        posterior.predict(z).std.sum().backward()
    assert 8 * largest.entries < 2e6 and z.grad.abs().sum() > 0


class Detached(K.Kernel):
    def evaluate(self, x1, x2):
        return (-(x1.detach()[:, None] - x2.detach()).square().sum(-1)).exp()


@pytest.mark.parametrize(
    "gp",
    [
        model(Detached()),
        model(K.Warped(K.Matern(0.4), lambda x: x.detach().sin())),
        model(K.Warped(K.Matern(0.4), lambda x: x + x.detach().sin())),
        model(K.Rescaled(K.Matern(0.4), lambda x: torch.from_numpy(np.exp(x.numpy()[:, 0])))),
        model(mean=lambda x: x[:, 0] + x[:, 1].detach()),
        model(mean=tg.means.Basis(lambda x: x.detach())),
    ],
)
def test_code_that_cuts_the_graph_is_refused(gp):
    posterior = gp.condition(X, Y)
    assert posterior.mean(at()).isfinite().all()
    for call in (
        lambda: posterior.mean(at()).sum().backward(),
        lambda: posterior.covariance(at()).sum().backward(),
        lambda: posterior.gradient(Z),
        lambda: gp.log_marginal_likelihood(at(X), Y).backward(),
    ):
        with pytest.raises(tg.InputError, match="outside torch"):
            call()


@pytest.mark.parametrize("warp", [torch.floor, torch.relu, lambda x: x.float().tanh(), lambda x: (x - 1.7e9) / 3])
def test_code_that_autograd_follows_is_accepted(warp):
    x = X + 1.7e9 * (warp(torch.zeros(1)) < 0).item()
    z = at(x[:3] + 0.01)
    model(K.Warped(K.Matern(0.4), warp)).condition(x, Y).mean(z).sum().backward()
    assert z.grad.isfinite().all()


def test_a_hyperparameter_that_is_read_outside_torch_is_refused():
    class Read(K.Kernel):
        def __init__(self, **options):
            super().__init__(**options)
            self.declare("rate", 2.0)

        def evaluate(self, x1, x2):
            return (-self.rate.item() * (x1[:, None] - x2).square().sum(-1)).exp()

    for call in (lambda: model(Read()).fit(X, Y), lambda: model(Read()).log_marginal_likelihood(X, Y).backward()):
        with pytest.raises(tg.InputError, match="uses rate outside torch"):
            call()
    assert model(Read(fixed=["rate"])).fit(X, Y).history.losses
