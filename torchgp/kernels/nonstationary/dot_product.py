"""Kernels with a finite feature map (book, section 4.2.2)."""

import functools
import itertools
import math
from collections import Counter
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchgp.errors import InputError
from torchgp.hyperparameter import Value
from torchgp.inputs import as_numbers, check_count
from torchgp.kernels.base import Kernel
from torchgp.kernels.column_covariance import check_rows, declare_covariance, inverse_mean_square, weighted
from torchgp.kernels.formula import spread
from torchgp.kernels.random_functions import Functions
from torchgp.kernels.starting import Amplitudes, own_variance
from torchgp.operators.covariance import Tiles
from torchgp.operators.distances import take
from torchgp.operators.fused.symbols import Symbol, Tape
from torchgp.operators.states import MOST_STATES, StateForm
from torchgp.runtime.randomness import Random


class Constant(Kernel):
    """k = variance: an unknown offset. It is what a number stands for in a sum or a product, strings included."""

    batched = takes_any_row = True
    stationary = True
    derivatives = math.inf

    def __init__(self, variance: Value = None, **options: Any) -> None:
        super().__init__(**options)
        self.declare("variance", variance, sign="non-negative")

    def evaluate(self, x1: Tensor, x2: Tensor) -> Tensor:
        return x1.new_ones(*x1.shape[:-1], x2.shape[-2], dtype=torch.float64)

    def unit_symbol(self, x1: Tensor, x2: Tensor, tape: Tape) -> Symbol:
        return tape.symbol(1)

    def unit_coordinates(self, x: Tensor) -> Tensor:
        return x[..., :0].double()

    def unit_features(self, x: Tensor) -> Tensor:
        return x.new_ones(*x.shape[:-1], 1, dtype=torch.float64)

    def unit_feature_count(self, dimensions: int) -> int:
        return 1

    def unit_states(self, columns: list[int]) -> StateForm:
        return StateForm.of_features(1, lambda x, _: self.unit_features(x), steady=True)

    def unit_column_groups(self, columns: list[int]) -> list[list[int]]:
        return []

    def amplitudes(self) -> Amplitudes | None:
        return own_variance(self) if self.variance > 0 else []


class DotProduct(Kernel):
    """A function of (x − origin)ᵀ Σ (x' − origin). `origin` has one number a column, and None is 0."""

    batched = takes_any_row = True
    derivatives = math.inf
    _learnt = ("input_names", "origin")
    _weights: ClassVar[str]
    """The name of Σ."""

    def __init__(self, *, origin: Value = None, **options: Any) -> None:
        super().__init__(**options)
        self.origin = None
        if origin is not None:
            numbers = as_numbers(origin, "origin")
            if numbers.ndim > 1 or not numbers.isfinite().all():
                raise InputError(f"origin must be a finite number, or one for each column; not {numbers.tolist()}.")
            self.origin = tuple(numbers.reshape(-1).tolist())

    def shifted(self, x: Tensor) -> Tensor:
        return x if self.origin is None else x - x.new_tensor(self.origin)

    def weighted(self, x: Tensor) -> Tensor:
        return weighted(self.shifted(x), self.hyperparameters[self._weights])

    def check_inputs(self, x: Tensor) -> None:
        check_rows(self, self._weights, x.shape[-1])
        if self.origin is not None and len(self.origin) not in (1, x.shape[-1]):
            name = type(self).__name__
            raise InputError(f"{name} sees {x.shape[-1]} column(s), but its origin has {len(self.origin)} values.")

    def may_move(self, has_intercept: bool) -> bool:
        """Whether another origin leaves it the same functions, and takes from no value of the user's its meaning."""
        parameters = self.hyperparameters.values()
        are_free = all(parameter.trainable and parameter.prior is None for parameter in parameters)
        from_data = all(parameter.unset or parameter.suggested for parameter in parameters)
        return self.origin is None and are_free and from_data and (has_intercept or "offset" in self.hyperparameters)

    def centre_on(self, x: Tensor) -> None:
        if _remoteness(x) is not None:
            self.origin = tuple((x[0] + (x - x[0]).mean(0)).tolist())


class Linear(DotProduct):
    """k = xᵀ Σ x' (book, 2.4): a plane through the origin. Add a `Constant` for an intercept.

    Args:
        variance: Σ, the prior covariance of the slopes, in (y / x)². A number is shared, a list is per column, a
            D x D matrix is the full covariance, and unset means per column.
        origin: Is subtracted from x. By default it is 0, unless `fit` centres rows that would cost it digits.
    """

    has_variance = False  # It sits between the rows, not in front of them.
    _weights = "variance"

    def __init__(self, variance: Value = None, **options: Any) -> None:
        super().__init__(**options)
        declare_covariance(self, "variance", variance)

    def unit_tiles(self, x1: Tensor, x2: Tensor, dtype: torch.dtype) -> Tiles:
        a = self.unit_features(x1)
        b = self.unit_features(x2)
        return lambda rows, columns: take(a, rows) @ take(b, columns).mT

    def unit_symbol(self, x1: Tensor, x2: Tensor, tape: Tape) -> Symbol:
        return tape.pairing("dot", self.unit_features(x1), self.unit_features(x2))

    def unit_features(self, x: Tensor) -> Tensor:
        return self.weighted(x)

    def unit_feature_count(self, dimensions: int) -> int:
        return dimensions

    def unit_states(self, columns: list[int]) -> StateForm:
        return StateForm.of_features(len(columns), lambda x, _: self.unit_features(x[:, columns]))

    def start_parts(self, x: Tensor, y: Tensor, variance: float | None) -> None:
        x = self.shifted(x)
        self.hyperparameters["variance"].suggest((variance or 1.0) * inverse_mean_square(x))
        if (remoteness := _remoteness(x)) is not None:
            self.hyperparameters["variance"].hints.far = (variance or 1.0) * inverse_mean_square(x) * remoteness

    def amplitudes(self) -> Amplitudes | None:
        return own_variance(self)


class Polynomial(DotProduct):
    """k = variance · (offset + xᵀ Σ x')^degree (book, 4.23), whose features are the monomials of 4.24.

    Args:
        degree: A whole number of at least 1.
        offset: At least 0. With 0 the kernel is homogeneous, and stays so in training.
        weight_variance: Σ, in x⁻². A number is shared, a list is per column, a D x D matrix is the full covariance,
            and unset means per column.
        origin: As for `Linear`.
    """

    _weights = "weight_variance"

    def __init__(self, degree: int = 2, *, offset: Value = None, weight_variance: Value = None, **options: Any) -> None:
        super().__init__(**options)
        check_count("degree", degree)
        self.degree = int(degree)
        self.declare("offset", offset, sign="non-negative")
        declare_covariance(self, "weight_variance", weight_variance)

    def unit_tiles(self, x1: Tensor, x2: Tensor, dtype: torch.dtype) -> Tiles:
        a, b = map(self.weighted, (x1, x2))
        offset = self.offset
        return lambda rows, columns: (take(a, rows) @ take(b, columns).mT + offset) ** self.degree

    def unit_symbol(self, x1: Tensor, x2: Tensor, tape: Tape) -> Symbol:
        a, b = map(self.weighted, (x1, x2))
        return (tape.pairing("dot", a, b) + self.offset) ** self.degree

    def unit_features(self, x: Tensor) -> Tensor:
        x = self.weighted(x)
        if self.offset > 0:
            x = torch.cat([x, self.offset.sqrt().expand(*x.shape[:-1], 1)], -1)
        factors, multiplicities = _monomials(x.shape[-1], self.degree)
        products = functools.reduce(torch.mul, (x[..., columns] for columns in factors))
        return products * x.new_tensor(multiplicities).sqrt()

    def unit_feature_count(self, dimensions: int) -> int:
        variables = dimensions + 1 if self.offset > 0 else dimensions
        return math.comb(variables + self.degree - 1, self.degree)

    def unit_states(self, columns: list[int]) -> StateForm | None:
        if (count := self.unit_feature_count(len(columns))) > MOST_STATES:
            return None
        return StateForm.of_features(count, lambda x, _: self.unit_features(x[:, columns]))

    def unit_random_functions(self, x: Tensor, count: int, random: Random) -> Functions:
        slopes = random.normal(self.degree, count, x.shape[-1])
        intercepts = random.normal(self.degree, count, 1)
        return lambda rows: (slopes @ self.weighted(rows).T + intercepts * self.offset.sqrt()).prod(0)

    def suggest_start(self, x: Tensor, y: Tensor) -> None:
        self.hyperparameters["weight_variance"].suggest(inverse_mean_square(self.shifted(x)))
        typical = self.weighted(x).square().sum(-1).mean().item()
        self.hyperparameters["offset"].suggest(typical or 1.0)

    def start_parts(self, x: Tensor, y: Tensor, variance: float | None) -> None:
        if (remoteness := _remoteness(self.shifted(x))) is not None:
            size = (variance or 1.0) / (self.unit_diagonal(x).mean().item() or 1.0)
            self.hyperparameters["variance"].hints.far = size * (x.shape[1] * remoteness.max()) ** self.degree


def _remoteness(x: Tensor) -> Tensor | None:
    """Each column's mean square over its variance; None if all lie near the origin.

    A slope that matters across the data adds up, from the origin, to a variance this many times as large.
    """
    remoteness = 1 + (x.mean(0) / spread(x)).square()
    return remoteness if remoteness.max() > 10 else None


@functools.lru_cache(maxsize=8)
def _monomials(dimensions: int, degree: int) -> tuple[list[list[int]], list[float]]:
    """For each of the `degree` factors, its column in every monomial; and how often each monomial occurs in 4.23."""
    monomials = list(itertools.combinations_with_replacement(range(dimensions), degree))
    repeats = (math.prod(map(math.factorial, Counter(monomial).values())) for monomial in monomials)
    return [list(columns) for columns in zip(*monomials, strict=True)], [math.factorial(degree) / r for r in repeats]
