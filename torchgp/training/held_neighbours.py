"""The neighbour likelihoods for large minibatches, as one stage of an annealing takes them."""

from torch import Tensor

from torchgp.data.dataset import Dataset
from torchgp.gaussian.settings import SolveSettings
from torchgp.model.model import GPModel
from torchgp.training.conditional import Gathered, GroupLikelihood, NeighbourLikelihood, each_once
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

    def gather(self, members: Tensor) -> Gathered:
        return each_once(members)


class SmallGroups(GroupLikelihood):
    """Many groups a step, each with twice as many neighbours as rows.

    A row then passes the warps and networks for a few rows' likelihoods, and not for one's, and the blocks stay small.
    """

    neighbours_a_row = 2

    def __init__(self, model: GPModel, groups: list[Dataset], settings: SolveSettings, options: Training) -> None:
        super().__init__(model, groups, settings, options)
        self.options = options

    def batch_rows(self) -> int:
        return self.options.batch_size
