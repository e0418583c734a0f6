"""The damped harmonic oscillator."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgp.errors import InputError
from torchgp.hyperparameter import Guess, Value
from torchgp.kernels.base import Kernel
from torchgp.kernels.random_functions import Functions, centred_waves
from torchgp.kernels.stationary.periodogram import find_periods, period_window
from torchgp.operators.distances import NEGLIGIBLE_EXPONENT
from torchgp.operators.states import StateForm
from torchgp.runtime.randomness import Random

# This near to critical damping the closed forms' slopes cancel. Up to the horizon, ten terms of the series are exact.
_CRITICAL = 5e-6
_TERMS = 10

_PEAKS = 5
_QUALITIES = (2.0, 12.0, 100.0)
_NO_PEAK = 0.7


class Oscillator(Kernel):
    """A damped harmonic oscillator driven by white noise, along one column: a rhythm that drifts in phase and size.

    k = variance · exp(−a τ) (cos(η τ) + a sin(η τ) / η), with τ = |x − x'|, ω = 2π / period, a = ω / (2 quality) and
    η² = ω² − a². Below a quality of ½ the functions are hyperbolic, and at ½ it is Matern 3/2 with a lengthscale of
    √3 / ω. Samples have one derivative. It is celerite2's `SHOTerm(rho=period, Q=quality, sigma=√variance)`.

    Args:
        period: The undamped one, in the units of x. Unset, `fit` finds it in the data.
        quality: Without units. The correlation falls by a factor e in quality / π periods.
    """

    batched = takes_any_row = True
    stationary = True
    derivatives = 1

    def __init__(self, period: Value = None, *, quality: Value = None, **options: Any) -> None:
        super().__init__(**options)
        self.declare("period", period)
        self.declare("quality", quality)

    def check_inputs(self, x: Tensor) -> None:
        if x.shape[-1] != 1:
            raise InputError(f"Oscillator takes one column, but sees {x.shape[-1]}. Choose one with columns=.")

    def _responses(self, lags: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """exp(−a τ) cos(η τ), exp(−a τ) sin(η τ) ω / η, and the damping a / ω."""
        rate = 2 * math.pi / self.period
        damping = 0.5 / self.quality
        square = (1 - damping) * (1 + damping)
        horizon = NEGLIGIBLE_EXPONENT[torch.float64]
        if square < -_CRITICAL:
            root = (-square).sqrt()
            slowest = rate / (damping + root)
            lags = lags.clamp(max=horizon / slowest.item())
            decay = (lags * -slowest).exp()
            half = decay * (lags * (-2 * root * rate)).expm1() / 2
            return decay + half, half / -root, damping
        lags = lags.clamp(max=horizon / (damping * rate).item())
        decay = (lags * (-damping * rate)).exp()
        if square > _CRITICAL:
            angles = lags * (square.sqrt() * rate)
            return decay * angles.cos(), decay * angles.sin() / square.sqrt(), damping
        power = (lags * rate).square() * -square
        even, odd = ([1 / math.factorial(2 * term + shift) for term in range(_TERMS)] for shift in (0, 1))
        return decay * _polynomial(power, even), decay * _polynomial(power, odd) * lags * rate, damping

    def evaluate(self, x1: Tensor, x2: Tensor) -> Tensor:
        lags = x1 - x2.mT
        # Unlike abs, this has a slope at 0, and so leaves the second derivative right.
        even, odd, damping = self._responses(lags.where(lags >= 0, -lags))
        return even + damping * odd

    def unit_diagonal(self, x: Tensor) -> Tensor:
        return x.new_ones(x.shape[:-1])

    def unit_coordinates(self, x: Tensor) -> Tensor:
        return x * (2 * math.pi / self.period)

    def unit_states(self, columns: list[int]) -> StateForm:
        scale = max(1.0, 0.5 / self.quality.item())  # It keeps the two states of one size under heavy damping.

        def planes(lags: Tensor) -> list[Tensor]:
            even, odd, damping = self._responses(lags)
            return [even, odd if scale == 1 else odd * scale, odd * ((damping - 1) * (damping + 1) / scale)]

        def q() -> Tensor:
            second = 0.5 / scale / self.quality
            return torch.stack([torch.ones_like(second), second])

        return StateForm.stationary([(0, 0, 0), (0, 1, 1), (1, 0, 2), (1, 1, 0)], planes, q, columns[0])

    def unit_spectrum(self, squared_frequency: Tensor, dimensions: int) -> Tensor:
        rate = 2 * math.pi / self.period
        quality = self.quality
        ratio = squared_frequency / rate**2
        return math.sqrt(2 / math.pi) / (rate * quality * ((ratio - 1).square() + ratio / quality**2))

    def unit_random_functions(self, x: Tensor, count: int, random: Random) -> Functions:
        """With ν = frequency / ω, the spectrum is a Cauchy density in quality · (ν − 1/ν), times 2 / (1 + ν²)."""
        half = 0.5 / self.quality.item() / np.tan(np.pi / 2 * random.shares(count))
        above = random.send(half + np.hypot(half, 1))[:, None]
        ratios = above.where(random.uniform(count, 1) < 0.5, 1 / above)
        heights = (2 / (1 + ratios.square())).sqrt()
        return centred_waves(ratios, self.unit_coordinates, x, random, heights)

    def suggest_start(self, x: Tensor, y: Tensor) -> None:
        """The search tries each peak of the periodogram at a few qualities, and a ladder of ranges with no peak."""
        period = self.hyperparameters["period"]
        quality = self.hyperparameters["quality"]
        times = x[:, 0].cpu().numpy()
        free = quality.unset and quality.trainable
        extent = np.ptp(times) or 1.0
        window = period_window(period, None if period.unset else period.value.item())
        peaks = find_periods(times, window, y.cpu().numpy())[:_PEAKS] if period.trainable else []
        low, high = window or (0, math.inf)
        ranges = [extent / 3**rung for rung in range(1 + int(math.log(len(times), 3)))] if period.unset else []
        quality.suggest(_QUALITIES[0])
        period.suggest(peaks[0] if peaks else extent)

        def guess(length: float, sharpness: float) -> Guess:
            sharpness = sharpness if free else quality.value.item()
            # A step shifts the phase by a part of a cycle, over the lags that are still correlated.
            unit = x.new_tensor(min(1.0, max(1 / sharpness, length / extent)))
            return Guess(x.new_tensor(length), unit, {quality: x.new_tensor(sharpness)} if free else {})

        period.suggest(period.value.detach(), guess(period.value.item(), _QUALITIES[0]).unit)
        if period.trainable:
            guesses = [guess(peak, sharpness) for peak in peaks for sharpness in _QUALITIES[: 3 if free else 1]]
            period.hints.periods = guesses + [guess(length, _NO_PEAK) for length in ranges if low < length < high]


def _polynomial(x: Tensor, coefficients: Sequence[float]) -> Tensor:
    total = torch.zeros_like(x)
    for coefficient in reversed(coefficients):
        total = total * x + coefficient
    return total
