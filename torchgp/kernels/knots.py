"""Piecewise-linear functions of each column, with knots at its quantiles."""

import torch
from torch import Tensor

from torchgp.errors import InputError

_ROUNDING = 1e-12


def _distinct(ascending: Tensor) -> Tensor:
    """Values that differ by rounding, as two days' cosines may, count as one. A rise between them would be a cliff."""
    is_new = ascending.diff() > _ROUNDING * (ascending[-1] - ascending[0])
    return torch.cat([ascending[:1], ascending[1:][is_new]])


def quantile_knots(x: Tensor, count: int) -> Tensor:
    """(D, count + 1), ascending. A column with few values has a knot at each, and then repeats its last."""
    knots = []
    for column in x.detach().T.sort().values:
        values = _distinct(column)
        if len(values) > count + 1:
            shares = torch.linspace(0, 1, count + 1, dtype=x.dtype, device=x.device)
            values = _distinct(column[(shares * (len(column) - 1)).round().long()])
        knots.append(torch.cat([values, values[-1].expand(count + 1 - len(values))]))
    return torch.stack(knots)


def check_knots(owner: object, knots: Tensor, pieces: Tensor, columns: int) -> None:
    """`pieces` has a value for each stretch between two knots, or one for all."""
    if knots.ndim != 2 or len(knots) != columns or knots.shape[1] < 2 or (knots.diff() < 0).any():
        raise InputError(f"{type(owner).__name__} needs a row of ascending knots for each of its {columns} column(s).")
    if pieces.shape not in ((), knots.diff().shape):
        raise InputError(f"{type(owner).__name__} needs {columns} x {knots.shape[1] - 1} values between its knots.")


def climbed(x: Tensor, knots: Tensor, rises: Tensor) -> Tensor:
    """For rows (..., D): how much of the `rises` (D, count) from knot to knot lies below each. It is flat outside."""
    columns = x.reshape(-1, x.shape[-1]).T
    widths = knots.diff()
    rises = rises * (widths > 0)
    places = (torch.searchsorted(knots, columns.detach().contiguous(), right=True) - 1).clamp(0, widths.shape[1] - 1)
    shares = (columns - knots.gather(1, places)) / widths.where(widths > 0, 1.0).gather(1, places)
    values = (rises.cumsum(1) - rises).gather(1, places) + rises.gather(1, places) * shares.clamp(0, 1)
    return values.T.reshape(x.shape)


def ranks(x: Tensor, knots: Tensor) -> Tensor:
    """From 0 to 1, in equal steps from knot to knot."""
    present = (knots.diff() > 0).double()
    return climbed(x, knots, present / present.sum(1, keepdim=True).clamp(min=1))
