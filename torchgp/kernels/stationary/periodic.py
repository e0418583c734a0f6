"""Kernels that repeat."""

import math
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchgp.hyperparameter import Value
from torchgp.inputs import check_count
from torchgp.kernels.base import Kernel
from torchgp.kernels.random_functions import Functions, centred_waves
from torchgp.kernels.stationary.periodogram import suggest_period
from torchgp.kernels.stationary.radial import centred, centred_coordinates
from torchgp.kernels.stationary.scale_mixtures import bell
from torchgp.operators.covariance import Tiles
from torchgp.operators.distances import NEGLIGIBLE_EXPONENT, SquaredDistances, take
from torchgp.operators.fused.symbols import Symbol, Tape
from torchgp.operators.states import MOST_STATES, StateForm
from torchgp.runtime.randomness import Random


def _harmonics(z: float) -> int:
    """How many terms, the constant included, leave out less than rounding; 0 if a state cannot hold that many."""
    if not 1e-200 < z < 1e4:
        return 1 if z <= 1e-200 else 0
    left = special.ive(np.arange(min(MOST_STATES // 2, 20 + int(10 * z**0.5))), z)[::-1].cumsum()[::-1]
    return max(2, int((left > 2.0**-54).sum()))


class Periodic(Kernel):
    """k = variance · exp(−2 Σ_d sin²(π (x_d − x'_d) / period_d) / lengthscale_d²) (book, 4.31, column by column).

    Args:
        lengthscale: Without units: how much of a period the function takes to change. Shared or per column.
        period: In the units of x. Shared or per column; unset, `fit` finds it in the data.
    """

    batched = takes_any_row = True
    stationary = True
    derivatives = math.inf

    def __init__(self, lengthscale: Value = None, *, period: Value = None, **options: Any) -> None:
        super().__init__(**options)
        self.declare("lengthscale", lengthscale, shape="columns")
        self.declare("period", period, shape="columns")

    def unit_coordinates(self, x: Tensor) -> Tensor:
        angle = 2 * math.pi * x / self.period
        return torch.cat([angle.cos() / self.lengthscale, angle.sin() / self.lengthscale], -1)

    def unit_tiles(self, x1: Tensor, x2: Tensor, dtype: torch.dtype) -> Tiles:
        a, b = centred_coordinates(self, x1, x2)
        distances = SquaredDistances(a, b, dtype)
        cap = 2 * NEGLIGIBLE_EXPONENT[dtype]
        return lambda rows, columns: bell(distances(rows, columns, cap))

    def unit_symbol(self, x1: Tensor, x2: Tensor, tape: Tape) -> Symbol:
        a, b = centred_coordinates(self, x1, x2)
        distance = tape.squared_distance(a, b, smooth=True)
        return bell(distance.clamp(max=2 * NEGLIGIBLE_EXPONENT[tape.dtype]))

    def unit_random_functions(self, x: Tensor, count: int, random: Random) -> Functions:
        return centred_waves(random.normal_rows(count, 2 * x.shape[-1]), self.unit_coordinates, x, random)

    def unit_states(self, columns: list[int]) -> StateForm | None:
        """exp(z (cos θ − 1)) = e⁻ᶻ (I₀(z) + 2 Σ Iⱼ(z) cos jθ), with z = lengthscale⁻², cut off at rounding error."""
        if len(columns) > 1 or not (count := _harmonics(self.lengthscale.item() ** -2)):
            return None

        def features(x: Tensor, origin: Tensor) -> Tensor:
            z = self.lengthscale.reshape(()) ** -2
            period = self.period.reshape(())
            bessel = x.new_tensor(special.ive(np.arange(-1, count + 1), z.item()))
            weights = bessel[1:-1] + ((bessel[:-2] + bessel[2:]) / 2 - bessel[1:-1]) * (z - z.detach())
            turns = (x - origin)[:, columns].fmod(period) / period
            angles = turns * x.new_tensor(2 * math.pi * np.arange(1, count))
            heights = (2 * weights[1:]).sqrt()
            return torch.cat([weights[0].sqrt().expand(len(x), 1), heights * angles.cos(), heights * angles.sin()], 1)

        return StateForm.of_features(2 * count - 1, features)

    def unit_column_groups(self, columns: list[int]) -> list[list[int]]:
        return [[column] for column in columns]

    def suggest_start(self, x: Tensor, y: Tensor) -> None:
        self.hyperparameters["lengthscale"].suggest(torch.ones_like(x[0]))
        suggest_period(self.hyperparameters["period"], x, y)


class Cosine(Kernel):
    """k = variance · cos(2π Σ_d (x_d − x'_d) / period_d): one plane wave, of unknown amplitude and phase.

    Times a squared exponential it is a damped oscillation, and a sum of such products is a spectral mixture.

    Args:
        period: In the units of x. Shared or per column; unset, `fit` finds it in the data.
    """

    batched = takes_any_row = True
    stationary = True
    derivatives = math.inf

    def __init__(self, period: Value = None, **options: Any) -> None:
        super().__init__(**options)
        self.declare("period", period, shape="columns")

    def unit_features(self, x: Tensor) -> Tensor:
        # The remainder is exact, so a large offset costs no digits.
        angle = 2 * math.pi * (x.fmod(self.period) / self.period).sum(-1)
        return torch.stack([angle.cos(), angle.sin()], -1)

    def unit_feature_count(self, dimensions: int) -> int:
        return 2

    def unit_states(self, columns: list[int]) -> StateForm:
        count = self.unit_feature_count(len(columns))
        return StateForm.of_features(count, lambda x, origin: self.unit_features((x - origin)[:, columns]))

    def unit_coordinates(self, x: Tensor) -> Tensor:
        return x[..., :0]  # Rows in any phase tell of each other, so it has no say in which are near.

    def unit_tiles(self, x1: Tensor, x2: Tensor, dtype: torch.dtype) -> Tiles:
        a, b = map(self.unit_features, centred(x1, x2))
        return lambda rows, columns: take(a, rows) @ take(b, columns).mT

    def unit_symbol(self, x1: Tensor, x2: Tensor, tape: Tape) -> Symbol:
        return tape.pairing("dot", *map(self.unit_features, centred(x1, x2)))

    def suggest_start(self, x: Tensor, y: Tensor) -> None:
        suggest_period(self.hyperparameters["period"], x, y)


class Harmonics(Cosine):
    """k = variance · Σ_j w_j cos(2π j Σ_d (x_d − x'_d) / period_d) for j = 1 … count; w_j ∝ j^(−decay) sum to 1.

    A season with no constant part. Its weights fall more slowly than `Periodic`'s, so it can have a sharp feature, such
    as a holiday, beside a broad shape.

    Args:
        period: In the units of x. Shared or per column; unset, `fit` finds it in the data.
        count: The highest harmonic.
        decay: 0 weighs all harmonics alike, 2 is like a random walk round the cycle, and 4 is smooth.
    """

    def __init__(self, period: Value = None, *, count: int = 12, decay: Value = None, **options: Any) -> None:
        super().__init__(period, **options)
        check_count("count", count)
        self.count = int(count)
        self.declare("decay", decay, sign="non-negative", default=2.0)

    def unit_features(self, x: Tensor) -> Tensor:
        orders = torch.arange(1, self.count + 1, dtype=x.dtype, device=x.device)
        angles = 2 * math.pi * (x.fmod(self.period) / self.period).sum(-1, keepdim=True) * orders
        heights = ((-self.decay * orders.log()).log_softmax(-1) / 2).exp()
        return torch.cat([heights * angles.cos(), heights * angles.sin()], -1)

    def unit_feature_count(self, dimensions: int) -> int:
        return 2 * self.count
