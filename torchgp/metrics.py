"""Scores of Gaussian predictions. `variance` is that of the observations, noise included, in y's units squared.

Arguments are vectors, or rows x outputs, in which case the score is the mean of the outputs' scores. Rows whose `y`
is NaN have no score and are left out.
"""

import math

import torch
from torch import Tensor

from torchgp.errors import InputError
from torchgp.inputs import Data, as_numbers, check_positive
from torchgp.runtime.devices import CPU

__all__ = ["coverage", "crps", "log_predictive_density", "msll", "rmse", "smse", "summary"]


def _columns(data: Data, label: str) -> Tensor:
    values = torch.atleast_1d(as_numbers(data, label, CPU).detach())
    return values[:, None] if values.ndim == 1 else values


def _aligned(y: Data, **predicted: Data) -> list[Tensor]:
    arrays = [_columns(y, "y")]
    if arrays[0].isnan().all(0).any():
        raise InputError("There is no target to score the predictions against.")
    for label, data in predicted.items():
        values = _columns(data, label)
        if values.shape != arrays[0].shape:
            raise InputError(f"y has shape {tuple(arrays[0].shape)} but {label} has {tuple(values.shape)}.")
        if (values.isnan() & ~arrays[0].isnan()).any() or (label == "variance" and (values < 0).any()):
            raise InputError(f"{label} holds NaN or an impossible value.")
        arrays.append(values)
    return arrays


def _average(scores: Tensor, y: Tensor) -> Tensor:
    return scores.where(~y.isnan(), 0).sum(0) / (~y.isnan()).sum(0)


def _variance(y: Tensor) -> Tensor:
    return (y - y.nanmean(0)).square().nanmean(0)


def _log_density(error: Tensor, variance: Tensor) -> Tensor:
    return -0.5 * (error.square() / variance + (2 * math.pi * variance).log())


def rmse(y: Data, mean: Data) -> float:
    """The root of the mean squared error, in y's units."""
    y, mean = _aligned(y, mean=mean)
    return _average((y - mean).square(), y).sqrt().mean().item()


def smse(y: Data, mean: Data) -> float:
    """The mean squared error over the variance of `y` (book, section 2.5): about 1 for guessing the mean."""
    y, mean = _aligned(y, mean=mean)
    return (_average((y - mean).square(), y) / _variance(y)).mean().item()


def log_predictive_density(y: Data, mean: Data, variance: Data) -> float:
    """The mean of log N(y | mean, variance), in nats: the negative of the book's 2.34. Higher is better."""
    y, mean, variance = _aligned(y, mean=mean, variance=variance)
    return _average(_log_density(y - mean, variance), y).mean().item()


def msll(y: Data, mean: Data, variance: Data, y_train: Data) -> float:
    """The mean log loss (2.34), less that of a Gaussian with the mean and variance of `y_train`. Lower is better."""
    y, y_train = _columns(y, "y"), _columns(y_train, "y_train")
    trivial = _average(_log_density(y - y_train.nanmean(0), _variance(y_train)), y).mean().item()
    return trivial - log_predictive_density(y, mean, variance)


def crps(y: Data, mean: Data, variance: Data) -> float:
    """The mean of σ (z (2Φ(z) − 1) + 2φ(z) − 1/√π), with z = (y − mean) / σ, in y's units. Lower is better."""
    y, mean, variance = _aligned(y, mean=mean, variance=variance)
    std = variance.sqrt().clamp(min=1e-150)
    z = (y - mean) / std
    twice_density = math.sqrt(2 / math.pi) * (-0.5 * z.square()).exp()
    scores = std * (z * torch.erf(z / math.sqrt(2)) + twice_density - 1 / math.sqrt(math.pi))
    return _average(scores, y).mean().item()


def coverage(y: Data, mean: Data, variance: Data, level: float = 0.95) -> float:
    """The share of targets inside their central interval of probability `level`."""
    check_positive("level", level, below=1)
    y, mean, variance = _aligned(y, mean=mean, variance=variance)
    half_width = torch.special.ndtri(y.new_tensor(0.5 + level / 2)) * variance.sqrt()
    return _average(((y - mean).abs() <= half_width).double(), y).mean().item()


def summary(y: Data, mean: Data, variance: Data, y_train: Data) -> dict[str, float]:
    """All the scores, by name."""
    return {
        "smse": smse(y, mean),
        "msll": msll(y, mean, variance, y_train),
        "rmse": rmse(y, mean),
        "log_density": log_predictive_density(y, mean, variance),
        "crps": crps(y, mean, variance),
        "coverage95": coverage(y, mean, variance),
    }
