"""The log-determinant and its gradient, from random probes z whose covariance is the preconditioner P.

log |A| = log |P| + tr log(P⁻¹A), and only the trace is estimated.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchgp.operators.pullback import Gradients
from torchgp.solvers.cg.iteration import Goal, Run, relative_residual
from torchgp.solvers.cg.preconditioner import Preconditioner
from torchgp.solvers.cg.products import shared_outer_gradient
from torchgp.solvers.system import System

_TOLERANCE = 1e-4


def with_probes(rhs: Tensor, tolerances: Tensor, probes: Tensor, preconditioner: Preconditioner) -> tuple[Tensor, Goal]:
    """The columns of `rhs` and then the probes, with the goal of one run on them all."""
    columns = torch.cat([rhs, probes], 1)
    tolerances = torch.cat([tolerances, rhs.new_full(probes.shape[1:], _TOLERANCE)])
    plain = relative_residual(columns, tolerances)
    # The quadrature's error goes with the preconditioned residual, so probes must bring that down too.
    allowed = tolerances.square() * (columns * preconditioner(columns)).sum(0)
    allowed[: rhs.shape[1]] = math.inf

    def goal(numbers: Tensor, solution: Tensor, residual: Tensor, energy: Tensor) -> Tensor:
        return plain(numbers, solution, residual, energy).maximum((energy / allowed[numbers]).abs().sqrt())

    return columns, goal


@dataclass(frozen=True)
class SolvedProbes:
    """`preconditioned` is P⁻¹z, and `solved` is A⁻¹z."""

    preconditioned: Tensor
    solved: Tensor
    log_determinant: float
    standard_error: float

    @classmethod
    def of(cls, run: Run, first: int, preconditioner: Preconditioner) -> "SolvedProbes":
        """From a finished run, whose columns from `first` on are the probes."""
        probes = run.rhs[:, first:]
        preconditioned = preconditioner(probes)
        lengths = (probes * preconditioned).sum(0).tolist()
        traces = np.array([length * run.log_quadrature(column) for column, length in enumerate(lengths, first)])
        estimate = preconditioner.log_determinant + traces.mean()
        error = traces.std(ddof=1) / math.sqrt(len(traces))
        return cls(preconditioned, run.solution[:, first:], float(estimate), float(error))

    def gradient(
        self, system: System, preconditioner: Preconditioner, left: Tensor, right: Tensor, weight: float
    ) -> tuple[Gradients, Tensor]:
        """A⁻¹ = P⁻¹ + E[(A⁻¹z − P⁻¹z)(P⁻¹z)ᵀ]. P⁻¹ enters exactly, so only the small rest is noisy."""
        left = torch.cat([left, (self.solved - self.preconditioned) * (weight / self.solved.shape[1])], 1)
        right = torch.cat([right, self.preconditioned], 1)
        root = preconditioner.inverse_root()
        parts = zip(
            shared_outer_gradient(system, left, right),
            system.operator.gradient(preconditioner.sparse_terms()),
            shared_outer_gradient(system, root, root),
            strict=True,
        )
        totals = tuple(
            None if rest is None or sparse is None or low is None else system.ranks.sum(rest + weight * (sparse - low))
            for rest, sparse, low in parts
        )
        inverse_diagonal = preconditioner.sparse_diagonal() - root.norm(dim=1).square()
        return totals, (left * right).sum(1) + weight * inverse_diagonal
