"""The loops for a CPU: fill a tile, multiply by it, and pull weights on it back to the coordinates.

Each works on a block of `STRIP` rows by one panel of two vectors, which stays in registers from the coordinates to its
use. Distances come from direct differences, so they lose nothing to cancellation.
"""

import functools
import itertools
import operator
from collections.abc import Callable, Iterator
from typing import Any

from torchgp.operators.fused.cpu import elementary
from torchgp.operators.fused.cpu.emitter import INTEGER, Emitter, InStep, Pointer, Value
from torchgp.operators.fused.cpu.job import STRIP, Job
from torchgp.operators.fused.program import Program

PANEL = 2
_BLOCK = list(itertools.product(range(STRIP), range(PANEL)))
Block = dict[tuple[int, int], Value]


def operations_in_step(code: Emitter, parameters: list[Value], count: int) -> dict[str, Callable[..., Any]]:
    """All of a program's operations but "pairing", on `count` vectors at a time."""
    return {
        "constant": InStep([code.zeros] * count).like,
        "parameter": lambda place: InStep([parameters[place]] * count),
        "add": operator.add,
        "multiply": operator.mul,
        "divide": operator.truediv,
        "greater": operator.gt,
        "where": lambda condition, first, second: condition.choose(first, second),
        "sqrt": operator.methodcaller("sqrt"),
        "exp2": elementary.exp2,
        "log1p": elementary.log1p,
    }


class Tile:
    """One task. Its columns' coordinates are packed by panels, and padded with zeros."""

    def __init__(self, code: Emitter, job: Job, program: Program, task: Value, scratch: Pointer) -> None:
        self.code = code
        self.job = job
        self.program = program
        self.task = task
        self.free = scratch
        place = code.pointer(job.tasks, INTEGER) + task * 3
        batch = place[0]
        self.first_row = place[1] * job.height
        self.first_column = place[2] * job.width
        self.rows = (job.rows - self.first_row).at_most(job.height)
        self.columns = (job.columns - self.first_column).at_most(job.width)
        self.panels = (self.columns + (PANEL * code.lanes - 1)) / (PANEL * code.lanes)
        self.a = code.pointer(job.a) + (batch * job.rows + self.first_row) * job.depth
        self.b = self.packed(code.pointer(job.b) + (batch * job.columns + self.first_column) * job.depth, job.depth)
        self.offset = batch * job.batch_stride + self.first_row * job.row_stride + self.first_column
        self.parameters = [code.broadcast(code.pointer(job.parameters)[place]) for place in range(program.parameters)]

    def zeros(self, count: Value | int) -> Pointer:
        """Vectors in this thread's scratch memory."""
        vectors = self.free
        self.free = self.free + count
        for place in self.code.range(count):
            vectors[place] = self.code.zeros
        return vectors

    def _packing(self, depth: Value) -> Iterator[tuple[Value, Value]]:
        """Each number's place in (columns, depth), and in (panels, depth, a panel's columns)."""
        size = PANEL * self.code.lanes
        for column in self.code.range(self.columns):
            first = column + column / size * size * (depth - 1)
            for level in self.code.range(depth):
                yield column * depth + level, first + level * size

    def packed(self, source: Pointer, depth: Value) -> Pointer:
        vectors = self.zeros(self.panels * depth * PANEL)
        for plain, packed in self._packing(depth):
            vectors.holding(self.code.number)[packed] = source[plain]
        return vectors

    def write_columns(self, vectors: Pointer) -> None:
        target = self.code.pointer(self.job.on_columns) + self.task * self.job.width * self.job.outputs
        for plain, packed in self._packing(self.job.outputs):
            target[plain] = vectors.holding(self.code.number)[packed]

    def write_rows(self, first: Value, sums: Pointer) -> None:
        """Add up the lanes of a strip's `sums` (outputs, STRIP), and clear them for the next."""
        outputs = self.job.outputs
        target = self.code.pointer(self.job.on_rows) + (self.task * self.job.height + first) * outputs
        for output in self.code.range(outputs):
            for row in range(STRIP):
                target[outputs * row + output] = sums[output * STRIP + row].total()
                sums[output * STRIP + row] = self.code.zeros

    def strips(self) -> Iterator[tuple[Value, list[Pointer]]]:
        """The first row of each, and its rows' coordinates. A short strip repeats its last row."""
        for first in self.code.range(self.rows, step=STRIP):
            yield first, [self.a + (first + row).at_most(self.rows - 1) * self.job.depth for row in range(STRIP)]

    def strip_place(self, row: int, panel: Value, part: int) -> Value:
        return (self.panels * row + panel) * PANEL + part

    def entries(self, first: Value, strip: Pointer) -> Iterator[tuple[Pointer, Pointer]]:
        """The place of each of a strip's entries in the job's matrix, and in `strip` (STRIP, panels · PANEL)."""
        code = self.code
        for row in code.range((self.rows - first).at_most(STRIP)):
            in_matrix = code.pointer(self.job.matrix) + (self.offset + (first + row) * self.job.row_stride)
            in_strip = (strip + row * self.panels * PANEL).holding(code.number)
            for column in code.range(self.columns):
                yield in_matrix + column, in_strip + column

    def levels(
        self, pairing: int, rows: list[Pointer], panel: Value
    ) -> Iterator[tuple[Value, list[Value], list[Value]]]:
        """Each of a pairing's coordinates: its number, and its values in the strip's rows and the panel's columns."""
        edges = self.code.pointer(self.job.edges, INTEGER)
        for level in self.code.range(edges[pairing + 1], edges[pairing]):
            b = self.b + (panel * self.job.depth + level) * PANEL
            yield level, [self.code.broadcast(row[level]) for row in rows], [b[part] for part in range(PANEL)]

    def _pairing(self, number: int, rows: list[Pointer], panel: Value) -> list[Value]:
        sums = self.code.registers(len(_BLOCK))
        for _, a, b in self.levels(number, rows, panel):
            for place, (row, part) in enumerate(_BLOCK):
                sums[place] += pairing_term(self.program.pairings[number], a[row], b[part])
        return [sums[place] for place in range(len(_BLOCK))]

    def _run(self, program: Program, known: dict[int, list[Value]]) -> list[list[Value]]:
        """Each result on a block."""
        count = self.code.zero.width // 8  # float64 has the longer chains.
        operations = operations_in_step(self.code, self.parameters, count)
        results: list[list[Value]] = [[] for _ in program.results]
        for first in range(0, len(_BLOCK), count):
            in_step = {number: InStep(values[first : first + count]) for number, values in known.items()}
            for values, result in zip(results, program.run(operations, in_step), strict=True):
                values += result.values
        return results

    def blocks(self, rows: list[Pointer], panels: Value) -> Iterator[tuple[Value, list[Block]]]:
        """Each panel, and the program's results on it. Square roots are slow, so they run one panel ahead."""
        code = self.code
        early = self.program.first_stage()
        staged = code.slots(2 * len(early.results) * len(_BLOCK))

        def slot(panel: Value, result: int) -> Pointer:
            return staged + ((panel & 1) * len(early.results) + result) * len(_BLOCK)

        for ahead in code.range(panels + 1):
            with code.when(ahead < panels):
                steps = ((number, step[1]) for number, step in enumerate(early.steps) if step[0] == "pairing")
                known = {number: self._pairing(place, rows, ahead) for number, place in steps}
                for result, values in enumerate(self._run(early, known)):
                    for place, value in enumerate(values):
                        slot(ahead, result)[place] = value
            with code.when(ahead > 0):
                known = {
                    number: [slot(ahead - 1, result)[place] for place in range(len(_BLOCK))]
                    for result, number in enumerate(early.results)
                }
                yield ahead - 1, [dict(zip(_BLOCK, vectors, strict=True)) for vectors in self._run(self.program, known)]

    def kept_blocks(self, first: Value, panels: Value) -> Iterator[tuple[Value, list[Block]]]:
        """`blocks` of the strip from row `first`, read from this task's own matrix, whose rows are whole panels."""
        job = self.job
        matrix = self.code.pointer(job.matrix) + self.task * job.batch_stride
        starts = (matrix + (first + row).at_most(self.rows - 1) * job.row_stride for row in range(STRIP))
        rows = [start.holding(self.code.vector) for start in starts]
        for panel in self.code.range(panels):
            yield panel, [{(row, part): rows[row][panel * PANEL + part] for row, part in _BLOCK}]


def pairing_term(kind: str, a: Value, b: Value) -> Value:
    """What one coordinate adds to a pairing."""
    if kind == "dot":
        return a * b
    difference = a - b
    return difference * difference if kind == "squared_distance" else abs(difference)


def signed(weight: Value, a: Value, b: Value) -> Value:
    """`weight` times the slope of |a − b| in `a`, which is 0 where they are equal."""
    return (a > b).choose(weight, 0) - (a < b).choose(weight, 0)


def fill(tile: Tile) -> None:
    strip = tile.zeros(tile.panels * STRIP * PANEL)
    for first, rows in tile.strips():
        for panel, (block,) in tile.blocks(rows, tile.panels):
            for (row, part), value in block.items():
                strip[tile.strip_place(row, panel, part)] = value
        for in_matrix, in_strip in tile.entries(first, strip):
            in_matrix[0] = in_strip[0]


def product(tile: Tile) -> None:
    _multiply(tile, lambda first, rows, panels: tile.blocks(rows, panels))


def kept_product(tile: Tile) -> None:
    _multiply(tile, lambda first, rows, panels: tile.kept_blocks(first, panels))


def _multiply(tile: Tile, blocks: Callable[[Value, list[Pointer], Value], Iterator[tuple[Value, list[Block]]]]) -> None:
    """Each of a strip's `blocks` serves its rows and, in a symmetric matrix, its columns too."""
    code = tile.code
    outputs = tile.job.outputs
    vectors = tile.code.pointer(tile.job.vectors)
    symmetric = tile.job.symmetric > 0
    packed = tile.packed(vectors + tile.first_column * outputs, outputs)
    mirrored = tile.zeros(tile.panels * outputs * PANEL)
    sums = tile.zeros(outputs * STRIP)
    row_vectors = tile.zeros(outputs * STRIP)
    for first, rows in tile.strips():
        with code.when(symmetric):
            for output in code.range(outputs):
                for row in range(STRIP):
                    number = vectors[(tile.first_row + (first + row).at_most(tile.rows - 1)) * outputs + output]
                    row_vectors[output * STRIP + row] = code.broadcast((first + row < tile.rows).choose(number, 0))
        # The panel that holds the diagonal is formed whole, and those before it stand for their mirror images too.
        diagonal = (tile.first_row + first - tile.first_column) / (PANEL * code.lanes)
        after_diagonal = diagonal + 1
        mirroring = symmetric.choose(diagonal, 0)
        panels = symmetric.choose(after_diagonal, tile.panels)
        for panel, (block,) in blocks(first, rows, panels.at_most(tile.panels)):
            for output in code.range(outputs):
                at = (panel * outputs + output) * PANEL
                right = [packed[at + part] for part in range(PANEL)]
                for row in range(STRIP):
                    terms = (block[row, part] * right[part] for part in range(PANEL))
                    sums[output * STRIP + row] = sum(terms, sums[output * STRIP + row])
                with code.when(panel < mirroring):
                    left = [row_vectors[output * STRIP + row] for row in range(STRIP)]
                    for part in range(PANEL):
                        terms = (block[row, part] * left[row] for row in range(STRIP))
                        mirrored[at + part] = sum(terms, mirrored[at + part])
        tile.write_rows(first, sums)
    with code.when(symmetric):
        tile.write_columns(mirrored)


def gradient(tile: Tile) -> None:
    """Its program gives the derivatives in the pairings, and then in the parameters."""
    code = tile.code
    depth = tile.job.depth
    kinds = tile.program.pairings
    on_rows = tile.zeros(depth * STRIP)
    on_columns = tile.zeros(tile.panels * depth * PANEL)
    on_parameters = tile.zeros(len(tile.parameters))
    free = tile.free
    for first, rows in tile.strips():
        tile.free = free
        strip = tile.zeros(tile.panels * STRIP * PANEL)
        for in_matrix, in_strip in tile.entries(first, strip):
            in_strip[0] = in_matrix[0]
        for panel, results in tile.blocks(rows, tile.panels):
            slopes = [
                {(row, part): block[row, part] * strip[tile.strip_place(row, panel, part)] for row, part in _BLOCK}
                for block in results
            ]
            for number, block in enumerate(slopes[len(kinds) :]):
                on_parameters[number] += functools.reduce(operator.add, block.values())
            for number, kind in enumerate(kinds):
                block = {
                    place: slope + slope if kind == "squared_distance" else slope
                    for place, slope in slopes[number].items()
                }
                for level, a, b in tile.levels(number, rows, panel):
                    _pull(kind, block, a, b, on_rows + level * STRIP, on_columns + (panel * depth + level) * PANEL)
        tile.write_rows(first, on_rows)
    tile.write_columns(on_columns)
    for number in range(len(tile.parameters)):
        code.pointer(tile.job.on_parameters)[tile.task * len(tile.parameters) + number] = on_parameters[number].total()


def _pull(kind: str, block: Block, a: list[Value], b: list[Value], on_a: Pointer, on_b: Pointer) -> None:
    """Add the gradient in one coordinate, from the weights on a block of one pairing."""
    columns = [on_b[part] for part in range(PANEL)]
    for row in range(STRIP):
        total = on_a[row]
        for part in range(PANEL):
            weight = block[row, part]
            if kind == "dot":
                total = total + weight * b[part]
                columns[part] = columns[part] + weight * a[row]
            elif kind == "absolute_distance":
                slope = signed(weight, a[row], b[part])
                total = total + slope
                columns[part] = columns[part] - slope
            else:  # Each product is written out, so that each joins its sum in one instruction.
                difference = a[row] - b[part]
                total = total + weight * difference
                columns[part] = columns[part] - weight * difference
        on_a[row] = total
    for part in range(PANEL):
        on_b[part] = columns[part]


LOOPS = {loop.__name__: loop for loop in (fill, product, kept_product, gradient)}


def emit(code: Emitter, fields: Pointer, loop: str, program: Program) -> None:
    """What each thread runs, given the job's fields."""
    job = Job(*(fields[place] for place in range(len(Job._fields))))
    program = program.derivatives() if loop == "gradient" else program
    thread = (fields + Job._fields.index("claimed_scratch")).claim()
    scratch = (code.pointer(job.scratch) + thread * job.scratch_size).holding(code.vector)
    for task in code.claims(fields + Job._fields.index("claimed_tasks"), job.count):
        LOOPS[loop](Tile(code, job, program, task, scratch))
