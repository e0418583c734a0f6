"""The solver by which a large table's held-out rows are predicted during the race."""

from dataclasses import dataclass

import torch

from torchgp.approximations.local import LocalRegressions, least_jitter, random_order
from torchgp.approximations.vecchia import SparsePrecision, Vecchia
from torchgp.solvers.base import Factorization, Report
from torchgp.solvers.system import System


@dataclass(frozen=True)
class NearestRows(Vecchia):
    """Vecchia's predictions, with a likelihood in which the rows are independent.

    No prediction needs the training rows' own neighbours, and in many columns their search is quadratic in the rows.
    """

    def factorize(self, system: System) -> SparsePrecision:
        return _DiagonalPrecision(system, LocalRegressions(system, self.local_rows))


class _DiagonalPrecision(SparsePrecision):
    def __init__(self, system: System, predictor: LocalRegressions) -> None:
        Factorization.__init__(self, system, Report(Vecchia.name, jitter=least_jitter(system)))
        self.predictor = predictor
        self.order = random_order(system)
        self.members = torch.arange(system.rows, device=system.device)[:, None]
        self.innovations = (system.diagonal + self.noise).rsqrt()[:, None]
