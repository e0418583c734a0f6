"""The optimisation loop.

Adam is written out, on one vector, because the loop takes steps back, averages and projects them, and stores itself;
and because the first use of `torch.optim` imports the compiler, which takes longer than a small fit.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any

import torch
from torch import Tensor

from torchgp.devices import CPU
from torchgp.errors import ConvergenceError, InputError, NumericalError
from torchgp.progress import bar
from torchgp.solvers.planning import surviving_oom
from torchgp.training.objectives import Objective
from torchgp.training.variables import Variables

# Short memories, since a gradient that fades as a lengthscale grows should not slow it down.
_MOMENTUM, _SQUARE_MOMENTUM = 0.75, 0.95
_CUT, _CUTS = 0.3, 2
_FAILURES = 8
_CHECKPOINT_SECONDS = 5.0
AT_LIMIT = "reached the limit"


@dataclass
class Descent:
    """The whole state of one run. `best` is the point with the lowest assessed loss so far."""

    point: Tensor
    best: Tensor
    momentum: Tensor
    square: Tensor
    total: Tensor
    rate: float
    best_loss: float = math.inf
    reference: float = math.inf
    age: int = 0
    waited: int = 0
    cuts: int = 0
    failures: int = 0
    losses: list[float] = field(default_factory=list)

    @classmethod
    def at(cls, point: Tensor, rate: float) -> "Descent":
        return cls(point, point, torch.zeros_like(point), torch.zeros_like(point), torch.zeros_like(point), rate)

    def tensors(self) -> dict[str, Tensor]:
        return {name: torch.as_tensor(v, dtype=torch.float64, device=CPU).clone() for name, v in vars(self).items()}

    @classmethod
    def restore(cls, tensors: dict[str, Tensor], like: Tensor) -> "Descent":
        if tensors["point"].shape != like.shape:
            raise InputError("The checkpoint belongs to a model with other hyperparameters.")
        convert: dict[object, Callable[[Tensor], Any]] = {
            Tensor: lambda stored: stored.to(like),
            int: int,
            float: float,
        }
        return cls(**{f.name: convert.get(f.type, Tensor.tolist)(tensors[f.name]) for f in fields(cls)})

    def step(self, gradient: Tensor, variables: Variables) -> None:
        self.age += 1
        self.momentum = self.momentum.lerp(gradient, 1 - _MOMENTUM)
        self.square = self.square.lerp(gradient.square(), 1 - _SQUARE_MOMENTUM)
        size = (self.square / (1 - _SQUARE_MOMENTUM**self.age)).sqrt() + 1e-6
        move = self.rate * variables.rates * self.momentum / (1 - _MOMENTUM**self.age) / size
        self.point = (self.point - move).clamp(variables.low, variables.high)
        self.total = self.total + self.point

    def go_back(self, factor: float) -> None:
        """Start again from the best point, with shorter steps."""
        self.point, self.rate, self.age, self.waited = self.best, self.rate * factor, 0, 0
        self.momentum = self.square = self.total = torch.zeros_like(self.point)


def minimise(
    objective: Objective,
    variables: Variables,
    descent: Descent,
    steps: int,
    tolerance: float,
    checkpoint: Callable[[], None] | None = None,
) -> str:
    """Run Adam, leave the variables at the best point, and return why it stopped."""
    team, tolerance = objective.terms.team, tolerance * (10 if objective.slack else 1)

    def penalty() -> Tensor:
        return -variables.log_prior() / objective.targets

    def differentiate() -> tuple[float, Tensor]:
        with torch.enable_grad():
            loss = objective.loss(len(descent.losses)) + penalty()
            gradient = team.sum(variables.gradient(loss)) / team.size
        if not (loss.isfinite() & gradient.isfinite().all()):
            raise NumericalError("The likelihood or its gradient is not finite.")
        return loss.item(), gradient

    def judge(point: Tensor, loss: float) -> None:
        if loss < descent.best_loss + objective.slack:
            descent.best, descent.best_loss = point, min(loss, descent.best_loss)
        gained = loss < descent.reference - tolerance
        descent.reference, descent.waited = (loss, 0) if gained else (descent.reference, descent.waited + 1)

    def assess(point: Tensor) -> None:
        variables.write(point)
        judge(point, objective.assess() + penalty().item())

    def advance() -> None:
        if objective.interval > 1 and not descent.losses:
            assess(descent.point)
        variables.write(descent.point)
        loss, gradient = surviving_oom(variables.device, differentiate)
        descent.losses.append(loss)
        if objective.interval == 1:
            judge(descent.point, loss)
        descent.step(gradient, variables)
        last = len(descent.losses) == steps
        if objective.interval == 1 and last:
            assess(descent.point)
        elif objective.interval > 1 and (last or descent.age % objective.interval == 0):
            # Minibatch steps scatter around the optimum, and their average is much nearer to it.
            assess(descent.total / (descent.age % objective.interval or objective.interval))
            descent.total = torch.zeros_like(descent.total)

    reason, saved = f"{AT_LIMIT} of {steps} steps", time.monotonic()
    try:
        with bar("Training", steps, objective.progress, "step") as shown:
            shown.update(len(descent.losses))
            while len(descent.losses) < steps:
                try:
                    advance()
                except (NumericalError, ConvergenceError, torch.linalg.LinAlgError) as failure:
                    if descent.best_loss == math.inf:
                        raise NumericalError(
                            f"Training cannot start from these hyperparameters. {failure}"
                        ) from failure
                    descent.failures += 1
                    if descent.failures >= _FAILURES:
                        return f"stopped after {descent.failures} failed steps: {failure}"
                    descent.go_back(0.5)
                    continue
                shown.set_postfix_str(f"{descent.best_loss:.4f} nats a row", refresh=False)
                shown.update()
                if descent.waited >= objective.patience:
                    if descent.cuts == _CUTS:
                        return f"converged: the loss gained under {tolerance:g} nats a row at the smallest step size"
                    descent.cuts += 1
                    descent.go_back(_CUT)
                if checkpoint is not None and time.monotonic() - saved > _CHECKPOINT_SECONDS:
                    checkpoint()
                    saved = time.monotonic()
    except KeyboardInterrupt:
        if team.size > 1:  # The ranks stop at different steps, so they cannot go on together.
            raise
        reason = "interrupted"
    finally:
        variables.write(descent.best)
    return reason
