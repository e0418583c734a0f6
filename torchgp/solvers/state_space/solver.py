"""The options and the cost of the state-space solver."""

from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from torchgp.errors import InputError, Option
from torchgp.runtime import engines
from torchgp.runtime.compiler import compiler_is_installed, missing_compiler
from torchgp.runtime.devices import CPU, multiply_rate
from torchgp.solvers.base import Cost, Solver
from torchgp.solvers.posterior_mean import PosteriorMean
from torchgp.solvers.state_space.chain import Chain, form_of
from torchgp.solvers.state_space.factor import StateFactor
from torchgp.solvers.state_space.posterior_mean import StateSpaceMean
from torchgp.solvers.state_space.stride import stride_for
from torchgp.solvers.system import System

# A share of the wait for numba. It keeps so few rows on the dense solver, and they never import numba.
_START_FLOPS = 1.6e9
_FEW_ROWS = 1000
_COUNTED_ROWS = 3000
"""Minibatches would save no more than a constant factor, so training's choice counts no more rows than these."""


@dataclass(frozen=True)
class StateSpace(Solver):
    """Exact for kernels with a state of m numbers along one input column: about n m² flops, on the host.

    They are half-integer `Matern`, `Oscillator`, `Wiener`, `BrownianBridge`, `Periodic`, `Cosine`, `Harmonics`,
    `Constant`, `Shift`, `Linear` and `Polynomial`, with their sums, products and powers.
    """

    name: ClassVar[str] = "state-space"
    needs: ClassVar[str] = (
        "It needs numba, and a sum or product of half-integer Matern, Oscillator, Wiener, Periodic, Cosine, Constant "
        "and Linear kernels along one column. "
    )

    def cost(self, system: System) -> Cost | None:
        if (form := form_of(system)) is None or not compiler_is_installed():
            return None
        n = system.rows
        m = form.size
        if n > _FEW_ROWS and missing_compiler():
            return None
        # As so many flops of a multiply, which is far quicker than these loops.
        step = 3000 + 30 * m * (m + len(form.entries))
        passes = n
        held = form.plane_count + m * (1 if form.steady else 3) + 6
        if system.gradient:
            passes += 3 * n
            held *= 2
        elif system.variances:
            passes += 3 * n + 30 * system.variances
        numbers = n * (held + 2 * m * (m + 1) / stride_for(m)) + (stride_for(m) + 20) * m * m
        seconds = (_START_FLOPS + passes * step) / multiply_rate(CPU, system.noise.dtype)
        return Cost(seconds, 8 * numbers, size=min(n, _COUNTED_ROWS) * step)

    def factorize(self, system: System) -> StateFactor:
        cost = self.cost(system)
        assert cost is not None
        system.require(cost.memory, f"The states of {system.rows:,} rows")
        if reason := missing_compiler():
            raise InputError(f"The state-space solver needs numba, but {reason}. Use {Option('solver', 'auto')}.")
        engines.current().loops = "numba"
        return StateFactor(system, self.name)

    def posterior_mean(self, system: System, tensors: dict[str, Tensor]) -> PosteriorMean:
        if missing_compiler():  # The saved weights still give the means.
            return super().posterior_mean(system, tensors)
        return StateSpaceMean(system, tensors["weights"], chain=Chain(system))
