"""Keeps denormal numbers out of a CPU's matrix multiplies."""

import torch
from torch import Tensor

# Entries below these, in a matrix of about unit size, count for nothing, but their products would be denormal
# numbers, on which a CPU's matrix multiply is 100 times slower.
_NEGLIGIBLE = {torch.float32: 1e-16, torch.float64: 1e-140}
_LIFT = 1e-60


def flush(values: Tensor, out: Tensor | None = None) -> Tensor:
    """`values` with negligible entries at 0. A GPU is as quick on denormal numbers, so there they stay as they are."""
    if values.is_cpu:
        return torch.hardshrink(values, _NEGLIGIBLE[values.dtype], out=out)
    return values if out is None or out is values else out.copy_(values)


def lift(matrix: Tensor) -> Tensor:
    """A copy of a covariance matrix, plus a constant far below its rounding.

    Where its entries fade to nothing, those of its factor and its inverse then level off, clear of denormal numbers.
    """
    return matrix + _LIFT * matrix.trace()
