"""From a loop and a program to machine code, by numba. Importing this module imports numba."""

import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from numba import types
from numba.extending import intrinsic

from torchgp.operators.fused.cpu import lanes, loops, one_row
from torchgp.operators.fused.cpu.emitter import INTEGER, Emitter, Pointer
from torchgp.operators.fused.program import Program
from torchgp.runtime.compiler import compile_callback

VECTOR_BITS = {"AVX512": 512, "AVX2": 256}.get(torch.backends.cpu.get_cpu_capability(), 128)

# numba would notice a change to this file alone, so the names of the cached files stand for all of them.
_SOURCE = b"".join(path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
_BODIES: dict[int, Callable[[Any, Any], None]] = {}


@intrinsic(prefer_literal=True)
def _body(_: Any, fields: Any, key: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        _BODIES[key.literal_value](builder, arguments[0])
        return context.get_dummy_value()

    return types.void(fields, key), generate


@functools.cache
def compiled(loop: str, program: Program, bits: int, vector_bits: int = VECTOR_BITS) -> Any:
    """The function, for numbers of so many `bits`, that each thread calls with the address of a `Job`."""
    key = int(hashlib.sha256(_SOURCE + repr((loop, program, bits, vector_bits)).encode()).hexdigest()[:15], 16)

    def body(builder: Any, fields: Any) -> None:
        emit = next(module.emit for module in (loops, lanes, one_row) if loop in module.LOOPS)
        emit(Emitter(builder, bits, vector_bits // bits), Pointer(builder, fields, INTEGER), loop, program)

    def run(fields: Any) -> None:
        _body(fields, key)  # type: ignore[call-arg]

    _BODIES[key] = body
    run.__qualname__ = f"{loop}_{key:x}"
    return compile_callback(run)
