"""Checkpoints of format 1. They hold one descent, from the data's own scales, with no search and no tied prior."""

import torch

from torchgp.runtime.progress import warn
from torchgp.training.checkpoints import Checkpoints
from torchgp.training.descent import Descent
from torchgp.training.objectives import Objective
from torchgp.training.start import Setting
from torchgp.training.variables import Variables


@torch.no_grad()
def resumes_format_1(checkpoints: Checkpoints, objective: Objective) -> bool:
    """If the state is of format 1, put it in today's keys, and say whether training goes on from it.

    Its points are relative to the starting values, where the model must be. Only a period starts elsewhere today, so
    the stored loss is checked. If it is not met, training starts again.
    """
    state = checkpoints.state
    if "0.point" not in state:
        return False
    origin = Setting(objective.model)
    variables = Variables(objective.model, 0.0)
    descent = Descent.restore({key.removeprefix("0."): value for key, value in state.items()}, variables.read())
    variables.write(descent.best)
    loss = objective.assess_with_prior(variables)
    origin.restore()
    if abs(loss - descent.best_loss) <= 1e-6 + 2 * objective.slack:
        # The old keys stay, to mark the format. Any of today's are of a later step.
        renamed = {f"run.{key}": value for key, value in state.items() if not key.startswith("run.")}
        checkpoints.state = renamed | state
        return True
    warn("This checkpoint began from other starting values than fit takes today, so training starts again.")
    checkpoints.state = {}
    return False
