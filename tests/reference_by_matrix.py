"""Dense NumPy formulas that share no code with torchgp, and the comparisons that the tests here have in common."""

import numpy as np
import torch
from scipy.spatial.distance import cdist
from scipy.stats import Covariance, multivariate_normal

DEVICES = ["cpu", *(["cuda"] if torch.cuda.is_available() else [])]


def wendland(a, b, radius, q=2):
    r, j = cdist(a / radius, b / radius), a.shape[1] // 2 + q + 1
    polynomial = [
        1,
        (j + 1) * r + 1,
        ((j**2 + 4 * j + 3) * r**2 + (3 * j + 6) * r + 3) / 3,
        ((j**3 + 9 * j**2 + 23 * j + 15) * r**3 + (6 * j**2 + 36 * j + 45) * r**2 + (15 * j + 45) * r + 15) / 15,
    ][q]
    return np.maximum(1 - r, 0) ** (j + q) * polynomial


def matern(a, b, lengthscale):
    z = np.sqrt(5) * cdist(a / lengthscale, b / lengthscale)
    return (1 + z + z**2 / 3) * np.exp(-z)


def squared_exponential(a, b, lengthscale):
    return np.exp(-cdist(a / lengthscale, b / lengthscale, "sqeuclidean") / 2)


def targets(x, random):
    return np.sin(6 * x[:, 0]) * np.cos(4 * x[:, -1]) + 0.1 * random.normal(size=len(x))


def shuffled_grid(random, *sizes):
    axes = np.meshgrid(*(random.random(size) for size in sizes))
    return random.permutation(np.stack([axis.ravel() for axis in axes], 1))


def dense_posterior(covariance, x, y, noise, new):
    """The mean, covariance, likelihood and leave-one-out variances of a GP with mean 0."""
    noisy = covariance(x, x) + np.diag(np.broadcast_to(noise, len(x)))
    root = np.linalg.cholesky(noisy)
    inverse = np.linalg.inv(root)
    cross, likelihood = (
        covariance(new, x) @ inverse.T,
        multivariate_normal(cov=Covariance.from_cholesky(root)).logpdf(y),
    )
    return cross @ (inverse @ y), covariance(new, new) - cross @ cross.T, likelihood, 1 / (inverse**2).sum(0)


def assert_close(actual, expected, tolerance=1e-8):
    """Relative to the largest expected value."""
    actual, expected = (np.asarray(torch.as_tensor(each, device="cpu").detach()) for each in (actual, expected))
    assert actual.shape == expected.shape
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * np.abs(expected).max())


def assert_equals_dense(posterior, covariance, x, y, noise, new, tolerance=1e-8):
    mean, joint, likelihood, left_out = dense_posterior(covariance, x, y, noise, new)
    prediction = posterior.predict(new)
    assert_close(prediction.mean, mean, tolerance)
    np.testing.assert_allclose(prediction.variance, joint.diagonal(), rtol=tolerance)
    assert_close(posterior.covariance(new), joint, tolerance)
    assert_close(posterior.log_marginal_likelihood, likelihood, tolerance)
    assert_close(posterior.leave_one_out().observed_variance, left_out, tolerance)
    assert posterior.report.residual < tolerance


def likelihood_gradient(gp, x, y, inputs=False, **options):
    """For all hyperparameters and the targets, and with `inputs` for x too, as one vector."""
    x, y = torch.tensor(x, requires_grad=inputs), torch.tensor(y, requires_grad=True)
    value = gp.log_marginal_likelihood(x, y, **options)
    leaves = [leaf for leaf in (*gp.parameters(), x, y) if leaf.requires_grad]
    return torch.cat([part.flatten() for part in torch.autograd.grad(value, leaves, materialize_grads=True)])
