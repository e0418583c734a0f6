"""The piecewise polynomial's values, derivatives and starting radius."""

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist

import torchgp as tg
from tests.reference_by_matrix import assert_close, wendland
from torchgp.kernels import PiecewisePolynomial
from torchgp.runtime.randomness import Random


@pytest.mark.parametrize(("dimensions", "expected"), [(1, 0.171875), (2, 0.108073), (3, 0.108073)])
def test_the_value_inside_the_support(dimensions, expected):
    x = np.zeros((2, dimensions))
    x[1, 0] = 0.5
    assert PiecewisePolynomial(1.0, q=2)(x).to_dense()[0, 1].item() == pytest.approx(expected, abs=5e-7)


@pytest.mark.parametrize("q", range(4))
@pytest.mark.parametrize("dimensions", [1, 2, 5])
def test_it_is_the_books_formula_and_a_covariance(q, dimensions, random):
    x = random.random((200, dimensions))
    matrix = PiecewisePolynomial(0.7, q=q)(x).to_dense().detach().numpy()
    assert_close(matrix, wendland(x, x, 0.7, q), 1e-12)
    assert (matrix[cdist(x, x) > 0.7] == 0).all()
    assert np.linalg.eigvalsh(matrix).min() > -1e-12


def test_the_exponent_counts_only_the_columns_seen(random):
    x = random.random((20, 5))
    assert_close(PiecewisePolynomial(0.7, columns=[3])(x).to_dense(), wendland(x[:, 3:4], x[:, 3:4], 0.7), 1e-12)


@pytest.mark.parametrize("q", range(4))
@pytest.mark.parametrize("dimensions", [1, 2])
def test_derivatives_equal_finite_differences(q, dimensions, random):
    kernel, (a, b) = PiecewisePolynomial(0.6, q=q), torch.tensor(random.random((2, 5, dimensions)), requires_grad=True)
    assert torch.autograd.gradcheck(kernel.dense, (a, b))
    assert torch.autograd.gradgradcheck(kernel.dense, (a, b))


def test_the_mixed_derivative_at_distance_zero():
    # In one dimension, q = 1 gives (1 − r)³ (3r + 1) = 1 − 6r² + …
    a, b = (torch.zeros(1, 1, dtype=torch.float64, requires_grad=True) for _ in range(2))
    (slope,) = torch.autograd.grad(PiecewisePolynomial(1.0, q=1).dense(a, b), a, create_graph=True)
    assert torch.autograd.grad(slope, b)[0].item() == pytest.approx(12)


@pytest.mark.parametrize("q", range(4))
@pytest.mark.parametrize("dimensions", [1, 2, 5, 30])
def test_random_frequencies_have_the_kernel_as_their_mean_wave(q, dimensions):
    frequencies = PiecewisePolynomial(q=q).draw_frequencies(40_000, dimensions, Random(0, torch.device("cpu")))
    lags = np.outer([0.002, 0.02, 0.05, 0.1, 0.2, 0.5, 0.9, 1.5], np.full(dimensions, dimensions**-0.5))
    waves = np.cos(lags @ frequencies.numpy().T)
    assert (abs(waves.mean(1) - wendland(lags, 0 * lags[:1], 1.0, q)[:, 0]) < 4 * waves.std(1) / 200).all()


@pytest.mark.parametrize("q", [-1, 4, 1.5, True, "2", None])
def test_other_orders_are_refused(q):
    with pytest.raises(tg.InputError, match="q must be"):
        PiecewisePolynomial(q=q)


@pytest.mark.parametrize("dimensions", [1, 2, 4])
def test_an_unset_radius_starts_at_a_few_dozen_neighbours_in_any_units(dimensions, random):
    x = random.random((1500, dimensions)) * 1000.0 ** np.arange(dimensions) + 1e6
    gp = tg.GP(PiecewisePolynomial())
    gp.fit(x, random.normal(size=1500), training=tg.Training(steps=0, rescale=False))
    scaled = x / gp.kernel.lengthscale.detach().numpy()
    assert 24 <= np.median((cdist(scaled, scaled) < 1).sum(1)) <= 38
