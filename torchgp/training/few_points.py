"""Narrower intervals after a fit to far too few inducing points.

The bound's noise grows to cover k − Q, which the points leave unexplained, and a prediction adds k − Q again. So new
observations get that share of the noise which predicts left-out rows best. The hyperparameters stay at the bound's
optimum, and the posterior of f stays as it is.
"""

import functools

import torch

from torchgp.gaussian.influence import leave_one_out, solver_inverse
from torchgp.gaussian.latent import LatentPosterior
from torchgp.model.model import GPModel
from torchgp.outputs.base import GroupPosterior
from torchgp.solvers.base import Summarises

_FEWEST_ROWS = 30
_LEAST_OMITTED = 0.1
"""The mean of k − Q over the noise."""
_MOST_HALVINGS = 6
_CLEAR_GAIN = 0.05
"""In nats a target."""


@torch.no_grad()
def allow_for_few_points(model: GPModel, posteriors: list[GroupPosterior]) -> list[GroupPosterior]:
    """Only for a Gaussian noise that has trained freely."""
    level = model.noise_level
    if model.layout != "shared" or not (level.trained and level.trainable) or level.bounded:
        return posteriors
    allowed = []
    for posterior in posteriors:
        latent = posterior.latent
        if model.likelihood.variational(posterior.dataset) is None and _omits_much(latent):
            share = latent.surviving_oom(functools.partial(_best_noise_share, latent))
            posterior = posterior.inflated(latent.inflation._replace(noise=share**0.5))
        allowed.append(posterior)
    return allowed


def _omits_much(latent: LatentPosterior) -> bool:
    problem = latent.problem
    if not (latent.solver.approximate and isinstance(latent.factorization, Summarises)):
        return False
    if problem.trend.freedom(problem.unique_count) < _FEWEST_ROWS or not problem.noise.proportional:
        return False
    return latent.factorization.omitted_trace() > _LEAST_OMITTED * len(problem.x)


def _best_noise_share(latent: LatentPosterior) -> float:
    """1, unless another clearly gains."""
    problem = latent.problem
    f = leave_one_out(problem, solver_inverse(latent), latent.scales)
    squares = (problem.y - f.mean).square()
    noise = problem.noise.at_rows()[:, None] * problem.scales.square()
    shares = 2 ** -torch.arange(0, _MOST_HALVINGS, 0.25, dtype=noise.dtype, device=noise.device)
    variances = (f.variance + share * noise for share in shares)
    losses = torch.stack([(squares / variance + variance.log()).mean() / 2 for variance in variances])
    return shares[losses.argmin()].item() if losses[0] - losses.min() > _CLEAR_GAIN else 1.0
