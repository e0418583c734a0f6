"""Priors on hyperparameters, as in `Matern(priors={"lengthscale": LogNormal(2.0, 0.5)})`.

Each is a density over the value, in the user's units. Training then maximises the marginal likelihood times the prior.
"""

import math
from dataclasses import asdict, dataclass
from typing import Any

from torch import Tensor

from torchgp.errors import InputError
from torchgp.inputs import check_positive

__all__ = ["Gamma", "LogNormal", "Normal"]

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


@dataclass(frozen=True)
class _Density:
    """Like a `torch.distributions` object, which also serves as a prior, but fit for configs and model files."""

    def __post_init__(self) -> None:
        for name, value in self.settings().items():
            check_positive(name, value)

    def settings(self) -> dict[str, Any]:
        return asdict(self)


@dataclass(frozen=True)
class Normal(_Density):
    """θ ~ N(mean, std²)."""

    mean: float
    std: float

    def __post_init__(self) -> None:
        if not math.isfinite(self.mean):
            raise InputError(f"mean must be a finite number, not {self.mean!r}.")
        check_positive("std", self.std)

    def log_prob(self, value: Tensor) -> Tensor:
        return -0.5 * ((value - self.mean) / self.std) ** 2 - math.log(self.std) - _LOG_ROOT_TWO_PI


@dataclass(frozen=True)
class LogNormal(_Density):
    """log θ ~ N(log median, sigma²)."""

    median: float
    sigma: float

    def log_prob(self, value: Tensor) -> Tensor:
        return Normal(math.log(self.median), self.sigma).log_prob(value.log()) - value.log()


@dataclass(frozen=True)
class Gamma(_Density):
    """p(θ) ∝ θ^(shape − 1) exp(−rate θ)."""

    shape: float
    rate: float

    def log_prob(self, value: Tensor) -> Tensor:
        normaliser = self.shape * math.log(self.rate) - math.lgamma(self.shape)
        return normaliser + (self.shape - 1) * value.log() - self.rate * value
