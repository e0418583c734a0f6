"""The one loop over pseudo-observations: solve, and let the likelihood refine each row given the others."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchgp.approximations import Vecchia
from torchgp.data.dataset import Dataset
from torchgp.gaussian.moments import Moments
from torchgp.gaussian.problem import GaussianProblem
from torchgp.gaussian.settings import SMALL_ROWS, SolveSettings
from torchgp.inference.cavities import Cavities, CavitiesInBlocks, with_enough_neighbours
from torchgp.likelihoods.base import Damping, Variational
from torchgp.model.model import GPModel
from torchgp.outputs.base import OutputGroup
from torchgp.runtime.progress import warn

_MOST_PASSES = 200
_UNSETTLED = 0.08
# Movements below this that have stopped shrinking for so many passes are rounding errors.
_ROUNDING = 1e-3
_IDLE_PASSES = 4
_STARTING_PASSES = 5
_FINISHING_PASSES = 40
# In deviations of f: what further passes may still change, for an exact solver and for an approximation.
_FINISHED = 0.01
_ROUGHLY_FINISHED = 0.05


class Settled(NamedTuple):
    """A group whose rows have their parameters, the `settings` to solve it by, and what the report should add."""

    group: OutputGroup
    settings: SolveSettings
    note: str = ""


def initialised(model: GPModel, dataset: Dataset) -> Dataset:
    """With the likelihood's first guess at each row's parameters, if it has any."""
    variational = model.likelihood.variational(dataset)
    return dataset if variational is None else variational.initialise(dataset, model.kernel)


@torch.no_grad()
def refined(model: GPModel, dataset: Dataset, settings: SolveSettings, passes: int | None = None) -> Dataset:
    """After quick passes over the rows, until their parameters settle or so many times. With none, `dataset` itself.

    Where the rows are too many to leave out exactly, each is predicted from its neighbours.
    """
    loop = _Loop.of(OutputGroup(model, dataset))
    if loop is None:
        return dataset
    loop.run(Cavities(_quick_settings(loop.problem, settings), loop.problem), passes)
    return loop.dataset


@torch.no_grad()
def settled(group: OutputGroup, settings: SolveSettings, share: float, passes: int | None = None) -> Settled:
    """With any row parameters at their best, or after so many quick `passes`.

    Sites that came from neighbours are finished on the solver of the `settings`. The evidence is stationary in the
    parameters, so autograd leaves them out.
    """
    if group.model.likelihood.variational(group.dataset) is None:
        return Settled(group, settings)
    start = initialised(group.model, group.dataset.detached())
    loop = _Loop.of(replace(group, dataset=start))
    if loop is None:
        return Settled(_with_row_data(group, start), settings)
    quick = _quick_settings(loop.problem, settings)
    finishes = passes is None and quick.approximate and loop.variational.needs_finish
    loop.run(Cavities(quick, loop.problem), _STARTING_PASSES if finishes else passes)
    vecchia = settings.solver if passes is None and loop.variational.needs_finish else None

    def with_neighbours() -> tuple[SolveSettings, list[str]]:
        """For the sites as they are now, and what to say of that."""
        if not isinstance(vecchia, Vecchia):
            return settings, []
        solver, shift = with_enough_neighbours(vecchia, settings.system(loop.problem, share))
        note = f"twice the prediction_neighbours would move f's means by about {shift:.2f} deviations"
        return replace(settings, solver=solver), [note]

    notes = []
    if finishes:
        cavities = CavitiesInBlocks(with_neighbours()[0], loop.problem, share)
        notes.append(f"further passes over the sites would move f by about {loop.finish(cavities):.3f} deviations")
        if cavities.surrounding_rows:
            what = "sites" if settings.approximate else "the cavities' variances"
            notes.append(f"{what} are from blocks of rows, each with the {cavities.surrounding_rows} around it")
    elif quick.approximate:
        notes.append("each row's parameters are from its neighbours")
    final_settings, of_neighbours = with_neighbours()
    return Settled(_with_row_data(group, loop.dataset), final_settings, "; ".join(notes + of_neighbours))


def _with_row_data(group: OutputGroup, fitted: Dataset) -> OutputGroup:
    return replace(group, dataset=group.dataset.with_row_data(fitted.row_data))


def _quick_settings(problem: GaussianProblem, settings: SolveSettings) -> SolveSettings:
    """An exact solver while that is quick, and otherwise neighbours. The user's own Vecchia takes over sooner."""
    if isinstance(settings.solver, Vecchia) and problem.unique_count > SMALL_ROWS:
        return settings
    return settings.for_many_steps([problem])


class _Loop:
    """The rows as they are after the passes so far, and their `problem`."""

    def __init__(self, group: OutputGroup, variational: Variational) -> None:
        self.model = group.model
        self.variational = variational
        self.dataset = group.dataset
        self.problem = group.problem()
        self.noise_variance = self.problem.noise.at_inputs(self.dataset.x) * self.problem.scales.square()

    @classmethod
    def of(cls, group: OutputGroup) -> "_Loop | None":
        """None if the rows have no parameters, or are too few to leave one out."""
        variational = group.model.likelihood.variational(group.dataset)
        if variational is None:
            return None
        loop = cls(group, variational)
        rows = len(group.dataset.x)
        trend = loop.problem.trend
        return loop if rows > (2 if trend.mean.averages else rows - trend.freedom(rows)) else None

    def _pass(self, cavity: Moments, damping: Damping) -> Tensor:
        """Each row's movement."""
        before = self.dataset
        self.dataset = self.variational.refine(before, cavity, self.noise_variance, damping)
        trend = self.problem.trend
        problem = self.model.problem(self.dataset, self.problem.scales, trend)
        self.problem = replace(problem, trend=trend.recentred(problem.y, problem.weights))
        return self.variational.movement(before, self.dataset)

    def run(self, cavities: Cavities, passes: int | None = None) -> None:
        """Until no row moves, or for so many `passes`."""
        variational = self.variational
        tolerance = variational.rough_tolerance if cavities.settings.approximate else variational.tolerance
        damping = Damping()
        movements = [math.inf]
        for _ in range(passes or _MOST_PASSES):
            movements.append(self._pass(cavities(self.problem), damping).max().item())
            is_idle = min(movements[:-_IDLE_PASSES], default=math.inf) <= min(movements[-_IDLE_PASSES:]) < _ROUNDING
            if movements[-1] < tolerance or is_idle:
                break
        if passes is None and not movements[-1] <= _UNSETTLED:
            warn(variational.unsettled)

    def finish(self, cavities: Cavities) -> float:
        """Until further passes would move f little, and by how much. Weak sites may hardly move, and yet move f far."""
        tolerance = _ROUGHLY_FINISHED if cavities.settings.approximate else _FINISHED
        damping = Damping()
        cavity = cavities(self.problem)
        self._pass(cavity, damping)
        shift = None
        for _ in range(_FINISHING_PASSES):
            earlier_cavity = cavity
            earlier_shift = shift
            cavity = cavities(self.problem)
            self._pass(cavity, damping)
            shift = _shift(earlier_cavity, cavity)
            rate = min(shift / earlier_shift, 0.9) if earlier_shift else 0.5
            remaining = shift * rate / (1 - rate)
            if remaining < tolerance:
                return remaining
        if not remaining <= _UNSETTLED:
            warn(self.variational.unsettled)
        return remaining


def _shift(before: Moments, after: Moments) -> float:
    """The root mean square change of f's means and deviations, in deviations. Rounding rules the least of those."""
    floor = 0.01 * after.variance.nan_to_num(0.0, 0.0).mean()
    deviations = [(moments.variance + floor).sqrt() for moments in (before, after)]
    changes = (after.mean - before.mean).hypot(deviations[1] - deviations[0]) / deviations[1]
    return changes.nan_to_num(0.0, 0.0).square().mean().sqrt().item()
