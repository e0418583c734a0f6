"""The times that come next. They follow the calendar: months stay months, and a shop's closed days stay out."""

from typing import Any

import numpy as np
import pandas

_DAY = pandas.Timedelta(days=1)
_WEEK = 7 * _DAY
_FEWEST_WEEKS = 3
_LEAST_FILLED = 0.8
# A month's last working day lies at most so many days before its end.
_LAST_DAYS = 3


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
    later = _next_months(last, count, clock) if _is_monthly(clock, step) else _next_slots(last, count, clock, step)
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
    day = 31 if clock.is_month_end.mean() > 0.5 else np.bincount(clock.day).argmax()
    days = pandas.to_timedelta(np.minimum(day, starts.days_in_month) - 1, unit="D")
    return starts + days + (last - last.normalize())


def _slots(clock: pandas.DatetimeIndex) -> pandas.TimedeltaIndex:
    """The time since each one's week began."""
    return clock - clock.normalize() + pandas.to_timedelta(clock.day_of_week, unit="D")


def _open_slots(clock: pandas.DatetimeIndex, step: pandas.Timedelta) -> pandas.TimedeltaIndex | None:
    """The times of the week that nearly every week has, if there are others that none has."""
    weeks = (clock[-1] - clock[0]) / _WEEK
    if step >= _WEEK or _WEEK % step or weeks < _FEWEST_WEEKS - 0.5:
        return None
    slots = _slots(clock).unique()
    is_on_grid = not ((slots - slots[0]) % step).to_numpy().any()
    is_filled = len(clock) >= _LEAST_FILLED * len(slots) * weeks
    return slots if is_on_grid and is_filled and len(slots) < _WEEK / step else None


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
