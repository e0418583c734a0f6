"""What each input is worth to a model, which is the variance that is added where that input is unknown."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchgp.data.dataset import Dataset
from torchgp.data.encoding import TableEncoder
from torchgp.data.targets import target_variance
from torchgp.posterior.posterior import Posterior
from torchgp.runtime.memory import spans
from torchgp.runtime.randomness import Random
from torchgp.tables.columns import NewCategory

# As shares of the variance of f. Under a link, more would move the mean far.
_LEAST_ADDED = 0.01
_MOST_ADDED = 4.0
_MOST_ADDED_UNDER_A_LINK = 1.0
_HALF_WIDTH_95 = 1.96
_NUMBERS_AT_A_TIME = 2**19


@torch.no_grad()
def with_added_variance(encoder: TableEncoder, fitted: Posterior, names: Sequence[int], seed: int) -> TableEncoder:
    """Each input's added variance, for each output. `fitted` is one model, without an encoding, given some rows.

    It is that of the change in the mean of f when a gap's fill replaces the input, or half of that when the input is
    shuffled, whichever is more. Where the changes are skewed, it is the variance whose 95% interval holds them. The
    features in `names` only name a group, and the kernel knows what a new one costs.
    """
    state = fitted._state
    dataset = fitted.dataset
    count = max(40, min(150, 2000 // len(encoder.columns)))
    # At random, since every kth row of a grid or a panel may have one value in a column.
    x = dataset.x[Random(seed, dataset.x.device).subset(len(dataset.x), count)]

    def means(rows: Tensor) -> Tensor:
        """(..., T), of f in the kernel's units."""
        return (state.mean(rows.flatten(0, -2)) / state.output_scales).reshape(*rows.shape[:-1], -1)

    usual = means(x)
    variances = []
    for batch in spans(len(encoder.columns), max(1, _NUMBERS_AT_A_TIME // x.numel())):
        by_shuffling, by_filling = (means(_changed(encoder, x, batch)) - usual).square()
        tails = by_filling.quantile(0.95, dim=1) / _HALF_WIDTH_95**2
        variances.append(by_filling.mean(1).maximum(tails).maximum(by_shuffling.mean(1) / 2))

    most = _most_added(fitted, dataset, usual)
    shares = (torch.cat(variances) / most).nan_to_num(0).clamp(_LEAST_ADDED / _MOST_ADDED, 0.99)
    # The encoder's approach to its limit then leaves one gap at its true size.
    added_variances = -most * (-shares).log1p()
    # Where any level may be new, the kernel knows what that costs.
    by_column = [
        added if (column.reach or column.new_category is NewCategory.AVERAGE_FEATURES) and span[0] not in names else 0.0
        for column, span, added in zip(encoder.columns, encoder.spans(), added_variances.tolist(), strict=True)
    ]
    return encoder.with_added_variance(by_column, most.tolist())


def _most_added(fitted: Posterior, dataset: Dataset, means: Tensor) -> Tensor:
    """(T,). Counts and outliers say nothing of the spread of f, so there its means stand in for the targets."""
    state = fitted._state
    likelihood = state.models[0].likelihood
    if not likelihood.conjugate:
        return (_MOST_ADDED if likelihood.linear else _MOST_ADDED_UNDER_A_LINK) * means.var(0)
    y = likelihood.latent_targets(dataset) / state.output_scales
    return _MOST_ADDED * target_variance(y)


def _changed(encoder: TableEncoder, x: Tensor, inputs: slice) -> Tensor:
    """(2, inputs, m, D). In each copy of the random rows `x`, one input comes from other rows, or has a gap's fill."""
    columns = encoder.columns[inputs]
    shuffled, filled = copies = x.repeat(2, len(columns), 1, 1)
    other_rows = x.roll(len(x) // 2, 0)
    for place, (column, span) in enumerate(zip(columns, encoder.spans()[inputs], strict=True)):
        shuffled[place][:, span] = other_rows[:, span]
        if column.reach and not column.gaps:
            filled[place, :, span[0]] = column.fill
    return copies
