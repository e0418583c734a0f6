"""Geometric nested dissection: an order of the rows that keeps a sparse matrix's Cholesky factor sparse.

Space is halved again and again. The rows that link two halves separate them, and are eliminated after both. Geometry
only guides the cuts; the separators come from the matrix's own entries, so the order is valid for any pattern.
"""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy.sparse import csr_array

LEAF_ROWS = 200
# A separator's width, as a share of the support's radius: rows near the radius seldom reach across a cut.
_SEPARATOR_WIDTH = 0.85


@dataclass
class Front:
    """Rows that are eliminated together, as a dense block.

    Attributes:
        eliminated: Their places in the elimination order.
        boundary: The places of the later rows that their columns of the factor reach.
        entries: The matrix's entries in their columns, as a span of the lower triangle's.
        in_parent: Where the boundary rows stand in the parent's block, which has its own rows and then its boundary.
    """

    eliminated: slice
    boundary: np.ndarray
    entries: slice
    children: list[int]
    parent: int = -1
    in_parent: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))

    @property
    def size(self) -> int:
        return self.eliminated.stop - self.eliminated.start

    @property
    def width(self) -> int:
        return self.size + len(self.boundary)


@dataclass(frozen=True)
class Work:
    """What a factorisation takes: entries in the factor, in all the blocks and in those held at once; and flops."""

    factor: float
    blocks: float
    held: float
    flops: float
    fronts: int


def _flops(size: float, boundary: float) -> float:
    return size**3 / 3 + size**2 * boundary + 2 * size * boundary**2


def _depth(rows: int) -> int:
    return max(0, math.ceil(math.log2(rows / LEAF_ROWS)))


def _leaf_numbers(points: np.ndarray) -> np.ndarray:
    """Each row's leaf, whose bits say on which side of each cut it lies. A cut halves the widest coordinate."""
    cells = [(np.arange(len(points)), np.ascontiguousarray(points.T))]
    for _ in range(_depth(len(points))):
        halves = []
        for rows, inside in cells:
            order = np.argpartition(inside[inside.std(1).argmax()], len(rows) // 2)
            halves += [(rows[half], inside.take(half, 1)) for half in np.split(order, [len(rows) // 2])]
        cells = halves
    numbers = np.empty(len(points), np.int32)
    for number, (rows, _) in enumerate(cells):
        numbers[rows] = number
    return numbers


def _heights(leaves: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """How far above the leaves each row is eliminated: the height of the cut whose separator it joins."""
    crossing = leaves[first] != leaves[second]
    first = first[crossing]
    second = second[crossing]
    cuts = np.frexp((leaves[first] ^ leaves[second]).astype(np.float32))[1].astype(np.int8)
    heights = np.zeros(len(leaves), np.int8)
    for height in range(_depth(len(leaves)), 0, -1):
        here = np.flatnonzero(cuts == height)
        rows = first[here]
        columns = second[here]
        linked = (heights[rows] == 0) & (heights[columns] == 0)
        heights[np.where(leaves[rows] < leaves[columns], rows, columns)[linked]] = height
    return heights


class Dissection:
    """The elimination tree of the symmetric matrix with `values` at (first, second), and at their mirror images.

    Attributes:
        order: The rows in elimination order, and `place` its inverse.
        triangle: The matrix in that order; row i holds column i of its lower triangle, the diagonal entry first.
        fronts: Children before their parents.
        slots: For each entry of `triangle`, its position in its front's flattened block.
    """

    def __init__(self, points: np.ndarray, first: np.ndarray, second: np.ndarray, values: np.ndarray) -> None:
        rows = len(points)
        depth = _depth(len(points))
        leaves = _leaf_numbers(points)
        heights = _heights(leaves, first, second).astype(np.int64)
        # A front comes after the last leaf below it, and after the lower fronts that end at that leaf.
        keys = (leaves | (1 << heights) - 1) * (depth + 1) + heights
        self.order = np.lexsort((leaves, keys))
        self.place = np.empty(rows, np.int32)
        self.place[self.order] = np.arange(rows)
        first = self.place[first]
        second = self.place[second]
        self.triangle = csr_array((values, (np.minimum(first, second), np.maximum(first, second))), (rows, rows))
        self.fronts: list[Front] = []
        self.slots = np.empty(self.triangle.nnz, np.int64)
        self._ends = np.bincount(keys, minlength=(depth + 1) << depth).cumsum().reshape(-1, depth + 1)
        self._within = np.empty(rows, np.int64)
        self._add_front(2**depth - 1, depth)

    def _add_front(self, last_leaf: int, height: int) -> int:
        halves = (last_leaf - 2 ** (height - 1), last_leaf) if height else ()
        children = [self._add_front(leaf, height - 1) for leaf in halves]
        eliminated = slice(self.fronts[-1].eliminated.stop if self.fronts else 0, int(self._ends[last_leaf, height]))
        starts = self.triangle.indptr[eliminated.start : eliminated.stop + 1]
        entries = slice(int(starts[0]), int(starts[-1]))
        reached = self.triangle.indices[entries]
        later = np.concatenate([reached, *(self.fronts[child].boundary for child in children)], dtype=np.int64)
        front = Front(eliminated, np.unique(later[later >= eliminated.stop]), entries, children)
        self._within[eliminated] = np.arange(front.size)
        self._within[front.boundary] = np.arange(front.size, front.width)
        self.slots[entries] = self._within[reached] * front.width + np.repeat(self._within[eliminated], np.diff(starts))
        for child in (self.fronts[number] for number in children):
            child.parent = len(self.fronts)
            child.in_parent = self._within[child.boundary]
        self.fronts.append(front)
        return len(self.fronts) - 1

    def work(self) -> Work:
        waiting = held = 0
        for front in self.fronts:
            held = max(held, waiting + 3 * front.width**2)
            waiting += len(front.boundary) ** 2 - sum(len(self.fronts[c].boundary) ** 2 for c in front.children)
        return Work(
            sum(front.size * front.width for front in self.fronts),
            sum(front.width**2 for front in self.fronts),
            held,
            sum(_flops(front.size, len(front.boundary)) for front in self.fronts),
            len(self.fronts),
        )


def expected_work(sample: np.ndarray, rows: int, density: float) -> Work:
    """`Dissection.work` without the pattern: that of rows spread evenly over a box, with this share of entries.

    The box has the proportions of a `sample` of the points, which are in units of the support's radius.
    """
    box = np.maximum(math.sqrt(12) * sample.std(0), 1e-3)
    for _ in range(3):
        long = box > math.sqrt(math.pi)
        box[long] *= (np.prod(math.sqrt(math.pi) / box[long]) / density) ** (1 / max(1, long.sum()))
    cell = box.copy()
    inside = float(rows)
    depth = _depth(rows)
    factor = blocks = held = flops = 0.0
    for level in range(depth + 1):
        # Separators lie on one side of their cuts, and a cell at the box's edge lacks that neighbour.
        grown = np.minimum(cell + 2 * _SEPARATOR_WIDTH * (1 - cell / box), box)
        boundary = min(rows * (np.prod(grown / box) - np.prod(cell / box)), rows - inside * 2**level)
        size = inside * (min(0.5, _SEPARATOR_WIDTH / cell.max()) if level < depth else 1)
        factor += 2**level * size * (size + boundary)
        blocks += 2**level * (size + boundary) ** 2
        flops += 2**level * _flops(size, boundary)
        held = max(held, 4 * (size + boundary) ** 2)
        inside = (inside - size) / 2
        cell[cell.argmax()] /= 2
    return Work(float(factor), float(blocks), float(held), float(flops), 2 ** (depth + 1) - 1)
