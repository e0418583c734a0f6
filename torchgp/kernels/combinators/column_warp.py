"""A learnt monotone warp of each column."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchgp.hyperparameter import Value
from torchgp.kernels.base import Kernel
from torchgp.kernels.combinators.warped import OnNewInputs
from torchgp.kernels.formula import seen_columns
from torchgp.kernels.knots import check_knots, climbed, quantile_knots

_KNOTS = 10


@dataclass(frozen=True)
class _AroundStart:
    """The slopes' logarithms stay near their start, and change little from one stretch to the next."""

    start: Tensor

    def log_prob(self, value: Tensor) -> Tensor:
        logs = (value / self.start.to(value.device)).log()
        return -(logs.square().sum() / 1.5**2 + logs.diff().square().sum() / 0.7**2) / 2


class ColumnWarp(OnNewInputs):
    """k(x, x') = kernel(u(x), u(x')), where u stretches each column on its own, and keeps its order.

    Each warp is piecewise linear between the column's deciles. It keeps the column's range, and has slope 1 outside it,
    so lengthscales stay in the units of x and far rows stay far. Unset it is the identity. `fit` starts it midway
    between a column's values and its ranks, and trains it under a smoothing prior.

    Args:
        knots: Columns x knots, ascending; unset, from the training rows.
        slopes: Columns x (knots − 1), positive. Only their ratios within a column count.
        continued: Whether each warp goes on beyond the range with its outermost slopes, in place of 1.
    """

    takes_any_row = True
    _unprinted = ("knots", "slopes")

    def __init__(
        self, kernel: Kernel, *, knots: Value = None, slopes: Value = None, continued: bool = False, **options: Any
    ) -> None:
        super().__init__(kernel, **options)
        self.continued = continued
        self.declare("knots", knots, shape="any", sign="any", default=0.0)
        self.declare("slopes", slopes, shape="any")
        self.hyperparameters["knots"].hold()

    def new_inputs(self, x: Tensor) -> Tensor:
        if self.hyperparameters["knots"].unset:
            return x
        knots = self.knots
        widths = knots.diff()
        rises = self.slopes * widths
        totals = rises.sum(1, keepdim=True)
        rises = rises * (widths.sum(1, keepdim=True) / totals.where(totals > 0, 1.0))
        warped = x + climbed(x, knots, rises - widths)
        if not self.continued:
            return warped
        extra_slopes = (rises - widths) / widths.where(widths > 0, 1.0)
        last = ((widths > 0).sum(1, keepdim=True) - 1).clamp(min=0)
        below = (x - knots[:, 0]).clamp(max=0)
        above = (x - knots[:, -1]).clamp(min=0)
        return warped + below * extra_slopes[:, 0] + above * extra_slopes.gather(1, last)[:, 0]

    def name_inputs(self, names: tuple[str, ...] | None) -> None:
        super().name_inputs(names)
        self.kernel.name_inputs(names and tuple(seen_columns(self, names)))

    def learn_inputs(self, x: Tensor) -> None:
        knots = self.hyperparameters["knots"]
        slopes = self.hyperparameters["slopes"]
        if knots.unset and len(x):
            knots.assign(quantile_knots(x, _KNOTS))
        if slopes.unset and knots.raw.ndim == 2:
            slopes.restart(torch.ones_like(knots.value.detach().diff()))
        self.check_inputs(x)
        super().learn_inputs(x)

    def check_inputs(self, x: Tensor) -> None:
        if not self.hyperparameters["knots"].unset:
            check_knots(self, self.knots, self.slopes, x.shape[-1])

    def start_inputs(self, x: Tensor, y: Tensor) -> None:
        widths = self.knots.detach().diff()
        slopes = self.hyperparameters["slopes"]
        typical = widths.sum(1, keepdim=True) / (widths > 0).sum(1, keepdim=True)
        start = (0.5 + 0.5 * typical / widths).where(widths > 0, 1.0)
        slopes.suggest(start)
        slopes.default_prior = _AroundStart(start)
