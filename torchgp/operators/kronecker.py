"""K = K₁ ⊗ K₂ ⊗ …, for a kernel that is a product over groups of columns, on rows that fill a grid in any order."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchgp.operators.covariance import Covariance
from torchgp.operators.pullback import Gradients, Pullback
from torchgp.operators.structured import StructuredOperator
from torchgp.operators.tiled import KernelOperator, fill
from torchgp.runtime.devices import multiply_rate
from torchgp.runtime.memory import allocate, chunk_rows, chunks, spans

LONGEST_AXIS = 8192
"""Each axis's matrix is held whole."""


def _levels(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One row for each distinct row of `values`, and for every row which of those it equals."""
    codes = np.zeros(len(values), dtype=np.int64)
    for column in values.T:
        distinct, places = np.unique(column, return_inverse=True)
        _, examples, codes = np.unique(codes * len(distinct) + places, return_index=True, return_inverse=True)
    return examples, codes


def find_grid(kernel: Covariance, x: Tensor, groups: Sequence[list[int]]) -> "Grid | None":
    """The grid that the rows fill, if any. Groups that make no axis of their own, like a site's two, share one."""
    values = x.detach().cpu().numpy()
    count = len(x)
    axes = []
    rest = []
    like_first = values == values[0]
    for group in groups:
        # Each level of an axis meets each level of the others once, which rules most data out before any sorting.
        repeats = np.count_nonzero(like_first[:, group].all(1))
        if 1 < repeats < count and count % repeats == 0:
            others = [column for other in groups if other is not group for column in other]
            crossed = repeats * np.count_nonzero(like_first[:, others].all(1)) == count
            if crossed and len(_levels(values[:, group])[0]) * len(_levels(values[:, others])[0]) == count:
                axes.append(group)
                continue
        rest += group
    if not axes:
        return None
    axes += [rest] if rest else []
    examples, codes = zip(*(_levels(values[:, axis]) for axis in axes), strict=True)
    shape = [len(rows) for rows in examples]
    if math.prod(shape) != count or max(shape) > LONGEST_AXIS:
        return None
    cells = np.ravel_multi_index(codes, shape)
    if np.bincount(cells).max() > 1:
        return None
    with torch.no_grad():
        variance, row = kernel.diagonal(x).max(0)
    if not 0 < variance.item() < math.inf:
        return None
    levels = [x.detach()[torch.from_numpy(rows).to(x.device)] for rows in examples]
    return Grid(kernel, axes, levels, torch.from_numpy(cells).to(x.device), x.detach()[row])


@dataclass
class Grid:
    """Axes of a grid, each with its `columns` and a row for each of its `levels`; and the cell of every row.

    The factors need no kernels of their own: a product varies along one axis as that axis's factor does, if all the
    other columns are held at an `anchor` row where it is not zero.
    """

    kernel: Covariance
    columns: list[list[int]]
    levels: list[Tensor]
    cells: Tensor
    anchor: Tensor

    @property
    def shape(self) -> list[int]:
        return [len(levels) for levels in self.levels]

    def along(self, axis: int, x: Tensor) -> Tensor:
        """The anchor, moved along one axis to each row of `x`."""
        moved = self.anchor.repeat(len(x), 1)
        moved[:, self.columns[axis]] = x[:, self.columns[axis]]
        return moved

    def factor(self, axis: int, x: Tensor) -> Tensor:
        """One axis's factor of k(x, grid), of shape (rows, levels). The first axis carries the amplitude."""
        first = self.along(axis, x)
        second = self.along(axis, self.levels[axis])
        if torch.is_grad_enabled():
            values = self.kernel.dense(first, second)
        else:
            values = fill(self.kernel.tiles(first, second), allocate(len(x), len(second), torch.float64, x.device))
        return values / self.kernel.diagonal(self.anchor[None]) if axis else values

    def cross(self, x: Tensor) -> list[Tensor]:
        return [self.factor(axis, x) for axis in range(len(self.levels))]

    @functools.cached_property
    def factors(self) -> list[Tensor]:
        with torch.no_grad():
            return [self.factor(axis, levels) for axis, levels in enumerate(self.levels)]

    def arrange(self, values: Tensor) -> Tensor:
        """(rows, k) as (k, *shape)."""
        cells = values.new_empty(values.shape[1], len(values))
        cells[:, self.cells] = values.T
        return cells.unflatten(1, self.shape)

    def as_rows(self, cells: Tensor) -> Tensor:
        """The inverse of `arrange`."""
        return cells.flatten(1).T[self.cells]

    def outer_weights(self, left: Tensor, right: Tensor) -> list[Tensor]:
        """The gradient of Σ (left rightᵀ) ∘ K with respect to each factor."""
        left = self.arrange(left)
        right = self.arrange(right)
        weights = []
        for axis in range(len(self.levels)):
            others = [None if other == axis else factor for other, factor in enumerate(self.factors)]
            first, second = (cells.movedim(axis + 1, 0).flatten(1) for cells in (left, transform(others, right)))
            weights.append(first @ second.T)
        return weights

    def pull(self, pullback: Pullback, weights: list[Tensor]) -> None:
        """Add the gradient of Σ weights ∘ factor over the axes."""
        for axis, levels in enumerate(self.levels):
            for rows in chunks(len(levels), len(levels), levels.device):
                pullback.add(weights[axis][rows], functools.partial(self.factor, axis), levels[rows])

    def query_rows(self, columns: int = 1) -> int:
        """How many rows to pass to `contract` at a time."""
        return chunk_rows(max(columns * len(self.cells) // self.shape[0], *self.shape) / 2, self.cells.device)


def transform(matrices: Sequence[Tensor | None], cells: Tensor) -> Tensor:
    """(M₁ ⊗ M₂ ⊗ …) applied to cells of shape (k, *shape); None is the identity."""
    for matrix in matrices:
        # Each step turns the axes round by one, so that they end in their first order.
        cells = cells.movedim(1, -1)
        cells = cells if matrix is None else cells @ matrix.T
    return cells


def contract(factors: Sequence[Tensor], cells: Tensor) -> Tensor:
    """For each row i, (f₁[i] ⊗ f₂[i] ⊗ …) · cells, of shape (rows, k)."""
    values = torch.tensordot(factors[0], cells, dims=([1], [1]))
    for factor in factors[1:]:
        values = torch.einsum("ika...,ia->ik...", values, factor)
    return values


class KroneckerOperator(StructuredOperator[Grid]):
    """The rows of x2 fill the grid. Those of x1 are the same, or lie anywhere."""

    structure = "kronecker"

    def reserve(self, budget: int) -> int:
        """The bytes of the factors, which are always stored."""
        return 8 * sum(size**2 for size in self.layout.shape)

    def against(self, x: Tensor) -> KernelOperator:
        return self.laid_out(x, self.x2, self.layout)

    def product(self, rhs: Tensor) -> Tensor:
        grid = self.layout
        cells = grid.arrange(rhs.double())
        if self.symmetric:
            return grid.as_rows(transform(grid.factors, cells)).to(rhs.dtype)
        product = rhs.new_empty(len(self.x1), rhs.shape[1])
        for rows in spans(len(self.x1), grid.query_rows(rhs.shape[1])):
            product[rows] = contract(grid.cross(self.x1[rows]), cells)
        return product

    def product_seconds(self) -> float:
        per_row = sum(self.layout.shape) + 1000 if self.symmetric else len(self.x2)
        return 2 * len(self.x1) * per_row / multiply_rate(self.device, torch.float64)

    def outer_gradient(self, left: Tensor, right: Tensor) -> Gradients:
        if self.inputs_need_gradient or not self.symmetric:  # Moving one row breaks the grid.
            return super().outer_gradient(left, right)
        pullback = self.pullback()
        self.layout.pull(pullback, self.layout.outer_weights(left, right))
        return pullback.gradients()
