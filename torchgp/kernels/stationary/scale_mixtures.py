"""Radial kernels that are averages of squared exponentials, and so valid in every dimension."""

import math
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchgp.hyperparameter import Value
from torchgp.kernels.stationary.matern_any_order import MaternDerivative
from torchgp.kernels.stationary.radial import Radial
from torchgp.operators.distances import NEGLIGIBLE_EXPONENT, SMALLEST
from torchgp.operators.fused.symbols import LOG2_E
from torchgp.runtime.randomness import Random


def bell(r2: Any) -> Any:
    """exp(−r² / 2), in place, of a tensor or a symbol."""
    return r2.mul_(-0.5 * LOG2_E).exp2_()


class ScaleMixture(Radial):
    """An average of squared exponentials exp(−t r² / 2) over a random precision t (book, 4.20)."""

    valid_in_every_dimension = True

    def draw_precisions(self, count: int, random: Random) -> np.ndarray:
        raise NotImplementedError

    def draw_scales(self, count: int, random: Random) -> Tensor:
        """√t, of shape (count, 1)."""
        # A frequency beyond the cap is white noise to any float64 input, and an infinite one would give NaN.
        with np.errstate(over="ignore", divide="ignore"):
            precisions = np.minimum(self.draw_precisions(count, random), 1e60)
        return random.send(precisions).sqrt()[:, None]

    def draw_frequencies(self, count: int, dimensions: int, random: Random) -> Tensor:
        # A rough kernel's high frequencies come from the scale's tail alone.
        draw = random.normal_rows if self.differentiability() > 3 else random.normal
        return draw(count, dimensions) * self.draw_scales(count, random)


class SquaredExponential(ScaleMixture):
    """k = variance · exp(−r² / 2) (book, 4.9). Its samples are infinitely differentiable."""

    smooth = fusable = True
    derivatives = math.inf

    def profile(self, r2: Tensor) -> Tensor:
        return bell(r2)

    def horizon(self, exponent: float) -> float:
        return 2 * exponent

    def draw_precisions(self, count: int, random: Random) -> np.ndarray:
        return np.ones(count)

    def unit_column_groups(self, columns: list[int]) -> list[list[int]]:
        return [[column] for column in columns] if self.axis_aligned else [columns]

    def unit_spectrum(self, squared_frequency: Tensor, dimensions: int) -> Tensor:
        return (-squared_frequency / 2).exp()


class RationalQuadratic(ScaleMixture):
    """k = variance · (1 + r² / (2 alpha))^(−alpha) (book, 4.19): squared exponentials of many lengthscales, mixed.

    Args:
        alpha: Positive. The larger it is, the nearer the kernel is to the squared exponential.
    """

    smooth = fusable = True
    derivatives = math.inf

    def __init__(self, lengthscale: Value = None, *, alpha: Value = None, **options: Any) -> None:
        super().__init__(lengthscale, **options)
        self.declare("alpha", alpha)

    def profile(self, r2: Tensor) -> Tensor:
        alpha = self.alpha
        exponent = (r2 / (2 * alpha)).log1p() * (-LOG2_E * alpha)
        return exponent.clamp_(min=-LOG2_E * NEGLIGIBLE_EXPONENT[r2.dtype]).exp2_()

    def draw_precisions(self, count: int, random: Random) -> np.ndarray:
        return special.gammainccinv(self.alpha.item(), random.shares(count)) / self.alpha.item()

    def unit_spectrum(self, squared_frequency: Tensor, dimensions: int) -> Tensor:
        """It and the Matern kernel are each other's transforms."""
        alpha = self.alpha.item()
        half = dimensions / 2
        if (nu := alpha - half) > 0:
            r2 = (squared_frequency * alpha / nu).clamp(SMALLEST[torch.float64], 1e6)
            return alpha**half / special.poch(nu, half) * MaternDerivative.apply(r2, r2.new_tensor(nu), nu, 0)
        z = (2 * alpha * squared_frequency).sqrt()
        return 2 * alpha**half / math.gamma(alpha) * (z / 2) ** nu * z.new_tensor(special.kv(nu, z.cpu().numpy()))


class GammaExponential(ScaleMixture):
    """k = variance · exp(−r^gamma) (book, 4.18). Its samples have no derivative unless gamma is 2.

    Args:
        gamma: Above 0 and at most 2; it stays so in training.
    """

    def __init__(self, lengthscale: Value = None, *, gamma: Value = None, **options: Any) -> None:
        super().__init__(lengthscale, **options)
        self.declare("gamma", gamma, limits=(0.0, 2.0))

    def profile(self, r2: Tensor) -> Tensor:
        gamma = self.gamma
        # At r = 0 a small gamma would magnify the floor under r², and the slope exists only for gamma = 2.
        power = (r2.log() * (gamma / 2)).exp().where((r2 > SMALLEST[r2.dtype]) | (gamma == 2), 0)
        return power.neg().clamp(min=-NEGLIGIBLE_EXPONENT[r2.dtype]).exp()

    def differentiability(self) -> float:
        return math.inf if self.gamma == 2 else 0

    def draw_precisions(self, count: int, random: Random) -> np.ndarray:
        """Twice a positive stable variable of index gamma / 2, by Kanter's representation."""
        index = self.gamma.item() / 2
        angle = np.pi * (1 - random.shares(count))
        tail = (np.sin((1 - index) * angle) / random.host.exponential(size=count)) ** (1 - index)
        return 2 * np.sin(index * angle) * (tail / np.sin(angle)) ** (1 / index)
