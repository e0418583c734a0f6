"""Training where the rows have parameters of their own, which take turns with the hyperparameters."""

import math
from collections.abc import Iterator

from torchgp.data.dataset import Dataset
from torchgp.gaussian.settings import SolveSettings
from torchgp.inference.variational import initialised, refined
from torchgp.model.model import GPModel
from torchgp.training.objectives import Objective
from torchgp.training.options import Training
from torchgp.training.stages import first_objective

_EXACT_ROUNDS = 30
_MINIBATCH_ROUNDS = 4
_PASSES_A_ROUND = 3
_SETTLED = 5e-3
_LEAST_GAIN = 5e-3
"""In nats, of a round."""


def with_first_guess(model: GPModel, dataset: Dataset, settings: SolveSettings) -> Dataset:
    """The rows' parameters that the search for a basin sees."""
    dataset = initialised(model, dataset)
    variational = model.likelihood.variational(dataset)
    if variational is None or not variational.starts_from_kernel:
        return dataset
    return refined(model, dataset, settings, _PASSES_A_ROUND)


def variational_rounds(first: Objective, settings: SolveSettings, options: Training) -> Iterator[Objective]:
    """The objective of each turn, until the rows' parameters no longer move, or a turn gains nothing."""
    model = first.model
    groups = first.groups
    variationals = [model.likelihood.variational(group) for group in groups]
    if not options.step_limit or all(variational is None for variational in variationals):
        return
    for _ in range(_EXACT_ROUNDS if first.exact else _MINIBATCH_ROUNDS):
        before = groups
        groups = [refined(model, group, settings, _PASSES_A_ROUND) for group in before]
        turns = zip(variationals, before, groups, strict=True)
        if max(turn.movement(old, new).mean() for turn, old, new in turns if turn is not None) < _SETTLED:
            return
        objective = first_objective(model, groups, settings, options)
        loss_before = objective.guarded(objective.assess) if first.exact else math.inf
        yield objective
        # Along a ridge, as between separable classes, the rows' parameters drift on for no gain.
        if first.exact and abs(loss_before - objective.guarded(objective.assess)) * objective.targets < _LEAST_GAIN:
            return
