"""Outliers and shifts of level, found one at a time as de Jong and Penzer (1998) do.

An event adds an unknown multiple of a pattern u to the targets: one row, or all rows from one on. Its likeliest size is
uᵀA⁻¹y / uᵀA⁻¹u, with the variance 1 / uᵀA⁻¹u.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchgp.forecasting.variances import Solved

# In standard errors. Lower thresholds made forecasts worse, and their intervals too narrow.
_THRESHOLD = 4.5
_GROSS = 10.0
_NORMAL_NINTH_DECILE = 1.645
_LEAST_SCALE = 0.7


class Event(NamedTuple):
    """At a `row` of the series. A `gross` one is an outlier too large for any variant to take as it is."""

    row: int
    size: float
    is_shift: bool
    gross: bool = False


def find_events(solved: Solved, times: Tensor, first_row: int, least_gross_size: float) -> list[Event]:
    """In at most a tenth of a block's consecutive rows, which have these `times`. The clearest comes first."""
    inverse = solved.inverse.clone()
    weights = solved.weights.clone()
    count = len(weights)
    # An outlier widens the model's own standard errors, so they are measured again.
    scale = (weights / inverse.diagonal().sqrt()).abs().quantile(0.9).item() / _NORMAL_NINTH_DECILE
    may_shift = torch.cat([times.new_zeros(1), times.diff()]) > 0
    may_shift[:2] = may_shift[-1:] = False  # One row on either side is an outlier.
    allowed = torch.stack([torch.ones_like(may_shift), may_shift])
    events: list[Event] = []
    while len(events) < count // 10:
        sums = torch.stack([weights, weights.flip(0).cumsum(0).flip(0)])
        precisions = torch.stack([inverse.diagonal(), inverse.flip(0, 1).cumsum(0).cumsum(1).diagonal().flip(0)])
        scores = (sums / precisions.sqrt()).abs().nan_to_num(0.0, 0.0).where(allowed, 0.0)
        kind, row = divmod(int(scores.argmax()), count)
        score = scores[kind, row].item()
        if score <= _THRESHOLD * max(scale, _LEAST_SCALE):
            break
        is_shift = kind == 1
        size = (sums[kind, row] / precisions[kind, row]).item()
        gross = not is_shift and score > _GROSS * scale and abs(size) > least_gross_size
        events.append(Event(first_row + row, size, is_shift, gross))
        allowed[kind, row] = False
        response = inverse[:, row:].sum(1) if is_shift else inverse[:, row].clone()
        weights -= size * response
        inverse -= response.outer(response) / precisions[kind, row]
    return events
