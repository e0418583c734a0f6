"""New rows, encoded as the training rows were, and checked against the model."""

import math
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from torchgp.data.row_values import SAMPLE_WEIGHT, Extent, Given, RowData, read_row_values
from torchgp.errors import InputError
from torchgp.inputs import Data, as_inputs, as_numbers, device_of, numeric_array, refuse_values
from torchgp.likelihoods.distribution import deviation
from torchgp.parameters import snapshot
from torchgp.posterior.state import PosteriorState


class UncertainRows(NamedTuple):
    """Rows, and what their missing or strange inputs add to the variance of f, in the shape of a result."""

    x: Tensor
    added_variance: Tensor | None

    def with_added_errors(self, draws: Tensor, normals: Callable[..., Tensor]) -> Tensor:
        """`draws` of f with that variance too, from standard `normals(*shape)` that broadcast against them."""
        if self.added_variance is None:
            return draws
        return draws + deviation(self.added_variance) * normals(*draws.shape).to(draws.device)


def read_rows(state: PosteriorState, x: Data) -> Tensor:
    """For a result that cannot allow for uncertain inputs. If there are any, it warns."""
    encoding = state.models[0].encoding
    return _checked(state, x if encoding is None else encoding.without_added_variance(x))


def read_uncertain_rows(state: PosteriorState, x: Data) -> UncertainRows:
    encoding = state.models[0].encoding
    if encoding is None:
        return UncertainRows(_checked(state, x), None)
    features = encoding.transform(x)
    added_variance = features.added_variance
    if added_variance.shape[1] > 1:
        added_variance = added_variance[:, state.dataset.outputs]
    scales = state.output_scales.to(added_variance.device)
    return UncertainRows(_checked(state, features.x), state.shaped(added_variance) * scales.square())


def read_values(state: PosteriorState, rows: Tensor, given: Given) -> RowData:
    """What the user gave beside these rows, of the observations that are to be predicted there."""
    state.likelihood.check_row_values(given)
    values = read_row_values(given, Extent(len(rows), len(state.dataset.outputs), rows.shape[1]), rows.device)
    if SAMPLE_WEIGHT in values:
        weights = values[SAMPLE_WEIGHT]
        refuse_values(weights == 0, weights, SAMPLE_WEIGHT, "Such an observation would have infinite noise.")
    return state.models[0].in_weight_unit(values)


def read_sets(state: PosteriorState, x: Data) -> UncertainRows:
    """`read_uncertain_rows`, for sets of rows (..., q, D)."""
    model = state.models[0]
    if isinstance(x, list | tuple) and not model.kernel.takes_text:
        x = as_numbers(x, "x") if model.encoding is None or numeric_array(x) is not None else x
    if getattr(x, "ndim", 2) <= 2:
        return read_uncertain_rows(state, x)
    rows, added_variance = read_uncertain_rows(state, x.reshape(math.prod(x.shape[:-1]), x.shape[-1]))
    return UncertainRows(rows.view(*x.shape[:-1], rows.shape[1]), added_variance)


def _checked(state: PosteriorState, x: Data) -> Tensor:
    kernel = state.groups[0].model.kernel
    columns = state.dataset.x.shape[1]
    rows = as_inputs(x, device_of(x), text=kernel.takes_text, names=state.dataset.names)
    if not kernel.takes_text and rows.shape[1] != columns:
        if len(rows):
            hint = " A 1-D x is one column; pass one row as [[...]]." if rows.shape == (columns, 1) else ""
            raise InputError(f"x has {rows.shape[1]} column(s), but the training data have {columns}.{hint}")
        rows = rows.reshape(0, columns)
    if state.kernel_checks_rows and len(rows):
        (kernel if rows.device == state.device else snapshot(kernel, rows.device)).validate(rows)
    return rows
