"""A series' seasons: those of the calendar that its rows can show, and others that the periodogram suggests."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from torchgp import kernels as K
from torchgp.forecasting.design import Design
from torchgp.forecasting.fits import Fit, Targets, tolerated_walk_gap
from torchgp.forecasting.series import Series
from torchgp.forecasting.terms import harmonics_shown
from torchgp.kernels.stationary.periodogram import find_peaks, find_periods
from torchgp.runtime.cholesky import cholesky
from torchgp.tables.columns import CYCLES

_MOST_FOUND = 3
_FEWEST_CALENDAR_CYCLES = 1.2
_FEWEST_FOUND_CYCLES = 2.0
_MOST_HARMONICS = 12
_FEWEST_ROWS_BESIDE_CALENDAR = 150
_LEAST_SHARE_BESIDE_CALENDAR = 0.02
# In nats.
_PRICE_OF_A_HARMONIC = 2.0
_PRICE_OF_A_SEASON = 3.0
_PRICE_OF_A_FRACTION = 2.0


def fit_with_seasons(series: Series) -> Fit:
    """Of the targets as they are, except that wild ones are drawn in, since one would drown every peak."""
    low, high = np.quantile(series.y.numpy(), [0.05, 0.95])
    tame = series.y.clamp(2 * low - high, 2 * high - low) if low < high else series.y
    targets = Targets(series if torch.equal(tame, series.y) else replace(series, y=tame))
    periods = calendar_periods(series)
    fit = Fit.of(Design(series, periods), targets)
    times = series.times.numpy()
    y = (tame - targets.centre).numpy()
    peaks = _strong_peaks(times, y, periods) if periods else find_periods(times, None, y)
    for _ in range(_MOST_FOUND):
        # Where times have no calendar, a week still shows as seven of a season.
        weeks = [] if series.dated else [7 * period for period in periods]
        period = _clearest(fit, [*weeks, *peaks])
        if period is None:
            break
        periods.append(float(period))
        fit = Fit.of(Design(series, periods), targets)
    return fit


def calendar_periods(series: Series) -> list[float]:
    """In days, the shortest first."""
    if not series.dated:
        return []
    return [days for days in CYCLES if 1.9 * series.step <= days <= series.span / _FEWEST_CALENDAR_CYCLES]


def _strong_peaks(times: np.ndarray, y: np.ndarray, calendar: Sequence[float]) -> list[float]:
    """Those that count beside the `calendar`'s seasons, as the tide does. Weak ones are mostly those seasons' drift."""
    if len(times) < _FEWEST_ROWS_BESIDE_CALENDAR:
        return []
    span = np.ptp(times)
    residuals = y - np.polynomial.Polynomial.fit(times, y, 1)(times)

    def is_harmonic(peak: float, period: float) -> bool:
        count = round(period / peak)
        return 1 <= count <= _MOST_HARMONICS and abs(1 / peak - count / period) < 0.5 / span

    def variance_of(peak: float) -> float:
        return 2 * abs(np.mean(residuals * np.exp(2j * np.pi * (times - times[0]) / peak))) ** 2

    peaks = [peak for peak in find_peaks(times, None, y)[0] if not any(is_harmonic(peak, days) for days in calendar)]
    return [peak for peak in peaks if variance_of(peak) > _LEAST_SHARE_BESIDE_CALENDAR * residuals.var()]


def _clearest(fit: Fit, periods: Sequence[float]) -> float | None:
    """The period that explains most of what the `fit` leaves, if chance would not. It is whole steps if it can be."""
    series = fit.design.series
    longest = series.span / _FEWEST_FOUND_CYCLES

    def is_new(period: float) -> bool:
        return all(abs(1 / period - 1 / known) > 0.5 / series.span for known in fit.design.periods)

    possible = [period for period in periods if 1.9 * series.step <= period <= longest and is_new(period)]
    gains = {period: _gain(fit, period) for period in possible}
    # Chance has about one try for each row.
    price = _PRICE_OF_A_SEASON + math.log(len(series))
    if not gains or max(gains.values()) < price:
        return None
    best = max(gains, key=gains.__getitem__)
    # A random walk has swings that look like a season to a model which expects it to come back.
    walk = fit.as_walk()
    if fit.log_likelihood - walk.log_likelihood < tolerated_walk_gap(series) and _gain(walk, best) < price:
        return None
    whole = round(best / series.step) * series.step
    return whole if _gain(fit, whole) > gains[best] - _PRICE_OF_A_FRACTION else best


def _gain(fit: Fit, period: float) -> float:
    """In nats, from the best number of harmonics with free coefficients, less their price."""
    series = fit.design.series
    count = min(_MOST_HARMONICS, harmonics_shown(series, period), max(1, len(series) // 8))
    harmonics = K.Harmonics(period, count=count, decay=0.0)
    in_order = torch.arange(2 * count).view(2, count).T.flatten()
    explained = series.y.new_zeros(2 * count)
    total = 1e-300
    for rows, solved in zip(fit.design.samples, fit.optimum.solved, strict=True):
        waves = harmonics.features(series.times[rows, None])[:, in_order]
        information = waves.T @ solved.inverse @ waves
        # At half the rows' frequency, one of the two waves is 0.
        information.diagonal().add_(1e-8 * information.diagonal().max())
        root = cholesky(information, "A season's information")
        whitened = torch.linalg.solve_triangular(root, (waves.T @ solved.weights)[:, None], upper=False)
        explained += whitened[:, 0].square().cumsum(0)
        total += (solved.block.y @ solved.weights).item()
    row_count = sum(map(len, fit.design.samples))
    gains = -row_count / 2 * (1 - explained[1::2] / total).clamp(min=1e-12).log()
    return (gains - _PRICE_OF_A_HARMONIC * len(fit.design.samples) * torch.arange(1, count + 1)).max().item()
