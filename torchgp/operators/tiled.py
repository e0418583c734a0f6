"""The lazy kernel matrix: it holds the inputs and the kernel, and forms entries one tile at a time."""

import functools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import torch
from linear_operator import LinearOperator
from torch import Tensor

from torchgp.operators.algebra import ExactAlgebra, Repeated
from torchgp.operators.covariance import Covariance, Source, Tiles
from torchgp.operators.distances import ALL, Index, take
from torchgp.operators.fused.choice import fuse, quickest_tiles
from torchgp.operators.fused.tiles import MOST_VECTORS, FusedTiles
from torchgp.operators.pullback import Gradients, Pullback
from torchgp.parameters import with_tensors
from torchgp.runtime.autograd import first_order_only, traced_gradients
from torchgp.runtime.context import ContextFunction
from torchgp.runtime.devices import tile_size, waits_on_values
from torchgp.runtime.memory import allocate, chunks, spans, surviving_oom
from torchgp.runtime.ranks import ALONE, Ranks

PAIR_WIDTH = 16
"""The numbers that one entry takes while it is evaluated on its own, outside a tile."""


def tile_pairs(rows: int, columns: int, size: int, lower: bool = False) -> Iterator[tuple[slice, slice]]:
    """A matrix's tiles, row by row; with `lower`, only those on and below the diagonal. Few rows get wide ones."""
    for row_span in spans(rows, size):
        for column_span in spans(row_span.stop, size) if lower else spans(columns, size**2 // min(rows, size)):
            yield row_span, column_span


def fill(tiles: Tiles, out: Tensor, first_row: int = 0, first_column: int = 0) -> Tensor:
    """Write the block of a tiled matrix that starts at `first_row` and `first_column` into `out`."""
    if isinstance(tiles, FusedTiles) and out.dtype == tiles.a.dtype and out.stride(1) == 1:
        return tiles.fill(out, first_row, first_column)
    for rows, columns in tile_pairs(len(out), out.shape[1], tile_size(out.device)):
        out[rows, columns] = tiles(_shifted(rows, first_row), _shifted(columns, first_column))
    return out


def _shifted(span: slice, offset: int) -> slice:
    return slice(offset + span.start, offset + span.stop)


def multiply(tiles: Tiles, rows: int, rhs: Tensor, mirror: bool = False, ranks: Ranks = ALONE) -> Tensor:
    """This rank's share of a tiled matrix times `rhs`. With `mirror`, tiles below the diagonal serve both triangles."""
    if isinstance(tiles, FusedTiles) and rhs.shape[1] <= MOST_VECTORS:
        return tiles.multiply(rhs, mirror, ranks)
    pairs = ranks.deal(tile_pairs(rows, len(rhs), tile_size(rhs.device, rhs.dtype), mirror))
    product = rhs.new_zeros(rows, rhs.shape[1])
    # Gathering the upper triangle's share transposed is twice as fast as multiplying by a transposed tile.
    mirrored = rhs.new_zeros(rhs.shape[1], rows if mirror else 0)
    for row_span, column_span in pairs:
        tile = tiles(row_span, column_span)
        product[row_span].addmm_(tile, rhs[column_span])
        if mirror and row_span != column_span:
            mirrored[:, column_span].addmm_(rhs[row_span].T, tile)
    return product.add_(mirrored.T) if mirror else product


class KernelOperator(ExactAlgebra):
    """The matrix k(x1, x2). Neither a product nor its backward pass holds more than a few tiles.

    Values come from the snapshot in `source`. `parameters` are the live kernel's, in the same order, and serve only to
    receive the gradients. `symmetric` says that x1 and x2 are the same rows. A subclass that knows a faster product
    overrides `product`, and still has tiles, so every solver can take it.
    """

    def __init__(
        self, x1: Tensor, x2: Tensor, *parameters: Tensor, source: Source, symmetric: bool, **structure: Any
    ) -> None:
        super().__init__(x1, x2, *parameters, source=source, symmetric=symmetric, **structure)
        self.x1, self.x2 = (x.double() if x.is_floating_point() else x for x in (x1, x2))
        self.live_parameters = parameters
        self.source = source
        self.kernel = source.kernel
        self.symmetric = symmetric

    @property
    def dtype(self) -> torch.dtype:
        given = self._args[0]
        return given.dtype if given.is_floating_point() else torch.float64

    def between(self, x1: Tensor, x2: Tensor | None = None) -> "KernelOperator":
        """The same kernel's plain tiled matrix on other rows."""
        second = x1 if x2 is None else x2
        return KernelOperator(x1, second, *self.live_parameters, source=self.source, symmetric=x2 is None)

    def against(self, x: Tensor) -> "KernelOperator":
        """k(x, x2), with as much of this matrix's structure as new rows keep."""
        return self.between(x, self.x2)

    def of_part(self, kernel: Covariance) -> "KernelOperator":
        """The matrix of a kernel that is a term of this one."""
        source = replace(self.source, kernel=kernel)
        return KernelOperator(self.x1, self.x2, *self.live_parameters, source=source, symmetric=self.symmetric)

    def tiles(self, dtype: torch.dtype = torch.float64) -> Tiles:
        """A function from row and column indices to new tiles; call it under `torch.no_grad()`."""
        return quickest_tiles(self.kernel, self.x1, self.x2, dtype)

    def reserve(self, budget: int) -> int:
        """Let the operator store at most `budget` bytes for its products; returns how many it will."""
        return 0

    def product(self, rhs: Tensor) -> Tensor:
        """K rhs, for a float32 or float64 matrix `rhs`, in that precision. It is called under `torch.no_grad()`."""
        return multiply(self.tiles(rhs.dtype), len(self.x1), rhs, self.symmetric)

    def pullback(self) -> Pullback:
        return Pullback(self.x1, self.x2, self.source)

    def gradient(self, terms: Iterable[tuple[Index, Index, Tensor]]) -> Gradients:
        """The gradient of Σ weights ∘ K[rows, columns] over `terms`, for each tensor of `representation()`.

        Rows and columns are slices, or index tensors with or without a batch dimension.
        """
        pullback = self.pullback()
        shared = None
        with torch.enable_grad():
            fused = fuse(self.kernel, pullback.x1, pullback.x2) if pullback.totals else None
        if fused is not None:
            pullback.add_prepared(fused.inputs, fused.gradient(terms))
            return pullback.gradients()
        if waits_on_values(self.device):  # Preparing rows makes the host wait for a GPU, so there it happens once.
            with torch.enable_grad():
                shared = self.kernel.tiles(pullback.x1, pullback.x2)
        for rows, columns, weights in terms:
            if shared is None:  # Preparing each tile's own rows keeps its backward pass short.
                pullback.add(weights, self.kernel.dense, (pullback.x1, rows), (pullback.x2, columns))
            else:
                pullback.add(weights, functools.partial(shared, rows, columns))
        return pullback.gradients()

    def outer_gradient(self, left: Tensor, right: Tensor) -> Gradients:
        """The gradient of Σ (left rightᵀ) ∘ K."""
        pairs = tile_pairs(len(self.x1), len(self.x2), tile_size(self.device), self.symmetric)
        return self.gradient(self.outer_terms(left, right, pairs))

    def outer_terms(
        self, left: Tensor, right: Tensor, pairs: Iterable[tuple[slice, slice]]
    ) -> Iterator[tuple[Index, Index, Tensor]]:
        """The terms of `outer_gradient` for these tiles, which in a symmetric matrix stand for their mirrors too."""
        for rows, columns in pairs:
            weights = left[rows] @ right[columns].T
            if self.symmetric and rows != columns:
                weights = weights.mul_(2) if left is right else weights.addmm_(right[rows], left[columns].T)
            yield rows, columns, weights

    # The rest is the interface of `linear_operator`, whose defaults would build or multiply the whole matrix.

    def _size(self) -> torch.Size:
        return torch.Size([len(self.x1), len(self.x2)])

    def _transpose_nonbatch(self) -> "KernelOperator":
        if self.symmetric:
            return type(self)(self._args[1], self._args[0], *self.live_parameters, **self._kwargs)
        return self._transposed()

    def _transposed(self) -> "KernelOperator":
        return self.between(self._args[1], self._args[0])

    def _expand_batch(self, batch_shape: Sequence[int]) -> LinearOperator:
        return Repeated(self, batch=torch.Size(batch_shape)) if len(batch_shape) else self

    def _unsqueeze_batch(self, dim: int) -> LinearOperator:
        return self._expand_batch([1])

    def _matmul(self, rhs: Tensor) -> Tensor:
        if torch.is_grad_enabled() and (rhs.requires_grad or self.requires_grad):
            return self.matmul(rhs)
        if rhs.ndim == 1:
            return self._matmul(rhs[:, None])[:, 0]
        columns = rhs.movedim(-2, 0)
        with torch.no_grad():
            product = self.product(columns.flatten(1).to(self.dtype))
        return product.reshape(len(product), *columns.shape[1:]).movedim(0, -2)

    def _bilinear_derivative(self, left_vecs: Tensor, right_vecs: Tensor) -> Gradients:
        left, right = (v.detach().double().movedim(-2, 0).flatten(1) for v in (left_vecs, right_vecs))
        with torch.no_grad():
            gradients = surviving_oom(left.device, lambda: self.outer_gradient(left, right))
        inputs = [*self.representation(), left_vecs, right_vecs]
        return first_order_only(gradients, inputs, "A lazy product, unlike to_dense(),")

    def _getitem(self, row_index: Index, col_index: Index) -> LinearOperator:
        return self.between(self._args[0][row_index], self._args[1][col_index])

    def _get_indices(self, row_index: Tensor, col_index: Tensor) -> Tensor:
        rows, columns = torch.broadcast_tensors(row_index, col_index)
        pairs = (rows.reshape(-1, 1), columns.reshape(-1, 1))
        return _Entries.apply(self, pairs, *self.representation()).reshape(rows.shape)

    def _diagonal(self) -> Tensor:
        index = torch.arange(len(self.x1), device=self.device)
        return self._get_indices(index, index)

    def to_dense(self) -> Tensor:
        return _Entries.apply(self, None, *self.representation())


class _Entries(ContextFunction):
    """The whole matrix, or the entries at `pairs` of (count, 1) indices. The backward pass recomputes each piece."""

    @staticmethod
    def pieces(operator: KernelOperator, pairs: Any) -> Iterator[tuple[Index, Index, tuple[slice, slice]]]:
        size = tile_size(operator.device)
        if pairs is None:
            return ((*place, place) for place in tile_pairs(len(operator.x1), len(operator.x2), size))
        return (
            (pairs[0][span], pairs[1][span], (span, ALL)) for span in chunks(len(pairs[0]), PAIR_WIDTH, operator.device)
        )

    @staticmethod
    def forward(ctx: Any, operator: KernelOperator, pairs: Any, *representation: Tensor) -> Tensor:
        ctx.operator = operator
        ctx.pairs = pairs
        if pairs is None:
            entries = allocate(len(operator.x1), len(operator.x2), operator.dtype, operator.device)
        else:
            entries = torch.empty(len(pairs[0]), 1, 1, dtype=operator.dtype, device=operator.device)
        tiles = operator.tiles()
        for rows, columns, place in _Entries.pieces(operator, pairs):
            entries[place] = tiles(rows, columns)
        return entries

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> Gradients:
        if torch.is_grad_enabled():
            return None, None, *_Entries.differentiable_backward(ctx, weights)

        def gradient() -> Gradients:
            pieces = _Entries.pieces(ctx.operator, ctx.pairs)
            return ctx.operator.gradient((rows, columns, weights[place].double()) for rows, columns, place in pieces)

        return None, None, *surviving_oom(weights.device, gradient)

    @staticmethod
    def differentiable_backward(ctx: Any, weights: Tensor) -> Gradients:
        """For higher derivatives, which need the graph of all the entries at once."""
        operator = ctx.operator
        # Views give x1 and x2 separate gradients, even where they are one tensor.
        leaves = [tensor.view_as(tensor) for tensor in (operator.x1, operator.x2, *operator.live_parameters)]
        kernel = with_tensors(operator.kernel, dict(zip(operator.source.leaves, leaves[2:], strict=True)))
        rows, columns = ctx.pairs or (ALL, ALL)
        entries = kernel.dense(take(leaves[0], rows), take(leaves[1], columns))
        operator.source.check(operator.x1.requires_grad or operator.x2.requires_grad)
        return traced_gradients([entries], leaves, [weights.double()])
