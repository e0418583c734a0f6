"""From a model, its data and the user's wishes to a system that a solver can take."""

from dataclasses import dataclass

import torch

from torchgp.kernels.structure import operator_for, set_features_apart
from torchgp.model.merged import Merged
from torchgp.model.model import Model
from torchgp.runtime.memory import memory_budget
from torchgp.runtime.ranks import ALONE, Team
from torchgp.solvers.base import Solver
from torchgp.solvers.system import Carryover, System


@dataclass(frozen=True)
class SolveSettings:
    """How the user wants systems solved. `solver` is None for the automatic choice."""

    solver: Solver | None = None
    memory_limit: float | str | None = None
    seed: int = 0
    progress: bool | None = None
    team: Team = ALONE

    def budget(self, device: torch.device) -> int:
        # Ranks must agree on it, or they would plan differently.
        return int(self.team.least(memory_budget(device, self.memory_limit, self.team.sharers(device)), device))

    def system(
        self,
        model: Model,
        data: Merged,
        share: float = 1,
        *,
        gradient: bool = False,
        variances: int | None = None,
        carryover: Carryover | None = None,
    ) -> System:
        """A = K + noise, on one group's sites, with a `share` of the memory. Its tensors stay in autograd.

        Unless `variances` says otherwise, the automatic choice allows for exact ones at a tenth as many rows.
        """
        noise = data.noise
        operator = operator_for(model.kernel, data.x, private=carryover is None)
        budget = (carryover and carryover.budget) or int(share * self.budget(data.x.device))
        variances = len(data.x) // 10 if variances is None else variances
        split = set_features_apart(operator, noise)
        return System(
            operator, noise, budget, gradient, variances, self.seed, self.progress, self.team, carryover, split
        )
