"""Kernels that are exactly zero beyond a radius, and so give sparse matrices."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy.spatial import cKDTree
from torch import Tensor

from torchgp.errors import InputError
from torchgp.kernels.base import spread
from torchgp.kernels.radial import Radial
from torchgp.operators.distances import SMALLEST
from torchgp.parameters import Value

_STARTING_NEIGHBOURS = 30


class PiecewisePolynomial(Radial):
    """k = variance · (1 − r)₊^(j+q) · P_q(r), with j = ⌊D/2⌋ + q + 1 for the D columns that it sees (book, 4.21).

    Rows more than a lengthscale apart are independent, so the matrix is sparse, and so is that of its product with
    any other kernel.

    Args:
        lengthscale: The radius of the support, in the units of x; shared or per column. Unset, `fit` starts it where
            a typical row has 30 neighbours.
        q: 0, 1, 2 or 3. Samples have q derivatives.
    """

    compact = True

    def __init__(self, lengthscale: Value = None, *, q: int = 2, **options: Any) -> None:
        super().__init__(lengthscale, **options)
        if isinstance(q, bool) or not isinstance(q, int | float | np.integer) or q not in range(4):
            raise InputError(f"q must be 0, 1, 2 or 3, not {q!r}.")
        self.q = self.derivatives = int(q)
        self.smooth = q > 0

    def unit_profile(self, dimensions: int) -> Callable[[Tensor], Tensor]:
        j = dimensions // 2 + self.q + 1
        return lambda r2: _Wendland.apply(r2, j, self.q)

    def horizon(self, exponent: float) -> float:
        return 1.0

    def suggest_start(self, x: Tensor, y: Tensor) -> None:
        if "lengthscale" in self.hyperparameters and self.hyperparameters["lengthscale"].unset:
            scale = spread(x)
            points = np.unique(((x - x.mean(0)) / scale).cpu().numpy(), axis=0)
            sample = points[:: max(1, len(points) // 500)]
            distances, _ = cKDTree(points).query(sample, [min(_STARTING_NEIGHBOURS + 1, len(points))])
            self.suggest_lengthscale(scale * (float(np.median(distances)) or 1.0))
        super().suggest_start(x, y)


def _coefficients(j: int, q: int) -> list[float]:
    """Those of P_q, from the highest power of r down."""
    return [
        [1.0],
        [j + 1, 1.0],
        [(j**2 + 4 * j + 3) / 3, j + 2, 1.0],
        [(j**3 + 9 * j**2 + 23 * j + 15) / 15, (6 * j**2 + 36 * j + 45) / 15, j + 3, 1.0],
    ][q]


def _power(base: Tensor, exponent: int) -> Tensor:
    """By repeated squaring, since `pow` is ten times slower beyond the cube."""
    if exponent == 1:
        return base
    even = _power(base, exponent // 2).square()
    return even.mul_(base) if exponent % 2 else even


class _Wendland(torch.autograd.Function):
    """The profile. Its slope in r² is that of the next lower q, so no derivative that exists divides by r."""

    @staticmethod
    def forward(ctx: Any, r2: Tensor, j: int, q: int) -> Tensor:
        ctx.save_for_backward(r2)
        ctx.j, ctx.q = j, q
        r = r2.sqrt().clamp_(max=1)
        leading, *rest = _coefficients(j, q)
        polynomial = torch.full_like(r, leading)
        for coefficient in rest:
            polynomial.mul_(r).add_(coefficient)
        return polynomial.mul_(_power(r.neg_().add_(1), j + q))

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor, None, None]:
        (r2,), j, q = ctx.saved_tensors, ctx.j, ctx.q
        if q:
            slope = _Wendland.apply(r2, j, q - 1) * (-(j + 2 * q - 1) * (j + 2 * q) / (4 * q - 2))
        else:
            r = r2.sqrt()
            slope = ((1 - r) ** (j - 1) * (-j / 2) / r).where((r2 > SMALLEST[r2.dtype]) & (r2 < 1), 0)
        return slope * weights, None, None
