"""Sums and elementwise products of operators that stay exact and lazy.

`linear_operator` multiplies two lazy operators through truncated roots, and decomposes densely when a root is added.
"""

from typing import Any

import torch
from linear_operator import LinearOperator, to_linear_operator
from linear_operator.operators import ConstantMulLinearOperator, DenseLinearOperator, SumLinearOperator
from torch import Tensor

from torchgp.errors import InputError
from torchgp.runtime.devices import tile_size
from torchgp.runtime.memory import spans


class ExactAlgebra(LinearOperator):
    """An operator whose sums and products with others are exact, and have this property in turn."""

    def __add__(self, other: Any) -> LinearOperator:
        if isinstance(other, int | float) and other == 0:
            return self
        if not isinstance(other, LinearOperator):
            other = to_linear_operator(torch.as_tensor(other, dtype=self.dtype, device=self.device).expand(self.shape))
        return ExactSum(self, other)

    def add_diagonal(self, diag: Tensor) -> LinearOperator:
        return self + LinearOperator.add_diagonal(self, diag)._diag_tensor

    def _mul_constant(self, other: Tensor) -> LinearOperator:
        return ExactMultiple(self, other)

    def _mul_matrix(self, other: LinearOperator) -> LinearOperator:
        if other.shape != self.shape:
            if not isinstance(other, DenseLinearOperator):
                raise InputError(f"Operators of shapes {tuple(self.shape)} and {tuple(other.shape)} do not multiply.")
            other = to_linear_operator(other.to_dense().expand(self.shape))
        return ExactProduct(self, other)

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
        self.left, self.right = left, right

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
        return list(spans(self.shape[-2], max(1, 4 * tile_size(self.device) ** 2 // max(1, self.shape[-1]))))

    def _matmul(self, rhs: Tensor) -> Tensor:
        strips = [self[..., rows, :].to_dense() @ rhs for rows in self._strips()]
        return torch.cat(strips, dim=-min(2, rhs.ndim))

    def _bilinear_derivative(self, left_vecs: Tensor, right_vecs: Tensor) -> tuple[Tensor | None, ...]:
        leaves = [tensor.detach().requires_grad_(tensor.requires_grad) for tensor in self.representation()]
        for rows in self._strips():
            with torch.enable_grad():
                strip = self.representation_tree()(*leaves)[..., rows, :].to_dense()
                (strip * (left_vecs[..., rows, :] @ right_vecs.mT).detach()).sum().backward()
        return tuple(leaf.grad for leaf in leaves)
