"""The noise variance of each row, which is worked out only at the rows that are asked for."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from torch import Tensor

from torchgp.operators.distances import ALL, Index


@dataclass(frozen=True)
class RowNoise:
    """level · shape(xᵢ) · multipliersᵢ + offsetsᵢ for row i. None stands for multipliers of 1, or offsets of 0.

    If the rows' densities have `powers`, the multipliers and offsets have been divided by them.
    """

    x: Tensor
    level: Tensor
    shape: Callable[[Tensor], Tensor]
    multipliers: Tensor | None = None
    offsets: Tensor | None = None
    powers: Tensor | None = None

    def raised_to(self, powers: Tensor | None) -> "RowNoise":
        """N(y; f, v)ʷ is N(y; f, v / w), times a factor that f has no part in: see `log_power_factor`."""
        if powers is None:
            return self
        multipliers = (1 if self.multipliers is None else self.multipliers) / powers
        offsets = None if self.offsets is None else self.offsets / powers
        return replace(self, multipliers=multipliers, offsets=offsets, powers=powers)

    def log_power_factor(self, scales: Tensor) -> Tensor:
        """Σ ½ (1 − w) log 2πv − ½ log w, over the rows that have noise, and the outputs with these `scales`."""
        if self.powers is None:
            return scales.new_zeros(())
        variances = (self.at_rows() * self.powers)[:, None] * scales.square()
        powers = self.powers[:, None].where(variances > 0, 1.0)
        return ((1 - powers) * (2 * math.pi * variances.where(variances > 0, 1.0)).log() - powers.log()).sum() / 2

    @property
    def depends_on_x_alone(self) -> bool:
        """Whether replicates all have the same noise."""
        return self.multipliers is None and self.offsets is None

    @property
    def proportional(self) -> bool:
        """Whether a factor on the level is one on every row's noise."""
        return self.offsets is None

    def at_inputs(self, x: Tensor) -> Tensor:
        """level · shape(x), at any rows (..., m, D)."""
        return self.level * self.shape(x)

    def at_rows(self, rows: Index = ALL) -> Tensor:
        variance = self.at_inputs(self.x[rows])
        if self.multipliers is not None:
            variance = variance * self.multipliers[rows]
        if self.offsets is not None:
            variance = variance + self.offsets[rows]
        return variance
