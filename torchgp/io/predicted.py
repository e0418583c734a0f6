"""Predictions at parsed rows of a table, and the columns that they are written as."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from torchgp.io.new_categories import average_predictions, find_new_categories
from torchgp.posterior.posterior import Posterior
from torchgp.posterior.prediction import Prediction
from torchgp.tables.typed import TypedTable
from torchgp.tables.value_columns import SIZES, RowValues


def predict_rows(posterior: Posterior, rows: TypedTable, variance: Any = "exact") -> Prediction:
    """With any known noise, exposure or trials that the rows have. Their schema may allow new categories."""
    noise = None if rows.known_noise_variance is None else np.nan_to_num(rows.known_noise_variance)
    if _has_new_categories(rows):
        return average_predictions(posterior, rows, variance, noise, _sizes(rows))
    return posterior.predict(_as_parsed(posterior, rows), variance=variance, known_noise_variance=noise, **_sizes(rows))


def predict_means(posterior: Posterior, rows: TypedTable) -> np.ndarray:
    """Rows x targets."""
    if _has_new_categories(rows):
        return _matrix(predict_rows(posterior, rows, "fast").mean)
    return _matrix(posterior.mean(_as_parsed(posterior, rows), **_sizes(rows)))


def column_names(targets: Sequence[str], means_only: bool = False) -> list[str]:
    """The names of the predicted columns. With several targets, each starts with its target's name."""
    parts = ["mean"] if means_only else ["mean", "std", "observed_std", "lower95", "upper95"]
    return parts if len(targets) == 1 else [f"{target}_{part}" for target in targets for part in parts]


def predicted_columns(prediction: Prediction, rows: TypedTable) -> list[np.ndarray]:
    """In the order of `column_names`. A row that lacks its known noise gets none of a new measurement's."""
    observed = list(map(_matrix, (prediction.observed_std, prediction.quantile(0.025), prediction.quantile(0.975))))
    if rows.known_noise_variance is not None:
        observed = [np.where(np.isnan(rows.known_noise_variance)[:, None], np.nan, values) for values in observed]
    quantities = [_matrix(prediction.mean), _matrix(prediction.std), *observed]
    return [values[:, target] for target in range(quantities[0].shape[1]) for values in quantities]


def _sizes(rows: TypedTable) -> RowValues:
    return {keyword: values for keyword, values in rows.row_values.items() if keyword in SIZES}


def _has_new_categories(rows: TypedTable) -> bool:
    return any(map(np.any, find_new_categories(rows).values()))


def _as_parsed(posterior: Posterior, rows: TypedTable) -> Any:
    """So that the model's encoder does not parse the values a second time."""
    encoder = posterior.encoding
    return rows.x if encoder is None else TypedTable.of_inputs(encoder.schema, rows.x)


def _matrix(values: Tensor) -> np.ndarray:
    array = values.detach().cpu().numpy()
    return array[:, None] if array.ndim == 1 else array
