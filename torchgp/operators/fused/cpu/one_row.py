"""The loops for one row at a time against many, whose coordinates are kept transposed, and so need no packing."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from torchgp.operators.fused.cpu.emitter import INTEGER, Emitter, InStep, Pointer, Value
from torchgp.operators.fused.cpu.job import OVERRUN
from torchgp.operators.fused.cpu.loops import operations_in_step, pairing_term, signed
from torchgp.operators.fused.program import Program

_VECTORS = 8


class RowJob(NamedTuple):
    """The entries between `rows` rows and `count` columns.

    Attributes:
        a: (rows, `a_stride`), which start with the coordinates of all the pairings. `b` is (depth, `b_stride`).
        edges: Where each pairing's coordinates start, and then `depth`.
        out: (rows, count) entries; or (outputs, depth), the gradients in the first row's coordinates.
        weights: (outputs, count + OVERRUN), on the entries, with 0 beyond `count`.
        sums: (outputs, depth) vectors of zeros.
    """

    a: Any
    a_stride: Any
    rows: Any
    b: Any
    b_stride: Any
    count: Any
    edges: Any
    parameters: Any
    out: Any
    weights: Any
    outputs: Any
    sums: Any


def _vectors(code: Emitter, numbers: Pointer) -> list[Value]:
    return [numbers.holding(code.vector)[place] for place in range(_VECTORS)]


def _levels(code: Emitter, job: RowJob, pairing: int, row: Value | int, first: Value) -> Iterator[Any]:
    """Each of a pairing's coordinates: its number, and its values in the row and in the columns from `first` on."""
    edges = code.pointer(job.edges, INTEGER)
    for level in code.range(edges[pairing + 1], edges[pairing]):
        a = code.broadcast(code.pointer(job.a)[job.a_stride * row + level])
        yield level, a, _vectors(code, code.pointer(job.b) + (level * job.b_stride + first))


def _blocks(code: Emitter, job: RowJob, program: Program, row: Value | int) -> Iterator[tuple[Value, list[Any]]]:
    """The first column of each, and the program's results on it."""
    parameters = [code.broadcast(code.pointer(job.parameters)[place]) for place in range(program.parameters)]
    for first in code.range(job.count, step=_VECTORS * code.lanes):

        def pairing(number: int, first: Value = first) -> InStep:
            sums = code.registers(_VECTORS)
            for _, a, b in _levels(code, job, number, row, first):
                for place in range(_VECTORS):
                    sums[place] += pairing_term(program.pairings[number], a, b[place])
            return InStep([sums[place] for place in range(_VECTORS)])

        yield first, program.run(operations_in_step(code, parameters, _VECTORS) | {"pairing": pairing}, {})


def row_entries(code: Emitter, job: RowJob, program: Program) -> None:
    for row in code.range(job.rows):
        for first, (entries,) in _blocks(code, job, program, row):
            target = (code.pointer(job.out) + (row * job.count + first)).holding(code.vector)
            for place, vector in enumerate(entries.values):
                target[place] = vector


def row_gradient(code: Emitter, job: RowJob, program: Program) -> None:
    kinds = program.pairings
    derivatives = program.derivatives()
    in_pairings = Program(derivatives.steps, derivatives.results[: len(kinds)], kinds, program.parameters)
    depth = code.pointer(job.edges, INTEGER)[len(kinds)]
    sums = code.pointer(job.sums).holding(code.vector)
    for first, slopes in _blocks(code, job, in_pairings, 0):
        for output in code.range(job.outputs):
            weights = _vectors(code, code.pointer(job.weights) + (output * (job.count + OVERRUN) + first))
            for number, kind in enumerate(kinds):
                pulls = [weight * slope for weight, slope in zip(weights, slopes[number].values, strict=True)]
                for level, a, b in _levels(code, job, number, 0, first):
                    terms = [_slope(kind, pull, a, column) for pull, column in zip(pulls, b, strict=True)]
                    total = sum(terms[2::2], terms[0]) + sum(terms[3::2], terms[1])
                    sums[output * depth + level] += total + total if kind == "squared_distance" else total
    for place in code.range(job.outputs * depth):
        code.pointer(job.out)[place] = sums[place].total()


def _slope(kind: str, pull: Value, a: Value, b: Value) -> Value:
    """`pull` times the slope of a `pairing_term` in `a`, or half of that for a squared distance."""
    if kind == "absolute_distance":
        return signed(pull, a, b)
    return pull * (b if kind == "dot" else a - b)


LOOPS = {loop.__name__: loop for loop in (row_entries, row_gradient)}


def emit(code: Emitter, fields: Pointer, loop: str, program: Program) -> None:
    LOOPS[loop](code, RowJob(*(fields[place] for place in range(len(RowJob._fields)))), program)
