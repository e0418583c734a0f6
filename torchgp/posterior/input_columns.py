"""The user's inputs, as pictures and sensitivity indices vary them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from torch import Tensor

from torchgp.data.encoding import TableEncoder
from torchgp.errors import unknown_name


@dataclass(frozen=True)
class InputColumn:
    """One input, with its `values` in some rows as `predict` takes them: dates and times are in days."""

    name: str
    kind: str
    values: np.ndarray

    @classmethod
    def each_of(cls, features: Tensor, names: Sequence[str], encoding: TableEncoder | None) -> list[Self]:
        """From rows as the kernel sees them, whose columns have these `names`."""
        if encoding is None:
            return [cls(name, "number", values) for name, values in zip(names, features.cpu().numpy().T, strict=True)]
        decoded = zip(encoding.columns, encoding.decode(features).T, strict=True)
        return [cls(column.name, column.kind, values) for column, values in decoded]

    @property
    def numeric(self) -> bool:
        return self.kind in ("number", "date", "time")


def position_of(given: Any, names: Sequence[str], what: str) -> int:
    """Of an input or an output that the user gave by its name or its position."""
    if given not in names and given not in range(len(names)):
        raise unknown_name(what, given, names)
    return names.index(given) if isinstance(given, str) else given
