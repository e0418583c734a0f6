"""Values that a user gives beside x and y, row by row. Each is entered in `ROW_VALUES`, under its keyword."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torchgp.errors import InputError
from torchgp.inputs import Data, as_numbers, refuse_values

SAMPLE_WEIGHT = "sample_weight"
EXPOSURE = "exposure"
TRIALS = "trials"
CENSORED = "censored"
GRADIENTS = "gradients"
FITTED_VALUES = "fitted_values"
"""No keyword: where a transform carries known noise over. NaN is the target itself."""
OBSERVATION = "observation"
"""No keyword: a number that the copies of one observation share. NaN is a row that is one of its own."""

Given = Mapping[str, Data]
"""What the user gave, by keyword. None is the same as no entry."""
RowData = Mapping[str, Tensor]


class Observed(NamedTuple):
    """Rows as the user gave them, by the keywords of `GP.condition`."""

    x: Data
    y: Data
    known_noise_variance: Data = None
    sample_weight: Data = None
    exposure: Data = None
    trials: Data = None
    censored: Data = None
    gradients: Data = None

    @property
    def row_values(self) -> Given:
        return {name: values for name, values in self._asdict().items() if name in ROW_VALUES}


class Extent(NamedTuple):
    """How many rows there are, how many columns y has, and how many x has."""

    rows: int
    outputs: int
    columns: int


@dataclass(frozen=True)
class RowValue:
    """One keyword.

    Attributes:
        default: What a row has if the keyword is not given.
        rule: What `is_valid` asks of each value, for messages.
        across: A second dimension, for y's "outputs" or x's "columns". One value a row serves all outputs.
        required: Whether an update must give it, if the training rows have it.
        needs: What it goes with, for the message that refuses it.
    """

    default: float
    is_valid: Callable[[Tensor], Tensor]
    rule: str
    across: Literal["outputs", "columns"] | None = None
    required: bool = False
    needs: str = ""


ROW_VALUES = {
    SAMPLE_WEIGHT: RowValue(1.0, lambda values: values.isfinite() & (values >= 0), "It must be finite and >= 0."),
    EXPOSURE: RowValue(
        1.0,
        lambda values: values.isfinite() & (values > 0),
        "It must be finite and above 0. A row without exposure says nothing, so leave it out.",
        across="outputs",
        required=True,
        needs="It needs the likelihood Poisson or NegativeBinomial.",
    ),
    TRIALS: RowValue(
        1.0,
        lambda values: values.isfinite() & (values >= 1) & (values == values.floor()),
        "It must be a whole number of at least 1.",
        across="outputs",
        required=True,
        needs="It needs the likelihood Binomial.",
    ),
    CENSORED: RowValue(
        0.0,
        lambda values: (values == 0) | (values.abs() == 1),
        "It must be -1 where the truth is below y, 1 where it is above, and 0 where y was measured.",
        across="outputs",
        needs="It needs Gaussian noise.",
    ),
    GRADIENTS: RowValue(
        math.nan, lambda values: ~values.isinf(), "It must be finite, or NaN where it was not observed.", "columns"
    ),
    FITTED_VALUES: RowValue(math.nan, Tensor.isfinite, "It must be finite.", across="outputs"),
    OBSERVATION: RowValue(math.nan, Tensor.isfinite, "It must be finite."),
}


def read_row_values(given: Given, extent: Extent, device: torch.device, present: Tensor | None = None) -> RowData:
    """Checked copies, (n,) or (n, across). Where no target is `present` (n, T), an invalid value is the default."""
    return {name: _read(name, values, extent, device, present) for name, values in given.items() if values is not None}


def _read(name: str, data: Data, extent: Extent, device: torch.device, present: Tensor | None) -> Tensor:
    kind = ROW_VALUES[name]
    rows = extent.rows
    width = 1 if kind.across is None else getattr(extent, kind.across)
    values = as_numbers(data, name, device).detach()
    one_a_row = () if kind.across == "columns" and width > 1 else ((), (rows,), (rows, 1))
    if values.shape not in (*one_a_row, (rows, width)):
        forms = [f"one number, or one for each of the {rows} rows"] if one_a_row else []
        forms += [f"{rows} rows x {width} {kind.across}"] if width > 1 else []
        raise InputError(f"{name} must be {', or '.join(forms)}; its shape is {tuple(values.shape)}.")
    values = values.expand(rows)[:, None] if values.ndim < 2 else values
    valid = kind.is_valid(values)
    invalid = ~valid
    if present is not None:
        is_by_output = kind.across == "outputs" and values.shape[1] > 1
        invalid = invalid & (present if is_by_output else present.any(1, keepdim=True))
    refuse_values(invalid.squeeze(1), values.squeeze(1), name, kind.rule)
    values = values.where(valid, kind.default)
    return values[:, 0] if kind.across is None else values.expand(rows, width).contiguous()


def joined(first: RowData, first_rows: int, second: RowData, second_rows: int) -> RowData:
    """The values of some training rows, and then those of new ones. Rows that lack one have its default."""
    both = {}
    for name, values in {**first, **second}.items():
        kind = ROW_VALUES[name]
        if kind.required and name not in second:
            raise InputError(f"The training rows have {name}. Give it for the new rows too.")
        before = first.get(name, values.new_full((first_rows, *values.shape[1:]), kind.default))
        after = second.get(name, values.new_full((second_rows, *values.shape[1:]), kind.default))
        both[name] = torch.cat([before, after])
    return both


def of_outputs(row_data: RowData, places: list[int]) -> RowData:
    """For these columns of y."""
    by_output = {name for name, kind in ROW_VALUES.items() if kind.across == "outputs"}
    return {name: values[:, places] if name in by_output else values for name, values in row_data.items()}
