"""The Matern profile of any order, and its derivatives, from its form as a mixture of squared exponentials.

k = E[exp(−r² / 2g)], where g is gamma distributed with shape ν and mean 1. In log g the trapezoid rule converges
geometrically, and all its terms are positive. Unlike K_ν this neither overflows at a large ν nor lacks a derivative
in ν. The results are tabulated against log r², in which even a cusp at r = 0 is smooth.
"""

import functools
import math
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchgp.errors import InputError
from torchgp.kernels.stationary.interpolation import Table, sample_points
from torchgp.operators.distances import NEGLIGIBLE_EXPONENT
from torchgp.runtime.context import ContextFunction

# Rows nearer than exp(−34) lengthscales differ by rounding alone, and count as one.
_LOWEST_LOG_R2 = -68
_TAIL_EXPONENT = 60
_ZERO = -NEGLIGIBLE_EXPONENT[torch.float64]


def _width(shape: float, exponent: float) -> float:
    """How far g, or −log g, goes before a gamma density of this shape has fallen by exp(−exponent)."""
    return exponent / shape + math.sqrt(2 * exponent / shape)


def _mixture(nu: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes log g, the logarithms of their weights, and the derivatives of those in ν."""
    step = 0.2 / math.sqrt(1 + nu / 6)
    # The range leaves room for the weight g⁻ⁿ of derivatives up to the eighth.
    lowest = max(_LOWEST_LOG_R2 - 8, -_width(nu - 8, 40) - 8 / nu if nu > 8 else -math.inf)
    nodes = np.arange(lowest, math.log1p(_width(nu, 2 * _TAIL_EXPONENT)), step)
    shortfall = nodes - np.expm1(nodes)
    log_weights = nu * shortfall
    log_weights[0] -= math.log(-math.expm1(-nu * step))  # The first node stands for the geometric tail below it.
    return nodes, log_weights - special.logsumexp(log_weights), shortfall - special.digamma(nu) + math.log(nu)


@functools.lru_cache(maxsize=32)
def _tables(nu: float, order: int) -> tuple[Table, Table]:
    """log |dⁿk / d(r²)ⁿ| for n = `order`, and the derivative of that in ν."""
    nodes, log_weights, scores = _mixture(nu)
    rates = np.exp(-nodes) / 2
    high = math.ceil(math.log((_TAIL_EXPONENT + 2 * math.sqrt(nu * _TAIL_EXPONENT)) ** 2 / (2 * nu)))
    exponents = log_weights + order * np.log(rates) - np.exp(sample_points(_LOWEST_LOG_R2, high))[..., None] * rates
    peak = exponents.max(-1)
    terms = np.exp(np.maximum(exponents - peak[..., None], -100))
    total = terms.sum(-1)
    at_zero = _ZERO, 0.0  # A derivative that does not exist at r = 0 is taken as 0.
    if nu > order:
        ratios = nu / (nu - np.arange(1, order + 1))
        at_zero = np.log(ratios / 2).sum(), ((1 - ratios) / nu).sum()
    return (
        Table(peak + np.log(total), _LOWEST_LOG_R2, at_zero[0], _ZERO),
        Table(terms @ scores / total, _LOWEST_LOG_R2, at_zero[1], 0.0),
    )


class MaternDerivative(ContextFunction):
    """dⁿk / d(r²)ⁿ for n = `order`. `nu` receives the gradient, and `value` is the same number on the host."""

    @staticmethod
    def forward(ctx: Any, r2: Tensor, nu: Tensor, value: float, order: int) -> Tensor:
        ctx.save_for_backward(r2, nu)
        ctx.value = value
        ctx.order = order
        size = _tables(value, order)[0](r2.log()).clamp_(min=-NEGLIGIBLE_EXPONENT[r2.dtype]).exp_()
        return size.neg_() if order % 2 else size

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor | None, Tensor | None, None, None]:
        r2, nu = ctx.saved_tensors
        on_r2 = None
        on_nu = None
        if ctx.needs_input_grad[0]:
            on_r2 = MaternDerivative.apply(r2, nu, ctx.value, ctx.order + 1) * weights
        if ctx.needs_input_grad[1]:
            on_nu = (_InNu.apply(r2, nu, ctx.value, ctx.order) * weights).sum()
        return on_r2, on_nu, None, None


class _InNu(ContextFunction):
    @staticmethod
    def forward(ctx: Any, r2: Tensor, nu: Tensor, value: float, order: int) -> Tensor:
        return _tables(value, order)[1](r2.log()).mul_(MaternDerivative.apply(r2, nu, value, order))

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> None:
        raise InputError("Matern has no second derivatives in nu.")
