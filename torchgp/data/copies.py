"""Rows that `fit` has marked as copies of one observation. Its weight is the sum of theirs."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchgp.data.dataset import Dataset
from torchgp.data.replicates import Replicates, unique_index
from torchgp.data.row_values import OBSERVATION, ROW_VALUES, SAMPLE_WEIGHT


class Once(NamedTuple):
    """A `dataset` with each observation once, and each given row's place in it."""

    dataset: Dataset
    places: Tensor


def equal_rows(dataset: Dataset) -> Replicates | None:
    """Those that are equal in x, in y and its gaps, and in all their values but the weight. None if none are."""
    inputs = unique_index(dataset.x)
    if inputs is None:
        return None
    given = (values for name, values in dataset.row_data.items() if name in ROW_VALUES and name != SAMPLE_WEIGHT)
    more = [values for values in (dataset.known_noise_variance, *given) if values is not None]
    table = torch.column_stack([inputs.double(), dataset.y, *more])
    return Replicates.of(unique_index(table.nan_to_num(torch.inf)), dataset.y)


def _observations(dataset: Dataset) -> Replicates | None:
    """None if every row is one of its own."""
    numbers = dataset.row_data.get(OBSERVATION)
    if numbers is None:
        return None
    apart = -1 - torch.arange(len(numbers), device=numbers.device)
    return Replicates.of(unique_index(numbers.where(~numbers.isnan(), apart)[:, None]), dataset.y)


def first_copies(dataset: Dataset) -> Tensor | None:
    """(n,), the first row of each row's observation. None if every row is one of its own."""
    copies = _observations(dataset)
    return None if copies is None else copies.first_rows[copies.index]


def copy_count(dataset: Dataset) -> int:
    """How many more rows there are than observations."""
    copies = _observations(dataset)
    return 0 if copies is None else len(dataset.x) - len(copies.counts)


def each_once(dataset: Dataset) -> Once | None:
    """None if the dataset has each observation once already."""
    copies = _observations(dataset)
    if copies is None:
        return None
    once = dataset.take(copies.first_rows)
    row_data = {name: values for name, values in once.row_data.items() if name not in (OBSERVATION, SAMPLE_WEIGHT)}
    weights = copies.sum(dataset.row_data[SAMPLE_WEIGHT])
    if ((weights - 1).abs() > 1e-12).any():
        row_data[SAMPLE_WEIGHT] = weights
    return Once(replace(once, row_data=row_data), copies.index)


def merged_copies(dataset: Dataset) -> Dataset:
    """The dataset of `each_once`, or else this one."""
    once = each_once(dataset)
    return dataset if once is None else once.dataset


def observations(dataset: Dataset) -> Dataset:
    """Each once, and with NaN for the targets that are not `informative`."""
    return merged_copies(dataset).informative()
