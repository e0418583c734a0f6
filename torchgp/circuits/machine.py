"""A circuit on NumPy arrays, at a few nanoseconds a number. One compiled interpreter runs them all."""

import importlib
from collections.abc import Sequence

import numpy as np

from torchgp.circuits.circuit import Circuit, Step
from torchgp.circuits.recorder import Unrecordable


class CheckFailed(Exception):
    """The recorded function would have raised an error for one of these rows."""


class Machine:
    """Maps rows (m, inputs) to (m, width), which has all the outputs, flattened. Any number of threads may call it."""

    def __init__(self, circuit: Circuit) -> None:
        if circuit.foreign:
            raise Unrecordable(f"torch's {circuit.foreign.name} has no compiled form.", circuit.foreign.called)
        interpreter = importlib.import_module("torchgp.circuits.interpreter")
        self._run = interpreter.run
        self._pull = interpreter.pull
        constants = [step for step in circuit.steps if step.operation == "constant"]
        inputs = [step for step in circuit.steps if step.operation == "input"]
        computed = [step for step in circuit.steps if step.operands and step.size]
        in_use = _joined([step.slots for step in (*constants, *inputs, *computed)], np.int64)
        renumbered = np.zeros(in_use.max(initial=0) + 1, dtype=np.int64)
        renumbered[in_use] = np.arange(len(in_use))

        code = []
        first_place = 0
        first_entry = 0
        for step in computed:
            head = interpreter.OPERATIONS.index(step.operation), renumbered[step.start], step.size
            code.append([*head, *_layout(step, first_place), first_entry])
            first_place += sum(slots.size for slots in step.operands)
            first_entry += 0 if step.table is None else step.table.size
        self.width = sum(slots.size for slots in circuit.outputs)
        self._program = (
            np.array(code, dtype=np.int64).reshape(-1, 8),
            renumbered[_joined([slots for step in computed for slots in step.operands], np.int64)],
            _joined([step.table for step in computed], np.float64),
            _joined([step.table for step in constants], np.float64),
            len(in_use),
            renumbered[_joined([*circuit.outputs, np.array(circuit.checks, dtype=np.int64)], np.int64)],
        )

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        results = np.empty((len(inputs), self.width))
        if not self._run(*self._program, inputs, results):
            raise CheckFailed
        return results

    def pull(self, inputs: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """(m, k, inputs), the gradients of k weighted sums of the first outputs, for `weights` (m, k, outputs)."""
        results = np.empty((*weights.shape[:2], inputs.shape[1]))
        self._pull(*self._program, inputs, weights, results)
        return results


def _layout(step: Step, first: int) -> tuple[int, int, int, int]:
    """Where the three operands start, and the length. For a matrix, its columns take the third's place."""
    if step.operation == "lookup":
        return first, 0, 0, np.size(step.table)  # type: ignore[arg-type]
    if step.operands[0].ndim == 2:
        return first, 0, step.size // len(step.operands[0]), step.operands[0].shape[1]
    last = len(step.operands) - 1
    return first, first + min(1, last) * step.size, first + last * step.size, 0


def _joined(arrays: Sequence[np.ndarray | None], dtype: type) -> np.ndarray:
    return np.concatenate([np.empty(0, dtype), *(array.ravel() for array in arrays if array is not None)])
