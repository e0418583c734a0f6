"""Periods that the data suggest. The likelihood has a peak at every harmonic and alias, and chooses among them."""

import math

import numpy as np
import torch
from scipy import fft, optimize
from torch import Tensor

from torchgp.hyperparameter import Guess, Hyperparameter
from torchgp.kernels.formula import spread

_ROUNDS = 4
_OVERSAMPLING = 6
_MOST_CYCLES = 2**17
_MOST_ROWS = 10_000
_MULTIPLES = (2, 3, 4)
_GUESS_REACH = 1.3


def suggest_period(period: Hyperparameter, x: Tensor, y: Tensor) -> None:
    """Start at the strongest period, and leave the others as hints. A period that is given gets those near it."""
    extent = x.amax(0) - x.amin(0)
    hints = []

    def unit(value: Tensor) -> Tensor:
        """Steps shift the last cycle, not the first, by a part of a period."""
        shares = (value / extent).clamp(max=1)
        return shares if value.ndim else shares.min()

    if period.trainable:
        guesses = [None] * x.shape[1] if period.unset else period.value.expand(x.shape[1]).tolist()
        windows = [period_window(period, guess) for guess in guesses]
        found = [find_periods(*pair, y.cpu().numpy()) for pair in zip(x.T.cpu().numpy(), windows, strict=True)]
        strongest = [periods[0] if periods else size for periods, size in zip(found, spread(x).tolist(), strict=True)]
        period.suggest(x.new_tensor(strongest))
        for column, periods in enumerate(found):
            mask = x.new_full(x.shape[1:], math.nan).index_fill_(0, x.new_tensor(column, dtype=torch.long), 1)
            hints += [value * (mask if period.raw.ndim else mask[column]) for value in periods]
    period.suggest(period.value.detach(), unit(period.value.detach()))
    period.hints.periods = [Guess(value, unit(value), {}) for value in hints]


def period_window(period: Hyperparameter, guess: float | None) -> tuple[float, float] | None:
    """The shortest and longest period that its bounds and a guess allow; None if any will do."""
    if guess is None:
        return (period.low, period.high) if period.bounded else None
    return max(period.low, guess / _GUESS_REACH), min(period.high, guess * _GUESS_REACH)


def find_periods(x: np.ndarray, window: tuple[float, float] | None, y: np.ndarray) -> list[float]:
    """Candidates for one column, within any `window`, the strongest first."""
    periods, near = find_peaks(x, window, y)
    extent = np.ptp(x)
    shortest, longest = window or (0, math.inf)
    # The strongest peak may be a harmonic of the period.
    periods += [count * period for period in periods[:3] for count in _MULTIPLES if count * period < extent / 1.5]
    periods = [period for period in near + periods if shortest < period < longest]
    return [
        candidate
        for place, candidate in enumerate(periods)
        if all(abs(1 / candidate - 1 / other) > 0.02 / extent for other in periods[:place])
    ]


def find_peaks(x: np.ndarray, window: tuple[float, float] | None, y: np.ndarray) -> tuple[list[float], list[float]]:
    """The periods of the periodogram's peaks, and the likeliest ones within the `window`.

    Each round takes the highest peak of the periodogram, and the one that stands out most from its surroundings, since
    a wandering level has much power at long periods. It then fits them out of the targets, which uncovers weaker ones.
    """
    distinct = np.unique(x)
    if len(distinct) < 8:
        return [], []
    extent = distinct[-1] - distinct[0]
    rows = np.random.default_rng(0).permutation(len(x))[:_MOST_ROWS]
    times = (x[rows] - distinct[0]) / extent
    y = y[rows] / (np.abs(y).max() or 1.0)
    # Uneven times resolve periods far below their mean spacing, down to about twice their shorter gaps.
    highest = min(_MOST_CYCLES, 0.5 * extent / np.quantile(np.diff(distinct), 0.05))
    bins = fft.next_fast_len(math.ceil(4 * _OVERSAMPLING * highest), real=True)
    slots = np.rint(times * bins / _OVERSAMPLING).astype(int)
    cycles = np.arange(int(_OVERSAMPLING * highest)) / _OVERSAMPLING
    design = np.vander(2 * times - 1, 3)
    peaks = list[float]()
    near = list[float]()
    shortest, longest = window or (0, math.inf)
    for number in range(_ROUNDS):
        if design.shape[1] > len(times) / 2:
            break
        left = y - design @ np.linalg.lstsq(design, y, rcond=None)[0]
        power = np.abs(fft.rfft(np.bincount(slots, left, bins))[: len(cycles)]) ** 2 * (cycles >= 1.5)
        if not power.any():
            break
        for place in dict.fromkeys([power.argmax(), (power / _background(power)).argmax()]):
            peak = _refined(times, left, cycles[place])
            if all(abs(peak - other) > 0.25 for other in peaks):
                peaks.append(peak)
                design = np.c_[design, _waves(times, peak)]
        for harmonic in (1, 2) if window is not None and number < 2 else ():
            lengths = harmonic * extent / np.maximum(cycles, 1e-9)
            inside = (shortest < lengths) & (lengths < longest)
            if (power * inside).any():
                near.append(harmonic * extent / _refined(times, left, cycles[(power * inside).argmax()]))
    return [extent / peak for peak in peaks], near


def _background(power: np.ndarray) -> np.ndarray:
    """The median power in each octave, interpolated."""
    edges = [0, *(_OVERSAMPLING * 2**octave for octave in range(4, 40) if _OVERSAMPLING * 2**octave < len(power) / 1.5)]
    bands = list(zip(edges, [*edges[1:], len(power)], strict=True))
    levels = [max(np.median(power[low:high]), 1e-20 * power.max()) for low, high in bands]
    return np.exp(np.interp(np.arange(len(power)), np.mean(bands, 1), np.log(levels)))


def _waves(times: np.ndarray, cycles: float) -> np.ndarray:
    angles = 2 * math.pi * cycles * times
    return np.stack([np.cos(angles), np.sin(angles)], 1)


def _refined(times: np.ndarray, y: np.ndarray, cycles: float) -> float:
    """The nearby number of cycles at which a sinusoid, with a line, fits best: the peak of Lomb and Scargle's power."""

    def misfit(shift: float) -> float:
        design = np.c_[_waves(times, cycles + shift), np.vander(times, 2)]
        projected = design.T @ y
        return -projected @ np.linalg.lstsq(design.T @ design, projected, rcond=1e-10)[0]

    reach = 1.5 / _OVERSAMPLING
    return cycles + optimize.minimize_scalar(misfit, bounds=(-reach, reach), options={"xatol": 1e-3}).x
