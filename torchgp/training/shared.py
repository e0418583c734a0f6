"""Training one kernel for all outputs: a search for its basin, a descent, and then any later stages."""

import time
from contextlib import nullcontext
from dataclasses import replace
from typing import NamedTuple

import torch

from torchgp.data.copies import observations
from torchgp.data.dataset import Dataset
from torchgp.data.replicates import Replicates, unique_index
from torchgp.gaussian.settings import SolveSettings
from torchgp.kernels.origins import centre_trends
from torchgp.kernels.structure import require_gradients
from torchgp.model.model import GPModel
from torchgp.outputs import outputs_of
from torchgp.records import History, Stop, StopReason
from torchgp.solvers import Solver
from torchgp.training.basins import Basins
from torchgp.training.checkpoints import Checkpoints
from torchgp.training.inducing_points import move_points, with_moving_steps
from torchgp.training.objectives import Objective
from torchgp.training.old_checkpoints import resumes_format_1
from torchgp.training.options import Training
from torchgp.training.rounds import variational_rounds, with_first_guess
from torchgp.training.run_warnings import warn_of_copies, warn_of_limit, warn_of_poor_run
from torchgp.training.runs import Runs
from torchgp.training.stages import first_objective, later_stages, with_dense_rows
from torchgp.training.start import Start, forget_hints, shorten_zero_columns, start_from_data
from torchgp.training.ties import may_have_copies, noise_floor, on_noise_floor, without_copies
from torchgp.training.tying import TiedLikelihood, tie, tied_lengthscales
from torchgp.training.variables import Variables

NOISE_FLOOR = 1e-8
"""The least noise variance that training may reach, as a share of the targets' variance."""
# As a share of the targets.
_FEW_COPIES = 0.05


class Outcome(NamedTuple):
    """How a training went, and what is left to do once all rows have been solved.

    Attributes:
        least_noise: What `rescale` may take the noise variance down to. None rules rescaling out.
        check_residuals: Whether they should be checked. Where training has warned already, they would say no more.
        solver: The approximation with the points that it learnt, to solve by in place of the one that was asked for.
    """

    history: History
    least_noise: float | None = None
    check_residuals: bool = False
    solver: Solver | None = None


def train_shared(
    model: GPModel, dataset: Dataset, settings: SolveSettings, options: Training, checkpoints: Checkpoints
) -> Outcome:
    began = time.perf_counter()
    all_rows = observations(dataset)
    dataset = training_rows(model, dataset, checkpoints)
    if dataset.x.is_floating_point() and options.step_limit and not checkpoints.old:
        centre_trends(model.kernel, dataset.x, splits=not settings.approximate, has_intercept=model.mean is None)
    start = start_from_data(model, dataset)
    # A constant output's likelihood grows without bound, and would drag the shared hyperparameters with it.
    groups = _training_groups(model, dataset.columns(start.varying_outputs or dataset.outputs), settings)
    require_gradients(model.kernel, groups[0].x, in_x=False)
    settings = with_moving_steps(settings, options, checkpoints)
    settings = with_dense_rows(settings, dataset.x.device, checkpoints.state)
    objective = first_objective(model, groups, settings, options)
    if start.varying_outputs and Variables(model, 0.0).tensors:
        with nullcontext() if checkpoints.old else noise_floor(model, groups, NOISE_FLOOR * start.variance):
            outcome = _descend(objective, groups, dataset, start, settings, options, checkpoints)
        outcome = _allowing_for_copies(outcome, model, all_rows, dataset)
        if options.step_limit:
            shorten_zero_columns(model)
    else:
        detail = ": every hyperparameter is fixed" if start.varying_outputs else ": the targets do not vary"
        outcome = Outcome(History(objective.name, (), Stop(StopReason.NOTHING_TO_TRAIN, detail), starts=0))
    if start.varying_outputs:
        history = replace(outcome.history, seconds=time.perf_counter() - began)
        moved = move_points(model, groups, settings, options, history, checkpoints, NOISE_FLOOR * start.variance)
        outcome = outcome._replace(history=moved.history, solver=moved.solver)
    forget_hints(model)
    return outcome


def training_rows(model: GPModel, dataset: Dataset, checkpoints: Checkpoints) -> Dataset:
    """Each observation once, with NaN for the targets that tell nothing of the hyperparameters."""
    dataset = observations(dataset)
    return without_copies(dataset) if may_have_copies(model, dataset) and not checkpoints.old else dataset


def _allowing_for_copies(outcome: Outcome, model: GPModel, all_rows: Dataset, trained_on: Dataset) -> Outcome:
    """Copies that no weight could be given to count in the posterior. Many would mislead its rescaling and check."""
    targets = int((~all_rows.y.isnan()).sum())
    copies = targets - int((~trained_on.y.isnan()).sum())
    if copies <= _FEW_COPIES * targets:
        return outcome
    if outcome.check_residuals and model.noise_variance:
        warn_of_copies(model, copies, targets)
    return Outcome(outcome.history)


def _training_groups(model: GPModel, dataset: Dataset, settings: SolveSettings) -> list[Dataset]:
    groups = [with_first_guess(model, group.dataset, settings) for group in outputs_of(model).groups(model, dataset)]
    return groups if model.noise_variance else [_without_clashes(model, group) for group in groups]


@torch.no_grad()
def _without_clashes(model: GPModel, group: Dataset) -> Dataset:
    """Noise-free rows on one input become one, at their targets' mean. Training would fit them by jitter."""
    if group.replicates is None:
        return group
    noise_free = model.problem(group).noise.at_rows() == 0
    apart = len(group.x) + torch.arange(len(group.x), device=group.x.device)
    index = torch.where(noise_free, group.replicates.index, apart)
    clashes = Replicates.of(unique_index(index[:, None]), group.y)
    if clashes is None:
        return group
    return replace(group, y=clashes.means[clashes.index]).take(clashes.first_rows)


def _descend(
    objective: Objective,
    groups: list[Dataset],
    dataset: Dataset,
    start: Start,
    settings: SolveSettings,
    options: Training,
    checkpoints: Checkpoints,
) -> Outcome:
    model = objective.model
    if resumes_format_1(checkpoints, objective):
        options = replace(options, search=False, tie_lengthscales=False)
    runs = Runs(NOISE_FLOOR * start.variance, options, checkpoints)
    tied = []
    if options.tie_lengthscales and options.step_limit:
        tied = tied_lengthscales(model, round(objective.unique_share * objective.targets))
    best = Basins(objective, groups[0], runs, tied).best(dataset, start)
    starts = len(runs.ended)
    best = runs.go_on(best)
    warn_of_limit(model, best.stop, options)
    history = History(best.objective.name, tuple(best.descent.losses), best.stop, starts=starts)

    round_losses = []
    for round_objective in variational_rounds(objective, settings, options):
        if runs.stopped:
            break
        groups = round_objective.groups
        tied_objective = tie(round_objective, tied, best.objective.own_tensors)
        best = runs.refine(tied_objective, options.learning_rate / 2, options.step_limit)
        round_losses += best.descent.losses
    if round_losses:
        history = history.with_stage("reweighted", round_losses)

    last = best
    for stage in later_stages(objective, groups, settings, options, checkpoints):
        if runs.stopped:
            break
        tied_objective = tie(stage.objective, tied, last.objective.own_tensors)
        last = runs.go_on(runs.refine(tied_objective, stage.learning_rate, stage.steps))
        history = history.then(last.objective.name, last.descent.losses)

    history = runs.conclude(history, last)
    went_well = options.step_limit > 0 and warn_of_poor_run(best, history.stop)
    history = replace(history, tying=_settle_tying(last.objective))
    if model.likelihood.variational(dataset) is not None:  # Both steps take the errors to be Gaussian.
        return Outcome(history)
    # Under the tying prior, the scale that is best at the mean lengthscales would bring the overconfidence back.
    may_rescale = options.rescale and history.losses and not tied and not on_noise_floor(model)
    least_noise = best.variables.least(model.noise_level) if may_rescale else None
    return Outcome(history, least_noise, check_residuals=went_well and options.thorough)


def _settle_tying(objective: Objective) -> float | None:
    """The deviation of the hierarchical prior on lengthscales, if there is one."""
    if not isinstance(objective, TiedLikelihood):
        return None
    deviation = max(objective.spreads()).item()
    objective.settle()
    return deviation
