"""A kernel times a function of each row: vertical rescaling and normalisation (book, section 4.2.4)."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchgp.errors import InputError
from torchgp.hyperparameter import Hyperparameter
from torchgp.kernels.abilities import feature_count, features, random_functions
from torchgp.kernels.base import Kernel, check_part
from torchgp.kernels.formula import Formula, scaled
from torchgp.kernels.networks import (
    MLP,
    Function,
    PositiveMLP,
    call_on_rows,
    check_function,
    check_values,
    start_function,
)
from torchgp.kernels.random_functions import Functions
from torchgp.kernels.starting import amplitudes, overall_amplitude, start_from
from torchgp.operators.covariance import Tiles
from torchgp.operators.distances import take
from torchgp.operators.fused.choice import symbol
from torchgp.operators.fused.symbols import Symbol, Tape
from torchgp.runtime.randomness import Random


class _Modulated(Kernel):
    """a(x) · kernel(x, x') · a(x')."""

    batched = True

    def __init__(self, kernel: Kernel, **options: Any) -> None:
        super().__init__(**options)
        self.kernel = check_part(self, kernel, text=True)
        self.takes_text = kernel.takes_text

    def factors(self, x: Tensor) -> Tensor:
        """a(x), of shape (..., n, 1)."""
        raise NotImplementedError

    def parts(self) -> list[Formula]:
        return [self.kernel]

    def unit_tiles(self, x1: Tensor, x2: Tensor, dtype: torch.dtype) -> Tiles:
        # In float64, since the inner kernel may be far outside float32's range where the result is not.
        tiles = self.kernel.tiles(x1, x2)
        a = self.factors(x1)
        b = a if x2 is x1 else self.factors(x2)
        return lambda rows, columns: scaled(scaled(tiles(rows, columns), take(a, rows)), take(b, columns).mT)

    def unit_symbol(self, x1: Tensor, x2: Tensor, tape: Tape) -> Symbol:
        inner = symbol(self.kernel, x1, x2, tape)
        b = self.factors(x2)
        return inner * tape.pairing("dot", b if x1 is x2 else self.factors(x1), b)

    def unit_diagonal(self, x: Tensor) -> Tensor:
        return self.kernel.diagonal(x) * self.factors(x)[..., 0].square()

    def unit_coordinates(self, x: Tensor) -> Tensor | None:
        return self.kernel.coordinates(x)

    def unit_features(self, x: Tensor) -> Tensor:
        return features(self.kernel, x) * self.factors(x)

    def unit_feature_count(self, dimensions: int) -> int | None:
        return feature_count(self.kernel, dimensions)

    def unit_random_functions(self, x: Tensor, count: int, random: Random) -> Functions:
        functions = random_functions(self.kernel, x, count, random)
        return lambda rows: functions(rows) * self.factors(rows).T


class Rescaled(_Modulated):
    """k(x, x') = a(x) · kernel(x, x') · a(x') (book, section 4.2.4): a signal whose size varies with x.

    Args:
        scale: a, from rows (n, D) to (n,) or (n, 1): any `nn.Module`, whose parameters train, or a function. The
            default is `PositiveMLP(outputs=1)`. It is taken to be smooth.
    """

    has_variance = False

    def __init__(self, kernel: Kernel, scale: Function | None = None, **options: Any) -> None:
        super().__init__(kernel, **options)
        self.scale = PositiveMLP(outputs=1) if scale is None else check_function("scale", scale)
        if kernel.takes_text and isinstance(self.scale, MLP):
            raise InputError("A network takes numbers. To rescale a kernel on strings, give a scale of your own.")

    def factors(self, x: Tensor) -> Tensor:
        factors = call_on_rows(self.scale, x)
        if factors.shape[x.ndim - 1 :] != (1,):
            raise InputError(f"scale must return one number a row, not shape {tuple(factors.shape[x.ndim - 1 :])}.")
        return factors

    def check_inputs(self, x: Tensor) -> None:
        check_values("The scale", self.factors, x)

    def start_parts(self, x: Tensor, y: Tensor, variance: float | None) -> None:
        start_function(self.scale, x, y)
        start_from(self.kernel, x, y, (variance or 1.0) / (self.factors(x).square().mean().item() or 1.0))

    def spares(self) -> list[Hyperparameter]:
        level = [self.scale.hyperparameters["level"]] if isinstance(self.scale, PositiveMLP) else []
        return level if amplitudes(self.kernel) else []


class Normalized(_Modulated):
    """k(x, x') = variance · kernel(x, x') / √(kernel(x, x) · kernel(x', x')) (book, 4.35).

    At a row where `kernel` itself is 0, such as an empty string, it is 0.
    """

    @cached_property
    def stationary(self) -> bool:  # type: ignore[override]
        return self.kernel.stationary

    def factors(self, x: Tensor) -> Tensor:
        diagonal = self.kernel.diagonal(x)[..., None]
        return diagonal.where(diagonal != 0, 1.0).rsqrt()

    def spares(self) -> list[Hyperparameter]:
        return overall_amplitude(self.kernel)
