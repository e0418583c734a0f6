"""The Matern family."""

import itertools
import math
import operator
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchgp.errors import InputError
from torchgp.hyperparameter import Hyperparameter, Value
from torchgp.kernels.stationary.matern_any_order import MaternDerivative
from torchgp.kernels.stationary.radial import Profile
from torchgp.kernels.stationary.scale_mixtures import ScaleMixture
from torchgp.operators.distances import NEGLIGIBLE_EXPONENT, SMALLEST
from torchgp.operators.fused.curve import Curve
from torchgp.operators.fused.symbols import LOG2_E
from torchgp.operators.states import StateForm
from torchgp.runtime.devices import ordinary_tensors
from torchgp.runtime.randomness import Random

_LARGEST_CLOSED_FORM = 8.5


class _HostNumber(Hyperparameter):
    """A scalar that is also a Python `number`. While it cannot train, reading that does not wait for a device."""

    _number: float | None = None

    @property
    def number(self) -> float:
        if not (self.fixed or self.held):
            return self.value.item()
        if self._number is None:
            self._number = self.value.item()
        return self._number

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ("start", "unit", "held"):
            self._number = None
        super().__setattr__(name, value)

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        self._number = None
        super()._load_from_state_dict(*args, **kwargs)

    def __getstate__(self) -> dict[str, Any]:
        # Every training step works on a new copy, which would otherwise read the value again.
        if self.fixed or self.held:
            self._number = self.number
        return super().__getstate__()


class Matern(ScaleMixture):
    """k = variance · 2^(1−ν) / Γ(ν) · (√(2ν) r)^ν K_ν(√(2ν) r) (book, 4.14 and 4.16).

    Args:
        nu: The smoothness, any positive number. Samples have the derivatives of every order below it. 0.5, 1.5,
            2.5, … have a closed form, which is the fastest.
        train_nu: Whether nu trains too.
    """

    def __init__(self, lengthscale: Value = None, *, nu: Value = 2.5, train_nu: bool = False, **options: Any) -> None:
        super().__init__(lengthscale, **options)
        with ordinary_tensors():
            self._adopt(_HostNumber("nu", "scalar", "positive"), nu, default=2.5)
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
    def _nu_number(self) -> float:
        return cast(_HostNumber, self.hyperparameters["nu"]).number

    @property
    def smooth(self) -> bool:  # type: ignore[override]
        return self._nu_number > 1

    @property
    def fusable(self) -> bool:  # type: ignore[override]
        return isinstance(Matern.unit_profile(self, 1), _HalfInteger)

    def profile(self, r2: Tensor) -> Tensor:
        return Matern.unit_profile(self, 1)(r2)

    def unit_profile(self, dimensions: int) -> Profile:
        value = self._nu_number
        followed = torch.is_grad_enabled() and self.hyperparameters["nu"].moving.requires_grad
        if value % 1 == 0.5 and value <= _LARGEST_CLOSED_FORM and not followed:
            return _HalfInteger(int(value), math.sqrt(2 * value))
        nu = self.nu
        return lambda r2: MaternDerivative.apply(r2, nu, value, 0)

    def unit_states(self, columns: list[int]) -> StateForm | None:
        """A(τ) has exp(−z) zʲ / j! on its jth diagonal, and q holds the coefficients of those in the profile."""
        profile = self.unit_profile(1)
        if len(columns) > 1 or self.hyperparameters["nu"].trainable or not isinstance(profile, _HalfInteger):
            return None
        order = profile.order

        def planes(lags: Tensor) -> list[Tensor]:
            rate = profile.rate * self.unit_coordinates(lags.new_ones(1, 1)).abs().reshape(())
            z = (lags * rate).clamp(max=NEGLIGIBLE_EXPONENT[torch.float64])
            terms = [(-z).exp()]
            for power in range(1, order + 1):
                terms.append(terms[-1] * (z if power == 1 else z / power))
            return terms

        ratios = (2 * (order - power) / (2 * order - power) for power in range(order))
        q = list(itertools.accumulate(ratios, operator.mul, initial=1.0))
        entries = [(row, column, column - row) for row in range(order + 1) for column in range(row, order + 1)]
        return StateForm.stationary(entries, planes, lambda: self.nu.new_tensor(q), columns[0])

    def horizon(self, exponent: float) -> float:
        nu = self._nu_number
        return (exponent + 2 * nu) ** 2 / (2 * nu)

    def differentiability(self) -> float:
        return math.ceil(self._nu_number) - 1

    def draw_precisions(self, count: int, random: Random) -> np.ndarray:
        return self._nu_number / special.gammaincinv(self._nu_number, random.shares(count))

    def unit_spectrum(self, squared_frequency: Tensor, dimensions: int) -> Tensor:
        nu = self._nu_number
        half = dimensions / 2  # 4.15
        return special.poch(nu, half) / nu**half * (-(nu + half) * (squared_frequency / (2 * nu)).log1p()).exp()


@dataclass(frozen=True)
class _HalfInteger(Curve):
    """exp(−z) times the polynomial of 4.16 for ν = order + ½, at z = rate · r."""

    order: int
    rate: float

    def value(self, r2: Tensor) -> Tensor:
        order = self.order
        exponent = r2.sqrt_().mul_(-self.rate * LOG2_E)
        if order == 0:
            return exponent.exp2_()
        decay = exponent.exp2()
        to_z = -1 / LOG2_E
        if order == 1:
            return decay.addcmul_(decay, exponent, value=to_z)
        if order == 2:
            return decay.addcmul_(decay, exponent.addcmul_(exponent, exponent, value=to_z / 3), value=to_z)
        term = decay.clone()
        for power in range(order):
            decay.add_(term.mul_(exponent).mul_(2 * to_z * (order - power) / ((2 * order - power) * (power + 1))))
        return decay

    def slope(self, r2: Tensor) -> Tensor:
        """The curve of the next lower order, so no derivative that exists divides by r."""
        if self.order:
            return _HalfInteger(self.order - 1, self.rate)(r2.clone()).mul_(-(self.rate**2) / (4 * self.order - 2))
        r = r2.sqrt()
        return ((r * (-self.rate * LOG2_E)).exp2() * (-self.rate / 2) / r).where(r2 > SMALLEST[r2.dtype], 0)
