"""The one loop over pseudo-observations: solve, and let the likelihood refine each row given the others."""

import math
from dataclasses import replace

import torch

from torchgp.approximations import Vecchia
from torchgp.data.dataset import Dataset
from torchgp.gaussian.influence import leave_one_out
from torchgp.gaussian.problem import GaussianProblem
from torchgp.gaussian.settings import SMALL_ROWS, SolveSettings
from torchgp.gaussian.solve import solve
from torchgp.likelihoods.base import Damping
from torchgp.model.model import GPModel
from torchgp.runtime.progress import warn
from torchgp.solvers.system import Carryover

_MOST_PASSES = 200
_UNSETTLED = 0.08
# Movements below this that have stopped shrinking for so many passes are rounding errors.
_ROUNDING = 1e-3
_IDLE_PASSES = 4


def initialised(model: GPModel, dataset: Dataset) -> Dataset:
    """With the likelihood's first guess at each row's parameters, if it has any."""
    variational = model.likelihood.variational(dataset)
    return dataset if variational is None else variational.initialise(dataset, model.kernel)


@torch.no_grad()
def refined(
    model: GPModel, dataset: Dataset, settings: SolveSettings, passes: int | None = None, tolerance: float = 0.0
) -> Dataset:
    """After passes over the rows, until their parameters settle or so many times. With none to fit, `dataset` itself.

    Where the rows are too many to leave out exactly, each is predicted from its neighbours. A `tolerance` loosens the
    likelihood's own.
    """
    variational = model.likelihood.variational(dataset)
    if variational is None:
        return dataset
    problem = model.problem(dataset)
    trend = problem.trend
    if len(dataset.x) <= (2 if trend.mean.averages else len(dataset.x) - trend.freedom(len(dataset.x))):
        return dataset
    settings = cavity_settings(problem, settings)
    tolerance = max(tolerance, variational.rough_tolerance if settings.approximate else variational.tolerance)
    noise_variance = problem.noise.at_inputs(dataset.x) * problem.scales.square()
    carryover = Carryover(settings.budget(dataset.x.device))
    damping = Damping()
    movements = [math.inf]
    for _ in range(passes or _MOST_PASSES):
        before = dataset
        cavity = leave_one_out(solve(problem, settings, carryover=carryover))
        dataset = variational.refine(before, cavity, noise_variance, damping)
        movements.append(variational.movement(before, dataset).max().item())
        is_idle = min(movements[:-_IDLE_PASSES], default=math.inf) <= min(movements[-_IDLE_PASSES:]) < _ROUNDING
        if movements[-1] < tolerance or is_idle:
            break
        problem = model.problem(dataset, trend=trend)
        problem = replace(problem, trend=trend.recentred(problem.y, problem.weights))
    if passes is None and not movements[-1] <= _UNSETTLED:
        warn(variational.unsettled)
    return dataset


def cavity_settings(problem: GaussianProblem, settings: SolveSettings) -> SolveSettings:
    """An exact solver while that is quick, and otherwise neighbours. The user's own Vecchia takes over sooner."""
    if isinstance(settings.solver, Vecchia) and problem.unique_count > SMALL_ROWS:
        return replace(settings, progress=False)
    return settings.for_many_steps([problem])
