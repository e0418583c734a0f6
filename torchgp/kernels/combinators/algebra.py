"""Sums, products and powers of kernels (book, section 4.2.4). They combine tiles, so they are exact."""

import functools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from torchgp.errors import InputError
from torchgp.hyperparameter import Hyperparameter
from torchgp.inputs import check_count
from torchgp.kernels.abilities import Halves, column_groups, feature_count, features, random_functions, split, supports
from torchgp.kernels.base import ALGEBRA, Kernel, check_part
from torchgp.kernels.formula import Formula, scaled
from torchgp.kernels.nonstationary.dot_product import Constant
from torchgp.kernels.random_functions import Functions, joined
from torchgp.kernels.starting import Amplitudes, amplitudes, overall_amplitude, start_from
from torchgp.operators.covariance import Against, Tiles
from torchgp.operators.fused.choice import symbol
from torchgp.operators.fused.symbols import Symbol, Tape
from torchgp.operators.pattern import Support
from torchgp.operators.states import StateForm, added, multiplied, state_form
from torchgp.parameters import hyperparameters_of
from torchgp.runtime.randomness import Random


class _Combination(Kernel):
    has_variance = False
    batched = takes_any_row = True

    def __init__(self, kernels: Sequence[Formula], *, columns: Sequence[int | str] | None = None) -> None:
        super().__init__(columns=columns)
        if not isinstance(kernels, Iterable) or not kernels or not all(isinstance(part, Kernel) for part in kernels):
            raise InputError(f"{type(self).__name__} takes a list of one or more kernels, not {kernels!r}.")
        self.kernels = nn.ModuleList(kernels)
        kinds = {part.takes_text for part in kernels if not _is_constant(part)}
        if len(kinds) > 1:
            raise InputError("Kernels on strings cannot be combined with kernels on numbers.")
        self.takes_text = True in kinds

    @cached_property
    def stationary(self) -> bool:  # type: ignore[override]
        return all(part.stationary for part in self.parts())

    def parts(self) -> list[Formula]:
        return list(self.kernels)  # type: ignore[arg-type]

    def unit_coordinates(self, x: Tensor) -> Tensor | None:
        known = [coordinates for part in self.parts() if (coordinates := part.coordinates(x)) is not None]
        return torch.cat(known, -1) if known else None

    def _combined(self, x2: Tensor, dtype: torch.dtype, operation: Callable[[Tensor, Tensor], Tensor]) -> Against:
        prepared = [part.against(x2, dtype) for part in self.parts()]

        def tiles(x1: Tensor) -> Tiles:
            part_tiles = [against(x1) for against in prepared]
            return lambda rows, columns: functools.reduce(operation, (tile(rows, columns) for tile in part_tiles))

        return tiles

    def _feature_counts(self, dimensions: int) -> list[int] | None:
        counts = [count for part in self.parts() if (count := feature_count(part, dimensions)) is not None]
        return counts if len(counts) == len(self.kernels) else None


class Sum(_Combination):
    """k = k₁ + k₂ + …, the covariance of a sum of independent functions. `k1 + k2` builds it."""

    def unit_against(self, x2: Tensor, dtype: torch.dtype) -> Against:
        return self._combined(x2, dtype, lambda a, b: a + b if torch.is_grad_enabled() else a.add_(b))

    def unit_symbol(self, x1: Tensor, x2: Tensor, tape: Tape) -> Symbol:
        return functools.reduce(operator.add, (symbol(part, x1, x2, tape) for part in self.parts()))

    def unit_diagonal(self, x: Tensor) -> Tensor:
        return functools.reduce(torch.add, (part.diagonal(x) for part in self.parts()))

    def unit_features(self, x: Tensor) -> Tensor:
        return torch.cat([features(part, x) for part in self.parts()], -1)

    def unit_feature_count(self, dimensions: int) -> int | None:
        counts = self._feature_counts(dimensions)
        return None if counts is None else sum(counts)

    def unit_random_functions(self, x: Tensor, count: int, random: Random) -> Functions:
        return joined(torch.add, [random_functions(part, x, count, random) for part in self.parts()])

    def unit_states(self, columns: list[int]) -> StateForm | None:
        return functools.reduce(added, (state_form(part, columns) for part in self.parts()))

    def unit_terms(self) -> list[Formula]:
        return self.parts()

    def unit_column_groups(self, columns: list[int]) -> list[list[int]]:
        groups = [group for part in self.parts() for group in column_groups(part, columns)]
        return groups if len(self.kernels) == 1 or not groups else [sorted(set().union(*groups))]

    def unit_supports(self, columns: list[int]) -> list[Support] | None:
        unions = [supports(part, columns) for part in self.parts()]
        return None if None in unions else [support for found in unions for support in found or ()]

    def unit_split(self, dimensions: int) -> Halves:
        rests, finite = zip(*(split(part, dimensions) for part in self.parts()), strict=True)
        return self._half(rests), self._half(finite)

    def _half(self, halves: Sequence[Formula | None]) -> "Sum | None":
        half = combined_like(self, Sum, halves)
        if half is not None:
            half.numbers = [number for number, part in zip(self.numbers, halves, strict=True) if part]
        return half

    @cached_property
    def numbers(self) -> list[int]:
        """Each term's place in the user's sum, of which this may be a half."""
        return list(range(len(self.kernels)))

    def only(self, number: int) -> "Sum":
        """One term alone. The others stay, times 0, so that its features keep their places."""
        nothing = Constant(0.0, fixed=["variance"])
        terms = zip(self.numbers, self.parts(), strict=True)
        return combined_like(
            self, Sum, [part if place == number else Product([nothing, part]) for place, part in terms]
        )

    def start_parts(self, x: Tensor, y: Tensor, variance: float | None) -> None:
        twins: dict[tuple[Any, ...], int] = {}
        for part in self.parts():
            lengthscale = part._declared("lengthscale")
            unset = lengthscale is not None and lengthscale.unset and lengthscale.trainable
            start_from(part, x, y, (variance or 1.0) / len(self.kernels))
            if lengthscale is not None and unset:
                # Equal terms get equal gradients for ever, so each repeat starts at a shorter range.
                key = (type(part), part.columns)
                twins[key] = twins.get(key, -1) + 1
                lengthscale.restart(lengthscale.start / 8 ** twins[key])
        # The intercept has to take back what a slope adds on its way from the origin.
        hints = [parameter.hints for parameter in hyperparameters_of(self).values()]
        growths = [
            (hint.far / hint.natural).mean() for hint in hints if hint.far is not None and hint.natural is not None
        ]
        for part in self.parts():
            if isinstance(part, Constant) and growths:
                part.hyperparameters["variance"].hints.far = max(growths) * (variance or 1.0) / len(self.kernels)

    def amplitudes(self) -> Amplitudes | None:
        by_part = [amplitudes(part) for part in self.parts()]
        return None if None in by_part else [pair for pairs in by_part for pair in pairs or ()]

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.parts())) if self.columns is None else super().__repr__()


class Product(_Combination):
    """k = k₁ · k₂ · …, which `k1 * k2` builds. Of the factors' variances only one trains."""

    def unit_against(self, x2: Tensor, dtype: torch.dtype) -> Against:
        return self._combined(x2, dtype, scaled)

    def unit_symbol(self, x1: Tensor, x2: Tensor, tape: Tape) -> Symbol:
        return functools.reduce(operator.mul, (symbol(part, x1, x2, tape) for part in self.parts()))

    def unit_diagonal(self, x: Tensor) -> Tensor:
        return functools.reduce(torch.mul, (part.diagonal(x) for part in self.parts()))

    def unit_features(self, x: Tensor) -> Tensor:
        return functools.reduce(_outer_features, (features(part, x) for part in self.parts()))

    def unit_feature_count(self, dimensions: int) -> int | None:
        counts = self._feature_counts(dimensions)
        return None if counts is None else math.prod(counts)

    def unit_random_functions(self, x: Tensor, count: int, random: Random) -> Functions:
        return joined(torch.mul, [random_functions(part, x, count, random) for part in self.parts()])

    def unit_states(self, columns: list[int]) -> StateForm | None:
        return functools.reduce(multiplied, (state_form(part, columns) for part in self.parts()))

    def unit_column_groups(self, columns: list[int]) -> list[list[int]]:
        groups: list[set[int]] = []
        for group in (group for part in self.parts() for group in column_groups(part, columns)):
            linked = [other for other in groups if other.intersection(group)]
            groups = [*(other for other in groups if other not in linked), set(group).union(*linked)]
        return sorted(sorted(group) for group in groups)

    def unit_supports(self, columns: list[int]) -> list[Support] | None:
        """The intersection. A factor with several supports is used only where no factor has just one."""
        unions = [found for part in self.parts() if (found := supports(part, columns))]
        balls = [ball for union in unions if len(union) == 1 for ball in union[0]]
        distinct = tuple(ball for place, ball in enumerate(balls) if ball not in balls[:place])
        return [distinct] if balls else next(iter(unions), None)

    def unit_split(self, dimensions: int) -> Halves:
        """Π kᵢ − Π lᵢ = Σᵢ l₁ ⋯ lᵢ₋₁ sᵢ kᵢ₊₁ ⋯, where kᵢ = sᵢ + lᵢ."""
        parts = self.parts()
        rests, finite = zip(*(split(part, dimensions) for part in parts), strict=True)
        if not all(finite):
            return self, None
        terms = [rest and Product([*finite[:place], rest, *parts[place + 1 :]]) for place, rest in enumerate(rests)]
        return combined_like(self, Sum, terms), combined_like(self, Product, finite)

    def start_parts(self, x: Tensor, y: Tensor, variance: float | None) -> None:
        free = [part for part in self.parts() if amplitudes(part)]
        given = [part for part in free if not any(parameter.unset for parameter, _ in amplitudes(part) or ())]
        carrier = free[0] if free and not given else None
        for part in self.parts():
            if part is not carrier:
                start_from(part, x, y, None)
        if carrier is not None:
            others = math.prod(part.diagonal(x).mean().item() for part in self.parts() if part is not carrier)
            start_from(carrier, x, y, (variance or 1.0) / (others or 1.0))

    def _carrier(self) -> Formula | None:
        """The factor whose amplitude trains: the one with the most variances, since their shares must train anyway."""
        return max((part for part in self.parts() if amplitudes(part)), key=_amplitude_count, default=None)

    def amplitudes(self) -> Amplitudes | None:
        carrier = self._carrier()
        return None if carrier is None else amplitudes(carrier)

    def spares(self) -> list[Hyperparameter]:
        carrier = self._carrier()
        carried = [] if carrier is None else list(hyperparameters_of(carrier).values())
        return [parameter for part in self.parts() for parameter in overall_amplitude(part) if parameter not in carried]

    def __repr__(self) -> str:
        return " * ".join(map(_bracketed, self.parts())) if self.columns is None else super().__repr__()


class Power(Kernel):
    """k = kernel^exponent, elementwise, which `kernel ** exponent` builds.

    Only whole exponents are certain to give a valid covariance.
    """

    has_variance = False
    batched = takes_any_row = True

    def __init__(self, kernel: Kernel, exponent: int) -> None:
        super().__init__()
        exponent = int(exponent) if isinstance(exponent, float) and exponent % 1 == 0 else exponent
        check_count("A kernel's exponent", exponent)
        self.kernel = check_part(self, kernel, text=True)
        self.exponent = int(exponent)
        self.takes_text = kernel.takes_text

    @cached_property
    def stationary(self) -> bool:  # type: ignore[override]
        return self.kernel.stationary

    def parts(self) -> list[Formula]:
        return [self.kernel]

    def unit_tiles(self, x1: Tensor, x2: Tensor, dtype: torch.dtype) -> Tiles:
        base = self.kernel.tiles(x1, x2, dtype)
        return lambda rows, columns: base(rows, columns) ** self.exponent

    def unit_symbol(self, x1: Tensor, x2: Tensor, tape: Tape) -> Symbol:
        return symbol(self.kernel, x1, x2, tape) ** self.exponent

    def unit_diagonal(self, x: Tensor) -> Tensor:
        return self.kernel.diagonal(x) ** self.exponent

    def unit_coordinates(self, x: Tensor) -> Tensor | None:
        return self.kernel.coordinates(x)

    def unit_features(self, x: Tensor) -> Tensor:
        return functools.reduce(_outer_features, [features(self.kernel, x)] * self.exponent)

    def unit_feature_count(self, dimensions: int) -> int | None:
        count = feature_count(self.kernel, dimensions)
        return None if count is None else count**self.exponent

    def unit_random_functions(self, x: Tensor, count: int, random: Random) -> Functions:
        return joined(torch.mul, [random_functions(self.kernel, x, count, random) for _ in range(self.exponent)])

    def unit_states(self, columns: list[int]) -> StateForm | None:
        return functools.reduce(multiplied, [state_form(self.kernel, columns)] * self.exponent)

    def unit_column_groups(self, columns: list[int]) -> list[list[int]]:
        return column_groups(self.kernel, columns)

    def unit_supports(self, columns: list[int]) -> list[Support] | None:
        return supports(self.kernel, columns)

    def unit_split(self, dimensions: int) -> Halves:
        return split(Product([self.kernel] * self.exponent), dimensions)

    def start_parts(self, x: Tensor, y: Tensor, variance: float | None) -> None:
        start_from(self.kernel, x, y, None if variance is None else variance ** (1 / self.exponent))

    def amplitudes(self) -> Amplitudes | None:
        pairs = amplitudes(self.kernel)
        return pairs and [(parameter, power / self.exponent) for parameter, power in pairs]

    def __repr__(self) -> str:
        return f"{_bracketed(self.kernel, (Sum, Product, Power))} ** {self.exponent}"


def combine(kind: type[_Combination], *operands: Any) -> Kernel:
    """A flat `Sum` or `Product` of kernels and numbers; a number becomes a `Constant`."""
    parts: list[Any] = []
    for operand in operands:
        kernel = operand if isinstance(operand, Kernel) else Constant(operand)
        parts += kernel.parts() if type(kernel) is kind and kernel.columns is None else [kernel]
    return kind(parts)


ALGEBRA.update({"+": functools.partial(combine, Sum), "*": functools.partial(combine, Product), "**": Power})


def _amplitude_count(kernel: Formula) -> int:
    return sum(parameter.raw.numel() for parameter, _ in amplitudes(kernel) or ())


def _is_constant(kernel: Formula) -> bool:
    """Whether it is made of constants alone, and so suits strings and numbers alike."""
    if isinstance(kernel, _Combination | Power):
        return all(map(_is_constant, kernel.parts()))
    return isinstance(kernel, Constant)


def terms_of(kernel: Formula) -> list[Formula]:
    """Those of a plain sum, which are given its columns; any other kernel is its own one term."""
    return kernel.parts() if type(kernel) is Sum else [kernel]


def combined_like(model: Formula, kind: type[_Combination], parts: Iterable[Any]) -> Any:
    """A combination of the `parts` that are not None, which sees the columns that `model` sees; None if all are."""
    present = [part for part in parts if part is not None]
    if not present:
        return None
    combined = kind(present, columns=model.columns)
    combined.input_names = model.input_names
    return combined


def _outer_features(first: Tensor, second: Tensor) -> Tensor:
    return (first[..., :, None] * second[..., None, :]).flatten(-2)


def _bracketed(kernel: Formula, looser: tuple[type, ...] = (Sum,)) -> str:
    return f"({kernel!r})" if isinstance(kernel, looser) else repr(kernel)
