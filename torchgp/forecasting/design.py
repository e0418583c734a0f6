"""A series' terms as matrices, which all its variants share."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from torchgp.forecasting.series import Series
from torchgp.forecasting.terms import SHARES, Share, terms_of
from torchgp.forecasting.variances import Block, LogPrior, solve, traces

CONSTANT_SHARE = 4.0
"""The prior variance of the constant, over the series' own."""

_MOST_ROWS_AT_ONCE = 480
_SAMPLE_ROWS = 360
_ROWS_FOR_MORE_KNOTS = 200
_LEAST_CHANGE = 1e-8


class Design:
    """The terms for these `periods` at a variance of 1, on the `samples` of rows that training sees.

    The noise is a constant, plus a part that runs straight from one of the `knots` to the next.
    """

    def __init__(self, series: Series, periods: Sequence[float]) -> None:
        self.series = series
        self.periods = tuple(periods)
        self.terms = terms_of(series, periods)
        self.kernels = [term.unit_kernel() for term in self.terms]
        self.samples = _samples(len(series))
        self.sample_grams = [self.grams(series.x[rows], series.x[rows]) for rows in self.samples]
        knot_count = 3 if len(series) < _ROWS_FOR_MORE_KNOTS else 5
        self.knots = np.unique(np.quantile(series.times.numpy(), np.linspace(0, 1, knot_count)))
        self._measure_terms()

    def grams(self, x1: Tensor, x2: Tensor) -> Tensor:
        """(terms, rows of x1, rows of x2)."""
        return torch.stack([kernel.dense(x1, x2) for kernel in self.kernels])

    def diagonals(self, x: Tensor) -> Tensor:
        """(terms, rows)."""
        return torch.stack([kernel.diagonal(x) for kernel in self.kernels])

    def whole_grams(self) -> Tensor:
        """Between all the rows."""
        return self.sample_grams[0] if len(self.samples) == 1 else self.grams(self.series.x, self.series.x)

    def noise_parts(self, times: Tensor) -> Tensor:
        """(1 + knots, times). Each knot's part is 1 there, and 0 at the others."""
        hats = [np.interp(times.numpy(), self.knots, heights) for heights in np.eye(len(self.knots))]
        return torch.from_numpy(np.stack([np.ones(len(times)), *hats]))

    def prior(self, y: Tensor, variance: float, shares: Mapping[str, Share] | None = None) -> LogPrior:
        """For the centred targets y (n,), which have this `variance`. Any `shares` replace the terms' own."""
        latest = y[self.samples[0]]
        change = max((latest @ self._whitening @ latest).item() / len(latest), _LEAST_CHANGE * variance)
        named = [(term.name, term.share) for term in self.terms]
        named += [(name, SHARES[name]) for name in ["noise", *["local noise"] * len(self.knots)]]
        mean, std, of_variance = y.new_tensor([(shares or {}).get(name, share) for name, share in named]).T
        return LogPrior(
            mean + torch.lerp((change / self._changes).log(), (variance / self._spreads).log(), of_variance), std
        )

    def _measure_terms(self) -> None:
        """How much each term at a variance of 1 spreads over the rows, and how much it changes.

        Change is the mean square after whitening by a reference model, in which all terms spread alike. That takes
        out what is easily foreseen, such as a line or a season, whatever the times are.
        """
        if len(self.samples) == 1:
            sizes = self.sample_grams[0].diagonal(dim1=1, dim2=2).mean(1)
        else:
            sizes = self.diagonals(self.series.x).mean(1)
        spreads = (sizes - self.sample_grams[-1].mean((1, 2))).maximum(1e-3 * sizes).clamp(min=1e-100)
        grams = self.sample_grams[0]
        rows = grams.shape[1]
        ones = grams.new_ones(1, rows)
        block = Block(grams, ones, CONSTANT_SHARE * ones.T * ones, ones[0])
        spreads = torch.cat([spreads, spreads.new_ones(1)])
        reference = solve(block, 1 / spreads)
        changes = (traces(reference) / rows).maximum(0.02 * spreads / rows)
        self._whitening = reference.inverse
        self._spreads = torch.cat([spreads, spreads[-1].repeat(len(self.knots))])
        self._changes = torch.cat([changes, changes[-1].repeat(len(self.knots))])


def _samples(count: int) -> list[Tensor]:
    """All the rows if they are few. Otherwise the latest, and then rows drawn from ever longer stretches up to all."""
    if count <= _MOST_ROWS_AT_ONCE:
        return [torch.arange(count)]
    random = np.random.default_rng(0)
    stretch_count = min(4, 1 + math.ceil(math.log(count / _SAMPLE_ROWS, 5)))
    stretches = np.geomspace(_SAMPLE_ROWS, count, stretch_count).round().astype(int)
    drawn = (count - 1 - random.choice(stretch, _SAMPLE_ROWS, replace=False) for stretch in stretches)
    return [torch.from_numpy(np.sort(rows)) for rows in drawn]
