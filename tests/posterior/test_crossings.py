"""Features that are each tested alone elsewhere, used together."""

import copy
import pickle

import numpy as np
import pytest
import torch
from torch import nn

import torchgp as tg
from torchgp import kernels as K, means

generator = np.random.default_rng(0)
X, NEW = generator.uniform(0, 5, (40, 2)), torch.tensor(generator.uniform(0, 5, (70, 2)))
Y = np.sin(X[:, 0]) + X[:, 1] + 0.1 * generator.normal(size=40)
CODED = np.c_[X[:, 0], X[:, 1].round()]


def squared_distances(a, b):
    return (a[:, None] - b[None]).square().sum(-1)


class Own(K.Kernel):
    def __init__(self, formula, lengthscale):
        super().__init__()
        self.formula = formula
        self.declare("lengthscale", lengthscale)

    def evaluate(self, x1, x2):
        return self.formula(x1, x2, self.lengthscale)


def tilted(a, b, lengthscale):
    return torch.exp(-squared_distances(a, b) / lengthscale**2) + a @ b.T


def expanded(a, b, lengthscale):
    a, b = a / lengthscale, b / lengthscale
    return torch.exp(-(a.square().sum(1)[:, None] + b.square().sum(1) - 2 * a @ b.T).clamp(min=0))


class Doubled(K.Linear):
    def evaluate(self, x1, x2):
        return 2 * x1 @ x2.T


def assert_predicts_like(module, posterior):
    for x in (NEW, NEW[:1]):
        expected = posterior.predict(x)
        torch.testing.assert_close(module(x), (expected.mean, expected.variance, expected.observed_variance))


@pytest.mark.parametrize(
    "kernel",
    [Own(tilted, 1.0), Own(tilted, 1.0) * K.Matern(2.0) + K.Linear(1e6), Doubled(1.0) + K.Matern(1.0)],
    ids=["alone", "combined", "subclass"],
)
def test_a_users_kernel_is_exported_for_any_number_of_rows(kernel):
    posterior = tg.GP(kernel, noise_variance=0.1).condition(X, Y)
    program = torch.export.export(posterior.predictor(), (NEW[:5],), dynamic_shapes=({0: torch.export.Dim("rows")},))
    assert_predicts_like(program.module(), posterior)


def test_a_predictor_can_be_pickled_and_copied():
    kernel = K.Warped(K.Matern(1.0), lambda x: 1 / (1 + x)) + K.Linear(1.0)
    posterior = tg.GP(kernel, mean=means.Polynomial(1), noise_variance=0.1).condition(X, Y)
    assert_predicts_like(pickle.loads(pickle.dumps(copy.deepcopy(posterior.predictor()))), posterior)


def test_a_mean_that_branches_beyond_the_data_is_not_exported():
    def capped(x):
        return x[:, 0].clamp(max=10) if x.max() > 10 else x[:, 0]

    with pytest.raises(tg.InputError, match="depends on the input's values"):
        tg.GP(K.Matern(1.0), mean=capped, noise_variance=0.1).condition(X, Y).predictor()


def test_a_mean_that_only_checks_its_input_is_exported():
    def checked(x):
        if (x < 0).any():
            raise ValueError(f"{x.min().item()} is negative.")
        return x[:, 0].sqrt()

    posterior = tg.GP(K.Matern(1.0), mean=checked, noise_variance=0.1).condition(X, Y)
    assert_predicts_like(posterior.predictor(), posterior)


class Embedded(nn.Module):
    def __init__(self):
        super().__init__()
        self.table = nn.Parameter(torch.arange(6.0).cos())

    def forward(self, x):
        return x[:, 0] + self.table[x[:, 1].long()]


@pytest.mark.parametrize("parts", [{"mean": Embedded()}, {"kernel": K.Warped(K.Matern(1.0), Embedded())}])
def test_a_column_of_codes_does_not_bar_slopes_in_the_others(parts):
    posterior = tg.GP(**parts, noise_variance=0.1).condition(CODED, Y)
    at, step = torch.tensor([[2.2, 3.0]], dtype=torch.float64), torch.tensor([1e-5, 0], dtype=torch.float64)
    difference = (posterior.mean(at + step) - posterior.mean(at - step)) / 2e-5
    (slope,) = torch.autograd.grad(posterior.mean(at.requires_grad_()).sum(), at)
    torch.testing.assert_close(slope[:, 0], difference, rtol=1e-6, atol=0)


@pytest.mark.parametrize("offset", [0, 2000])
@pytest.mark.parametrize("lengthscale", [0.003, 0.01, 0.03])
def test_rounding_in_a_users_formula_is_not_taken_for_a_cut_graph(lengthscale, offset):
    gp = tg.GP(Own(expanded, lengthscale), noise_variance=0.1)
    gp.log_marginal_likelihood(X + np.array([offset, 0]), Y).backward()


@pytest.mark.parametrize("lengthscale", [0.02, 0.1])
def test_a_short_lengthscale_outside_torch_is_refused(lengthscale):
    x = np.random.default_rng(1).uniform(0, 10, (600, 2))
    kernel = Own(lambda a, b, scale: torch.exp(-squared_distances(a, b) / scale.item() ** 2), lengthscale)
    with pytest.raises(tg.InputError, match="lengthscale outside torch"):
        tg.GP(kernel, noise_variance=0.1).log_marginal_likelihood(x, x[:, 0]).backward()


def test_a_narrow_kernel_that_detaches_its_rows_is_refused():
    kernel = Own(lambda a, b, scale: torch.exp(-squared_distances(a, b).detach() / scale**2), 0.003)
    posterior = tg.GP(kernel, noise_variance=0.1).condition(X, Y)
    with pytest.raises(tg.InputError, match="slope in x"):
        posterior.mean(torch.tensor(X[:2] + 0.001, requires_grad=True)).sum().backward()


@pytest.mark.parametrize(("solver", "offset"), [("cholesky", 1.7e9), ("cg", 1.7e9), ("cg", 1e6)])
def test_a_basis_that_repeats_large_features_is_refused(solver, offset):
    x = offset + np.random.default_rng(0).uniform(0, 8, 34)
    gp = tg.GP(K.SquaredExponential(1.0) + K.Linear(1.0), mean=tg.means.Polynomial(1), noise_variance=0.01)
    for call in (gp.condition, gp.log_marginal_likelihood):
        with pytest.raises(tg.NumericalError, match="repeats a very large term"):
            call(x, np.sin(x), solver=solver)


@pytest.mark.parametrize(
    "kernel", [K.BagOfWords() + 1, (K.Spectrum(1) + 1) * (K.BagOfWords() + 1), (K.Spectrum(1) + 1) ** 2]
)
def test_strings_plus_constants(kernel):
    words, y = ["a b", "b c", "c", "a a"], np.array([1.0, 0, -1, 2])
    posterior, matrix = (
        tg.GP(kernel, mean=0.0, noise_variance=0.1).condition(words, y),
        kernel(words).to_dense().detach().numpy(),
    )
    np.testing.assert_allclose(
        sum(term.mean for term in posterior.terms(words)),
        matrix @ np.linalg.solve(matrix + 0.1 * np.eye(4), y),
        atol=1e-10,
    )


def test_kernels_that_use_vmap_are_exported():
    class Gaussian(nn.Module):
        def __init__(self):
            super().__init__()
            self.centre = nn.Parameter(torch.zeros(X.shape[1]))

        def forward(self, x):
            return -(x - self.centre).square().sum(-1)

    for kernel in (K.Fisher(Gaussian()), K.Warped(K.Matern(1.0), torch.vmap(torch.sin))):
        posterior = tg.GP(kernel, noise_variance=0.1).condition(X, Y)
        assert_predicts_like(posterior.predictor(), posterior)
