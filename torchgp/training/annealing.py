"""A set number of Adam steps at a falling rate, for models with too many parameters to wait for convergence."""

import math
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

from torchgp.errors import NumericalError
from torchgp.hyperparameter import Hyperparameter
from torchgp.records import History, Stop, StopReason
from torchgp.runtime.progress import bar
from torchgp.training.descent import Descent
from torchgp.training.loop import MOST_FAILURES, STEP_FAILURES, differentiate
from torchgp.training.objectives import Objective
from torchgp.training.tying import TiedLikelihood, tie
from torchgp.training.variables import Variables


class Stage(NamedTuple):
    """`objective` is called as the stage begins, so that its neighbours follow the kernel."""

    objective: Callable[[], Objective]
    steps: int


def anneal(
    stages: Sequence[Stage], rate: float, noise_floor: float, tied: list[Hyperparameter], deadline: float = math.inf
) -> History:
    """The rate holds for the first half, and then falls to 0. A `deadline` on the monotonic clock hurries that."""
    began = time.monotonic()
    total = sum(stage.steps for stage in stages)
    descent: Descent | None = None
    own_tensors = None
    first_steps: dict[str, int] = {}
    end = 0

    def steps_taken() -> int:
        return 0 if descent is None else len(descent.losses)

    def position() -> float:
        """In steps, or in what time has made of them."""
        by_time = total * (time.monotonic() - began) / max(deadline - began, 1e-9)
        return max(steps_taken(), by_time) if steps_taken() else 0

    for stage in stages:
        end += stage.steps
        if position() >= end:
            continue
        objective = tie(stage.objective(), tied, own_tensors)
        own_tensors = objective.own_tensors
        first_steps.setdefault(objective.name, steps_taken())
        variables = Variables(objective.model, noise_floor, own_tensors)
        descent = descent or Descent.at(variables.clamp(variables.read()), rate)
        with bar("Training", total, objective.progress, "step") as shown:
            while (step := position()) < end:
                descent.schedule(rate, 2 * (1 - step / total))
                take_step(objective, variables, descent)
                shown.update(int(step) - shown.n)
    assert descent is not None
    if isinstance(objective, TiedLikelihood):
        objective.settle()
    variables.mark_trained()
    ended = steps_taken() == total
    return History(
        objective=" then ".join(first_steps),
        losses=tuple(descent.losses),
        stop=Stop(StopReason.SCHEDULE_ENDED, f" {total} steps") if ended else Stop(StopReason.OUT_OF_TIME),
        seconds=time.monotonic() - began,
        failed_steps=descent.failures,
        stages=tuple(first_steps.items())[1:],
    )


def take_step(objective: Objective, variables: Variables, descent: Descent) -> None:
    """`best` is the last point at which the loss was finite."""
    try:
        loss, gradient = differentiate(objective, variables, len(descent.losses))
    except STEP_FAILURES as failure:
        descent.failures += 1
        if not descent.losses or descent.failures >= MOST_FAILURES:
            raise NumericalError(f"Training failed. {failure}") from failure
        descent.go_back(1)
    else:
        descent.losses.append(loss)
        descent.best = descent.point
        descent.step(gradient, variables)
    variables.write(descent.point)
