"""What a kernel can do beyond giving entries. It has an ability if it defines the protocol's one method.

As with every `unit_` method, that sees the chosen columns only, and leaves out the variance. The function below each
protocol is what the library calls.
"""

import functools
from typing import Protocol, TypeGuard, TypeVar, runtime_checkable

import torch
from torch import Tensor

from torchgp.errors import InputError
from torchgp.inputs import check_count
from torchgp.kernels.formula import Formula, seen_columns, still_holds
from torchgp.kernels.random_functions import Functions, Tails, averaged, joined, weighted_features
from torchgp.operators.pattern import Support
from torchgp.parameters import snapshot
from torchgp.runtime.randomness import Random

Ability = TypeVar("Ability")


def can(kernel: Formula, ability: type[Ability]) -> TypeGuard[Ability]:
    """A subclass that replaces a built-in kernel's formula loses the `unit_` methods that came with it."""
    if not issubclass(type(kernel), ability):
        return False
    return all(still_holds(kernel, name) for name in vars(ability) if name.startswith("unit_"))


@runtime_checkable
class HasFeatures(Protocol):
    def unit_features(self, x: Tensor) -> Tensor: ...


def features(kernel: Formula, x: Tensor) -> Tensor:
    """φ(x), with k(x, x') = φ(x) · φ(x') (book, 2.12)."""
    seen = kernel.select(x)
    variance = kernel.variance if kernel.has_variance else None
    if not can(kernel, HasFeatures):
        raise InputError(f"{type(kernel).__name__} has no finite feature map.")
    unit = kernel.unit_features(seen)
    # The root's slope at 0 is infinite.
    return unit if variance is None else unit * (variance.sqrt() if variance > 0 else variance)


@runtime_checkable
class CountsFeatures(Protocol):
    def unit_feature_count(self, dimensions: int) -> int | None: ...


def feature_count(kernel: Formula, dimensions: int) -> int | None:
    """The width of `features` for inputs with `dimensions` columns; None if there is no finite map."""
    seen = len(kernel.positions(dimensions))
    return kernel.unit_feature_count(seen) if can(kernel, CountsFeatures) else None


@runtime_checkable
class HasRandomFunctions(Protocol):
    def unit_random_functions(self, x: Tensor, count: int, random: Random) -> Functions | None: ...


def random_functions(kernel: Formula, x: Tensor, count: int, random: Random) -> Functions:
    """`count` independent functions with mean 0 and this covariance, which need not be Gaussian."""
    tails = Tails(random, count)
    seen = kernel.select(x)
    select = kernel.select
    scale = kernel.variance.sqrt() if kernel.has_variance else 1.0
    if can(kernel, HasRandomFunctions) and (unit := kernel.unit_random_functions(seen, count, tails)):
        weights = tails.weights() * scale
        return lambda rows: unit(select(rows)) * weights
    if (width := feature_count(kernel, x.shape[-1])) is None:
        raise InputError(
            f"{type(kernel).__name__} has neither finite nor random features, so its samples cannot be functions. "
            "Use posterior.sample(x, count), which draws exact samples at given rows."
        )
    return weighted_features(functools.partial(features, kernel), width, count, random)


@runtime_checkable
class HasTerms(Protocol):
    def unit_terms(self) -> list[Formula]:
        """The kernels that this one is the sum of."""


def sample_prior(kernel: Formula, x: Tensor, count: int, random: Random, *, features: int = 1024) -> Functions:
    """`count` prior samples, as one differentiable function from rows (m, D) to values (count, m).

    `x` are the training rows. Samples of a small finite feature map are exact, also where it is one term of a sum. Any
    other has the exact mean and covariance, and is as nearly Gaussian as an average of `features` independent terms.
    """
    check_count("features", features)
    return _sample_prior(snapshot(kernel).requires_grad_(False), x, count, random, features)


def _sample_prior(kernel: Formula, x: Tensor, count: int, random: Random, terms: int) -> Functions:
    select = kernel.select
    width = feature_count(kernel, x.shape[-1])
    if can(kernel, HasTerms):
        samples = [_sample_prior(term, select(x), count, random, terms) for term in kernel.unit_terms()]
        return lambda rows: joined(torch.add, samples)(select(rows))
    if width is not None and width <= 4 * terms:
        return weighted_features(functools.partial(features, kernel), width, count, random)
    return averaged(lambda total: random_functions(kernel, x, total, random), count, terms)


@runtime_checkable
class Separable(Protocol):
    def unit_column_groups(self, columns: list[int]) -> list[list[int]]: ...


def column_groups(kernel: Formula, columns: list[int]) -> list[list[int]]:
    """The data's columns that the kernel depends on, in the smallest groups over which it is a product."""
    seen = seen_columns(kernel, columns)
    return kernel.unit_column_groups(seen) if can(kernel, Separable) else [seen]


@runtime_checkable
class CompactlySupported(Protocol):
    def unit_supports(self, columns: list[int]) -> list[Support] | None: ...


def supports(kernel: Formula, columns: list[int]) -> list[Support] | None:
    """Sets of pairs of rows, outside all of which the kernel is 0; None if there are none."""
    seen = seen_columns(kernel, columns)
    return kernel.unit_supports(seen) if can(kernel, CompactlySupported) else None


Halves = tuple[Formula | None, Formula | None]


@runtime_checkable
class Splittable(Protocol):
    def unit_split(self, dimensions: int) -> Halves: ...


def split(kernel: Formula, dimensions: int) -> Halves:
    """The kernel as the sum of a part without finite features and a part with them. They share its hyperparameters."""
    seen = len(kernel.positions(dimensions))
    if feature_count(kernel, dimensions) is not None:
        return None, kernel
    rest, finite = kernel.unit_split(seen) if can(kernel, Splittable) else (None, None)
    return (rest, finite) if finite else (kernel, None)


@runtime_checkable
class HasSpectrum(Protocol):
    def unit_spectrum(self, squared_frequency: Tensor, dimensions: int) -> Tensor:
        """The spectral density (book, 4.8), radial or on one column, at ω² in radians, over (2π)^(dimensions / 2)."""
