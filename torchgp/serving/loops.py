"""The loops behind a window of rows. Importing this module compiles them.

A factor is `upper`, with A = Uᵀ U in its first `size` rows and columns, so every loop runs along a row in memory.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import boolean, float64, int64, njit, void
from numba.extending import intrinsic

from torchgp.operators.jitter import SMALLEST_PIVOT
from torchgp.runtime.compiler import compile_function
from torchgp.serving.rows import SEARCHED_TOGETHER

_BLOCK = 128
_MATRIX = float64[:, ::1]
_KERNEL = int64, int64[::1], float64[::1]
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}


@intrinsic
def _call(_: Any, address: Any, job: Any) -> Any:
    """Run a fused loop on a `RowJob`, given as a tuple."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        fields = builder.alloca(arguments[1].type)
        builder.store(arguments[1], fields)
        kind = ir.FunctionType(ir.VoidType(), [fields.type])
        builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), [fields])
        return context.get_dummy_value()

    return void(address, job), generate


@njit(inline="always")
def _four_rows(matrix: np.ndarray, first: int, start: int, stop: int) -> tuple[np.ndarray, ...]:
    return (
        matrix[first, start:stop],
        matrix[first + 1, start:stop],
        matrix[first + 2, start:stop],
        matrix[first + 3, start:stop],
    )


def _run_kernel(
    address: int,
    edges: np.ndarray,
    parameters: np.ndarray,
    rows: np.ndarray,
    table: np.ndarray,
    start: int,
    count: int,
    out: np.ndarray,
    weights: np.ndarray,
    sums: np.ndarray,
) -> None:
    first = int64(rows.ctypes.data), rows.shape[1], len(rows)
    second = int64(table.ctypes.data) + 8 * start, table.shape[1], count
    formula = int64(edges.ctypes.data), int64(parameters.ctypes.data)
    results = int64(out.ctypes.data), int64(weights.ctypes.data), len(weights), int64(sums.ctypes.data)
    _call(address, first + second + formula + results)  # type: ignore[call-arg]


def _forward(upper: np.ndarray, vectors: np.ndarray) -> None:
    """Overwrite each row v of `vectors` (count, size) with U⁻ᵀ v. Four of U's rows at once keep the memory busy."""
    size = vectors.shape[1]
    for first in range(0, size, 4):
        stop = min(first + 4, size)
        for vector in vectors:
            for i in range(first, stop):
                vector[i] /= upper[i, i]
                for j in range(i + 1, stop):
                    vector[j] -= vector[i] * upper[i, j]
            if stop < size:
                a, b, c, d = _four_rows(upper, first, stop, size)
                on_a = vector[first]
                on_b = vector[first + 1]
                on_c = vector[first + 2]
                on_d = vector[first + 3]
                rest = vector[stop:]
                for j in range(len(rest)):
                    rest[j] -= on_a * a[j] + on_b * b[j] + on_c * c[j] + on_d * d[j]


def _backward(upper: np.ndarray, vectors: np.ndarray) -> None:
    """Overwrite each row v with U⁻¹ v."""
    size = vectors.shape[1]
    for first in range((size - 1) // 4 * 4, -1, -4):
        stop = min(first + 4, size)
        for vector in vectors:
            if stop < size:
                a, b, c, d = _four_rows(upper, first, stop, size)
                on_a = on_b = on_c = on_d = 0.0
                rest = vector[stop:]
                for j in range(len(rest)):
                    on_a += rest[j] * a[j]
                    on_b += rest[j] * b[j]
                    on_c += rest[j] * c[j]
                    on_d += rest[j] * d[j]
                for place, total in enumerate((on_a, on_b, on_c, on_d)):
                    vector[first + place] -= total
            for i in range(stop - 1, first - 1, -1):
                for j in range(i + 1, stop):
                    vector[i] -= vector[j] * upper[i, j]
                vector[i] /= upper[i, i]


def _extend(upper: np.ndarray, whitened: np.ndarray, diagonal: float) -> bool:
    """Give A a last row, whose covariances with the others are Uᵀ whitened. Returns whether its pivot is sound."""
    size = len(whitened)
    explained = 0.0
    for i in range(size):
        upper[i, size] = whitened[i]
        explained += whitened[i] ** 2
    upper[size, size] = math.sqrt(max(diagonal - explained, 0.0))
    return diagonal - explained > SMALLEST_PIVOT * diagonal


def _drop_first(upper: np.ndarray, size: int) -> None:
    """Take A's first row away, by rotating U's first row into the others, each of which moves up and to the left.

    That adds to a matrix and subtracts nothing, so it is stable. An entry's rounding errors leave with its row.
    """
    spare = upper[0, 1:size].copy()
    for i in range(size - 1):
        source = upper[i + 1, i + 1 : size]
        target = upper[i, i : size - 1]
        rest = spare[i:]
        length = math.hypot(source[0], rest[0])
        cosine = source[0] / length
        sine = rest[0] / length
        for j in range(len(source)):
            entry = source[j]
            target[j] = cosine * entry + sine * rest[j]
            rest[j] = cosine * rest[j] - sine * entry


def _nearest(table: np.ndarray, first: int, start: int, stop: int, query: np.ndarray, count: int) -> np.ndarray:
    """The columns from `start` to `stop` whose fields from `first` on are nearest to `query`. A tie goes to the later.

    In a stream the latest rows are near, so they come first, and most other blocks are given up after a few fields.
    """
    count = min(count, stop - start)
    found = np.full(count, stop - 1)
    distances = np.full(count + 1, np.inf)
    sums = np.empty(_BLOCK)
    held = 0
    for end in range(stop, start, -_BLOCK):
        begin = max(start, end - _BLOCK)
        size = end - begin
        bound = distances[count - 1]
        hopeful = size
        for j in range(size):
            sums[j] = 0.0
        for field in range(0, len(query), SEARCHED_TOGETHER):
            a, b, c, d = _four_rows(table, first + field, begin, end)
            at_a = query[field]
            at_b = query[field + 1]
            at_c = query[field + 2]
            at_d = query[field + 3]
            hopeful = 0
            for j in range(size):
                total = sums[j] + (a[j] - at_a) ** 2 + (b[j] - at_b) ** 2 + (c[j] - at_c) ** 2 + (d[j] - at_d) ** 2
                sums[j] = total
                hopeful += 1 if total <= bound else 0
            if not hopeful:
                break
        for j in range(size - 1 if hopeful else -1, -1, -1):
            if held < count or sums[j] < distances[count - 1]:
                place = min(held, count - 1)
                held = min(held + 1, count)
                while place and sums[j] < distances[place - 1]:
                    distances[place] = distances[place - 1]
                    found[place] = found[place - 1]
                    place -= 1
                distances[place] = sums[j]
                found[place] = begin + j
    return found


def _gather(table: np.ndarray, columns: np.ndarray, target: np.ndarray, start: int) -> None:
    for field in range(len(table)):
        for place in range(len(columns)):
            target[field, start + place] = table[field, columns[place]]


_run_signature = void(*_KERNEL, _MATRIX, _MATRIX, int64, int64, float64[::1], _MATRIX, float64[::1])
run_kernel = compile_function(_run_kernel, _run_signature, **_OPTIONS)
forward = compile_function(_forward, void(_MATRIX, _MATRIX), **_OPTIONS)
backward = compile_function(_backward, void(_MATRIX, _MATRIX), **_OPTIONS)
extend = compile_function(_extend, boolean(_MATRIX, float64[::1], float64), **_OPTIONS)
drop_first = compile_function(_drop_first, void(_MATRIX, int64), **_OPTIONS)
nearest = compile_function(_nearest, int64[::1](_MATRIX, int64, int64, int64, float64[::1], int64), **_OPTIONS)
gather = compile_function(_gather, void(_MATRIX, int64[::1], _MATRIX, int64), **_OPTIONS)
