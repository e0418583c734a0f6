"""Sums and elementwise products of operators that stay exact and lazy.

`linear_operator` multiplies two lazy operators through truncated roots, and decomposes densely when a root is added.
"""

from collections.abc import Sequence
from typing import Any

import torch
from linear_operator import LinearOperator, to_linear_operator
from linear_operator.operators import ConstantMulLinearOperator, DenseLinearOperator, SumLinearOperator
from torch import Tensor

from torchgp.errors import InputError
from torchgp.runtime.autograd import first_order_only
from torchgp.runtime.memory import chunks


class ExactAlgebra(LinearOperator):
    """An operator whose sums and products with others are exact, and have this property in turn."""

    def __add__(self, other: Any) -> LinearOperator:
        if isinstance(other, int | float) and other == 0:
            return self
        if not isinstance(other, LinearOperator):
            other = torch.as_tensor(other, dtype=self.dtype, device=self.device)
            other = to_linear_operator(other.expand(torch.broadcast_shapes(other.shape, self.shape)))
        return ExactSum(self, other)

    def add_diagonal(self, diag: Tensor) -> LinearOperator:
        return self + LinearOperator.add_diagonal(self, diag)._diag_tensor

    def _mul_constant(self, other: Tensor) -> LinearOperator:
        return ExactMultiple(self, other)

    def _mul_matrix(self, other: LinearOperator) -> LinearOperator:
        shape = torch.broadcast_shapes(self.shape, other.shape)
        if isinstance(other, DenseLinearOperator):
            other = to_linear_operator(other.to_dense().expand(shape))
        if not self.matrix_shape == other.matrix_shape == shape[-2:]:
            raise InputError(f"Operators of shapes {tuple(self.shape)} and {tuple(other.shape)} do not multiply.")
        return ExactProduct(*(factor if factor.shape == shape else factor.expand(shape) for factor in (self, other)))

    def __pow__(self, exponent: int) -> LinearOperator:
        if not isinstance(exponent, int) or exponent < 1:
            raise InputError(f"An operator's elementwise power must be a whole number of at least 1, not {exponent!r}.")
        return self if exponent == 1 else self * self ** (exponent - 1)


class ExactSum(ExactAlgebra, SumLinearOperator):
    pass


class ExactMultiple(ExactAlgebra, ConstantMulLinearOperator):
    pass


class ExactProduct(ExactAlgebra):
    """The elementwise product of two operators, formed a strip of rows at a time."""

    def __init__(self, left: LinearOperator, right: LinearOperator) -> None:
        super().__init__(left, right)
        self.left = left
        self.right = right

    def _size(self) -> torch.Size:
        return self.left.shape

    def _transpose_nonbatch(self) -> LinearOperator:
        return ExactProduct(self.left.mT, self.right.mT)

    def _getitem(self, *index: Any) -> LinearOperator:
        return ExactProduct(self.left._getitem(*index), self.right._getitem(*index))

    def _get_indices(self, *index: Tensor) -> Tensor:
        return self.left._get_indices(*index) * self.right._get_indices(*index)

    def _diagonal(self) -> Tensor:
        return self.left._diagonal() * self.right._diagonal()

    def to_dense(self) -> Tensor:
        return self.left.to_dense() * self.right.to_dense()

    def _strips(self) -> list[slice]:
        return chunks(self.shape[-2], self.shape[-1], self.device)

    def _matmul(self, rhs: Tensor) -> Tensor:
        strips = [self[..., rows, :].to_dense() @ rhs for rows in self._strips()]
        return torch.cat(strips, dim=-min(2, rhs.ndim))

    def _bilinear_derivative(self, left_vecs: Tensor, right_vecs: Tensor) -> tuple[Tensor | None, ...]:
        leaves = [tensor.detach().requires_grad_(tensor.requires_grad) for tensor in self.representation()]
        for rows in self._strips():
            with torch.enable_grad():
                strip = self.representation_tree()(*leaves)[..., rows, :].to_dense()
                (strip * (left_vecs[..., rows, :] @ right_vecs.mT).detach()).sum().backward()
        inputs = [*self.representation(), left_vecs, right_vecs]
        return first_order_only([leaf.grad for leaf in leaves], inputs, "A lazy product, unlike to_dense(),")


class Repeated(ExactAlgebra):
    """One matrix along batch dimensions. `linear_operator` would add them to an operator's inputs and parameters."""

    def __init__(self, matrix: LinearOperator, *, batch: torch.Size) -> None:
        super().__init__(matrix, batch=batch)
        self.matrix = matrix
        self.batch = batch

    def _size(self) -> torch.Size:
        return self.batch + self.matrix.shape

    def _expand_batch(self, batch_shape: Sequence[int]) -> LinearOperator:
        return self.matrix._expand_batch(self._like_batch().expand(*batch_shape).shape)

    def _unsqueeze_batch(self, dim: int) -> LinearOperator:
        return self.matrix._expand_batch(self._like_batch().unsqueeze(dim).shape)

    def _permute_batch(self, *dims: int) -> LinearOperator:
        return self.matrix._expand_batch(self._like_batch().permute(dims).shape)

    def _like_batch(self) -> Tensor:
        return torch.empty((), device=self.device).expand(self.batch)

    def _transpose_nonbatch(self) -> LinearOperator:
        return Repeated(self.matrix.mT, batch=self.batch)

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> LinearOperator:
        return self.matrix._getitem(row_index, col_index)._expand_batch(self._like_batch()[batch_indices].shape)

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        return self.matrix._get_indices(*torch.broadcast_tensors(row_index, col_index, *batch_indices)[:2])

    def _diagonal(self) -> Tensor:
        return self.matrix._diagonal().expand(*self.batch, -1)

    def to_dense(self) -> Tensor:
        return self.matrix.to_dense().expand(self.shape)

    def _broadcast(self, vectors: Tensor, *others: Tensor) -> Tensor:
        batch = torch.broadcast_shapes(self.batch, *(matrix.shape[:-2] for matrix in (vectors, *others)))
        return vectors.expand(batch + vectors.shape[-2:])

    def _matmul(self, rhs: Tensor) -> Tensor:
        return self._broadcast(self.matrix._matmul(rhs)).contiguous()

    def _bilinear_derivative(self, left_vecs: Tensor, right_vecs: Tensor) -> tuple[Tensor | None, ...]:
        left = self._broadcast(left_vecs, right_vecs)
        right = self._broadcast(right_vecs, left_vecs)
        return self.matrix._bilinear_derivative(left, right)
