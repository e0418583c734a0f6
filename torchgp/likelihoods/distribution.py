"""The predictive distribution of each row. Tensors have one entry a row, or are rows x outputs."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchgp.inputs import Data

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
_TINY = 1e-300
CRPS_NODES = np.linspace(-4.9, 4.9, 50)


def deviation(variance: Tensor) -> Tensor:
    """At a noise-free row the deviation has a kink, where its slope is taken as 0."""
    noise_free = variance == 0
    return variance.masked_fill(noise_free, 1.0).sqrt().masked_fill(noise_free, 0.0)


def normal_log_density(error: Tensor, variance: Tensor) -> Tensor:
    variance = variance.clamp(min=_TINY)
    return -0.5 * (error.square() / variance + variance.log()) - _LOG_ROOT_TWO_PI


def normal_levels(nodes: np.ndarray, like: Tensor) -> tuple[Tensor, Tensor]:
    """The levels Φ(z) of evenly spaced `nodes` z, along a dimension before those of `like`; and their chances (A,)."""
    z = like.new_tensor(nodes)
    return torch.special.ndtr(z).reshape(-1, *[1] * like.ndim), (-z.square() / 2).softmax(0)


def pinball_loss(errors: Tensor, levels: Tensor) -> Tensor:
    """Of quantiles at these levels, which the targets exceed by the `errors`."""
    return errors * torch.where(errors < 0, levels - 1, levels)


class PredictiveMoments(NamedTuple):
    """In y's units: an observation's mean, the variance without noise, and that of an observation."""

    mean: Tensor
    variance: Tensor
    observed_variance: Tensor


class NormalForm(NamedTuple):
    """A variable that is `response(z, output)` of z ~ N(mean, variance), for an increasing `response`."""

    mean: Tensor
    variance: Tensor
    response: Callable[[Tensor, int], Tensor]


@dataclass(frozen=True, eq=False)
class Normal:
    """f ~ N(mean, variance), and f plus its Gaussian noise has the variance `observed`.

    Here that sum is the observation. A subclass makes an observation of it in its own way.
    """

    mean: Tensor
    variance: Tensor
    observed: Tensor

    def moments(self) -> PredictiveMoments:
        return PredictiveMoments(self.mean, self.variance, self.observed)

    def quantile(self, levels: Tensor, observed: bool) -> Tensor:
        return self.mean + torch.special.ndtri(levels) * deviation(self.observed if observed else self.variance)

    def log_density(self, y: Tensor) -> Tensor:
        return normal_log_density(y - self.mean, self.observed)

    def cdf(self, y: Tensor) -> Tensor:
        return torch.special.ndtr((y - self.mean) / self.observed.clamp(min=_TINY).sqrt())

    def crps(self, y: Tensor) -> Tensor:
        """Twice the mean pinball loss of the quantiles."""
        total = torch.zeros_like(y)
        for level, chance in zip(*normal_levels(CRPS_NODES, y), strict=True):
            total = total + 2 * chance * pinball_loss(y - self.quantile(level, observed=True), level)
        return total

    def numeric_targets(self, y: Data) -> Data:
        """The user's y, with numbers for any labels."""
        return y

    def normal_form(self, observed: bool) -> NormalForm:
        """An observation, or f, for the search for a best guess."""
        return NormalForm(self.mean, self.observed if observed else self.variance, lambda z, output: z)

    def with_mean_of(self, narrower: "Normal") -> Self:
        """Its own quantiles and densities, beside the mean of one whose Gaussian differs only in its variances."""
        return self

    def at_rows(self, rows: Any) -> Self:
        return self.mapped(lambda values: values[rows])

    def mapped(self, function: Callable[[Tensor], Tensor]) -> Self:
        """With this function applied to each of its tensors."""
        tensors: Any = {name: function(value) for name, value in vars(self).items() if isinstance(value, Tensor)}
        return replace(self, **tensors)
