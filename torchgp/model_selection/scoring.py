"""The one scorer. `torchgp.metrics`, `auto` and experiments all take their scores from here."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any, Protocol

import torch
from torch import Tensor

from torchgp.errors import InputError
from torchgp.inputs import as_tensor

if TYPE_CHECKING:
    import pandas

_TINY_VARIANCE = 1e-300
_TINY_TAIL = 1e-12


class Predictive(Protocol):
    """A distribution for each row's observation, such as a `Prediction`. Arguments and results have `mean`'s shape."""

    @property
    def mean(self) -> Any: ...

    def log_density(self, y: Any) -> Any: ...

    def cdf(self, y: Any) -> Any: ...

    def crps(self, y: Any) -> Any: ...


@dataclass(frozen=True, eq=False)
class Normal:
    """N(mean, variance), whose scores all have closed forms."""

    mean: Tensor
    variance: Tensor

    def log_density(self, y: Tensor) -> Tensor:
        return -0.5 * ((y - self.mean).square() / self.variance + (2 * math.pi * self.variance).log())

    def cdf(self, y: Tensor) -> Tensor:
        return torch.special.ndtr((y - self.mean) / self._std)

    def crps(self, y: Tensor) -> Tensor:
        """σ (z (2Φ(z) − 1) + 2φ(z) − 1/√π), with z = (y − mean) / σ."""
        z = (y - self.mean) / self._std
        twice_density = math.sqrt(2 / math.pi) * (-0.5 * z.square()).exp()
        return self._std * (z * torch.erf(z / math.sqrt(2)) + twice_density - 1 / math.sqrt(math.pi))

    @property
    def _std(self) -> Tensor:
        return self.variance.clamp(min=_TINY_VARIANCE).sqrt()


@dataclass(frozen=True, eq=False)
class Scores:
    """How predictions met their targets. The fields are rows x outputs, with NaN where there is no target.

    The scores are (outputs,). Each is taken over the rows that have that output's target, and is NaN if none has.

    Attributes:
        row_cdf, row_cdf_below: P(Y ≤ y) and P(Y < y), which differ for counts.
        row_weight: Each row's weight in the scores; 0 where there is no target.
        row_measured: Whether y is the true value. A censored one counts in the log density alone.
    """

    y: Tensor
    row_error: Tensor
    row_log_density: Tensor
    row_crps: Tensor
    row_cdf: Tensor
    row_cdf_below: Tensor
    row_weight: Tensor
    row_measured: Tensor

    @classmethod
    def concatenate(cls, parts: Sequence["Scores"]) -> "Scores":
        """The rows of all the `parts`, one below another."""
        return cls(*(torch.cat([getattr(part, field.name) for part in parts]) for field in fields(cls)))

    def weighted(self, weights: Tensor) -> "Scores":
        """With one weight a row. A weight of 2 equals the row given twice."""
        return replace(self, row_weight=self.row_weight * weights.reshape(len(self.y), -1))

    def censored(self, sides: Tensor) -> "Scores":
        """With one side a row: −1 where the truth is below y, 1 where it is above, and 0 where y was measured."""
        sides = sides.reshape(len(self.y), -1).expand_as(self.y)
        log_tail = self.row_cdf.log().where(sides < 0, (-self.row_cdf_below).log1p())
        return replace(self, row_log_density=self.row_log_density.where(sides == 0, log_tail), row_measured=sides == 0)

    def average(self, values: Tensor) -> Tensor:
        """Of `values`, rows x outputs, over the measured targets."""
        return _weighted_mean(values, self.row_weight.where(self.row_measured, 0))

    @property
    def rmse(self) -> Tensor:
        return self.average(self.row_error.square()).sqrt()

    @property
    def smse(self) -> Tensor:
        """The mean squared error over the variance of the targets (book, section 2.5)."""
        return self.average(self.row_error.square()) / self.average((self.y - self.average(self.y)).square())

    @property
    def log_density(self) -> Tensor:
        return _weighted_mean(self.row_log_density, self.row_weight)

    @property
    def crps(self) -> Tensor:
        return self.average(self.row_crps)

    def msll(self, y_train: Tensor) -> Tensor:
        """The mean log loss (book, 2.34), less that of a Gaussian with the mean and variance of `y_train` (n, T)."""
        trivial = Normal(y_train.nanmean(0), _variance(y_train))
        return self.average(trivial.log_density(self.y) - self.row_log_density)

    def coverage(self, level: float = 0.95) -> Tensor:
        """The share of targets inside their central interval of probability `level`."""
        inside = (self.row_cdf >= 0.5 - level / 2) & (self.row_cdf_below <= 0.5 + level / 2)
        return self.average(inside.double())

    @property
    def standardized_errors(self) -> Tensor:
        """Φ⁻¹ of each target's cdf, rows x outputs. They are standard normal if the predictions are calibrated."""
        middle = (self.row_cdf + self.row_cdf_below) / 2
        return torch.special.ndtri(middle.clamp(_TINY_TAIL, 1 - _TINY_TAIL))

    def by_name(self, y_train: Tensor) -> dict[str, Tensor]:
        """The scores, under their names in metrics.json."""
        return {
            "smse": self.smse,
            "msll": self.msll(y_train),
            "rmse": self.rmse,
            "log_density": self.log_density,
            "crps": self.crps,
            "coverage95": self.coverage(),
        }


def score(prediction: Predictive, y: Any) -> Scores:
    """Against the targets `y`: a tensor or an array, with one value a row or rows x outputs, and NaN for none."""
    mean = as_tensor(prediction.mean)
    y = torch.as_tensor(y, device=mean.device).reshape(mean.shape)
    if (mean.isnan() & ~y.isnan()).any():
        raise InputError("mean holds NaN or an impossible value.")

    def as_columns(values: Any) -> Tensor:
        values = as_tensor(values).masked_fill(y.isnan(), math.nan)
        return values[:, None] if values.ndim == 1 else values

    present = ~as_columns(y).isnan()
    return Scores(
        y=as_columns(y),
        row_error=as_columns(y - mean),
        row_log_density=as_columns(prediction.log_density(y)),
        row_crps=as_columns(prediction.crps(y)),
        row_cdf=as_columns(prediction.cdf(y)),
        row_cdf_below=as_columns(cdf_below(prediction, y)),
        row_weight=present.double(),
        row_measured=present,
    )


def cdf_below(prediction: Predictive, y: Tensor) -> Any:
    """P(Y < y). It is less than the cdf where y itself has a probability, as a count has."""
    return prediction.cdf(y.double().nextafter(y.new_tensor(-math.inf, dtype=torch.float64)))


def score_table(scores: Mapping[Any, Scores]) -> "pandas.DataFrame":
    """A row for each situation, with `rmse`, `crps`, `log_density` and `coverage` (of 95%). Outputs are averaged."""
    import pandas

    rows = [
        [values.nanmean().item() for values in (part.rmse, part.crps, part.log_density, part.coverage())]
        for part in scores.values()
    ]
    situations = pandas.Index([str(situation) for situation in scores], name="situation")
    return pandas.DataFrame(rows, situations, ["rmse", "crps", "log_density", "coverage"])


def _weighted_mean(values: Tensor, weights: Tensor) -> Tensor:
    return (values * weights).where(weights > 0, 0).sum(0) / weights.sum(0)


def _variance(y: Tensor) -> Tensor:
    return (y - y.nanmean(0)).square().nanmean(0)
