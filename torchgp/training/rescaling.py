"""The last step of training, which the solve of all rows gives for nothing."""

import math

import torch

from torchgp.kernels.starting import amplitudes
from torchgp.model.model import Model
from torchgp.posterior.output_block import OutputBlock
from torchgp.solvers.base import Summarises


@torch.no_grad()
def rescale(model: Model, blocks: list[OutputBlock], least_noise: float) -> float:
    """Multiply signal and noise variance by yᵀA⁻¹y / n, where the model allows it, and return that factor.

    It maximises the likelihood of all rows along this direction, and leaves the weights as they are. It takes the
    noise no lower than `least_noise`.

    Where A omits part of the prior, predictions add that part back, so the factor must not absorb it too. Under the
    model, yᵀA⁻¹y then has a mean between n and n + the omitted trace, and the factor is the nearest to 1 that fits.
    """
    moved, noise = dict(amplitudes(model.kernel) or ()), model.noise_part.level
    if (
        not moved
        or model.mean_part.informative
        or any(one.misses or one.data.known_noise is not None for one in blocks)
    ):
        return 1.0
    if noise.value > 0:
        moved[noise] = 1.0
    free = all(one.trainable and not one.bounded and one.prior is None for one in moved)
    # A hyperparameter that stands in two places may scale the kernel by another power.
    uses = [part for _, part in model.named_modules(remove_duplicate=False) if part in moved]
    if not free or len(uses) != len(moved):
        return 1.0
    misfit, freedom, omitted = 0.0, 0, 0.0
    for block in blocks:
        each, rows = block.trend.misfit(block.gram)[0] / block.scales.square(), block.trend.freedom(len(block.data.x))
        varying = each > 1e-12 * rows
        misfit, freedom = misfit + each[varying].sum().item(), freedom + rows * int(varying.sum())
        if block.solver.approximate and isinstance(block.prepared, Summarises):
            omitted += block.prepared.omitted_trace() * int(varying.sum())
    if not (freedom and misfit > 0):
        return 1.0
    factor = min(misfit / freedom, max(1.0, misfit / (freedom + omitted)))
    factor = max(factor, least_noise / noise.value.item() if noise.value > 0 else 0)
    for parameter, power in moved.items():
        parameter.restart(parameter.value * factor**power)
    for block in blocks:
        block.scales = block.scales * math.sqrt(factor)
    return factor
