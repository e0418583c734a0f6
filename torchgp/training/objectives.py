"""What Adam minimises: a negative log likelihood, in nats for each target."""

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchgp.model.model import Model
from torchgp.model.observations import Observations
from torchgp.operators.distances import ALL
from torchgp.posterior.likelihood import SolveSettings, log_likelihood
from torchgp.posterior.trend import Trend


class Objective(ABC):
    """The loss of `prior` on groups of outputs, at its present hyperparameters."""

    interval = 1
    """The steps between two assessments."""
    patience = 8
    """How many assessments in a row may bring no gain."""
    slack = 0.0
    """The sampling error of a difference between assessments. Within it, the later point counts as the better."""

    def __init__(self, prior: Model, groups: list[Observations], settings: SolveSettings) -> None:
        self.prior, self.groups, self.progress = prior, groups, settings.progress
        self.settings = replace(settings, progress=False)  # One bar for the training is enough.
        self.trends = [Trend.of(prior.mean, group) for group in groups]
        self.targets = sum(group.y.numel() for group in groups)

    @property
    @abstractmethod
    def name(self) -> str: ...

    @abstractmethod
    def loss(self, step: int) -> Tensor:
        """The differentiable loss for this step."""

    @abstractmethod
    def assess(self) -> float:
        """The loss, always on the same rows, so that two values can be compared."""

    @abstractmethod
    def assessed_rows(self, number: int) -> Tensor | slice: ...

    @torch.no_grad()
    def white_loss(self) -> float:
        """What `assess` would give if the targets were independent noise around the mean."""
        total = 0.0
        for number, (group, trend) in enumerate(zip(self.groups, self.trends, strict=True)):
            rows = self.assessed_rows(number)
            offset, _ = trend.evaluate(self.prior.mean, group.x[rows], group.outputs)
            variances = (group.y[rows] - offset).square().mean(0)
            total += len(group.x) * (0.5 * (2 * math.pi * math.e * variances).log()).sum().item()
        return total / self.targets


class FullLikelihood(Objective):
    """The marginal likelihood of all rows. Solvers keep their warm starts and preconditioners between steps."""

    def __init__(self, prior: Model, groups: list[Observations], settings: SolveSettings) -> None:
        super().__init__(prior, groups, settings)
        self.memories: list[dict[str, Any]] = [{} for _ in groups]

    @property
    def name(self) -> str:
        if self.settings.solver is not None and self.settings.solver.approximate:
            return self.settings.solver.name
        reports = [memory["report"] for memory in self.memories if "report" in memory]
        return "stochastic" if any(report.solver.endswith("cg") for report in reports) else "exact"

    def loss(self, step: int) -> Tensor:
        parts = zip(self.groups, self.trends, self.memories, strict=True)
        each = [log_likelihood(self.prior, group, trend, self.settings, memory) for group, trend, memory in parts]
        return -torch.stack(each).sum() / self.targets

    @torch.no_grad()
    def assess(self) -> float:
        return self.loss(0).item()

    def assessed_rows(self, number: int) -> slice:
        return ALL
