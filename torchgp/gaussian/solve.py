"""From a Gaussian problem to its posterior."""

import time
from dataclasses import replace
from typing import NamedTuple

import torch

from torchgp.gaussian.checks import check_basis, check_jitter, misses_noise_free_rows
from torchgp.gaussian.latent import LatentPosterior
from torchgp.gaussian.problem import GaussianProblem
from torchgp.gaussian.settings import SolveSettings
from torchgp.runtime import engines
from torchgp.solvers.base import Extendable, Factorization, Solution, Solver
from torchgp.solvers.planning import cost_of, with_more_rows, with_solver
from torchgp.solvers.system import System

# A new row that joined an old input would change the factor. So it stays apart, while that grows the matrix by less.
_MOST_GROWTH = 1.1


class _Solved(NamedTuple):
    problem: GaussianProblem
    system: System
    solver: Solver
    factorization: Factorization
    solution: Solution


@torch.no_grad()
def solve(problem: GaussianProblem, settings: SolveSettings, share: float = 1) -> LatentPosterior:
    """Factorise A, within a `share` of the memory, and solve for the weights A⁻¹ y."""
    return solve_system(problem, settings.system(problem, share), settings.solver)


@torch.no_grad()
def solve_system(problem: GaussianProblem, system: System, solver: Solver | None) -> LatentPosterior:
    """`solve`, given the problem's `system`."""
    began = time.perf_counter()
    with engines.recording() as record:
        solved = _afresh(problem, system, solver)
    return _posterior(solved, record, began)


@torch.no_grad()
def solve_with_more_rows(
    problem: GaussianProblem, settings: SolveSettings, share: float, earlier: LatentPosterior | None
) -> LatentPosterior:
    """`solve`, where a named solver that does not apply to the new rows gives way to the automatic choice.

    The factor of an `earlier` posterior, whose rows and noise are the first of this problem's, grows if it can.
    """
    began = time.perf_counter()
    system = settings.system(problem, share)
    solver = settings.solver
    note = ""
    solved = None
    with engines.recording() as record:
        if solver is not None and cost_of(solver, system) is None:
            note = f"{solver.name} does not apply with the new rows; "
            solver = None
        elif earlier is not None and earlier.has_factor:
            solved = _extended(earlier, problem, system, settings, share)
        solved = solved or _afresh(problem, system, solver)
    return _posterior(solved, record, began, note)


def _solve_targets(problem: GaussianProblem, factorization: Factorization) -> Solution:
    rhs = problem.right_hand_side()
    check_jitter(factorization, rhs[:, 0] / problem.scales[0])
    return factorization.fit(rhs)


def _afresh(problem: GaussianProblem, system: System, solver: Solver | None) -> _Solved:
    return _Solved(
        problem, system, *with_solver(system, solver, lambda factorization: _solve_targets(problem, factorization))
    )


def _extended(
    earlier: LatentPosterior, problem: GaussianProblem, system: System, settings: SolveSettings, share: float
) -> _Solved | None:
    if problem.replicates is not None and isinstance(earlier.factorization, Extendable):
        apart = problem.merged_by(earlier.problem.unique.index_with(problem.x))
        if apart.unique_count > _MOST_GROWTH * problem.unique_count:
            return None
        if apart.unique_count > problem.unique_count:
            problem = apart
            system = settings.system(apart, share)
    may_change = settings.solver is None
    factorization = with_more_rows(earlier.factorization, earlier.weights, earlier.solver, system, may_change)
    if factorization is None:
        return None
    solution = system.surviving_oom(lambda: _solve_targets(problem, factorization))
    return _Solved(problem, system, earlier.solver, factorization, solution)


def _posterior(solved: _Solved, record: engines.Engines, began: float, note: str = "") -> LatentPosterior:
    problem, system, solver, factorization, solution = solved
    reason = note + (factorization.report.reason or "rows were added")
    if record.unfused and record.loops == "torch":
        reason += f"; no fused loops, since {record.unfused}"
    report = replace(
        factorization.report,
        reason=reason,
        iterations=len(solution.residuals),
        residuals=solution.residuals,
        seconds=time.perf_counter() - began,
        loops=record.loops,
    )
    gram = problem.unique.gram_of_rows(problem.trend.gram(*solution.halves))
    check_basis(system, solver, problem.trend, gram)
    posterior = LatentPosterior(
        problem,
        system,
        solver,
        solution.weights,
        gram,
        solution.posterior_mean,
        report,
        residual=solution.residuals[-1] if solution.residuals else None,
        held_factorization=factorization,
    )
    if (report.jitter or problem.unique.jitter) and not solver.approximate:
        posterior.misses_noise_free_rows = misses_noise_free_rows(problem, posterior.fitted_values())
    return posterior
