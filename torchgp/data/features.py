"""One column's features: how `auto` chooses them, their values, and the way back. docs/reference-auto.md lists them."""

import itertools
import math
import re
import zlib
from collections import Counter
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgp.errors import InputError
from torchgp.runtime.devices import CPU
from torchgp.tables.cells.zones import SEVERAL_ZONES
from torchgp.tables.columns import CYCLES, Column, NewCategory
from torchgp.tables.inference import TypedColumn, training_labels
from torchgp.tables.typed import level_numbers

_MOST_LEVELS = 48
_MOST_WORDS = 32
_FEWEST_USES = 5
_MARGIN = 3.0
"""How far beyond the training values the kernel sees, in ranges of theirs."""
_WAY_BACK = 2.0
"""Over so many further ranges, what it sees goes back to the nearest training value."""
_TREND_DOUBT = 0.05
"""Between those values and that edge, the share of a straight effect's square that is added to the variance."""
_CLOCK_DAYS = 3653
"""For so long before and after the training rows, a model knows when the clock is moved."""


def choose_features(typed: TypedColumn, has_target: np.ndarray | None = None) -> Column:
    """Features that take gaps, new labels and far values. Nothing is learnt of a value in a row without a target."""
    column, all_values = typed
    values = all_values if has_target is None else all_values[has_target]
    if not column.numeric:
        return _for_labels(column.name, training_labels(values))
    if not len(values):
        return column
    present = np.sort(values[~np.isnan(values)])
    if not len(present):  # Nothing shows what it holds, so any later value is a new label.
        return Column(column.name, "category", ("",), NewCategory.AVERAGE_FEATURES)
    low = float(present[0])
    high = float(present[-1])
    margin = _MARGIN * (high - low or abs(high) or 1)
    cycles: tuple[float, ...] = ()
    if column.kind == "date" and low < high:
        step = _lower_median(np.diff(np.unique(present)))
        cycles = tuple(days for days in CYCLES if 2.5 * step < days < (high - low) / 1.5)
    gaps = len(present) < len(values)
    reach = min(low - margin, float(np.nanmin(all_values))), max(high + margin, float(np.nanmax(all_values)))
    seen = (low, high) if low < high else ()
    return replace(column, fill=_lower_median(present), gaps=gaps, reach=reach, seen=seen, cycles=cycles)


def _lower_median(values: np.ndarray) -> float:
    return float(np.quantile(values, 0.5, method="lower"))


def _for_labels(name: str, labels: list[str]) -> Column:
    levels = tuple(sorted(set(labels)))
    if len(levels) <= 0.8 * len(labels):
        rule = NewCategory.AVERAGE_FEATURES if len(levels) <= _MOST_LEVELS else NewCategory.NEW_CODE
        return Column(name, "category", levels, rule)
    uses = Counter(word for label in labels for word in sorted(_words_in(label)))
    common = [word for word, count in uses.most_common() if _FEWEST_USES <= count <= len(labels) - _FEWEST_USES]
    return Column(name, "words", tuple(common[:_MOST_WORDS]))


def _words_in(label: str | None) -> set[str]:
    return set(re.findall(r"\w+", (label or "").casefold()))


class ColumnFeatures(NamedTuple):
    """Features (n, k), and for each row how many times the column's `added_variance` it gets, or 0 if it is usual."""

    x: Tensor
    strangeness: Tensor
    novelty: Tensor | float = 0.0
    """The same, for a value that the kernel sees as it is, but which lies beyond those that it was trained on."""


def to_numbers(column: Column, values: Any) -> Tensor:
    """What `encode` takes, from a tensor with NaN for a gap, or from labels with None. It refuses what cannot be read.

    A category is its level's number, or a negative one if it is new. Words are (n, words), of 0 and 1.
    """
    if column.numeric:
        if not column.takes_gaps and values.isnan().any():
            row = values.isnan().nonzero()[0, 0]
            raise InputError(f"x is missing at row {row}, column {column.name!r}, and this model cannot do without it.")
        return values
    if column.kind == "words":
        found = [[word in words for word in column.levels] for words in map(_words_in, values)]
        return torch.tensor(found, dtype=torch.float64, device=CPU).reshape(len(values), len(column.levels))
    levels = level_numbers(values, column).astype(float)
    new_labels = [label or "" for label in values[levels < 0]]
    if column.one_hot and new_labels:
        named = ", ".join(repr(label) if label else "a gap" for label in sorted(set(new_labels))[:20])
        raise InputError(
            f"Column {column.name!r} of x has {named}, which training never saw. Leave those rows out, or use auto, "
            "whose models predict them."
        )
    levels[levels < 0] = [new_code(label) for label in new_labels]
    return torch.from_numpy(levels)


def new_code(label: str) -> int:
    """Each new label has its own, the same in every call, or `update` on one would inform all the others."""
    return -1 - zlib.crc32(label.encode(errors="replace"))


def encode(column: Column, values: Tensor) -> ColumnFeatures:
    """From the result of `to_numbers`, by tensor operations that do not branch on the values."""
    if column.numeric:
        return _encode_numbers(column, values)
    if column.kind == "words":
        return ColumnFeatures(values, values.new_zeros(len(values)))
    if column.new_category is NewCategory.NEW_CODE:
        return ColumnFeatures(values[:, None], torch.zeros_like(values))
    is_new = values < 0
    indicators = (values[:, None] == values.new_tensor(column.indicated_levels)).double()
    # A new level may lie further from the known ones than they do from their mean.
    return ColumnFeatures(indicators.masked_fill(is_new[:, None], 1 / len(column.levels)), 2 * is_new.double())


def reaching(column: Column, values: Tensor) -> Column:
    """Having seen these numbers too, and with a reach that takes them in."""
    low, high = column.seen or column.reach
    beyond = values[(values < low) | (values > high)].tolist()
    if not beyond:
        return column
    low = min(low, *beyond)
    high = max(high, *beyond)
    margin = _MARGIN * (high - low)
    reach = min(column.reach[0], low - margin), max(column.reach[1], high + margin)
    return replace(column, reach=reach, seen=(low, high))


def with_clock_moves(column: Column, first: float, last: float) -> Column:
    """A column of zoned dates from `first` to `last`, whose feature is the time on its zone's clock."""
    import pandas

    if column.spelling.zone == SEVERAL_ZONES:
        return column
    days = np.arange((math.floor(first) - _CLOCK_DAYS) * 48, (last + _CLOCK_DAYS) * 48) / 48
    universal = pandas.DatetimeIndex(np.round(days * 86_400).astype("datetime64[s]"))
    local = universal.tz_localize("UTC").tz_convert(column.spelling.zone).tz_localize(None)
    moves = np.diff((local - universal) / pandas.Timedelta(days=1))
    # Half a second early, since days are not exact in floating point.
    pairs = zip((days[1:][moves != 0] - 0.5 / 86_400).tolist(), moves[moves != 0].tolist(), strict=True)
    return replace(column, clock_moves=tuple(pairs))


def on_the_clock(column: Column, days: Tensor) -> Tensor:
    """(n,), with the column's `clock_moves` up to each of these times."""
    if not column.clock_moves:
        return days
    moments, moves = zip(*column.clock_moves, strict=True)
    return days + ((days[:, None] > days.new_tensor(moments)).to(days.dtype) * days.new_tensor(moves)).sum(1)


def _off_the_clock(column: Column, clock: np.ndarray) -> np.ndarray:
    """Times that are `on_the_clock` at these."""
    if not column.clock_moves:
        return clock
    moments, moves = np.array(column.clock_moves).T
    totals = np.r_[0, moves.cumsum()]
    return clock - totals[np.searchsorted(moments + totals[1:], clock)]


def _encode_numbers(column: Column, values: Tensor) -> ColumnFeatures:
    gaps = values.isnan()
    values = on_the_clock(column, values.masked_fill(gaps, column.fill))
    features = [values]
    strangeness = torch.zeros_like(values)
    novelty: Tensor | float = 0.0
    if column.reach:
        low, high = column.reach
        features = [values.clamp(low, high)]
        # Along a straight effect on evenly spread inputs, this is the square of what the edge leaves out.
        low, high = column.seen or column.reach
        strangeness = 12 * ((values - features[0]) / (high - low)).clamp(-1e3, 1e3) ** 2
        nearest_seen = values.clamp(low, high)
        novelty = 12 * _TREND_DOUBT * ((features[0] - nearest_seen) / (high - low)) ** 2
        # Far beyond the edge, a slip of the pen is likelier than a trend that holds.
        way_back = ((values - features[0]).abs() / (_WAY_BACK * (high - low))).clamp(max=1)
        features = [features[0] + way_back * (nearest_seen - features[0])]
    for days in column.cycles:
        angle = values.remainder(days) * (2 * math.pi / days)
        features += [angle.cos().masked_fill(gaps, 0), angle.sin().masked_fill(gaps, 0)]
    if column.gaps:
        features.append(gaps.double())
    else:
        strangeness = strangeness.where(~gaps, strangeness + 1)
    return ColumnFeatures(torch.stack(features, 1), strangeness, novelty)


def decode(column: Column, features: np.ndarray) -> np.ndarray:
    """Values that have these features (n, k)."""
    if column.numeric:
        values = _off_the_clock(column, features[:, 0])
        return np.where(features[:, -1] > 0, np.nan, values) if column.gaps else values
    if column.kind == "words":
        return np.array([" ".join(itertools.compress(column.levels, row)) for row in features], dtype=object)
    levels = features[:, 0].astype(int) if features.shape[1] == 1 else features.argmax(1)
    return np.array([*column.levels, None], dtype=object)[levels.clip(-1, len(column.levels) - 1)]
