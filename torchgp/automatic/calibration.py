"""The factors on a mixture's deviations at which its intervals hold, in each situation."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchgp.automatic.held_out import Blend, by_situation, held_out_rows
from torchgp.automatic.table import Table
from torchgp.data.targets import target_range
from torchgp.model_selection.scoring import cdf_below
from torchgp.model_selection.splitters import Situation
from torchgp.posterior import calibration
from torchgp.posterior.calibration import CONSTANT_FACTOR, Calibration, nearest_distances

# Levels on either side of 95% steady the factor, and a few wild rows do not move it.
_LEVELS = 0.9, 0.95, 0.97
_LEAST_FACTOR = 1 / 3
_GREATEST_FACTOR = 12.0
_STEPS = 9
_HALVINGS = 4
# In rows. Where no factor holds enough of them, it is the least that comes so near the best.
_NEARLY_BEST = 0.5
# As if so many further units had called for no narrowing. Too narrow an interval is the worse fault.
_IMAGINED_AGAINST_NARROWING = 100
# Over the root of the number of units: about the standard error of a factor's logarithm, which is taken off a widening.
_CHANCE_WIDENING = 0.7
# A row is as near as held-out random rows are, up to this quantile of their distances.
_NEAR_QUANTILE = 0.9


def calibrate(table: Table, blends: Sequence[Blend], may_narrow: bool = True) -> tuple[Calibration, list[Blend]]:
    """And the `blends` under their situations' factors. One that no feature shows gives its factor to every row."""
    may_narrow = may_narrow and table.counted.known_noise_variance is None  # Known noise may be overstated.
    factors = {}
    for situation, parts in by_situation(blends).items():
        factors[situation] = _factor(table, parts)
        # The other situations have few independent errors, which are too little evidence for narrowing.
        if not may_narrow or situation is not Situation.INTERPOLATION:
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
    """(T,). The chances of 0 and 1 follow from the mean, and a constant output has no errors."""
    y = table.counted.y
    if table.support.highest is not None:
        return y.new_ones(y.shape[1])
    logs = _least_that_holds(blends)
    rows = held_out_rows(blends)
    units = len(np.unique(table.plan.scheme(blends[0].test.situation).units[rows]))
    independent = (~y[rows].isnan()).sum(0).clamp(max=math.sqrt(units * len(rows)))
    narrowing = logs.clamp(max=0) * independent / (independent + _IMAGINED_AGAINST_NARROWING)
    widening = (logs - _CHANCE_WIDENING / independent.sqrt()).clamp(min=0)
    varies = torch.lt(*target_range(y))
    return (narrowing + widening).exp().where(varies, CONSTANT_FACTOR)


def _least_that_holds(blends: Sequence[Blend]) -> Tensor:
    """(T,), the logarithm of the factor. It is sought upwards, since a very wide law of counts is nearly all at 0."""
    y = blends[0].table.counted.y
    grid = torch.linspace(math.log(_LEAST_FACTOR), math.log(_GREATEST_FACTOR), _STEPS).to(y)
    surpluses = y.new_zeros(0, y.shape[1])
    for log in grid:
        surpluses = torch.cat([surpluses, _surplus(blends, log.exp().expand(y.shape[1]))[None]])
        if (surpluses.amax(0) >= 0).all():
            break
    best = surpluses.amax(0)
    needed = torch.where(best < 0, best - _NEARLY_BEST, 0.0)
    first = (surpluses >= needed).int().argmax(0)
    low = grid[(first - 1).clamp(min=0)]
    high = grid[first]
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        is_enough = _surplus(blends, middle.exp()) >= needed
        low = low.where(is_enough, middle)
        high = middle.where(is_enough, high)
    return (low + high) / 2


def _surplus(blends: Sequence[Blend], factor: Tensor) -> Tensor:
    """(T,): how many more targets the levels' intervals hold than they should. An atom is held by its part inside."""
    table = blends[0].table
    rows = held_out_rows(blends)
    y = table.counted.y[rows]
    widened = [blend.widened(factor) for blend in blends]
    upto = torch.cat([blend.cdf(blend.y) for blend in widened]).reshape(y.shape)
    below = upto
    if table.support.lowest is not None:
        below = torch.cat([cdf_below(blend, blend.y) for blend in widened]).reshape(y.shape)
    atoms = upto - below
    tails = (1 - y.new_tensor(_LEVELS)[:, None, None]) / 2
    inside = upto.clamp(tails, 1 - tails) - below.clamp(tails, 1 - tails)
    held = (inside / atoms).where(atoms > 1e-9, ((tails <= upto) & (upto <= 1 - tails)).double()).mean(0)

    weights = table.weights(rows)[:, None].where(~y.isnan(), 0.0)
    count = (~y.isnan()).sum(0)
    missed = count * (weights * (1 - held)).nansum(0) / weights.sum(0).clamp(min=1e-300)
    # Of m different values, a new one is among the best k with the chance k / (m + 1).
    further = 1 - atoms.where(~y.isnan(), 0.0).sum(0) / count.clamp(min=1)
    may_miss = count - statistics.mean(_LEVELS) * (count + further)
    return may_miss.clamp(min=0.2) - missed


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
