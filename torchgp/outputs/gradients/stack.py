"""From values and gradients to one output, whose rows are the (input, channel) pairs that were observed."""

import torch
from torch import Tensor

from torchgp.data.dataset import Dataset, thinned
from torchgp.data.row_values import GRADIENTS, SAMPLE_WEIGHT
from torchgp.errors import InputError
from torchgp.kernels import Sum
from torchgp.means import Basis
from torchgp.model.model import GPModel
from torchgp.outputs.gradients.parts import ChannelNoise, Differentiated, DifferentiatedMean, in_channels
from torchgp.outputs.stacked import StackedGroup, separate_terms, stacked_model

_SAMPLED_ROWS = 32


def observed_channels(dataset: Dataset) -> Tensor:
    """(n, D + 1), a mask of the values and derivatives that count."""
    return ~torch.cat([dataset.y, dataset.row_data[GRADIENTS]], 1).isnan()


def prior_variances(model: GPModel, x: Tensor) -> Tensor:
    """(D + 1,), of the value and of each derivative, averaged over a few of the rows."""
    rows = thinned(x, _SAMPLED_ROWS)
    count = x.shape[1] + 1
    variances = Differentiated(model.kernel, x.new_ones(count)).diagonal(in_channels(rows, range(count)))
    return variances.view(-1, count).mean(0)


def stack(model: GPModel, dataset: Dataset, units: Tensor | None = None, scales: Tensor | None = None) -> StackedGroup:
    """Autograd follows x, y and the model's hyperparameters. The `scales` are by default the model's."""
    likelihood = model.likelihood
    device = dataset.x.device
    values = dataset.select(dataset.outputs)
    observed = likelihood.pseudo_observations(values)
    present = observed_channels(dataset)
    has_value = (present[:, 0],)
    if scales is None:
        scales = model.scales(dataset.outputs).to(device)
    if units is None:
        units = _units(model, dataset.x)

    table = torch.cat([dataset.y, dataset.row_data[GRADIENTS]], 1).detach()
    table = table.index_put(
        has_value, torch.cat([observed.y, likelihood.latent_dataset(values).row_data[GRADIENTS]], 1)
    )
    known = None
    if observed.known_variance is not None:
        of_values = torch.nn.functional.pad(observed.known_variance[:, None], (0, dataset.x.shape[1]))
        known = torch.zeros_like(table).index_put(has_value, of_values)[present]
    row_numbers = present.nonzero()[:, 0]
    stacked_dataset = Dataset(
        x=in_channels(dataset.x, range(len(units)))[present.flatten()],
        y=(table / units)[present][:, None],
        known_noise_variance=known,
        outputs=[0],
        row_numbers=row_numbers,
        row_data={} if dataset.sample_weight is None else {SAMPLE_WEIGHT: dataset.sample_weight[row_numbers]},
    )

    centre = model.mean_function.centre(observed.y, observed.weights)
    variances = _noise_variances(model, dataset, observed.known_variance, scales)
    kernel = Sum([Differentiated(term, units) for term in separate_terms(model.kernel)])  # They keep their numbers.
    mean = _mean(model, dataset.outputs[0], centre, units)
    noise = ChannelNoise(variances / units.square(), likelihood.noise_shape)
    return StackedGroup(
        stacked_model(kernel, mean, noise, device),
        stacked_dataset,
        scales,
        present=present,
        units=units,
        centres=torch.nn.functional.pad(centre, (0, len(units) - 1)),
        likelihood_correction=likelihood.log_correction(values),
    )


@torch.no_grad()
def _units(model: GPModel, x: Tensor) -> Tensor:
    """Near each derivative's prior deviation, over that of the value."""
    variances = prior_variances(model, x)
    ratios = variances / variances[0]
    return ratios.where(ratios.isfinite() & (ratios > 0), 1.0).log2().div(2).round().exp2()


def _mean(model: GPModel, output: int, centre: Tensor, units: Tensor) -> DifferentiatedMean | Basis:
    given = model.mean_function.given
    mean = DifferentiatedMean(given, output, centre, units)
    return Basis(mean, mean=given.mean, covariance=given.covariance) if isinstance(given, Basis) else mean


def _noise_variances(model: GPModel, dataset: Dataset, known_variance: Tensor | None, scales: Tensor) -> Tensor:
    """(D + 1,), at a scale of 1. Unless it is set, a derivative's is the same share of its prior as the value's."""
    level = model.noise_variance * (0 if model.noise_level.unset and known_variance is not None else 1)
    given = model._declared("gradient_noise_variance")
    if given is not None and not given.unset:
        return torch.cat([level[None], given.value.expand(dataset.x.shape[1]) / scales.square()])
    variances = prior_variances(model, dataset.x)
    is_flat = (variances[1:] <= 0) & observed_channels(dataset)[:, 1:].any(0)
    if is_flat.any():
        column = int(is_flat.nonzero()[0])
        raise InputError(
            f"The kernel does not vary along column {dataset.names[column] if dataset.names else column!r}, which has "
            "gradients. Make those NaN, or give a gradient_noise_variance."
        )
    total = level if known_variance is None else level + known_variance.median() / scales[0].square()
    return torch.cat([level[None], total * variances[1:] / variances[0].clamp(min=1e-300)])
