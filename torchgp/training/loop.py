"""The optimisation loop: it takes steps, judges them, survives failures and decides when to stop."""

import math
import time
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchgp.errors import ConvergenceError, NumericalError
from torchgp.records import Stop, StopReason
from torchgp.runtime.progress import bar
from torchgp.training.descent import Descent
from torchgp.training.objectives import Objective
from torchgp.training.variables import Variables

STEP_FAILURES = NumericalError, ConvergenceError, torch.linalg.LinAlgError
MOST_FAILURES = 8
_RATE_CUT = 0.3
_MOST_CUTS = 2
_CALM_STEPS = 4
"""How many quasi-Newton steps in a row may change next to nothing."""
_CHECKPOINT_SECONDS = 5.0


def differentiate(objective: Objective, variables: Variables, step: int) -> tuple[float, Tensor]:
    """This step's loss, with the prior, and its gradient."""
    ranks = objective.settings.ranks

    @torch.enable_grad()
    def work() -> tuple[float, Tensor]:
        loss = objective.loss(step) - variables.log_prior() / objective.targets
        gradient = ranks.sum(variables.gradient(loss)) / ranks.size
        value = loss.detach().where(gradient.isfinite().all(), math.nan).item()  # One wait for a GPU.
        if not math.isfinite(value):
            raise NumericalError("The likelihood or its gradient is not finite.")
        return value, gradient

    return objective.guarded(work)


def checkpoint_is_due(saved: float) -> bool:
    """Given when the last was `saved`, on the monotonic clock."""
    return time.monotonic() - saved > _CHECKPOINT_SECONDS


class Limits(NamedTuple):
    """When a descent stops, with a `deadline` on the monotonic clock; and from which step it may use information."""

    steps: int
    tolerance: float
    deadline: float
    first_scoring: int | None


def minimise(
    objective: Objective, variables: Variables, descent: Descent, limits: Limits, checkpoint: Callable[[], None]
) -> Stop:
    """Descend, leave the variables at the best point, and return why it stopped."""
    optimiser = _Optimiser(objective, variables, descent, limits)
    steps = limits.steps
    saved = time.monotonic()
    try:
        with bar("Training", steps, objective.progress, "step") as shown:
            shown.update(len(descent.losses))
            while len(descent.losses) < steps:
                try:
                    optimiser.advance()
                except STEP_FAILURES as failure:
                    stop = optimiser.recover(failure)
                else:
                    shown.set_postfix_str(f"loss {descent.best_loss:.4f}", refresh=False)
                    shown.update()
                    stop = optimiser.check_convergence() or optimiser.check_deadline(limits.deadline)
                if stop is not None:
                    return stop
                if checkpoint_is_due(saved):
                    checkpoint()
                    saved = time.monotonic()
    except KeyboardInterrupt:
        if objective.settings.ranks.size > 1:  # The ranks stop at different steps, so they cannot go on together.
            raise
        return Stop(StopReason.INTERRUPTED)
    finally:
        variables.write(descent.best)
    return Stop(StopReason.STEP_LIMIT, f" of {steps} steps")


class _Optimiser:
    """All that changes is in the `descent`, which a checkpoint stores."""

    def __init__(self, objective: Objective, variables: Variables, descent: Descent, limits: Limits) -> None:
        self.objective = objective
        self.variables = variables
        self.descent = descent
        self.steps = limits.steps
        self.tolerance = limits.tolerance * objective.tolerance_factor
        interval = objective.scoring_interval(variables)
        self.scoring_steps = range(0)
        if interval and limits.first_scoring is not None and variables.suit_newton:
            self.scoring_steps = range(limits.first_scoring, limits.steps, interval)
        # Steps that go by the information are to be trusted sooner.
        self.calm_steps = _CALM_STEPS // 2 if self.scoring_steps else _CALM_STEPS

    def advance(self) -> None:
        descent = self.descent
        if self.objective.interval > 1 and not descent.losses:
            self._assess(descent.point)
        self.variables.write(descent.point)
        loss, gradient = differentiate(self.objective, self.variables, len(descent.losses))
        information = self._information(loss)
        descent.losses.append(loss)
        if descent.finishing:
            descent.learn(loss, gradient, self.variables, self.tolerance / 10)
        elif information is None:
            self._adam_step(loss, gradient)
            return
        else:
            self._judge_step(loss, gradient)
            descent.leave_adam()
        if information is not None:
            descent.score(information, self.objective.damping / self.objective.targets, self.variables)
        descent.propose(self.variables)

    def _information(self, loss: float) -> Tensor | None:
        """If it is due: at the best point, which is the present one if its `loss` is the lowest."""
        if len(self.descent.losses) not in self.scoring_steps:
            return None
        if loss >= self.descent.best_loss:
            self.variables.write(self.descent.best)
        information = self.objective.guarded(lambda: self.objective.information(self.variables))
        return information if information.isfinite().all() else None

    def _judge_step(self, loss: float, gradient: Tensor) -> None:
        if loss < self.descent.best_loss:
            self.descent.slope = gradient
        self._judge(self.descent.point, loss)

    def _adam_step(self, loss: float, gradient: Tensor) -> None:
        descent = self.descent
        objective = self.objective
        interval = objective.interval
        if interval == 1:
            self._judge_step(loss, gradient)
        descent.step(gradient, self.variables)
        is_last = len(descent.losses) == self.steps
        if interval == 1 and is_last:
            self._assess(descent.point)
        elif self.variables.suit_newton and objective.exact and descent.slowed(objective.unique_share):
            descent.begin_finish(self.variables)
        elif interval > 1 and (is_last or descent.age % interval == 0):
            # Minibatch steps scatter around the optimum, and their average is much nearer to it.
            self._assess(descent.total / (descent.age % interval or interval))
            descent.total = torch.zeros_like(descent.total)

    def _assess(self, point: Tensor) -> None:
        self.variables.write(point)
        self._judge(point, self.objective.assess_with_prior(self.variables))

    def _judge(self, point: Tensor, loss: float) -> None:
        descent = self.descent
        if loss < descent.best_loss + self.objective.slack * self.objective.unique_share:
            descent.best = point
            descent.best_loss = min(loss, descent.best_loss)
        if loss < descent.reference - self.tolerance:
            descent.reference = loss
            descent.waited = 0
        else:
            descent.waited += 1

    def recover(self, failure: Exception) -> Stop | None:
        """Take back a step that reached invalid hyperparameters."""
        descent = self.descent
        if descent.best_loss == math.inf:
            raise NumericalError(f"Training cannot start from these hyperparameters. {failure}") from failure
        descent.failures += 1
        if descent.failures >= MOST_FAILURES:
            return Stop(StopReason.FAILED_STEPS, f" {descent.failures} failed steps: {failure}")
        if descent.finishing:
            descent.refuse()
            descent.propose(self.variables)
        else:
            descent.go_back(0.5)
        return None

    def check_convergence(self) -> Stop | None:
        """A descent that has stalled goes on with shorter steps, if they can still be cut."""
        descent = self.descent
        if descent.finishing and descent.waited >= self.calm_steps:
            detail = f": {self.calm_steps} steps changed the loss by under {self.tolerance / 10:.2g} per row"
            return Stop(StopReason.CONVERGED, detail)
        if self.objective.stalled(descent.waited, descent.losses):
            if descent.cuts == _MOST_CUTS:
                detail = f": the loss gained under {self.tolerance:.2g} per row at the smallest step size"
                return Stop(StopReason.CONVERGED, detail)
            descent.cuts += 1
            descent.go_back(_RATE_CUT)
        return None

    def check_deadline(self, deadline: float) -> Stop | None:
        """All ranks stop at the same step."""
        ranks = self.objective.settings.ranks
        if deadline == math.inf or ranks.least(time.monotonic() < deadline, self.variables.device):
            return None
        if self.objective.interval > 1:
            self._assess(self.descent.point)
        return Stop(StopReason.OUT_OF_TIME)
