"""Measures the mean-square differentiability of a kernel that does not state it (book, section 4.1.1)."""

import math
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchgp.parameters import snapshot
from torchgp.runtime.devices import CPU

if TYPE_CHECKING:
    from torchgp.kernels.base import Kernel

_HIGHEST_ORDER = 3
_CLEAR_OF_ROUNDING = 1e-10


@torch.no_grad()
def measure_differentiability(kernel: "Kernel") -> float:
    """A lower bound of at most 3, found near one point of the unit cube; 0 if the kernel cannot be tried there."""
    kernel = snapshot(kernel, CPU)
    for dimensions in (*range(3, 129), 2, 1):
        point = 0.375 + torch.arange(dimensions, dtype=torch.float64, device=CPU) / 512
        try:
            kernel.validate(point[None])
            orders = range(1, _HIGHEST_ORDER + 1)
            return next((order - 1 for order in orders if not _has_derivative(kernel, point, order)), _HIGHEST_ORDER)
        except (ValueError, IndexError, RuntimeError):  # It takes another number of columns.
            continue
    return 0


def _has_derivative(kernel: "Kernel", point: Tensor, order: int) -> bool:
    """Whether the variance of f's `order`-th difference, at step h, shrinks like h^(2 order)."""
    steps = 2 ** point.new_tensor(range(-48, 40))
    rows = point + (steps[:, None] * point.new_tensor(range(order + 1)))[..., None] * point
    stencil = point.new_tensor([(-1) ** place * math.comb(order, place) for place in range(order + 1)])
    tiles = kernel.dense(rows, rows)
    variances = tiles @ stencil @ stencil / tiles[0, 0, 0]
    clear = (variances[:-1] > _CLEAR_OF_ROUNDING).nonzero()
    if not len(clear):
        return bool(variances.isfinite().all())
    first = int(clear[0])
    return bool((variances[first + 1] / variances[first]).log2() > 2 * order - 0.01 * order**2)
