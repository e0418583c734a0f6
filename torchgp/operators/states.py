"""Kernels that a few numbers carry through time: k(x, x') = p(x) · A(t − t') q(x') for t ≥ t'.

A(τ₁) A(τ₂) = A(τ₁ + τ₂), so the matrix on sorted rows is semiseparable, and has a Cholesky factor in linear time.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol, runtime_checkable

import torch
from torch import Tensor

from torchgp.user_code import is_built_in

MOST_STATES = 2048
ONE = -1
"""In place of a plane's number: the entry is 1 at every lag."""

Entry = tuple[int, int, int]
Ends = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]


def _no_planes(lags: Tensor) -> list[Tensor]:
    return []


@dataclass(frozen=True)
class StateForm:
    """The functions read the kernel's hyperparameters when they are called, so autograd follows them.

    Attributes:
        entries: A's row, column and plane, for each entry that is not always 0.
        ends: From rows (n, D) and a typical row (1, D) to p and q, each (n, size).
        planes: From lags (n,), which are at least 0, to the values that A's entries take.
        column: The data's column that is the time; None if the rows' order does not matter.
        steady: Whether p and q are the same for all rows.
    """

    size: int
    entries: tuple[Entry, ...]
    ends: Ends
    planes: Callable[[Tensor], list[Tensor]] = _no_planes
    column: int | None = None
    steady: bool = False

    @classmethod
    def unmoving(cls, size: int, ends: Ends, column: int | None = None, steady: bool = False) -> "StateForm":
        """A is the identity."""
        return cls(size, tuple((place, place, ONE) for place in range(size)), ends, column=column, steady=steady)

    @classmethod
    def of_features(cls, size: int, features: Callable[[Tensor, Tensor], Tensor], steady: bool = False) -> "StateForm":
        """φ(x) · φ(x'), where `features` takes what `ends` does."""

        def ends(x: Tensor, origin: Tensor) -> tuple[Tensor, Tensor]:
            values = features(x, origin)
            return values, values

        return cls.unmoving(size, ends, steady=steady)

    @classmethod
    def stationary(
        cls, entries: Sequence[Entry], planes: Callable[[Tensor], list[Tensor]], q: Callable[[], Tensor], column: int
    ) -> "StateForm":
        """k(τ) is the first entry of A(τ) q."""
        size = 1 + max(row for row, _, _ in entries)

        def ends(x: Tensor, origin: Tensor) -> tuple[Tensor, Tensor]:
            return x.new_tensor([1.0] + [0.0] * (size - 1)).expand(len(x), -1), q().to(x.device).expand(len(x), -1)

        return cls(size, tuple(entries), ends, planes, column, steady=True)

    @property
    def plane_count(self) -> int:
        return 1 + max(plane for _, _, plane in self.entries)

    def scaled(self, variance: Callable[[], Tensor]) -> "StateForm":
        def ends(x: Tensor, origin: Tensor) -> tuple[Tensor, Tensor]:
            p, q = self.ends(x, origin)
            size = variance()
            root = size.sqrt() if size > 0 else size  # The root's slope at 0 is infinite.
            return p * root, q * root

        return replace(self, ends=ends)


def _joined(
    forms: Sequence[StateForm],
    size: int,
    entries: Sequence[Entry],
    ends: Ends,
    planes: Callable[[Tensor], list[Tensor]],
) -> StateForm | None:
    columns = {form.column for form in forms} - {None}
    if len(columns) > 1 or size > MOST_STATES:
        return None
    return StateForm(size, tuple(entries), ends, planes, next(iter(columns), None), all(form.steady for form in forms))


def added(first: StateForm | None, second: StateForm | None) -> StateForm | None:
    """The states side by side."""
    if first is None or second is None:
        return None
    size = first.size
    count = first.plane_count
    moved = [
        (size + row, size + column, ONE if plane == ONE else count + plane) for row, column, plane in second.entries
    ]

    def ends(x: Tensor, origin: Tensor) -> tuple[Tensor, Tensor]:
        p, q = (torch.cat(pair, 1) for pair in zip(first.ends(x, origin), second.ends(x, origin), strict=True))
        return p, q

    def planes(lags: Tensor) -> list[Tensor]:
        return first.planes(lags) + second.planes(lags)

    return _joined([first, second], size + second.size, [*first.entries, *moved], ends, planes)


def multiplied(first: StateForm | None, second: StateForm | None) -> StateForm | None:
    """The Kronecker product of the states."""
    if first is None or second is None or first.size * second.size > MOST_STATES:
        return None
    # Entries far below the diagonal make variances slow, so a factor that has any goes inside.
    outer, inner = sorted([first, second], key=lambda form: any(row > column for row, column, _ in form.entries))
    pairs = dict.fromkeys((a[2], b[2]) for a, b in itertools.product(outer.entries, inner.entries))
    numbers = {pair: number for number, pair in enumerate(pair for pair in pairs if pair != (ONE, ONE))}
    entries = [
        (a[0] * inner.size + b[0], a[1] * inner.size + b[1], numbers.get((a[2], b[2]), ONE))
        for a, b in itertools.product(outer.entries, inner.entries)
    ]

    def ends(x: Tensor, origin: Tensor) -> tuple[Tensor, Tensor]:
        both = zip(outer.ends(x, origin), inner.ends(x, origin), strict=True)
        p, q = ((a[:, :, None] * b[:, None]).flatten(1) for a, b in both)
        return p, q

    def planes(lags: Tensor) -> list[Tensor]:
        left = outer.planes(lags)
        right = inner.planes(lags)
        return [right[b] if a == ONE else left[a] if b == ONE else left[a] * right[b] for a, b in numbers]

    return _joined([first, second], first.size * second.size, entries, ends, planes)


@runtime_checkable
class HasStates(Protocol):
    def unit_states(self, columns: list[int]) -> StateForm | None:
        """Without the variance, for a kernel that sees these of the data's columns."""


def state_form(kernel: Any, columns: list[int]) -> StateForm | None:
    """For a kernel that is given these columns. A user's subclass may have changed anything, so it has none."""
    if not is_built_in(type(kernel)) or not issubclass(type(kernel), HasStates):
        return None
    form = kernel.unit_states([columns[position] for position in kernel.positions(len(columns))])
    if form is None or form.size > MOST_STATES:
        return None
    return form.scaled(lambda: kernel.variance) if kernel.has_variance else form
