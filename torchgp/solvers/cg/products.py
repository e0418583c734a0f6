"""Repeated products with A: shared among ranks, in either precision, with tiles kept as far as memory allows."""

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgp.operators.fused.cpu.job import WIDEST_PANEL
from torchgp.operators.fused.cpu.tiles import NumbaTiles
from torchgp.operators.fused.tiles import MOST_VECTORS, FusedTiles
from torchgp.operators.pullback import Gradients
from torchgp.operators.structured import StructuredOperator
from torchgp.operators.tiled import KernelOperator, fill, multiply, tile_pairs
from torchgp.runtime.devices import tile_size
from torchgp.runtime.memory import allocate
from torchgp.solvers.base import column_sizes
from torchgp.solvers.system import System

_FLOPS_TO_KEEP = 400
"""A fused entry that takes less is quicker to form again than for torch to read, once for each triangle."""


def is_tiled(operator: KernelOperator) -> bool:
    """Whether the operator knows no faster product than the one by tiles."""
    return not isinstance(operator, StructuredOperator)


def product_seconds(system: System, columns: float = 1, dtype: torch.dtype = torch.float64) -> float:
    """The nominal time of one product."""
    if isinstance(system.operator, StructuredOperator):
        return system.operator.product_seconds() * max(1, columns / 4)
    return system.seconds(2 * columns * system.rows**2, system.rows**2 / 2, dtype) / system.ranks.size


def _own_pairs(system: System, dtype: torch.dtype) -> list[tuple[slice, slice]]:
    return list(system.ranks.deal(tile_pairs(system.rows, system.rows, tile_size(system.device, dtype), lower=True)))


class Product:
    """x ↦ (K + diag(noise)) x for float64 columns, with K's tiles in `dtype`, and up to `cache` bytes of them kept."""

    def __init__(self, system: System, noise: Tensor, dtype: torch.dtype = torch.float64, cache: float = 0) -> None:
        self.system = system
        self.noise = noise
        self.dtype = dtype
        if not is_tiled(system.operator):
            return
        self.tiles = system.operator.tiles(dtype)
        self.size = tile_size(system.device, dtype)
        self.pairs = _own_pairs(system, dtype) if cache > 0 else []
        self.places = np.array([(rows.start, columns.start) for rows, columns in self.pairs]) // self.size
        self.cache = cache
        self.kept: dict[tuple[int, int], Tensor] = {}

    @functools.cached_property
    def _store(self) -> Tensor:
        """(count, rows, columns): the first of this rank's tiles, each padded with zeros to one shape."""
        height = min(self.size, self.system.rows)
        width = WIDEST_PANEL * -(-height // WIDEST_PANEL)
        count = min(len(self.pairs), int(self.cache) // (height * width * self.dtype.itemsize))
        # One allocation gets huge pages; many small ones take longer to touch than the tiles take to form.
        store = allocate(count, height * width, self.dtype, self.system.device).view(count, height, width)
        # Formed in float64 and rounded, a tile is ten times as accurate. For fused ones that saves no iteration.
        source = self.tiles if isinstance(self.tiles, FusedTiles) else self.system.operator.tiles()
        for slot, (rows, columns) in zip(store, self.pairs, strict=False):
            tile = slot[: rows.stop - rows.start, : columns.stop - columns.start]
            slot[:, tile.shape[1] :] = 0
            self.kept[rows.start, columns.start] = fill(source, tile, rows.start, columns.start)
        return store

    def _tile(self, rows: slice, columns: slice) -> Tensor:
        tile = self.kept.get((rows.start, columns.start))
        return self.tiles(rows, columns) if tile is None else tile

    def _multiply(self, vectors: Tensor) -> Tensor:
        """This rank's share of K vectors."""
        tiles: Any = self.tiles
        compiled = isinstance(tiles, NumbaTiles) and vectors.shape[1] <= MOST_VECTORS
        cheap = isinstance(tiles, FusedTiles) and tiles.flops < _FLOPS_TO_KEEP
        if self.pairs and (compiled or not cheap) and len(self._store):
            if compiled:
                return tiles.multiply_kept(vectors, self.places, self.size, self._store)
            tiles = self._tile
        return multiply(tiles, len(vectors), vectors, mirror=True, ranks=self.system.ranks)

    def __call__(self, vectors: Tensor) -> Tensor:
        if not is_tiled(self.system.operator):
            return self.system.operator.product(vectors).addcmul_(self.noise[:, None], vectors)
        # Columns of unit size stay clear of float32's limits.
        sizes = column_sizes(vectors)
        product = self._multiply((vectors / sizes).to(self.dtype).contiguous())
        return (self.system.ranks.sum(product) * sizes).addcmul_(self.noise[:, None], vectors)


def shared_outer_gradient(system: System, left: Tensor, right: Tensor) -> Gradients:
    """This rank's share of the gradient of Σ (left rightᵀ) ∘ K."""
    operator = system.operator
    if is_tiled(operator):
        return operator.gradient(operator.outer_terms(left, right, _own_pairs(system, torch.float64)))
    return tuple(part if part is None else part / system.ranks.size for part in operator.outer_gradient(left, right))
