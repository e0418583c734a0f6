"""Observed gradients, from the user's columns to those that the kernel sees."""

import torch
from torch import Tensor

from torchgp.data.encoding import TableEncoder
from torchgp.errors import InputError
from torchgp.inputs import Data, as_numbers, column_names, refuse_values


def gradients_by_feature(
    gradients: Data, x: Data, features: tuple[str, ...] | None, encoding: TableEncoder | None
) -> Tensor:
    """Rows x `features`, with NaN where nothing was observed.

    A data frame whose columns are all named like inputs goes by name, and may lack some. Anything else goes by the
    positions of x's columns.
    """
    values = as_numbers(gradients, "gradients")
    values = values[:, None] if values.ndim == 1 else values
    inputs = features if encoding is None else tuple(encoding.schema.input_names)
    if inputs is None or values.ndim != 2:
        return values
    names = _names(gradients, column_names(x), inputs)
    if len(names) != values.shape[1]:
        raise InputError(f"gradients has {values.shape[1]} column(s), but x has {len(names)}: {', '.join(names)}.")
    refuse_values(values.isinf(), values, "gradients", "It must be finite, or NaN where it was not observed.", names)

    if encoding is None:
        places = {name: place for place, name in enumerate(inputs)}
    else:
        spans = zip(encoding.columns, encoding.spans(), strict=True)
        places = {column.name: span[0] for column, span in spans if column.plain}
    table = values.new_full((len(values), len(inputs if encoding is None else encoding.features)), torch.nan)
    for name, column in zip(names, values.T, strict=True):
        if name in places:
            table[:, places[name]] = column
        else:
            refuse_values(~column.isnan(), column, f"The gradient for {name!r}", "That is no plain number: give NaN.")
    return table


def _names(gradients: Data, of_x: tuple[str, ...] | None, inputs: tuple[str, ...]) -> tuple[str, ...]:
    """The input that each column of the gradients is for."""
    by_position = of_x if of_x is not None and set(of_x) >= set(inputs) else inputs
    given = column_names(gradients) or ()
    known = set(given) & set(by_position)
    if known and known != set(given):
        raise InputError(f"gradients has columns that x lacks: {', '.join(sorted(set(given) - known))}.")
    return given if known else by_position
