"""The last stage of training under variational inducing points: Adam moves the points, on minibatches of their bound.

There are thousands of coordinates, so it takes a set number of steps. The rate falls as it goes. The batches grow,
which takes out most of their bias.
"""

import math
import time
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchgp.approximations.inducing import Inducing
from torchgp.data.dataset import Dataset
from torchgp.errors import InputError, NumericalError, Option
from torchgp.gaussian.settings import SolveSettings
from torchgp.inference.variational import refined
from torchgp.kernels.structure import require_gradients
from torchgp.model.model import GPModel
from torchgp.operators.fused.choice import repeated
from torchgp.records import History, Stop, StopReason
from torchgp.runtime.devices import CPU, multiply_rate
from torchgp.runtime.progress import announce, bar, warn
from torchgp.storage.sections import under
from torchgp.training.annealing import take_step
from torchgp.training.checkpoints import Checkpoints
from torchgp.training.descent import Descent
from torchgp.training.inducing_bound import PointsBound
from torchgp.training.inducing_freedom import domain_of, reach_of
from torchgp.training.loop import checkpoint_is_due
from torchgp.training.options import Training
from torchgp.training.run_warnings import warn_if_cut_short, warn_of_poor_run
from torchgp.training.runs import Run
from torchgp.training.start import Setting
from torchgp.training.variables import Variables

_SECTION = "points"
# Rows in a batch for each point. A batch has at least as many as `_SMALL_BATCH`, which cost next to nothing.
_FIRST_BATCH = 5
_LAST_BATCH = 24
_LEAST_BATCH = 2
_SMALL_BATCH = 1024
# About how many numbers a step holds for each entry of k(batch, points).
_COPIES = 12
_RATE = 0.75
"""The share of `Training.learning_rate` that the hyperparameters get."""
_POINT_RATE = 1.25
"""A further factor for the points, whose unit is the gap to their neighbours."""
_FALLING_SHARE = 0.7
_ENOUGH = 0.01
"""Points that leave less than this share of the noise unexplained have nothing to gain."""
_REFINING_PASSES = 10


class Moved(NamedTuple):
    """The approximation with its learnt points, or None if they stay chosen rows; and the history with this stage."""

    solver: Inducing | None
    history: History


def with_moving_steps(settings: SolveSettings, options: Training, checkpoints: Checkpoints) -> SolveSettings:
    """`settings` with the steps in which their points move. An old checkpoint's training leaves them at rows."""
    solver = settings.solver
    if not isinstance(solver, Inducing) or not solver.moving_steps():
        return settings
    steps = 0 if checkpoints.old else min(solver.moving_steps(), options.step_limit)
    return replace(settings, solver=replace(solver, steps=steps))


def move_points(
    model: GPModel,
    groups: list[Dataset],
    settings: SolveSettings,
    options: Training,
    history: History,
    checkpoints: Checkpoints,
    noise_floor: float | None,
) -> Moved:
    """Go on from a training with this `history`. Without a `noise_floor`, no hyperparameter moves with the points."""
    solver = settings.solver
    still = Moved(None, history)
    if not isinstance(solver, Inducing) or not solver.moving_steps() or not _can_move(model, groups, solver):
        return still
    if history.stop.reason in (StopReason.INTERRUPTED, StopReason.OUT_OF_TIME):
        return still
    rows = max(group.unique_count for group in groups)
    affordable = settings.budget(groups[0].x.device) // (8 * _COPIES * solver.points * len(groups))
    if affordable < min(rows, _LEAST_BATCH * solver.points):
        warn(f"The inducing points stay at training rows: moving them needs a larger {Option('memory_limit')}.")
        return still

    deadline = time.monotonic() + (options.time_limit or math.inf) - history.seconds
    groups = [refined(model, group, settings, _REFINING_PASSES) for group in groups]
    bound = PointsBound(model, groups, settings, min(rows, affordable, max(_SMALL_BATCH, _LAST_BATCH * solver.points)))
    jointly = noise_floor is not None and _trains_jointly(model, history)
    before = Setting(model)
    try:
        with repeated(solver.moving_steps()):
            moved = _Mover(bound, solver, noise_floor if jointly else None, checkpoints).run(options, deadline, history)
    except NumericalError as error:
        warn(f"The inducing points stay at training rows, since moving them failed. {error}")
        moved = still
    if moved.solver is None:
        before.restore()
    return moved


def _can_move(model: GPModel, groups: list[Dataset], solver: Inducing) -> bool:
    """Not if they are all the rows, or strings, or if autograd cannot follow them through the user's code."""
    if all(group.unique_count <= solver.points for group in groups) or not groups[0].x.is_floating_point():
        return False
    try:
        require_gradients(model.kernel, groups[0].x, in_x=True)
    except InputError:
        return False
    return True


def _trains_jointly(model: GPModel, history: History) -> bool:
    """Whether the hyperparameters may follow the bound too.

    If the noise cannot grow to cover what the points leave unexplained, the bound shrinks the kernel's variance
    instead, so then they follow it only if they already did, and never without noise. Tied lengthscales would
    overfit without their prior.
    """
    if history.tying is not None or not model.noise_variance:
        return False
    return model.noise_level.trainable or history.objective == Inducing.name


class _Mover:
    """One run from chosen rows. All that changes is in the `descent` and the bound's `window`."""

    def __init__(
        self, bound: PointsBound, solver: Inducing, noise_floor: float | None, checkpoints: Checkpoints
    ) -> None:
        self.bound = bound
        self.solver = solver
        self.steps = solver.moving_steps()
        self.noise_floor = noise_floor
        self.checkpoints = checkpoints
        self.stored = under(_SECTION, checkpoints.state)

    def run(self, options: Training, deadline: float, history: History) -> Moved:
        bound = self.bound
        inputs = bound.unique_inputs
        chosen = bound.guarded(lambda: [self._choose(x) for x in inputs])
        unexplained = self._agreed(bound.guarded(lambda: bound.unexplained(chosen)))
        if unexplained < _ENOUGH:
            return Moved(None, history)
        variables = self._start(chosen, torch.cat(inputs), unexplained)
        if not bound.reach.any():
            return Moved(None, history)
        loss_at_rows = bound.guarded(lambda: bound.assess(chosen)) - variables.log_prior().item() / bound.targets

        descent = Descent.restore(self.stored, variables.read()) if self.stored else Descent.at(variables.read(), 0.0)
        variables.write(descent.point)
        stop = self._descend(variables, descent, _RATE * options.learning_rate, deadline)
        if stop is not None:
            warn_if_cut_short(stop)
            history = replace(history, stop=stop)
        descent.best_loss = bound.assess_with_prior(variables)
        if not (descent.losses and self._agreed(loss_at_rows - descent.best_loss) > 0):
            return Moved(None, history)
        if self.noise_floor is not None and stop is None:
            ended = Stop(StopReason.SCHEDULE_ENDED)
            warn_of_poor_run(Run(bound, variables, descent, ended, Setting(bound.model)), ended)
        learnt = replace(self.solver, points=bound.points().detach().clamp(*self.domain), steps=None)
        return Moved(learnt, _with_stage(history, bound.name, descent))

    def _agreed(self, value: float) -> float:
        """Ranks must take the same turns."""
        return self.bound.settings.ranks.least(value, self.bound.device)

    @torch.no_grad()
    def _choose(self, x: Tensor) -> Tensor:
        return x[self.solver.choose(self.bound.model.kernel, x, self.bound.settings.seed)]

    @torch.no_grad()
    def _start(self, chosen: list[Tensor], x: Tensor, unexplained: float) -> Variables:
        """Each group of outputs has `chosen` its own rows of `x`. Moved points serve them all."""
        bound = self.bound
        model = bound.model
        if self.stored:
            bound.start_at(self.stored["origin"].to(x), self.stored["reach"].to(x))
            bound.window = range(*self.stored["window"].tolist())
        else:
            origin = chosen[0] if len(chosen) == 1 else self._choose(torch.cat(chosen).unique(dim=0))
            bound.start_at(origin, reach_of(model.kernel, origin, x))
            bound.window = range(0)
        self.domain = domain_of(model.kernel, x)

        variables = Variables(model, self.noise_floor or 0.0, bound.own_tensors)
        first = len(variables.rates) - bound.offsets.numel()
        for limits, edge in zip((variables.low, variables.high), self.domain, strict=True):
            limits[first:] = ((edge - bound.origin) / bound.reach).where(bound.reach > 0, 0.0).flatten()
        variables.rates[first:] = _POINT_RATE
        noise = model.noise_level
        if self.noise_floor is None:
            variables.rates[:first] = 0
        elif noise.trainable:
            # The bound's noise covers k − Q, and about as much again of the mean's error.
            noise.raw.copy_(noise.raw_at(noise.value.item() * max(1.0, 2 * unexplained)))
            variables.write(variables.clamp(variables.read()))
        return variables

    def _batch_rows(self, share: float) -> int:
        """After this `share` of the steps."""
        last = len(self.bound.judged)
        first = min(last, max(_SMALL_BATCH, _FIRST_BATCH * self.solver.points))
        return round(first * (last / first) ** share**2)

    def _announce(self) -> None:
        points = self.solver.points
        rows = sum(self._batch_rows(step / self.steps) + 2 * points for step in range(self.steps))
        seconds = 4 * rows * points**2 * len(self.bound.groups) / multiply_rate(self.bound.device, torch.float64)
        announce("Moving the inducing points", seconds, "Inducing(steps=0), which leaves them at training rows")

    def _descend(self, variables: Variables, descent: Descent, rate: float, deadline: float) -> Stop | None:
        """Why it was cut short, if it was. A `deadline` on the monotonic clock hurries the schedule."""
        bound = self.bound
        began = saved = time.monotonic()
        self._announce()
        try:
            with bar("Moving the points", self.steps, bound.progress, "step") as shown:
                while len(descent.losses) < self.steps:
                    share = len(descent.losses) / self.steps
                    if deadline < math.inf:
                        share = max(share, -self._agreed((began - time.monotonic()) / max(deadline - began, 1e-9)))
                    if share >= 1:
                        return Stop(StopReason.OUT_OF_TIME)
                    descent.schedule(rate, (1 - share) / _FALLING_SHARE)
                    bound.window = range(bound.window.stop, bound.window.stop + self._batch_rows(share))
                    take_step(bound, variables, descent)
                    shown.update(int(share * self.steps) - shown.n)
                    if len(descent.losses) == self.steps or checkpoint_is_due(saved):
                        self._save(descent)
                        saved = time.monotonic()
        except KeyboardInterrupt:
            if bound.settings.ranks.size > 1:  # The ranks stop at different steps, so they cannot go on together.
                raise
            variables.write(descent.point)
            self._save(descent)
            return Stop(StopReason.INTERRUPTED)
        return None

    def _save(self, descent: Descent) -> None:
        if self.checkpoints.callback is None:
            return
        bound = self.bound
        window = torch.tensor([bound.window.start, bound.window.stop], device=CPU)
        tensors = descent.tensors() | {"origin": bound.origin.cpu(), "reach": bound.reach.cpu(), "window": window}
        self.checkpoints.save({f"{_SECTION}.{name}": tensor for name, tensor in tensors.items()})


def _with_stage(history: History, name: str, descent: Descent) -> History:
    history = replace(history, failed_steps=history.failed_steps + descent.failures)
    if history.stop.reason is StopReason.NOTHING_TO_TRAIN:
        history = replace(history, stop=Stop(StopReason.SCHEDULE_ENDED, f" {len(descent.losses)} steps"))
    if not history.losses:
        return replace(history, objective=name, losses=tuple(descent.losses), starts=1)
    return history.then(name, descent.losses)
