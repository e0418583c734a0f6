"""Cavities, which are f at each row given all the others, for a problem whose pseudo-observations keep changing."""

import math
from dataclasses import replace
from functools import cache, cached_property

from torch import Tensor

from torchgp.approximations import Vecchia
from torchgp.approximations.local import LocalRegressions
from torchgp.data.dataset import thinned
from torchgp.gaussian.influence import Blocks, Inverse, dense_inverse, inverse_in_blocks, leave_one_out, solver_inverse
from torchgp.gaussian.latent import LatentPosterior
from torchgp.gaussian.moments import Moments
from torchgp.gaussian.problem import GaussianProblem
from torchgp.gaussian.settings import SolveSettings
from torchgp.gaussian.solve import solve_system
from torchgp.solvers.base import Solver
from torchgp.solvers.planning import cost_of
from torchgp.solvers.system import Carryover, System

# Up to here a solver's overhead costs more than its structure could save.
_DENSE_ROWS = 256
_SAMPLED_ROWS = 64
# In posterior deviations: how far twice the neighbours may move a mean, before they are taken.
_SMALL_SHIFT = 0.15
_MOST_DOUBLINGS = 2
_SURROUNDING_ROWS = 512


class Cavities:
    """Those of the solver of the `settings`. The system and the choice of solver are kept from call to call."""

    def __init__(self, settings: SolveSettings, problem: GaussianProblem, share: float = 1) -> None:
        self.settings = replace(settings, progress=False)
        self._system = self.settings.system(problem, share, carryover=Carryover())
        self._solver: Solver | None = None
        rows = problem.unique_count
        is_plain = self._system.split is None and problem.trend.freedom(rows) == rows and not settings.approximate
        is_dense = is_plain and rows <= _DENSE_ROWS
        self._covariance = problem.kernel.dense(self._system.x, self._system.x) if is_dense else None

    def __call__(self, problem: GaussianProblem) -> Moments:
        inverse = None if self._covariance is None else dense_inverse(problem, self._covariance)
        return leave_one_out(problem, inverse or self.inverse(self._solve(problem)), problem.scales)

    def inverse(self, latent: LatentPosterior) -> Inverse:
        return solver_inverse(latent)

    def _solve(self, problem: GaussianProblem) -> LatentPosterior:
        system = replace(self._system, noise=problem.unique.noise)
        still_applies = self._solver is not None and cost_of(self._solver, system) is not None
        latent = solve_system(problem, system, self._solver if still_applies else self.settings.solver)
        self._solver = latent.solver
        return latent


class CavitiesInBlocks(Cavities):
    """Where the solver's own are too dear or too rough, they come from blocks of nearby rows and those around them.

    Conjugate gradients would take a solve for each variance, and keep their own means. Vecchia's likelihood has fewer
    neighbours than its predictions, which the blocks match.
    """

    surrounding_rows = 0
    """Of each block, once there are any."""

    def inverse(self, latent: LatentPosterior) -> Inverse:
        solver = latent.solver
        if not (solver.stochastic or isinstance(solver, Vecchia)):
            return solver_inverse(latent)
        self.surrounding_rows = solver.local_rows if isinstance(solver, Vecchia) else _SURROUNDING_ROWS
        inverse = inverse_in_blocks(latent, self._blocks)
        return inverse._replace(weights=latent.residual_weights()) if solver.stochastic else inverse

    @cached_property
    def _blocks(self) -> Blocks:
        return Blocks.of(self._system, self.surrounding_rows)


def with_enough_neighbours(vecchia: Vecchia, system: System) -> tuple[Vecchia, float]:
    """For predictions, unless the user named their number; and how far twice as many would still move f's means.

    A site may say so little that the usual neighbours leave out much. The mean square of what further rows add to a
    mean is what they take from its variance. The result is in posterior deviations.
    """
    x = thinned(system.x, _SAMPLED_ROWS)

    @cache
    def variances(count: int) -> Tensor:
        return LocalRegressions(system, count).moments(x, system.noise[:, None])[1].clamp(min=1e-300)

    count = vecchia.local_rows
    most = vecchia.prediction_neighbours or count * 2**_MOST_DOUBLINGS
    while True:
        remaining = variances(min(2 * count, system.rows)) / variances(min(count, system.rows))
        shift = math.sqrt((1 - remaining).mean().clamp(min=0))
        if shift < _SMALL_SHIFT or count == most:
            return replace(vecchia, prediction_neighbours=count), shift
        count *= 2
