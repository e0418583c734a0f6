"""A subclass of a built-in kernel with a formula of its own must not take its parent's short cuts."""

import numpy as np
import pytest

import torchgp as tg
from tests.reference import Dense, close, distance
from torchgp import kernels as K

GRID = np.stack(np.meshgrid(np.linspace(0.1, 1, 7), np.linspace(0.1, 1, 6)), -1).reshape(-1, 2)
Y, Z = np.sin(4 * GRID.sum(1)), np.random.default_rng(0).random((4, 2))
RADIAL = [K.SquaredExponential, K.Matern, K.RationalQuadratic, K.PiecewisePolynomial, K.Bessel]
OTHERS = [K.Periodic, K.Cosine, K.Linear, K.Constant, K.Polynomial, K.NeuralNetwork]
PARENTS = [*((kind, 0.2) for kind in RADIAL), *((kind,) for kind in OTHERS), (K.Sum, [K.Matern(), K.Linear()])]


def assert_is(kernel, formula):
    tg.check_kernel(kernel, GRID)
    posterior, dense = tg.GP(kernel, noise_variance=0.01).condition(GRID, Y), Dense(formula, GRID, Y, 0.01)
    close(posterior.mean(Z), dense.mean(Z), atol=1e-8)
    close(posterior.predict(Z).variance, dense.variance(Z), atol=1e-9)
    with pytest.raises(tg.InputError, match="random features"):
        posterior.sample_functions()
    with pytest.raises(tg.InputError, match="does not apply"):
        posterior.gp.condition(GRID, Y, solver="kronecker")


@pytest.mark.parametrize("parent", RADIAL)
def test_a_new_profile(parent):
    class Own(parent):
        def profile(self, r2):
            return (1 + r2).rsqrt()

    assert_is(Own(0.01), lambda a, b: (1 + distance(a, b, 0.01) ** 2) ** -0.5)


@pytest.mark.parametrize("parent", PARENTS, ids=lambda parent: parent[0].__name__)
def test_a_new_evaluate_that_builds_on_the_parents(parent):
    kind, *arguments = parent

    class Modulates:
        def evaluate(self, x1, x2):
            return super().evaluate(x1, x2) + x1[:, :1] * x2[:, 0] * (-(x1[:, None] - x2).abs().sum(-1)).exp()

    class Own(Modulates, kind):
        pass

    def formula(a, b):
        return kind(*arguments)(a, b).to_dense().detach().numpy() + np.outer(a[:, 0], b[:, 0]) * np.exp(
            -abs(a[:, None] - b).sum(-1)
        )

    assert_is(Own(*arguments), formula)
    assert Own(*arguments).differentiability() == 0


def test_a_profile_can_call_its_parents():
    class Squared(K.Matern):
        def profile(self, r2):
            return super().profile(r2) ** 2

    close(Squared(0.3)(GRID).to_dense(), K.Matern(0.3)(GRID).to_dense() ** 2, atol=1e-14)


def test_kernels_that_take_a_profile_apart_refuse_a_new_evaluate():
    class Own(K.Matern):
        def evaluate(self, x1, x2):
            return x1 @ x2.T

    for wrapper in (K.Additive, K.PaciorekSchervish, K.Periodized):
        with pytest.raises(tg.InputError):
            wrapper(Own(1.0))


def test_a_subclass_with_the_same_formula_keeps_everything():
    class Rough(K.Matern):
        def __init__(self, **options):
            super().__init__(nu=1.5, **options)

    assert Rough().differentiability() == 1
    assert tg.GP(Rough(), noise_variance=0.1).condition(GRID, Y).sample_functions(features=4)(Z).shape == (1, 4)


def test_minibatches_see_the_gradient_through_the_parents_evaluate():
    class Same(K.Matern):
        def evaluate(self, x1, x2):
            return super().evaluate(x1, x2)

    training = tg.Training(objective="neighbours", neighbours=8, steps=5, group_neighbours=0)
    found, expected = (tg.GP(kind(0.1)).fit(GRID, Y, training=training).gp.kernel for kind in (Same, K.Matern))
    close(found.lengthscale, expected.lengthscale, rtol=1e-6)
