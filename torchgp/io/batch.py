"""Predictions from file to file, one block of rows at a time."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np

from torchgp.errors import InputError, TorchGPWarning
from torchgp.io.tables import Table
from torchgp.io.tables.cells import CellReader
from torchgp.io.tables.schema import Schema
from torchgp.io.tables.table import Cells, block_rows
from torchgp.io.tables.writer import write_table
from torchgp.posterior.posterior import Posterior
from torchgp.runtime.progress import bar
from torchgp.storage.atomic import PathLike, check_destination

Z_95 = NormalDist().inv_cdf(0.975)


@dataclass(frozen=True)
class Predicted:
    """Rows x targets. `variance` is that of f, and `observed_variance` that of a new measurement."""

    mean: np.ndarray
    variance: np.ndarray
    observed_variance: np.ndarray

    @classmethod
    def of(cls, prediction: Any, known_noise_variance: np.ndarray | None = None) -> "Predicted":
        """From a posterior's prediction."""
        mean, variance, observed = map(_matrix, (prediction.mean, prediction.variance, prediction.observed_variance))
        known = 0.0 if known_noise_variance is None else known_noise_variance[:, None]
        return cls(mean, variance, observed + known)

    def columns(self) -> list[np.ndarray]:
        """In the order of `column_names`."""
        std, observed_std = np.sqrt(self.variance), np.sqrt(self.observed_variance)
        parts = (self.mean, std, observed_std, self.mean - Z_95 * observed_std, self.mean + Z_95 * observed_std)
        return [part[:, target] for target in range(self.mean.shape[1]) for part in parts]


def column_names(targets: Sequence[str], means_only: bool = False) -> list[str]:
    """The names of the predicted columns. With several targets, each starts with its target's name."""
    parts = ["mean"] if means_only else ["mean", "std", "observed_std", "lower95", "upper95"]
    return parts if len(targets) == 1 else [f"{target}_{part}" for target in targets for part in parts]


def model_inputs(x: np.ndarray) -> Any:
    """Encoded rows in the form that a posterior takes."""
    return x.tolist() if x.dtype == object else x


def predict_means(posterior: Posterior, x: np.ndarray) -> np.ndarray:
    """Rows x targets."""
    return _matrix(posterior.mean(model_inputs(x)))


def predict_rows(
    posterior: Posterior, x: np.ndarray, variance: Any = "exact", known_noise_variance: np.ndarray | None = None
) -> Predicted:
    """Means and variances at encoded rows."""
    return Predicted.of(posterior.predict(model_inputs(x), variance=variance), known_noise_variance)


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
