"""Spectral densities and upcrossing rates of stationary kernels (book, sections 4.1 and 4.2.1)."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.polynomial import legendre
from torch import Tensor

from torchgp.errors import ConvergenceError, InputError
from torchgp.inputs import Data, as_numbers, check_count, device_of
from torchgp.kernels import Bessel, Constant, Cosine, Kernel, Product, Radial, Sum
from torchgp.kernels.abilities import HasSpectrum, can
from torchgp.kernels.formula import Formula, named_rows
from torchgp.kernels.stationary.radial import is_radial
from torchgp.operators.distances import SMALLEST
from torchgp.parameters import snapshot
from torchgp.runtime.randomness import Random

_TOLERANCE = 1e-8
_REFINEMENTS = 8
_MOST_CYCLES = 2048


def _stationary_copy(kernel: Kernel, device: torch.device) -> Kernel:
    if not isinstance(kernel, Kernel) or not kernel.stationary:
        raise InputError(f"This takes a stationary kernel, and {kernel!r} is not.")
    return snapshot(kernel, device).requires_grad_(False)


@torch.no_grad()
def spectral_density(kernel: Kernel, frequencies: Data) -> Tensor:
    """S(s) = ∫ k(τ) exp(−2πi s · τ) dτ (book, 4.6), in y² · x^D.

    It is in closed form for the squared exponential, Matern, rational quadratic, Bessel and oscillator kernels, and for
    their sums, multiples, tensor products and products with a `Cosine`. Any other radial, isotropic or one-column
    kernel is transformed numerically (4.8), to 1e-8 of the density's peak.

    Args:
        frequencies: Rows x columns, in cycles per unit of x. A 1-D list is for a kernel on one column.
    """
    kernel = _stationary_copy(kernel, device_of(frequencies))
    rows = named_rows(kernel, frequencies)
    kernel.validate(rows)
    return _density(kernel, rows)


def _density(kernel: Formula, frequencies: Tensor) -> Tensor:
    if len(set(kernel.positions(frequencies.shape[1]))) < frequencies.shape[1]:
        raise _no_density(kernel, "it is constant along a column that it does not see")
    seen = kernel.select(frequencies)
    if type(kernel) is Sum:
        return torch.stack([_density(part, seen) for part in kernel.parts()]).sum(0)
    if type(kernel) is Product and (density := _product_density(kernel.parts(), seen)) is not None:
        return density
    if is_radial(kernel):
        stretch = kernel.unit_coordinates(torch.diag(seen.new_ones(seen.shape[1])))
        radii = torch.linalg.solve(stretch, seen.T).norm(dim=0)
        return kernel.variance * _radial_density(kernel, radii, seen.shape[1]) / stretch.det().abs()
    variance = kernel.variance if kernel.has_variance else 1.0
    if seen.shape[1] == 1 and can(kernel, HasSpectrum):
        return variance * math.sqrt(2 * math.pi) * kernel.unit_spectrum((2 * math.pi * seen[:, 0]).square(), 1)
    return _isotropic_density(kernel, frequencies)


def _product_density(factors: list[Any], frequencies: Tensor) -> Tensor | None:
    """None unless a factor is a constant or a cosine, or all of them see different columns."""
    dimensions = frequencies.shape[1]
    for place, factor in enumerate(factors):
        if type(factor) in (Constant, Cosine) and len(factors) > 1:
            rest = Product(factors[:place] + factors[place + 1 :])
            shift = frequencies.new_zeros(dimensions)
            if type(factor) is Constant:
                return factor.variance * _density(rest, frequencies)
            shift[factor.positions(dimensions)] = 1 / factor.period
            return factor.variance * (_density(rest, frequencies - shift) + _density(rest, frequencies + shift)) / 2
    if sorted(column for factor in factors for column in factor.positions(dimensions)) != list(range(dimensions)):
        return None
    alone = [snapshot(factor) for factor in factors]
    for factor in alone:
        factor.columns = None
    return torch.stack([_density(a, f.select(frequencies)) for a, f in zip(alone, factors, strict=True)]).prod(0)


def _radial_density(kernel: Radial, radii: Tensor, dimensions: int) -> Tensor:
    """That of the profile at unit lengthscale."""
    if can(kernel, HasSpectrum):
        return (2 * math.pi) ** (dimensions / 2) * kernel.unit_spectrum((2 * math.pi * radii).square(), dimensions)
    profile = kernel.unit_profile(dimensions)
    cap = kernel.horizon(340.0)
    return _hankel(kernel, lambda r: profile(r.square().clamp(SMALLEST[torch.float64], cap)), radii, dimensions)


def _isotropic_density(kernel: Formula, frequencies: Tensor) -> Tensor:
    dimensions = frequencies.shape[1]
    directions = torch.nn.functional.normalize(Random(0, frequencies.device).normal(3, dimensions), dim=1)

    def along(direction: Tensor) -> Callable[[Tensor], Tensor]:
        return lambda r: kernel.dense(r[:, None] * direction, torch.zeros_like(direction)[None])[:, 0]

    first, *others = (along(direction)(_scan(frequencies)) for direction in directions)
    _check_decay(kernel, first)
    if any((other - first).abs().max() > 1e-9 * first[0] for other in others):
        raise InputError(f"The spectral density of {kernel!r} is known on one column only, since it is not isotropic.")
    return _hankel(kernel, along(directions[0]), frequencies.norm(dim=1), dimensions)


def _scan(like: Tensor) -> Tensor:
    return 2 ** (like.new_tensor(range(-800, 801)) / 8)


def _check_decay(kernel: Formula, scanned: Tensor) -> None:
    if scanned[-40:].abs().max() > 1e-3 * scanned[0]:
        raise _no_density(kernel, "it does not decay, so part of its power lies at single frequencies")


def _hankel(kernel: Formula, profile: Callable[[Tensor], Tensor], radii: Tensor, dimensions: int) -> Tensor:
    """4.8 by Gauss-Legendre panels, which are refined until two results agree."""
    scan = _scan(radii)
    values = profile(scan)
    _check_decay(kernel, values)
    significant = values.abs() > 1e-100 * values[0]  # Below that is the floor that keeps tiles from underflowing.
    log_masses = (values.abs().log() + dimensions * scan.log()).where(significant, -math.inf)
    last = int((log_masses > log_masses.max() - 36).nonzero()[-1])
    core = scan[(values > values[0] / 2).int().argmin()].item()
    reach = 2.0 ** math.ceil(math.log2(scan[last].item()) + 0.2)
    wave = Bessel(nu=dimensions / 2 - 1).profile
    sphere = 2 * math.pi ** (dimensions / 2) / math.gamma(dimensions / 2)
    nodes, weights = (radii.new_tensor(array) for array in legendre.leggauss(12))

    def integral(s: float, fineness: int) -> tuple[float, float]:
        # A tail of very many cycles is faded out smoothly, which changes its oscillating integral by next to nothing.
        end = reach if reach * s <= _MOST_CYCLES else 64 * fineness / s
        powers = np.arange(math.floor(math.log2(min(core, end))) - 30, math.log2(end), 1 / (2 * fineness))
        even = np.linspace(0, end, 1 + max(math.ceil(2 * end * s), 64 * fineness))
        edges = radii.new_tensor(np.union1d(2**powers, even))[:, None]
        r = (edges[:-1] + edges.diff(dim=0) * (nodes + 1) / 2).flatten()
        terms = sphere * profile(r) * r ** (dimensions - 1) * (edges.diff(dim=0) * weights / 2).flatten()
        if end < reach:
            terms *= (12 * (r / end - 0.5)).erfc() / 2
        return (terms @ wave((2 * math.pi * s * r).square())).item(), terms.abs().sum().item()

    def converged(s: float) -> float:
        if s == 0 and log_masses[-1] > log_masses[-41] - 1e-6:
            return math.inf
        previous = math.inf
        for refinement in range(_REFINEMENTS):
            value, size = integral(s, 2**refinement)
            if abs(value - previous) <= _TOLERANCE * size / 10:
                return max(value, 0.0)
            previous = value
        raise ConvergenceError(f"The spectral density of {kernel!r} did not converge at a frequency of {s:.4g}.")

    distinct, places = radii.unique(return_inverse=True)
    return radii.new_tensor([converged(s) for s in distinct.tolist()])[places]


def _no_density(kernel: Formula, reason: str) -> InputError:
    return InputError(f"{kernel!r} has no spectral density: {reason}.")


def upcrossing_rate(kernel: Kernel, level: Data = 0.0, *, column: int = 0, dimensions: int = 1) -> Tensor:
    """E[N_u] = √(−k''(0) / k(0)) exp(−u² / 2k(0)) / 2π (book, 4.3): how often a sample rises through `level`.

    It is per unit of x along `column`, for a kernel on `dimensions` columns, and has the shape of `level`, which is in
    y's units above the mean. It is infinite if samples have no derivative.
    """
    check_count("dimensions", dimensions)
    check_count("column", column, 0)
    if column >= dimensions:
        raise InputError(f"column is {column}, but dimensions is {dimensions}.")
    levels = as_numbers(level, "level", device_of(level))
    origin = levels.new_zeros(1, dimensions)
    kernel = _stationary_copy(kernel, origin.device)
    kernel.validate(origin)
    if kernel.differentiability() < 1:
        return torch.full_like(levels, math.inf)
    with torch.enable_grad():
        lag = origin.clone().requires_grad_()
        variance = derivative = kernel.dense(lag, origin)[0, 0]
        for _ in range(2):  # Adding 0 · τ² keeps the graph whole for a kernel that does not depend on τ.
            derivative = torch.autograd.grad(derivative + 0 * lag.square().sum(), lag, create_graph=True)[0][0, column]
    return ((derivative.abs() / variance).sqrt() * (-levels.square() / (2 * variance)).exp() / (2 * math.pi)).detach()
