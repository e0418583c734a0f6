"""Objectives for large n: p(y) = Π p(yᵢ | earlier rows), with only the nearest earlier rows kept (Vecchia, 1988).

The sum over rows is sampled, so the cost of a step hardly depends on n.
"""

from abc import abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from torchgp.data.dataset import Dataset
from torchgp.gaussian.problem import GaussianProblem
from torchgp.gaussian.settings import SolveSettings
from torchgp.gaussian.trend import Trend
from torchgp.model.model import GPModel
from torchgp.operators import neighbourhoods
from torchgp.operators.groups import RowGroups
from torchgp.operators.neighbours import NeighbourSearch
from torchgp.runtime.randomness import Random
from torchgp.training.objectives import Objective
from torchgp.training.options import Training

_ASSESSED_ROWS = 1024
# A search among more rows than this takes longer to set up than the steps that it serves.
_FRESH_SEARCH_ROWS = 100_000


class _Batch(NamedTuple):
    """The `rows` of some units, and the `members` of those among them that are this rank's share."""

    rows: Tensor
    members: Tensor


class Gathered(NamedTuple):
    """The unique inputs that some neighbourhoods read, and their members' `places` among those rows."""

    rows: Tensor
    places: Tensor


def each_once(members: Tensor) -> Gathered:
    """A row that is in many neighbourhoods is then read once. That makes the host wait for a GPU."""
    rows, places = neighbourhoods.without_padding(members).unique(return_inverse=True)
    return Gathered(rows, places.masked_fill(members < 0, -1))


def conditional_sums(trend: Trend, rhs: Tensor, members: Tensor, weights: Tensor) -> Tensor:
    """What neighbourhoods with these `weights` add to the gram of rhsᵀ A⁻¹ rhs and to log |A|, as one vector."""
    unit_size = weights.shape[2]
    errors = neighbourhoods.errors(weights, members, rhs)
    precisions = weights[:, -unit_size:].diagonal(dim1=1, dim2=2).masked_fill(members[:, -unit_size:] < 0, 1)
    return torch.cat([trend.gram(errors, errors).flatten(), -2 * precisions.log().sum()[None]])


class _Conditional(Objective):
    """The unique inputs of each group of outputs fall into `units`, each conditioned on some earlier rows.

    A method's `number` is that of a group of outputs.
    """

    interval = 15
    patience = 1
    slack = 0.02

    def __init__(self, model: GPModel, groups: list[Dataset], settings: SolveSettings) -> None:
        super().__init__(model, groups, settings)
        self.coming: dict[int, list[_Batch]] = {}

    @abstractmethod
    def units(self, number: int) -> Tensor:
        """(count, size) rows, padded with -1."""

    @abstractmethod
    def members(self, number: int, units: Tensor) -> Tensor:
        """These units' neighbours, and then their own rows."""

    @abstractmethod
    def batch_rows(self) -> int: ...

    def _rows_of(self, number: int, units: Tensor) -> Tensor:
        rows = self.units(number)[units]
        return rows[rows >= 0]

    def _assessed_units(self, number: int) -> Tensor:
        count, size = self.units(number).shape
        wanted = max(1, max(_ASSESSED_ROWS, 4 * self.batch_rows()) // size)
        return torch.arange(count - 1, -1, -max(1, count // wanted), device=self.device)

    def assessed_rows(self, number: int) -> Tensor:
        rows = self._rows_of(number, self._assessed_units(number))
        replicates = self.groups[number].replicates
        return rows if replicates is None else torch.isin(replicates.index, rows).nonzero()[:, 0]

    def _batches(self, number: int, draws: list[Tensor]) -> list[_Batch]:
        """From several draws of units, with one search for all their neighbours."""
        shares = [units[self.settings.ranks.share(len(units))] for units in draws]
        searched = torch.cat(shares)
        members = self.members(number, searched) if len(searched) else searched[:, None]
        parts = members.split([len(share) for share in shares])
        return [_Batch(self._rows_of(number, units), part) for units, part in zip(draws, parts, strict=True)]

    def _draw_ahead(self, first: int) -> None:
        """Searches make the host wait for a GPU, so the batches up to the next assessment are prepared together."""
        steps = range(first, first + self.interval - first % self.interval)
        streams = [Random(self.settings.seed * 2**32 + step + 1, self.device) for step in steps]
        self.coming = {step: [] for step in steps}
        for number in range(len(self.groups)):
            count, size = self.units(number).shape
            draws = [random.subset(count, max(1, round(self.batch_rows() / size))) for random in streams]
            for step, batch in zip(steps, self._batches(number, draws), strict=True):
                self.coming[step].append(batch)

    def loss(self, step: int) -> Tensor:
        if len(self.coming.get(step, ())) < len(self.groups):
            self._draw_ahead(step)
        return self._loss(self.coming[step])

    @torch.no_grad()
    def assess(self) -> float:
        numbers = range(len(self.groups))
        return self._loss([self._batches(number, [self._assessed_units(number)])[0] for number in numbers]).item()

    def _loss(self, batches: list[_Batch]) -> Tensor:
        parts = []
        for number, (problem, (rows, members)) in enumerate(zip(self.problems(), batches, strict=True)):
            sums = self._batch_sums(problem, members, self.units(number).shape[1]) * (problem.unique_count / len(rows))
            gram = sums[:-1].reshape(1 + problem.trend.unknowns, -1)
            if problem.trend.unknowns:  # A batch may miss a basis function altogether.
                ridge = 1e-10 * gram.detach()[0, problem.columns :].max() * torch.ones_like(problem.trend.precision)
                gram = gram + torch.nn.functional.pad(ridge.diag(), (problem.columns, 0, 1, 0))
            parts.append(problem.log_likelihood(gram, sums[-1]))
            parts.append(self.batch_correction(number, rows))
        return -torch.stack(parts).sum() / self.targets

    def gather(self, members: Tensor) -> Gathered:
        places = torch.arange(members.numel(), device=self.device).view_as(members)
        return Gathered(neighbourhoods.without_padding(members).flatten(), places.masked_fill(members < 0, -1))

    def _batch_sums(self, problem: GaussianProblem, members: Tensor, unit_size: int) -> Tensor:
        """`conditional_sums` over all the ranks. Only the members' rows are read, so n does not matter."""
        ranks = self.settings.ranks
        trend = problem.trend
        sums = problem.y.new_zeros((problem.columns + trend.unknowns) * (1 + trend.unknowns) + 1).requires_grad_()
        if len(members):
            width = members.shape[1]
            rows, places = self.gather(members)
            gathered = problem.unique_rows(rows)
            rhs = trend.right_hand_side(gathered.x, gathered.y)
            regressions = neighbourhoods.regressions(
                problem.kernel, gathered.x, gathered.noise, width, unit_size, problem.unique_count
            )
            for span in regressions.batches(len(members), width):
                sums = sums + conditional_sums(trend, rhs, places[span], regressions.weights(places[span]))
        if ranks.size > 1:  # Every rank gets the whole loss, with the gradient of its own share, times the ranks.
            sums = ranks.sum(sums.detach().clone()) + ranks.size * (sums - sums.detach())
        return sums


class NeighbourLikelihood(_Conditional):
    """Single rows, in a random order. The early ones have distant neighbours, and so tell of long ranges."""

    name = "neighbours"

    def __init__(self, model: GPModel, groups: list[Dataset], settings: SolveSettings, options: Training) -> None:
        orders = [Random(settings.seed, group.x.device).subset(len(group.x), len(group.x)) for group in groups]
        super().__init__(model, [group.take(order) for group, order in zip(groups, orders, strict=True)], settings)
        self.options = options
        self.rows = [torch.arange(len(x), device=x.device)[:, None] for x in self.unique_inputs]
        self.searches: list[NeighbourSearch] = []
        self.assessments = 0

    def units(self, number: int) -> Tensor:
        return self.rows[number]

    def batch_rows(self) -> int:
        return self.options.batch_size

    def members(self, number: int, units: Tensor) -> Tensor:
        self.searches = self.searches or [NeighbourSearch(self.model.kernel, x) for x in self.unique_inputs]
        count = min(self.options.neighbours, len(self.rows[number]) - 1) or 1
        return torch.cat([self.searches[number].before(units, count), units[:, None]], 1)

    def assess(self) -> float:
        self.assessments += 1
        is_power_of_two = self.assessments.bit_count() == 1
        if is_power_of_two or len(self.rows[0]) <= _FRESH_SEARCH_ROWS:
            self.searches = []  # Neighbours follow the lengthscales.
            self.coming = {}
        return super().assess()


class GroupLikelihood(_Conditional):
    """Groups of nearby rows, formed at the present lengthscales. They share more neighbours than one row can afford."""

    name = "groups"
    neighbours_a_row = 5
    """How many times as large as a group its neighbourhood is."""

    def __init__(self, model: GPModel, groups: list[Dataset], settings: SolveSettings, options: Training) -> None:
        super().__init__(model, groups, settings)
        self.neighbours = options.group_neighbours
        size = max(4, self.neighbours // self.neighbours_a_row)
        with torch.no_grad():
            self.row_groups = [RowGroups(model.kernel, x, size, settings.seed) for x in self.unique_inputs]

    def units(self, number: int) -> Tensor:
        return self.row_groups[number].groups

    def batch_rows(self) -> int:
        return 3 * self.neighbours // 5

    @torch.no_grad()
    def members(self, number: int, units: Tensor) -> Tensor:
        return self.row_groups[number].members(units, self.neighbours)
