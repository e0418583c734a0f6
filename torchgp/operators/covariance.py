"""All that operators and solvers know of a kernel."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from torchgp.operators.distances import Index

Tiles = Callable[[Index, Index], Tensor]
Against = Callable[[Tensor], Tiles]


class Covariance(Protocol):
    """`kernels.Kernel` documents each method."""

    def tiles(self, x1: Tensor, x2: Tensor, dtype: torch.dtype = ...) -> Tiles: ...
    def against(self, x2: Tensor, dtype: torch.dtype = ...) -> Against: ...
    def dense(self, x1: Tensor, x2: Tensor) -> Tensor: ...
    def diagonal(self, x: Tensor) -> Tensor: ...
    def coordinates(self, x: Tensor) -> Tensor | None: ...


@dataclass(frozen=True)
class Source:
    """A private snapshot of a kernel, boxed so that `linear_operator` neither copies nor casts it.

    Attributes:
        leaves: The parameters of the snapshot, of which `kernel` may be a part.
        check: Raises if autograd would miss part of the gradient; for the inputs too, if it is given True.
    """

    kernel: Covariance
    leaves: tuple[Tensor, ...] = ()
    check: Callable[[bool], object] = bool
