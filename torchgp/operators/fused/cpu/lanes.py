"""The loops for many small GPs on a CPU. Each lane of a vector holds another neighbourhood.

So the entries, the Cholesky factor and the solves are the scalar algorithms, on vectors, with no shuffles.
"""

import functools
import itertools
import operator
from collections.abc import Iterator
from dataclasses import replace

from torchgp.operators.fused.cpu.emitter import INTEGER, Emitter, InStep, Pointer, Value
from torchgp.operators.fused.cpu.lanes_job import SIDE, TASK, LanesJob
from torchgp.operators.fused.cpu.loops import operations_in_step, pairing_term, signed
from torchgp.operators.fused.program import Program
from torchgp.operators.jitter import SMALLEST_PIVOT

_BLOCK = list(itertools.product(range(SIDE), range(SIDE)))
Block = dict[tuple[int, int], Value]


def _load(source: Pointer) -> Block:
    return {place: source[number] for number, place in enumerate(_BLOCK)}


def _store(block: Block, target: Pointer) -> None:
    for number, place in enumerate(_BLOCK):
        target[number] = block[place]


class Lanes:
    """One vector's worth of neighbourhoods, in a thread's scratch memory. Padding in front fills the first block.

    The program's first result is an entry, and any others are its slopes.

    Attributes:
        matrices: A block-triangular matrix for each result. The first becomes L, with 1 / Lᵢᵢ on its diagonal.
        coordinates: (blocks, depth + 1, SIDE), the members' rows of the table.
        present: 1 for a member, and 0 for padding.
        diagonal: Of the covariance, which jitter and pivots are relative to.
    """

    def __init__(self, code: Emitter, job: LanesJob, program: Program, scratch: Pointer) -> None:
        self.code = code
        self.job = job
        self.program = program
        self.free = scratch
        self.blocks = (job.width + (SIDE - 1)) / SIDE
        self.size = self.blocks * SIDE
        self.levels = job.depth + 1
        self.one = code.zeros.like(1)
        self.parameters = [code.broadcast(code.pointer(job.parameters)[place]) for place in range(program.parameters)]
        self.matrices = [self.reserve(self._offset(self.blocks, 0)) for _ in program.results]
        self.coordinates = self.reserve(self.size * self.levels)
        self.present = self.reserve(self.size)
        self.diagonal = self.reserve(self.size)

    def reserve(self, count: Value) -> Pointer:
        vectors = self.free
        self.free = vectors + count
        return vectors

    def clear(self, vectors: Pointer, stop: Value, start: Value | int = 0) -> None:
        for place in self.code.range(stop, start):
            vectors[place] = self.code.zeros

    @staticmethod
    def _offset(down: Value, along: Value | int) -> Value:
        return (down * (down + 1) / 2 + along) * len(_BLOCK)

    def block(self, down: Value, along: Value, result: int = 0) -> Pointer:
        return self.matrices[result] + self._offset(down, along)

    def lower_blocks(self) -> Iterator[tuple[Value, Value]]:
        for down in self.code.range(self.blocks):
            for along in self.code.range(down + 1):
                yield down, along

    def first_level(self, place: Value) -> Value:
        """Where a member's coordinates start. They are `SIDE` apart."""
        return place + place / SIDE * SIDE * self.job.depth

    def places(self, first: Value) -> Iterator[tuple[Value, list[Value]]]:
        """For the neighbourhoods from `first` on: each member's place here, and for each lane its place in the job.

        Spare lanes stand for the last neighbourhood.
        """
        job = self.job
        starts = [(first + lane).at_most(job.count - 1) * job.width for lane in range(self.code.lanes)]
        for member in self.code.range(job.width):
            yield self.size - job.width + member, [start + member for start in starts]

    def weight_pointers(self, members: list[Value]) -> list[Pointer]:
        return [self.code.pointer(self.job.weights) + member * self.job.own for member in members]

    def in_use(self, first: Value) -> Value:
        """1 in each lane, but 0 in spare ones."""
        flags = self.code.slots(1)
        for lane in range(self.code.lanes):
            flags.holding(self.code.number)[lane] = (first + lane < self.job.count).choose(self.code.zero.like(1), 0)
        return flags[0]

    def read(self, sources: list[Pointer], offset: Value | int = 0) -> Value:
        """A vector with a number from each source."""
        vector = self.code.zeros.raw
        for lane, source in enumerate(sources):
            vector = self.code.builder.insert_element(vector, source[offset].raw, INTEGER(lane))
        return Value(self.code.builder, vector)

    def write(self, vector: Value, targets: list[Pointer], offset: Value | int = 0) -> None:
        """The first lane comes last, so spare lanes are overwritten."""
        for lane, target in reversed(list(enumerate(targets))):
            target[offset] = Value(self.code.builder, self.code.builder.extract_element(vector.raw, INTEGER(lane)))

    def gather(self, first: Value) -> None:
        """A member that is padding has the coordinates of the last one."""
        code = self.code
        job = self.job
        members = code.pointer(job.members, INTEGER)
        last = [members[(first + lane + 1).at_most(job.count) * job.width - 1] for lane in range(code.lanes)]
        self.clear(self.present, self.size - job.width)
        self.clear(self.coordinates, self.levels * SIDE)
        for place, in_job in self.places(first):
            sources = []
            for lane, member in enumerate(in_job):
                is_padding = members[member] < 0
                (self.present + place).holding(code.number)[lane] = is_padding.choose(code.zero, 1)
                sources.append(code.pointer(job.table) + is_padding.choose(last[lane], members[member]) * self.levels)
            for level in code.range(self.levels):
                self.coordinates[self.first_level(place) + level * SIDE] = self.read(sources, level)

    def pairing_levels(self, pairing: int, down: Value, along: Value) -> Iterator[tuple[Value, Value]]:
        """Where each of a pairing's coordinates is, for a block's rows and for its columns."""
        edges = self.code.pointer(self.job.edges, INTEGER)
        for level in self.code.range(edges[pairing + 1], edges[pairing]):
            yield (down * self.levels + level) * SIDE, (along * self.levels + level) * SIDE

    def _pairing(self, down: Value, along: Value, number: int) -> InStep:
        sums = self.code.registers(len(_BLOCK))
        for rows, columns in self.pairing_levels(number, down, along):
            a = [self.coordinates[rows + row] for row in range(SIDE)]
            b = [self.coordinates[columns + column] for column in range(SIDE)]
            for place, (row, column) in enumerate(_BLOCK):
                sums[place] += pairing_term(self.program.pairings[number], a[row], b[column])
        return InStep([sums[place] for place in range(len(_BLOCK))])

    def _entries(self, down: Value, along: Value) -> list[InStep]:
        """The program's results on a block."""
        operations = operations_in_step(self.code, self.parameters, len(_BLOCK))
        operations["pairing"] = functools.partial(self._pairing, down, along)
        return self.program.run(operations, {})

    def _form(self, jitter: Value) -> None:
        for down, along in self.lower_blocks():
            entries, *slopes = self._entries(down, along)
            present = [self.present[down * SIDE + row] * self.present[along * SIDE + column] for row, column in _BLOCK]
            masked = list(map(operator.mul, entries.values, present))
            for result, values in enumerate([masked, *(slope.values for slope in slopes)]):
                _store(dict(zip(_BLOCK, values, strict=True)), self.block(down, along, result))
        for down in self.code.range(self.blocks):
            for row in range(SIDE):
                entry = self.block(down, down) + row * (SIDE + 1)
                noise = self.coordinates[(down * self.levels + self.job.depth) * SIDE + row]
                variance = (self.present[down * SIDE + row] > 0).choose(entry[0] + noise, 1)
                scale = (variance > 1e-300).choose(variance, 1e-300)
                self.diagonal[down * SIDE + row] = scale
                entry[0] = variance + jitter * scale

    def _remainder(self, down: Value, along: Value) -> Block:
        """A block of the covariance, less what the columns of L before it explain."""
        sums = self.code.slots(len(_BLOCK))
        _store(_load(self.block(down, along)), sums)
        for earlier in self.code.range(along):
            left = self.block(down, earlier)
            right = self.block(along, earlier)
            for inner in range(SIDE):
                for place, (row, column) in enumerate(_BLOCK):
                    sums[place] -= left[row * SIDE + inner] * right[column * SIDE + inner]
        return _load(sums)

    def _cholesky(self, failed: Pointer) -> None:
        for down in self.code.range(self.blocks):
            for along in self.code.range(down):
                block = self._remainder(down, along)
                corner = _load(self.block(along, along))
                for column, row in _BLOCK:
                    terms = (block[row, inner] * corner[column, inner] for inner in range(column))
                    block[row, column] = _less(block[row, column], terms) * corner[column, column]
                _store(block, self.block(down, along))
            block = self._remainder(down, down)
            for column, row in itertools.combinations_with_replacement(range(SIDE), 2):
                rest = _less(block[row, column], (block[row, inner] * block[column, inner] for inner in range(column)))
                if row == column:
                    failed[0] = (rest > self.diagonal[down * SIDE + row] * SMALLEST_PIVOT).choose(failed[0], 1)
                block[row, column] = self.one / rest.sqrt() if row == column else rest * block[column, column]
            _store(block, self.block(down, down))

    def factorise(self) -> Value:
        """Each lane climbs the ladder of jitters until it succeeds. Returns how many never do."""
        code = self.code
        jitter = code.registers(1)
        failed = code.registers(1)
        failed[0] = self.one
        for rung in code.range(self.job.rungs):
            with code.when(failed[0].total() > 0):
                jitter[0] = (failed[0] > 0).choose(code.broadcast(code.pointer(self.job.jitters)[rung]), jitter[0])
                failed[0] = code.zeros
                self._form(jitter[0])
                self._cholesky(failed)
        return failed[0].total()

    def whiten(self, vector: Pointer) -> None:
        """vector ← L⁻¹ vector."""
        for down in self.code.range(self.blocks):
            part = vector + down * SIDE
            sums = self.code.registers(len(_BLOCK))
            for along in self.code.range(down):
                for place, (_, column) in enumerate(_BLOCK):
                    sums[place] += self.block(down, along)[place] * vector[along * SIDE + column]
            corner = _load(self.block(down, down))
            for row in range(SIDE):
                rest = _less(part[row], (sums[row * SIDE + column] for column in range(SIDE)))
                part[row] = _less(rest, (corner[row, inner] * part[inner] for inner in range(row))) * corner[row, row]

    def back_substitute(self, vector: Pointer) -> None:
        """vector ← L⁻ᵀ vector."""
        for done in self.code.range(self.blocks):
            down = self.blocks - 1 - done
            part = vector + down * SIDE
            corner = _load(self.block(down, down))
            for row in reversed(range(SIDE)):
                terms = (corner[inner, row] * part[inner] for inner in range(row + 1, SIDE))
                part[row] = _less(part[row], terms) * corner[row, row]
            solved = [part[row] for row in range(SIDE)]
            for along in self.code.range(down):
                block = _load(self.block(down, along))
                for column in range(SIDE):
                    terms = (block[row, column] * solved[row] for row in range(SIDE))
                    vector[along * SIDE + column] = _less(vector[along * SIDE + column], terms)

    def innovations(self, vector: Pointer) -> Iterator[tuple[Value, Value]]:
        """For each own member, its number and its place, while `vector` holds its column of L⁻ᵀ."""
        for number in self.code.range(self.job.own):
            place = self.size - self.job.own + number
            self.clear(vector, self.size)
            vector[place] = self.present[place]
            self.back_substitute(vector)
            yield number, place

    def factorised(self, task: Value) -> Iterator[Value]:
        """The first neighbourhood of each vector in a task, while its factor is at hand."""
        failures = self.code.pointer(self.job.failures) + task
        for first in self.code.range(((task + 1) * TASK).at_most(self.job.count), task * TASK, self.code.lanes):
            self.gather(first)
            failures[0] += self.factorise()
            yield first


def _less(total: Value, terms: Iterator[Value]) -> Value:
    return functools.reduce(operator.sub, terms, total)


def regress(code: Emitter, job: LanesJob, program: Program, task: Value, scratch: Pointer) -> None:
    lanes = Lanes(code, job, program, scratch)
    weights = lanes.reserve(lanes.size)
    for first in lanes.factorised(task):
        for number, _ in lanes.innovations(weights):
            for place, members in lanes.places(first):
                lanes.write(weights[place], lanes.weight_pointers(members), number)


def pull_regression(code: Emitter, job: LanesJob, program: Program, task: Value, scratch: Pointer) -> None:
    """For weights u with the gradient g, the covariance has the gradient −p uᵀ.

    p = L⁻ᵀ z, where z is L⁻¹ g up to u's own member, half of it there, and 0 after it.
    """
    derivatives = program.derivatives()
    lanes = Lanes(code, job, replace(derivatives, results=program.results + derivatives.results), scratch)
    weights = lanes.reserve(lanes.size)
    pull = lanes.reserve(lanes.size)
    on_coordinates = lanes.reserve(lanes.size * lanes.levels)
    on_parameters = code.registers(program.parameters)
    for first in lanes.factorised(task):
        lanes.clear(on_coordinates, lanes.size * lanes.levels)
        in_use = lanes.in_use(first)
        for number, own_place in lanes.innovations(weights):
            lanes.clear(pull, lanes.size)
            for place, members in lanes.places(first):
                on_weights = lanes.read(lanes.weight_pointers(members), number)
                pull[place] = (lanes.present[place] * in_use > 0).choose(on_weights * -1, 0)
            lanes.whiten(pull)
            pull[own_place] *= 0.5
            lanes.clear(pull, lanes.size, own_place + 1)
            lanes.back_substitute(pull)
            _pull_entries(lanes, pull, weights, on_coordinates, on_parameters)
        for place, members in lanes.places(first):
            targets = [code.pointer(job.on_members) + member * lanes.levels for member in members]
            for level in code.range(lanes.levels):
                lanes.write(on_coordinates[lanes.first_level(place) + level * SIDE], targets, level)
    for parameter in range(program.parameters):
        code.pointer(job.on_parameters)[task * program.parameters + parameter] = on_parameters[parameter].total()


def _pull_entries(lanes: Lanes, left: Pointer, right: Pointer, on_coordinates: Pointer, on_parameters: Pointer) -> None:
    """Add the gradient of leftᵀ A right."""
    code = lanes.code
    kinds = lanes.program.pairings
    for place in code.range(lanes.size):
        on_coordinates[lanes.first_level(place) + lanes.job.depth * SIDE] += left[place] * right[place]
    for down, along in lanes.lower_blocks():
        # A block off the diagonal stands for its mirror image too.
        mirrored = code.broadcast((along < down).choose(code.zero.like(1), 0))
        rows = down * SIDE
        columns = along * SIDE
        weights = {
            (row, column): left[rows + row] * right[columns + column]
            + right[rows + row] * mirrored * left[columns + column]
            for row, column in _BLOCK
        }
        for number in range(len(lanes.matrices) - 1):
            slopes = _load(lanes.block(down, along, 1 + number))
            block = {place: slopes[place] * weights[place] for place in _BLOCK}
            if number >= len(kinds):
                on_parameters[number - len(kinds)] += functools.reduce(operator.add, block.values())
                continue
            for a, b in lanes.pairing_levels(number, down, along):
                _pull_level(kinds[number], block, lanes.coordinates, on_coordinates, a, b)


def _pull_level(kind: str, block: Block, coordinates: Pointer, totals: Pointer, rows: Value, columns: Value) -> None:
    """Add the gradient in one coordinate, from the weights on a block of one pairing."""
    a = [coordinates[rows + row] for row in range(SIDE)]
    b = [coordinates[columns + column] for column in range(SIDE)]
    on_a: list[list[Value]] = [[] for _ in range(SIDE)]
    on_b: list[list[Value]] = [[] for _ in range(SIDE)]
    for (row, column), weight in block.items():
        if kind == "dot":
            on_a[row].append(weight * b[column])
            on_b[column].append(weight * a[row])
            continue
        part = weight * (a[row] - b[column]) if kind == "squared_distance" else signed(weight, a[row], b[column])
        on_a[row].append(part)
        on_b[column].append(part)
    row_factor, column_factor = {"dot": (1, 1), "squared_distance": (2, -2), "absolute_distance": (1, -1)}[kind]
    for place in range(SIDE):
        totals[rows + place] += functools.reduce(operator.add, on_a[place]) * row_factor
        totals[columns + place] += functools.reduce(operator.add, on_b[place]) * column_factor


def add_to_rows(code: Emitter, job: LanesJob, program: Program, task: Value, scratch: Pointer) -> None:
    """Each task has a span of the table's rows, so that every sum is taken in one order."""
    levels = job.depth + 1
    start = job.rows * task / job.tasks
    stop = job.rows * (task + 1) / job.tasks
    for member in code.range(job.count * job.width):
        row = code.pointer(job.members, INTEGER)[member]
        with code.when(row > start - 1), code.when(row < stop):
            for level in code.range(levels):
                part = code.pointer(job.on_members)[member * levels + level]
                code.pointer(job.on_table)[row * levels + level] += part


LOOPS = {loop.__name__: loop for loop in (regress, pull_regression, add_to_rows)}


def emit(code: Emitter, fields: Pointer, loop: str, program: Program) -> None:
    """What each thread runs, given the job's fields."""
    job = LanesJob(*(fields[place] for place in range(len(LanesJob._fields))))
    thread = (fields + LanesJob._fields.index("claimed_scratch")).claim()
    scratch = (code.pointer(job.scratch) + thread * job.scratch_size).holding(code.vector)
    for task in code.claims(fields + LanesJob._fields.index("claimed_tasks"), job.tasks):
        LOOPS[loop](code, job, program, task, scratch)
