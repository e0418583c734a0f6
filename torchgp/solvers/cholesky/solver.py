"""The Cholesky solver, and its choice of precision."""

from dataclasses import dataclass
from typing import ClassVar, Literal

import torch
from torch import Tensor

from torchgp.errors import NumericalError, Option, unknown_name
from torchgp.runtime.devices import has_fast_float64
from torchgp.solvers.base import Cost, Factorization, Report, Solver
from torchgp.solvers.cholesky.dense import DenseFactor
from torchgp.solvers.cholesky.mixed import InsufficientPrecision, MixedFactor, most_leading_rows
from torchgp.solvers.system import System
from torchgp.solvers.triangle import Triangle, panel_rows, triangle_entries

FLOAT64_ROWS = 12_000
_PRECISIONS = ("auto", "float64", "mixed")


def _iterative() -> str:
    return f"{Option('solver', 'cg')} with {Option('variance', 'fast')}"


def _cost(system: System, mixed: bool) -> Cost:
    n = system.rows
    leading = most_leading_rows(system.rows)
    flops = n**3 / 3 * (3 if system.gradient else 1) + n**2 * system.variances
    entries = n**2 * (2 if system.gradient else 0.5) + n * system.variances
    # One more panel covers the temporaries, and a batch of predictions shrinks to what is left.
    stored = triangle_entries(n, system.device) + n * min(n, panel_rows(n, system.device))
    if not mixed:
        return Cost(system.seconds(flops, entries), 8 * stored, size=n**3)
    seconds = system.seconds(flops, dtype=torch.float32) + system.seconds(n**2 * leading / 4, entries + 1.5 * n**2)
    return Cost(seconds, 4 * stored + 8 * n * leading)


@dataclass(frozen=True)
class Cholesky(Solver):
    """A direct factorisation (book, algorithm 2.1) of the lower triangle alone: n³/3 flops, and 2n² or 4n² bytes.

    Args:
        precision: "mixed" is a float32 factor with float64 refinement, checked on a sample of variances. "auto" is
            mixed where only it fits, and above 12,000 rows unless the device is a GPU with fast float64. If the check
            fails it goes back to float64, and the report says so. Gradients always use float64.
    """

    name: ClassVar[str] = "cholesky"

    precision: Literal["auto", "float64", "mixed"] = "auto"

    def __post_init__(self) -> None:
        if self.precision not in _PRECISIONS:
            raise unknown_name("precision", self.precision, _PRECISIONS)

    @property
    def quicker(self) -> str:
        return f"{_iterative()}, or {super().quicker}"

    def _mixed(self, system: System) -> bool:
        if system.gradient:
            return False
        if self.precision != "auto":
            return self.precision == "mixed"
        quicker = system.rows > FLOAT64_ROWS and not has_fast_float64(system.device)
        return quicker or _cost(system, mixed=False).memory > system.budget

    def cost(self, system: System) -> Cost:
        return _cost(system, self._mixed(system))

    def factorize(self, system: System) -> Factorization:
        job = f"Cholesky on {system.rows:,} rows"
        remedy = f"Use {Option('solver', 'cg')}, or raise {Option('memory_limit')}."
        system.require(self.cost(system).memory, job, remedy)
        if not self._mixed(system):
            return DenseFactor.build(system)
        cost = _cost(system, mixed=False)
        try:
            return MixedFactor.build(system, last_resort=self.precision == "mixed" or cost.memory > system.budget)
        except InsufficientPrecision as failure:
            why = str(failure)  # Leaving the handler frees the float32 factor.
        if self.precision == "mixed":
            raise NumericalError(f"A mixed-precision factor is not enough: {why}. Use precision='auto' or 'float64'.")
        system.require(cost.memory, f"{job} in float64, since {why},", remedy)
        system.announce(f"{job} in float64, since {why},", cost.seconds, _iterative())
        return DenseFactor.build(system, f"fell back to float64, since {why}")

    def restore(self, system: System, report: Report, tensors: dict[str, Tensor]) -> Factorization:
        if "order" in tensors:
            return MixedFactor.restore(system, report, tensors)
        if "panel.0" in tensors:
            return DenseFactor(system, report, Triangle.restore("panel", tensors))
        return self.factorize(system)
