"""numba, imported only when a large problem needs it, with its machine code cached on disk."""

import contextlib
import functools
import importlib.util
from collections.abc import Callable
from typing import Any


def compiler_is_installed() -> bool:
    """For plans, which should not wait for the import."""
    with contextlib.suppress(ImportError, ValueError):
        return importlib.util.find_spec("numba") is not None
    return False


@functools.cache
def missing_compiler() -> str:
    """Why numba cannot be used; empty if it can. The first call imports it."""
    try:
        importlib.import_module("numba")
    except Exception as error:  # A numba that does not suit this NumPy or LLVM fails in many ways.
        return f"numba cannot be imported ({error})"
    return ""


def compile_callback(function: Callable[..., None]) -> Any:
    """`function` of one pointer to int64s, as machine code with an `address` and a `ctypes` form.

    numba keeps it beside the source, or else in the user's cache folder, or in NUMBA_CACHE_DIR.
    """
    numba = importlib.import_module("numba")
    signature = numba.void(numba.types.CPointer(numba.int64))
    with contextlib.suppress(Exception):  # No folder can be written, the disk is full, or a cached file is damaged.
        return numba.cfunc(signature, cache=True)(function)
    return numba.cfunc(signature)(function)
