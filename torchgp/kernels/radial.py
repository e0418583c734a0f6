"""Kernels that are one function of a scaled distance."""

import math
from typing import Any

import torch
from torch import Tensor

from torchgp.kernels.base import Kernel, spread
from torchgp.operators.distances import SquaredDistances
from torchgp.operators.tiled import Tiles
from torchgp.parameters import Value

# exp(−t) is nothing beside 1 from here on, and both `exp` and matrix multiplies are 100 times slower on underflow.
NEGLIGIBLE_EXPONENT = {torch.float64: 340.0, torch.float32: 50.0}


def centred(x1: Tensor, x2: Tensor) -> tuple[Tensor, Tensor]:
    """Both sets of rows less the mean of `x2`, so that a large offset costs no digits once they are scaled."""
    origin = x2.detach().sum(-2, keepdim=True) / max(1, x2.shape[-2])
    return x1 - origin, x2 - origin


class Radial(Kernel):
    """k(x, x') = variance · profile(r²), with r² = Σ_d ((x_d − x'_d) / lengthscale_d)².

    A new radial kernel overrides `profile`.

    Args:
        lengthscale: In the units of x. A number is shared, a list is per column, and unset means per column.
    """

    batched = True
    stationary = True
    smooth = False
    """Whether the profile has a finite slope at r² = 0, which allows distances by matrix multiply."""
    compact = False
    """Whether the profile is exactly 0 from r² = 1 on."""

    def __init__(self, lengthscale: Value = None, **options: Any) -> None:
        super().__init__(**options)
        self.declare("lengthscale", lengthscale, shape="columns")

    def profile(self, r2: Tensor) -> Tensor:
        """The kernel at unit variance, elementwise. `r2` is positive, and may be overwritten."""
        raise NotImplementedError(f"{type(self).__name__} must define profile(r2).")

    def horizon(self, exponent: float) -> float:
        """The r² at which the profile has fallen to about exp(−exponent); larger distances are cut to it."""
        return math.inf

    def unit_coordinates(self, x: Tensor) -> Tensor:
        return x / self.lengthscale

    def unit_tiles(self, x1: Tensor, x2: Tensor, dtype: torch.dtype) -> Tiles:
        a, b = (self.unit_coordinates(x) for x in centred(x1, x2))
        distances = SquaredDistances(a, b, dtype, direct=not self.smooth)
        cap = self.horizon(NEGLIGIBLE_EXPONENT[dtype])
        return lambda rows, columns: self.profile(distances(rows, columns, cap))

    def suggest_start(self, x: Tensor, y: Tensor) -> None:
        # A typical pair of rows is then about 1.4 lengthscales apart, whatever the number of columns.
        self.hyperparameters["lengthscale"].suggest(spread(x) * math.sqrt(x.shape[1]))


class SquaredExponential(Radial):
    """k = variance · exp(−r² / 2) (book, 4.9). Its samples are infinitely differentiable."""

    smooth = True

    def profile(self, r2: Tensor) -> Tensor:
        return r2.mul_(-0.5).exp_()

    def horizon(self, exponent: float) -> float:
        return 2 * exponent


class RationalQuadratic(Radial):
    """k = variance · (1 + r² / (2 alpha))^(−alpha) (book, 4.19): squared exponentials of many lengthscales, mixed.

    Args:
        alpha: Positive. The larger it is, the nearer the kernel is to the squared exponential.
    """

    smooth = True

    def __init__(self, lengthscale: Value = None, *, alpha: Value = None, **options: Any) -> None:
        super().__init__(lengthscale, **options)
        self.declare("alpha", alpha)

    def profile(self, r2: Tensor) -> Tensor:
        alpha = self.alpha
        exponent = torch.log1p(r2 / (2 * alpha)) * -alpha
        return exponent.clamp_(min=-NEGLIGIBLE_EXPONENT[r2.dtype]).exp_()
