"""The additive model fitted to the targets: as they are or in their logarithm, with or without events."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchgp import kernels as K
from torchgp.forecasting.design import CONSTANT_SHARE, Design
from torchgp.forecasting.events import Event, find_events
from torchgp.forecasting.series import Series
from torchgp.forecasting.terms import WALK_SHARES, WALK_SPANS
from torchgp.forecasting.variances import Block, LogPrior, Optimum, maximise, solve
from torchgp.gaussian.moments import Moments
from torchgp.gp import GP
from torchgp.likelihoods.distribution import Normal
from torchgp.likelihoods.gaussian import GAUSSIAN
from torchgp.likelihoods.heteroscedastic import Varying
from torchgp.likelihoods.transformed import Transformed
from torchgp.parameters import snapshot
from torchgp.priors import LogNormal
from torchgp.runtime.cholesky import cholesky
from torchgp.transforms import Transform

_NOISE_FLOOR = 1e-8
"""As a share of the series' variance."""
_ROWS_SEARCHED_TOGETHER = 240
_MOST_SHIFTS = 5
_ROUNDING = 1e-14
_SELDOM = 0.2
"""The share of the rows that differ from the one before."""
_UNSEEN_CHANGE = 0.1
"""As a share of the series' size, unless it has shown a smaller one. It is a convention: the data cannot tell."""


@dataclass(frozen=True, eq=False)
class Targets:
    """A series' targets under a `transform` g, or under none, with the `events` that are allowed for."""

    series: Series
    transform: Transform | None = None
    events: tuple[Event, ...] = ()

    @cached_property
    def y(self) -> Tensor:
        """g(y)."""
        return self.series.y if self.transform is None else self.transform(self.series.y)

    @cached_property
    def log_slopes(self) -> Tensor:
        return torch.zeros_like(self.y) if self.transform is None else self.transform.log_slope(self.series.y)

    @cached_property
    def uneventful(self) -> Tensor:
        """g(y) less the events."""
        y = self.y.clone()
        for event in self.events:
            y[event.row : None if event.is_shift else event.row + 1] -= event.size
        return y

    @cached_property
    def centre(self) -> float:
        return self.uneventful.mean().item()

    @cached_property
    def variance(self) -> float:
        """A constant series is given one that its digits can show."""
        return max(self.uneventful.var().item(), (1e-9 * self.centre) ** 2) or 1e-18

    @cached_property
    def shifts(self) -> list[K.Kernel]:
        times = self.series.times
        return [
            K.Shift(times[event.row].item(), variance=event.size**2, columns=self.series.time, fixed=["variance"])
            for event in self.events
            if event.is_shift
        ]

    def fixed_covariance(self, x1: Tensor, x2: Tensor) -> Tensor:
        """Of the constant and the shifts."""
        constant = x1.new_full((len(x1), len(x2)), CONSTANT_SHARE * self.variance)
        return sum((shift.dense(x1, x2) for shift in self.shifts), constant)

    @cached_property
    def outlier_variances(self) -> dict[float, float]:
        """By time. The noise is a function of the time, so all rows at an outlier's time count for as little."""
        return {self.series.times[event.row].item(): event.size**2 for event in self.events if not event.is_shift}

    def fixed_noise(self, times: Tensor) -> Tensor:
        """The floor, and the outliers' own."""
        extra = [self.outlier_variances.get(time, 0.0) for time in times.tolist()]
        return _NOISE_FLOOR * self.variance + times.new_tensor(extra)

    def block(self, design: Design, rows: Tensor, grams: Tensor) -> Block:
        series = self.series.take(rows)
        fixed = self.fixed_covariance(series.x, series.x)
        fixed.diagonal().add_(self.fixed_noise(series.times))
        if series.known_noise_variance is not None:
            fixed.diagonal().add_(series.known_noise_variance * (2 * self.log_slopes[rows]).exp())
        return Block(grams, design.noise_parts(series.times), fixed, self.y[rows] - self.centre)


@dataclass(frozen=True, eq=False)
class Fit:
    """The most probable variances for some `targets`. The prior of one that `is_walk` is a random walk's."""

    design: Design
    targets: Targets
    prior: LogPrior
    optimum: Optimum
    is_walk: bool = False

    @classmethod
    def of(cls, design: Design, targets: Targets, like: "Fit | None" = None) -> "Fit":
        """It starts as far from its prior as a fit of the same design that it is `like`."""
        prior = design.prior(targets.uneventful - targets.centre, targets.variance)
        start = prior.mean if like is None else prior.mean + like.optimum.log_variances - like.prior.mean
        blocks = [targets.block(design, *sample) for sample in zip(design.samples, design.sample_grams, strict=True)]
        return cls(design, targets, prior, maximise(blocks, prior, start))

    def as_walk(self) -> "Fit":
        targets = self.targets
        prior = self.design.prior(targets.uneventful - targets.centre, targets.variance, WALK_SHARES)
        start = self.optimum.log_variances.where(prior.mean == self.prior.mean, prior.mean)
        return replace(self.under(prior, start), is_walk=True)

    def under(self, prior: LogPrior, start: Tensor) -> "Fit":
        blocks = [solved.block for solved in self.optimum.solved]
        return replace(self, prior=prior, optimum=maximise(blocks, prior, start))

    def free_to_change(self) -> "Fit":
        """For a series that seldom changes, whose likeliest variances would rule out that it ever does again.

        Its random walk covers, over one more span, at least its shifts of level and one more change.
        """
        series = self.design.series
        size = (series.y.abs().median() or series.y.abs().max()).item()
        changes = series.y.diff().abs()
        changes = changes[changes > _ROUNDING * size]
        if len(changes) > _SELDOM * len(series):
            return self
        further = min([_UNSEEN_CHANGE * size, *changes.tolist()])
        if not series.y.frac().any():
            further = max(further, 1.0)
        further *= self.targets.log_slopes.median().exp().item()
        squares = further**2 + sum(event.size**2 for event in self.targets.events if event.is_shift)
        walk_variance = squares * WALK_SPANS / 2
        least = torch.zeros_like(self.variances)
        least[[term.name for term in self.design.terms].index("random walk")] = walk_variance
        least[len(self.design.terms)] = _NOISE_FLOOR * walk_variance
        log_variances = self.optimum.log_variances.maximum(least.log())
        return replace(self, optimum=self.optimum._replace(log_variances=log_variances))

    def left_out_mean_square(self) -> Tensor:
        """Of each row's error given the others, in the sample that spans the series."""
        solved = self.optimum.solved[-1]
        return (solved.weights / solved.inverse.diagonal()).square().mean()

    @property
    def log_likelihood(self) -> float:
        return sum(solved.log_likelihood for solved in self.optimum.solved)

    @cached_property
    def variances(self) -> Tensor:
        """The terms', and then those of the noise's parts."""
        return self.optimum.log_variances.exp()

    @property
    def log_density(self) -> float:
        """Per row, and in y's units whatever the transform."""
        rows = torch.cat(self.design.samples)
        return (self.optimum.log_density + self.targets.log_slopes[rows].sum().item()) / len(rows)

    def events(self) -> tuple[Event, ...]:
        """Those that it does not allow for yet."""
        series = self.design.series
        low, high = np.quantile(self.targets.y.numpy(), [0.05, 0.95])
        is_whole = len(self.design.samples) == 1
        stretch_count = 1 if is_whole else math.ceil(len(series) / _ROWS_SEARCHED_TOGETHER)
        events = []
        for rows in torch.arange(len(series)).tensor_split(stretch_count):
            grams = self.design.sample_grams[0] if is_whole else self.design.grams(series.x[rows], series.x[rows])
            solved = solve(self.targets.block(self.design, rows, grams), self.variances)
            events += find_events(solved, series.times[rows], int(rows[0]), (high - low) / 4)
        shifts = sorted(event for event in events if event.is_shift)
        return (*sorted(event for event in events if not event.is_shift), *shifts[-_MOST_SHIFTS:])

    def gp(self) -> GP:
        level, noise = _varying_noise(*self._noise_knots(), self.design.series)
        constant = K.Constant(CONSTANT_SHARE * self.targets.variance, fixed=["variance"])
        kernel = kernel_of(self.design, self.variances, self.prior, [constant, *map(snapshot, self.targets.shifts)])
        return GP(kernel, mean=self.targets.centre, noise_variance=level, noise=noise, transform=self.targets.transform)

    def predict(self, x: Tensor, past_grams: Tensor, new_grams: Tensor) -> Normal:
        """What `gp` predicts at the m rows x, given the n rows of the series.

        Args:
            past_grams: (terms, n, n).
            new_grams: (terms, m, n + m).
        """
        series = self.design.series
        targets = self.targets
        rows = torch.cat([series.x, x])
        knots, knot_variances = self._noise_knots()
        noise = torch.from_numpy(np.interp(rows[:, series.time], knots, knot_variances.log())).exp()
        past_noise, new_noise = noise.split([len(series), len(x)])
        variances = self.variances[: len(past_grams)]
        past = torch.tensordot(variances, past_grams, 1) + targets.fixed_covariance(series.x, series.x)
        new = torch.tensordot(variances, new_grams, 1) + targets.fixed_covariance(x, rows)
        cross, among_new = new.split([len(series), len(x)], dim=1)
        past.diagonal().add_(past_noise)
        root = cholesky(past, "The series' covariance matrix")
        right_hand_side = torch.cat([(targets.y - targets.centre)[None], cross]).T
        whitened = torch.linalg.solve_triangular(root, right_hand_side, upper=False)
        variance = among_new.diagonal() - whitened[:, 1:].square().sum(0)
        f = Moments(targets.centre + whitened[:, 0] @ whitened[:, 1:], variance.clamp(min=0))
        likelihood = GAUSSIAN if targets.transform is None else Transformed(targets.transform, GAUSSIAN)
        return likelihood.predictive(f, new_noise, None)

    def _noise_knots(self) -> tuple[Tensor, Tensor]:
        """Times, and the noise variance at each. An outlier is a peak, too narrow to reach another row."""
        series = self.design.series
        peaks = np.array(list(self.targets.outlier_variances))
        reach = np.diff(np.unique(series.times.numpy())).min(initial=series.step) / 4
        # Between these, the model's noise is straight in its logarithm. They lie close, so that this hardly matters.
        knots = self.design.knots
        close = np.interp(np.arange(0, len(knots), 1 / 4), np.arange(len(knots)), knots)
        end = knots[-1:] + series.step
        times = torch.from_numpy(np.unique(np.concatenate([close, peaks - reach, peaks, peaks + reach, end])))
        parts = self.variances[len(self.design.terms) :]
        return times, parts @ self.design.noise_parts(times) + self.targets.fixed_noise(times)


def tolerated_walk_gap(series: Series) -> float:
    """In nats, by how much less likely a random walk may be and still count.

    On a true one of 300 steps, the other terms gain 7 by chance once in a hundred times. On few rows they gain less.
    """
    return min(9.0, len(series) / 15)


def _varying_noise(times: Tensor, variances: Tensor, series: Series) -> tuple[float, Varying]:
    """`noise_variance` and the factor on it, which give these `variances` at these `times`, whatever the covariates."""
    knots = times.repeat(series.x.shape[1], 1)
    rows = knots.T.contiguous()
    rises = torch.zeros_like(knots.diff())
    rises[series.time, 0] = 1
    unit = Varying(hidden=(), knots=knots, rises=rises)(rows[:2]).detach().log().diff()
    rises[series.time] = variances.log().diff() / unit
    noise = Varying(hidden=(), knots=knots, rises=rises, fixed=["rises"])
    return (variances[0] / noise(rows[:1])).item(), noise


def kernel_of(design: Design, variances: Tensor, prior: LogPrior, fixed: Sequence[K.Kernel]) -> K.Kernel:
    """The terms at these variances, each with a prior under which `GP.fit` has the same optimum."""
    # A density over the value has its mode a factor exp(σ²) below that of the density over its logarithm.
    medians = (prior.mean + prior.std**2).exp()
    kernels = [
        term.kernel(variances[place].item(), LogNormal(medians[place].item(), prior.std[place].item()))
        for place, term in enumerate(design.terms)
    ]
    return K.Sum([*kernels, *fixed])
