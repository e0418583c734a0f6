"""K = Σ Bⱼ ⊗ Kⱼ for correlated outputs, on the (row, output) pairs that have a target.

A pair is a row of inputs followed by its output's number, and by the row's own number if the outputs share noise.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchgp.operators.covariance import Covariance
from torchgp.operators.low_rank import Split
from torchgp.operators.structured import ENTRY_FLOPS, StructuredOperator
from torchgp.operators.tiled import KernelOperator
from torchgp.runtime.devices import multiply_rate


def output_numbers(column: Tensor) -> Tensor:
    """Rounded, since checks of a user's kernel move every column a little."""
    return column.detach().round().long()


class Component(NamedTuple):
    """The matrix of a multiple of the kernel on rows of inputs. `log_scale` is the leaf for that factor's logarithm."""

    operator: KernelOperator
    split: Split | None
    log_scale: Tensor


class KernelOnPairs(ABC):
    """A kernel on pairs, of `count` outputs and `dimensions` inputs."""

    count: int
    dimensions: int

    @abstractmethod
    def latent_kernels(self) -> list[tuple[Covariance, Tensor]]:
        """Each kernel on inputs, with a root of its B."""

    @abstractmethod
    def shared_noise(self, rows: Tensor) -> tuple[Tensor, Tensor] | None:
        """A factor (n,) for these rows of inputs, and the (T, T) covariance that it multiplies."""

    @abstractmethod
    def matrix(self, kernel: Covariance, x1: Tensor, x2: Tensor | None) -> KernelOperator:
        """That of one of the kernels on inputs, with whatever structure it has."""

    @abstractmethod
    def component(self, x: Tensor, scale: float, noise: Tensor, trains: bool) -> Component:
        """Of the first kernel on inputs, times `scale`."""


@dataclass
class OutputPairs:
    """Consecutive pairs with the same inputs and rising outputs make a row. `places` index the rows x outputs table."""

    kernel: KernelOnPairs
    rows: Tensor
    places: Tensor
    rotation: Any = None
    """Kept for the solver that separates the outputs."""

    @classmethod
    def of(cls, kernel: KernelOnPairs, pairs: Tensor) -> "OutputPairs":
        pairs = pairs.detach()
        column = kernel.dimensions
        outputs = output_numbers(pairs[:, column])
        changes = pairs[1:] != pairs[:-1]
        changes[:, column] = outputs[1:] <= outputs[:-1]
        starts = torch.nn.functional.pad(changes.any(1), (1, 0), value=True)
        return cls(kernel, pairs[starts, :column], (starts.cumsum(0) - 1) * kernel.count + outputs)

    @property
    def complete(self) -> bool:
        return len(self.places) == len(self.rows) * self.kernel.count

    @cached_property
    def matrices(self) -> list[KernelOperator]:
        return [self.kernel.matrix(kernel, self.rows, None) for kernel, _ in self.kernel.latent_kernels()]

    def table(self, values: Tensor) -> Tensor:
        """From (pairs, k) to (rows, outputs, k), with 0 in the gaps."""
        table = values.new_zeros(len(self.rows) * self.kernel.count, values.shape[1])
        return table.index_copy_(0, self.places, values).unflatten(0, (len(self.rows), self.kernel.count))


class CoregionalizedOperator(StructuredOperator[OutputPairs]):
    """x2 are the layout's pairs. A product forms each kernel's entries once, and not once for each output."""

    structure = "outputs"

    def reserve(self, budget: int) -> int:
        matrices = self.layout.matrices
        return sum(matrix.reserve(budget // len(matrices)) for matrix in matrices)

    def against(self, x: Tensor) -> KernelOperator:
        shares_noise = (x[:, self.layout.kernel.dimensions + 1 :] >= 0).any()
        return super().against(x) if shares_noise or not len(x) else self.laid_out(x, self.x2, self.layout)

    def product(self, rhs: Tensor) -> Tensor:
        pairs = self.layout
        kernel = self.layout.kernel
        asked = pairs if self.symmetric else OutputPairs.of(kernel, self.x1)
        table = pairs.table(rhs.double())
        total = table.new_zeros(len(asked.rows), *table.shape[1:])
        for matrix, (_, root) in zip(pairs.matrices, kernel.latent_kernels(), strict=True):
            matrix = matrix if self.symmetric else matrix.against(asked.rows)
            total += matrix.product((root @ root.T @ table).flatten(1)).view_as(total)
        if self.symmetric and (shared := kernel.shared_noise(pairs.rows)) is not None:
            total += shared[0][:, None, None] * (shared[1] @ table)
        return total.flatten(0, 1)[asked.places].to(rhs.dtype)

    def product_seconds(self) -> float:
        count = self.layout.kernel.count
        rate = multiply_rate(self.device, torch.float64)
        tiled = len(self.layout.rows) ** 2 * (ENTRY_FLOPS / 4 + 2 * count) / rate
        return sum(
            matrix.product_seconds() * max(1, count / 4) if isinstance(matrix, StructuredOperator) else tiled
            for matrix in self.layout.matrices
        )
