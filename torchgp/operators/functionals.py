"""Linear functionals of f: what a solver is asked about."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import torch
from torch import Tensor

from torchgp.operators.covariance import Covariance
from torchgp.operators.fused.choice import quickest_tiles
from torchgp.operators.low_rank import FeatureMap
from torchgp.operators.tiled import fill
from torchgp.runtime.memory import allocate


@dataclass(frozen=True, eq=False)
class Functionals:
    """The values of f at the rows `x`. Subclasses stand for its slopes, or for one term of a sum.

    Autograd follows every method in `x`, if `x` requires it. An optimiser that follows them needs answers that are
    `smooth` in `x`, which float32's rounding is not. If `together` is above 0, the rows come in sets of so many, and
    their joint covariance is wanted within each set alone.
    """

    x: Tensor
    smooth: bool = field(default=False, kw_only=True)
    together: int = field(default=0, kw_only=True)

    pointwise: ClassVar[bool] = True
    """Whether they are the values of some function at `x`, so that an operator's structure serves."""

    @property
    def width(self) -> int:
        """How many there are for each row."""
        return 1

    @property
    def traced(self) -> bool:
        return self.x.requires_grad

    def of(self, function: Callable[[Tensor], Tensor]) -> Tensor:
        """Applied to each column of a function from rows to rows: (rows · width, columns)."""
        return function(self.x)

    def seen(self, kernel: Covariance) -> Covariance:
        """The part of a kernel, or of a half of it, that they are functionals of."""
        return kernel

    def at(self, rows: slice | Tensor) -> Self:
        return replace(self, x=self.x[rows])

    def shape(self, joint: bool) -> tuple[int, ...]:
        """That of their variances, or of their `joint` covariance."""
        count = len(self.x) * self.width
        size = self.together
        if not joint:
            return (count,)
        return (count // size, size, size) if size else (count, count)

    def prior(self, kernel: Covariance, joint: bool = False) -> Tensor:
        """Their variances under the kernel, or their `joint` covariance."""
        if joint and self.together == 1:
            return self.seen(kernel).diagonal(self.x)[:, None, None]
        if joint and self.together:
            sets = self.x.unflatten(0, (-1, self.together))
            return self.seen(kernel).dense(sets, sets)
        return self.cross(kernel, self.x) if joint else self.seen(kernel).diagonal(self.x)

    def cross(self, kernel: Covariance, centres: Tensor) -> Tensor:
        """Their covariance with f at `centres`, as a new tensor."""
        if self.traced:
            return self.seen(kernel).dense(self.x, centres)
        out = allocate(len(self.x), len(centres), torch.float64, centres.device)
        return fill(quickest_tiles(self.seen(kernel), self.x, centres), out)

    def features(self, features: FeatureMap) -> Tensor:
        return self.of(replace(features, kernel=self.seen(features.kernel)).features)
