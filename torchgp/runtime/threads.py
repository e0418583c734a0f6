"""Runs machine code on torch's own threads.

torch's threads spin for some milliseconds after each operation, so a second pool would compete with them for cores.
"""

import ctypes
import functools
import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch

_FIRST_PROCESS = os.getpid()


@functools.cache
def _openmp_entry() -> Any:
    """What a C compiler calls for a parallel region, in the OpenMP library that torch has loaded; or None."""
    try:
        entry = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (AttributeError, OSError):
        return None
    entry.argtypes = ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint
    entry.restype = None
    return entry


def run_on_threads(code: int, argument: int, threads: int) -> None:
    """Call the C function at the address `code` on at most `threads` threads, and wait. They share out the work."""
    # OpenMP's threads do not survive a fork, and it would wait for them for ever.
    if threads > 1 and os.getpid() == _FIRST_PROCESS and (entry := _openmp_entry()):
        entry(code, argument, threads, 0)
        return
    call = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(code)
    with ThreadPoolExecutor(threads) as pool:
        for _ in range(threads - 1):
            pool.submit(call, argument)
        call(argument)
