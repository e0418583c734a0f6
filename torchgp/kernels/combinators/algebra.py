"""Sums, products and powers of kernels (book, section 4.2.4). They combine tiles, so they are exact."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchgp.errors import InputError
from torchgp.inputs import check_count
from torchgp.kernels.base import Amplitudes, Kernel, scaled
from torchgp.kernels.nonstationary.dot_product import Constant
from torchgp.kernels.random_functions import Functions
from torchgp.operators.tiled import Against, Tiles
from torchgp.parameters import Hyperparameter, hyperparameters_of
from torchgp.runtime.randomness import Random


class _Combination(Kernel):
    has_variance = False
    batched = True

    def __init__(self, kernels: Sequence[Kernel], *, columns: Sequence[int | str] | None = None) -> None:
        super().__init__(columns=columns)
        if not isinstance(kernels, Iterable) or not kernels or not all(isinstance(part, Kernel) for part in kernels):
            raise InputError(f"{type(self).__name__} takes a list of one or more kernels, not {kernels!r}.")
        self.kernels = nn.ModuleList(kernels)
        kinds = {part.takes_text for part in kernels if not isinstance(part, Constant)}
        if len(kinds) > 1:
            raise InputError("Kernels on strings cannot be combined with kernels on numbers.")
        self.takes_text = True in kinds
        self.stationary = all(part.stationary for part in kernels)

    def parts(self) -> list[Kernel]:
        return list(self.kernels)  # type: ignore[arg-type]

    def unit_coordinates(self, x: Tensor) -> Tensor | None:
        known = [coordinates for part in self.parts() if (coordinates := part.coordinates(x)) is not None]
        return torch.cat(known, -1) if known else None

    def _combined(self, x2: Tensor, dtype: torch.dtype, operation: Callable[[Tensor, Tensor], Tensor]) -> Against:
        prepared = [part.against(x2, dtype) for part in self.parts()]

        def tiles(x1: Tensor) -> Tiles:
            each = [against(x1) for against in prepared]
            return lambda rows, columns: functools.reduce(operation, (tile(rows, columns) for tile in each))

        return tiles

    def _feature_counts(self, dimensions: int) -> list[int] | None:
        counts = [count for part in self.parts() if (count := part.feature_count(dimensions)) is not None]
        return counts if len(counts) == len(self.kernels) else None


class Sum(_Combination):
    """k = k₁ + k₂ + …, the covariance of a sum of independent functions. `k1 + k2` builds it."""

    def unit_against(self, x2: Tensor, dtype: torch.dtype) -> Against:
        return self._combined(x2, dtype, lambda a, b: a + b if torch.is_grad_enabled() else a.add_(b))

    def unit_diagonal(self, x: Tensor) -> Tensor:
        return functools.reduce(torch.add, (part.diagonal(x) for part in self.parts()))

    def unit_features(self, x: Tensor) -> Tensor:
        return torch.cat([part.features(x) for part in self.parts()], -1)

    def unit_feature_count(self, dimensions: int) -> int | None:
        counts = self._feature_counts(dimensions)
        return None if counts is None else sum(counts)

    def unit_random_functions(self, x: Tensor, count: int, random: Random) -> Functions:
        return _joined(torch.add, [part.random_functions(x, count, random) for part in self.parts()])

    def sample_prior(self, x: Tensor, count: int, random: Random, *, features: int = 1024) -> Functions:
        # Term by term, so that those with finite features stay exact.
        terms = [part.sample_prior(self.select(x), count, random, features=features) for part in self.parts()]
        return lambda rows: _joined(torch.add, terms)(self.select(rows))

    def start_parts(self, x: Tensor, y: Tensor, variance: float | None) -> None:
        twins: dict[tuple[Any, ...], int] = {}
        for part in self.parts():
            lengthscale = part._declared("lengthscale")
            unset = lengthscale is not None and lengthscale.unset and lengthscale.trainable
            part.start_from(x, y, (variance or 1.0) / len(self.kernels))
            if lengthscale is not None and unset:
                # Equal terms get equal gradients for ever, so each repeat starts at a shorter range.
                key = (type(part), part.columns)
                twins[key] = twins.get(key, -1) + 1
                lengthscale.restart(lengthscale.start / 8 ** twins[key])

    def amplitudes(self) -> Amplitudes | None:
        each = [part.amplitudes() for part in self.parts()]
        return None if None in each else [pair for pairs in each for pair in pairs or ()]

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.parts())) if self.columns is None else super().__repr__()


class Product(_Combination):
    """k = k₁ · k₂ · …, which `k1 * k2` builds. Of the factors' variances only one trains."""

    def unit_against(self, x2: Tensor, dtype: torch.dtype) -> Against:
        return self._combined(x2, dtype, scaled)

    def unit_diagonal(self, x: Tensor) -> Tensor:
        return functools.reduce(torch.mul, (part.diagonal(x) for part in self.parts()))

    def unit_features(self, x: Tensor) -> Tensor:
        return functools.reduce(_outer_features, (part.features(x) for part in self.parts()))

    def unit_feature_count(self, dimensions: int) -> int | None:
        counts = self._feature_counts(dimensions)
        return None if counts is None else math.prod(counts)

    def unit_random_functions(self, x: Tensor, count: int, random: Random) -> Functions:
        return _joined(torch.mul, [part.random_functions(x, count, random) for part in self.parts()])

    def start_parts(self, x: Tensor, y: Tensor, variance: float | None) -> None:
        free = [part for part in self.parts() if part.amplitudes()]
        given = [part for part in free if not any(parameter.unset for parameter, _ in part.amplitudes() or ())]
        carrier = free[0] if free and not given else None
        for part in self.parts():
            if part is not carrier:
                part.start_from(x, y, None)
        if carrier is not None:
            others = math.prod(part.diagonal(x).mean().item() for part in self.parts() if part is not carrier)
            carrier.start_from(x, y, (variance or 1.0) / (others or 1.0))

    def _carrier(self) -> Kernel | None:
        """The factor whose amplitude trains: the one with the most variances, since their shares must train anyway."""
        free = [part for part in self.parts() if part.amplitudes()]
        return max(free, key=lambda part: sum(each.raw.numel() for each, _ in part.amplitudes() or ()), default=None)

    def amplitudes(self) -> Amplitudes | None:
        carrier = self._carrier()
        return None if carrier is None else carrier.amplitudes()

    def redundant(self) -> list[Hyperparameter]:
        carrier, held = self._carrier(), super().redundant()
        carried = [] if carrier is None else list(hyperparameters_of(carrier).values())
        return held + [each for part in self.parts() for each in overall_amplitude(part) if each not in carried]

    def __repr__(self) -> str:
        return " * ".join(map(_bracketed, self.parts())) if self.columns is None else super().__repr__()


class Power(Kernel):
    """k = kernel^exponent, elementwise, which `kernel ** exponent` builds.

    Only whole exponents are certain to give a valid covariance.
    """

    has_variance = False
    batched = True

    def __init__(self, kernel: Kernel, exponent: int) -> None:
        super().__init__()
        exponent = int(exponent) if isinstance(exponent, float) and exponent % 1 == 0 else exponent
        check_count("A kernel's exponent", exponent)
        if not isinstance(kernel, Kernel):
            raise InputError(f"Power takes a kernel, not {kernel!r}.")
        self.kernel, self.exponent = kernel, int(exponent)
        self.takes_text, self.stationary = kernel.takes_text, kernel.stationary

    def parts(self) -> list[Kernel]:
        return [self.kernel]

    def unit_tiles(self, x1: Tensor, x2: Tensor, dtype: torch.dtype) -> Tiles:
        base = self.kernel.tiles(x1, x2, dtype)
        return lambda rows, columns: base(rows, columns) ** self.exponent

    def unit_diagonal(self, x: Tensor) -> Tensor:
        return self.kernel.diagonal(x) ** self.exponent

    def unit_coordinates(self, x: Tensor) -> Tensor | None:
        return self.kernel.coordinates(x)

    def unit_features(self, x: Tensor) -> Tensor:
        return functools.reduce(_outer_features, [self.kernel.features(x)] * self.exponent)

    def unit_feature_count(self, dimensions: int) -> int | None:
        count = self.kernel.feature_count(dimensions)
        return None if count is None else count**self.exponent

    def unit_random_functions(self, x: Tensor, count: int, random: Random) -> Functions:
        return _joined(torch.mul, [self.kernel.random_functions(x, count, random) for _ in range(self.exponent)])

    def start_parts(self, x: Tensor, y: Tensor, variance: float | None) -> None:
        self.kernel.start_from(x, y, None if variance is None else variance ** (1 / self.exponent))

    def amplitudes(self) -> Amplitudes | None:
        pairs = self.kernel.amplitudes()
        return pairs and [(parameter, power / self.exponent) for parameter, power in pairs]

    def __repr__(self) -> str:
        return f"{_bracketed(self.kernel, (Sum, Product, Power))} ** {self.exponent}"


def combine(kind: type[_Combination], *operands: Any) -> Kernel:
    """A flat `Sum` or `Product` of kernels and numbers; a number becomes a `Constant`."""
    parts: list[Kernel] = []
    for operand in operands:
        kernel = operand if isinstance(operand, Kernel) else Constant(operand)
        parts += kernel.parts() if type(kernel) is kind and kernel.columns is None else [kernel]
    return kind(parts)


def overall_amplitude(kernel: Kernel) -> list[Hyperparameter]:
    """One number that can be held still, at no loss, when something else sets the kernel's size; or none."""
    return [parameter for parameter, _ in kernel.amplitudes() or () if parameter.raw.numel() == 1][:1]


def _joined(operation: Callable[[Tensor, Tensor], Tensor], functions: list[Functions]) -> Functions:
    return lambda rows: functools.reduce(operation, (function(rows) for function in functions))


def _outer_features(first: Tensor, second: Tensor) -> Tensor:
    return (first[..., :, None] * second[..., None, :]).flatten(-2)


def _bracketed(kernel: Kernel, looser: tuple[type, ...] = (Sum,)) -> str:
    return f"({kernel!r})" if isinstance(kernel, looser) else repr(kernel)
