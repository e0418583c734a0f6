"""Which inputs matter: Sobol's indices, and relevance. Only a posterior's public methods are used."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchgp.data.dataset import Dataset
from torchgp.data.encoding import TableEncoder
from torchgp.errors import InputError
from torchgp.inputs import Data, as_inputs, as_numbers, check_count
from torchgp.posterior.input_columns import InputColumn, position_of
from torchgp.posterior.overview import Overview
from torchgp.posterior.prediction import Prediction
from torchgp.runtime.devices import CPU

if TYPE_CHECKING:
    import pandas

Function = Callable[[np.ndarray], np.ndarray]
Quantiles = Callable[[np.ndarray], np.ndarray]
"""An input's distribution, as its values at shares in [0, 1)."""

_DESIGNS = 8
_FEWEST_POINTS = 128
_MOST_POINTS = 1024
# The work that the designs may take, in kernel entries. An exact variance costs as many as n² / 100.
_MOST_ENTRIES = 2e9
_EXACT_VARIANCE_ROWS = 5000
_PATHS = 40
_PATH_POINTS = 256
_PATH_FEATURES = 256
_JOINT_ROWS = 2048


class Predicts(Protocol):
    @property
    def overview(self) -> Overview: ...
    @property
    def dataset(self) -> Dataset: ...
    @property
    def encoding(self) -> TableEncoder | None: ...
    @property
    def latent(self) -> Any: ...
    def mean(self, x: Data) -> Tensor: ...
    def predict(self, x: Data, *, variance: Any) -> Prediction: ...
    def sample(self, x: Data, count: int, *, seed: int) -> Tensor: ...
    def sample_functions(self, count: int, *, seed: int, features: int) -> Callable[[Data], Tensor]: ...


@torch.no_grad()
def sensitivity(posterior: Predicts, x: Data, ranges: Any, seed: int) -> "pandas.DataFrame":
    """`Posterior.sensitivity`."""
    import pandas  # It is slow to import.

    check_count("seed", seed, 0)
    overview = posterior.overview
    inputs = _inputs(posterior, x)
    distributions = [_uniform(column) if x is None else _among(column.values) for column in inputs]
    for place, given in _by_position(ranges, [column.name for column in inputs]).items():
        distributions[place] = _in_range(inputs[place], given)

    rows = len(overview.x)
    has_linear_mean = posterior.latent is posterior
    variance = "exact" if rows <= _EXACT_VARIANCE_ROWS else "fast"

    def mean(table: np.ndarray) -> np.ndarray:
        means = posterior.mean(table) if has_linear_mean else posterior.predict(table, variance=variance).mean
        return means.cpu().numpy().reshape(len(table), -1)

    entries = _DESIGNS * (len(inputs) + 2) * rows * (1 if has_linear_mean else 1 + rows / 100)
    points = int(np.clip(2 ** math.floor(math.log2(_MOST_ENTRIES / entries)), _FEWEST_POINTS, _MOST_POINTS))
    designs = (_design(distributions, points, _DESIGNS * seed + number) for number in range(_DESIGNS))
    by_design = np.stack([_indices(np.stack([mean(table) for table in tables])) for tables in designs])
    estimate = by_design.mean(0)
    sampling_error = special.stdtrit(_DESIGNS - 1, 0.975) * by_design.std(0, ddof=1) / math.sqrt(_DESIGNS)
    shifts = _shifts(posterior, mean, distributions, seed)
    reach = special.ndtri(0.975) * shifts.std(0, ddof=1)
    lower = estimate - np.hypot(np.maximum(reach - shifts.mean(0), 0), sampling_error)
    upper = estimate + np.hypot(np.maximum(reach + shifts.mean(0), 0), sampling_error)

    columns = {}
    for place, kind in enumerate(("first_order", "total")):
        for suffix, values in {"": estimate, "_lower": lower, "_upper": upper}.items():
            columns[kind + suffix] = values[place].clip(0, 1)
    columns["relevance"] = relevance(mean, np.stack([column.values for column in inputs], 1), overview.y.cpu().numpy())
    levels = [overview.target_names, [column.name for column in inputs]]
    index = pandas.MultiIndex.from_product(levels, names=["output", "input"])
    frame = pandas.DataFrame({name: values.T.ravel() for name, values in columns.items()}, index)
    return frame if len(overview.target_names) > 1 else frame.droplevel("output")


def relevance(mean: Function, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Inputs x targets: how far the `mean` moves when one column of `x` is shuffled, over the deviation of `y`.

    Unlike an inverse lengthscale, this means the same for every kernel. The divisor √2 makes it 1 for an input that
    alone explains the target.
    """
    random = np.random.default_rng(0)
    x = x[random.permutation(len(x))[: max(30, min(300, 3_000 // x.shape[1]))]]
    means = mean(x)
    changes = [np.sqrt(np.mean((mean(mixed) - means) ** 2, axis=0) / 2) for mixed in _mixed(x, np.roll(x, 1, axis=0))]
    spread = np.nanstd(y, axis=0)
    return np.array(changes) / np.where(spread > 0, spread, 1)


# The inputs' distributions.


def _inputs(posterior: Predicts, x: Data) -> list[InputColumn]:
    """The user's columns, with their values in `x`, or else in the training rows."""
    overview = posterior.overview
    encoding = posterior.encoding
    if not overview.x.is_floating_point():
        raise InputError("A kernel on strings has one input, so there is nothing to share its variance among.")
    names = overview.feature_names
    if x is None:
        return InputColumn.each_of(overview.x, names, encoding)
    if encoding is None:
        features = as_inputs(x, CPU, names=posterior.dataset.names)
    else:
        features = encoding.without_added_variance(x)
    if features.shape[1] != overview.x.shape[1] or not len(features):
        raise InputError(f"x must have rows of {len(names)} column(s), but its shape is {tuple(features.shape)}.")
    return InputColumn.each_of(features, names, encoding)


def _among(values: np.ndarray) -> Quantiles:
    """Each of these alike. In order, they keep the evenness of a quasi-random design."""
    ordered = values[np.argsort(values if values.dtype != object else np.array(list(map(_sort_key, values))))]
    return lambda shares: ordered[(shares * len(ordered)).astype(int)]


def _sort_key(value: Any) -> Any:
    return "" if value is None else value


def _uniform(column: InputColumn) -> Quantiles:
    """Over its range; or over its values, if they are labels or only two."""
    if not column.numeric:
        return _among(np.array(list(dict.fromkeys(column.values)), dtype=object))
    values = np.unique(column.values.astype(float))
    values = values[~np.isnan(values)]
    return _among(values) if len(values) <= 2 else _between(values[0], values[-1])


def _between(low: float, high: float) -> Quantiles:
    return lambda shares: low + shares * (high - low)


def _by_position(ranges: Any, names: list[str]) -> dict[int, Any]:
    if ranges is None:
        return {}
    if not isinstance(ranges, Mapping):
        if not hasattr(ranges, "__len__") or len(ranges) != len(names):
            raise InputError(f"ranges must map inputs to (low, high), or have a pair for each of the {len(names)}.")
        return dict(enumerate(ranges))
    return {position_of(key, names, "input"): given for key, given in ranges.items()}


def _in_range(column: InputColumn, given: Any) -> Quantiles:
    """(low, high), or a category's labels."""
    label = f"The range of {column.name!r}"
    if not column.numeric:
        labels = [given] if isinstance(given, str) or not np.ndim(given) else list(given)
        if not labels:
            raise InputError(f"{label} must list one or more labels.")
        return _among(np.array(list(map(str, labels)), dtype=object))
    if column.kind == "date":
        try:
            given = np.array(given, dtype="datetime64[us]").astype(float) / 864e8
        except ValueError:
            raise InputError(f"{label} must be two dates, such as '2024-01-31', not {given!r}.") from None
    ends = as_numbers(given, label, CPU)
    if ends.shape != (2,) or not ends.isfinite().all() or ends[0] > ends[1]:
        raise InputError(f"{label} must be two finite numbers, (low, high), not {ends.tolist()}.")
    return _between(*ends.tolist())


# The estimators.


def _mixed(first: np.ndarray, second: np.ndarray) -> Iterator[np.ndarray]:
    """`first`, with each column in turn from `second`."""
    for place in range(first.shape[1]):
        mixed = first.copy()
        mixed[:, place] = second[:, place]
        yield mixed


def _design(distributions: list[Quantiles], points: int, seed: int) -> Iterator[np.ndarray]:
    """Two independent tables from a scrambled Sobol sequence, and then their mixtures."""
    from scipy.stats import qmc  # It is slow to import.

    shares = qmc.Sobol(2 * len(distributions), seed=seed).random(points).T
    first, second = (
        np.stack([quantiles(share) for quantiles, share in zip(distributions, half, strict=True)], 1)
        for half in (shares[::2], shares[1::2])
    )
    yield from (first, second)
    yield from _mixed(first, second)


def _indices(values: np.ndarray) -> np.ndarray:
    """(2, inputs, ...) from a function's (tables, points, ...): Saltelli's first order, and Jansen's total."""
    values = values - values[:2].mean((0, 1))
    first, second, mixed = values[0], values[1], values[2:]
    variance = values[:2].var((0, 1))
    parts = np.stack([(second * (mixed - first)).mean(1), ((mixed - first) ** 2).mean(1) / 2])
    return parts / np.where(variance > 0, variance, 1)


def _shifts(posterior: Predicts, mean: Function, distributions: list[Quantiles], seed: int) -> np.ndarray:
    """(paths, 2, inputs, outputs): the indices of posterior samples, less those of the mean on the same design."""
    try:
        paths = posterior.sample_functions(_PATHS, seed=seed, features=_PATH_FEATURES)
        points = _PATH_POINTS
    except InputError:  # The kernel has no random features. Joint samples serve any, at fewer rows.
        points = 2 ** max(3, math.floor(math.log2(_JOINT_ROWS / (len(distributions) + 2))))

        def paths(x: Data) -> Tensor:
            return posterior.sample(x, _PATHS, seed=seed)

    rows = np.concatenate(list(_design(distributions, points, seed)))
    samples = paths(rows).cpu().numpy().reshape(_PATHS, len(rows) // points, points, -1)
    of_mean = _indices(mean(rows).reshape(samples.shape[1:]))
    return np.stack([_indices(sample) - of_mean for sample in samples])
