"""The rows that a kernel ties most closely to a given row.

Closeness is distance in the kernel's own coordinates where it has them, and absolute correlation otherwise.
"""

import math

import numpy as np
import torch
from scipy.spatial import cKDTree
from torch import Tensor

from torchgp.inputs import join_rows
from torchgp.operators.covariance import Covariance, Tiles
from torchgp.operators.distances import Index, SquaredDistances
from torchgp.operators.structured import ENTRY_FLOPS
from torchgp.operators.tree import Tree
from torchgp.runtime.compiler import missing_compiler
from torchgp.runtime.devices import CPU
from torchgp.runtime.memory import allocate, chunk_rows, chunks, spans

# Beyond this many dimensions a k-d tree visits most rows anyway, and a matrix multiply is faster.
_TREE_DIMENSIONS = 6
_SAMPLED_ROWS = 1000
_FOLD = 8
_COMPILED_ROWS = 20_000
"""Among fewer rows, SciPy's trees are done before the compiled one has been loaded."""


def _centred_coordinates(kernel: Covariance, x: Tensor, candidates: int) -> Tensor | None:
    coordinates = kernel.coordinates(x)
    if coordinates is None or not coordinates.shape[1]:
        return None
    coordinates = coordinates - coordinates[:candidates].mean(0)
    if x.shape[1] <= _TREE_DIMENSIONS < coordinates.shape[1]:
        # The terms of a sum each bring coordinates, which together may span no more than the inputs do.
        values, axes = torch.linalg.eigh(coordinates[:candidates].T @ coordinates[:candidates])
        return coordinates @ axes[:, values >= 1e-13 * values[-1]]
    return coordinates


def remoteness(kernel: Covariance, x: Tensor, candidates: int | None = None) -> Tiles:
    """Tiles that are 0 for equal rows and grow with distance. Columns are the first `candidates` rows, or all."""
    coordinates = _centred_coordinates(kernel, x, candidates or len(x))
    if coordinates is not None:
        # Queries get float64, so that rounding, which varies with the batch, does not choose their neighbours.
        return SquaredDistances(coordinates, coordinates[:candidates], torch.float64 if candidates else torch.float32)
    tiles = kernel.tiles(x, x[:candidates])
    std = kernel.diagonal(x).sqrt().clamp(min=1e-150)

    def tile(rows: Index, columns: Index) -> Tensor:
        correlation = tiles(rows, columns).abs_().div_(std[rows][..., None]).div_(std[columns][..., None, :])
        return correlation.clamp_(1e-300, 1).log_().neg_()

    return tile


class _SciPyTree:
    """A `Tree` that needs no compiler."""

    def __init__(self, points: np.ndarray) -> None:
        self.tree = cKDTree(points)
        self.rows = self.tree.indices

    def nearest(self, queries: np.ndarray, limits: np.ndarray, count: int) -> np.ndarray:
        found = np.full((len(queries), count), -1)
        for span in chunks(len(queries), 2 * count, CPU):
            pending = np.arange(span.start, span.stop)
            asked = count if limits[pending].min() == self.tree.n else 2 * count
            while len(pending):
                asked = min(asked, self.tree.n)
                nearest = self.tree.query(queries[pending], asked, workers=torch.get_num_threads())
                candidates = nearest[1].reshape(len(pending), asked)
                earlier = candidates < limits[pending, None]
                order = np.argsort(~earlier, axis=1, kind="stable")[:, :count]
                found[pending, : order.shape[1]] = np.take_along_axis(np.where(earlier, candidates, -1), order, 1)
                pending = pending[earlier.sum(1) < np.minimum(count, limits[pending])]
                asked *= 2
        return found


class NeighbourSearch:
    """Finds neighbours among the rows of `x`: by k-d trees in few dimensions, and by tiles otherwise.

    If only the first `candidates` rows can be neighbours, the others have no effect on each other's results.
    """

    @torch.no_grad()
    def __init__(self, kernel: Covariance | None, x: Tensor, candidates: int | None = None, job_rows: int = 0) -> None:
        """Without a kernel, `x` are centred coordinates. They may be part of a larger job, with so many rows."""
        self.rows = len(x)
        self.device = x.device
        coordinates = x if kernel is None else _centred_coordinates(kernel, x, candidates or len(x))
        self.points: np.ndarray | None = None
        self.trees: dict[int, Tree | _SciPyTree] = {}
        self.compiled = False
        if coordinates is not None and coordinates.shape[1] <= _TREE_DIMENSIONS:
            self.points = coordinates.clamp(-1e100, 1e100).cpu().numpy()  # Or the tree's squares overflow.
            large = (job_rows or candidates or len(x)) >= _COMPILED_ROWS
            self.compiled = bool(large and np.isfinite(self.points).all() and not missing_compiler())
        else:
            self.remoteness = remoteness(kernel, x, candidates) if kernel else SquaredDistances(x, x, torch.float32)

    @torch.no_grad()
    def before(self, rows: Tensor, count: int, limit: int | None = None) -> Tensor:
        """For each of `rows`, the `count` nearest rows before it (or before `limit`), nearest first, padded with -1."""
        limits = rows if limit is None else torch.full_like(rows, limit)
        if self.points is not None:
            return torch.from_numpy(self._by_tree(rows.cpu().numpy(), limits.cpu().numpy(), count)).to(self.device)
        found = rows.new_full((len(rows), count), -1)
        sorted_limits, order = limits.sort()
        ends = sorted_limits.tolist()
        for span in spans(len(rows), max(32, chunk_rows(self.rows / 2, self.device))):
            chosen = order[span]
            first = ends[span.start]
            end = ends[span.stop - 1]
            tile = self.remoteness(rows[chosen], slice(0, end))
            tile[:, first:].masked_fill_(torch.arange(first, end, device=self.device) >= limits[chosen, None], math.inf)
            nearest = smallest(tile, min(count, end))
            found[chosen, : nearest.shape[1]] = nearest.where(nearest < limits[chosen, None], -1)
        return found

    def nearby_order(self) -> Tensor:
        """All rows, with those that are near each other together, if that is known."""
        order = np.arange(self.rows) if self.points is None else self._tree(self.rows).rows
        return torch.from_numpy(order).to(self.device)

    def _tree(self, size: int) -> Tree | _SciPyTree:
        """Of the first `size` rows."""
        assert self.points is not None
        if size not in self.trees:
            self.trees[size] = (Tree if self.compiled else _SciPyTree)(self.points[:size])
        return self.trees[size]

    def _by_tree(self, rows: np.ndarray, limits: np.ndarray, count: int) -> np.ndarray:
        """Each row searches a tree of a leading part of the data, of which at least half comes before it."""
        assert self.points is not None
        if limits.size and 0 < limits.min() == limits.max():
            return self._tree(int(limits[0])).nearest(self.points[rows], limits, count)
        found = np.empty((len(rows), count), dtype=np.int64)
        found[limits == 0] = -1
        sizes = np.minimum(2 ** np.ceil(np.log2(np.maximum(limits, 1))).astype(int), self.rows)
        for size in np.unique(sizes[limits > 0]).tolist():
            asking = np.flatnonzero((sizes == size) & (limits > 0))
            found[asking] = self._tree(size).nearest(self.points[rows[asking]], limits[asking], count)
        return found


@torch.no_grad()
def search_flops(kernel: Covariance, x: Tensor) -> float:
    """Of a search for all rows' neighbours, where that takes more than about linear time; else 0."""
    coordinates = _centred_coordinates(kernel, x[:_SAMPLED_ROWS], _SAMPLED_ROWS)
    if coordinates is None:
        return len(x) ** 2 * ENTRY_FLOPS
    return 0 if coordinates.shape[1] <= _TREE_DIMENSIONS else len(x) ** 2 * coordinates.shape[1]


def ordered_members(kernel: Covariance, x: Tensor, order: Tensor, count: int) -> Tensor:
    """(n, count + 1): each row's nearest among those before it in `order`, padded with -1, and then the row itself.

    Rows that are near each other come together, so that their neighbours stay in the cache.
    """
    search = NeighbourSearch(kernel, x[order])
    places = search.nearby_order()
    rows = torch.nn.functional.pad(order, (1, 0), value=-1)
    members = allocate(len(order), count + 1, torch.float64, order.device).view(torch.int64)
    for span in chunks(len(order), 16, order.device):
        found = search.before(places[span], count)
        members[span, :-1] = rows.index_select(0, found.flatten().add_(1)).view_as(found)
    members[:, -1] = order[places]
    return members


def smallest(tile: Tensor, count: int) -> Tensor:
    """The columns of each row's `count` smallest entries, in order."""
    groups = tile.shape[1] // _FOLD
    if groups < 4 * count:
        return tile.topk(count, largest=False).indices
    # `topk` is slow, and the smallest entries all lie in the groups with the smallest minima.
    minima = tile[:, : groups * _FOLD].unflatten(1, (_FOLD, groups)).amin(1)
    best = minima.topk(count, largest=False, sorted=False).indices
    members = (best[:, :, None] + groups * torch.arange(_FOLD, device=tile.device)).flatten(1)
    rest = torch.arange(groups * _FOLD, tile.shape[1], device=tile.device).expand(len(tile), -1)
    candidates = torch.cat([members, rest], 1)
    return candidates.gather(1, tile.gather(1, candidates).topk(count, largest=False).indices)


def nearest(kernel: Covariance, x: Tensor, queries: Tensor, count: int, job_rows: int = 0) -> Tensor:
    """For each query, the indices of its `count` nearest rows of `x` (all of them, if there are fewer)."""
    rows = torch.arange(len(x), len(x) + len(queries), device=x.device)
    search = NeighbourSearch(kernel, join_rows(x, queries), len(x), job_rows)
    return search.before(rows, min(count, len(x)), limit=len(x))
