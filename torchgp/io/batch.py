"""Predictions from file to file, one block of rows at a time."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchgp.errors import InputError, TorchGPWarning
from torchgp.io.tables import Table
from torchgp.io.tables.cells import CellReader
from torchgp.io.tables.schema import Schema
from torchgp.io.tables.table import Cells, block_rows
from torchgp.io.tables.writer import write_table
from torchgp.posterior.posterior import Posterior
from torchgp.posterior.prediction import Prediction
from torchgp.runtime.progress import bar
from torchgp.storage.atomic import PathLike, check_destination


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


def column_names(targets: Sequence[str], means_only: bool = False) -> list[str]:
    """The names of the predicted columns. With several targets, each starts with its target's name."""
    parts = ["mean"] if means_only else ["mean", "std", "observed_std", "lower95", "upper95"]
    return parts if len(targets) == 1 else [f"{target}_{part}" for target in targets for part in parts]


def model_inputs(x: np.ndarray) -> Any:
    """Encoded rows in the form that a posterior takes."""
    return x.tolist() if x.ndim == 1 else x


def predict_means(posterior: Posterior, x: np.ndarray) -> np.ndarray:
    """Rows x targets."""
    return _matrix(posterior.mean(model_inputs(x)))


def predict_rows(
    posterior: Posterior, x: np.ndarray, variance: Any = "exact", known_noise_variance: np.ndarray | None = None
) -> Predicted:
    """Means and variances at encoded rows."""
    known = None if known_noise_variance is None else np.nan_to_num(known_noise_variance)
    prediction = posterior.predict(model_inputs(x), variance=variance, known_noise_variance=known)
    return Predicted((prediction,), None if known_noise_variance is None else np.isnan(known_noise_variance))


def predict_file(
    posterior: Posterior,
    schema: Schema,
    table: Table,
    out: PathLike,
    *,
    keep: Sequence[str] = (),
    inputs: Sequence[str] | None = None,
    variance: str = "exact",
    progress: bool | None = None,
) -> tuple[int, int]:
    """Write a row for each row of `table`. Return the number of rows, and of those that missed an input.

    `keep` names columns to copy as they are, and `variance="none"` writes only the means.
    """
    check_destination(out, [table.path])
    positions, reader = schema.locate(table, inputs), CellReader(table)
    kept = list(dict.fromkeys(table.find(name, by_number=True) for name in keep))
    predicted_names = column_names(schema.targets, means_only=variance == "none")
    for name in {table.names[position] for position in kept} & set(predicted_names):
        raise InputError(f"{table.path}: the column {name!r} cannot be kept, as a predicted column has that name.")
    noise_position = None if variance == "none" else _noise_position(schema, table)
    rows = incomplete = 0

    def predict(x: np.ndarray, noise: np.ndarray | None) -> Sequence[np.ndarray]:
        if variance == "none":
            return list(predict_means(posterior, x).T)
        return predict_rows(posterior, x, variance, noise).columns()

    def blocks() -> Iterator[list[Cells]]:
        nonlocal rows, incomplete
        with bar("Predicting", None, progress, "row") as shown:
            shown.total = None if shown.disable else table.count_rows() or None
            # One column of categories can become thousands of features.
            size = block_rows(len(schema.features))
            for block in (piece for whole in table.blocks() for piece in whole.pieces(size)):
                x, missing = schema.encode(reader, block, positions)
                complete = ~missing.any(axis=1)
                noise = None
                if noise_position is not None:
                    noise = reader.variances(block, noise_position, schema.noise_is_std)[complete]
                values = np.full((len(predicted_names), len(x)), np.nan)
                if complete.any():
                    values[:, complete] = predict(x[complete], noise)
                yield [*(block.columns[position] for position in kept), *values]
                rows, incomplete = rows + len(x), incomplete + int((~complete).sum())
                shown.update(len(x))

    write_table(out, [*(table.names[position] for position in kept), *predicted_names], blocks())
    return rows, incomplete


def _noise_position(schema: Schema, table: Table) -> int | None:
    if schema.noise_column is None:
        return None
    try:
        return schema.locate_other(table, schema.noise_column)
    except InputError:
        message = f"{table.path} has no column {schema.noise_column!r}, so observed_std leaves out the known noise."
        warnings.warn(message, TorchGPWarning, stacklevel=2)
        return None


def _matrix(values: Any) -> np.ndarray:
    array = values.detach().cpu().numpy()
    return array[:, None] if array.ndim == 1 else array
