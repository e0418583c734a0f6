"""Fast variances. Conditioning on fewer rows can only leave more variance, so a subset gives an upper bound."""

import functools
from collections.abc import Callable
from typing import cast

import torch
from torch import Tensor

from torchgp.errors import NumericalError
from torchgp.inputs import join_rows
from torchgp.operators import neighbourhoods
from torchgp.operators.functionals import Functionals
from torchgp.operators.fused.choice import quickest_tiles
from torchgp.operators.neighbours import nearest
from torchgp.runtime.randomness import Random
from torchgp.solvers.base import Factorization, Solver
from torchgp.solvers.leading_block import LeadingBlock
from torchgp.solvers.split import AroundFeatures, WithFeatures, around_features
from torchgp.solvers.system import System

NEIGHBOURS = 128
_LEADING_ROWS = 512


def bound_seconds(system: System) -> float:
    """The nominal time for one row."""
    return system.seconds(2 * NEIGHBOURS**2 * (_LEADING_ROWS + NEIGHBOURS), NEIGHBOURS**2 + system.rows / 4)


class VarianceBound:
    """Each row's variance given its nearest training rows and a random leading block, the same for all rows."""

    def __init__(self, system: System, jitter: float) -> None:
        self.system = system
        # More noise keeps the bound, and this little keeps every block positive definite.
        self.noise = system.noise + max(jitter, 1e-10) * system.diagonal
        count = max(1, min(_LEADING_ROWS, system.rows // 2, int(0.1 * system.budget) // (8 * system.rows)))
        order = Random(system.seed, system.device).subset(system.rows, system.rows)
        leading = LeadingBlock.build(system, order[:count], self.noise)
        if leading is None:
            raise NumericalError("The covariance matrix is not finite and positive definite.")
        self.leading = leading
        self.x = system.x[order[count:]]
        self.noise = self.noise[order[count:]]
        self.projected = leading.project(system.kernel, self.x)

    def __call__(self, x: Tensor) -> Tensor:
        kernel = self.system.kernel
        bounds = self.noise.new_empty(len(x))
        found = nearest(kernel, self.x, x, NEIGHBOURS)
        for rows in neighbourhoods.batches(len(x), NEIGHBOURS, x.device, len(self.leading.x)):
            members = found[rows]
            projected = self.leading.project(kernel, x[rows])
            both = join_rows(x[rows], self.x[members.flatten()])
            queries = both[: len(members), None]
            near = both[len(members) :].unflatten(0, members.shape)
            shared = self.projected.index_select(0, members.flatten()).unflatten(0, members.shape)
            blocks = quickest_tiles(kernel, near, near, entries=len(x) * NEIGHBOURS**2)
            factors = neighbourhoods.factorise(blocks, members, self.noise[members], shared)
            cross = kernel.dense(queries, near).baddbmm_(projected[:, None], shared.mT, alpha=-1)
            local = torch.linalg.solve_triangular(factors, cross.mT, upper=False)
            bounds[rows] = kernel.diagonal(x[rows]) - projected.square().sum(1) - local.square().sum((1, 2))
        return bounds


def variance_bound(
    system: System, solver: Solver, jitter: float, factorization: Callable[[], Factorization]
) -> Callable[[Tensor], Tensor]:
    """The bound for a system. Features that are set apart add their exact share."""
    solver = around_features(solver, system)
    if not isinstance(solver, AroundFeatures):
        return VarianceBound(system, jitter)
    rest = VarianceBound(solver.rest(system), jitter)
    return functools.partial(_with_features, rest, cast(WithFeatures, factorization()))


def _with_features(rest: VarianceBound, factorization: WithFeatures, x: Tensor) -> Tensor:
    return rest(x) + factorization.feature_variance(Functionals(x))
