"""The covariances of networks with infinitely many random hidden units (book, section 4.2.3)."""

import math
from typing import Any

import torch
from torch import Tensor

from torchgp.hyperparameter import Value
from torchgp.kernels.base import Kernel
from torchgp.kernels.column_covariance import check_rows, declare_covariance, weighted
from torchgp.kernels.formula import scaled, spread
from torchgp.kernels.random_functions import Functions, waves
from torchgp.kernels.stationary.radial import centred
from torchgp.operators.covariance import Tiles
from torchgp.operators.distances import NEGLIGIBLE_EXPONENT, Index, SquaredDistances, take
from torchgp.runtime.randomness import Random


class NeuralNetwork(Kernel):
    """k = variance · (2/π) asin(2 s(x, x') / √((1 + 2 s(x, x)) (1 + 2 s(x', x')))) (book, 4.29).

    With s(x, x') = bias_variance + xᵀ Σ x', it is E[erf(u₀ + u · x) erf(u₀ + u · x')] over Gaussian weights. Samples
    change fastest near the origin, and level off far from it.

    Args:
        weight_variance: Σ, in x⁻². A number is shared, a list is per column, a D x D matrix is the full covariance,
            and unset means per column.
        bias_variance: That of u₀, at least 0. With 0 every sample is an odd function.
    """

    batched = True
    derivatives = math.inf

    def __init__(self, weight_variance: Value = None, *, bias_variance: Value = None, **options: Any) -> None:
        super().__init__(**options)
        declare_covariance(self, "weight_variance", weight_variance)
        self.declare("bias_variance", bias_variance, sign="non-negative")

    def unit_coordinates(self, x: Tensor) -> Tensor:
        return weighted(x, self.hyperparameters["weight_variance"])

    def unit_tiles(self, x1: Tensor, x2: Tensor, dtype: torch.dtype) -> Tiles:
        a = self.unit_coordinates(x1)
        b = self.unit_coordinates(x2)
        bias = self.bias_variance
        square_a, square_b = (bias + u.square().sum(-1, keepdim=True) for u in (a, b))

        def tile(rows: Index, columns: Index) -> Tensor:
            cross = take(a, rows) @ take(b, columns).mT + bias
            p = take(square_a, rows)
            q = take(square_b, columns).mT
            # As an arctangent it stays finite where rounding would take the sine past 1.
            squared_cosine = torch.maximum(0.25 + (p + q) / 2 + (p * q - cross.square()), 0.25 + (p + q) / 4)
            return torch.atan(cross * squared_cosine.rsqrt()) * (2 / math.pi)

        return tile

    def unit_random_functions(self, x: Tensor, count: int, random: Random) -> Functions:
        weights = random.normal_rows(count, x.shape[-1])
        biases = random.normal(count, 1) * self.bias_variance.sqrt()
        return lambda rows: torch.addmm(biases, weights, self.unit_coordinates(rows).T).erf()

    def check_inputs(self, x: Tensor) -> None:
        check_rows(self, "weight_variance", x.shape[-1])

    def suggest_start(self, x: Tensor, y: Tensor) -> None:
        self.hyperparameters["weight_variance"].suggest(1 / (spread(x).square() * x.shape[1]))
        # The units' steps must reach from the origin to the data.
        self.hyperparameters["bias_variance"].suggest(1 + self.unit_coordinates(x.mean(0)).square().sum())


class ModulatedSquaredExponential(Kernel):
    """A squared exponential under a Gaussian envelope: Gaussian bumps with centres drawn round the origin (book, 4.30).

    k = variance · Π_d (σ_e / σ_u) exp(−x_d² / 2σ_m²) exp(−(x_d − x'_d)² / 2σ_s²) exp(−x'_d² / 2σ_m²), with
    σ_e⁻² = 2 σ_g⁻² + σ_u⁻², σ_s² = 2 σ_g² + σ_g⁴ / σ_u² and σ_m² = 2 σ_u² + σ_g².

    Args:
        lengthscale: σ_g, the bumps' width, in the units of x; shared or per column.
        envelope: σ_u, the standard deviation of their centres, likewise.
    """

    batched = True
    derivatives = math.inf

    def __init__(self, lengthscale: Value = None, *, envelope: Value = None, **options: Any) -> None:
        super().__init__(**options)
        self.declare("lengthscale", lengthscale, shape="columns")
        self.declare("envelope", envelope, shape="columns")

    def unit_coordinates(self, x: Tensor) -> Tensor:
        return x / (self.lengthscale * (2 + (self.lengthscale / self.envelope).square()).sqrt())

    def _heights(self, x: Tensor) -> Tensor:
        """√k(x, x) at unit variance, of shape (..., n, 1)."""
        widened = 2 * self.envelope.square() + self.lengthscale.square()
        exponent = ((self.lengthscale.square() / widened).log() / 4 - x.square() / (2 * widened)).sum(-1, keepdim=True)
        return exponent.clamp(min=-NEGLIGIBLE_EXPONENT[torch.float64] / 2).exp()

    def unit_tiles(self, x1: Tensor, x2: Tensor, dtype: torch.dtype) -> Tiles:
        a, b = map(self.unit_coordinates, centred(x1, x2))
        distances = SquaredDistances(a, b, torch.float64)
        left = self._heights(x1)
        right = self._heights(x2)

        def tile(rows: Index, columns: Index) -> Tensor:
            correlations = distances(rows, columns, 2 * NEGLIGIBLE_EXPONENT[torch.float64]).mul_(-0.5).exp_()
            return scaled(correlations, take(left, rows) * take(right, columns).mT)

        return tile

    def unit_random_functions(self, x: Tensor, count: int, random: Random) -> Functions:
        stationary = waves(random.normal_rows(count, x.shape[-1]), self.unit_coordinates, random)
        return lambda rows: stationary(rows) * self._heights(rows).T

    def suggest_start(self, x: Tensor, y: Tensor) -> None:
        self.hyperparameters["lengthscale"].suggest(spread(x) * math.sqrt(x.shape[1] / 2))
        self.hyperparameters["envelope"].suggest((spread(x) + x.mean(0).abs()) * math.sqrt(x.shape[1]))
