"""Squared Euclidean distances between two sets of rows, one tile at a time."""

import math
from typing import Any

import torch
from torch import Tensor

from torchgp.runtime.context import ContextFunction

Index = slice | Tensor
ALL = slice(None)

# |a|² + |b|² − 2a·b loses eps·|a|² to cancellation, so it is used only while the rows are this near the origin.
LARGEST_SQUARED_NORM = {torch.float64: 1e4, torch.float32: 1e3}
# Distances never reach 0, so a profile may take their root or logarithm and keep a finite gradient.
SMALLEST = {torch.float64: 1e-300, torch.float32: 1e-30}
# exp(−t) is nothing beside 1 from here on, and both `exp` and matrix multiplies are 100 times slower on underflow.
NEGLIGIBLE_EXPONENT = {torch.float64: 340.0, torch.float32: 50.0}
_FEW_COLUMNS = 3


def take(x: Tensor, rows: Index) -> Tensor:
    """Rows of `x` (..., n, D). An index tensor of shape (B, m) gives a batch, (B, m, D)."""
    return x if rows is ALL else x[..., rows, :]


class SquaredDistances:
    """Tiles of |aᵢ − bⱼ|², for float64 rows `a` (..., n, D) and `b` (..., m, D), with `b` centred on the origin.

    One matrix multiply forms a tile where that is accurate, and direct differences elsewhere, or always if `direct`.
    A tile is float32 only if `dtype` asks for that and it is accurate. Values are capped at `cap(dtype)`, but the
    gradient is that of the true distance.
    """

    def __init__(self, a: Tensor, b: Tensor, dtype: torch.dtype, *, direct: bool = False) -> None:
        self.b = b
        b = b.detach()
        self.direct = direct or b.shape[-1] <= _FEW_COLUMNS or b.shape[-2] <= 1 or not b.numel()
        self.dtype = torch.float64
        if not self.direct or (dtype == torch.float32 and b.numel()):
            norms = b.square().sum(-1, keepdim=True)
            largest = norms.max().item()
            self.direct = self.direct or not largest <= LARGEST_SQUARED_NORM[torch.float64]
            self.dtype = dtype if largest <= LARGEST_SQUARED_NORM[dtype] else torch.float64
        self.right = (b if self.direct else torch.cat([-2 * b, torch.ones_like(norms), norms], -1)).to(self.dtype)
        self._set_rows(a)

    def _set_rows(self, a: Tensor) -> None:
        self.a = a
        a = a.detach()
        if not self.direct:
            norms = (a * a).sum(-1, keepdim=True)
            a = torch.cat([a, norms, torch.ones_like(norms)], -1)
        self.left = a.to(self.dtype)

    def with_rows(self, a: Tensor) -> "SquaredDistances":
        """The distances from other rows to the same `b`, whose preparation is shared."""
        distances = object.__new__(SquaredDistances)
        vars(distances).update(vars(self))
        distances._set_rows(a)
        return distances

    def __call__(self, rows: Index, columns: Index, cap: float = math.inf) -> Tensor:
        left = take(self.left, rows)
        right = take(self.right, columns)
        if self.direct:
            tile = _by_differences(left, right)
        elif right.ndim > 2 and right.shape[-2] == 1:  # Single entries, such as the diagonal, come out exact.
            tile = _by_differences(take(self.a, rows).detach(), take(self.b, columns).detach()).to(self.dtype)
        else:
            tile = left @ right.mT
        tile.clamp_(SMALLEST[self.dtype], cap)
        if torch.is_grad_enabled() and (self.a.requires_grad or self.b.requires_grad):
            return _AttachGradient.apply(take(self.a, rows), take(self.b, columns), [tile], self.direct)
        return tile


def _difference(a: Tensor, b: Tensor, column: int) -> Tensor:
    return a[..., :, None, column] - b[..., column].contiguous()[..., None, :]


def _by_differences(a: Tensor, b: Tensor) -> Tensor:
    if b.shape[-2] <= 1 or not a.shape[-1]:
        return (a[..., :, None, :] - b[..., None, :, :]).square_().sum(-1)
    tile = _difference(a, b, 0).square_()
    for column in range(1, a.shape[-1]):
        difference = _difference(a, b, column)
        tile.addcmul_(difference, difference)
    return tile


class _AttachGradient(ContextFunction):
    """Gives a finished tile its gradient, 2 Σⱼ gᵢⱼ (aᵢ − bⱼ), in operations that autograd can differentiate again."""

    @staticmethod
    def forward(ctx: Any, a: Tensor, b: Tensor, tile: list[Tensor], direct: bool) -> Tensor:
        ctx.save_for_backward(a, b)
        ctx.direct = direct
        return tile.pop()  # Boxed, so that autograd takes it for a new tensor, which a profile may overwrite.

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor, Tensor, None, None]:
        a, b = ctx.saved_tensors
        weights = weights.to(a.dtype)
        if ctx.direct and a.shape[-1]:
            pulls = (weights * _difference(a, b, column) for column in range(a.shape[-1]))
            on_a, on_b = zip(*((pull.sum(-1), -pull.sum(-2)) for pull in pulls), strict=True)
            return 2 * torch.stack(on_a, -1), 2 * torch.stack(on_b, -1), None, None
        return (
            2 * (a * weights.sum(-1)[..., None] - weights @ b),
            2 * (b * weights.sum(-2)[..., None] - (a.mT @ weights).mT),
            None,
            None,
        )
