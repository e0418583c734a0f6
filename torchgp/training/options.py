"""The options of `GP.fit`."""

from dataclasses import dataclass
from typing import Literal

from torchgp.errors import InputError, unknown_name
from torchgp.inputs import check_count, check_positive

_OBJECTIVES = ("auto", "full", "neighbours")
_DEFAULT_STEPS = 600


@dataclass(frozen=True)
class Training:
    """How `fit` trains.

    Args:
        objective: "full" is the marginal likelihood of all rows, by the chosen solver or approximation. "neighbours"
            is minibatches of each row's likelihood given its nearest earlier rows. "auto" is "full" while a step is
            small, which for a dense matrix is up to about 3,000 rows. Above that it is "neighbours", and then
            quasi-Newton steps on the neighbour likelihood of all rows, where a pass over them is affordable.
        steps: The most steps in a stage. It stops earlier once it has converged. None is 600, after which the
            best descent goes on for up to five times as many.
        learning_rate: At the start, on the logarithms of the hyperparameters. A module's weights get a tenth of it.
        tolerance: A gain of less than this, in log likelihood per row, counts as none. Minibatch stages take ten
            times as much.
        neighbours: How many rows each one is conditioned on, for the "neighbours" objective.
        batch_size: Rows in one of its steps.
        group_neighbours: A second stage then conditions groups of nearby rows on this many others, which takes out most
            of the first one's bias. 0 leaves it out.
        full_steps: Steps on the marginal likelihood of all rows, taken after those stages.
        restarts: Further runs from seeded random starting points. The best run is kept.
        rescale: Whether to end by multiplying signal and noise variance by yᵀA⁻¹y / n, their best common factor.
            Under variational inducing points it allows for what they leave unexplained.
        tie_lengthscales: Whether a hierarchical prior ties together the ARD lengthscales that were left unset, while
            there are under 20 rows for each. It keeps intervals honest when columns are many and rows few.
        search: Whether to search for starting values, and for better basins. Without it there is one descent.
        time_limit: In seconds. Training ends with the first step after it, so results then depend on the machine.
    """

    objective: Literal["auto", "full", "neighbours"] = "auto"
    steps: int | None = None
    learning_rate: float = 0.2
    tolerance: float = 1e-4
    neighbours: int = 32
    batch_size: int = 192
    group_neighbours: int = 512
    full_steps: int = 0
    restarts: int = 0
    rescale: bool = True
    tie_lengthscales: bool = True
    search: bool = True
    time_limit: float | None = None

    def __post_init__(self) -> None:
        if self.objective not in _OBJECTIVES:
            raise unknown_name("objective", self.objective, _OBJECTIVES)
        check_count("steps", self.step_limit, 0)
        for name in ("group_neighbours", "full_steps", "restarts"):
            check_count(name, getattr(self, name), 0)
        for name in ("neighbours", "batch_size"):
            check_count(name, getattr(self, name))
        for name in ("learning_rate", "tolerance"):
            check_positive(name, getattr(self, name))
        if self.time_limit is not None:
            check_positive("time_limit", self.time_limit)
        for name in ("rescale", "tie_lengthscales", "search"):
            if not isinstance(getattr(self, name), bool):
                raise InputError(f"{name} must be true or false, not {getattr(self, name)!r}.")

    @property
    def step_limit(self) -> int:
        return _DEFAULT_STEPS if self.steps is None else self.steps

    @property
    def thorough(self) -> bool:
        """False if the user wants a brief training, which is then neither mended nor checked."""
        return self.step_limit >= _DEFAULT_STEPS
