"""The state of one optimisation, and its two kinds of step.

Adam is written out, on one vector, because the loop takes steps back, averages and projects them, and stores itself;
and because the first use of `torch.optim` imports the compiler, which takes longer than a small fit.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any

import torch
from torch import Tensor

from torchgp.errors import InputError
from torchgp.runtime.devices import CPU
from torchgp.training.variables import Variables

# Short memories, since a gradient that fades as a lengthscale grows should not slow it down.
_MOMENTUM = 0.75
_SQUARE_MOMENTUM = 0.95
_LONGEST_STEP = 2.0
_DAMPINGS = 100
_WARMING_STEPS = 5


@dataclass
class Descent:
    """The whole state of one run. `best` is the point with the lowest assessed loss so far.

    Adam crawls along a curved valley, so on an exact likelihood quasi-Newton steps finish its work. Until
    then `inverse_hessian` is empty. `slope` is the gradient at `best`.
    """

    point: Tensor
    best: Tensor
    momentum: Tensor
    square: Tensor
    total: Tensor
    slope: Tensor
    inverse_hessian: Tensor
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
        zeros = torch.zeros_like(point)
        return cls(point, point, zeros, zeros, zeros, zeros, point.new_zeros(0, 0), rate)

    def tensors(self) -> dict[str, Tensor]:
        values = vars(self).items()
        return {name: torch.as_tensor(value, dtype=torch.float64, device=CPU).clone() for name, value in values}

    @classmethod
    def restore(cls, tensors: dict[str, Tensor], like: Tensor) -> "Descent":
        if tensors["point"].shape != like.shape:
            raise InputError("The checkpoint belongs to a model with other hyperparameters.")
        convert: dict[object, Callable[[Tensor], Any]] = {
            Tensor: lambda stored: stored.to(like),
            int: int,
            float: float,
        }
        return cls(*(convert.get(entry.type, Tensor.tolist)(tensors[entry.name]) for entry in fields(cls)))

    def _gradient_size(self) -> Tensor:
        return (self.square / (1 - _SQUARE_MOMENTUM**self.age)).sqrt() + 1e-6

    def step(self, gradient: Tensor, variables: Variables) -> None:
        self.age += 1
        self.momentum = self.momentum.lerp(gradient, 1 - _MOMENTUM)
        self.square = self.square.lerp(gradient.square(), 1 - _SQUARE_MOMENTUM)
        move = self.rate * variables.rates * self.momentum / (1 - _MOMENTUM**self.age) / self._gradient_size()
        self.point = variables.clamp(self.point - move)
        self.total = self.total + self.point

    def schedule(self, rate: float, falling: float) -> None:
        """For a set number of steps: warm up to `rate`, keep under `falling` times that, and halve at each failure."""
        self.rate = rate * min(1, (self.age + 1) / _WARMING_STEPS, falling) / 2**self.failures

    def go_back(self, factor: float) -> None:
        """Start again from the best point, with shorter steps."""
        self.point = self.best
        self.rate *= factor
        self.age = 0
        self.waited = 0
        self.momentum = self.square = self.total = torch.zeros_like(self.point)

    @property
    def finishing(self) -> bool:
        return bool(self.inverse_hessian.numel())

    def slowed(self, unique_share: float) -> bool:
        """Whether Adam has found its valley: three steps have gained under 0.03 nats a unique input."""
        return len(self.losses) >= 10 and min(self.losses[:-3]) - self.best_loss < 0.03 * unique_share

    def leave_adam(self) -> None:
        """A quasi-Newton step may be longer."""
        self.waited = 0
        self.rate *= 2.5

    def begin_finish(self, variables: Variables) -> None:
        """Turn to BFGS, with Adam's step sizes as the first guess at the inverse Hessian."""
        self.inverse_hessian = (3 * self.rate / self._gradient_size()).diag()
        self.leave_adam()
        self.propose(variables)

    def score(self, information: Tensor, damping: float, variables: Variables) -> None:
        """Take the `information` at the best point for its Hessian, which BFGS then refines.

        The least `damping` is raised until the step is short enough (Levenberg), so flat directions hold up no others.
        """
        free = self._free(variables)
        values, axes = torch.linalg.eigh(information.where(free & free[:, None], information.diagonal().diag()))
        dampings = damping * 2.0 ** torch.arange(_DAMPINGS, device=values.device)
        curvatures = values.clamp(min=0) + dampings[:, None]
        moves = (self.slope.where(free, 0.0) @ axes / curvatures) @ axes.T
        shortest = (moves.abs().amax(1) <= self.rate).int().argmax()
        self.inverse_hessian = axes / curvatures[shortest] @ axes.T

    def _free(self, variables: Variables) -> Tensor:
        pressed = ((self.best <= variables.low) & (self.slope > 0)) | ((self.best >= variables.high) & (self.slope < 0))
        return (variables.rates > 0) & ~pressed

    def propose(self, variables: Variables) -> None:
        """Move from the best point by a quasi-Newton step, with no entry longer than `rate`."""
        free = self._free(variables)
        move = (self.inverse_hessian @ self.slope.where(free, 0.0)).where(free, 0.0)
        move = move * (self.rate / move.abs().max()).nan_to_num(0.0).clamp(max=1)
        self.point = variables.clamp(self.best - move)

    def refuse(self) -> None:
        self.rate = (self.point - self.best).abs().max().item() / 3

    def learn(self, loss: float, gradient: Tensor, variables: Variables, tolerance: float) -> None:
        """Update the inverse Hessian from the proposed point, and keep that point if it is better."""
        move = self.point - self.best
        change = (gradient - self.slope).where(self._free(variables), 0.0)
        curvature = move @ change
        gain = self.best_loss - loss
        # BFGS soon shortens steps that are too long, but lengthens short ones slowly, so that is done outright.
        inverse = self.inverse_hessian * (curvature / (change @ self.inverse_hessian @ change)).clamp(1, 3)
        image = inverse @ change
        correction = (1 + change @ image / curvature) * move.outer(move) - image.outer(move) - move.outer(image)
        without_curvature = 2 * self.inverse_hessian if gain > 0 else self.inverse_hessian
        is_convex = curvature > 1e-8 * move.norm() * change.norm()
        self.inverse_hessian = (inverse + correction / curvature).where(is_convex, without_curvature)
        if gain > 0:
            self.best = self.point
            self.best_loss = loss
            self.slope = gradient
            self.rate = min(2 * self.rate, _LONGEST_STEP)
        else:
            self.refuse()
        self.waited = self.waited + 1 if abs(gain) < tolerance else 0
