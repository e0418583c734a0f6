import numpy as np
import pandas as pd
import pytest
from scipy import special

import torchgp as tg
from torchgp import kernels as K
from torchgp.analysis import nystrom_eigensystem, squared_exponential_eigensystem


def quantiles(count):
    return (np.arange(count) + 0.5) / count


def test_the_analytic_system_solves_the_integral_equation_and_is_orthonormal():
    kernel, std, mean = K.SquaredExponential([0.9, 2.0], variance=3), [0.7, 1.1], [5.0, -1.0]
    system = squared_exponential_eigensystem(kernel, std, 12, mean=mean)
    nodes, weights = special.roots_hermitenorm(70)
    x = np.stack(np.meshgrid(nodes, nodes), -1).reshape(-1, 2) * std + mean
    weights, at = np.outer(weights, weights).ravel() / (2 * np.pi), np.array([[5.2, 0.0], [4.0, -2.5]])
    values = system.eigenfunctions(x).numpy()
    np.testing.assert_allclose(values.T * weights @ values, np.eye(12), atol=1e-10)
    transformed = kernel(at, x).to_dense().detach().numpy() * weights @ values
    np.testing.assert_allclose(transformed, system.eigenfunctions(at) * system.eigenvalues, atol=1e-10)
    assert (system.eigenvalues.diff() <= 0).all()
    full = squared_exponential_eigensystem(kernel, std, 600, mean=mean)
    features = full.eigenfunctions(at) * full.eigenvalues.sqrt()
    np.testing.assert_allclose(features @ features.T, kernel(at).to_dense().detach(), atol=1e-10)


def test_nystrom_tends_to_the_analytic_system():
    kernel, at = K.SquaredExponential(6**-0.5), np.linspace(-0.8, 0.8, 9)  # The book's a = 1 and b = 3.
    exact, errors = squared_exponential_eigensystem(kernel, 0.5, 4), []
    np.testing.assert_allclose(exact.eigenvalues, (2 / (4 + 7**0.5)) ** 0.5 * (3 / (4 + 7**0.5)) ** np.arange(4))
    for rows in (15, 150, 1500):
        estimate = nystrom_eigensystem(kernel, 0.5 * special.ndtri(quantiles(rows)), 4)
        errors.append((estimate.eigenvalues / exact.eigenvalues - 1).abs().max())
    assert errors[2] < errors[1] / 10 < errors[0] / 100
    assert errors[2] < 1e-4
    np.testing.assert_allclose(estimate.eigenfunctions(at).abs(), exact.eigenfunctions(at).abs(), atol=1e-3)


def test_nystrom_finds_the_sines_of_the_brownian_bridge():
    system, k, at = (
        nystrom_eigensystem(K.BrownianBridge(), quantiles(400), 3),
        np.arange(1, 4),
        np.array([[0.1], [0.6]]),
    )
    np.testing.assert_allclose(system.eigenvalues, (np.pi * k) ** -2, rtol=1e-4)
    np.testing.assert_allclose(system.eigenfunctions(at).abs(), 2**0.5 * abs(np.sin(np.pi * k * at)), atol=1e-4)


def test_a_degenerate_kernel_has_few_eigenvalues():
    system = nystrom_eigensystem(K.BagOfCharacters(), ["a", "bb", "a", "bb"], 4)
    np.testing.assert_allclose(system.eigenvalues, [2, 0.5])
    np.testing.assert_allclose(system.eigenfunctions(["aab"]), [[0.5**0.5, 8**0.5]])


def test_bad_requests_are_refused():
    with pytest.raises(tg.InputError, match="at most 3 eigenvalues"):
        nystrom_eigensystem(K.Matern(), [0.0, 1.0, 2.0])
    with pytest.raises(tg.InputError, match="takes a SquaredExponential"):
        squared_exponential_eigensystem(K.Matern())
    with pytest.raises(tg.InputError, match="take 1 column"):
        squared_exponential_eigensystem(K.SquaredExponential()).eigenfunctions([[0.0, 1.0]])


def test_eigenfunctions_match_a_frames_columns_by_name(random):
    x = pd.DataFrame(random.normal(size=(30, 2)), columns=["a", "b"])
    kernel = K.Matern([0.5, 5.0])
    matrix = kernel(x).to_dense().detach().numpy()
    system = nystrom_eigensystem(kernel, x[["b", "a"]], 3)
    values = system.eigenfunctions(x).numpy()
    np.testing.assert_allclose(matrix @ values / len(x), values * system.eigenvalues.numpy(), atol=1e-10)
