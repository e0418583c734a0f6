"""The last step of training, which the solve of all rows gives for nothing."""

import math
from typing import NamedTuple

import torch

from torchgp.data.copies import copy_count
from torchgp.hyperparameter import Hyperparameter
from torchgp.kernels.starting import amplitudes
from torchgp.model.model import GPModel
from torchgp.outputs.base import GroupPosterior
from torchgp.solvers.base import Summarises


class Rescaled(NamedTuple):
    """The factor on the variances, and posteriors that have it. They share the old ones' factorisations."""

    variance_factor: float
    posteriors: list[GroupPosterior]


@torch.no_grad()
def rescale(model: GPModel, posteriors: list[GroupPosterior], least_noise: float | None) -> Rescaled:
    """Multiply the model's signal and noise variance by yᵀA⁻¹y / n, where it allows that.

    That maximises the likelihood of all rows along this direction, and leaves the weights as they are. It takes the
    noise no lower than `least_noise`, and does nothing if that is None.
    """
    latents = [posterior.latent for posterior in posteriors]
    powers = _powers(model)
    unchanged = Rescaled(1.0, posteriors)
    if least_noise is None or not powers:
        return unchanged
    if any(latent.misses_noise_free_rows or not latent.problem.noise.proportional for latent in latents):
        return unchanged
    factor = _best_factor(posteriors)
    if factor is None:
        return unchanged
    if model.noise_variance > 0:
        factor = max(factor, least_noise / model.noise_variance.item())
    for hyperparameter, power in powers.items():
        hyperparameter.restart(hyperparameter.value * factor**power)
    return Rescaled(factor, [posterior.scaled(math.sqrt(factor)) for posterior in posteriors])


def _powers(model: GPModel) -> dict[Hyperparameter, float]:
    """The power of the factor that each hyperparameter takes. Empty if they are not all free to take it."""
    powers = dict(amplitudes(model.kernel) or ())
    if not powers or model.mean_function.informative:
        return {}
    if model.noise_variance.any():
        powers[model.noise_level] = 1.0
    free = all(parameter.trainable and not parameter.bounded and parameter.prior is None for parameter in powers)
    # A hyperparameter that stands in two places may scale the kernel by another power.
    uses = [part for _, part in model.named_modules(remove_duplicate=False) if part in powers]
    return powers if free and len(uses) == len(powers) else {}


def _best_factor(posteriors: list[GroupPosterior]) -> float | None:
    """None if no output varies.

    Where A omits part of the prior, predictions add that part back, so the factor must not absorb it too. Under the
    model, yᵀA⁻¹y then has a mean between n and n + the omitted trace, and the factor is the nearest to 1 that fits.
    """
    misfit = 0.0
    freedom = 0
    omitted = 0.0
    for posterior in posteriors:
        latent = posterior.latent
        trend = latent.problem.trend
        rows = trend.freedom(len(latent.problem.x) - copy_count(posterior.dataset))
        misfits = trend.misfit(latent.gram).quadratic / latent.scales.square()
        varying = misfits[misfits > 1e-12 * rows]
        misfit += varying.sum().item()
        freedom += rows * len(varying)
        if latent.solver.approximate and isinstance(latent.factorization, Summarises):
            omitted += latent.factorization.omitted_trace() * len(varying)
    if not (freedom and misfit > 0):
        return None
    return min(misfit / freedom, max(1.0, misfit / (freedom + omitted)))
