"""The factors on a mixture's deviations at which its intervals hold, in each situation."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchgp.automatic.held_out import Blend
from torchgp.automatic.table import Table
from torchgp.automatic.targets import target_range
from torchgp.model_selection.splitters import Situation
from torchgp.posterior import calibration
from torchgp.posterior.calibration import Calibration, nearest_distances

# Levels on either side of 95% steady the factor, and a few wild rows do not move it.
_LEVELS = 0.9, 0.95, 0.97
_LEAST_FACTOR = 1 / 3
_GREATEST_FACTOR = 12.0
_HALVINGS = 8
# As if so many further units had called for no change. Too narrow an interval is the worse fault.
_IMAGINED_AGAINST_NARROWING = 100
_IMAGINED_AGAINST_WIDENING = 5
# A row is as near as held-out random rows are, up to this quantile of their distances.
_NEAR_QUANTILE = 0.9


def calibrate(table: Table, blends: Sequence[Blend], may_narrow: bool = True) -> tuple[Calibration, list[Blend]]:
    """And the `blends` under their situations' factors. One that no feature shows gives its factor to every row."""
    # Known noise may be overstated, and zeros are held by intervals of any width.
    has_zeros = table.support.lowest is not None and not table.support.whole
    may_narrow = may_narrow and table.counted.known_noise_variance is None and not has_zeros
    factors = {}
    for situation in dict.fromkeys(blend.test.situation for blend in blends):
        factors[situation] = _factor(table, [blend for blend in blends if blend.test.situation is situation])
        if not may_narrow:
            factors[situation] = factors[situation].clamp(min=1)
    shapes = {situation: _shape(table, situation, blends) for situation in factors}
    unseen = [factor for situation, factor in factors.items() if shapes[situation] is None]
    base = torch.stack(unseen).amax(0) if unseen else torch.ones_like(next(iter(factors.values())))
    situations = [replace(shape, factor=tuple(factors[name].tolist())) for name, shape in shapes.items() if shape]
    situations.sort(key=lambda situation: max(situation.factor))
    factors |= {situation: base for situation, shape in shapes.items() if shape is None}
    widened = [blend.widened(factors[blend.test.situation]) for blend in blends]
    return Calibration(tuple(base.tolist()), tuple(situations), table.support), widened


def _factor(table: Table, blends: Sequence[Blend]) -> Tensor:
    """(T,), by bisection. The chances of 0 and 1 follow from the mean, and a constant output's errors tell nothing."""
    y = table.counted.y
    low = y.new_full(y.shape[1:], math.log(_LEAST_FACTOR))
    high = y.new_full(y.shape[1:], math.log(_GREATEST_FACTOR))
    if table.support.highest is not None:
        return torch.ones_like(low)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        covered = torch.cat([_covered(blend.widened(middle.exp())) for blend in blends])
        count = (~covered.isnan()).sum(0)
        # Of m rows, a new one is among the best k with the chance k / (m + 1).
        is_enough = covered.nansum(0) >= (statistics.mean(_LEVELS) * (count + 1)).clamp(max=count - 0.2)
        low = low.where(is_enough, middle)
        high = middle.where(is_enough, high)
    logs = (low + high) / 2

    rows = np.concatenate([blend.test.fold.test for blend in blends])
    units = len(np.unique(table.plan.scheme(blends[0].test.situation).units[rows]))
    independent = count.clamp(max=math.sqrt(units * len(rows)))
    imagined = torch.where(logs < 0, _IMAGINED_AGAINST_NARROWING, _IMAGINED_AGAINST_WIDENING)
    varies = torch.lt(*target_range(y))
    return (logs * independent / (independent + imagined)).exp().where(varies, 1.0)


def _covered(blend: Blend) -> Tensor:
    """(m, T): the share of the levels' intervals that hold each target. A count is held by its part inside."""
    y = blend.y
    upto = blend.cdf(y)
    below = upto
    support = blend.table.support
    if support.whole:
        below = blend.cdf(y - 1)
    tails = (1 - y.new_tensor(_LEVELS).reshape(-1, *[1] * y.ndim)) / 2
    inside = upto.clamp(tails, 1 - tails) - below.clamp(tails, 1 - tails)
    shares = (inside / (upto - below)).where(upto - below > 1e-9, ((tails <= upto) & (upto <= 1 - tails)).double())
    if support.lowest is not None and not support.whole:  # A 0 is held by any interval that reaches it.
        shares = shares.masked_fill((y == support.lowest) & (upto >= tails), 1.0)
    return shares.mean(0).masked_fill(y.isnan(), math.nan).reshape(len(y), -1)


def _shape(table: Table, situation: Situation, blends: Sequence[Blend]) -> calibration.Situation | None:
    """Rows are wholly in the situation from the distance of its typical held-out row. None if no feature shows it."""
    columns = table.columns.get(situation)
    if not columns:
        return None
    x = table.dataset.x
    spreads = x[:, columns].std(0)
    shape = calibration.Situation(str(situation), tuple(columns), tuple(spreads.where(spreads > 0, 1.0).tolist()), 0, 1)
    places = shape.places(x)

    def distances(kind: Situation) -> Tensor:
        folds = [blend.test.fold for blend in blends if blend.test.situation is kind]
        found = [nearest_distances(places[fold.test], places[fold.train].unique(dim=0)) for fold in folds]
        return torch.cat(found) if found else places.new_zeros(1)

    held_out = distances(situation)
    if not held_out.any():
        return None
    if situation is Situation.NEW_GROUPS:
        return replace(shape, far=held_out[held_out > 0].min().item() / 2)
    far = held_out[held_out > 0].median().item()
    near = distances(Situation.INTERPOLATION).quantile(_NEAR_QUANTILE).item()
    return replace(shape, near=min(near, far / 2), far=far)
