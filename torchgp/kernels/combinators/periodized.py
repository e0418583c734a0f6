"""Any stationary kernel, wrapped round a circle."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.polynomial import chebyshev, legendre
from torch import Tensor

from torchgp.errors import InputError, NumericalError
from torchgp.hyperparameter import Value
from torchgp.kernels.base import Kernel, check_part
from torchgp.kernels.formula import Formula
from torchgp.kernels.random_functions import Functions, centred_waves
from torchgp.kernels.starting import start_from
from torchgp.kernels.stationary.periodogram import suggest_period
from torchgp.kernels.stationary.radial import centred
from torchgp.operators.covariance import Tiles
from torchgp.operators.distances import ALL, Index, take
from torchgp.runtime.randomness import Random

_NEAR = 2
_SUMMED = 512
_TOLERANCE = 1e-10
_HARMONICS = 2**15
# Squared lags, in periods: twelve to fit the far images' sum at, then three to check the fit at.
_SQUARED_LAGS = np.append((chebyshev.chebpts2(12) + 1) / 2, [0.11, 0.5, 0.96])


class Periodized(Kernel):
    """k(τ) = Σ_m kernel(τ + m · period) over all whole m (book, section 4.2.1), to a relative 1e-10.

    Several columns are wrapped one by one: the sums along each axis, over kernel(0), are multiplied, and the product
    by kernel(0). For a kernel that factors over columns, that is the sum over the whole lattice.

    Args:
        kernel: Stationary, and decaying fast enough for the sum to exist.
        period: In the units of x. Shared or per column; unset, `fit` finds it in the data.
    """

    has_variance = False
    batched = True
    stationary = True

    def __init__(self, kernel: Kernel, period: Value = None, **options: Any) -> None:
        super().__init__(**options)
        self.kernel = check_part(self, kernel)
        if not kernel.stationary:
            raise InputError(f"Periodized takes a stationary kernel, and {kernel!r} is not.")
        self.declare("period", period, shape="columns")

    def parts(self) -> list[Formula]:
        return [self.kernel]

    def _phases(self, x: Tensor) -> Tensor:
        """Each value as a part of its period, in [0, 1)."""
        cycles = x / self.period
        return cycles - cycles.detach().floor()

    def _circles(self, x: Tensor) -> list["_Circle"]:
        axes = torch.diag(self.period.to(x.device).expand(x.shape[-1]))
        return [_Circle(self.kernel, axis) for axis in axes]

    def unit_tiles(self, x1: Tensor, x2: Tensor, dtype: torch.dtype) -> Tiles:
        a, b = map(self._phases, centred(x1, x2))
        circles = self._circles(x1)
        first, *others = (circle.tiles(a[..., d, None], b[..., d, None]) for d, circle in enumerate(circles))
        peak = circles[0].peak
        return lambda rows, columns: math.prod((f(rows, columns) / peak for f in others), start=first(rows, columns))

    def unit_coordinates(self, x: Tensor) -> Tensor | None:
        angles = 2 * math.pi * self._phases(x)
        radius = self.period / (2 * math.pi)
        halves = [self.kernel.coordinates(radius * part) for part in (angles.cos(), angles.sin())]
        known = [half for half in halves if half is not None]
        return torch.cat(known, -1) if known else None

    def unit_random_functions(self, x: Tensor, count: int, random: Random) -> Functions:
        grid = torch.arange(2 * _HARMONICS, dtype=x.dtype, device=x.device)[:, None] / (2 * _HARMONICS)
        harmonics = []
        for circle in self._circles(x):
            power = np.fft.fft(circle.tiles(grid, grid[:1])(ALL, ALL)[:, 0].detach().cpu().numpy()).real.clip(0)
            orders = np.fft.fftfreq(len(grid), 1 / len(grid))
            highest_first = np.argsort(-abs(orders))
            beyond = power[highest_first].cumsum()
            harmonics.append(orders[highest_first[np.searchsorted(beyond, random.shares(count) * beyond[-1])]])
        frequencies = 2 * math.pi * random.send(np.stack(harmonics, 1))
        unit = centred_waves(frequencies, self._phases, x, random)
        scale = self.unit_diagonal(x[:1])
        return lambda rows: unit(rows) * scale.sqrt()

    def validate(self, x: Tensor, widen: bool = False) -> None:
        super().validate(x, widen)
        try:
            with torch.no_grad():
                self._circles(self.select(x[:0]).to(self.period.device))
        except NumericalError as error:
            raise InputError(str(error)) from None

    def suggest_start(self, x: Tensor, y: Tensor) -> None:
        suggest_period(self.hyperparameters["period"], x, y)

    def start_parts(self, x: Tensor, y: Tensor, variance: float | None) -> None:
        within = (self._phases(x - x.amin(0)) * self.period).detach()
        start_from(self.kernel, within / (2 * math.sqrt(x.shape[1])), y, variance)


class _Circle:
    """The sum of a kernel's images along `axis`, a vector one period long.

    Near images are added one by one. The far ones sum to a smooth, even function of the lag, so one polynomial stands
    for them all, however slowly they decay. Where that fails its check, every image that counts is a near one.
    """

    def __init__(self, kernel: Kernel, axis: Tensor) -> None:
        self.kernel = kernel
        self.axis = axis
        self.peak = kernel.diagonal(axis[None])[0]
        squares = axis.new_tensor(_SQUARED_LAGS)
        lags = torch.stack([squares.sqrt(), -squares.sqrt()])
        images = self._at(lags[..., None] + axis.new_tensor(range(1, _SUMMED + 1)))
        counted = (images.abs().amax((0, 1)) > 1e-17 * self.peak).nonzero()
        self.near = 1 + int(counted[-1]) if len(counted) else 1
        self.far = None
        if self.near <= _NEAR:
            return
        sums, halfway = (
            images[..., _NEAR:end].sum((0, 2)) + self._tail(end, squares) for end in (_SUMMED, _SUMMED // 2)
        )
        far = torch.linalg.solve(torch.linalg.vander(2 * squares[:12] - 1), sums[:12])
        errors = torch.cat(
            [sums - halfway, _polynomial(far, 2 * squares - 1) - sums, self._at(axis.new_tensor([1e45])) * 1e45]
        )
        if errors.abs().max() <= _TOLERANCE * (self.peak + sums[0].abs()):
            self.near = _NEAR
            self.far = far
        elif self.near == _SUMMED:
            raise NumericalError(
                f"The images of {kernel!r} at a period of {axis.max().item():.4g} have no sum, or one that converges "
                "too slowly. Multiply the kernel by a wide SquaredExponential."
            )

    def _at(self, lags: Tensor) -> Tensor:
        rows = lags.reshape(-1, 1) * self.axis
        return self.kernel.dense(rows, torch.zeros_like(self.axis)[None]).reshape(lags.shape)

    def _tail(self, last: int, squares: Tensor) -> Tensor:
        """The images beyond ±`last`, as an integral in the logarithm of the lag, with Euler-Maclaurin's first term."""
        nodes, weights = legendre.leggauss(12)
        lags = (last + 0.5) * squares.new_tensor(np.arange(100)[:, None] + (nodes + 1) / 2).exp()
        slope = self._at(squares.new_tensor([last, last + 1])).diff()
        return (self._at(lags) * lags @ squares.new_tensor(weights)).sum() + slope * (1 / 12 - squares)

    def tiles(self, a: Tensor, b: Tensor) -> Tiles:
        """For phases `a` (..., n, 1) and `b` (..., m, 1)."""
        shifts = range(-self.near, self.near + 1)
        images = [self.kernel.tiles((a + shift) * self.axis, b * self.axis) for shift in shifts]

        def tile(rows: Index, columns: Index) -> Tensor:
            total = sum((image(rows, columns) for image in images[1:]), images[0](rows, columns))
            if self.far is None:
                return total
            return total + _polynomial(self.far, 2 * (take(a, rows) - take(b, columns).mT).square() - 1)

        return tile


def _polynomial(coefficients: Sequence[Tensor] | Tensor, at: Tensor) -> Tensor:
    *lower, total = coefficients
    for coefficient in reversed(lower):
        total = torch.addcmul(coefficient, total, at)
    return total
