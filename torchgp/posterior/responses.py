"""Joint quantities of one posterior in y's units, whatever its likelihood, as a mixture needs them.

Where y is h(f) plus noise, for a curved h, the function is h(f) moved so that its mean is that of an observation. Its
means and variances are then those of `predict`.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchgp.gaussian.moments import Moments
from torchgp.inputs import Data, as_numbers
from torchgp.likelihoods.distribution import deviation
from torchgp.likelihoods.quadrature import hermite_rule
from torchgp.posterior.joint import Joint
from torchgp.posterior.new_rows import read_rows, read_sets
from torchgp.posterior.posterior import Posterior
from torchgp.posterior.prediction import Prediction

_NODES = 96
_TERMS = 24
# As a share of a column's deviation, on either side of a row.
_SLOPE_STEP = 0.05


def as_rows(posterior: Posterior, x: Data) -> Data:
    """Sets of rows (..., q, D) as one table. A table stays as it is."""
    return x if read_sets(posterior._state, x).x.ndim == 2 else as_numbers(x, "x").flatten(0, -2)


def _hermite_coefficients(posterior: Posterior, prediction: Prediction) -> Tensor:
    """(terms, m) or (terms, m, T): those of h(f) at each row, in the orthonormal Hermite polynomials."""
    f = prediction.distribution
    nodes, weights = hermite_rule(_NODES)
    norms = np.sqrt([float(math.factorial(degree)) for degree in range(_TERMS)])
    projection = np.polynomial.hermite_e.hermevander(nodes, _TERMS - 1) / norms * (weights / weights.sum())[:, None]
    points = f.mean.new_tensor(nodes).reshape(-1, *[1] * f.mean.ndim)
    values = posterior._state.likelihood.response(f.mean + points * deviation(f.variance))
    return torch.tensordot(f.mean.new_tensor(projection.T), values, 1)


def _response_covariance(covariance: Tensor, coefficients: Tensor, variances: Tensor) -> Tensor:
    """Mehler's formula Σₖ aₖ(i) aₖ(j) ρᵢⱼᵏ, from f's (..., s, s). What the series leaves out goes on the diagonal."""
    deviations = deviation(covariance.diagonal(dim1=-2, dim2=-1).clamp(min=0))
    products = deviations[..., :, None] * deviations[..., None, :]
    correlation = (covariance / products.where(products > 0, 1.0)).clamp(-1, 1)
    total = torch.zeros_like(covariance)
    for coefficient in coefficients[1:].flip(0):
        total = correlation * (total + coefficient[..., :, None] * coefficient[..., None, :])
    return total.diagonal_scatter(variances, dim1=-2, dim2=-1)


def covariance(posterior: Posterior, x: Data) -> Moments:
    """The means (T, m) and the covariances (T, m, m), with no first dimension if y was a vector."""
    is_linear = posterior._state.likelihood.linear
    matrix = posterior.latent.covariance(x).movedim((0, 1), (-2, -1))
    if is_linear:
        return Moments(posterior.mean(x).movedim(0, -1), matrix)
    prediction = posterior.predict(x)
    coefficients = _hermite_coefficients(posterior, prediction).movedim(1, -1)
    variances = prediction.variance.movedim(0, -1)
    return Moments(prediction.mean.movedim(0, -1), _response_covariance(matrix, coefficients, variances))


def joint(posterior: Posterior, x: Data) -> Joint:
    """The moments of `Posterior.joint`."""
    of_f = posterior.latent.joint(x)
    if posterior._state.likelihood.linear:
        return of_f
    prediction = posterior.predict(as_rows(posterior, x))
    shape = of_f.mean.shape
    coefficients = _hermite_coefficients(posterior, prediction).reshape(_TERMS, *shape)
    matrix = _response_covariance(of_f.covariance_matrix, coefficients, prediction.variance.reshape(shape))
    return Joint(prediction.mean.reshape(shape), matrix)


def noise_covariance(posterior: Posterior, x: Data) -> Tensor:
    """`Posterior.noise_covariance`. Noise that is not Gaussian is taken as independent between outputs."""
    state = posterior._state
    if state.likelihood.linear and state.likelihood.conjugate:
        return posterior.noise_covariance(x)
    prediction = posterior.predict(as_rows(posterior, x))
    batch = read_sets(state, x).x.shape[:-2]
    return (prediction.observed_variance - prediction.variance).clamp(min=0).reshape(*batch, -1).diag_embed()


def sample(posterior: Posterior, x: Data, count: int, seed: int) -> Tensor:
    """Of h(f), where `Posterior.sample` would go on to draw counts."""
    return posterior._state.likelihood.response(posterior.latent.sample(x, count, seed=seed))


def gradient(posterior: Posterior, x: Data) -> Moments:
    """Rows x features. The mean is the slope of the predictive mean.

    Where the samples have no derivative, or h is curved, the variance is that of their slope over a short step.
    """
    state = posterior._state
    if state.likelihood.linear and all(model.kernel.differentiability() >= 1 for model in state.models):
        exact = posterior.gradient(x)
        return Moments(exact.mean, exact.variance)
    on_features = Posterior(state.with_encoding(None))
    rows = read_rows(state, x).detach()
    spreads = state.dataset.x.std(0, correction=0).to(rows.device)
    steps = _SLOPE_STEP * spreads.where(spreads > 0, 1.0)
    variances = []
    for step, move in zip(steps, steps.diag(), strict=True):
        matrix = joint(on_features, torch.stack([rows - move, rows + move], 1)).covariance_matrix
        pairs = matrix.unflatten(1, (2, -1)).unflatten(3, (2, -1)).diagonal(dim1=2, dim2=4)
        variances.append((pairs[:, 0, 0] + pairs[:, 1, 1] - 2 * pairs[:, 0, 1]).clamp(min=0) / (2 * step).square())
    return Moments(state.shaped(_slopes(on_features.mean, rows)), state.shaped(torch.stack(variances, 1)))


@torch.enable_grad()
def _slopes(function: Callable[[Tensor], Tensor], rows: Tensor) -> Tensor:
    """(m, D, T), of a function that takes each row on its own."""
    rows = rows.clone().requires_grad_()
    totals = function(rows).sum(0).reshape(-1)
    return torch.stack([torch.autograd.grad(total, rows, retain_graph=True)[0] for total in totals], -1)
