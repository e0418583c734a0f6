"""The variants of a series' model, and their weights in its forecast."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchgp.forecasting.counts import CountFit, are_counts, are_small
from torchgp.forecasting.design import Design
from torchgp.forecasting.fits import Fit, Targets, tolerated_walk_gap
from torchgp.forecasting.lumpy import is_lumpy, lumpy_amounts, lumpy_counts
from torchgp.forecasting.seasons import fit_with_seasons
from torchgp.forecasting.series import Series
from torchgp.likelihoods.distribution import Normal
from torchgp.posterior.mixed import Support, mix
from torchgp.runtime.compiler import missing_compiler
from torchgp.runtime.devices import CPU
from torchgp.solvers import Solver, StateSpace
from torchgp.transforms import Log

FEWEST_ROWS = 6

_MOST_DENSE_ROWS = 1200
_MOST_ZEROS_FOR_LOG = 0.1
_NEAR_ZERO = 0.1
# Fewer rows that scatter beside a constant stretch would be taken for outliers.
_LEAST_SHIFTED_SHARE = 0.2
_LEAST_WEIGHT = 0.05
_TOLERATED_GAP = 0.45
"""In nats a row. Equal weights forecast better than Bayes's, so only a far less likely variant loses weight."""
# The deviations of a series of n rows are multiplied by 1 + 10 / (n + 24).
_WIDENING_ROWS = 10
_PRIOR_ROWS = 24


@contextlib.contextmanager
def _on_host() -> Iterator[None]:
    """Without autograd. Setting torch's default device slows every operation, so that is done only if need be."""
    with torch.no_grad(), contextlib.nullcontext() if torch.get_default_device() == CPU else CPU:
        yield


class Variant(NamedTuple):
    name: str
    weight: float
    fit: Fit | CountFit


@dataclass(frozen=True, eq=False)
class Forecaster:
    """A mixture of `variants`, the heaviest first.

    Attributes:
        widening: The factor on its deviations. It allows for the variances being estimates.
        gross_outliers: The rows that the heaviest variant all but leaves out.
    """

    design: Design
    variants: list[Variant]
    widening: float
    support: Support
    gross_outliers: list[int]

    @classmethod
    @_on_host()
    def fit(cls, series: Series, plain_only: bool = False) -> "Forecaster":
        """To a series of at least `FEWEST_ROWS`. With `plain_only`, every variant is a Gaussian model of y itself."""
        y = series.y
        first = fit_with_seasons(series)
        design = first.design
        plain = first if first.targets.series is series else Fit.of(design, Targets(series), first)
        lumpy = is_lumpy(plain)
        counts = None
        if are_counts(series) and not plain_only:
            if lumpy:
                counts = lumpy_counts(design)
            elif are_small(plain):
                counts = CountFit.of(design)
        if counts is not None and not counts.runs_away():
            return cls(design, [Variant("counts", 1.0, counts)], 1.0, Support(0.0, whole=True), [])
        shares = {lumpy_amounts(plain): 1.0} if lumpy else _variants_of(plain)
        log = None if plain_only else _logarithm(y)
        if log is not None:
            shares |= _variants_of(Fit.of(design, Targets(series, log), next(iter(shares))))
        weights = _weights(shares)
        fits = sorted(weights, key=lambda fit: -weights[fit])
        return cls(
            design,
            variants=[Variant(_name(fit), weights[fit], fit.free_to_change()) for fit in fits],
            widening=1 + _WIDENING_ROWS / (len(series) + _PRIOR_ROWS),
            support=Support(lowest=0.0) if _stops_at_zero(y) else Support(),
            gross_outliers=[event.row for event in fits[0].targets.events if event.gross],
        )

    @_on_host()
    def plain_log_density(self) -> float:
        """Per row, of the plain model. It compares two forecasters, whatever their variants are."""
        return Fit.of(self.design, Targets(self.design.series)).log_density

    @property
    def solver(self) -> Solver | None:
        """None leaves it to the planner, which does not know how slowly so many terms fill a dense matrix."""
        series = self.design.series
        has_states = not any(covariate.coded for covariate in series.covariates)
        return StateSpace() if len(series) > _MOST_DENSE_ROWS and has_states and not missing_compiler() else None

    @_on_host()
    def predict(self, x: Tensor) -> Normal:
        """The mixture's exact posterior at the rows x, given all of the series."""
        series = self.design.series
        known = series.known_noise_variance
        fits = [variant.fit for variant in self.variants]
        gaussian = [fit for fit in fits if isinstance(fit, Fit)]
        if gaussian and known is None and len(series) + len(x) <= _MOST_DENSE_ROWS:
            # Making a `Posterior` would take several times as long as the whole fit.
            past_grams = self.design.whole_grams()
            new_grams = self.design.grams(x, torch.cat([series.x, x]))
            parts = [fit.predict(x, past_grams, new_grams) for fit in gaussian]
        else:
            options: Any = {"known_noise_variance": known, "solver": self.solver or "auto", "progress": False}
            posteriors = (fit.gp().condition(series.x, series.y, **options) for fit in fits)
            parts = [posterior.predict(x).distribution for posterior in posteriors]
        return mix(parts, [variant.weight for variant in self.variants], self.widening, self.support)


def _stops_at_zero(y: Tensor) -> bool:
    """Whether it is 0 twice, or comes near 0 again and again, and never crosses it."""
    is_near = y < _NEAR_ZERO * y.mean()
    visits = (is_near[1:] & ~is_near[:-1]).sum()
    return bool(y.min() >= 0 and ((y == 0).sum() > 1 or visits > 2))


def _logarithm(y: Tensor) -> Log | None:
    """It is straight from twice the largest target on, so that no mean is wild."""
    if y.min() < 0 or y.min() == y.max() or (y == 0).double().mean() > _MOST_ZEROS_FOR_LOG:
        return None
    shift = 0.0 if y.min() > 0 else 0.1 * y.mean().item()
    return Log(shift=shift, straight_above=2 * y.max().item())


def _variants_of(fit: Fit) -> dict[Fit, float]:
    """With shares that sum to 1.

    A short record cannot tell a random walk from slow swings, and only the walk's intervals would hold for both.
    """
    fits = _with_events(fit)
    walk = fits[0].as_walk()
    shares = dict.fromkeys(fits, 1.0)
    shares[walk] = _credit(fits[0].log_likelihood - walk.log_likelihood, tolerated_walk_gap(fit.design.series))
    return {fit: share / sum(shares.values()) for fit, share in shares.items()}


def _credit(gap: float, tolerated: float) -> float:
    return math.exp(-((max(gap, 0) / tolerated) ** 2))


def _is_intermittent(y: Tensor) -> bool:
    """Whether it is mostly at one value. One that leaves it for good, or comes to it, has a shift of level instead."""
    is_unusual = y != y.median()
    count = int(is_unusual.sum())
    is_shift = is_unusual.diff().sum() == 1 and count > _LEAST_SHIFTED_SHARE * len(y)
    return 2 < count < len(y) / 2 and not is_shift


def _with_events(fit: Fit) -> list[Fit]:
    """One that allows for gross outliers alone; and if the series has other events, one that allows for all."""
    y = fit.design.series.y
    if _is_intermittent(y):  # Its few other values are all that it has to say.
        return [fit]
    events = fit.events()
    gross = tuple(event for event in events if event.gross)
    if gross:
        fit = Fit.of(fit.design, replace(fit.targets, events=gross))
        events = fit.events()
    # Slight outliers do not move a long series' forecast enough to repay one more solve.
    if not any(event.is_shift or len(y) <= _MOST_DENSE_ROWS for event in events):
        return [fit]
    return [fit, Fit.of(fit.design, replace(fit.targets, events=gross + events), fit)]


def _weights(shares: dict[Fit, float]) -> dict[Fit, float]:
    best = max(fit.log_density for fit in shares)
    weights = {fit: share * _credit(best - fit.log_density, _TOLERATED_GAP) for fit, share in shares.items()}
    kept = {fit: weight for fit, weight in weights.items() if weight >= _LEAST_WEIGHT * sum(weights.values())}
    return {fit: weight / sum(kept.values()) for fit, weight in kept.items()}


def _name(fit: Fit) -> str:
    shifts = sum(1 for event in fit.targets.events if event.is_shift)
    counts = {"outlier": len(fit.targets.events) - shifts, "shift": shifts}
    events = [f"{count} {noun}{'s' if count > 1 else ''}" for noun, count in counts.items() if count]
    parts = ["plain" if fit.targets.transform is None else "log", *events]
    return ", ".join([*parts, "random walk"] if fit.is_walk else parts)
