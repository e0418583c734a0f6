"""The descents of one training."""

import functools
import math
import time
from dataclasses import replace
from typing import NamedTuple

import torch

from torchgp.errors import NumericalError
from torchgp.records import History, Stop, StopReason
from torchgp.runtime.devices import CPU
from torchgp.runtime.progress import warn
from torchgp.runtime.randomness import Random
from torchgp.storage.sections import under
from torchgp.training.checkpoints import Checkpoints
from torchgp.training.descent import Descent
from torchgp.training.loop import STEP_FAILURES, Limits, minimise
from torchgp.training.objectives import Objective
from torchgp.training.options import Training
from torchgp.training.start import Setting
from torchgp.training.variables import Variables

# The deviation of a restart, in the logarithm of each hyperparameter: about a factor of 4.
_SCATTER = 1.4
# The best descent may take this many times the default number of steps.
_FURTHEST = 5
_SAME_LOSS = 1e-3
# Adam's steps from a start, before any that go by the information.
_ADAM_STEPS = 3
_STARTS_AGAIN = "This checkpoint began from other starting values or rows, so a part of its training starts again."


class Run(NamedTuple):
    """One descent, why it stopped, and where it left the model."""

    objective: Objective
    variables: Variables
    descent: Descent
    stop: Stop
    end: Setting


@torch.no_grad()
def _is_descent_of(descent: Descent, objective: Objective, variables: Variables) -> bool:
    """False if an exact loss is not the stored one, as on other rows."""
    if not objective.exact or descent.best_loss == math.inf:
        return True
    variables.write(descent.best)
    try:
        loss = objective.assess_with_prior(variables)
    except STEP_FAILURES:
        return False
    return not objective.exact or abs(loss - descent.best_loss) < _SAME_LOSS


class Runs:
    """A checkpoint holds all the descents in order, so a resumed training skips those that had ended."""

    def __init__(self, noise_floor: float, options: Training, checkpoints: Checkpoints) -> None:
        self.noise_floor = noise_floor
        self.options = options
        self.checkpoints = checkpoints
        self.ended: list[Run] = []
        self.unusable: list[NumericalError] = []
        self.interrupted = False
        self.deadline = time.monotonic() + (options.time_limit or math.inf)

    @property
    def stopped(self) -> bool:
        """Whether no further descent may begin."""
        return self.interrupted or any(run.stop.reason is StopReason.OUT_OF_TIME for run in self.ended)

    def descend(self, objective: Objective, restart: int | None = None) -> Run:
        """From the model as it is, or for the `restart` of that number from a random point around it."""
        variables = Variables(objective.model, self.noise_floor, objective.own_tensors)
        start = variables.read()
        if restart is not None:
            random = Random(objective.settings.seed * 2**32 + restart + 1, objective.device)
            start = start + _SCATTER * variables.rates * random.normal(len(start))
        descent = Descent.at(variables.clamp(start), self.options.learning_rate)
        return self._run(objective, variables, descent, self.options.step_limit, _ADAM_STEPS)

    def refine(self, objective: Objective, rate: float, steps: int) -> Run:
        """`descend` from near the optimum, where Newton's steps can start at once."""
        variables = Variables(objective.model, self.noise_floor, objective.own_tensors)
        descent = Descent.at(variables.clamp(variables.read()), rate)
        return self._run(objective, variables, descent, steps, 0)

    def go_on(self, run: Run) -> Run:
        """Take a run past the default step limit, if that is what stopped it. The model must be at its end."""
        at_default_limit = self.options.steps is None and len(run.descent.losses) == self.options.step_limit
        if self.stopped or self.checkpoints.old or run.stop.reason is not StopReason.STEP_LIMIT or not at_default_limit:
            return run
        descent = replace(run.descent, losses=list(run.descent.losses), failures=0)
        return self._run(run.objective, run.variables, descent, _FURTHEST * self.options.step_limit, 0)

    def _run(self, objective: Objective, variables: Variables, descent: Descent, steps: int, adam_steps: int) -> Run:
        """A stored descent takes the place of the one that is given."""
        key = f"run.{len(self.ended) + len(self.unusable)}"
        stored = under(key, self.checkpoints.state)
        if stored:
            restored = Descent.restore(stored, descent.point)
            starts = variables.starts()
            variables.restore_starts(stored)
            if _is_descent_of(restored, objective, variables):
                descent = restored
            else:
                variables.restore_starts(starts)
                self.checkpoints.drop(key)
                warn(_STARTS_AGAIN)
                stored = {}

        if "reason" in stored:
            stop = Stop.from_stored(bytes(stored["reason"].tolist()).decode())
            variables.write(descent.best)
        else:
            save = functools.partial(self._save, key, variables, descent)
            limits = Limits(steps, self.options.tolerance, self.deadline, None if self.checkpoints.old else adam_steps)
            stop = minimise(objective, variables, descent, limits, save)
            self.interrupted = stop.reason is StopReason.INTERRUPTED
            save(None if self.interrupted else stop)
        self.ended.append(Run(objective, variables, descent, stop, Setting(objective.model)))
        return self.ended[-1]

    def _save(self, key: str, variables: Variables, descent: Descent, stop: Stop | None = None) -> None:
        """A descent without a `stop` goes on when it is resumed."""
        if self.checkpoints.callback is None:
            return
        tensors = descent.tensors() | variables.starts()
        if stop is not None:
            tensors["reason"] = torch.tensor(list(str(stop).encode()), dtype=torch.uint8, device=CPU)
        self.checkpoints.save({f"{key}.{name}": tensor for name, tensor in tensors.items()})

    def attempt(self, objective: Objective, start: Setting, restart: int | None = None) -> None:
        """`descend` from one start of several, any of which may be unusable."""
        if self.stopped:
            return
        start.restore()
        try:
            self.descend(objective, restart)
        except NumericalError as error:
            self.unusable.append(error)

    def interrupt(self, objective: Objective, origin: Setting) -> None:
        """Stop between descents. If there has been none, `origin` stands for the best."""
        self.interrupted = True
        if not self.ended:
            origin.restore()
            variables = Variables(objective.model, self.noise_floor)
            descent = Descent.at(variables.read(), 0.0)
            self.ended.append(Run(objective, variables, descent, Stop(StopReason.INTERRUPTED), origin))

    def best(self) -> Run:
        """The run that ended lowest, with the model moved to its end."""
        if not self.ended:
            raise self.unusable[0]
        run = min(self.ended, key=lambda run: run.descent.best_loss)
        run.end.restore()
        return run

    def conclude(self, history: History, last: Run) -> History:
        """The `history` that led to the `last` run, with the failed steps of all runs. Its values count as trained."""
        if history.losses:
            last.variables.mark_trained()
        failed_steps = len(self.unusable) + sum(run.descent.failures for run in self.ended)
        stop = Stop(StopReason.INTERRUPTED) if self.interrupted else last.stop
        return replace(history, stop=stop, failed_steps=history.failed_steps + failed_steps)
