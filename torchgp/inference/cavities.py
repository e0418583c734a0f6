"""Cavities, which are f at each row given all the others, for a problem whose pseudo-observations keep changing."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchgp.approximations import Vecchia
from torchgp.approximations.local import LocalRegressions
from torchgp.gaussian.influence import inverse_in_blocks, leave_one_out
from torchgp.gaussian.latent import LatentPosterior
from torchgp.gaussian.moments import Moments
from torchgp.gaussian.problem import GaussianProblem
from torchgp.gaussian.settings import SolveSettings
from torchgp.gaussian.solve import solve, solve_system
from torchgp.operators.groups import RowGroups
from torchgp.solvers.base import Solver
from torchgp.solvers.planning import cost_of
from torchgp.solvers.system import Carryover, System

_SAMPLED_ROWS = 64
# In posterior deviations: how far twice the neighbours may move a mean, before they are taken.
_SMALL_SHIFT = 0.15
_MOST_DOUBLINGS = 2
_SURROUNDING_ROWS = 512


class Cavities:
    """Those of the solver of the `settings`. The operator and the choice of solver are kept from call to call."""

    def __init__(self, settings: SolveSettings, share: float = 1) -> None:
        self.settings = replace(settings, progress=False)
        self.share = share
        self._system: System | None = None
        self._solver: Solver | None = None

    def __call__(self, problem: GaussianProblem) -> Moments:
        return leave_one_out(self.solve(problem))

    def solve(self, problem: GaussianProblem) -> LatentPosterior:
        system = self._system and replace(self._system, noise=problem.unique.noise)
        if system is not None and self._solver is not None and cost_of(self._solver, system) is not None:
            return solve_system(problem, system, self._solver)
        latent = solve(problem, self.settings, self.share, Carryover())
        self._system = latent.system
        self._solver = latent.solver
        return latent


class CavitiesInBlocks(Cavities):
    """Where the solver's own are too dear or too rough, they come from blocks of nearby rows and those around them.

    Conjugate gradients would take a solve for each variance, and keep their own means. Vecchia's likelihood has fewer
    neighbours than its predictions, which the blocks match.
    """

    def __init__(self, settings: SolveSettings, share: float) -> None:
        super().__init__(settings, share)
        self.surrounding_rows = 0
        self._groups: RowGroups | None = None
        self._members: Tensor | None = None

    def __call__(self, problem: GaussianProblem) -> Moments:
        latent = self.solve(problem)
        solver = latent.solver
        if not (solver.stochastic or isinstance(solver, Vecchia)):
            return leave_one_out(latent)
        if self._groups is None or self._members is None:
            self.surrounding_rows = solver.local_rows if isinstance(solver, Vecchia) else _SURROUNDING_ROWS
            self._groups = RowGroups(problem.kernel, latent.system.x, max(4, self.surrounding_rows // 2))
            numbers = torch.arange(len(self._groups.groups), device=latent.system.device)
            self._members = self._groups.members(numbers, self.surrounding_rows, surrounding=True)
        inverse = inverse_in_blocks(latent, self._members, self._groups.groups.shape[1])
        if solver.stochastic:
            inverse = inverse._replace(weights=latent.residual_weights())
        return leave_one_out(latent, inverse)


def with_enough_neighbours(vecchia: Vecchia, system: System) -> tuple[Vecchia, float]:
    """For predictions, unless the user named their number; and how far twice as many would still move f's means.

    A site may say so little that the usual neighbours leave out much. The mean square of what further rows add to a
    mean is what they take from its variance. The result is in posterior deviations.
    """
    x = system.x[:: -(-system.rows // _SAMPLED_ROWS)]

    def variances(count: int) -> Tensor:
        return LocalRegressions(system, count).moments(x, system.noise[:, None])[1].clamp(min=1e-300)

    count = vecchia.local_rows
    most = vecchia.prediction_neighbours or count * 2**_MOST_DOUBLINGS
    with_fewer = variances(count)
    while True:
        with_more = variances(2 * count)
        shift = math.sqrt((1 - with_more / with_fewer).mean().clamp(min=0))
        if shift < _SMALL_SHIFT or count == most:
            return replace(vecchia, prediction_neighbours=count), shift
        count *= 2
        with_fewer = with_more
