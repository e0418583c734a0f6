"""Predictions at parsed rows of a table, as arrays of rows x targets."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from torchgp.errors import InputError, Option
from torchgp.io.checked_rows import check_rows
from torchgp.io.new_categories import average_predictions, find_new_categories
from torchgp.likelihoods.gaussian import GAUSSIAN
from torchgp.posterior.posterior import Posterior
from torchgp.posterior.prediction import Prediction
from torchgp.tables.schema import Schema
from torchgp.tables.typed import TypedTable
from torchgp.tables.value_columns import SIZES, VALUE_OPTIONS, RowValues


@dataclass(frozen=True)
class Predicted:
    """Predictions side by side, as arrays of rows x targets. `noise_is_unknown` marks rows that lack their own.

    `row_values` are those of the rows that are to be scored, such as their weights.
    """

    parts: tuple[Prediction, ...]
    noise_is_unknown: np.ndarray | None = None
    row_values: RowValues = field(default_factory=dict)

    def _joined(self, read: Callable[[Prediction], Any]) -> np.ndarray:
        return np.hstack([_matrix(read(part)) for part in self.parts])

    def _at(self, read: Callable[[Prediction, np.ndarray], Any], y: np.ndarray) -> np.ndarray:
        pairs = zip(self.parts, np.split(y, len(self.parts), axis=1), strict=True)
        return np.hstack([_matrix(read(part, targets.reshape(part.mean.shape))) for part, targets in pairs])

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
        return all(part.gaussian for part in self.parts)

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
        observed = [np.sqrt(self.observed_variance), self.quantile(0.025), self.quantile(0.975)]
        if self.noise_is_unknown is not None:
            observed = [np.where(self.noise_is_unknown[:, None], np.nan, values) for values in observed]
        quantities = [self.mean, np.sqrt(self.variance), *observed]
        return [values[:, target] for target in range(quantities[0].shape[1]) for values in quantities]


@dataclass(frozen=True)
class Pooled(Predicted):
    """The predictions of several models, each at its own rows, one below another."""

    pieces: tuple[Predicted, ...] = ()

    @classmethod
    def of(cls, pieces: Sequence[Predicted]) -> "Pooled":
        row_values = {key: np.vstack([piece.row_values[key] for piece in pieces]) for key in pieces[0].row_values}
        return cls(tuple(part for piece in pieces for part in piece.parts), None, row_values, tuple(pieces))

    def _joined(self, read: Callable[[Prediction], Any]) -> np.ndarray:
        return np.vstack([piece._joined(read) for piece in self.pieces])

    def _at(self, read: Callable[[Prediction, np.ndarray], Any], y: np.ndarray) -> np.ndarray:
        ends = np.cumsum([len(piece.parts[0].mean) for piece in self.pieces])
        pairs = zip(self.pieces, np.split(y, ends[:-1]), strict=True)
        return np.vstack([piece._at(read, targets) for piece, targets in pairs])


def column_names(targets: Sequence[str], means_only: bool = False) -> list[str]:
    """The names of the predicted columns. With several targets, each starts with its target's name."""
    parts = ["mean"] if means_only else ["mean", "std", "observed_std", "lower95", "upper95"]
    return parts if len(targets) == 1 else [f"{target}_{part}" for target in targets for part in parts]


def predict_means(
    posterior: Posterior, x: np.ndarray, schema: Schema | None = None, sizes: RowValues | None = None
) -> np.ndarray:
    """Rows x targets. The arguments are those of `predict_rows`."""
    if _has_new_categories(x, schema):
        return predict_rows(posterior, x, "fast", schema=schema, sizes=sizes).mean
    return _matrix(posterior.mean(_as_parsed(posterior, x), **(sizes or {})))


def predict_rows(
    posterior: Posterior,
    x: np.ndarray,
    variance: Any = "exact",
    known_noise_variance: np.ndarray | None = None,
    schema: Schema | None = None,
    sizes: RowValues | None = None,
) -> Predicted:
    """Means and variances at parsed rows x inputs. The `schema` that parsed them may allow new categories.

    `sizes` has any exposure or trials, by keyword.
    """
    sizes = sizes or {}
    known = None if known_noise_variance is None else np.nan_to_num(known_noise_variance)
    if schema is not None and _has_new_categories(x, schema):
        prediction = average_predictions(posterior, TypedTable.of_inputs(schema, x), variance, known, sizes)
    else:
        prediction = posterior.predict(_as_parsed(posterior, x), variance=variance, known_noise_variance=known, **sizes)
    return Predicted((prediction,), None if known_noise_variance is None else np.isnan(known_noise_variance))


def is_of_counts(posterior: Posterior) -> bool:
    """Whether it gives probability to whole numbers alone."""
    return all(member.gp.likelihood.discrete for member in posterior.members)


def predict_table(posterior: Posterior, rows: TypedTable, variance: Any) -> Predicted:
    """At rows that have targets, for their scores."""
    for keyword in SIZES:
        if keyword in posterior.dataset.row_data and keyword not in rows.row_values:
            raise InputError(f"The model was fitted with {keyword}. Name it with {Option(VALUE_OPTIONS[keyword])}.")
    check_rows(posterior.gp.likelihood if is_of_counts(posterior) else GAUSSIAN, rows)
    sizes = {keyword: values for keyword, values in rows.row_values.items() if keyword in SIZES}
    predicted = predict_rows(posterior, rows.x, variance, rows.known_noise_variance, rows.schema, sizes)
    return replace(predicted, row_values=rows.row_values)


def _has_new_categories(x: np.ndarray, schema: Schema | None) -> bool:
    return schema is not None and any(map(np.any, find_new_categories(TypedTable.of_inputs(schema, x)).values()))


def _as_parsed(posterior: Posterior, x: np.ndarray) -> Any:
    """So that the model's encoder does not parse the values a second time."""
    encoder = posterior.encoding
    return x if encoder is None else TypedTable.of_inputs(encoder.schema, x)


def _matrix(values: Any) -> np.ndarray:
    array = values.detach().cpu().numpy()
    return array[:, None] if array.ndim == 1 else array
