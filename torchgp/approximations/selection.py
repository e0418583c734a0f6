"""How long training keeps the discrete choices that approximations make."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from torchgp.solvers.system import System

_STEPS_KEPT = 10


@dataclass
class _Choice:
    rows: Tensor | None = None
    uses: int = 0


def kept_in_training(system: System, choose: Callable[[], Tensor]) -> Tensor:
    """A choice that depends on the hyperparameters. Training renews it only now and then, as they drift."""
    kept = _Choice() if system.carryover is None else system.carryover.slot(_Choice)
    if kept.rows is None or kept.uses % _STEPS_KEPT == 0:
        kept.rows = choose()
    kept.uses += 1
    return kept.rows
