"""The seasonal naive forecast, which any forecast should beat."""

import numpy as np

from torchgp.tables.columns import CYCLES


def calendar_period(days: np.ndarray) -> float | None:
    """The shortest of a day, a week and a year that holds several of these dates, and that they span twice."""
    days = np.unique(days[np.isfinite(days)])
    if len(days) < 2:
        return None
    step = np.median(np.diff(days))
    period = next((period for period in CYCLES if period >= 1.9 * step), None)
    return period if period is not None and np.ptp(days) + 1.5 * step >= 2 * period else None


def seasonal_naive(
    times: np.ndarray, y: np.ndarray, new_times: np.ndarray, period: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance at later times, for one series of at least two rows without gaps.

    The mean is the latest target at the same point of the season, k periods earlier. The variance is k times the mean
    square of the changes over one period. Without a `period` it is a random walk from the last target.
    """
    order = np.argsort(times, kind="stable")
    times = times[order]
    y = y[order]
    tiny = np.finfo(float).tiny
    half_step = np.median(np.diff(times)) / 2
    if period is None or np.ptp(times) < period - half_step:
        rate = np.sum(np.diff(y) ** 2) / max(np.ptp(times), tiny)
        return np.full(len(new_times), y[-1]), np.maximum(rate * (new_times - times[-1]), tiny)

    def nearest(wanted: np.ndarray) -> np.ndarray:
        return y[np.searchsorted((times[1:] + times[:-1]) / 2, wanted)]

    has_earlier = times - period >= times[0] - half_step
    changes = y[has_earlier] - nearest(times[has_earlier] - period)
    seasons = np.ceil((new_times - times[-1] - half_step) / period).clip(min=1)
    return nearest(new_times - seasons * period), np.maximum(seasons * np.mean(changes**2), tiny)
