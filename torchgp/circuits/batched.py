"""A circuit as operations on matrices of rows x numbers, for torch and for ONNX."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from torchgp.circuits.circuit import ELEMENTWISE, Circuit, Step


class Backend(Protocol):
    """A value is (rows, k). A constant is (1, k), and either may have one column that stands for all."""

    def array(self, number: int) -> Any:
        """One of the plan's `arrays`."""

    def take(self, value: Any, columns: Any) -> Any: ...

    def join(self, values: Sequence[Any]) -> Any: ...

    def repeat(self, constant: Any) -> Any:
        """For each row."""

    def apply(self, step: Step, shapes: Sequence[tuple[int, ...]], operands: Sequence[Any], table: Any) -> Any:
        """A step's results, from operands that stand for these `shapes` in each row."""


class _Piece(NamedTuple):
    """The results of a step, or of None for a constant; and the array of the columns to take, or of the constant."""

    step: int | None
    array: int | None


class _Operand(NamedTuple):
    """The pieces are joined, and then put in the `order` of an array."""

    pieces: tuple[_Piece, ...]
    order: int | None
    shape: tuple[int, ...]


@dataclass(frozen=True)
class _Task:
    """`step` has neither operands nor a table. Afterwards the results of the steps that are `done` can go."""

    number: int
    step: Step
    operands: tuple[_Operand, ...]
    table: int | None
    done: tuple[int, ...] = ()


@dataclass(frozen=True)
class Plan:
    """For a circuit with one step of inputs, which is its first. It holds no array, and knows each by its number."""

    tasks: tuple[_Task, ...]
    outputs: tuple[_Operand, ...]

    def run(self, backend: Backend, x: Any) -> list[Any]:
        """Each output, (rows, its size)."""
        values = {0: x}

        def read(operand: _Operand, whole: bool) -> Any:
            pieces = []
            for step, array in operand.pieces:
                given = None if array is None else backend.array(array)
                if step is None:
                    pieces.append(backend.repeat(given) if whole or len(operand.pieces) > 1 else given)
                else:
                    pieces.append(values[step] if given is None else backend.take(values[step], given))
            joined = backend.join(pieces) if len(pieces) > 1 else pieces[0]
            return joined if operand.order is None else backend.take(joined, backend.array(operand.order))

        for task in self.tasks:
            whole = task.step.operation not in ELEMENTWISE or all(map(_is_constant, task.operands))
            operands = [read(operand, whole) for operand in task.operands]
            table = None if task.table is None else backend.array(task.table)
            values[task.number] = backend.apply(task.step, [part.shape for part in task.operands], operands, table)
            for number in task.done:
                del values[number]
        return [read(output, whole=True) for output in self.outputs]


def _is_constant(operand: _Operand) -> bool:
    return all(piece.step is None for piece in operand.pieces)


class _Planner:
    def __init__(self, circuit: Circuit) -> None:
        self.circuit = circuit
        self.arrays: list[np.ndarray] = []
        self._numbers: dict[Any, int] = {}

    def array(self, values: np.ndarray, shared: bool = True) -> int:
        key = (values.dtype, values.tobytes()) if shared else len(self.arrays)
        if key not in self._numbers:
            self._numbers[key] = len(self.arrays)
            self.arrays.append(values)
        return self._numbers[key]

    def task(self, number: int, step: Step) -> _Task:
        slots = list(step.operands)
        if step.operation in ELEMENTWISE:
            slots = [part[:1] if (part == part[0]).all() else part for part in slots]
            if all(part.size < step.size for part in slots):
                slots[0] = step.operands[0]
        table = None if step.table is None else self.array(step.table, shared=False)
        return _Task(number, replace(step, operands=(), table=None), tuple(map(self.operand, slots)), table)

    def operand(self, slots: np.ndarray) -> _Operand:
        flat = slots.ravel()
        owners = self.circuit.owners(flat)
        sources = np.unique(owners).tolist()
        pieces = []
        order = np.zeros(len(flat), dtype=np.int64)
        constants = np.zeros(len(flat))
        is_constant = np.zeros(len(flat), dtype=bool)
        count = 0
        for number in sources:
            step = self.circuit.steps[number]
            is_owned = owners == number
            columns = flat[is_owned] - step.start
            if step.operation == "constant":
                constants[is_owned] = np.take(step.table, columns)
                is_constant |= is_owned
                continue
            is_whole = np.array_equal(columns, np.arange(step.size))
            pieces.append(_Piece(number, None if is_whole else self.array(columns)))
            order[is_owned] = count + np.arange(len(columns))
            count += len(columns)
        if is_constant.any() or not pieces:
            pieces.append(_Piece(None, self.array(constants[is_constant][None])))
            order[is_constant] = np.arange(count, len(flat))
        is_ordered = np.array_equal(order, np.arange(len(flat)))
        return _Operand(tuple(pieces), None if is_ordered else self.array(order), slots.shape)


def plan(circuit: Circuit) -> tuple[Plan, list[np.ndarray]]:
    """With the arrays that it refers to."""
    planner = _Planner(circuit)
    tasks = [planner.task(number, step) for number, step in enumerate(circuit.steps) if step.operands and step.size]
    outputs = tuple(map(planner.operand, circuit.outputs))
    read_later = {piece.step for output in outputs for piece in output.pieces}
    for place, task in reversed(list(enumerate(tasks))):
        read = {piece.step for operand in task.operands for piece in operand.pieces if piece.step is not None}
        tasks[place] = replace(task, done=tuple(sorted(read - read_later)))
        read_later |= read
    return Plan(tuple(tasks), outputs), planner.arrays
