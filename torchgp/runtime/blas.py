"""The few dense operations that a factor is made with, in place on views, by the faster BLAS on this machine."""

import contextlib
import ctypes
import functools
import os
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy
import threadpoolctl
import torch
from scipy.linalg import cython_blas
from torch import Tensor

from torchgp.errors import unknown_name
from torchgp.runtime import engines

# Entries below these, in a matrix of about unit size, count for nothing, but their products would be denormal
# numbers, on which a matrix multiply is 100 times slower.
_NEGLIGIBLE = {torch.float32: 1e-16, torch.float64: 1e-140}
_CHOICES = ("auto", "torch", "openblas")
# With AVX-512, which MKL leaves unused on AMD, OpenBLAS gains far more than with AVX2. There a job must be longer.
_LONGER = {"SkylakeX": 1, "Cooperlake": 1, "SapphireRapids": 1, "Haswell": 20, "Zen": 20}
FEWEST_FLOPS = 5e9
"""Idle threads spin for a while, so a shorter job loses more by changing from torch's to OpenBLAS's than it gains."""


def flush(values: Tensor, out: Tensor | None = None) -> Tensor:
    return torch.hardshrink(values, _NEGLIGIBLE[values.dtype], out=out)


class Blas:
    """By torch, on any device."""

    def add_product_(self, out: Tensor, left: Tensor, right: Tensor, sign: float, keep: float = 1) -> None:
        """out ← keep · out + sign · left right."""
        out.addmm_(left, right, alpha=sign, beta=keep)

    def divide_(self, rows: Tensor, triangle: Tensor, upper: bool) -> None:
        """rows ← rows triangle⁻¹, flushed."""
        flush(torch.linalg.solve_triangular(triangle, rows, upper=upper, left=False), out=rows)

    def flush_(self, values: Tensor) -> None:
        flush(values, out=values)

    def copy_(self, out: Tensor, values: Tensor) -> None:
        out.copy_(values)


class OpenBlas(Blas):
    """By SciPy's OpenBLAS. Its Python wrappers would copy a view, so this calls the C functions that it exports.

    To Fortran a matrix that is stored by rows is its own transpose, so each operation is given transposed.
    """

    def add_product_(self, out: Tensor, left: Tensor, right: Tensor, sign: float, keep: float = 1) -> None:
        if not (left.numel() and right.numel() and (given := _layouts(out, left, right))):
            return super().add_product_(out, left, right, sign, keep)
        (_, *c), (flip_a, *a), (flip_b, *b) = given
        _call("gemm", out.dtype, flip_b, flip_a, *out.shape[::-1], len(right), float(sign), *b, *a, float(keep), *c)

    def divide_(self, rows: Tensor, triangle: Tensor, upper: bool) -> None:
        if not (rows.numel() and (given := _layouts(rows, triangle))):
            return super().divide_(rows, triangle, upper)
        (_, *b), (flip, *a) = given
        _call(
            "trsm",
            rows.dtype,
            b"L",
            b"L" if upper == (flip == b"N") else b"U",
            flip,
            b"N",
            *rows.shape[::-1],
            1.0,
            *a,
            *b,
        )
        self.flush_(rows)

    # These two go through NumPy, since torch would wake its own threads.

    def flush_(self, values: Tensor) -> None:
        np.copyto(values.numpy(), 0, where=np.abs(values.numpy()) < _NEGLIGIBLE[values.dtype])

    def copy_(self, out: Tensor, values: Tensor) -> None:
        np.copyto(out.numpy(), values.numpy())


def _layouts(*matrices: Tensor) -> list[tuple[bytes, Any, int]] | None:
    """Each one's transposition, address and leading dimension; None unless BLAS takes them, the first by rows."""
    layouts: list[tuple[bytes, Any, int]] = []
    for matrix in matrices:
        flipped = matrix.stride(1) != 1
        stored = matrix.T if flipped else matrix
        if stored.stride(1) != 1 or stored.stride(0) < stored.shape[1] or (flipped and not layouts):
            return None
        layouts.append((b"T" if flipped else b"N", ctypes.c_void_p(stored.data_ptr()), stored.stride(0)))
    return layouts


def _call(name: str, dtype: torch.dtype, *arguments: Any) -> None:
    letter, real = ("s", ctypes.c_float) if dtype == torch.float32 else ("d", ctypes.c_double)
    kinds: dict[type, Any] = {int: ctypes.c_int, float: real}
    _function(letter + name)(*(ctypes.byref(kinds[type(one)](one)) if type(one) in kinds else one for one in arguments))


@functools.cache
def _function(name: str) -> Any:
    capsule = cython_blas.__pyx_capi__[name]
    label = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))(capsule)
    address = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    return ctypes.CFUNCTYPE(None)(address(capsule, label))


@functools.cache
def _openblas() -> Any:
    """The controller of its threads; None if SciPy has another BLAS, or one with 64-bit integers."""
    build = scipy.show_config(mode="dicts")["Build Dependencies"]["blas"]
    libraries = threadpoolctl.ThreadpoolController().select(internal_api="openblas")
    usable = "openblas" in build["name"] and "(char *, char *, int *" in repr(cython_blas.__pyx_capi__["sgemm"])
    return libraries if usable and len(libraries) else None


def core_type() -> str | None:
    """The processor that OpenBLAS runs code for, which OPENBLAS_CORETYPE can set; None without OpenBLAS."""
    return _openblas() and _openblas().info()[0]["architecture"]


def _prefers_openblas(flops: float) -> bool:
    """MKL is the slower on AMD's processors. A rule, unlike a timing, gives the same rounding in every run."""
    if (choice := os.environ.get("TORCHGP_BLAS", "auto")) not in _CHOICES:
        raise unknown_name("TORCHGP_BLAS", choice, _CHOICES)
    if choice != "auto":
        return choice == "openblas" and core_type() is not None
    slow_torch = torch.backends.mkl.is_available() and _is_amd()
    return slow_torch and (core := core_type()) in _LONGER and flops >= _LONGER[core] * FEWEST_FLOPS


@functools.cache
def _is_amd() -> bool:
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as description:
        return "AuthenticAMD" in description.read(1000)
    return "AuthenticAMD" in os.environ.get("PROCESSOR_IDENTIFIER", "")


_turn = threading.RLock()


@contextlib.contextmanager
def fastest(device: torch.device, flops: float) -> Iterator[Blas]:
    """The BLAS for a job of this size, on as many threads as torch has."""
    if device.type != "cpu" or flops < FEWEST_FLOPS or not _prefers_openblas(flops):
        yield Blas()
        return
    engines.current().blas = f"OpenBLAS ({core_type()})"
    with _turn, _openblas().limit(limits=torch.get_num_threads()):  # The limit is the whole process's.
        yield OpenBlas()
