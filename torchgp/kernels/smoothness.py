"""What the values of a kernel say about its derivatives, where it does not state them (book, section 4.1.1)."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchgp.runtime.devices import CPU

Dense = Callable[[Tensor, Tensor], Tensor]

_HIGHEST_ORDER = 3
_DEGREE = 6
_CLEAR_OF_ROUNDING = 1e-10


@torch.no_grad()
def measure_differentiability(dense: Dense, validate: Callable[[Tensor], None]) -> float:
    """A lower bound of at most 3, found near one point of the unit cube; 0 if the kernel cannot be tried there."""
    for dimensions in (*range(3, 129), 2, 1):
        point = 0.375 + torch.arange(dimensions, dtype=torch.float64, device=CPU) / 512
        try:
            validate(point[None])
            orders = range(1, _HIGHEST_ORDER + 1)
            return next((order - 1 for order in orders if not _has_derivative(dense, point, order)), _HIGHEST_ORDER)
        except (ValueError, IndexError, RuntimeError):  # It takes another number of columns.
            continue
    return 0


def _has_derivative(dense: Dense, point: Tensor, order: int) -> bool:
    """Whether the variance of f's `order`-th difference, at step h, shrinks like h^(2 order)."""
    steps = 2 ** point.new_tensor(range(-48, 40))
    rows = point + (steps[:, None] * point.new_tensor(range(order + 1)))[..., None] * point
    stencil = point.new_tensor([(-1) ** place * math.comb(order, place) for place in range(order + 1)])
    tiles = dense(rows, rows)
    variances = tiles @ stencil @ stencil / tiles[0, 0, 0]
    clear = (variances[:-1] > _CLEAR_OF_ROUNDING).nonzero()
    if not len(clear):
        return bool(variances.isfinite().all())
    first = int(clear[0])
    return bool((variances[first + 1] / variances[first]).log2() > 2 * order - 0.01 * order**2)


@torch.no_grad()
def slope_variances(dense: Dense, x: Tensor) -> tuple[Tensor, Tensor]:
    """∂²k / ∂x_d ∂x'_d at x' = x, (m, D), from values of k alone; and an estimate of each one's error.

    Autograd meets 0 / 0 there in a formula that takes the distance's root. The variance of (f(x + h) − f(x)) / h has no
    such point, and is extrapolated to h = 0 as a polynomial in h.
    """

    def quotients(column: int, steps: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        ends = x[:, None, None].repeat(1, steps.shape[1], 2, 1)
        ends[..., column] += steps[..., None] * x.new_tensor([-0.5, 0.5])
        tiles = dense(ends, ends)
        steps = ends[..., column].diff()[..., 0]
        change = tiles[..., 0, 0] + tiles[..., 1, 1] - 2 * tiles[..., 0, 1]
        return change / steps.square(), tiles[:, :1, 0, 0], steps

    limits = torch.empty_like(x)
    errors = torch.empty_like(x)
    ladder = (4 ** x.new_tensor(range(-24, 25))).expand(len(x), -1)
    for column in range(x.shape[1]):
        # From the longest step over which f is still nearly straight, down by halves.
        table, sizes, steps = quotients(column, ladder)
        straight = ((steps == 0) | (table * steps.square() <= 0.02 * sizes)).cumprod(1).sum(1, keepdim=True)
        longest = ladder.gather(1, (straight - 1).clamp(min=0))
        table, sizes, steps = quotients(column, longest / 2 ** x.new_tensor(range(14)))
        rounding = 4e-16 * sizes / steps.square() * table.any(1, keepdim=True)
        for level in range(1, _DEGREE + 1):  # Neville's scheme, on each run of steps.
            previous = table[:, 1:]
            long = steps[:, :-level]
            short = steps[:, level:]
            table = (long * previous - short * table[:, :-1]) / (long - short)
        errors[:, column], best = ((table - previous).abs() + rounding[:, _DEGREE:]).nan_to_num(math.inf).min(1)
        limits[:, column] = table.gather(1, best[:, None])[:, 0]
    return limits, errors
