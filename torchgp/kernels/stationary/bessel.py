"""A damped oscillation that is isotropic."""

import functools
import math
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchgp.errors import InputError
from torchgp.hyperparameter import Value
from torchgp.kernels.formula import spread
from torchgp.kernels.stationary.interpolation import Table, sample_points
from torchgp.kernels.stationary.radial import Radial
from torchgp.runtime.context import ContextFunction
from torchgp.runtime.randomness import Random

_LARGEST_NU = 50
# From here on, five terms of Hankel's expansion reach rounding for every order.
_TABLE_END = 1024


class Bessel(Radial):
    """k = variance · Γ(ν + 1) (2 / r)^ν J_ν(r) (book, section 4.2.1). Its samples hold no wavelength below 2π.

    Args:
        lengthscale: In the units of x; the book's 1 / α.
        nu: From −0.5 to 50; it does not train. The kernel is valid on at most 2ν + 2 columns. With −0.5 it is cos r,
            and with 0.5 it is sin(r) / r.
    """

    smooth = True
    derivatives = math.inf

    def __init__(self, lengthscale: Value = None, *, nu: float = 1.5, **options: Any) -> None:
        super().__init__(lengthscale, **options)
        if isinstance(nu, bool) or not isinstance(nu, int | float) or not -0.5 <= nu <= _LARGEST_NU:
            raise InputError(f"Bessel's nu must be a number from -0.5 to {_LARGEST_NU}, not {nu!r}.")
        self.nu = float(nu)

    def profile(self, r2: Tensor) -> Tensor:
        return _Bessel.apply(r2, self.nu)

    def check_dimensions(self, dimensions: int) -> None:
        if dimensions > 2 * self.nu + 2:
            raise InputError(
                f"Bessel with nu={self.nu:g} is valid in at most {int(2 * self.nu + 2)} dimension(s), but it sees "
                f"{dimensions} columns. Use nu >= {dimensions / 2 - 1:g}, or fewer columns."
            )

    def suggest_start(self, x: Tensor, y: Tensor) -> None:
        # Near zero this is a squared exponential that is √(2ν + 2) times as long.
        self.suggest_lengthscale(spread(x) * math.sqrt(x.shape[1] / (2 * self.nu + 2)))
        super().suggest_start(x, y)

    def draw_frequencies(self, count: int, dimensions: int, random: Random) -> Tensor:
        excess = self.nu + 1 - dimensions / 2
        squares = random.host.beta(dimensions / 2, excess, count) if excess else np.ones(count)
        return random.in_any_direction(np.sqrt(squares), dimensions)

    def unit_spectrum(self, squared_frequency: Tensor, dimensions: int) -> Tensor:
        excess = self.nu + 1 - dimensions / 2
        if excess == 0:
            raise InputError(
                f"{self!r} has no spectral density: in {dimensions} dimension(s) all its power lies at one wavelength."
            )
        density = 2 ** (dimensions / 2) * special.poch(excess, dimensions / 2) * (1 - squared_frequency) ** (excess - 1)
        return density.where(squared_frequency < 1, 0)


@functools.lru_cache(maxsize=16)
def _table(nu: float) -> Table:
    r = sample_points(0, _TABLE_END)
    # hyp0f1 loses digits from about r = 10 on, and J_ν underflows near 0.
    far = np.maximum(r, 4)
    by_bessel = special.gamma(nu + 1) * (2 / far) ** nu * special.jv(nu, far)
    return Table(np.where(r < 4, special.hyp0f1(nu + 1, -(r**2) / 4), by_bessel), 0, 1.0, 0.0)


def _far(r: Tensor, nu: float) -> Tensor:
    """The profile by Hankel's expansion of J_ν."""
    phase = r - (nu / 2 + 0.25) * math.pi
    term = torch.ones_like(r)
    total = phase.cos()
    for power in range(1, 5):
        term *= (4 * nu**2 - (2 * power - 1) ** 2) / (8 * power * r)
        total += term * (phase + power * math.pi / 2).cos()
    envelope = (nu + 0.5) * (2 / r).log() + math.lgamma(nu + 1) - math.log(math.pi) / 2
    return total * envelope.clamp_(min=-340).exp_()


class _Bessel(ContextFunction):
    """The slope in r² is the profile of the next higher order."""

    @staticmethod
    def forward(ctx: Any, r2: Tensor, nu: float) -> Tensor:
        ctx.save_for_backward(r2)
        ctx.nu = nu
        r = r2.sqrt()
        far = r >= _TABLE_END
        values = _table(nu)(r)
        if far.any():
            values[far] = _far(r2[far].double().sqrt(), nu).to(values.dtype)
        return values

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor, None]:
        return _Bessel.apply(*ctx.saved_tensors, ctx.nu + 1) * weights / (-4 * (ctx.nu + 1)), None
