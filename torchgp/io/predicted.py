"""Predictions at encoded rows of a table, as arrays of rows x targets."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from torchgp.posterior.posterior import Posterior
from torchgp.posterior.prediction import Prediction

_MOST_STAND_INS = 50


@dataclass(frozen=True)
class Predicted:
    """Predictions side by side, as arrays of rows x targets. Rows may have an `unknown` noise."""

    parts: tuple[Prediction, ...]
    unknown: np.ndarray | None = None

    def _joined(self, read: Callable[[Prediction], Any]) -> np.ndarray:
        return np.hstack([_matrix(read(part)) for part in self.parts])

    def _at(self, read: Callable[[Prediction, np.ndarray], Any], y: np.ndarray) -> np.ndarray:
        columns = np.split(y, len(self.parts), axis=1)
        return np.hstack(
            [_matrix(read(part, own.reshape(part.mean.shape))) for part, own in zip(self.parts, columns, strict=True)]
        )

    @property
    def mean(self) -> np.ndarray:
        return self._joined(lambda part: part.mean)

    @property
    def variance(self) -> np.ndarray:
        return self._joined(lambda part: part.variance)

    @property
    def observed_variance(self) -> np.ndarray:
        return self._joined(lambda part: part.observed_variance)

    @property
    def gaussian(self) -> bool:
        return all(part._given is None for part in self.parts)

    def quantile(self, probability: float) -> np.ndarray:
        return self._joined(lambda part: part.quantile(probability))

    def log_density(self, y: np.ndarray) -> np.ndarray:
        return self._at(Prediction.log_density, y)

    def crps(self, y: np.ndarray) -> np.ndarray:
        return self._at(Prediction.crps, y)

    def cdf(self, y: np.ndarray) -> np.ndarray:
        return self._at(Prediction.cdf, y)

    def columns(self) -> list[np.ndarray]:
        """In the order of `column_names`."""
        gaps = 0 if self.unknown is None else np.where(self.unknown, np.nan, 0)[:, None]
        observed = np.sqrt(self.observed_variance), self.quantile(0.025), self.quantile(0.975)
        parts = (self.mean, np.sqrt(self.variance), *(part + gaps for part in observed))
        return [part[:, target] for target in range(parts[0].shape[1]) for part in parts]


@dataclass(frozen=True)
class Pooled(Predicted):
    """The predictions of several models, each at its own rows, one below another."""

    pieces: tuple[Predicted, ...] = ()

    @classmethod
    def of(cls, pieces: Sequence[Predicted]) -> "Pooled":
        return cls(tuple(part for piece in pieces for part in piece.parts), None, tuple(pieces))

    def _joined(self, read: Callable[[Prediction], Any]) -> np.ndarray:
        return np.vstack([piece._joined(read) for piece in self.pieces])

    def _at(self, read: Callable[[Prediction, np.ndarray], Any], y: np.ndarray) -> np.ndarray:
        each = np.split(y, np.cumsum([len(piece.parts[0].mean) for piece in self.pieces[:-1]], dtype=int))
        return np.vstack([piece._at(read, own) for piece, own in zip(self.pieces, each, strict=True)])


def column_names(targets: Sequence[str], means_only: bool = False) -> list[str]:
    """The names of the predicted columns. With several targets, each starts with its target's name."""
    parts = ["mean"] if means_only else ["mean", "std", "observed_std", "lower95", "upper95"]
    return parts if len(targets) == 1 else [f"{target}_{part}" for target in targets for part in parts]


def model_inputs(x: np.ndarray) -> Any:
    """Encoded rows in the form that a posterior takes."""
    return x.tolist() if x.ndim == 1 else x


def predict_means(posterior: Posterior, x: np.ndarray, indicators: Sequence[slice] = ()) -> np.ndarray:
    """Rows x targets."""
    if _unseen(x, indicators).any():
        return predict_rows(posterior, x, "fast", indicators=indicators).mean
    return _matrix(posterior.mean(model_inputs(x)))


def predict_rows(
    posterior: Posterior,
    x: np.ndarray,
    variance: Any = "exact",
    known_noise_variance: np.ndarray | None = None,
    indicators: Sequence[slice] = (),
) -> Predicted:
    """Means and variances at encoded rows. Where a category's `indicators` are all 0, its value is a new one."""
    known = None if known_noise_variance is None else np.nan_to_num(known_noise_variance)
    if _unseen(x, indicators).any():
        prediction = _over_known_values(posterior, x, variance, known, indicators)
    else:
        prediction = posterior.predict(model_inputs(x), variance=variance, known_noise_variance=known)
    return Predicted((prediction,), None if known_noise_variance is None else np.isnan(known_noise_variance))


def _unseen(x: np.ndarray, indicators: Sequence[slice]) -> np.ndarray:
    """Categories x rows."""
    return np.array([~x[:, own].any(1) for own in indicators], dtype=bool).reshape(-1, len(x))


def _over_known_values(
    posterior: Posterior, x: np.ndarray, variance: Any, known: np.ndarray | None, indicators: Sequence[slice]
) -> Prediction:
    """A new value is one more draw from where the k known ones came from: their mean, and (1 + 1/k) their variance."""
    unseen, random = _unseen(x, indicators), np.random.default_rng(0)
    odd, sizes = unseen.any(0), [own.stop - own.start for own in indicators]
    fewest, count = (
        extreme(size for size, rows in zip(sizes, unseen, strict=True) if rows.any()) for extreme in (min, max)
    )
    copies = np.tile(x[odd], (count := min(count, _MOST_STAND_INS), 1, 1))
    for own, size, rows in zip(indicators, sizes, unseen[:, odd], strict=True):
        copies[:, rows, own] = np.eye(size)[np.resize(random.permutation(size), count)][:, None]
    filled = x.copy()
    filled[odd] = copies[0]
    latent, rows = posterior.latent, torch.from_numpy(odd)
    whole, each = (latent.predict(one, variance=variance) for one in (filled, copies.reshape(-1, x.shape[1])))
    means, variances = (one.unflatten(0, (count, -1)) for one in (each.mean, each.variance))
    # One known value says nothing of how they differ, so the targets' own spread stands in.
    between = means.var(0) * (1 + 1 / fewest) if fewest > 1 else torch.from_numpy(np.nanvar(_matrix(latent._data.y), 0))
    whole.mean[rows], whole.variance[rows] = means.mean(0), variances.mean(0) + between
    noise = None if known is None else torch.from_numpy(known)
    return Prediction._of(posterior._parts.distribution(whole.mean, whole.variance, torch.from_numpy(filled), noise))


def _matrix(values: Any) -> np.ndarray:
    array = values.detach().cpu().numpy()
    return array[:, None] if array.ndim == 1 else array
