"""What a posterior has learnt, taken out of it: its model, its coefficients and its inducing points."""

from typing import Any

import torch
from torch import Tensor

from torchgp.approximations import Inducing
from torchgp.errors import InputError
from torchgp.means import Basis
from torchgp.model.description import to_spec
from torchgp.model.model import GPModel
from torchgp.outputs import outputs_of
from torchgp.parameters import snapshot
from torchgp.posterior.calibration import Calibration
from torchgp.posterior.prediction import Coefficients
from torchgp.posterior.state import PosteriorState


def first_model(state: PosteriorState) -> GPModel:
    """`Posterior.gp`."""
    model = state.models[0]
    dataset = state.dataset
    gp = outputs_of(model).model_of_output(model, dataset.outputs[0]) if dataset.flat else snapshot(model)
    if len(state.models) > 1:
        gp.serves_first_output = True
    if gp.encoding is not None:
        gp.encoding = gp.encoding.without_targets()
    return gp.train()


def models(state: PosteriorState) -> list[GPModel]:
    """Copies: one for each output if they are independent, and else one for all."""
    if len(state.models) == 1:
        return [first_model(state)]
    return [first_model(state.of_output(output)) for output in state.dataset.outputs]


def spec(state: PosteriorState) -> dict[str, Any]:
    """`Posterior.spec`."""
    keys = {key: value for key, value in to_spec(first_model(state)).items() if key != "type"} | {"training": False}
    if len(state.models) == 1:
        return keys
    return keys | {"mixture": mixture_spec([state], [1.0], Calibration())}


def mixture_spec(members: list[PosteriorState], weights: list[float], calibration: Calibration) -> dict[str, Any]:
    """A spec's `mixture` key. It has every model but the first, which stands beside it."""
    by_member = list(map(models, members))
    others = [to_spec(model) for of_member in by_member for model in of_member][1:]
    return {"weights": weights, "calibration": calibration.spec(), "sizes": list(map(len, by_member)), "models": others}


def coefficients(state: PosteriorState) -> Coefficients:
    if not isinstance(state.models[0].mean, Basis):
        raise InputError("Only a model whose mean is a means.Basis has coefficients.")
    means, covariances = zip(*(group.basis_coefficients() for group in state.groups), strict=True)
    return Coefficients(state.join(means), state.join(covariances))


def inducing_points(state: PosteriorState) -> Tensor:
    first, *others = (group.latent.posterior_mean.tensors().get("centres") for group in state.groups)
    if first is None or not isinstance(state.settings.solver, Inducing):
        raise InputError("Only a posterior by the 'inducing' approximation has inducing points.")
    if not all(other is not None and torch.equal(other, first) for other in others):
        raise InputError("These outputs have different inducing points. Take one of them by output().")
    return first.clone()
