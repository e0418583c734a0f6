"""Which objectives train a model. That depends on the problem's size and the user's options, never on the machine."""

import math
from collections.abc import Iterator
from dataclasses import replace

import torch

from torchgp.model.merged import merge
from torchgp.model.model import Model
from torchgp.model.observations import Observations
from torchgp.posterior.settings import SolveSettings
from torchgp.runtime.memory import parse_bytes
from torchgp.runtime.progress import announce
from torchgp.solvers.base import SOLVERS
from torchgp.solvers.planning import cost_of, plans
from torchgp.solvers.system import System
from torchgp.training.conditional import GroupLikelihood, NeighbourLikelihood
from torchgp.training.objectives import FullLikelihood, Objective
from torchgp.training.options import Training

LARGEST_STEP = 3100**3
"""The `Cost.size` up to which the likelihood of all rows is used: that of a dense matrix with 3,100 rows."""


def _system(model: Model, group: Observations, settings: SolveSettings) -> System:
    merged = merge(model, group, model.outputs_part.scales(group.outputs)[0], group.replicates)
    return settings.system(model, merged, gradient=True, variances=0)


def _step_size(model: Model, groups: list[Observations], settings: SolveSettings) -> float:
    limit = math.inf if settings.memory_limit is None else parse_bytes(settings.memory_limit)
    solvers = [settings.solver] if settings.solver else [kind() for kind in SOLVERS.values()]
    total = 0.0
    for group in groups:
        system = _system(model, group, settings)
        costs = (cost_of(solver, system) for solver in solvers)
        total += min((cost.size for cost in costs if cost and cost.memory <= limit), default=math.inf)
    return total


@torch.no_grad()
def first_objective(model: Model, groups: list[Observations], settings: SolveSettings, options: Training) -> Objective:
    if options.objective == "auto":
        # The solver was named for conditioning. An exact likelihood by any other is the same function, only cheaper.
        free = settings if settings.solver and settings.solver.approximate else replace(settings, solver=None)
        if groups[0].site_count <= 1000 or _step_size(model, groups, free) <= LARGEST_STEP:
            return FullLikelihood(model, groups, free)
    if options.objective != "full":
        return NeighbourLikelihood(model, groups, settings, options)
    if groups[0].site_count > 1000:
        system = _system(model, groups[0], settings)
        seconds = min(options.steps, 100) * len(groups) * plans(system, settings.solver)[0].seconds
        announce("Training on the full likelihood", seconds, "Training(objective='neighbours')")
    return FullLikelihood(model, groups, settings)


def later_stages(
    first: Objective, groups: list[Observations], settings: SolveSettings, options: Training
) -> Iterator[tuple[Objective, float, int]]:
    """The objectives that follow minibatches of neighbours, each with its learning rate and its steps."""
    if isinstance(first, NeighbourLikelihood) and options.group_neighbours and options.steps:
        yield GroupLikelihood(first.model, groups, settings, options), 0.5 * options.learning_rate, options.steps
    if isinstance(first, NeighbourLikelihood) and options.full_steps:
        yield FullLikelihood(first.model, groups, settings), 0.15 * options.learning_rate, options.full_steps
