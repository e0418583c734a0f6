import math

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import integrate, special

import torchgp as tg
from torchgp import kernels as K
from torchgp.analysis import equivalent_kernel, spectral_density, upcrossing_rate


def disguised(kernel):
    """The same function in a form that has no closed-form spectrum."""
    return kernel**1


@pytest.mark.parametrize("dimensions", [1, 2, 3])
@pytest.mark.parametrize(
    "kernel",
    [
        K.SquaredExponential(0.7, variance=2),
        K.Matern(0.7, nu=2.3),
        K.RationalQuadratic(0.7, alpha=3.2),
        K.RationalQuadratic(0.7, alpha=1.2),
        K.Bessel(0.7, nu=4.5),
        K.PiecewisePolynomial(1.4, q=3),
        K.SquaredExponential(1.0) * K.RationalQuadratic(0.7) + 3 * K.SquaredExponential(0.5),
    ],
    ids=repr,
)
def test_spectra_transform_back_to_their_kernels(kernel, dimensions):
    """4.7, on panels that shrink towards 0 and that end at the Bessel kernel's band limit."""
    edges = np.concatenate([[0], 4.0 ** np.arange(-8, 0), np.arange(1, 60, 4)]) / (2 * np.pi * 0.7)
    nodes, weights = np.polynomial.legendre.leggauss(14)
    s, weights = ((np.diff(edges)[:, None] * each / 2) for each in (nodes + 1, weights))
    s, r, axis = (s + edges[:-1, None]).ravel(), np.array([[0.3], [0.8], [1.1]]), np.eye(dimensions)[0]
    density = spectral_density(kernel, s[:, None] * axis).numpy()
    waves = special.jv(dimensions / 2 - 1, 2 * np.pi * r * s) * s ** (dimensions / 2) / r ** (dimensions / 2 - 1)
    expected = kernel(r * axis, 0 * axis[None]).to_dense().detach()[:, 0]
    np.testing.assert_allclose(2 * np.pi * waves @ (density * weights.ravel()), expected, atol=2e-6)


@pytest.mark.parametrize("dimensions", [1, 2, 5])
@pytest.mark.parametrize(
    "kernel", [K.SquaredExponential(300.0), K.Matern(300.0, nu=0.4), K.RationalQuadratic(300.0, alpha=3)], ids=repr
)
def test_the_numerical_transform_matches_the_closed_forms(kernel, dimensions):
    frequencies = np.outer([0, 1e-4, 0.1, 1, 30, 1e4], np.ones(dimensions)) / 1000
    expected = spectral_density(kernel, frequencies)
    torch.testing.assert_close(
        spectral_density(disguised(kernel), frequencies), expected, rtol=0, atol=1e-8 * expected[0]
    )


def test_known_spectra():
    s = np.array([0.0, 0.05, 0.3, 2.7])
    for kernel, expected in [
        (K.GammaExponential(2.0, gamma=1), 4 / (1 + (4 * np.pi * s) ** 2)),
        (K.PiecewisePolynomial(2.0, q=0), 2 * np.sinc(2 * s) ** 2),
        (disguised(K.RationalQuadratic(alpha=1)), np.pi * 2**0.5 * np.exp(-2 * np.pi * 2**0.5 * s)),
        (K.Bessel(nu=0.5), np.pi * (2 * np.pi * s < 1)),
        (K.RationalQuadratic(alpha=0.5), 2 * special.k0(2 * np.pi * s)),
        (disguised(K.RationalQuadratic(alpha=0.5)), 2 * special.k0(2 * np.pi * s)),
    ]:
        np.testing.assert_allclose(spectral_density(kernel, s), expected, atol=1e-8)


@pytest.mark.parametrize(
    "kernel",
    [
        K.SquaredExponential(metric=[[2.0, -0.9], [-0.9, 1.0]]) * K.Cosine([2.0, 3.0]),
        K.SquaredExponential([1.0, 0.8], loadings=[[0.5], [1.0]], columns=[1, 0]),
        K.SquaredExponential(0.5, columns=1) * K.SquaredExponential(1.2, columns=0) * K.Cosine(4.0, columns=1),
    ],
    ids=repr,
)
def test_anisotropic_spectra_are_the_fourier_transform(kernel):
    lags = np.stack(np.meshgrid(*[np.linspace(-12, 12, 161)] * 2), -1).reshape(-1, 2)
    frequencies = np.array([[0, 0], [0.3, 0.2], [-0.3, 0.2], [0.1, 0.5]])
    values = kernel(lags, np.zeros((1, 2))).to_dense().detach().numpy()[:, 0]
    expected = 0.15**2 * np.cos(2 * np.pi * frequencies @ lags.T) @ values
    np.testing.assert_allclose(spectral_density(kernel, frequencies), expected, atol=1e-10)


def test_a_locally_periodic_spectrum():
    def integrand(lag, s):
        return 2 * np.exp(-(lag**2) / 200 - 2 * np.sin(np.pi * lag) ** 2) * np.cos(2 * np.pi * s * lag)

    lags, s = np.linspace(0, 90, 9001), np.array([[0.0], [0.5], [1.0], [2.01]])
    found = spectral_density(K.SquaredExponential(10) * K.Periodic(), s)
    np.testing.assert_allclose(found, integrate.trapezoid(integrand(lags, s), lags), atol=1e-7)


@pytest.mark.parametrize(
    ("kernel", "message"),
    [
        (K.Linear(), "takes a stationary kernel"),
        (K.Periodic(), "no spectral density"),
        (K.Matern() + 1, "no spectral density"),
        (K.Matern(columns=0), "no spectral density"),
        (K.Bessel(nu=0), "one wavelength"),
        (K.Matern([1, 2]) * K.Matern(), "not isotropic"),
    ],
)
def test_spectra_that_do_not_exist_are_refused(kernel, message):
    with pytest.raises(tg.InputError, match=message):
        spectral_density(kernel, [[0.1, 0.2]])


def test_upcrossing_rates():
    assert upcrossing_rate(K.SquaredExponential(0.3)).item() == pytest.approx(1 / (2 * math.pi * 0.3))
    assert upcrossing_rate(K.Cosine([1.0, 0.25]), column=1, dimensions=2).item() == pytest.approx(4)
    assert upcrossing_rate(K.Matern(nu=0.5)).item() == math.inf
    assert upcrossing_rate(K.Constant()).item() == 0


def test_the_upcrossing_rate_is_what_samples_show():
    kernel, levels = K.Matern(0.05, nu=3.2, variance=4), [0.0, 2.0]
    samples = tg.GP(kernel).sample(np.linspace(0, 1, 400), 3000, seed=0)
    counts = [((samples[:, :-1] < level) & (samples[:, 1:] >= level)).sum().item() / 3000 for level in levels]
    np.testing.assert_allclose(upcrossing_rate(kernel, levels), counts, rtol=0.03)


def test_a_frames_frequencies_are_matched_by_name():
    frequencies = pd.DataFrame({"a": [0.1, 0.3], "b": [0.02, 0.05]})
    kernel = K.SquaredExponential([0.5, 5.0])
    kernel(frequencies)
    exponent = -2 * math.pi**2 * ((0.5 * frequencies["a"]) ** 2 + (5.0 * frequencies["b"]) ** 2)
    found = spectral_density(kernel, frequencies[["b", "a"]])
    np.testing.assert_allclose(found, 2 * math.pi * 0.5 * 5.0 * np.exp(exponent), rtol=1e-12)


def test_the_equivalent_kernel_refuses_what_is_no_kernel():
    with pytest.raises(tg.InputError, match="stationary kernel"):
        equivalent_kernel("matern", [0.0], noise_variance=1.0, density=1.0)
