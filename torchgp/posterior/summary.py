"""A table of the hyperparameters, with Wald intervals."""

import math
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchgp.errors import InputError
from torchgp.hyperparameter import Hyperparameter
from torchgp.inference.curvature import curvature
from torchgp.model.model import GPModel
from torchgp.model.summary import listed_hyperparameters
from torchgp.parameters import snapshot
from torchgp.posterior.overview import Overview
from torchgp.posterior.state import PosteriorState
from torchgp.posterior.training_rows import without_copies
from torchgp.runtime.devices import ordinary_tensors

if TYPE_CHECKING:
    import pandas

_HALF_WIDTH_95 = 1.959964
# In the units that train, so mostly in a logarithm. A direction with less curvature than this gives counts as flat.
_FLAT_DEVIATION = 30.0
_UNBOUNDED_DEVIATION = 10.0
# Along a direction with less, a step of Newton means nothing.
_LEAST_CURVATURE = 1.0


@ordinary_tensors()
def summary(state: PosteriorState) -> "pandas.DataFrame":
    import pandas  # It is slow to import.

    state.require_whole("A summary")
    overview = Overview.of(state)
    rows: dict[str, list[float]] = {}
    for number, original in enumerate(state.models):
        model = snapshot(original)
        owned = slice(number, number + 1) if overview.independent else slice(None)
        prefix = f"{overview.target_names[number]}: " if overview.independent else ""
        listed = listed_hyperparameters(model, overview.feature_names, overview.target_names[owned])
        trained = [entry.hyperparameter for entry in listed if entry.hyperparameter.trained]
        tying = state.histories[number].tying if state.histories else None
        errors = _errors(state, model, owned, trained, tying)
        for entry in listed:
            hyperparameter = entry.hyperparameter
            # Beside lengthscales that are in doubt, the noise may all be signal, and its likelihood is flat toward 0.
            may_vanish = tying is not None and hyperparameter is model.noise_level
            ends = _interval(hyperparameter, errors.get(hyperparameter), may_vanish)
            table = torch.stack([hyperparameter.value.detach(), *ends], -1).reshape(-1, 3).tolist()
            rows |= {prefix + name: values for name, values in zip(entry.paths(), table, strict=True)}
    return pandas.DataFrame.from_dict(rows, orient="index", columns=["value", "lower", "upper"])


def _errors(
    state: PosteriorState, model: GPModel, owned: slice, trained: list[Hyperparameter], tying: float | None
) -> dict[Hyperparameter, Tensor]:
    """Of each one's `raw`, stacked: its bias, its standard error, and Newton's step to these rows' optimum."""
    if not trained:
        return {}
    scale = model.hyperparameters["output_scale"]
    if scale.raw.numel() > len(state.dataset.outputs):
        raise InputError("These hyperparameters were learnt from all the outputs. Ask the posterior that this is from.")
    model.requires_grad_(False)
    for hyperparameter in trained:
        hyperparameter.fixed = False
        hyperparameter.hold(False)
    state = without_copies(state)[0]
    information, gradient, score = curvature(model, state.dataset, state.groups[owned], trained, state.settings)
    if tying is not None:
        information, gradient = _with_tying(information, gradient, trained, tying)

    free = [torch.ones_like(hyperparameter.raw, dtype=torch.bool) for hyperparameter in trained]
    if scale in trained:  # The kernel's variance already scales the first output.
        free[trained.index(scale)].view(-1)[0] = False
    is_free = torch.cat([mask.flatten() for mask in free])
    curvatures, directions = torch.linalg.eigh(information[is_free][:, is_free])
    covariance = directions / curvatures.clamp(min=_FLAT_DEVIATION**-2) @ directions.T
    step = directions @ (gradient[is_free] @ directions / curvatures).where(curvatures > _LEAST_CURVATURE, 0.0)
    errors = information.new_zeros(3, len(information))
    errors[:, is_free] = torch.stack([-covariance @ score[is_free], covariance.diagonal().sqrt(), step])
    parts = errors.split([hyperparameter.raw.numel() for hyperparameter in trained], dim=1)
    return {parameter: part.reshape(3, *parameter.raw.shape) for parameter, part in zip(trained, parts, strict=True)}


def _with_tying(
    information: Tensor, gradient: Tensor, trained: list[Hyperparameter], deviation: float
) -> tuple[Tensor, Tensor]:
    """With the prior that tied each kernel's D log lengthscales in training, whose precision is (I − 1/D) / τ².

    Training averaged the likelihood over the lengthscales, so they are at no maximum of it. Where it curves upward
    there, it counts as flat. And its slope along their differences is what the prior balances.
    """
    blocks = []
    for parameter in trained:
        count = parameter.raw.numel()
        identity = torch.eye(count).to(information)
        is_tied = parameter.name == "lengthscale" and parameter.suggested and parameter.prior is None
        blocks.append(identity - 1 / count if is_tied else torch.zeros_like(identity))
    centring = torch.block_diag(*blocks)
    curvatures, directions = torch.linalg.eigh(information)
    concave = directions * curvatures.clamp(min=0) @ directions.T
    return concave + centring / deviation**2, gradient - centring @ gradient


@torch.no_grad()
def _interval(hyperparameter: Hyperparameter, errors: Tensor | None, may_vanish: bool) -> tuple[Tensor, Tensor]:
    """If it `may_vanish`, the lower end is Wald's in the value itself, and not in its logarithm."""
    value = hyperparameter.value
    if errors is None:
        end = torch.full_like(value, math.nan) if hyperparameter.trainable else value
        return end, end
    bias, deviation, step = errors
    # One Newton step is trusted only so far.
    bias = bias.clamp(-deviation, deviation)
    reach = _HALF_WIDTH_95 * deviation.masked_fill(deviation > _UNBOUNDED_DEVIATION, math.inf)
    # Rows that came after training may put the optimum elsewhere. The interval then reaches around that too.
    step = step.where(step.abs() > deviation, 0.0)
    unit = hyperparameter.unit
    fall = (1 - unit * reach).clamp(min=0).log() / unit if may_vanish else -reach
    moves = unit * torch.stack([step.clamp(max=0) + fall - bias, step.clamp(min=0) + reach - bias])
    ends = value + moves if hyperparameter.sign == "any" else value * moves.exp()
    lower, upper = (end.clamp(hyperparameter.low, hyperparameter.high) for end in ends)
    return lower, upper
