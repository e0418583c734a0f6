"""Turns what users pass (tensors, arrays, lists, data frames) into checked tensors of our own.

Numeric inputs become float64 matrices, rows x columns. Strings become int32 matrices of code points, padded with -1,
so that they are indexed, joined and stored like any other rows; the dtype tells the two apart.
"""

import math
from collections.abc import Sequence
from numbers import Integral
from typing import Any, SupportsFloat

import numpy as np
import torch
from torch import Tensor

from torchgp.errors import InputError, RowError
from torchgp.runtime.devices import CPU, workable
from torchgp.runtime.progress import warn
from torchgp.tables.table import name_key

Data = Any
PADDING = -1


def device_of(data: Data) -> torch.device:
    """Where the work on `data` is done, unless a device is named."""
    return workable(data.device) if isinstance(data, Tensor) else CPU


def _labels(data: Data) -> list[Any] | None:
    """Of the columns of a data frame, an Arrow table or a structured array."""
    if isinstance(data, np.ndarray):
        labels = data.dtype.names
    elif hasattr(data, "iloc"):
        labels = data.columns if data.ndim == 2 else None
    else:
        labels = getattr(data, "column_names", None) or getattr(data, "columns", None)
    return None if labels is None else list(labels)


def column_names(data: Data) -> tuple[str, ...] | None:
    """The names of a data frame's columns, as text; None for anything else, and for pandas' default numbering."""
    labels = _labels(data)
    if labels is None:
        return None
    names = tuple(map(str, labels))
    is_unique = len(set(names)) == len(names)
    is_numbered = bool(labels) and all(isinstance(label, Integral) for label in labels)
    if is_numbered and (not is_unique or labels == list(range(len(labels)))):
        return None
    if not is_unique:
        raise InputError(f"Column names must be unique, but these are {list(names)}.")
    return names


def without_mask(data: Data) -> Data:
    """A masked array, or a list of them, as an array with a gap for each hidden value; anything else as it is."""
    if isinstance(data, list | tuple) and data and all(map(np.ma.isMaskedArray, data)):
        data = np.ma.stack(data)
    if not np.ma.isMaskedArray(data) or data.dtype.names:
        return data
    if not np.ma.is_masked(data):
        return data.data
    if data.dtype.kind in "mM":
        return np.ma.filled(data, data.dtype.type("NaT"))
    return np.ma.filled(data.astype(np.float64 if data.dtype.kind in "biuf" else object), np.nan)


def _as_floats(array: np.ndarray, label: str) -> np.ndarray:
    if array.dtype.kind in "cmM":
        remedy = "" if array.dtype.kind == "c" else " Convert times to numbers in a unit of your choice."
        raise InputError(f"{label} must hold real numbers, not {array.dtype}.{remedy}")
    try:
        return np.array(array, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"{label} must hold numbers only ({error}). Text needs a string kernel or encoding.") from None


def as_tensor(values: Tensor | np.ndarray) -> Tensor:
    """`values` where they are, without a copy. `torch.as_tensor` would move them to the default device."""
    return values if isinstance(values, Tensor) else torch.as_tensor(values, device=CPU)


def numeric_array(data: Data) -> Tensor | np.ndarray | None:
    """`data`, if it is a tensor, an array or nested lists, and holds only numbers."""
    if isinstance(data, list | tuple):
        try:
            data = np.asarray(data)
        except (ValueError, TypeError, RuntimeError):  # Ragged rows, or tensors that NumPy cannot see.
            return None
    is_numeric = isinstance(data, Tensor) or (isinstance(data, np.ndarray) and data.dtype.kind in "biuf")
    return data if is_numeric else None


def as_numbers(data: Data, label: str, device: torch.device | None = None) -> Tensor:
    """A float64 copy of `data`, of any shape. A tensor stays in its autograd graph; missing values become NaN."""
    if isinstance(data, list | tuple) and data and all(isinstance(item, Tensor) for item in data):
        if len({item.shape for item in data}) > 1:
            raise InputError(f"The rows of {label} differ in length.")
        data = torch.stack(list(data))
    if isinstance(data, Tensor):
        if data.is_complex() or data.layout != torch.strided:
            raise InputError(f"{label} must be a dense tensor of real numbers, not {data.dtype}, {data.layout}.")
        data = data.to(workable(data.device))  # Before the cast, which its own device may not have.
        return data.to(device or data.device, torch.float64, copy=True, memory_format=torch.contiguous_format)
    if data is None or hasattr(data, "toarray"):
        raise InputError(f"{label} must be a dense array of numbers, not {type(data).__name__}.")
    if isinstance(data, np.ndarray) and data.dtype.names:
        columns = [as_numbers(data[name], f"Column {name!r} of {label}", device) for name in data.dtype.names]
        return torch.stack(columns, dim=-1)
    if hasattr(data, "iloc") and data.ndim == 2 and data.shape[1]:
        columns = [as_numbers(column, f"Column {name!r} of {label}", device) for name, column in data.items()]
        return torch.stack(columns, dim=1)
    if hasattr(data, "iloc") and data.ndim == 1 and data.dtype.kind in "biuf":
        data = data.to_numpy(dtype=np.float64, na_value=np.nan)
    try:
        array = np.asarray(without_mask(data))
    except ValueError:
        raise InputError(f"The rows of {label} differ in length.") from None
    return torch.from_numpy(_as_floats(array, label)).to(device or CPU)


def refuse_values(bad: Tensor, values: Tensor, label: str, rule: str, names: Sequence[str] | None = None) -> None:
    if not bad.any():
        return
    place = bad.nonzero()[0].tolist()
    before = f"{label} is {values[tuple(place)].item()}"
    column = f", column {names[place[1]] if names else place[1]!r}" if len(place) > 1 else ""
    others = f" (and {int(bad.sum()) - 1} more)" if bad.sum() > 1 else ""
    after = f"{column}{others}. {rule}"
    raise RowError(before, place[0], after) if place else InputError(before + after)


def in_order(data: Data, names: Sequence[str] | None, label: str) -> Data:
    """A data frame's columns called `names`, in that order; anything else as it is.

    As in a file, an exact name wins over one that differs in letter case, spaces or underscores.
    """
    labels = _labels(data)
    if labels is None:
        return data
    if names is None:
        if set(labels) == set(range(len(labels))) and labels != sorted(labels):
            warn(f"The columns of {label} are numbered out of order, and were matched by position.")
        return data
    exact = {str(given): given for given in labels}
    alike: dict[str, list[Any]] = {}
    for name in exact.keys() - set(names):
        alike.setdefault(name_key(name), []).append(exact[name])
    found = {name: [exact[name]] if name in exact else alike.pop(name_key(name), []) for name in names}
    missing = [name for name, matches in found.items() if len(matches) != 1]
    if column_names(data) is None and missing:
        return data
    if missing:
        raise InputError(f"{label} lacks the column(s) {missing} of the training data; it has {list(exact)}.")
    chosen = [matches[0] for matches in found.values()]
    return data.select(chosen) if hasattr(data, "num_columns") else data[chosen]


def as_inputs(
    x: Data, device: torch.device | None = None, *, text: bool = False, names: Sequence[str] | None = None
) -> Tensor:
    """A checked copy of `x`, rows x columns. A data frame's columns are put in the order of `names`."""
    x = in_order(x, names, "x")
    if text:
        return encode_text(x).to(device or device_of(x))
    values = as_numbers(x, "x", device)
    if values.ndim > 2:
        raise InputError(f"x must be rows x columns, but its shape is {tuple(values.shape)}.")
    if values.ndim < 2:
        values = values.reshape(-1, 1)
    if values.shape[1] == 0:
        raise InputError("x has no columns.")
    if not values.detach().sum().abs() < math.inf:  # One pass and no mask, where all is well.
        refuse_values(~values.isfinite(), values, "x", "Inputs must be finite.", column_names(x))
    return values


def as_targets(y: Data, rows: int, device: torch.device) -> Tensor:
    """A checked copy of `y`: rows, or rows x outputs. NaN marks a missing target."""
    values = torch.atleast_1d(as_numbers(y, "y", device))
    if values.ndim > 2 or (values.ndim == 2 and values.shape[1] == 0):
        raise InputError(f"y must be a vector or rows x outputs, but its shape is {tuple(values.shape)}.")
    if len(values) != rows:
        raise InputError(f"x has {rows} rows but y has {len(values)}.")
    refuse_values(
        values.isinf(), values, "y", "Targets must be finite, or NaN where they are missing.", column_names(y)
    )
    return values


def as_noise(noise: Data, rows: int, device: torch.device, needed: Tensor | None = None) -> Tensor:
    """Known noise variances, one a row, from a number or a vector. Only the `needed` rows are checked."""
    values = as_numbers(noise, "known_noise_variance", device)
    if values.shape not in ((), (rows,), (rows, 1)):
        raise InputError(
            f"known_noise_variance must be one number, or one for each of the {rows} rows; "
            f"its shape is {tuple(values.shape)}."
        )
    values = values.reshape(-1).expand(rows).contiguous()
    bad = ~values.isfinite() | (values < 0)
    refuse_values(
        bad if needed is None else bad & needed, values, "known_noise_variance", "It must be finite and >= 0."
    )
    return values


def encode_text(strings: Data) -> Tensor:
    """Strings as rows of code points. Rows that are encoded already are copied."""
    if isinstance(strings, Tensor) and strings.dtype == torch.int32 and strings.ndim == 2:
        return strings.clone()
    if isinstance(strings, Tensor | str):
        raise InputError(f"A string kernel takes a list of str, one for each row, not a {type(strings).__name__}.")
    items = np.asarray(strings, dtype=object)
    if items.ndim == 0 or items.shape[1:] not in ((), (1,)):
        raise InputError(f"A string kernel takes one column of str, but the shape of x is {items.shape}.")
    for row, item in enumerate(items.flat):
        if not isinstance(item, str):
            raise InputError(f"A string kernel takes str inputs, but row {row} of x is {item!r}.")
    codes = np.full((len(items), max(1, max(map(len, items.flat), default=0))), PADDING, dtype=np.int32)
    for row, item in enumerate(items.flat):
        codes[row, : len(item)] = np.frombuffer(item.encode("utf-32-le", "surrogatepass"), dtype="<i4")
    return torch.from_numpy(codes)


def decode_text(codes: Tensor) -> list[str]:
    """The strings that `encode_text` made `codes` from."""
    rows = codes.cpu().numpy().astype("<i4")
    return [row[row != PADDING].tobytes().decode("utf-32-le", "surrogatepass") for row in rows]


def join_rows(first: Tensor, second: Tensor) -> Tensor:
    """The rows of both; strings are padded to one width."""
    width = max(first.shape[1], second.shape[1])
    return torch.cat([torch.nn.functional.pad(x, (0, width - x.shape[1]), value=PADDING) for x in (first, second)])


def finite_number(name: str, value: Any) -> float:
    if isinstance(value, bool | str) or not isinstance(value, SupportsFloat) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def check_count(name: str, value: object, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def check_positive(name: str, value: object, below: float = float("inf")) -> None:
    if isinstance(value, bool) or not isinstance(value, int | float | np.number) or not 0 < float(value) < below:
        limit = "" if below == float("inf") else f" below {below:g}"
        raise InputError(f"{name} must be a positive number{limit}, not {value!r}.")
