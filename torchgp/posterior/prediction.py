"""Gaussian predictions, row by row, and the decisions that follow from them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchgp.errors import InputError
from torchgp.inputs import Data, as_numbers, check_positive
from torchgp.runtime.memory import spans

Loss = Callable[[Tensor, Tensor], Tensor]

# In standard deviations: how far from the mean a guess is sought, and the quadrature's reach and step around it.
_SEARCH, _REACH, _STEP = 6, 14, 1 / 64


@dataclass(frozen=True, eq=False)
class Prediction:
    """Each tensor has one entry a row, or is rows x outputs.

    Attributes:
        mean: Of the function f, and so of an observation too, in y's units.
        variance: Of f (book, 2.26).
        observed_variance: Of an observation y, which adds the noise.
    """

    mean: Tensor
    variance: Tensor
    observed_variance: Tensor
    _measure_gap: Callable[[], float] = field(default=float, repr=False)

    @property
    def std(self) -> Tensor:
        return _root(self.variance)

    @property
    def observed_std(self) -> Tensor:
        return _root(self.observed_variance)

    @cached_property
    def variance_gap(self) -> float:
        """How far fast variances are too high: the median of fast / exact − 1 on a sample of these rows.

        It is measured when first read, and is 0 for exact variances.
        """
        return self._measure_gap()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "variance_gap": self.variance_gap, "_measure_gap": float}

    def _spread(self, observed: bool) -> Tensor:
        return self.observed_std if observed else self.std

    def quantile(self, probability: Data, *, observed: bool = True) -> Tensor:
        """The value below which an observation (or f) falls with this probability. A list adds a first dimension."""
        levels = as_numbers(probability, "probability", self.mean.device)
        if not ((levels > 0) & (levels < 1)).all():
            raise InputError(f"probability must lie strictly between 0 and 1, not {levels.tolist()}.")
        z = torch.special.ndtri(levels).reshape(levels.shape + (1,) * self.mean.ndim)
        return self.mean + z * self._spread(observed)

    def interval(self, level: float = 0.95, *, observed: bool = True) -> tuple[Tensor, Tensor]:
        """The ends of the central interval that holds an observation (or f) with probability `level`."""
        check_positive("level", level, below=1)
        low, high = self.quantile([0.5 - level / 2, 0.5 + level / 2], observed=observed)
        return low, high

    @torch.no_grad()
    def best_guess(self, loss: Loss, *, observed: bool = True) -> Tensor:
        """The guess with the least expected loss (book, 2.32 and 2.33), to about 1e-4 of a standard deviation.

        Args:
            loss: `loss(truth, guess)`, elementwise on tensors that broadcast. It need not be symmetric or smooth.
        """
        mean, std = self.mean.flatten(), self._spread(observed).flatten()
        guesses = torch.empty_like(mean)
        for rows in spans(len(mean), 256):
            guesses[rows] = _minimise_risk(loss, mean[rows, None], std[rows, None])
        return guesses.reshape(self.mean.shape)


def _root(variance: Tensor) -> Tensor:
    """At a noise-free row the deviation has a kink, where its slope is taken as 0."""
    return variance.where(variance != 0, 1.0).sqrt() * (variance != 0)


def _minimise_risk(loss: Loss, mean: Tensor, std: Tensor) -> Tensor:
    # The nodes move with the guess, so a kink where truth meets guess always falls midway between two of them.
    nodes = torch.arange(-_REACH + _STEP / 2, _REACH, _STEP, dtype=mean.dtype, device=mean.device)

    def risk(z: Tensor) -> Tensor:
        guess = mean + std * z
        losses = loss(guess + std * nodes, guess)
        if not isinstance(losses, Tensor) or losses.shape != (len(mean), len(nodes)) or losses.isnan().any():
            raise InputError("loss(truth, guess) must give a tensor with a number for each pair; it may not sum them.")
        return (losses * (-0.5 * (z + nodes).square()).exp()).sum(1, keepdim=True)

    grid = torch.linspace(-_SEARCH, _SEARCH, 4 * _SEARCH + 1, dtype=mean.dtype, device=mean.device)
    best = grid[torch.cat([risk(z) for z in grid], 1).argmin(1, keepdim=True)]
    if ((best.abs() == _SEARCH) & (std > 0)).any():
        raise InputError(f"The expected loss has no minimum within {_SEARCH} standard deviations of the mean.")
    # Golden-section search: `inner` divides the bracket from `near` to `far` in the golden ratio.
    ratio = (math.sqrt(5) - 1) / 2
    near, far = best - 0.5, best + 0.5
    inner = far + ratio * (near - far)
    least = risk(inner)
    for _ in range(26):
        trial = near + ratio * (far - near)
        value = risk(trial)
        better = value < least
        near, far = inner.where(better, trial), far.where(better, near)
        inner, least = trial.where(better, inner), value.where(better, least)
    return (mean + std * inner)[:, 0]


@dataclass(frozen=True, eq=False)
class Coefficients:
    """The Gaussian posterior of a basis's p coefficients: `mean` (p,) and `covariance` (p, p).

    With several outputs, each has a last dimension for them.
    """

    mean: Tensor
    covariance: Tensor
