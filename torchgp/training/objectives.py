"""What Adam minimises: a negative log likelihood, in nats for each target."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import TypeVar

import torch
from torch import Tensor

from torchgp.data.dataset import Dataset
from torchgp.gaussian.evidence import log_marginal_likelihood
from torchgp.gaussian.one_tile import in_one_tile, suits_one_tile
from torchgp.gaussian.problem import GaussianProblem
from torchgp.gaussian.settings import SolveSettings
from torchgp.model.model import GPModel
from torchgp.operators.distances import ALL
from torchgp.runtime.devices import waits_on_values
from torchgp.runtime.memory import surviving_oom
from torchgp.solvers.system import Carryover
from torchgp.training.information import average_information
from torchgp.training.variables import Variables

Result = TypeVar("Result")
_LEAST_JUMP = 0.01


class Objective(ABC):
    """The loss of `model` on groups of outputs, at its present hyperparameters.

    Attributes:
        own_tensors: What it trains beside the model.
        unique_share: Of the targets, those at unique inputs. Only they tell of the kernel, so gains a row go with it.
    """

    interval = 1
    """The steps between two assessments."""
    patience = 8
    """How many assessments in a row may bring no gain."""
    slack = 0.0
    """The sampling error of a difference between assessments. Within it, the later point counts as the better."""
    damping = 1.0
    """The least curvature that a Newton's step assumes, in nats."""

    def __init__(self, model: GPModel, groups: list[Dataset], settings: SolveSettings) -> None:
        self.model = model
        self.groups = groups
        self.progress = settings.progress
        self.settings = replace(settings, progress=False)  # One bar for the training is enough.
        with torch.no_grad():
            self.trends = [model.problem(group).trend for group in groups]
        self.own_tensors: list[Tensor] = []
        self.targets = sum(group.y.numel() for group in groups)
        self.unique_share = sum(group.unique_count * len(group.outputs) for group in groups) / self.targets

    @property
    def device(self) -> torch.device:
        return self.groups[0].x.device

    @cached_property
    def unique_inputs(self) -> list[Tensor]:
        return [group.x if group.replicates is None else group.x[group.replicates.first_rows] for group in self.groups]

    @property
    def tolerance_factor(self) -> float:
        """On the user's tolerance."""
        return (10 if self.slack else 1) * self.unique_share

    @cached_property
    def _budget(self) -> float:
        """Only a GPU's tiles are large enough to matter."""
        return math.inf if self.device.type == "cpu" else self.settings.budget(self.device)

    def guarded(self, work: Callable[[], Result]) -> Result:
        """`work` on this objective, with tiles that fit, and with any failure shared among the ranks."""
        return surviving_oom(self.device, work, self._budget, self.settings.ranks)

    def problems(self) -> list[GaussianProblem]:
        """At the present hyperparameters. A trend is made once, and moves only with pseudo-observations that do."""
        problems = []
        for group, trend in zip(self.groups, self.trends, strict=True):
            problem = self.model.problem(group, trend=trend)
            if problem.y is not group.y:
                problem = replace(problem, trend=trend.recentred(problem.y, problem.weights))
            problems.append(problem)
        return problems

    def log_correction(self) -> Tensor:
        """The model's `training_correction`, for all rows."""
        return torch.stack([self.model.training_correction(group) for group in self.groups]).sum()

    def batch_correction(self, number: int, rows: Tensor) -> Tensor:
        """That of one group. If it can, it comes from a batch's own `rows`, so that sampling errors cancel."""
        group = self.groups[number]
        if group.replicates is not None:
            return self.model.training_correction(group, ALL)
        return self.model.training_correction(group, rows) * (len(group.x) / len(rows))

    @property
    @abstractmethod
    def name(self) -> str: ...

    @property
    def exact(self) -> bool:
        """Whether the loss is one smooth function, free of sampling error, as quasi-Newton steps need."""
        return False

    def scoring_interval(self, variables: Variables) -> int | None:
        """After how many steps its `information` is worth its cost again. None if it has none."""
        return None

    def information(self, variables: Variables) -> Tensor:
        """The loss's expected Hessian in the `variables`."""
        raise NotImplementedError

    def stalled(self, waited: int, losses: list[float]) -> bool:
        """Whether this many assessments without a gain are enough, after steps with these losses."""
        return waited >= self.patience

    @abstractmethod
    def loss(self, step: int) -> Tensor:
        """The differentiable loss for this step."""

    @torch.no_grad()
    def assess(self) -> float:
        """The loss, always on the same rows, so that two values can be compared."""
        return self.loss(0).item()

    def assess_with_prior(self, variables: Variables) -> float:
        """What a descent minimises."""
        return self.guarded(self.assess) - variables.log_prior().item() / self.targets

    def assessed_rows(self, number: int) -> Tensor | slice:
        """Those of the group of this number."""
        return ALL

    @torch.no_grad()
    def white_loss(self) -> float:
        """What `assess` would give if the targets were independent Gaussian noise around the mean."""
        likelihood = self.model.likelihood
        total = 0.0
        for number, problem in enumerate(self.problems()):
            rows = self.assessed_rows(number)
            residuals = problem.trend.right_hand_side(problem.x[rows], problem.y[rows])[:, : problem.columns]
            entropy = (0.5 * (2 * math.pi * math.e * residuals.square().mean(0)).log()).sum()
            if not likelihood.linear:
                entropy -= self.model.training_correction(self.groups[number], rows) / len(residuals)
            total += len(problem.x) * entropy.item()
        return total / self.targets


class FullLikelihood(Objective):
    """The marginal likelihood of all rows. Solvers keep their warm starts and preconditioners between steps.

    An approximation also keeps its points or neighbours for a while, so two steps' losses may be of different
    functions. It is judged now and then instead, with the choice that a posterior there would make.
    """

    damping = 0.03

    def __init__(self, model: GPModel, groups: list[Dataset], settings: SolveSettings) -> None:
        super().__init__(model, groups, settings)
        self.carryovers = [Carryover() for _ in groups]
        if settings.approximate:
            self.interval = 5
            self.patience = 2

    @property
    def name(self) -> str:
        if self.settings.solver is not None and self.settings.approximate:
            return self.settings.solver.name
        return "exact" if self.exact else "stochastic"

    @property
    def exact(self) -> bool:
        return not self.settings.approximate and not any(carryover.estimated for carryover in self.carryovers)

    def stalled(self, waited: int, losses: list[float]) -> bool:
        # While new choices make the loss jump, one lucky assessment is hard to beat.
        recent = losses[-20:]
        jumping = self.settings.approximate and max(recent) - min(recent) > _LEAST_JUMP * self.unique_share
        return waited >= self.patience * (4 if jumping else 1)

    @cached_property
    def _suits_one_tile(self) -> list[bool]:
        with torch.no_grad():
            return [suits_one_tile(problem, self.settings) for problem in self.problems()]

    def scoring_interval(self, variables: Variables) -> int | None:
        """The information costs a step for every few hyperparameters. A GPU would make the host wait for each."""
        if waits_on_values(self.device) or not all(self._suits_one_tile):
            return None
        return 1 + len(variables.rates) // 2

    def information(self, variables: Variables) -> Tensor:
        return average_information(self.problems, variables) / self.targets

    def _loss(self, carryovers: list[Carryover]) -> Tensor:
        total = self.log_correction()
        for problem, carryover, suits in zip(self.problems(), carryovers, self._suits_one_tile, strict=True):
            part = in_one_tile(problem) if suits else None
            if part is None:
                part = log_marginal_likelihood(problem, self.settings, carryover, 1 / len(carryovers))
            total = total + part
        return -total / self.targets

    def loss(self, step: int) -> Tensor:
        return self._loss(self.carryovers)

    @torch.no_grad()
    def assess(self) -> float:
        if self.settings.approximate:
            return self._loss([Carryover(carryover.budget) for carryover in self.carryovers]).item()
        return self._loss(self.carryovers).item()
