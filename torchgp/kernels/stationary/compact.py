"""Kernels that are exactly zero beyond a radius, and so give sparse matrices."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import cKDTree
from scipy.special import roots_sh_legendre
from torch import Tensor

from torchgp.errors import InputError
from torchgp.hyperparameter import Value
from torchgp.kernels.formula import spread
from torchgp.kernels.stationary.radial import Radial
from torchgp.operators.distances import SMALLEST
from torchgp.operators.fused.curve import Curve
from torchgp.runtime.randomness import Random

_STARTING_NEIGHBOURS = 30


class PiecewisePolynomial(Radial):
    """k = variance · (1 − r)₊^(j+q) · P_q(r), with j = ⌊D/2⌋ + q + 1 for the D columns that it sees (book, 4.21).

    Rows more than a lengthscale apart are independent, so the matrix is sparse, and so is that of its product with
    any other kernel.

    Args:
        lengthscale: The radius of the support, in the units of x; shared or per column. Unset, `fit` starts it where
            a typical row has 30 neighbours.
        q: 0, 1, 2 or 3. Samples have q derivatives.
    """

    compact = fusable = True

    def __init__(self, lengthscale: Value = None, *, q: int = 2, **options: Any) -> None:
        super().__init__(lengthscale, **options)
        if isinstance(q, bool) or not isinstance(q, int | float | np.integer) or q not in range(4):
            raise InputError(f"q must be 0, 1, 2 or 3, not {q!r}.")
        self.q = int(q)

    @cached_property
    def derivatives(self) -> int:  # type: ignore[override]
        return self.q

    @cached_property
    def smooth(self) -> bool:  # type: ignore[override]
        return self.q > 0

    def unit_profile(self, dimensions: int) -> Callable[[Tensor], Tensor]:
        return _Wendland(dimensions // 2 + self.q + 1, self.q)

    def horizon(self, exponent: float) -> float:
        return 1.0

    def draw_frequencies(self, count: int, dimensions: int, random: Random) -> Tensor:
        # An even number of columns has the same j as one more, so its frequencies are those, less a coordinate.
        sizes, shares = _frequency_table(dimensions | 1, self.q)
        beyond = random.shares(count)
        tail = sizes[-1] * ((1 - shares[-1]) / beyond) ** (1 / (2 * self.q + 1))
        lengths = np.where(1 - beyond < shares[-1], np.interp(1 - beyond, shares, sizes), tail)
        return random.in_any_direction(lengths, dimensions | 1)[:, :dimensions]

    def suggest_start(self, x: Tensor, y: Tensor) -> None:
        if self.hyperparameters["metric" if "metric" in self.hyperparameters else "lengthscale"].unset:
            scale = spread(x)
            points = np.unique(((x - x.mean(0)) / scale).cpu().numpy(), axis=0)
            sample = points[:: max(1, len(points) // 500)]
            distances, _ = cKDTree(points).query(sample, [min(_STARTING_NEIGHBOURS + 1, len(points))])
            self.suggest_lengthscale(scale * (float(np.median(distances)) or 1.0))
        super().suggest_start(x, y)


def _coefficients(j: int, q: int) -> list[int]:
    """Those of a multiple of P_q, from the highest power of r down. P_q itself is 1 at r = 0."""
    return [
        [1],
        [j + 1, 1],
        [j**2 + 4 * j + 3, 3 * j + 6, 3],
        [j**3 + 9 * j**2 + 23 * j + 15, 6 * j**2 + 36 * j + 45, 15 * j + 45, 15],
    ][q]


@functools.cache
def _frequency_table(dimensions: int, q: int) -> tuple[np.ndarray, np.ndarray]:
    """Lengths ρ, and the share of the spectral density within each, for an odd number of dimensions.

    C(t) = E cos(ρ t) is a polynomial on [0, 1] and zero beyond: the step from d to d − 2 dimensions takes k to
    k + r k' / (d − 2). Its coefficients cancel heavily, so they are kept as fractions.
    The general `compact_frequencies` would be off by several percent in 31 dimensions.
    """
    j = dimensions // 2 + q + 1
    factor = _coefficients(j, q)
    terms = np.array([Fraction(coefficient, factor[-1]) for coefficient in reversed(factor)])
    for _ in range(j + q):
        terms = np.append(terms, 0) - np.append(0, terms)
    for d in range(dimensions, 1, -2):
        terms = terms * np.array([1 + Fraction(power, d - 2) for power in range(len(terms))])
    exact = np.vectorize(lambda t: float(np.polynomial.polynomial.polyval(Fraction(t), terms)))
    covariance = np.polynomial.Chebyshev.interpolate(exact, len(terms) - 1, domain=[0, 1])
    sizes = np.linspace(0, 200 + 20 * dimensions, 4000)
    nodes, weights = roots_sh_legendre(int(sizes[-1]))
    shares = np.sin(sizes[:, None] * nodes) @ (weights * covariance(nodes) / nodes) * (2 / np.pi)
    return sizes, np.maximum.accumulate(shares.clip(0, 1))


def _power(base: Tensor, exponent: int) -> Tensor:
    """By repeated squaring, since `pow` is ten times slower beyond the cube."""
    if exponent == 1:
        return base
    even = _power(base, exponent // 2).square()
    return even.mul_(base) if exponent % 2 else even


@dataclass(frozen=True)
class _Wendland(Curve):
    j: int
    q: int

    def value(self, r2: Tensor) -> Tensor:
        r = r2.sqrt_().clamp_(max=1)
        coefficients = _coefficients(self.j, self.q)
        if not self.q:
            return _power(r.neg_().add_(1), self.j)
        leading, second, *rest = (whole / coefficients[-1] for whole in coefficients)
        polynomial = (r * leading).add_(second)
        for coefficient in rest:
            polynomial.mul_(r).add_(coefficient)
        return polynomial.mul_(_power(r.neg_().add_(1), self.j + self.q))

    def slope(self, r2: Tensor) -> Tensor:
        """The curve of the next lower q, so no derivative that exists divides by r."""
        j = self.j
        q = self.q
        if q:
            return _Wendland(j, q - 1)(r2.clone()) * (-(j + 2 * q - 1) * (j + 2 * q) / (4 * q - 2))
        r = r2.sqrt()
        return ((-r + 1) ** (j - 1) * (-j / 2) / r).where(r2 > SMALLEST[r2.dtype], 0).where(r2 < 1, 0)
