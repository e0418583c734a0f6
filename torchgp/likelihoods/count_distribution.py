"""The predictive distribution of a count: its law given f, averaged over f's Gaussian."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchgp.errors import InputError
from torchgp.gaussian.moments import Moments
from torchgp.likelihoods.distribution import Normal, NormalForm
from torchgp.likelihoods.quadrature import LogConcave, Tilted, across_step, tilted
from torchgp.runtime.memory import chunks
from torchgp.runtime.randomness import Random

LARGEST_COUNT = 2.0**52
"""Beyond it, float64 cannot tell a count from the next."""
_KNOTS = 64
_TAIL = 1e-6


def on_host(function: Callable[..., np.ndarray], *arguments: Tensor) -> Tensor:
    """For what only NumPy and SciPy have."""
    values = function(*(argument.detach().cpu().numpy() for argument in arguments))
    return torch.as_tensor(values, dtype=torch.float64, device=arguments[0].device)


@dataclass(frozen=True, eq=False)
class CountDistribution(Normal, ABC):
    """`mean` and `variance` are f's. `size` is each row's exposure, or its trials, in their shape."""

    size: Tensor

    @staticmethod
    @abstractmethod
    def response(f: Tensor) -> Tensor:
        """The expected count at a size of 1."""

    @abstractmethod
    def log_likelihood(self, y: Tensor) -> LogConcave:
        """Of possible counts."""

    @abstractmethod
    def cdf_given(self, f: Tensor, y: Tensor) -> Tensor:
        """P(a count ≤ y | f), for whole y below `most`."""

    @abstractmethod
    def counts_given(self, f: Tensor, random: Random) -> Tensor:
        """A draw for each f."""

    @property
    def most(self) -> Tensor:
        """The largest possible count."""
        return torch.full_like(self.size, LARGEST_COUNT)

    def _as_column(self) -> Self:
        return self.mapped(lambda values: values.reshape(-1, 1))

    def tilt(self, y: Tensor, power: Tensor | None = None) -> Tilted:
        """Of possible counts. The results have f's shape."""
        column = self._as_column()
        f = Moments(column.mean, column.variance.clamp(1e-14, 1e12))
        results = tilted(column.log_likelihood(y.reshape(-1, 1)), f, None if power is None else power.reshape(-1, 1))
        return Tilted(*(values.reshape(self.mean.shape) for values in results))

    def log_density(self, y: Tensor) -> Tensor:
        possible = (y >= 0) & (y <= self.most) & (y == y.floor())
        log_probability = self.tilt(y.where(possible, 0.0)).log_normaliser.clamp(max=0)
        return log_probability.where(possible, -math.inf).masked_fill(y.isnan(), math.nan)

    @torch.no_grad()
    def cdf(self, y: Tensor) -> Tensor:
        counts = y.floor().reshape(-1, 1)
        column = self._as_column()
        probabilities = (counts >= 0).double().masked_fill(counts.isnan(), math.nan)
        inside = ((counts >= 0) & (counts < column.most)).nonzero()[:, 0]
        for span in chunks(len(inside), 1024, y.device):
            rows = inside[span]
            probabilities[rows] = column.at_rows(rows)._cdf_inside(counts[rows])
        return probabilities.reshape(y.shape)

    def _cdf_inside(self, counts: Tensor) -> Tensor:
        """Given f it is a step, where the likelihood of a count between this one and the next has its peak."""
        between = self.log_likelihood(counts + 0.5)
        step = between.peak()
        width = between.at(step).curvature.rsqrt().clamp(max=1)
        f = Moments(self.mean, self.variance.clamp(max=1e12))
        return across_step(lambda nodes: self.cdf_given(nodes, counts), f, step, width).mean.clamp(0, 1)

    def quantile(self, levels: Tensor, observed: bool) -> Tensor:
        if not observed:
            return self.size * self.response(super().quantile(levels, observed))
        shape = torch.broadcast_shapes(levels.shape, self.mean.shape)
        places = torch.arange(self.mean.numel(), device=levels.device).reshape(self.mean.shape).expand(shape)
        return self._as_column().at_rows(places.flatten())._least_count(levels.expand(shape).reshape(-1, 1)).view(shape)

    @torch.no_grad()
    def _least_count(self, levels: Tensor) -> Tensor:
        """Whose cdf reaches its level. Strides double from a log-normal's guess until they cross it, and then halve."""
        mean, _, variance = self.moments()
        log_variance = (variance / mean.square()).log1p()
        guess = mean * (torch.special.ndtri(levels) * log_variance.sqrt() - log_variance / 2).exp()
        trial = guess.nan_to_num(0.0).round()
        stride = (0.02 * variance.sqrt().minimum(trial)).nan_to_num(0.0).ceil().clamp(min=1)
        below = torch.full_like(levels, -1.0)
        above = self.most.clone()
        while len(rows := (above - below > 1).nonzero()[:, 0]):
            tried = trial[rows].clamp(below[rows] + 1, above[rows] - 1)
            reached = self.at_rows(rows).cdf(tried) >= levels[rows]
            above[rows] = tried.where(reached, above[rows])
            below[rows] = below[rows].where(reached, tried)
            move = stride[rows].minimum(((above[rows] - below[rows]) / 2).floor())
            trial[rows] = tried + move.where(~reached, -move)
            stride *= 2
        return above

    @torch.no_grad()
    def crps(self, y: Tensor) -> Tensor:
        """Σ (cdf(k) − [y ≤ k])² over the counts k. Where over 64 are likely, the cdf is linear between so many."""
        column = self._as_column()
        targets = y.reshape(-1, 1)
        lowest, highest = column.quantile(y.new_tensor([_TAIL, 1 - _TAIL])[:, None, None], observed=True)
        steps = torch.arange(_KNOTS + 1, dtype=y.dtype, device=y.device)
        geometric = (lowest + 1) * ((highest + 1) / (lowest + 1)) ** (steps / _KNOTS) - 1
        knots = geometric.round().maximum(lowest + steps).minimum(highest)
        first_above = targets.nan_to_num(0.0).ceil()
        knots = torch.cat([lowest - 1, knots, first_above - 1, first_above], 1).sort(1).values

        # Repeated knots begin spans of no length, and need no cdf of their own.
        is_new = torch.nn.functional.pad(knots.diff() > 0, (1, 0), value=True)
        probabilities = torch.zeros_like(knots)
        probabilities[is_new] = column.at_rows(is_new.nonzero()[:, 0]).cdf(knots[is_new][:, None])[:, 0]
        probabilities = probabilities.cummax(1).values

        lengths = knots.diff()
        errors = probabilities[:, :-1] - (knots[:, :-1] >= first_above).double()
        rises = probabilities.diff()
        curved = rises.square() * (2 * lengths - 1) / (6 * lengths.clamp(min=1))
        sums = lengths * errors.square() + (lengths - 1).clamp(min=0) * (errors * rises + curved)
        fraction = (first_above - targets) * (1 - 2 * column.cdf(first_above - 1))
        return (sums.sum(1, keepdim=True) + fraction).reshape(y.shape)

    def normal_form(self, observed: bool) -> NormalForm:
        if observed:
            raise InputError("For counts, best_guess serves their expectation. Give observed=False, or use quantile.")

        def expected(z: Tensor, output: int) -> Tensor:
            return self.size.reshape(len(self.size), -1)[:, output, None] * self.response(z)

        return NormalForm(self.mean, self.variance, expected)
