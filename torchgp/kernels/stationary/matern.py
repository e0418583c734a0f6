"""The Matern family."""

import math
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchgp.errors import InputError
from torchgp.hyperparameter import Value
from torchgp.kernels.stationary.matern_any_order import MaternDerivative
from torchgp.kernels.stationary.radial import Profile
from torchgp.kernels.stationary.scale_mixtures import LOG2_E, ScaleMixture
from torchgp.operators.distances import SMALLEST
from torchgp.runtime.randomness import Random

_LARGEST_CLOSED_FORM = 8.5


class Matern(ScaleMixture):
    """k = variance · 2^(1−ν) / Γ(ν) · (√(2ν) r)^ν K_ν(√(2ν) r) (book, 4.14 and 4.16).

    Args:
        nu: The smoothness, any positive number. Samples have the derivatives of every order below it. 0.5, 1.5,
            2.5, … have a closed form, which is the fastest.
        train_nu: Whether nu trains too.
    """

    def __init__(self, lengthscale: Value = None, *, nu: Value = 2.5, train_nu: bool = False, **options: Any) -> None:
        super().__init__(lengthscale, **options)
        self.declare("nu", nu, default=2.5)
        self.train_nu = train_nu

    @property
    def train_nu(self) -> bool:
        return not self.hyperparameters["nu"].held

    @train_nu.setter
    def train_nu(self, train_nu: bool) -> None:
        if not isinstance(train_nu, bool):
            raise InputError(f"train_nu must be True or False, not {train_nu!r}.")
        self.hyperparameters["nu"].hold(not train_nu)

    @property
    def smooth(self) -> bool:  # type: ignore[override]
        return self.nu.item() > 1

    def profile(self, r2: Tensor) -> Tensor:
        return Matern.unit_profile(self, 1)(r2)

    def unit_profile(self, dimensions: int) -> Profile:
        nu, value = self.nu, self.nu.item()
        if value % 1 == 0.5 and value <= _LARGEST_CLOSED_FORM and not nu.requires_grad:
            return lambda r2: half_integer_matern(r2, int(value), math.sqrt(2 * value))
        return lambda r2: MaternDerivative.apply(r2, nu, value, 0)

    def horizon(self, exponent: float) -> float:
        nu = self.nu.item()
        return (exponent + 2 * nu) ** 2 / (2 * nu)

    def differentiability(self) -> float:
        return math.ceil(self.nu.item()) - 1

    def draw_precisions(self, count: int, random: Random) -> np.ndarray:
        return self.nu.item() / special.gammaincinv(self.nu.item(), random.shares(count))

    def unit_spectrum(self, squared_frequency: Tensor, dimensions: int) -> Tensor:
        nu, half = self.nu.item(), dimensions / 2  # 4.15
        return special.poch(nu, half) / nu**half * (-(nu + half) * (squared_frequency / (2 * nu)).log1p()).exp()


def half_integer_matern(r2: Tensor, order: int, rate: float) -> Tensor:
    """exp(−z) times the polynomial of 4.16 for ν = order + ½, at z = rate · √r2. It may overwrite `r2`."""
    if r2.requires_grad and torch.is_grad_enabled():
        return _HalfIntegerMatern.apply(r2, order, rate)
    return _from_exponent(r2.sqrt_().mul_(-rate * LOG2_E), order)


def _from_exponent(exponent: Tensor, order: int) -> Tensor:
    """`exponent` is −z in base 2."""
    if order == 0:
        return exponent.exp2_()
    decay, to_z = exponent.exp2(), -1 / LOG2_E
    if order == 1:
        return decay.addcmul_(decay, exponent, value=to_z)
    if order == 2:
        return decay.addcmul_(decay, exponent.addcmul_(exponent, exponent, value=to_z / 3), value=to_z)
    term = decay.clone()
    for power in range(order):
        decay.add_(term.mul_(exponent).mul_(2 * to_z * (order - power) / ((2 * order - power) * (power + 1))))
    return decay


class _HalfIntegerMatern(torch.autograd.Function):
    """The slope in r² is the profile of the next lower order, so no derivative that exists divides by r."""

    @staticmethod
    def forward(ctx: Any, r2: Tensor, order: int, rate: float) -> Tensor:
        ctx.save_for_backward(r2)
        ctx.order, ctx.rate = order, rate
        return _from_exponent(r2.sqrt().mul_(-rate * LOG2_E), order)

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor, None, None]:
        (r2,), order, rate = ctx.saved_tensors, ctx.order, ctx.rate
        if order:
            slope = _HalfIntegerMatern.apply(r2, order - 1, rate).mul_(-(rate**2) / (4 * order - 2))
        else:
            r = r2.sqrt()
            slope = ((-rate * r).exp() * (-rate / 2) / r).where(r2 > SMALLEST[r2.dtype], 0)
        return slope * weights, None, None
