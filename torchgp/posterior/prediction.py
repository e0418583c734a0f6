"""Predictions, row by row, and the decisions that follow from them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchgp.errors import InputError
from torchgp.inputs import Data, as_numbers, check_positive
from torchgp.likelihoods.distribution import Normal, NormalForm, deviation
from torchgp.runtime.memory import spans

Loss = Callable[[Tensor, Tensor], Tensor]

# In standard deviations: how far from the mean a guess is sought, and the quadrature's reach and step around it.
_SEARCH = 6
_REACH = 14
_STEP = 1 / 64


@dataclass(frozen=True, eq=False)
class Prediction:
    """Each tensor has one entry a row, or is rows x outputs.

    Attributes:
        mean: Of an observation, in y's units. Without a transform it is that of the function f too.
        variance: Of f (book, 2.26); under a transform g, of g⁻¹(f); and for counts, of their expectation.
        observed_variance: Of an observation y, which adds the noise.
    """

    mean: Tensor
    variance: Tensor
    observed_variance: Tensor
    _measure_gap: Callable[[], float] | None = field(default=None, repr=False)
    _non_gaussian: Normal | None = field(default=None, repr=False)

    @classmethod
    def of(cls, distribution: Normal, measure_gap: Callable[[], float] | None = None) -> "Prediction":
        """From what a likelihood predicts."""
        return cls(*distribution.moments(), measure_gap, None if type(distribution) is Normal else distribution)

    @classmethod
    def without_noise(cls, mean: Tensor, variance: Tensor) -> "Prediction":
        """Of a Gaussian quantity that is never observed, such as a derivative."""
        return cls(mean, variance, variance)

    @property
    def distribution(self) -> Normal:
        """What its quantiles and densities come from."""
        return self._non_gaussian or Normal(self.mean, self.variance, self.observed_variance)

    @property
    def gaussian(self) -> bool:
        """Whether an observation is Gaussian, so that its mean and variance say all."""
        return self._non_gaussian is None

    def at_rows(self, rows: Any) -> "Prediction":
        """That of some of its rows, given as any index of a tensor."""
        return Prediction.of(self.distribution.at_rows(rows))

    @property
    def std(self) -> Tensor:
        return deviation(self.variance)

    @property
    def observed_std(self) -> Tensor:
        return deviation(self.observed_variance)

    @cached_property
    def variance_gap(self) -> float:
        """How far fast variances are too high: the median of fast / exact − 1 on a sample of these rows.

        It is measured when first read, and is 0 for exact variances.
        """
        return 0.0 if self._measure_gap is None else self._measure_gap()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "variance_gap": self.variance_gap, "_measure_gap": None}

    def _targets(self, y: Data) -> Tensor:
        values = as_numbers(self.distribution.numeric_targets(y), "y", self.mean.device)
        if values.ndim and values.shape != self.mean.shape:
            raise InputError(f"y has shape {tuple(values.shape)}, but the prediction has {tuple(self.mean.shape)}.")
        return values.expand_as(self.mean)

    def log_density(self, y: Data) -> Tensor:
        """log p(y) for an observation at each row, in nats, with the density in y's units. NaN gives NaN.

        For a count or a class it is the log probability.
        """
        return self.distribution.log_density(self._targets(y))

    def cdf(self, y: Data) -> Tensor:
        """The probability that an observation at each row is at most y."""
        return self.distribution.cdf(self._targets(y))

    def crps(self, y: Data) -> Tensor:
        """The continuous ranked probability score ∫ (cdf(t) − [y ≤ t])² dt at each row, in y's units.

        It is taken by quadrature, and is good to about 0.5% in a row. Small counts are summed exactly.
        """
        return self.distribution.crps(self._targets(y))

    def quantile(self, probability: Data, *, observed: bool = True) -> Tensor:
        """The value below which an observation (or f) falls with this probability. A list adds a first dimension."""
        levels = as_numbers(probability, "probability", self.mean.device)
        if not ((levels > 0) & (levels < 1)).all():
            raise InputError(f"probability must lie strictly between 0 and 1, not {levels.tolist()}.")
        return self.distribution.quantile(levels.reshape(levels.shape + (1,) * self.mean.ndim), observed)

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
        guesses = self.mean.new_empty(len(self.mean), math.prod(self.mean.shape[1:]))
        for rows in spans(len(guesses), 256):
            form = self.distribution.at_rows(rows).normal_form(observed)
            mean = form.mean.reshape(guesses[rows].shape)
            std = deviation(form.variance).reshape(mean.shape)
            for output in range(mean.shape[1]):

                def latent_loss(truth: Tensor, guess: Tensor, form: NormalForm = form, output: int = output) -> Tensor:
                    return loss(form.response(truth, output), form.response(guess, output))

                best = _minimise_risk(latent_loss, mean[:, output, None], std[:, output, None])
                guesses[rows, output] = form.response(best[:, None], output)[:, 0]
        return guesses.reshape(self.mean.shape)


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
    near = best - 0.5
    far = best + 0.5
    inner = far + ratio * (near - far)
    least = risk(inner)
    for _ in range(26):
        trial = near + ratio * (far - near)
        value = risk(trial)
        better = value < least
        far = far.where(better, near)
        near = inner.where(better, trial)
        inner = trial.where(better, inner)
        least = value.where(better, least)
    return (mean + std * inner)[:, 0]


@dataclass(frozen=True, eq=False)
class Coefficients:
    """The Gaussian posterior of a basis's p coefficients: `mean` (p,) and `covariance` (p, p).

    With several outputs, each has a last dimension for them.
    """

    mean: Tensor
    covariance: Tensor
