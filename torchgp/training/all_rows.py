"""The neighbour likelihood of all rows. With its neighbours held it is smooth, so Newton's steps reach its optimum."""

import sys
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchgp.data.dataset import Dataset
from torchgp.gaussian.problem import GaussianProblem
from torchgp.gaussian.settings import SolveSettings
from torchgp.model.model import GPModel
from torchgp.operators import neighbourhoods
from torchgp.operators.fused.choice import fused_flops
from torchgp.operators.neighbours import nearest, ordered_members, search_flops
from torchgp.parameters import snapshot
from torchgp.runtime.randomness import Random
from torchgp.training.conditional import conditional_sums, each_once
from torchgp.training.objectives import Objective
from torchgp.training.variables import Variables

_MOST_FLOPS = 4e11
"""Of a pass, or of a search: about four million spatial rows, or 140,000 rows of 20 columns."""
_BYTES_A_MEMBER = 32
# Beyond so many targets, the tolerance stands for a gain in all, and not for each.
_TOLERATED_TARGETS = 10_000
# The information is estimated from about so many rows, and from so many more in each e-fold of the order.
_EVEN_ROWS = 2048
_EARLY_ROWS = 256
_COMPARED_ROWS = 4096
_LEAST_KEPT_SHARE = 0.9


class _Sampled(NamedTuple):
    """Some neighbourhoods' `members`, and how many rows each `stands_for`."""

    members: Tensor
    stands_for: Tensor


class _Conditionals(NamedTuple):
    """Each sampled target's error over its deviation, and the logarithm of that deviation. Both are (m, T)."""

    errors: Tensor
    log_deviations: Tensor


class AllRows(Objective):
    """Each row is given its nearest earlier rows under the kernel as it is now, in the order that `Vecchia` takes."""

    name = "all rows"

    def __init__(self, model: GPModel, groups: list[Dataset], settings: SolveSettings, neighbours: int) -> None:
        super().__init__(model, groups, settings)
        self.neighbours = neighbours
        self.searched_kernel = snapshot(model.kernel)
        self.orders = [Random(settings.seed, x.device).subset(len(x), len(x)) for x in self.unique_inputs]

    @property
    def exact(self) -> bool:
        return True

    @property
    def tolerance_factor(self) -> float:
        return min(self.unique_share, _TOLERATED_TARGETS / self.targets)

    @property
    def affordable(self) -> bool:
        """By the sizes alone. Without the fused loops, a pass takes ten times as long."""
        entry_flops = fused_flops(self.model.kernel, max(self.unique_inputs, key=len))
        if entry_flops is None:
            return False
        width = self.neighbours + 1
        members = width * sum(map(len, self.unique_inputs))
        pass_flops = members * width * (width + entry_flops) + 20 * width * self.targets * self.unique_share
        searches = sum(search_flops(self.model.kernel, x) for x in self.unique_inputs)
        fits = self.settings.memory_limit is None or _BYTES_A_MEMBER * members <= self.settings.memory_limit
        return fits and max(pass_flops, searches) <= _MOST_FLOPS

    @cached_property
    def members(self) -> list[Tensor]:
        return [
            ordered_members(self.searched_kernel, x, order, min(self.neighbours, max(1, len(x) - 1)))
            for x, order in zip(self.unique_inputs, self.orders, strict=True)
        ]

    @torch.no_grad()
    def has_stale_neighbours(self) -> bool:
        """Whether the kernel has moved so far that it would choose other neighbours, by a sample of the rows."""
        x = self.unique_inputs[0][self.orders[0][:_COMPARED_ROWS]]
        queries, rows = x.tensor_split([len(x) // 16 + 1])
        if not len(rows):
            return False
        old = nearest(self.searched_kernel, rows, queries, self.neighbours)
        new = nearest(self.model.kernel, rows, queries, self.neighbours)
        return (old[:, None] == new[..., None]).any(2).double().mean().item() < _LEAST_KEPT_SHARE

    def loss(self, step: int) -> Tensor:
        total = self.log_correction()
        ranks = self.settings.ranks
        for problem, members in zip(self.problems(), self.members, strict=True):
            # By the rows' numbers, since a rank with another kind of tree lists them in another order.
            share = members if ranks.size == 1 else members[members[:, -1] % ranks.size == ranks.rank]
            total = total + self._log_likelihood(problem, share)
        return -total / self.targets

    def _log_likelihood(self, problem: GaussianProblem, members: Tensor) -> Tensor:
        """One pass gives the sums, and a second their gradient, so autograd never holds more than one batch."""
        ranks = self.settings.ranks
        trend = problem.trend
        rhs = problem.right_hand_side()
        regressions = neighbourhoods.regressions(
            problem.kernel, problem.unique.x, problem.unique.noise, members.shape[1]
        )
        batches = [members[span] for span in regressions.batches(*members.shape)]
        sums = rhs.new_zeros(rhs.shape[1] * (1 + trend.unknowns) + 1)
        with torch.no_grad():
            weights = [regressions.weights(batch) for batch in batches]
            for batch, known in zip(batches, weights, strict=True):
                sums += conditional_sums(trend, rhs, batch, known)
        sums = ranks.sum(sums).requires_grad_(torch.is_grad_enabled())
        value = problem.log_likelihood(sums[:-1].reshape(1 + trend.unknowns, -1), sums[-1])
        if not torch.is_grad_enabled():
            return value

        # Every rank gets the whole value, with the gradient of its own share, times the ranks.
        on_sums = ranks.size * torch.autograd.grad(value, sums, retain_graph=True)[0]
        tensors = [tensor for tensor in self.model.parameters() if tensor.requires_grad]
        for batch, known in zip(batches, weights, strict=True):
            part = conditional_sums(trend, rhs, batch, regressions.weights(batch, known)) @ on_sums
            if part.requires_grad:
                slopes = torch.autograd.grad(part, tensors, retain_graph=True, materialize_grads=True)
                for tensor, slope in zip(tensors, slopes, strict=True):
                    value = value + ((tensor - tensor.detach()) * slope).sum()
        return value

    def scoring_interval(self, variables: Variables) -> int:
        return sys.maxsize

    @torch.no_grad()
    def information(self, variables: Variables) -> Tensor:
        """Fisher's, from a sample of the rows, with each row's slopes by finite differences.

        A normal conditional with the mean μ and the deviation σ adds dμ dμᵀ / σ² + 2 dlog σ dlog σᵀ.
        """
        samples = [self._sample(members, order) for members, order in zip(self.members, self.orders, strict=True)]
        here = self._conditionals(samples)
        slopes = []
        for _, nudge in variables.nudged():
            parts = []
            for sample, before, after in zip(samples, here, self._conditionals(samples), strict=True):
                widening = after.log_deviations - before.log_deviations
                shift = after.errors - before.errors + before.errors * widening
                parts.append((torch.stack([shift, 2**0.5 * widening]) * sample.stands_for.sqrt()[:, None]).flatten())
            slopes.append(torch.cat(parts) / nudge)
        jacobian = torch.stack(slopes)
        ranks = self.settings.ranks  # They must all take the very same step.
        return ranks.sum(jacobian @ jacobian.T) / (ranks.size * self.targets)

    def _sample(self, members: Tensor, order: Tensor) -> _Sampled:
        """The early rows are favoured, since they alone tell of long ranges."""
        places = order.argsort()[members[:, -1]]
        chances = (_EVEN_ROWS / len(order) + _EARLY_ROWS / (places.double() + 1)).clamp(max=1)
        taken = Random(self.settings.seed, self.device).uniform(len(order))[places] < chances
        return _Sampled(members[taken], 1 / chances[taken])

    def _conditionals(self, samples: list[_Sampled]) -> list[_Conditionals]:
        found = []
        for problem, (members, _) in zip(self.problems(), samples, strict=True):
            rows, places = each_once(members)
            gathered = problem.unique_rows(rows)
            regressions = neighbourhoods.regressions(
                problem.kernel, gathered.x, gathered.noise, members.shape[1], rows=problem.unique_count
            )
            weights = torch.cat([regressions.weights(places[span]) for span in regressions.batches(*places.shape)])
            targets = problem.trend.right_hand_side(gathered.x, gathered.y)[:, : problem.columns] / problem.scales
            errors = neighbourhoods.errors(weights, places, targets)
            found.append(_Conditionals(errors, (problem.scales / weights[:, -1]).log()))
        return found
