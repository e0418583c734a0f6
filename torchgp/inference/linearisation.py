"""Known noise under a transform g. Its variance in g's units is g′(y)² times that in y's, at the row's true y.

At the noisy target itself, a row's weight would go with its own error, which biases the fit. So the slope is taken at
the fitted value, and the problem is solved again until those settle, as in iteratively reweighted least squares.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchgp.data.dataset import Dataset
from torchgp.data.row_values import FITTED_VALUES
from torchgp.gaussian.settings import SolveSettings
from torchgp.inference.infer import infer, infer_with_more_rows
from torchgp.model.model import GPModel
from torchgp.outputs.base import GroupPosterior

_MOST_PASSES = 30
_UNDAMPED_PASSES = 6
# The change in any row's log g′.
_SETTLED = 1e-4


class Solved(NamedTuple):
    dataset: Dataset
    groups: list[GroupPosterior]


def needs_fitted_values(model: GPModel, dataset: Dataset) -> bool:
    known = dataset.known_noise_variance
    return model.transform is not None and known is not None and bool((known > 0).any())


@torch.no_grad()
def at_fitted_values(dataset: Dataset, groups: list[GroupPosterior], settings: SolveSettings) -> Solved:
    """From posteriors of the `dataset`, which are used up. Where no noise depends on the fit, they are the result."""
    if not needs_fitted_values(groups[0].model, dataset):
        return Solved(dataset, groups)
    for number in range(_MOST_PASSES):
        before = dataset.row_data.get(FITTED_VALUES, dataset.y)
        before = before.where(~before.isnan(), dataset.y)
        values = _fitted_values(dataset, groups)
        if number >= _UNDAMPED_PASSES:  # A row's noise and its fitted value may chase each other.
            values = (values + before) / 2
        if FITTED_VALUES in dataset.row_data and _movement(dataset, groups, before, values) < _SETTLED:
            break
        dataset = dataset.with_row_data({FITTED_VALUES: values})
        for group in groups:
            group.latent.release()  # The noise changes, so a factor must not be extended.
        groups = infer_with_more_rows(groups, dataset, settings)
    return Solved(dataset, groups)


def with_fitted_values(model: GPModel, dataset: Dataset, settings: SolveSettings) -> Dataset:
    """The dataset of `at_fitted_values`. Autograd takes them as given."""
    if not needs_fitted_values(model, dataset):
        return dataset
    plain = dataset.detached()
    return dataset.with_row_data(at_fitted_values(plain, infer(model, plain, settings), settings).dataset.row_data)


def _fitted_values(dataset: Dataset, groups: list[GroupPosterior]) -> Tensor:
    """(n, T), the medians, within the targets' range. A gap has NaN."""
    values = torch.empty_like(dataset.y)
    for group in groups:
        assert group.model.transform is not None
        values[:, dataset.places(group.outputs)] = group.model.transform.inverse(group.mean(dataset.x), group.outputs)
    gaps = dataset.y.isnan()
    lowest = dataset.y.masked_fill(gaps, torch.inf).amin(0)
    highest = dataset.y.masked_fill(gaps, -torch.inf).amax(0)
    return values.clamp(lowest, highest).masked_fill(gaps, torch.nan)


def _movement(dataset: Dataset, groups: list[GroupPosterior], before: Tensor, after: Tensor) -> float:
    changes = []
    for group in groups:
        assert group.model.transform is not None
        both = torch.stack([before, after])[..., dataset.places(group.outputs)]
        changes.append(group.model.transform.log_slope(both, group.outputs).diff(dim=0).nan_to_num(0.0).abs().max())
    return torch.stack(changes).max().item()
