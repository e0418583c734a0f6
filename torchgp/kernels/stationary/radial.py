"""Kernels that are one function of a scaled distance."""

import math
from collections.abc import Callable
from typing import Any, TypeGuard

import torch
from torch import Tensor

from torchgp.errors import InputError
from torchgp.hyperparameter import Value
from torchgp.inputs import check_count
from torchgp.kernels.base import Kernel
from torchgp.kernels.column_covariance import check_rows, declare_covariance, weighted
from torchgp.kernels.formula import spread, still_holds
from torchgp.kernels.random_functions import Functions, centred_waves, compact_frequencies
from torchgp.operators.covariance import Against, Tiles
from torchgp.operators.distances import NEGLIGIBLE_EXPONENT, SMALLEST, SquaredDistances
from torchgp.operators.fused.choice import NoSymbol
from torchgp.operators.fused.symbols import Symbol, Tape
from torchgp.operators.pattern import Ball, Support
from torchgp.runtime.cholesky import cholesky
from torchgp.runtime.randomness import Random
from torchgp.user_code import is_built_in

Profile = Callable[[Tensor], Tensor]


def _origin(x: Tensor) -> Tensor:
    return x.detach().sum(-2, keepdim=True) / max(1, x.shape[-2])


def centred(x1: Tensor, x2: Tensor) -> tuple[Tensor, Tensor]:
    """Both sets of rows less the mean of `x2`, so that a large offset costs no digits once they are scaled."""
    origin = _origin(x2)
    return x1 - origin, x2 - origin


def centred_coordinates(kernel: Any, x1: Tensor, x2: Tensor) -> tuple[Tensor, Tensor]:
    origin = _origin(x2)
    b = kernel.unit_coordinates(x2 - origin)
    return b if x1 is x2 else kernel.unit_coordinates(x1 - origin), b


class Radial(Kernel):
    """k(x, x') = variance · profile(r²), with r² = Σ_d ((x_d − x'_d) / lengthscale_d)².

    A new radial kernel overrides `profile`.

    Args:
        lengthscale: In the units of x. A number is shared, a list is per column, and unset means per column.
        loadings: Λ, a D x k matrix in x⁻¹, for the factor-analysis distance r² = τᵀ (Λ Λᵀ + diag(lengthscale⁻²)) τ
            with τ = x − x' (book, 4.22). Its columns are directions in which the function changes fast.
        rank: The k of loadings that start from the data.
        metric: M, a positive definite D x D matrix in x⁻², for r² = τᵀ M τ. It takes the lengthscale's place.
    """

    batched = takes_any_row = True
    stationary = True
    smooth = False
    """Whether the profile has a finite slope at r² = 0, which allows distances by matrix multiply."""
    compact = False
    """Whether the profile is exactly 0 from r² = 1 on."""
    fusable = False
    """Whether the profile uses only those methods of a tensor that a `Symbol` has."""
    valid_in_every_dimension = False
    """Whether one and the same profile is a covariance for any number of columns."""
    _leaves_open = ("profile", "unit_profile")

    def __init__(
        self,
        lengthscale: Value = None,
        *,
        loadings: Value = None,
        rank: int | None = None,
        metric: Value = None,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        self.rank = rank
        self.axis_aligned = loadings is None and rank is None and metric is None
        if metric is not None:
            if lengthscale is not None or loadings is not None or rank is not None:
                raise InputError("A metric sets the whole distance, so give no lengthscale, loadings or rank with it.")
            declare_covariance(self, "metric", metric, full=True)
            return
        self.declare("lengthscale", lengthscale, shape="columns")
        if rank is not None:
            check_count("rank", rank)
        if not self.axis_aligned:
            self.declare("loadings", loadings, shape="any", sign="any")
            shape = tuple(self.loadings.shape)
            if loadings is not None and (len(shape) != 2 or rank not in (None, shape[1])):
                raise InputError(f"loadings must be a matrix, input columns x {rank or 'rank'}; its shape is {shape}.")

    def profile(self, r2: Tensor) -> Tensor:
        """The kernel at unit variance, elementwise. `r2` is positive, and may be overwritten."""
        raise NotImplementedError(f"{type(self).__name__} must define profile(r2).")

    def horizon(self, exponent: float) -> float:
        """The r² at which the profile has fallen to about exp(−exponent); larger distances are cut to it."""
        return math.inf

    def unit_profile(self, dimensions: int) -> Profile:
        """`profile`, for distances over this many columns. Work done once for all tiles goes here."""
        return self.profile

    def check_dimensions(self, dimensions: int) -> None:
        """Raise an `InputError` if the profile is no covariance for distances over this many columns."""

    def draw_frequencies(self, count: int, dimensions: int, random: Random) -> Tensor | None:
        """Draws (count, dimensions) from the profile's spectral density, in radians; None if that is not known."""
        if not self.compact:
            return None
        return compact_frequencies(self.unit_profile(dimensions), count, dimensions, random)

    def unit_coordinates(self, x: Tensor) -> Tensor:
        if self.axis_aligned:
            return x / self.lengthscale
        if "metric" in self.hyperparameters:
            return weighted(x, self.hyperparameters["metric"])
        # A square root of the whole metric keeps the number of columns, on which a profile's validity may depend.
        relative = self.loadings * self.lengthscale.reshape(-1, 1)
        identity = torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)
        return (x / self.lengthscale) @ cholesky(identity + relative @ relative.T, "The kernel's metric")

    def unit_against(self, x2: Tensor, dtype: torch.dtype) -> Against:
        origin = _origin(x2)
        b = self.unit_coordinates(x2 - origin)
        lengthscale = self.lengthscale if self.axis_aligned and is_built_in(type(self)) else None
        prepared = SquaredDistances(b, b, dtype, direct=not self.smooth)
        profile = self.unit_profile(x2.shape[-1])
        cap = self.horizon(NEGLIGIBLE_EXPONENT[dtype])

        def tiles(x1: Tensor) -> Tiles:
            distances = prepared
            if x1 is not x2:
                a = x1 - origin  # Reading a hyperparameter takes as long as scaling a row.
                distances = prepared.with_rows(self.unit_coordinates(a) if lengthscale is None else a / lengthscale)
            return lambda rows, columns: profile(distances(rows, columns, cap))

        return tiles

    def unit_symbol(self, x1: Tensor, x2: Tensor, tape: Tape) -> Symbol:
        return self.profile_symbol(*centred_coordinates(self, x1, x2), tape)

    def profile_symbol(self, a: Tensor, b: Tensor, tape: Tape) -> Symbol:
        """The profile of the distance between these coordinates."""
        if not self.fusable or not is_built_in(type(self)):
            raise NoSymbol(self)
        profile: Any = self.unit_profile(a.shape[-1])
        cap = self.horizon(NEGLIGIBLE_EXPONENT[tape.dtype])
        return profile(tape.squared_distance(a, b, self.smooth).clamp(max=cap))

    def unit_diagonal(self, x: Tensor) -> Tensor:
        if self.fusable and is_built_in(type(self)):  # Those profiles all start at 1.
            return x.new_ones(x.shape[:-1])
        return self.unit_profile(x.shape[-1])(x.new_full(x.shape[:-1], SMALLEST[torch.float64]))

    def unit_random_functions(self, x: Tensor, count: int, random: Random) -> Functions | None:
        frequencies = self.draw_frequencies(count, x.shape[-1], random)
        return None if frequencies is None else centred_waves(frequencies, self.unit_coordinates, x, random)

    def unit_supports(self, columns: list[int]) -> list[Support] | None:
        return [(Ball(self.unit_coordinates, columns),)] if self.compact else None

    def check_inputs(self, x: Tensor) -> None:
        dimensions = x.shape[-1]
        loadings = self._declared("loadings")
        if loadings is not None and loadings.unset and self.rank and loadings.raw.shape != (dimensions, self.rank):
            loadings.restart(torch.eye(dimensions, self.rank, dtype=torch.float64, device=loadings.raw.device))
        for name in {"loadings", "metric"} & set(self.hyperparameters):
            check_rows(self, name, dimensions)
        self.check_dimensions(dimensions)

    def suggest_lengthscale(self, lengthscale: Tensor) -> None:
        if "metric" in self.hyperparameters:
            self.hyperparameters["metric"].suggest(lengthscale.pow(-2).diag())
        else:
            self.hyperparameters["lengthscale"].suggest(lengthscale)

    def suggest_start(self, x: Tensor, y: Tensor) -> None:
        # A typical pair of rows is then about 1.4 lengthscales apart, whatever the number of columns.
        self.suggest_lengthscale(spread(x) * math.sqrt(x.shape[1]))
        if (loadings := self._declared("loadings")) is not None:
            unit = 1 / spread(x)[:, None]
            rank = self.rank or loadings.raw.shape[1]
            loadings.suggest(leading_directions(x, y, rank) * unit / 2, unit / math.sqrt(x.shape[1]))


def leading_directions(x: Tensor, y: Tensor, count: int) -> Tensor:
    """Unit vectors (D, count) over standardised columns, along which the targets have the most slope and curvature."""
    z = (x - x.mean(0)) / spread(x)
    slope = y @ z
    curvature = (z.T * y) @ z
    vectors = torch.linalg.eigh(slope.outer(slope) + curvature @ curvature / 2).eigenvectors.flip(1)
    return vectors[:, [place % x.shape[1] for place in range(count)]]


def is_radial(kernel: object) -> TypeGuard[Radial]:
    """Whether it is its profile of its distance, which a subclass with an `evaluate` of its own is not."""
    return isinstance(kernel, Radial) and still_holds(kernel, "_leaves_open")
