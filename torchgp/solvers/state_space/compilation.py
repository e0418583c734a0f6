"""From a pass to machine code: for any state, or unrolled for one. Importing this module imports numba."""

import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
import numpy as np
from numba.core import cgutils
from numba.extending import intrinsic

from torchgp.operators.states import StateForm
from torchgp.runtime.compiler import compile_function
from torchgp.solvers.state_space import inlining, recursions, stride
from torchgp.solvers.state_space.recursions import SLOTS

# numba would notice a change to this file alone, so the names of the cached files stand for the others.
_SOURCE = b"".join(Path(module.__file__ or "").read_bytes() for module in (inlining, recursions, stride))
# Each compiled copy of the two functions below has its own values of these.
_PASS: Any = None
_SIZE = _VARIES = 0
_ENTRIES = np.zeros((0, 3), dtype=np.int64)


@intrinsic(prefer_literal=True)
def _work_on_stack(_: Any, size: Any) -> Any:
    """Zeros that the compiler may keep in registers."""
    kind = numba.float64[:, :, ::1]
    m = size.literal_value

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        room = cgutils.alloca_once(builder, context.get_value_type(numba.float64), SLOTS * (m + 1) * m)
        cgutils.memset(builder, room, cgutils.intp_t(8 * SLOTS * (m + 1) * m), 0)
        shape = [cgutils.intp_t(size) for size in (SLOTS, m + 1, m)]
        strides = [cgutils.intp_t(size) for size in (8 * (m + 1) * m, 8 * m, 8)]
        work = context.make_array(kind)(context, builder)
        return context.populate_array(
            work, data=room, shape=shape, strides=strides, itemsize=8, meminfo=None
        )._getvalue()

    return kind(size), generate


def _for_any(size: int, entries: Any, work: Any, planes: Any, varies: int, arguments: Any) -> Any:
    return _PASS(size, entries, work, planes, varies, *arguments)


def _for_one(size: int, entries: Any, work: Any, planes: Any, varies: int, arguments: Any) -> Any:
    return _PASS(_SIZE, _ENTRIES, _work_on_stack(_SIZE), planes, _VARIES, *arguments)  # type: ignore[call-arg]


@functools.cache
def _compiled(name: str, signature: Any, fixed: tuple[Any, ...]) -> Callable[..., Any]:
    constants = {"_PASS": getattr(recursions, name)}
    if fixed:
        size, entries, varies = fixed
        constants |= {"_SIZE": size, "_ENTRIES": np.array(entries), "_VARIES": varies}
    function = FunctionType((_for_one if fixed else _for_any).__code__, globals() | constants)
    function.__qualname__ = f"{name}_{hashlib.sha256(_SOURCE + repr(fixed).encode()).hexdigest()[:15]}"
    return compile_function(function, signature, **inlining.OPTIONS)


def run(name: str, form: StateForm, entries: np.ndarray, unrolled: bool, planes: np.ndarray, *arguments: Any) -> Any:
    """Call the pass of this name. Its arrays must be contiguous."""
    size = form.size
    varies = int(not form.steady)
    given = size, entries, np.zeros((SLOTS, size + 1, size)), planes, varies, arguments
    return _compiled(name, tuple(map(numba.typeof, given)), (size, form.entries, varies) if unrolled else ())(*given)
