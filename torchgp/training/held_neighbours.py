"""The neighbour likelihood for large minibatches, as one stage of an annealing takes them."""

import torch
from torch import Tensor

from torchgp.data.dataset import Dataset
from torchgp.gaussian.problem import GaussianProblem
from torchgp.gaussian.settings import SolveSettings
from torchgp.model.model import GPModel
from torchgp.operators import neighbourhoods
from torchgp.training.conditional import NeighbourLikelihood, conditional_sums
from torchgp.training.options import Training


class HeldNeighbours(NeighbourLikelihood):
    """Each row's neighbours are sought once. A row in many neighbourhoods passes the warps and networks once."""

    def __init__(self, model: GPModel, groups: list[Dataset], settings: SolveSettings, options: Training) -> None:
        super().__init__(model, groups, settings, options)
        self._found: dict[int, Tensor] = {}

    def members(self, number: int, units: Tensor) -> Tensor:
        if number not in self._found:
            width = super().members(number, units[:1]).shape[1]
            self._found[number] = units.new_full((len(self.rows[number]), width), -1)
        found = self._found[number]
        new = units[found[units, -1] < 0].unique()
        if len(new):
            found[new] = super().members(number, new)
        return found[units]

    def _batch_sums(self, problem: GaussianProblem, members: Tensor, own: int) -> Tensor:
        if self.settings.ranks.size > 1:
            return super()._batch_sums(problem, members, own)
        rows, places = neighbourhoods.without_padding(members).unique(return_inverse=True)
        places = places.masked_fill(members < 0, -1)
        gathered = problem.unique_rows(rows)
        rhs = problem.trend.right_hand_side(gathered.x, gathered.y)
        width = members.shape[1]
        regressions = neighbourhoods.regressions(
            problem.kernel, gathered.x, gathered.noise, width, own, problem.unique_count
        )
        batches = [places[span] for span in regressions.batches(len(members), width)]
        sums = [conditional_sums(problem.trend, rhs, batch, regressions.weights(batch)) for batch in batches]
        return torch.stack(sums).sum(0)
