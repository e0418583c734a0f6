"""The roots of many rising functions at once."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

_MOST_ITERATIONS = 150
_TINY = 1e-300


def root_between(function: Callable[[Tensor], Tensor], low: Tensor, high: Tensor) -> Tensor:
    """Where a rising `function` is 0, elementwise, or else the nearer end. Autograd follows it once."""
    with torch.no_grad():
        root = _false_position(function, low, high)
    if not torch.is_grad_enabled():
        return root
    residual = function(root)
    if not residual.requires_grad:
        return root
    with torch.no_grad():
        step = 1e-5 * (high - low) + 1e-9 * root.abs() + _TINY
        slope = (function(root + step) - function(root - step)) / (2 * step)
    return root - (residual - residual.detach()) / slope.where(slope > 0, math.inf)


def _false_position(function: Callable[[Tensor], Tensor], low: Tensor, high: Tensor) -> Tensor:
    """The Illinois method. Every fourth step halves the bracket, which also finds a jump."""
    tolerance = 1e-13 * (high - low) + 1e-15 * high.abs().maximum(low.abs())
    below = function(low)
    above = function(high)
    root = low.where(below >= 0, high)
    is_open = (below < 0) & (above > 0)
    was_low = torch.zeros_like(is_open)
    for iteration in range(_MOST_ITERATIONS):
        if not is_open.any():
            break
        trial = (low + high) / 2 if iteration % 4 == 3 else low.lerp(high, below / (below - above))
        root = trial.where(is_open, root)
        value = function(root)
        is_low = value < 0
        damping = torch.where(is_low == was_low, 0.5, 1.0) if iteration else 1.0
        low = root.where(is_low, low)
        high = high.where(is_low, root)
        below = value.where(is_low, damping * below)
        above = (damping * above).where(is_low, value)
        was_low = is_low
        is_open = is_open & (value.abs() > 1e-11) & (high - low > tolerance)
    return root
