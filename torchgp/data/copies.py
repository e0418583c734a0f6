"""A row that stands k times with the weight 1/k. That is one observation, and `fit` gives its copies such weights."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchgp.data.dataset import Dataset
from torchgp.data.replicates import Replicates, unique_index
from torchgp.data.row_values import ROW_VALUES, SAMPLE_WEIGHT


class Once(NamedTuple):
    """A `dataset` with each observation once, and each given row's place in it."""

    dataset: Dataset
    places: Tensor


def equal_rows(dataset: Dataset) -> Replicates | None:
    """Those that are equal in x, in y and its gaps, in their known noise and in all their values. None if none are."""
    inputs = unique_index(dataset.x)
    if inputs is None:
        return None
    given = (values for name, values in dataset.row_data.items() if name in ROW_VALUES)
    more = [values for values in (dataset.known_noise_variance, *given) if values is not None]
    table = torch.column_stack([inputs.double(), dataset.y, *more])
    return Replicates.of(unique_index(table.nan_to_num(torch.inf)), dataset.y)


def first_copies(dataset: Dataset) -> Tensor | None:
    """(n,), the first row of each row's observation. None if every row is one of its own."""
    weights = dataset.sample_weight
    equal = None if weights is None else equal_rows(dataset)
    if weights is None or equal is None:
        return None
    counts = equal.counts[equal.index]
    is_shared = (counts > 1) & (weights == 1 / counts)
    rows = torch.arange(len(weights), device=weights.device)
    return equal.first_rows[equal.index].where(is_shared, rows) if is_shared.any() else None


def copy_count(dataset: Dataset) -> int:
    """How many more rows there are than observations."""
    first = first_copies(dataset)
    return 0 if first is None else len(first) - len(first.unique())


def each_once(dataset: Dataset) -> Once | None:
    """None if the dataset has each observation once already."""
    first = first_copies(dataset)
    if first is None:
        return None
    rows, places, counts = first.unique(return_inverse=True, return_counts=True)
    once = dataset.take(rows)
    row_data = dict(once.row_data)
    weights = row_data.pop(SAMPLE_WEIGHT).masked_fill(counts > 1, 1.0)
    if (weights != 1).any():
        row_data[SAMPLE_WEIGHT] = weights
    return Once(replace(once, row_data=row_data), places)


def observations(dataset: Dataset) -> Dataset:
    """Each once, and with NaN for the targets that are not `informative`."""
    once = each_once(dataset)
    return (dataset if once is None else once.dataset).informative()
