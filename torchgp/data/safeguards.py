"""What keeps a model in Python from learning marks for missing values, and from losing a column that it needs."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgp.data.dataset import Dataset
from torchgp.data.encoding import TableEncoder
from torchgp.data.frames import with_gaps
from torchgp.data.row_values import CENSORED
from torchgp.errors import InputError
from torchgp.inputs import Data
from torchgp.parameters import Parametrized
from torchgp.runtime.progress import warn
from torchgp.tables.suspects import repeated_mark, stand_in_among, suspect_ends
from torchgp.tables.table import name_key
from torchgp.tables.typed import TypedTable
from torchgp.user_code import holds_user_code


def asks_for(model: Any, name: str, inputs: int) -> bool:
    """Whether a `GP` names this one of so many `inputs`, or may count on where its columns stand."""
    if model.encoding is not None:
        return name in model.encoding.schema.input_names or not model.encoding.schema.named
    parts = [part for part in model.modules() if isinstance(part, Parametrized) and part is not model]
    columns = [column for part in parts for column in getattr(part, "columns", None) or ()]
    if any(not isinstance(column, str) or name_key(column) == name_key(name) for column in columns):
        return True
    if holds_user_code(model):
        return True
    if model.kernel.input_names is not None:
        return name in model.kernel.input_names
    settings = (value for part in parts for key, value in part.settings().items() if key != "hidden")
    return any(_has_numbers_for(value, inputs) for value in settings)


def _has_numbers_for(setting: Any, inputs: int) -> bool:
    if not isinstance(setting, list | tuple) or not setting:
        return False
    if isinstance(setting[0], list | tuple):
        return len(setting) >= inputs or _has_numbers_for(setting[0], inputs)
    return len(setting) >= inputs and isinstance(setting[0], int | float)


def with_declared_gaps(dataset: Dataset, encoding: TableEncoder | None) -> Dataset:
    """With NaN for the targets that the training file's marks declare missing."""
    if encoding is None or not encoding.schema.missing:
        return dataset
    return replace(dataset, y=with_gaps(dataset.y, encoding.schema.missing))


def refuse_marks(x: Data, y: Data, dataset: Dataset, encoding: TableEncoder | None, earlier_rows: int = 0) -> None:
    """Refuse a repeated value such as -200 in `x` and `y`, which follow so many `earlier_rows` in the `dataset`.

    A file's rows have been checked. Tensors are taken as they are, so that no device waits. y may be None.
    """
    if isinstance(x, TypedTable):
        return
    if not isinstance(x, Tensor) and dataset.x.is_floating_point():
        # An encoder may have moved a far value to the edge of the training range.
        given = dict(enumerate(dataset.x[earlier_rows:].cpu().T)) if encoding is None else encoding.numbers(x)
        names = dataset.names if encoding is None else encoding.features
        for place, values in given.items():
            if names and names[place] in _declared_real(x):
                continue
            label = f"Column {names[place] if names else place!r} of x"
            _refuse_mark(label, dataset.x[:earlier_rows, place], _array(values), None)
    if y is not None and not isinstance(y, Tensor):
        limits = dataset.row_data.get(CENSORED)  # A declared limit repeats, and is no mark.
        measured = dataset.y if limits is None else dataset.y.masked_fill(limits != 0, torch.nan)
        for place, targets in enumerate(_array(measured[earlier_rows:]).T):
            label = "y" if dataset.flat else f"Column {dataset.label(dataset.outputs[place])} of y"
            _refuse_mark(label, measured[:earlier_rows, place], targets, dataset.known_noise_variance)


def _declared_real(x: Data) -> Collection[str]:
    """A data frame with dates or categories cannot become a tensor, so it says this itself."""
    names = getattr(x, "attrs", {}).get("numeric", ())
    return [names] if isinstance(names, str) else names


def _refuse_mark(label: str, earlier: Tensor, new: np.ndarray, known_variance: Tensor | None) -> None:
    # A value that the model's own rows repeat was settled as real in training.
    suspects = [end for end in suspect_ends(new) if (earlier == end).sum() < 2]
    if not suspects:
        return
    values = np.concatenate([_array(earlier), new])
    mark = repeated_mark(values, None if known_variance is None else _array(known_variance))
    if mark in suspects:
        raise InputError(
            f"{label} repeats the value {mark:.15g}, far from its others. If it stands for a missing value, replace "
            "it with NaN. If it is real, pass a tensor, which is taken as it is. A data frame of inputs may "
            "list such columns in x.attrs['numeric']."
        )
    mark = stand_in_among(values, None)
    if mark in suspects and known_variance is None:
        warn(f"{label} has the value {mark:.15g}, far from its others. If it stands for a missing value, use NaN.")


def _array(values: Tensor) -> np.ndarray:
    return values.detach().cpu().numpy()
