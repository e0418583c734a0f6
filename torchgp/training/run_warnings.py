"""What is said of how training ended. A fit gives each warning once."""

import torch

from torchgp.errors import Option
from torchgp.model.model import GPModel
from torchgp.records import Stop, StopReason
from torchgp.runtime.progress import warn
from torchgp.training.options import Training
from torchgp.training.runs import Run

_JUDGED_ROWS = 1000
_LEAST_GAIN = 3.0  # In nats, over pure noise.


def warn_once(model: GPModel, kind: str, message: str) -> None:
    if kind not in model.warned:
        model.warned.add(kind)
        warn(message)


@torch.no_grad()
def like_noise(run: Run) -> bool:
    """Whether the fit explains the targets no better than independent noise would."""
    objective = run.objective
    model = objective.model
    if model.kernel.diagonal(objective.groups[0].x[:_JUDGED_ROWS]).mean() < 1e-3 * model.noise_variance:
        return True
    loss = run.descent.best_loss + run.variables.log_prior().item() / objective.targets
    return (objective.white_loss() - loss) * min(objective.targets, _JUDGED_ROWS) < _LEAST_GAIN


def has_failed(run: Run) -> bool:
    """Whether it is `like_noise`, with no mean function that may have left the kernel nothing to explain."""
    return not run.objective.trends[0].mean.varies and like_noise(run)


def warn_of_limit(model: GPModel, stop: Stop, options: Training) -> None:
    if stop.reason is StopReason.STEP_LIMIT and options.thorough:
        steps = Option("steps", python="Training(steps=...)")
        warn_once(model, "limit", f"Training {stop} before it converged. Raise {steps}.")


def warn_of_copies(model: GPModel, copies: int, targets: int) -> None:
    message = (
        f"{copies:,} of {targets:,} targets are exact copies of an earlier row's. Training counted each once, but the "
        "posterior can do so only for whole rows, and with no noise_correlation. Set a copy to NaN, unless it is a "
        "further measurement."
    )
    warn_once(model, "copies", message)


def warn_if_cut_short(stop: Stop) -> None:
    if stop.reason is StopReason.INTERRUPTED:
        warn("Training was interrupted. The posterior uses the best hyperparameters found until then.")
    elif stop.reason is StopReason.FAILED_STEPS:
        warn(f"Training {stop} The posterior uses the best hyperparameters found until then.")


def warn_of_poor_run(run: Run, stop: Stop) -> bool:
    """Warn of how training ended, and say whether all was well."""
    model = run.objective.model
    warn_if_cut_short(stop)
    if stop.reason is StopReason.INTERRUPTED:
        return False
    on_bound = _warn_of_bounds(run)
    if has_failed(run):
        message = (
            "The fit explains the targets no better than pure noise would. They may not depend on x; otherwise "
            "try another kernel, or a starting lengthscale."
        )
        if run.objective.name == "inducing":
            message += " Inducing points also score this low if they are too few for the noise, as any are for none."
        warn_once(model, "noise", message)
        return False
    return not on_bound


@torch.no_grad()
def _warn_of_bounds(run: Run) -> bool:
    """Whether a hyperparameter ended on a bound that matters. The noise's floor does not, beside other noise."""
    model = run.objective.model
    warned = False
    for name, side, bound in run.variables.on_bounds():
        if name != "noise_variance" or model.noise_level.bounded:
            message = f"{name} ended on its {side} bound, {bound:.3g}. A wider bound may fit better."
            warn_once(model, name + side, message)
            warned = True
        elif run.objective.problems()[0].noise.proportional:
            message = (
                "noise_variance ended at its least value: the targets look noise-free. If so, say noise_variance=0."
            )
            warn_once(model, "noise-free", message)
            warned = True
    return warned
