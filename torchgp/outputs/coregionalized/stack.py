"""From rows x outputs to one output, whose rows are the (row, output) pairs that have a target."""

from typing import cast

import torch
from torch import Tensor

from torchgp.data.dataset import Dataset, thinned
from torchgp.data.row_values import SAMPLE_WEIGHT
from torchgp.errors import InputError, Option
from torchgp.means import Basis
from torchgp.model.model import GPModel
from torchgp.outputs.coregionalized.parts import StackedKernel, StackedMean, StackedNoise
from torchgp.outputs.stacked import StackedGroup, stacked_model

_SAMPLED_ROWS = 64


class Stack(StackedGroup):
    """Its channels are the outputs."""

    @property
    def kernel(self) -> StackedKernel:
        return cast(StackedKernel, self.model.kernel)

    @property
    def noise(self) -> StackedNoise:
        return cast(StackedNoise, self.model.noise)

    def pairs(self, x: Tensor, row_numbers: Tensor | None = None) -> Tensor:
        """All outputs of each row. Rows are new ones, unless they have the numbers of training rows."""
        return _pairs(x, self.noise, x.new_full(x.shape[:1], -1) if row_numbers is None else row_numbers)


def stack(model: GPModel, dataset: Dataset, units: Tensor | None = None) -> Stack:
    """Autograd follows the data, and the model's hyperparameters."""
    for matrix in model.mixing, *model.output_matrices():
        if matrix.unset:
            untrained = Option("training", False, python="condition")
            raise InputError(
                f"{matrix.name} is not set. Give its values, or call fit to learn it, which {untrained} does not."
            )
    likelihood = model.likelihood
    each_output = dataset.each_output()
    observed = [likelihood.pseudo_observations(output) for output in each_output]
    known_variances = [output.known_variance for output in observed if output.known_variance is not None]
    centres = torch.cat([model.mean_function.centre(output.y, output.weights) for output in observed])
    units = _units(model, dataset) if units is None else units
    on_pairs = _model_on_pairs(model, dataset, centres, units, silent=bool(known_variances) and model.noise_level.unset)

    present = ~dataset.y.isnan()

    def row_by_row(columns: list[Tensor], divisors: Tensor) -> Tensor:
        table = torch.zeros_like(dataset.y.T).masked_scatter(present.T, torch.cat(columns)).T
        return (table / divisors)[present]

    powers = [output.powers for output in observed if output.powers is not None]
    if powers and model.noise_correlation is not None:
        raise InputError("sample_weight cannot go with a noise_correlation.")
    rows = torch.arange(len(dataset.x), device=dataset.x.device)
    stacked_dataset = Dataset(
        x=_pairs(dataset.x, cast(StackedNoise, on_pairs.noise), rows)[present.flatten()],
        y=row_by_row([output.y[:, 0] for output in observed], units)[:, None],
        known_noise_variance=row_by_row(known_variances, units.square()) if known_variances else None,
        outputs=[0],
        row_numbers=present.nonzero()[:, 0],
        row_data={SAMPLE_WEIGHT: row_by_row(powers, torch.ones_like(units))} if powers else {},
    )
    correction = torch.stack([likelihood.log_correction(output) for output in each_output]).sum()
    return Stack(
        on_pairs, stacked_dataset, present=present, units=units, centres=centres, likelihood_correction=correction
    )


def _pairs(x: Tensor, noise: StackedNoise, row_numbers: Tensor) -> Tensor:
    count = len(noise.outputs)
    outputs = torch.arange(count, device=x.device).expand(len(x), -1)
    columns = [x[:, None].expand(-1, count, -1), outputs[..., None].to(x.dtype)]
    if noise.correlation is not None:
        columns.append(row_numbers[:, None, None].expand(-1, count, 1).to(x.dtype))
    return torch.cat(columns, 2).flatten(0, 1)


@torch.no_grad()
def _units(model: GPModel, dataset: Dataset) -> Tensor:
    """Near each output's prior deviation."""
    kernel = model.kernel
    x = thinned(dataset.x, _SAMPLED_ROWS).to(model.noise_variance.device)
    output_variances = torch.atleast_2d(model.mixing.root.square().sum(-1))
    if len(output_variances) > 1:
        term_variances = torch.stack([term.diagonal(kernel.select(x)) for term in kernel.parts()]).mean(1)
    else:
        term_variances = kernel.diagonal(x).mean(0, keepdim=True)
    variances = term_variances @ output_variances + (0 if model.noise_level.unset else model.noise_variance)
    deviations = variances[dataset.outputs].sqrt() * model.scales(dataset.outputs)
    return deviations.where(deviations > 0, 1.0).log2().round().exp2().to(dataset.x.device)


def _model_on_pairs(model: GPModel, dataset: Dataset, centres: Tensor, units: Tensor, silent: bool) -> GPModel:
    """A `silent` model has no noise beyond what is known."""
    device = model.noise_variance.device
    dimensions = dataset.x.shape[1]
    scales = model.scales(dataset.outputs).detach()
    factors = scales / units.to(device)
    noise = StackedNoise(model, dataset.outputs, torch.zeros_like(factors) if silent else factors, dimensions)
    given = model.mean_function.given
    mean: StackedMean | Basis = StackedMean(given, dataset.outputs, centres, units, dimensions)
    if model.mean_function.informative:
        prior_mean, root = model.mean_function.coefficient_prior(given(dataset.x[:1]).shape[1], device)
        covariance = torch.kron(scales.square().diag(), root @ root.T)
        mean = Basis(mean, mean=prior_mean.repeat(len(scales)), covariance=covariance)
    elif isinstance(given, Basis):
        mean = Basis(mean)
    return stacked_model(StackedKernel(model, noise, factors), mean, noise, device)
