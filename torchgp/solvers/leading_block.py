"""The first step of a block Cholesky factorisation, taken on a few random rows."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchgp.operators.covariance import Covariance
from torchgp.operators.distances import ALL
from torchgp.operators.fused.choice import quickest_tiles
from torchgp.runtime.cholesky import try_cholesky, whiten
from torchgp.runtime.devices import tile_size
from torchgp.runtime.memory import allocate, spans
from torchgp.solvers.system import System


@dataclass(frozen=True)
class LeadingBlock:
    """Rows `x` and the float64 factor of their covariance, noise included.

    A few hundred rows explain most of a smooth kernel's variance. What they leave is far smaller than the kernel, so
    it loses far less to float32, and it is more local, so a few neighbours explain more of it.
    """

    x: Tensor
    factor: Tensor

    @classmethod
    def build(cls, system: System, rows: Tensor, noise: Tensor) -> "LeadingBlock | None":
        """None if those rows' covariance is not positive definite."""
        x = system.x[rows]
        factor, failure = try_cholesky(system.kernel.dense(x, x) + noise[rows].diag())
        return None if failure else cls(x, factor)

    def project(self, kernel: Covariance, x: Tensor) -> Tensor:
        """W = k(x, these rows) L⁻ᵀ. Given their targets, the covariance of other rows is k − W Wᵀ."""
        projected = allocate(len(x), len(self.x), torch.float64, x.device)
        tiles = quickest_tiles(kernel, x, self.x)
        for rows in spans(len(x), tile_size(x.device)):
            projected[rows] = whiten(self.factor, tiles(rows, ALL))
        return projected
