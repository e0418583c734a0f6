"""The product of exponential kernels over the columns."""

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgp.hyperparameter import Value
from torchgp.kernels.base import Kernel
from torchgp.kernels.formula import spread
from torchgp.kernels.random_functions import Functions, centred_waves
from torchgp.kernels.stationary.radial import centred_coordinates
from torchgp.operators.covariance import Tiles
from torchgp.operators.distances import NEGLIGIBLE_EXPONENT, Index, take
from torchgp.operators.fused.symbols import LOG2_E, Symbol, Tape
from torchgp.runtime.randomness import Random


def _decay(distance: Any, dtype: torch.dtype) -> Any:
    return (distance.clamp(max=NEGLIGIBLE_EXPONENT[dtype]) * -LOG2_E).exp2()


class Manhattan(Kernel):
    """k = variance · exp(−Σ_d |x_d − x'_d| / lengthscale_d): the product of Matern ½ over the columns.

    It is the chance that random cuts along the axes leave two rows together, so it behaves like a forest of trees: it
    follows steps and thresholds in single columns, and their interactions.

    Args:
        lengthscale: In the units of x. A number is shared, a list is per column, and unset means per column.
    """

    batched = takes_any_row = True
    stationary = True
    derivatives = 0

    def __init__(self, lengthscale: Value = None, **options: Any) -> None:
        super().__init__(**options)
        self.declare("lengthscale", lengthscale, shape="columns")

    def unit_coordinates(self, x: Tensor) -> Tensor:
        return x / self.lengthscale

    def unit_tiles(self, x1: Tensor, x2: Tensor, dtype: torch.dtype) -> Tiles:
        a, b = centred_coordinates(self, x1, x2)

        def tile(rows: Index, columns: Index) -> Tensor:
            if not (a.requires_grad or b.requires_grad):  # Quicker, but it has no second derivative.
                return _decay(torch.cdist(take(a, rows), take(b, columns), 1), dtype)
            pairs = zip(take(a, rows).unbind(-1), take(b, columns).unbind(-1), strict=True)
            gaps = ((first[..., :, None] - second[..., None, :]).abs() for first, second in pairs)
            return _decay(functools.reduce(torch.add, gaps), dtype)

        return tile

    def unit_symbol(self, x1: Tensor, x2: Tensor, tape: Tape) -> Symbol:
        return _decay(tape.pairing("absolute_distance", *centred_coordinates(self, x1, x2)), tape.dtype)

    def unit_diagonal(self, x: Tensor) -> Tensor:
        return x.new_ones(x.shape[:-1])

    def unit_column_groups(self, columns: list[int]) -> list[list[int]]:
        return [[column] for column in columns]

    def unit_random_functions(self, x: Tensor, count: int, random: Random) -> Functions:
        """Each column's spectrum is a Cauchy density."""
        frequencies = random.send(np.tan(np.pi * (random.host.random((count, x.shape[-1])) - 0.5)))
        return centred_waves(frequencies, self.unit_coordinates, x, random)

    def suggest_start(self, x: Tensor, y: Tensor) -> None:
        self.hyperparameters["lengthscale"].suggest(spread(x) * x.shape[1])
