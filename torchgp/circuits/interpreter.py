"""The loops that run any circuit, and its derivative, on one row at a time. Importing this module compiles them."""

import math
from typing import Any

import numpy as np
from numba import boolean, float64, int64, njit, void

from torchgp.runtime.compiler import compile_function

OPERATIONS = (
    *("add", "sub", "mul", "div", "maximum", "minimum", "lt", "eq", "where", "abs", "floor", "sqrt", "pow", "exp"),
    *("expm1", "log", "log1p", "sin", "cos", "tanh", "asin", "atan", "erf"),
    *("lookup", "sum", "amax", "matmul", "distances"),
)
ADD, SUB, MUL, DIV, MAXIMUM, MINIMUM, LT, EQ, WHERE, ABS, FLOOR, SQRT, POW, EXP = range(14)
EXPM1, LOG, LOG1P, SIN, COS, TANH, ASIN, ATAN, ERF, LOOKUP, SUM, AMAX, MATMUL, DISTANCES = range(14, 28)

# A row of `code` is a step: its operation, first slot and size, where its three operands start among the `places`, the
# length that it reduces or looks up in, and where its table starts.
_PROGRAM = int64[:, ::1], int64[::1], float64[::1], float64[::1], int64, int64[::1]
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy"}


@njit(**_OPTIONS)
def _value(operation: int, a: float, b: float, c: float) -> float:
    if operation == ADD:
        return a + b
    if operation == SUB:
        return a - b
    if operation == MUL:
        return a * b
    if operation == DIV:
        return a / b
    if operation == MAXIMUM:
        return b if a < b else a
    if operation == MINIMUM:
        return b if a > b else a
    if operation == LT:
        return 1.0 if a < b else 0.0
    if operation == EQ:
        return 1.0 if a == b else 0.0
    if operation == WHERE:
        return b if a != 0 else c
    if operation == ABS:
        return abs(a)
    if operation == FLOOR:
        return np.floor(a)
    if operation == SQRT:
        return math.sqrt(a)
    if operation == POW:
        return a**b
    if operation == EXP:
        return math.exp(a)
    if operation == EXPM1:
        return math.expm1(a)
    if operation == LOG:
        return math.log(a)
    if operation == LOG1P:
        return math.log1p(a)
    if operation == SIN:
        return math.sin(a)
    if operation == COS:
        return math.cos(a)
    if operation == TANH:
        return math.tanh(a)
    if operation == ASIN:
        return math.asin(a)
    return math.atan(a) if operation == ATAN else math.erf(a)


@njit(**_OPTIONS)
def _slopes(operation: int, a: float, b: float, value: float) -> tuple[float, float]:
    """In `a` and in `b`. At 0 the root's is taken as 0, which is right for a smooth function of a distance."""
    if operation == ADD:
        return 1.0, 1.0
    if operation == SUB:
        return 1.0, -1.0
    if operation == MUL:
        return b, a
    if operation == DIV:
        return 1 / b, -value / b
    if operation in (MAXIMUM, MINIMUM):
        return (1.0, 0.0) if value == a else (0.0, 1.0)
    if operation == POW:
        return (b * a ** (b - 1) if a != 0 or b >= 1 else 0.0), (value * math.log(a) if a > 0 else 0.0)
    slope = 0.0
    if operation == ABS:
        slope = np.sign(a)
    elif operation == SQRT and a > 0:
        slope = 0.5 / value
    elif operation in (EXP, EXPM1):
        slope = math.exp(a)
    elif operation == LOG:
        slope = 1 / a
    elif operation == LOG1P:
        slope = 1 / (1 + a)
    elif operation == SIN:
        slope = math.cos(a)
    elif operation == COS:
        slope = -math.sin(a)
    elif operation == TANH:
        slope = 1 - value * value
    elif operation == ASIN:
        slope = 1 / math.sqrt(1 - a * a)
    elif operation == ATAN:
        slope = 1 / (1 + a * a)
    elif operation == ERF:
        slope = 2 / math.sqrt(math.pi) * math.exp(-a * a)
    return slope, 0.0


@njit(**_OPTIONS)
def _forward(code: np.ndarray, places: np.ndarray, tables: np.ndarray, values: np.ndarray) -> None:
    for number in range(len(code)):
        operation, start, size, first, second, third, length, table = code[number]
        if operation < LOOKUP:
            for i in range(size):
                a = values[places[first + i]]
                values[start + i] = _value(operation, a, values[places[second + i]], values[places[third + i]])
        elif operation == LOOKUP:
            for i in range(size):
                place = values[places[first + i]]
                values[start + i] = tables[table + (int(min(place, length - 1)) if place > 0 else 0)]
        elif operation < MATMUL:
            for i in range(size):
                total = 0.0 if operation == SUM else -np.inf
                for j in range(first + i * length, first + (i + 1) * length):
                    total = total + values[places[j]] if operation == SUM else max(total, values[places[j]])
                values[start + i] = total
        else:
            columns = third
            for row in range(size // columns):
                totals = values[start + row * columns :]
                for i in range(columns):
                    totals[i] = 0.0
                for j in range(length):
                    a = values[places[first + row * length + j]]
                    line = tables[table + j * columns :]
                    for i in range(columns):
                        totals[i] += a * line[i] if operation == MATMUL else (a - line[i]) ** 2
                if operation == DISTANCES:
                    for i in range(columns):
                        totals[i] = math.sqrt(totals[i])


@njit(**_OPTIONS)
def _backward(code: np.ndarray, places: np.ndarray, tables: np.ndarray, values: np.ndarray, pulls: np.ndarray) -> None:
    """A number that counts for nothing passes nothing on, even where its slope is infinite."""
    for number in range(len(code) - 1, -1, -1):
        operation, start, size, first, second, third, length, table = code[number]
        for i in range(size):
            pull = pulls[start + i]
            value = values[start + i]
            if pull == 0 or operation == LOOKUP:
                continue
            if operation == WHERE:
                pulls[places[(second if values[places[first + i]] != 0 else third) + i]] += pull
            elif operation < LOOKUP:
                on_a, on_b = _slopes(operation, values[places[first + i]], values[places[second + i]], value)
                if on_a != 0:
                    pulls[places[first + i]] += pull * on_a
                if on_b != 0:
                    pulls[places[second + i]] += pull * on_b
            elif operation < MATMUL:
                for j in range(first + i * length, first + (i + 1) * length):
                    if operation == SUM or values[places[j]] == value:
                        pulls[places[j]] += pull
                        if operation == AMAX:
                            break
            elif operation == MATMUL or value > 0:
                row, column = divmod(i, third)
                for j in range(length):
                    place = places[first + row * length + j]
                    entry = tables[table + j * third + column]
                    pulls[place] += pull * (entry if operation == MATMUL else (values[place] - entry) / value)


def _run(
    code: np.ndarray,
    places: np.ndarray,
    tables: np.ndarray,
    constants: np.ndarray,
    size: int,
    outputs: np.ndarray,
    inputs: np.ndarray,
    results: np.ndarray,
) -> bool:
    """Slots hold the constants, then the inputs. The `outputs` beyond the results are checks. Returns if all held."""
    values = np.empty(size)
    for i in range(len(constants)):
        values[i] = constants[i]
    passed = True
    for row in range(len(inputs)):
        for i in range(inputs.shape[1]):
            values[len(constants) + i] = inputs[row, i]
        _forward(code, places, tables, values)
        for i in range(len(outputs)):
            if i < results.shape[1]:
                results[row, i] = values[outputs[i]]
            elif values[outputs[i]] == 0:
                passed = False
    return passed


def _pull(
    code: np.ndarray,
    places: np.ndarray,
    tables: np.ndarray,
    constants: np.ndarray,
    size: int,
    outputs: np.ndarray,
    inputs: np.ndarray,
    weights: np.ndarray,
    results: np.ndarray,
) -> None:
    """For each row and each set of `weights` (rows, sets, outputs), the gradient of the weighted sum."""
    values = np.empty(size)
    pulls = np.empty(size)
    for i in range(len(constants)):
        values[i] = constants[i]
    for row in range(len(inputs)):
        for i in range(inputs.shape[1]):
            values[len(constants) + i] = inputs[row, i]
        _forward(code, places, tables, values)
        for number in range(weights.shape[1]):
            for i in range(size):
                pulls[i] = 0.0
            for i in range(weights.shape[2]):
                pulls[outputs[i]] += weights[row, number, i]
            _backward(code, places, tables, values, pulls)
            for i in range(inputs.shape[1]):
                results[row, number, i] = pulls[len(constants) + i]


run = compile_function(_run, boolean(*_PROGRAM, float64[:, :], float64[:, ::1]), **_OPTIONS)
pull = compile_function(_pull, void(*_PROGRAM, float64[:, :], float64[:, :, :], float64[:, :, ::1]), **_OPTIONS)
