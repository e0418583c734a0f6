"""Kernels whose lengthscales vary with the input (book, 4.32 to 4.34)."""

import functools
import math
from typing import Any

import torch
from torch import Tensor, nn

from torchgp.errors import InputError
from torchgp.hyperparameter import Hyperparameter, Value
from torchgp.kernels.base import Kernel
from torchgp.kernels.formula import spread, still_holds
from torchgp.kernels.networks import Function, PositiveMLP, call_on_rows, check_values, start_function
from torchgp.kernels.random_functions import Functions
from torchgp.kernels.starting import Amplitudes, amplitudes
from torchgp.kernels.stationary.radial import Radial, is_radial
from torchgp.kernels.stationary.scale_mixtures import ScaleMixture, SquaredExponential
from torchgp.operators.covariance import Tiles
from torchgp.operators.distances import NEGLIGIBLE_EXPONENT, SMALLEST, Index, take
from torchgp.operators.jitter import is_indefinite
from torchgp.runtime.cholesky import cholesky
from torchgp.runtime.memory import in_batches
from torchgp.runtime.randomness import Random

# Above this fourth moment of their weights, few random features would carry a whole sample.
_LARGEST_KURTOSIS = 32


class _Varying(Kernel):
    """4.34, over the radial kernel that `isotropic` returns."""

    batched = True

    def __init__(self, lengthscale: Function | Value = None, **options: Any) -> None:
        super().__init__(**options)
        if not (isinstance(lengthscale, nn.Module) or callable(lengthscale)):
            lengthscale = PositiveMLP(lengthscale, outputs=1, hidden=(8,))
        self.lengthscale: Function = lengthscale

    def isotropic(self) -> Radial:
        raise NotImplementedError

    def _scales(self, x: Tensor) -> Tensor:
        """Lengthscales (..., n, D), or matrices Σ (..., n, D, D)."""
        scales = call_on_rows(self.lengthscale, x)
        dimensions = x.shape[-1]
        shape = tuple(scales.shape[x.ndim - 1 :])
        if shape not in ((1,), (dimensions,), (dimensions, dimensions)):
            raise InputError(
                f"For each row of {dimensions} column(s), the lengthscale function must return one number, "
                f"{dimensions} of them, or a {dimensions} x {dimensions} matrix; it returned shape {shape}."
            )
        return scales.expand_as(x) if len(shape) == 1 else scales

    def unit_tiles(self, x1: Tensor, x2: Tensor, dtype: torch.dtype) -> Tiles:
        radial = self.isotropic()
        left = self._scales(x1)
        right = left if x2 is x1 else self._scales(x2)
        profile = radial.unit_profile(x1.shape[-1])
        cap = radial.horizon(NEGLIGIBLE_EXPONENT[torch.float64])
        form = _diagonal_form if left.ndim == x1.ndim else _full_form
        variance = radial.variance
        stretch = radial.lengthscale
        left = left.flatten(x1.ndim - 1)
        right = right.flatten(x2.ndim - 1)

        def tile(rows: Index, columns: Index) -> Tensor:
            q, prefactor = form(take(x1, rows), take(x2, columns), take(left, rows), take(right, columns))
            return profile((q / stretch.square()).clamp(max=cap) + SMALLEST[torch.float64]) * (prefactor * variance)

        return tile

    def unit_coordinates(self, x: Tensor) -> Tensor | None:
        return x / self.lengthscale.level if isinstance(self.lengthscale, PositiveMLP) else None

    def unit_random_functions(self, x: Tensor, count: int, random: Random) -> Functions | None:
        """4.34 is ∫ √(S_x(ω) S_x'(ω)) cos(ω · τ) dω over the local spectra. The widest of them proposes ω."""
        radial = self.isotropic()
        scales = self._scales(x).detach()
        origin = x.detach().mean(0)
        if scales.ndim > 2 or not (isinstance(radial, ScaleMixture) and still_holds(radial, "draw_scales")):
            return None
        shortest = scales.amin(0)
        ratios = (scales / shortest).square()
        if (ratios / (2 * ratios - 1).sqrt()).prod(1).max() > _LARGEST_KURTOSIS:
            raise InputError(
                f"The lengthscales of this {type(self).__name__} vary too widely for its samples to be functions. "
                "Use posterior.sample(x, count), which draws exact samples at given rows."
            )
        normal = random.normal(count, x.shape[-1])
        phases = 2 * math.pi * random.uniform(count, 1)
        frequencies = normal * radial.draw_scales(count, random) / (shortest * radial.lengthscale)

        def values(rows: Tensor) -> Tensor:
            ratios = (self._scales(rows) / shortest).square().T
            weights = ((ratios.log().sum(0) - normal.square() @ (ratios - 1)) / 4).exp()
            return (2 * radial.variance).sqrt() * weights * torch.addmm(phases, frequencies, (rows - origin).T).cos()

        return values

    def check_inputs(self, x: Tensor) -> None:
        check_values("The lengthscale function", self._scales, x, _check_positive)

    def suggest_start(self, x: Tensor, y: Tensor) -> None:
        start_function(self.lengthscale, x, y)
        if isinstance(self.lengthscale, PositiveMLP):
            self.lengthscale.hyperparameters["level"].suggest(spread(x) * math.sqrt(x.shape[1]) / 2)

    def differentiability(self) -> float:
        """That of the isotropic kernel; the lengthscale function is taken to be smooth."""
        return self.isotropic().differentiability()


class Gibbs(_Varying):
    """k = variance · Π_d √(2 ℓ_d ℓ'_d / (ℓ_d² + ℓ'_d²)) exp(−(x_d − x'_d)² / (ℓ_d² + ℓ'_d²)), ℓ = ℓ(x) (book, 4.32).

    Args:
        lengthscale: ℓ, from rows (n, D) to positive (n,), (n, 1) or (n, D): any `nn.Module`, whose parameters train,
            or a function. A number, a list or nothing gives a `PositiveMLP` that starts there, and varies all columns'
            lengthscales by one factor.
    """

    def __init__(self, lengthscale: Function | Value = None, **options: Any) -> None:
        super().__init__(lengthscale, **options)
        if isinstance(self.lengthscale, PositiveMLP):  # By this name the trainer knows to try shorter ones.
            self.lengthscale.hyperparameters["level"].name = "lengthscale"

    def isotropic(self) -> Radial:
        return SquaredExponential().requires_grad_(False)


class PaciorekSchervish(_Varying):
    """k = |Σ|^¼ |Σ'|^¼ |Σ̄|^−½ kernel(√Q), with Σ̄ = (Σ(x) + Σ(x')) / 2 and Q = (x − x')ᵀ Σ̄⁻¹ (x − x') (book, 4.34).

    Args:
        kernel: A radial kernel that is valid in every dimension. It carries the variance. Its lengthscale, if it has
            one, is a single number that multiplies the others.
        lengthscale: As for `Gibbs`, which means Σ = diag(ℓ²); or a module or function that returns the positive
            definite matrices Σ(x) themselves, (n, D, D), in x².
    """

    has_variance = False

    def __init__(self, kernel: Kernel, lengthscale: Function | Value = None, **options: Any) -> None:
        super().__init__(lengthscale, **options)
        if not is_radial(kernel) or not kernel.valid_in_every_dimension:
            raise InputError(
                "PaciorekSchervish takes a radial kernel that is valid in every dimension, such as Matern or "
                f"RationalQuadratic, not {kernel!r}."
            )
        if not kernel.axis_aligned or kernel.lengthscale.ndim or kernel.columns:
            raise InputError(f"PaciorekSchervish takes an isotropic kernel on all its columns, not {kernel!r}.")
        self.kernel = kernel

    def isotropic(self) -> Radial:
        return self.kernel

    def start_parts(self, x: Tensor, y: Tensor, variance: float | None) -> None:
        self.kernel.hyperparameters["variance"].suggest(variance or 1.0)

    def amplitudes(self) -> Amplitudes | None:
        return amplitudes(self.kernel)

    def spares(self) -> list[Hyperparameter]:
        levelled = isinstance(self.lengthscale, PositiveMLP) and self.lengthscale.hyperparameters["level"].trainable
        return [self.kernel.hyperparameters["lengthscale"]] if levelled else []


def _diagonal_form(x1: Tensor, x2: Tensor, left: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
    """Q and the prefactor of 4.34, from lengthscales."""
    q = x1.new_zeros(())
    prefactor = x1.new_ones(())
    for a, b, first, second in zip(*(matrix.split(1, -1) for matrix in (x1, x2, left, right)), strict=True):
        precision = 2 / (first.square() + second.square().mT)
        q = torch.addcmul(q, (a - b.mT).square(), precision)
        prefactor = prefactor * (first * second.mT * precision).sqrt()
    return q, prefactor


def _full_form(x1: Tensor, x2: Tensor, left: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
    """Q and the prefactor of 4.34, from flattened matrices."""
    left, right = (flat.unflatten(-1, (x1.shape[-1], x1.shape[-1])) for flat in (left, right))
    left = left.unsqueeze(-3)
    right = right.unsqueeze(-4)
    factorize = functools.partial(cholesky, what="A matrix from the lengthscale function")
    roots = [in_batches(factorize, matrix) for matrix in (left, right, (left + right) / 2)]
    first, second, mean = (root.diagonal(dim1=-2, dim2=-1).log().sum(-1) for root in roots)
    lags = (x1.unsqueeze(-2) - x2.unsqueeze(-3))[..., None]
    q = in_batches(functools.partial(torch.linalg.solve_triangular, upper=False), roots[2], lags).square().sum((-2, -1))
    return q, ((first + second) / 2 - mean).exp()


def _check_positive(scales: Tensor) -> None:
    if scales.ndim == 2 and not (scales > 0).all():
        raise InputError(f"The lengthscale function must be positive, but it returned {scales.min().item():g}.")
    if scales.ndim == 3:
        symmetric = (scales - scales.mT).abs() <= 1e-10 * scales.abs().amax((1, 2), keepdim=True)
        if not symmetric.all() or is_indefinite(scales).any():
            raise InputError("The lengthscale function's matrices must be symmetric and positive definite.")
