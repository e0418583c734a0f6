"""Training: from starting values to the best hyperparameters that were found. It builds no posterior."""

import time
from collections.abc import Callable
from dataclasses import replace

from torchgp.data.dataset import Dataset
from torchgp.gaussian.settings import SolveSettings
from torchgp.model.model import GPModel
from torchgp.outputs import layout_of
from torchgp.training.checkpoints import Checkpoints
from torchgp.training.correlated import train_correlated
from torchgp.training.fidelities import train_fidelities
from torchgp.training.gradients import train_with_gradients
from torchgp.training.options import Training
from torchgp.training.shared import Outcome, train_shared
from torchgp.training.start import forget_hints

Trainer = Callable[[GPModel, Dataset, SolveSettings, Training, Checkpoints], Outcome]

# A layout of outputs that has hyperparameters of its own needs starting values for them, and so a trainer.
_TRAINERS: dict[str, Trainer] = {
    "correlated": train_correlated,
    "fidelities": train_fidelities,
    "gradients": train_with_gradients,
}


def train(
    model: GPModel, dataset: Dataset, settings: SolveSettings, options: Training, checkpoints: Checkpoints | None = None
) -> Outcome:
    """Move the hyperparameters of `model`, which must be on the data's device and have adapted to them."""
    began = time.perf_counter()
    trainer = _TRAINERS.get(layout_of(model, dataset), train_shared)
    try:
        outcome = trainer(model, dataset, settings, options, checkpoints or Checkpoints())
    finally:
        forget_hints(model)
    return outcome._replace(history=replace(outcome.history, seconds=time.perf_counter() - began))
