"""The times that come next. They follow the calendar: months stay months, and a shop's closed days stay out."""

from typing import Any

import numpy as np
import pandas
from pandas import offsets
from scipy import special

_DAY = pandas.Timedelta(days=1)
_WEEK = 7 * _DAY
_FEWEST_WEEKS = 3
_LEAST_FILLED = 0.8
# A month's last working day lies at most so many days before its end.
_LAST_DAYS = 3
_CHANCE_OF_CLOSING = 0.01
_SHORTEST_HALF_MONTH = 13 * _DAY
_TIMES_FOR_A_RULE = 36
# Holidays move some of a rule's days.
_LEAST_ON_RULE = 0.8


def next_times(times: pandas.Index, count: int, like: pandas.Index) -> pandas.Index:
    """So many steps after the last of the `times`, of their type, at the pace of the times that they are `like`.

    Both are in rising order, without ties, and `like` has at least two.
    """
    steps = np.arange(1, count + 1)
    if isinstance(times, pandas.PeriodIndex):
        stride = int(_usual(np.diff(like.asi8)))
        return pandas.PeriodIndex.from_ordinals(times.asi8[-1] + stride * steps, freq=times.freq)
    if not isinstance(times, pandas.DatetimeIndex):
        return pandas.Index(times.to_numpy()[-1] + _usual(np.diff(like.to_numpy())) * steps)
    clock = like.tz_localize(None)
    step = pandas.Timedelta(_usual(np.diff(clock.to_numpy())))
    if step < _DAY and _open_slots(clock, step) is None:
        return pandas.DatetimeIndex(times[-1] + pandas.TimedeltaIndex(steps * step)).as_unit(times.unit)
    # Longer steps, and opening hours, keep the time on the clock when summer time begins or ends.
    last = times[-1].tz_localize(None)
    rule = _rule_of_months(clock[-_TIMES_FOR_A_RULE:], step)
    if rule is not None:
        later = _next_by_rule(last, count, clock[-_TIMES_FOR_A_RULE:], rule)
    elif _is_monthly(clock, step):
        later = _next_months(last, count, clock)
    else:
        later = _next_slots(last, count, clock, step)
    return later.tz_localize(times.tz, ambiguous=np.ones(count, bool), nonexistent="shift_forward").as_unit(times.unit)


def _usual(steps: np.ndarray) -> Any:
    """The commonest, if it is common, or else the median. Floats that differ only by rounding count as one."""
    median = np.sort(steps)[(len(steps) - 1) // 2]
    if steps.dtype.kind == "f":
        return steps[np.abs(steps - median) <= 0.1 * median].mean()
    values, counts = np.unique(steps, return_counts=True)
    return values[counts.argmax()] if counts.max() > len(steps) / 3 else median


def _month_numbers(clock: pandas.DatetimeIndex) -> np.ndarray:
    return clock.to_numpy().astype("datetime64[M]").astype(int)


def _is_month_end(clock: pandas.DatetimeIndex) -> np.ndarray:
    """pandas' own answer depends on the index's `freq`."""
    return clock.day.to_numpy() == clock.days_in_month.to_numpy()


def _is_monthly(clock: pandas.DatetimeIndex, step: pandas.Timedelta) -> bool:
    """Steps of 4 weeks, or of 30 days, drift through the month, and are no months."""
    if step < 28 * _DAY or not np.diff(_month_numbers(clock)).all():
        return False
    days = clock.day.to_numpy()
    to_end = clock.days_in_month.to_numpy() - days
    if np.ptp(days) == 0 or not to_end.any():
        return True
    is_even = len(np.unique(np.diff(clock.to_numpy()))) == 1
    return not is_even and bool(np.ptp(days) <= _LAST_DAYS or to_end.max() <= _LAST_DAYS)


def _next_months(last: pandas.Timestamp, count: int, clock: pandas.DatetimeIndex) -> pandas.DatetimeIndex:
    stride = _usual(np.diff(_month_numbers(clock)))
    months = last.to_datetime64().astype("datetime64[M]") + stride * np.arange(1, count + 1)
    starts = pandas.DatetimeIndex(months.astype("datetime64[s]"))
    day = 31 if _is_month_end(clock).mean() > 0.5 else np.bincount(clock.day).argmax()
    days = pandas.to_timedelta(np.minimum(day, starts.days_in_month) - 1, unit="D")
    return starts + days + (last - last.normalize())


def _rule_of_months(clock: pandas.DatetimeIndex, step: pandas.Timedelta) -> offsets.BaseOffset | None:
    """Such as each month's last working day, or its first Friday, if that fits better than one day of the month."""
    if step < _SHORTEST_HALF_MONTH or len(np.unique(np.diff(clock.to_numpy()))) == 1:
        return None
    on_one_day = max(np.bincount(clock.day).max(), _is_month_end(clock).sum())
    if on_one_day == len(clock):
        return None
    weekday = int(np.bincount(clock.day_of_week).argmax())
    rules = [offsets.BMonthEnd(), offsets.BMonthBegin(), offsets.SemiMonthBegin(), offsets.SemiMonthEnd()]
    rules += [offsets.LastWeekOfMonth(weekday=weekday)]
    rules += [offsets.WeekOfMonth(week=week, weekday=weekday) for week in range(4)]
    days = list(clock)
    counts = [sum(map(rule.is_on_offset, days)) for rule in rules]
    is_better = max(counts) > on_one_day and max(counts) >= _LEAST_ON_RULE * len(clock)
    return rules[np.argmax(counts)] if is_better else None


def _next_by_rule(
    last: pandas.Timestamp, count: int, clock: pandas.DatetimeIndex, rule: offsets.BaseOffset
) -> pandas.DatetimeIndex:
    """Each time stands for the rule's nearest day."""
    days = pandas.date_range(min(clock[0], last).normalize() - rule, max(clock[-1], last) + rule, freq=rule)
    places = days.get_indexer(clock.normalize(), method="nearest")
    stride = int(_usual(np.diff(np.unique(places))))
    start = days[days.get_indexer([last.normalize()], method="nearest")[0]]
    return pandas.date_range(start, periods=count + 1, freq=stride * rule)[1:] + (last - last.normalize())


def _slots(clock: pandas.DatetimeIndex) -> pandas.TimedeltaIndex:
    """The time since each one's week began."""
    return clock - clock.normalize() + pandas.to_timedelta(clock.day_of_week, unit="D")


def _open_slots(clock: pandas.DatetimeIndex, step: pandas.Timedelta) -> pandas.TimedeltaIndex | None:
    """The times of the week that nearly every week has, if there are more that none has than chance would leave."""
    weeks = (clock[-1] - clock[0]) / _WEEK
    if step >= _WEEK or _WEEK % step or weeks < _FEWEST_WEEKS - 0.5:
        return None
    slots = _slots(clock).unique()
    is_on_grid = not ((slots - slots[0]) % step).to_numpy().any()
    closed_count = _WEEK // step - len(slots)
    if not is_on_grid or not closed_count:
        return None
    turns = (clock[-1] - clock[0] - (slots - slots[0]) % _WEEK) // _WEEK + 1
    filled = len(clock) / turns.to_numpy().sum()
    closed_by_chance = _WEEK / step * max(0, 1 - filled) ** int(weeks)
    is_chance = special.pdtrc(closed_count - 1, closed_by_chance) > _CHANCE_OF_CLOSING
    return slots if filled >= _LEAST_FILLED and not is_chance else None


def _next_slots(
    last: pandas.Timestamp, count: int, clock: pandas.DatetimeIndex, step: pandas.Timedelta
) -> pandas.DatetimeIndex:
    slots = _open_slots(clock, step)
    if slots is not None:
        candidates = pandas.date_range(last + step, periods=(count // len(slots) + 1) * (_WEEK // step), freq=step)
        later = candidates[_slots(candidates).isin(slots)][:count]
        if len(later) == count:
            return later
    return pandas.date_range(last + step, periods=count, freq=step)
