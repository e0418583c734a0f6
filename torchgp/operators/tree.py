"""A compiled k-d tree that finds the nearest rows before a given one. Of rows at one distance, the earlier wins.

It is balanced, so node i has the children 2i + 1 and 2i + 2, and each leaf is a span of the sorted points.
"""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch

from torchgp.runtime.compiler import compile_function
from torchgp.runtime.memory import spans

_LEAF_ROWS = 32
_QUERIES_A_TASK = 1024
_ONE = np.uint64(1)
"""Unsigned indices spare numba its test for negative ones."""


def _build(
    axes: tuple[int, ...],
    points: np.ndarray,
    rows: np.ndarray,
    ends: np.ndarray,
    boxes: np.ndarray,
    earliest: np.ndarray,
) -> None:
    """Sort `points` and their `rows`, halving each node along its longest side by Hoare's selection."""
    dimensions = len(axes)
    ends[0, 1] = len(points)
    for node in range(len(ends)):
        start = ends[node, 0]
        stop = ends[node, 1]
        earliest[node] = rows[start:stop].min()
        axis = 0
        for column in range(dimensions):
            low = high = points[start, column]
            for place in range(np.uint64(start), np.uint64(stop)):
                low = min(low, points[place, column])
                high = max(high, points[place, column])
            boxes[node, 0, column] = low
            boxes[node, 1, column] = high
            if high - low > boxes[node, 1, axis] - boxes[node, 0, axis]:
                axis = column
        if 2 * node + 1 >= len(ends):
            continue
        middle = (start + stop) // 2
        ends[2 * node + 1, 0] = start
        ends[2 * node + 1, 1] = ends[2 * node + 2, 0] = middle
        ends[2 * node + 2, 1] = stop
        last = stop - 1
        while start < last:
            pivot = points[middle, axis]
            left = start
            right = last
            while left <= right:
                while points[left, axis] < pivot:
                    left += 1
                while points[right, axis] > pivot:
                    right -= 1
                if left <= right:
                    for column in range(dimensions):
                        points[left, column], points[right, column] = points[right, column], points[left, column]
                    rows[left], rows[right] = rows[right], rows[left]
                    left += 1
                    right -= 1
            if right < middle:
                start = left
            if middle < left:
                last = right


def _search(
    axes: tuple[int, ...],
    points: np.ndarray,
    rows: np.ndarray,
    ends: np.ndarray,
    boxes: np.ndarray,
    earliest: np.ndarray,
    queries: np.ndarray,
    limits: np.ndarray,
    found: np.ndarray,
) -> None:
    """Depth first, nearer child first. Rows within reach are collected without a branch, and sorted now and then."""
    dimensions = len(axes)
    count = found.shape[1]
    room = 3 * count + _LEAF_ROWS + 1
    distances = np.empty(room)
    candidates = np.empty(room, np.int64)
    spare_distances = np.empty(room)
    spare_candidates = np.empty(room, np.int64)
    buckets = np.empty(room, np.uint64)
    starts = np.empty(2 * room + 2, np.uint64)
    pending = np.empty(128, np.int64)
    gaps = np.empty(128)

    def gap_to(node: int, query: int) -> float:
        total = 0.0
        for column in range(dimensions):
            value = queries[query, column]
            total += max(boxes[node, 0, column] - value, value - boxes[node, 1, column], 0.0) ** 2
        return total

    def sort(held: int, reach: float) -> None:
        """By buckets of distance, which leaves little for insertion to do."""
        scale = 2 * held / max(reach, 1e-300)
        starts[: 2 * held + 2] = 0
        for place in range(held):
            buckets[place] = np.uint64(min(distances[place] * scale, 2 * held))
            starts[buckets[place] + _ONE] += _ONE
        for bucket in range(2 * held):
            starts[bucket + 1] += starts[bucket]
        for place in range(held):
            slot = starts[buckets[place]]
            starts[buckets[place]] = slot + _ONE
            spare_distances[slot] = distances[place]
            spare_candidates[slot] = candidates[place]
        for place in range(held):
            distance = spare_distances[place]
            row = spare_candidates[place]
            slot = np.uint64(place)
            while slot and distances[slot - _ONE] >= distance:
                if distances[slot - _ONE] == distance and candidates[slot - _ONE] < row:
                    break
                distances[slot] = distances[slot - _ONE]
                candidates[slot] = candidates[slot - _ONE]
                slot -= _ONE
            distances[slot] = distance
            candidates[slot] = row

    for query in range(len(queries)):
        limit = limits[query]
        latest = limit  # Of the rows at the very reach, only those before this one can still count.
        held = 0
        reach = np.inf
        pending[0] = 0
        gaps[0] = 0.0
        waiting = 1
        while waiting:
            waiting -= 1
            node = pending[waiting]
            if gaps[waiting] > reach or earliest[node] >= (latest if gaps[waiting] == reach else limit):
                continue
            if 2 * node + 1 < len(ends):
                left = gap_to(2 * node + 1, query)
                right = gap_to(2 * node + 2, query)
                pending[waiting] = 2 * node + (2 if left <= right else 1)
                pending[waiting + 1] = 2 * node + (1 if left <= right else 2)
                gaps[waiting] = max(left, right)
                gaps[waiting + 1] = min(left, right)
                waiting += 2
                continue
            for point in range(np.uint64(ends[node, 0]), np.uint64(ends[node, 1])):
                distance = 0.0
                for column in range(dimensions):
                    distance += (points[point, column] - queries[query, column]) ** 2
                distances[np.uint64(held)] = distance
                candidates[np.uint64(held)] = rows[point]
                held += (distance <= reach) & (rows[point] < limit)
            if held >= count and reach == np.inf:
                reach = distances[:held].max()
            if held > 3 * count:
                sort(held, reach)
                held = count
                reach = distances[count - 1]
                latest = candidates[count - 1]
        sort(held, reach)
        for place in range(count):
            found[query, place] = candidates[place] if place < held else -1


_MORE_TYPES = {_build: "", _search: ", f8[:, ::1], i8[::1], i8[:, ::1]"}


@functools.cache
def _compiled(function: Any, dimensions: int) -> Callable[..., None]:
    """The length of `axes` is part of its type, so the loops over them are unrolled."""
    tree_types = f"UniTuple(i8, {dimensions}), f8[:, ::1], i8[::1], i8[:, ::1], f8[:, :, ::1], i8[::1]"
    return compile_function(function, f"void({tree_types}{_MORE_TYPES[function]})", nogil=True, error_model="numpy")


class Tree:
    """Of finite `points` (n, D). `rows` are their numbers, leaf by leaf."""

    def __init__(self, points: np.ndarray) -> None:
        nodes = 2 ** (1 + ((len(points) - 1) // _LEAF_ROWS).bit_length()) - 1
        self.rows = np.arange(len(points), dtype=np.int64)
        self.dimensions = points.shape[1]
        self._arrays = (
            tuple(range(self.dimensions)),
            np.array(points, dtype=np.float64, order="C"),
            self.rows,
            np.zeros((nodes, 2), dtype=np.int64),
            np.empty((nodes, 2, points.shape[1])),
            np.empty(nodes, dtype=np.int64),
        )
        _compiled(_build, self.dimensions)(*self._arrays)

    def nearest(self, queries: np.ndarray, limits: np.ndarray, count: int) -> np.ndarray:
        """For each query, the `count` nearest rows before its limit, nearest first, padded with -1."""
        queries = np.ascontiguousarray(queries, dtype=np.float64)
        found = np.empty((len(queries), count), dtype=np.int64)
        search = _compiled(_search, self.dimensions)

        def work(span: slice) -> None:
            search(*self._arrays, queries[span], limits[span], found[span])

        if len(queries) <= _QUERIES_A_TASK:
            work(slice(None))
            return found
        with ThreadPoolExecutor(torch.get_num_threads()) as pool:
            list(pool.map(work, spans(len(queries), _QUERIES_A_TASK)))
        return found
