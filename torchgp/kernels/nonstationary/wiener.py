"""Brownian motion, free or tied down (book, section 4.2.3)."""

import functools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgp.errors import InputError
from torchgp.inputs import finite_number
from torchgp.kernels.base import Kernel
from torchgp.kernels.random_functions import Functions
from torchgp.operators.states import StateForm
from torchgp.runtime.randomness import Random


class _Brownian(Kernel):
    batched = True
    derivatives = 0
    end = math.inf

    def __init__(self, *, start: float = 0.0, **options: Any) -> None:
        super().__init__(**options)
        self.start = finite_number("start", start)

    def evaluate(self, x1: Tensor, x2: Tensor) -> Tensor:
        def along(a: Tensor, b: Tensor) -> Tensor:
            elapsed = torch.minimum(a, b.mT) - self.start
            if self.end == math.inf:
                return elapsed
            return elapsed * (self.end - torch.maximum(a, b.mT)) / (self.end - self.start)

        return functools.reduce(torch.mul, map(along, x1.split(1, -1), x2.split(1, -1)))

    def unit_coordinates(self, x: Tensor) -> Tensor | None:
        return x if x.shape[-1] == 1 else None  # Several columns have no common unit.

    def unit_states(self, columns: list[int]) -> StateForm | None:
        def ends(x: Tensor, origin: Tensor) -> tuple[Tensor, Tensor]:
            times = x[:, columns]
            later = torch.ones_like(times) if self.end == math.inf else (self.end - times) / (self.end - self.start)
            return later, times - self.start

        return StateForm.unmoving(1, ends, columns[0]) if len(columns) == 1 else None

    def unit_random_functions(self, x: Tensor, count: int, random: Random) -> Functions:
        """Increments are stationary with spectrum 1 / (2π ω²), which is sampled by way of a Cauchy density."""
        reach = (x.detach().amax(0) - self.start)[:, None, None]
        reach = reach.where(reach > 0, 1.0) / 4
        shares = random.send(np.stack([random.shares(count) for _ in range(x.shape[-1])]))
        cauchy = 1 / (math.pi / 2 * shares[..., None]).tan()
        frequencies = cauchy / reach
        phases = 2 * math.pi * random.uniform(x.shape[-1], count, 1)
        heights = (reach * (1 + cauchy.square())).sqrt() / cauchy

        def motion(elapsed: Tensor | float) -> Tensor:
            return heights * ((frequencies * elapsed + phases).cos() - phases.cos())

        def values(rows: Tensor) -> Tensor:
            elapsed = rows.T[:, None] - self.start
            length = self.end - self.start
            tie = 0 if self.end == math.inf else motion(length) * elapsed / length
            return (motion(elapsed) - tie).prod(0)

        return values

    def check_inputs(self, x: Tensor) -> None:
        outside = (x < self.start) | (x > self.end)
        if outside.any():
            limits = "start" if self.end == math.inf else "start and end"
            raise InputError(
                f"{type(self).__name__} is valid for inputs from {self.start:g} to {self.end:g}, but x holds "
                f"{x[outside][0].item():g}. Set its {limits} to cover the data."
            )


class Wiener(_Brownian):
    """k = variance · (min(x, x') − start): a random walk that is 0 at `start`. Several columns multiply.

    Args:
        start: In the units of x. No input may lie below it.
    """


class BrownianBridge(_Brownian):
    """k = variance · (min(x, x') − x x') on [0, 1]: a random walk that is 0 at both ends. Several columns multiply.

    Args:
        start: With `end`, any other interval: (min(x, x') − start) (end − max(x, x')) / (end − start).
    """

    def __init__(self, *, start: float = 0.0, end: float = 1.0, **options: Any) -> None:
        super().__init__(start=start, **options)
        self.end = finite_number("end", end)
        if self.end <= self.start:
            raise InputError(f"A bridge's end, {end}, must lie above its start, {start}.")
