"""From a function to a circuit that is right for every row, and not only for the one that it was recorded on."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchgp.circuits.circuit import Circuit
from torchgp.circuits.recorder import Recorder, Unrecordable
from torchgp.runtime.devices import ordinary_tensors

Recorded = Callable[[Recorder], Sequence[Tensor]]
_EXITS = ("numpy", "tolist", "__array__", "__dlpack__", "data_ptr")
_SAMPLED = 2**16


class _Exits(TorchFunctionMode):
    """Sees the ways out of torch that are not operations."""

    def __init__(self, recorder: Recorder) -> None:
        super().__init__()
        self.recorder = recorder

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(function, "__name__", "")
        if name in _EXITS and self.recorder.follows(args[0]):
            self.recorder.refuse(Unrecordable("part of it is computed outside torch."))
        if name == "__bool__":
            return function(args[0].bool())
        return function(*args, **(kwargs or {}))


@ordinary_tensors()
@torch.no_grad()
def record(function: Recorded) -> Circuit:
    """`function` takes its inputs from `Recorder.input`, and returns its outputs.

    It may branch on the inputs' values only to raise an error or a warning. To see that, it is run again for each such
    branch, and sent the other way.
    """
    recorder = Recorder()
    outputs = _run(function, recorder)
    checks = []
    for slot, read in recorder.reads.items():
        if _is_check(function, recorder, outputs, slot):
            checks.append(recorder.step("eq", 1, np.array([slot]), recorder.slots(read.value)[None]).item())
    return Circuit(tuple(recorder.steps), outputs).part(outputs, checks)


def _run(function: Recorded, recorder: Recorder) -> tuple[np.ndarray, ...]:
    with _Exits(recorder), recorder:
        outputs = function(recorder)
    return tuple(map(recorder.slots, outputs))


def _is_check(function: Recorded, recorder: Recorder, outputs: Sequence[np.ndarray], slot: int) -> bool:
    """Whether the other side of a branch may raise an error. If it gives other results, the function is refused."""
    other = Recorder(contrary=slot)
    try:
        with warnings.catch_warnings(action="ignore"):
            other_outputs = _run(function, other)
    except Exception:
        return True
    if other.incomplete or _fingerprint(other, other_outputs) != _fingerprint(recorder, outputs):
        raise Unrecordable("which operations run depends on the input's values.", recorder.reads[slot].called)
    return len(other.reads) > len(recorder.reads)


def _fingerprint(recorder: Recorder, outputs: Sequence[np.ndarray]) -> list[bytes]:
    """Of how the outputs are computed, whatever the slots that their steps have."""
    marks = np.zeros(1 + sum(step.size for step in recorder.steps), dtype=np.int64)
    inputs = 0
    for step in recorder.steps:
        if step.operation == "input":
            inputs += 1
        sample = b"" if step.table is None else step.table.flat[:: 1 + step.table.size // _SAMPLED].tobytes()
        name = inputs if step.operation == "input" else step.foreign or step.operation
        content = repr(name), sample, *(marks[slots].tobytes() for slots in step.operands)
        marks[step.slots] = hash(content) // 2 + np.arange(step.size)
    return [marks[slots].tobytes() for slots in outputs]
