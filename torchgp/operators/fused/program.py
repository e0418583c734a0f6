"""A recorded formula and its derivatives, in the form that every code generator reads."""

from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import torch

from torchgp.operators.fused.symbols import LEAVES, LOG2_E, PairingKind, Step, Symbol, Tape

Value = TypeVar("Value")

# In multiply flops.
_STEP_FLOPS = {"sqrt": 8, "divide": 8, "exp2": 30, "log1p": 60, "add": 2, "multiply": 2, "where": 2}


@dataclass(frozen=True)
class Program:
    """Steps without their tensors, so kernels that differ only in their values share one, and its compiled code."""

    steps: tuple[Step, ...]
    results: tuple[int, ...]
    pairings: tuple[PairingKind, ...]
    parameters: int

    @classmethod
    def of(cls, entry: Symbol) -> "Program":
        tape = entry.tape
        kinds = tuple(pairing.kind for pairing in tape.pairings)
        return cls(tuple(tape.numbers), (entry.number,), kinds, len(tape.parameters))

    def _needed(self, known: Container[int] = ()) -> list[int]:
        """The steps that the results depend on, in order, if those that are `known` need no others."""
        needed = set(self.results)
        for number, (operation, *operands) in reversed(list(enumerate(self.steps))):
            if number in needed and number not in known and operation not in LEAVES:
                needed.update(operands[:1] if operation == "curve" else operands)
        return sorted(needed)

    @property
    def flops(self) -> int:
        """The multiply flops that take as long as the steps for one entry."""
        return sum(_STEP_FLOPS.get(self.steps[number][0], 0) for number in self._needed())

    def first_stage(self) -> "Program":
        """The program of the square roots, and of those pairings that the results need beside them."""
        early = {number for number, step in enumerate(self.steps) if step[0] in ("sqrt", "pairing")}
        return replace(self, results=tuple(number for number in self._needed(early) if number in early))

    def run(self, operations: Mapping[str, Callable[..., Value]], known: Mapping[int, Value]) -> list[Value]:
        """The results, by a generator's own `operations`, which include the `LEAVES`, from steps that are `known`."""
        values = dict(known)
        for number in self._needed(known):
            operation, *operands = self.steps[number]
            if operation == "curve":
                values[number] = values[operands[0]]
            elif number not in known:
                arguments = operands if operation in LEAVES else map(values.get, operands)
                values[number] = operations[operation](*arguments)
        return [values[number] for number in self.results]

    def derivatives(self) -> "Program":
        """The program whose results are this one's derivatives: in each pairing, and then in each parameter."""
        tape = Tape(torch.float64)
        symbols = [tape.record(*step) for step in self.steps]
        totals = {self.results[0]: tape.symbol(1)}
        for number, (operation, *operands) in reversed(list(enumerate(self.steps))):
            if number in totals and operation not in LEAVES:
                arguments = [symbols[place] for place in operands]
                for operand, part in _pulled(operation, symbols[number], arguments, totals[number]):
                    totals[operand.number] = totals[operand.number] + part if operand.number in totals else part
        leaves = [("pairing", place) for place in range(len(self.pairings))]
        leaves += [("parameter", place) for place in range(self.parameters)]
        results = tuple(totals.get(tape.numbers[leaf], tape.symbol(0)).number for leaf in leaves)
        return replace(self, steps=tuple(tape.numbers), results=results)


def _pulled(operation: str, result: Symbol, operands: Sequence[Symbol], weight: Symbol) -> Iterator[Any]:
    """Each operand that has a derivative, with `weight` times that derivative."""
    match operation, operands:
        case "add", (first, second):
            yield from ((first, weight), (second, weight))
        case "multiply", (first, second):
            yield from ((first, weight * second), (second, weight * first))
        case "exp2", (exponent,):
            yield exponent, weight * result / LOG2_E
        case "log1p", (argument,):
            yield argument, weight / (argument + 1)
        case "where", (condition, first, second):
            yield from ((first, weight.where(condition, 0)), (second, result.tape.symbol(0).where(condition, weight)))
        case "curve", (_, argument, slope):
            yield argument, weight * slope
        case _:
            raise AssertionError(f"A profile with {operation} is singular at 0, so it must be a Curve.")
