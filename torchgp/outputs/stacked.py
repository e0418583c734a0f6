"""A table of rows by channels, such as outputs or derivatives, as one output with a row for each observation."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchgp.kernels import Kernel, Sum
from torchgp.kernels.combinators.algebra import combined_like
from torchgp.kernels.formula import Formula
from torchgp.likelihoods.base import Likelihood
from torchgp.model.model import GPModel
from torchgp.outputs.base import OutputGroup


@dataclass(frozen=True, eq=False, kw_only=True)
class StackedGroup(OutputGroup):
    """Its dataset has the observations row by row.

    Attributes:
        present: (n, C), the observations that there are.
        units: (C,), powers of two that each channel was divided by, so that a solver's tolerance holds for them all.
        centres: (C,), the constant part of each channel's mean.
        likelihood_correction: The `Likelihood.log_correction` of the user's model.
    """

    present: Tensor
    units: Tensor
    centres: Tensor
    likelihood_correction: Tensor

    def log_jacobian(self) -> Tensor:
        """Of dividing by the units."""
        return -self.dataset.weighted_sum(self.units.log().expand_as(self.present)[self.present])

    def log_correction(self) -> Tensor:
        return self.likelihood_correction + self.log_jacobian()


def separate_terms(kernel: Kernel) -> list[Formula]:
    """Each term of a sum, on the sum's own columns; or any other kernel whole."""
    return [combined_like(kernel, Sum, [term]) for term in kernel.parts()] if type(kernel) is Sum else [kernel]


def stacked_model(kernel: Kernel, mean: Any, noise: Likelihood, device: torch.device) -> GPModel:
    """Of parts that share the user's hyperparameters. The `noise` has all of the noise's size."""
    model = GPModel(kernel, mean=mean, noise=noise, noise_variance=1.0, fixed=["noise_variance"])
    for hyperparameter in model.hyperparameters.values():
        hyperparameter.to(device)
    return model
