"""Which objectives train a model. That depends on the problem's size, the options and the kind of device alone."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchgp.approximations import Vecchia
from torchgp.data.dataset import Dataset
from torchgp.gaussian.settings import SMALL_ROWS, SolveSettings
from torchgp.model.model import GPModel
from torchgp.runtime.devices import CPU, cheap_dense_rows
from torchgp.runtime.progress import announce
from torchgp.solvers.planning import plans
from torchgp.training.all_rows import AllRows
from torchgp.training.checkpoints import Checkpoints
from torchgp.training.conditional import GroupLikelihood, NeighbourLikelihood
from torchgp.training.objectives import FullLikelihood, Objective
from torchgp.training.options import Training
from torchgp.training.start import Setting
from torchgp.training.tying import tied_lengthscales
from torchgp.training.variables import Variables

_TYPICAL_STEPS = 100
_FINISHING_ROUNDS = 3
_FINISHING_RATE = 0.4
_EVIDENT_BIAS = 2e-3
"""In nats a row. A sample of groups cannot tell a smaller loss from chance."""
_GROSS_BIAS = 2e-2
"""Where groups have gained more, a finish on few neighbours would only be undone."""
_DENSE_ROWS = "dense_rows"


class Stage(NamedTuple):
    objective: Objective
    learning_rate: float
    steps: int


def with_dense_rows(settings: SolveSettings, device: torch.device, state: dict[str, Tensor]) -> SolveSettings:
    """`settings` with the device's limit for exact training, which is noted in a new checkpoint `state`.

    Ranks take the least of theirs. A resumed training keeps the limit that it began with, and so its objective, on any
    device. A checkpoint without the note began with none.
    """
    if not any(key.endswith(".point") for key in state):
        rows = int(settings.ranks.least(cheap_dense_rows(device), device))
        if rows:
            state[_DENSE_ROWS] = torch.tensor(rows, device=CPU)
    return replace(settings, dense_rows=int(state.get(_DENSE_ROWS, 0)))


@torch.no_grad()
def first_objective(model: GPModel, groups: list[Dataset], settings: SolveSettings, options: Training) -> Objective:
    problems = [model.problem(group) for group in groups]
    if options.objective == "auto":
        # The solver was named for conditioning. An exact likelihood by any other is the same function, only cheaper.
        any_solver = settings if settings.approximate else replace(settings, solver=None)
        if any_solver.steps_are_small(problems) or any_solver.dense_steps_are_cheap(problems):
            return FullLikelihood(model, groups, any_solver)
    if options.objective != "full":
        return NeighbourLikelihood(model, groups, settings, options)
    if problems[0].unique_count > SMALL_ROWS:
        step_seconds = len(problems) * plans(settings.step_system(problems[0]), settings.solver)[0].seconds
        seconds = min(options.step_limit, _TYPICAL_STEPS) * step_seconds
        announce("Training on the full likelihood", seconds, "Training(objective='neighbours')")
    return FullLikelihood(model, groups, settings)


def later_stages(
    first: Objective, groups: list[Dataset], settings: SolveSettings, options: Training, checkpoints: Checkpoints
) -> Iterator[Stage]:
    """What follows minibatches of neighbours. The model must be at each stage's end before the next is asked for."""
    if not isinstance(first, NeighbourLikelihood):
        return
    model = first.model
    finishes = not checkpoints.old and _may_finish(first, groups, settings, options)
    # Vecchia's likelihood is the posterior's own, so its few neighbours are no bias.
    needs_groups = not (finishes and isinstance(settings.solver, Vecchia))
    judge = None
    if options.group_neighbours and options.step_limit and needs_groups:
        grouped = GroupLikelihood(model, groups, settings, options)
        judge = grouped if finishes and not settings.approximate else None
        loss_before = _assessed(judge)
        yield Stage(grouped, 0.5 * options.learning_rate, options.step_limit)
        finishes = finishes and loss_before - _assessed(judge) <= _GROSS_BIAS
    if finishes:
        yield from _finish(model, groups, settings, options, judge)
    if options.full_steps:
        yield Stage(FullLikelihood(model, groups, settings), 0.15 * options.learning_rate, options.full_steps)


def _assessed(judge: Objective | None) -> float:
    """In nats a unique input. With no judge, all points are alike."""
    return 0.0 if judge is None else judge.guarded(judge.assess) / judge.unique_share


def _all_rows(model: GPModel, groups: list[Dataset], settings: SolveSettings, options: Training) -> AllRows:
    neighbours = settings.solver.neighbours if isinstance(settings.solver, Vecchia) else options.neighbours
    return AllRows(model, groups, settings, neighbours)


def _may_finish(first: Objective, groups: list[Dataset], settings: SolveSettings, options: Training) -> bool:
    """Not where the user named minibatches, or where Newton's steps do not apply: to networks, or under tying."""
    model = first.model
    if options.objective != "auto" or not options.step_limit or not Variables(model, 0.0).suit_newton:
        return False
    if settings.approximate and not isinstance(settings.solver, Vecchia):
        return False
    if options.tie_lengthscales and tied_lengthscales(model, round(first.unique_share * first.targets)):
        return False
    return bool(settings.ranks.least(_all_rows(model, groups, settings, options).affordable, first.device))


def _finish(
    model: GPModel, groups: list[Dataset], settings: SolveSettings, options: Training, judge: Objective | None
) -> Iterator[Stage]:
    """Descents on all rows, until their neighbours hold. One is undone if a less biased `judge` finds it worse."""
    loss_before = _assessed(judge)
    for _ in range(_FINISHING_ROUNDS):
        start = Setting(model)
        objective = _all_rows(model, groups, settings, options)
        yield Stage(objective, _FINISHING_RATE, options.step_limit)
        if _assessed(judge) - loss_before > _EVIDENT_BIAS:
            start.restore()
            return
        if not settings.ranks.least(objective.has_stale_neighbours(), objective.device):
            return
