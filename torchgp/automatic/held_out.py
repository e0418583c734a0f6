"""Predictions of held-out rows, with what it takes to mix and score them quickly."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchgp.automatic.rounds import Test
from torchgp.automatic.table import Table
from torchgp.likelihoods.binomial import BinomialLogitNormal
from torchgp.likelihoods.count_distribution import CountDistribution
from torchgp.model_selection.scoring import Scores, score
from torchgp.model_selection.splitters import Situation
from torchgp.posterior.bounded import Counts, ZeroOrOne
from torchgp.posterior.mixed import Mixed, mix
from torchgp.posterior.prediction import Prediction

_ATOMS = 24


@dataclass(frozen=True, eq=False)
class Answer:
    """One candidate's prediction of one test."""

    prediction: Prediction

    @cached_property
    def atoms(self) -> Tensor:
        """(m, T, atoms): equally likely values, which stand for the distribution."""
        mean = self.prediction.mean
        levels = (torch.arange(_ATOMS).to(mean) + 0.5) / _ATOMS
        distribution = self.prediction.distribution
        if isinstance(distribution, CountDistribution):  # Its own quantiles take a quadrature each.
            law = ZeroOrOne if isinstance(distribution, BinomialLogitNormal) else Counts
            distribution = law(*(moment.clamp(min=1e-12) for moment in distribution.moments()))
        atoms = distribution.quantile(levels.reshape(-1, *[1] * mean.ndim), True)
        return atoms.reshape(_ATOMS, len(mean), -1).movedim(0, -1)


@dataclass(frozen=True, eq=False)
class Blend:
    """A mixture of `answers` to one `test`, with a `factor` on its deviations. It is a `Predictive`."""

    table: Table
    test: Test
    answers: Sequence[Answer]
    weights: Sequence[float]
    factor: Tensor | float = 1.0

    @cached_property
    def y(self) -> Tensor:
        """In the shape of a prediction."""
        return self.table.counted.y[self.test.fold.test].reshape(self.answers[0].prediction.mean.shape)

    @cached_property
    def distribution(self) -> Mixed:
        known = self.table.counted.known_noise_variance
        if known is not None:
            known = known[self.test.fold.test].reshape(-1, *[1] * (self.y.ndim - 1))
        parts = [answer.prediction.distribution for answer in self.answers]
        return mix(parts, self.weights, self.factor, self.table.support, known)

    def widened(self, factor: Tensor) -> "Blend":
        """`factor` is (m, T) or (T,)."""
        return replace(self, factor=factor if self.y.ndim > 1 else factor[..., 0])

    def scores(self) -> Scores:
        return score(self, self.y).weighted(self.table.weights(self.test.fold.test))

    @property
    def mean(self) -> Tensor:
        return self.distribution.mean

    def log_density(self, y: Tensor) -> Tensor:
        return self.distribution.log_density(y)

    def cdf(self, y: Tensor) -> Tensor:
        return self.distribution.cdf(y)

    def crps(self, y: Tensor) -> Tensor:
        law = self.distribution.law
        if law is not None and not isinstance(law, CountDistribution):
            return law.crps(y)
        atoms = [answer.atoms.reshape(*y.shape, _ATOMS) for answer in self.answers]
        return self.distribution.crps_of_atoms(y, atoms, y.new_full((_ATOMS,), 1 / _ATOMS))


def by_situation(blends: Sequence[Blend]) -> dict[Situation, list[Blend]]:
    """In the order in which the situations first appear."""
    groups: dict[Situation, list[Blend]] = {}
    for blend in blends:
        groups.setdefault(blend.test.situation, []).append(blend)
    return groups


def held_out_rows(blends: Sequence[Blend]) -> np.ndarray:
    return np.concatenate([blend.test.fold.test for blend in blends])
