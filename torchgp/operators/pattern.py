"""Which entries of a compactly supported kernel's matrix can be non-zero, found by k-d trees on the host."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy.sparse import csr_array
from scipy.spatial import cKDTree
from torch import Tensor

from torchgp.runtime.devices import CPU
from torchgp.runtime.memory import chunk_rows, chunks, spans

# A pair on the edge of the support is kept, whichever way its distance is rounded.
_RADIUS = 1 + 1e-9
# A tree squares its coordinates, and must not overflow.
_FARTHEST = 1e100


@dataclass(frozen=True)
class Ball:
    """The pairs of rows that are less than 1 apart in the `coordinates` made from these `columns`."""

    coordinates: Callable[[Tensor], Tensor]
    columns: list[int]


Support = tuple[Ball, ...]
"""The pairs that lie in all these balls, as for a product of kernels."""


def _reach(support: Support) -> float:
    """A pair in every ball is no further apart than this in the balls' joined coordinates."""
    return _RADIUS * math.sqrt(len(support))


class Pattern:
    """The pairs of a query row and a row of `x` that lie in any of `supports`."""

    def __init__(self, supports: Sequence[Support], x: Tensor) -> None:
        self.supports = supports
        self.x = x.detach()
        self.origin = self.x.mean(0)

    @torch.no_grad()
    def _placed(self, support: Support, x: Tensor) -> list[np.ndarray]:
        placed = (ball.coordinates((x - self.origin)[:, ball.columns]) for ball in support)
        return [part.clamp(-_FARTHEST, _FARTHEST).cpu().numpy() for part in placed]

    def points(self, x: Tensor) -> np.ndarray:
        """The rows in the coordinates of all the balls, side by side."""
        return np.hstack([part for support in self.supports for part in self._placed(support, x)])

    def density(self, queries: Tensor) -> float:
        """The share of pairs in the pattern, from samples that hold some 500 such pairs at 30 neighbours a row."""
        random = np.random.default_rng(0)
        samples = []
        for x in (queries, self.x):
            chosen = random.choice(len(x), min(len(x), max(256, 4 * math.isqrt(len(x)))), replace=False)
            samples.append(x[torch.from_numpy(chosen).to(x.device)])
        pairs = 0
        for support in self.supports:
            first, second = (np.hstack(self._placed(support, sample)) for sample in samples)
            if np.isnan(first).any() or not np.abs(second).max() < _FARTHEST:
                return 1.0
            pairs += cKDTree(first).count_neighbors(cKDTree(second), _reach(support))
        return min(1.0, max(pairs, 1) / (len(samples[0]) * len(samples[1])))

    @cached_property
    def _trees(self) -> list[cKDTree]:
        return [cKDTree(np.hstack(self._placed(support, self.x)), balanced_tree=False) for support in self.supports]

    def strips(self, queries: Tensor) -> Iterator[tuple[np.ndarray, csr_array]]:
        """Groups of nearby queries, each with its rows of the pattern, which hold a few million entries at most."""
        placed = [self._placed(support, queries) for support in self.supports]
        joined = [np.hstack(parts) for parts in placed]
        order = self._trees[0].indices if queries is self.x else cKDTree(joined[0], balanced_tree=False).indices
        for span in spans(len(order), chunk_rows(32, CPU)):
            group = order[span]
            counts = sum(
                tree.query_ball_point(points[group[::32]], _reach(support), return_length=True).mean()
                for support, tree, points in zip(self.supports, self._trees, joined, strict=True)
            )
            for part in chunks(len(group), counts / 2, CPU):
                rows = group[part]
                pairs = [self._pairs(place, joined[place][rows], placed[place]) for place in range(len(joined))]
                first, second = (np.concatenate(side, dtype=np.int32) for side in zip(*pairs, strict=True))
                # The conversion merges the pairs that several supports found.
                yield rows, csr_array((np.ones(len(first), bool), (first, second)), (len(rows), len(self.x)))

    def _pairs(self, place: int, points: np.ndarray, parts: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        support = self.supports[place]
        tree = self._trees[place]
        found = cKDTree(points, balanced_tree=False).sparse_distance_matrix(
            tree, _reach(support), output_type="ndarray"
        )
        if len(support) > 1:
            starts = np.cumsum([0, *(part.shape[1] for part in parts[:-1])])
            squares = np.add.reduceat((points[found["i"]] - tree.data[found["j"]]) ** 2, starts, axis=1)
            found = found[(squares <= _RADIUS**2).all(1)]
        return found["i"], found["j"]
