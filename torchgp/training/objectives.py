"""What Adam minimises: a negative log likelihood, in nats for each target."""

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchgp.devices import Random, spans
from torchgp.operators import conditionals
from torchgp.operators.distances import ALL
from torchgp.operators.neighbours import NeighbourSearch
from torchgp.posterior.likelihood import Terms, log_likelihood, row_noise
from torchgp.posterior.observations import Observations
from torchgp.posterior.trend import Trend
from torchgp.prior import Prior
from torchgp.training.options import Training

_MONITORED_ROWS = 1024
# A search among more rows than this takes longer to set up than the steps that it serves.
_FRESH_SEARCH_ROWS = 100_000


class Objective(ABC):
    """The loss of `prior` on groups of outputs, at its present hyperparameters."""

    interval = 1
    """The steps between two assessments."""
    patience = 8
    """How many assessments in a row may bring no gain."""

    def __init__(self, prior: Prior, groups: list[Observations], terms: Terms) -> None:
        self.prior, self.groups, self.progress = prior, groups, terms.progress
        self.terms = replace(terms, progress=False)  # One bar for the training is enough.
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

    def __init__(self, prior: Prior, groups: list[Observations], terms: Terms) -> None:
        super().__init__(prior, groups, terms)
        self.memories: list[dict[str, Any]] = [{} for _ in groups]

    @property
    def name(self) -> str:
        if self.terms.solver is not None and self.terms.solver.approximate:
            return self.terms.solver.name
        reports = [memory["report"] for memory in self.memories if "report" in memory]
        return "stochastic" if any(report.solver.endswith("cg") for report in reports) else "exact"

    def loss(self, step: int) -> Tensor:
        parts = zip(self.groups, self.trends, self.memories, strict=True)
        each = [log_likelihood(self.prior, group, trend, self.terms, memory) for group, trend, memory in parts]
        return -torch.stack(each).sum() / self.targets

    @torch.no_grad()
    def assess(self) -> float:
        return self.loss(0).item()

    def assessed_rows(self, number: int) -> slice:
        return ALL


class NeighbourLikelihood(Objective):
    """p(y) = Π p(yᵢ | earlier rows), in a random order, with only the nearest earlier rows kept (Vecchia, 1988).

    The sum over rows is then sampled, so a step's cost does not depend on n but for the search.
    """

    name = "neighbours"
    interval = 20
    patience = 2

    def __init__(self, prior: Prior, groups: list[Observations], terms: Terms, options: Training) -> None:
        shuffled = []
        for group in groups:
            order = Random(terms.seed, group.x.device).subset(len(group.x), len(group.x))
            known = None if group.known_noise is None else group.known_noise[order]
            shuffled.append(replace(group, x=group.x[order], y=group.y[order], known_noise=known))
        super().__init__(prior, shuffled, terms)
        self.options = options
        self.searches: list[NeighbourSearch] = []
        self.assessments = 0

    def assessed_rows(self, number: int) -> Tensor:
        rows = len(self.groups[number].x)
        return torch.arange(0, rows, -(-rows // _MONITORED_ROWS), device=self.groups[number].x.device)

    def _refresh(self) -> None:
        """Neighbours follow the lengthscales."""
        self.assessments += 1
        if self.assessments.bit_count() == 1 or len(self.groups[0].x) <= _FRESH_SEARCH_ROWS:
            self.searches = [NeighbourSearch(self.prior.kernel, group.x) for group in self.groups]

    def loss(self, step: int) -> Tensor:
        if not self.searches:
            self._refresh()
        random = Random(self.terms.seed * 2**32 + step + 1, self.groups[0].x.device)
        return self._loss([random.subset(len(group.x), self.options.batch_size) for group in self.groups])

    @torch.no_grad()
    def assess(self) -> float:
        self._refresh()
        return self._loss([self.assessed_rows(number) for number in range(len(self.groups))]).item()

    def _loss(self, batches: list[Tensor]) -> Tensor:
        team, total = self.terms.team, []
        for group, trend, search, batch in zip(self.groups, self.trends, self.searches, batches, strict=True):
            rows, scales = batch[team.share(len(batch))], self.prior.scales(group.outputs)
            count = min(self.options.neighbours, len(group.x) - 1) or 1
            members = torch.cat([search.before(rows, count), rows[:, None]], 1)
            width = len(group.outputs) + len(trend.precision)
            sums = scales.new_zeros(width**2 + 1)
            for part in spans(len(rows), conditionals.batch_size(count + 1, rows.device) // 4 or 1):
                errors, log_variances = self._innovations(group, trend, members[part], scales)
                sums = sums + torch.cat([(errors.T @ errors).flatten(), log_variances.sum()[None]])
            if team.size > 1:  # Every rank gets the whole loss, with the gradient of its own share, times the ranks.
                sums = team.sum(sums.detach().clone()) + team.size * (sums - sums.detach())
            sums = sums * (len(group.x) / len(batch))
            gram = sums[:-1].reshape(width, width)
            # A batch may miss a basis function altogether.
            gram = gram + 1e-10 * (gram.detach().diagonal() + gram.detach().diagonal()[-1]).diag() * (
                width > len(scales)
            )
            total.append(trend.log_likelihood(gram, sums[-1], len(group.x), scales))
        return -torch.stack(total).sum() / self.targets

    def _innovations(self, group: Observations, trend: Trend, members: Tensor, scales: Tensor) -> tuple[Tensor, Tensor]:
        """Each row's standardised errors given its neighbours, (B, T + k), and the log of their variance, (B,).

        With u the innovation weights and a = A⁻¹y on the neighbours alone, d(variance) ∝ uᵀ dA u and d(error) =
        −uᵀ dA a. So autograd sees two products with the blocks, and never the factorisation.
        """
        index = conditionals.without_padding(members)
        x, flat = group.x[index], index.flatten()
        rhs = trend.right_hand_side(self.prior.mean, x.flatten(0, 1), group.y[flat], group.outputs)
        rhs = rhs.unflatten(0, index.shape) * (members >= 0)[..., None]
        noise = row_noise(self.prior, None if group.known_noise is None else group.known_noise[index], scales)
        blocks = self.prior.kernel.dense(x, x)
        with torch.no_grad():
            noisy = blocks.clone()
            noisy.diagonal(dim1=-2, dim2=-1).add_(noise)
            factors = conditionals.factorise(noisy, members)
            weights = conditionals.innovation_weights(factors)
            whitened = torch.linalg.solve_triangular(factors, rhs, upper=False)
            whitened[:, -1] = 0
            solved = torch.linalg.solve_triangular(factors.mT, whitened, upper=True)
        pulled = (weights[:, None] @ blocks)[:, 0] + weights * noise
        pulled = pulled - pulled.detach()
        growth = (pulled * weights).sum(1)
        errors = (weights[..., None] * rhs - pulled[..., None] * solved).sum(1)
        return errors * (1 - growth[:, None] / 2), growth - 2 * weights[:, -1].log()
