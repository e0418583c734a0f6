"""The record of a computation on one row. Every number has a slot, and each step fills a run of slots."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

UNARY = ("abs", "floor", "sqrt", "exp", "expm1", "log", "log1p", "sin", "cos", "tanh", "asin", "atan", "erf")
BINARY = ("add", "sub", "mul", "div", "pow", "maximum", "minimum", "lt", "eq")
ELEMENTWISE = (*UNARY, *BINARY, "where")
"""By torch's names. Truth values are 0 and 1."""


@dataclass(frozen=True)
class Argument:
    """Stands for one of a step's operands, among the arguments of a `Foreign` operation."""

    place: int
    dtype: Any


@dataclass(frozen=True)
class Foreign:
    """An operation that only torch can run, with the function that `called` it."""

    name: str
    arguments: Any
    called: str


@dataclass(frozen=True, eq=False)
class Step:
    """Fills `size` slots from `start` on. Its `operands` are arrays of earlier slots.

    | Operation | Operands | Result |
    |---|---|---|
    | "input", "constant" | None | The next inputs; the `table` |
    | One of `ELEMENTWISE` | Each (size,) | |
    | "sum", "amax" | (size, length) | Over each row |
    | "matmul" | (rows, length) | Times the `table` (length, columns) |
    | "distances" | (rows, length) | Euclidean, to each column of the `table` (length, columns) |
    | "lookup" | (size,) | The `table` at these places, which are held to its range |
    | "foreign" | Any | All the results of the `foreign` operation |
    """

    operation: str
    start: int
    size: int
    operands: tuple[np.ndarray, ...] = ()
    table: np.ndarray | None = None
    foreign: Foreign | None = None

    @property
    def slots(self) -> np.ndarray:
        return np.arange(self.start, self.start + self.size)


@dataclass(frozen=True, eq=False)
class Circuit:
    """From one row of inputs to some `outputs`, which are arrays of slots.

    Attributes:
        checks: Slots that are 0 where the function would have raised an error.
    """

    steps: tuple[Step, ...]
    outputs: tuple[np.ndarray, ...]
    checks: tuple[int, ...] = ()

    @cached_property
    def _starts(self) -> np.ndarray:
        return np.array([step.start for step in self.steps])

    def owners(self, slots: np.ndarray) -> np.ndarray:
        """The number of the step that fills each slot."""
        return np.searchsorted(self._starts, slots, side="right") - 1

    def sources(self, arrays: Iterable[np.ndarray]) -> set[int]:
        """The numbers of the steps that fill any of these slots."""
        return {number for slots in arrays for number in np.unique(self.owners(slots)).tolist()}

    def needed(self, arrays: Iterable[np.ndarray]) -> set[int]:
        """The numbers of the steps that these slots depend on."""
        needed = self.sources(arrays)
        for number in reversed(range(len(self.steps))):
            if number in needed:
                needed |= self.sources(self.steps[number].operands)
        return needed

    def part(self, outputs: Sequence[np.ndarray], checks: Sequence[int] = ()) -> "Circuit":
        """The circuit of these outputs and checks alone, from the same inputs."""
        needed = self.needed([*outputs, np.array(checks, dtype=np.int64)])
        steps = tuple(step for number, step in enumerate(self.steps) if number in needed or step.operation == "input")
        return Circuit(steps, tuple(outputs), tuple(checks))

    def unchecked(self) -> "Circuit":
        return self.part(self.outputs)

    @property
    def spans(self) -> list[slice]:
        """Where each output stands, once they are flattened and joined."""
        edges = itertools.accumulate((slots.size for slots in self.outputs), initial=0)
        return list(itertools.starmap(slice, itertools.pairwise(edges)))

    def reads(self, results: Iterable[np.ndarray], inputs: Iterable[np.ndarray]) -> bool:
        """Whether any of the first slots depends on a step that fills any of the second."""
        return bool(self.needed(results) & self.sources(inputs))

    @property
    def foreign(self) -> Foreign | None:
        """The first operation that only torch can run."""
        return next((step.foreign for step in self.steps if step.foreign), None)
