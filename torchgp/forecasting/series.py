"""One series, as the model of a forecast sees it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

_MONTH = 365.2425 / 12


class Covariate(NamedTuple):
    """An input beside the time, and the `columns` of x that hold it. A `coded` one has a number for each label."""

    name: str
    columns: tuple[int, ...]
    coded: bool = False


@dataclass(frozen=True, eq=False)
class Series:
    """Rows in order of time, on the host. Times may be uneven or tied.

    Attributes:
        x: (n, D), as a kernel sees it.
        y: (n,), without gaps.
        time: The column of x that holds the times.
        dated: Whether those are days since 1970.
        known_noise_variance: (n,), in y's units squared.
    """

    x: Tensor
    y: Tensor
    time: int = 0
    dated: bool = False
    covariates: tuple[Covariate, ...] = ()
    known_noise_variance: Tensor | None = None

    def order(self) -> Tensor:
        """The rows that have a target, by time. Ties go by target, so that the order given never matters.

        A row's copies are left out, since they would say that there is no noise. Replicated whole numbers agree by
        chance, and stay.
        """
        rows = torch.from_numpy(np.lexsort((self.y.numpy(), self.times.numpy())))
        rows = rows[~self.y[rows].isnan()]
        y = self.y[rows]
        is_tie = (self.x[rows].diff(dim=0) == 0).all(1)
        is_copy = is_tie & (y.diff() == 0)
        if not y.frac().any() and (is_tie & ~is_copy).any():
            return rows
        return torch.cat([rows[:1], rows[1:][~is_copy]])

    def in_order(self) -> "Series":
        """From rows in any order, and with gaps in y."""
        return self.take(self.order())

    def take(self, rows: Tensor) -> "Series":
        known = None if self.known_noise_variance is None else self.known_noise_variance[rows]
        return replace(self, x=self.x[rows], y=self.y[rows], known_noise_variance=known)

    def __len__(self) -> int:
        return len(self.y)

    @property
    def times(self) -> Tensor:
        return self.x[:, self.time]

    @cached_property
    def step(self) -> float:
        """The usual time between rows. A month has its average length."""
        steps = self.times.unique().diff()
        step = steps[steps <= 1.5 * steps.median()].mean().item() if len(steps) else 1.0
        whole_months = round(step / _MONTH) * _MONTH
        return whole_months if self.dated and abs(whole_months / step - 1) < 0.02 else step

    @cached_property
    def span(self) -> float:
        """In whole steps, with the last row's."""
        return self.step * (1 + round((self.times[-1] - self.times[0]).item() / self.step))
