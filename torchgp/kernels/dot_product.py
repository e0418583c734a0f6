"""Kernels with a finite feature map."""

from typing import Any

import torch
from torch import Tensor

from torchgp.kernels.base import Kernel
from torchgp.parameters import Value


class Constant(Kernel):
    """k = variance: an unknown offset. It is what a number stands for in a sum or a product, strings included."""

    batched = True
    stationary = True

    def __init__(self, variance: Value = None, **options: Any) -> None:
        super().__init__(variance=variance, **options)

    def evaluate(self, x1: Tensor, x2: Tensor) -> Tensor:
        return x1.new_ones(*x1.shape[:-1], x2.shape[-2], dtype=torch.float64)

    def unit_coordinates(self, x: Tensor) -> Tensor:
        return x[..., :0].double()

    def unit_features(self, x: Tensor) -> Tensor:
        return x.new_ones(*x.shape[:-1], 1, dtype=torch.float64)

    def unit_feature_count(self, dimensions: int) -> int:
        return 1


class Linear(Kernel):
    """k = variance · x · x' (book, section 4.2.2): a plane through the origin. Add a `Constant` for an intercept."""

    batched = True

    def evaluate(self, x1: Tensor, x2: Tensor) -> Tensor:
        return x1 @ x2.mT

    def unit_features(self, x: Tensor) -> Tensor:
        return x

    def unit_feature_count(self, dimensions: int) -> int:
        return dimensions
