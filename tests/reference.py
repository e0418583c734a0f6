"""Dense float64 NumPy references. They share no code with torchgp."""

import numpy as np


def rows(x):
    x = np.asarray(x, dtype=float)
    return x.reshape(len(x), -1)


def distance(a, b, lengthscale):
    return np.sqrt((((rows(a)[:, None] - rows(b)[None]) / np.asarray(lengthscale)) ** 2).sum(-1))


def se(lengthscale=1.0, variance=1.0):
    return lambda a, b: variance * np.exp(-0.5 * distance(a, b, lengthscale) ** 2)


def matern(nu, lengthscale=1.0, variance=1.0):
    def kernel(a, b):
        z = np.sqrt(2 * nu) * distance(a, b, lengthscale)
        return variance * {0.5: 1, 1.5: 1 + z, 2.5: 1 + z + z**2 / 3}[nu] * np.exp(-z)

    return kernel


def oscillator(period, quality, variance=1.0):
    """From the two roots of s² + s ω / quality + ω², which must differ."""
    slow, fast = np.roots([1, 1 / quality, 1]).astype(complex) * 2 * np.pi / period

    def kernel(a, b):
        lag = distance(a, b, 1.0)
        return variance * ((fast * np.exp(slow * lag) - slow * np.exp(fast * lag)) / (fast - slow)).real

    return kernel


def linear(variance=1.0):
    return lambda a, b: variance * rows(a) @ rows(b).T


class Dense:
    """The book's 2.22 to 2.30, around a constant mean (the targets' by default)."""

    def __init__(self, kernel, x, y, noise, mean=None):
        self.kernel, self.x = kernel, x
        self.centre = np.mean(y) if mean is None else mean
        self.matrix = kernel(x, x) + np.diag(np.broadcast_to(noise, len(y)))
        self.alpha = np.linalg.solve(self.matrix, y - self.centre)
        log_determinant = np.linalg.slogdet(self.matrix)[1]
        self.likelihood = -0.5 * ((y - self.centre) @ self.alpha + log_determinant + len(y) * np.log(2 * np.pi))

    def mean(self, x):
        return self.centre + self.kernel(x, self.x) @ self.alpha

    def covariance(self, x):
        cross = self.kernel(x, self.x)
        return self.kernel(x, x) - cross @ np.linalg.solve(self.matrix, cross.T)

    def variance(self, x):
        return np.diag(self.covariance(x))


def surface(count, columns=2, noise=0.03, seed=0, queries=30):
    """Noisy values of a smooth function on the unit cube, and query rows."""
    generator = np.random.default_rng(seed)
    x = generator.random((count, columns))
    y = np.sin(6 * x[:, 0]) * np.cos(4 * x[:, -1]) + noise * generator.normal(size=count)
    return x, y, generator.random((queries, columns))


def close(actual, expected, rtol=0.0, atol=0.0):
    actual, expected = (v.detach().cpu().numpy() if hasattr(v, "detach") else np.asarray(v) for v in (actual, expected))
    assert expected.ndim == 0 or actual.shape == expected.shape
    np.testing.assert_allclose(actual, expected, rtol=rtol, atol=atol, equal_nan=False)
