"""`TableEncoder`: from a table, with its text, dates and gaps, to the numbers that a kernel sees."""

import copy
import itertools
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgp.data.features import choose_features, decode, encode, reaching, to_numbers
from torchgp.data.frames import converts_to_numbers, is_frame, parse_series, split_columns, type_series
from torchgp.errors import InputError
from torchgp.inputs import Data, as_numbers, column_names, decode_text, device_of, encode_text, in_order, numeric_array
from torchgp.runtime.progress import warn
from torchgp.tables.columns import NewCategory, Variance, as_variance
from torchgp.tables.inference import AsksFor, TypedColumn, asks_for_nothing, without_row_counters
from torchgp.tables.schema import Schema, made_up_names
from torchgp.tables.typed import TypedTable

__all__ = ["Encoding"]


class FeatureSet(Enum):
    """Which features a table's columns become."""

    PLAIN = auto()
    """Each value as it is, and an indicator for each category. Gaps among numbers and new categories are refused."""
    TABLE = auto()
    """Those of `auto`, which take any later row."""


class Features(NamedTuple):
    """Encoded rows.

    Attributes:
        x: Rows x features.
        added_variance: Rows x (1 or outputs). What gaps, new labels and far values add to the variance of f.
        strangeness: Rows x inputs, above 0 where a cell is one of those.
    """

    x: Tensor
    added_variance: Tensor
    strangeness: Tensor


class TableEncoder:
    """How a model reads a table. A `GP` that has one takes the raw table wherever it takes `x`. It never changes.

    `fit` makes one from training rows. The constructor takes its spec, which docs/model-files.md describes.

    Args:
        inputs: The spec of each column.
        named: Whether a data frame's columns are found by name. Otherwise, as for an array, they go by position.
        most_doubt: The limit m of a row's added variance. Columns whose own sum to d add m (1 − exp(−d / m)).
        table: What is known of the training file.
    """

    __name__ = "Encoding"  # Its type in a spec.

    def __init__(
        self,
        inputs: Sequence[Mapping[str, Any]],
        named: bool = True,
        most_doubt: Variance = 0.0,
        table: Mapping[str, Any] | None = None,
    ) -> None:
        self._hold(Schema.from_spec({"inputs": inputs, "named": named, "table": table}), most_doubt)

    def _hold(self, schema: Schema, most_added_variance: Any) -> None:
        self.schema = schema
        self.columns = schema.inputs
        self.features = tuple(schema.features)
        self.most_added_variance = as_variance(most_added_variance)
        variances = [self.most_added_variance, *(column.added_variance for column in self.columns)]
        counts = {np.size(variance) for variance in variances} - {1}
        if len(counts) > 1:
            raise InputError(f"The doubts are for different numbers of outputs: {sorted(counts)}.")
        self._outputs = max(counts, default=1)
        if not self.features:
            raise InputError("No column of x can be learnt from: each holds a different text in nearly every row.")

    def _with(self, schema: Schema, most_added_variance: Any) -> "TableEncoder":
        changed = copy.copy(self)
        changed._hold(schema, most_added_variance)
        return changed

    @classmethod
    def fit(
        cls, table: Data, feature_set: FeatureSet = FeatureSet.PLAIN, has_target: np.ndarray | None = None
    ) -> "TableEncoder":
        """From training inputs: a data frame, an array, or a file's rows, whose columns are typed already.

        To a table's features, a label or a gap is new unless it is in a row of the mask `has_target`.
        """
        if isinstance(table, TypedTable):
            schema = table.schema
            typed = [
                TypedColumn(column, values.astype(float) if column.numeric else values)
                for column, values in zip(schema.inputs, table.x.T, strict=True)
            ]
        else:
            schema, typed = _type_columns(table, feature_set is FeatureSet.PLAIN, asks_for_nothing)
        if feature_set is not FeatureSet.PLAIN:
            schema = replace(schema, inputs=tuple(choose_features(column, has_target) for column in typed))
        return cls.from_schema(schema)

    @classmethod
    def if_needed(cls, table: Data, is_asked_for: AsksFor) -> "TableEncoder | None":
        """The plain encoder of a data frame; None if the kernel can take `table` as the numbers that it holds."""
        if not is_frame(table):
            return None
        schema, _ = _type_columns(table, True, is_asked_for)
        all_numbers = all(column.kind == "number" for column in schema.inputs)
        return None if all_numbers and not schema.layout and converts_to_numbers(table) else cls.from_schema(schema)

    @classmethod
    def from_schema(cls, schema: Schema) -> "TableEncoder":
        """For columns whose features have been chosen."""
        for feature, count in Counter(schema.features).items():
            if count > 1:
                raise InputError(f"Two of the inputs' features would both be called {feature!r}. Rename a column.")
        return cls(**schema.spec())

    def transform(self, table: Data) -> Features:
        """Encode rows, on their own device. Autograd follows a tensor's numbers."""
        ready = self._ready_features(table)
        if ready is not None:
            zeros = ready.new_zeros(len(ready), 1, dtype=torch.float64)
            return Features(ready, zeros, zeros.expand(-1, len(self.columns)))
        return self.from_numbers([values.to(device_of(table)) for values in self._to_numbers(table)])

    def _to_numbers(self, table: Data) -> list[Tensor]:
        missing = () if isinstance(table, TypedTable) else self.schema.missing
        pairs = zip(self.columns, self._split(table), strict=True)
        return [to_numbers(column, parse_series(series, column, missing)) for column, series in pairs]

    def from_numbers(self, numbers: Sequence[Tensor]) -> Features:
        """Encode rows that are given as `features.to_numbers` of each input. Nothing here branches on the values."""
        encoded = [encode(column, values) for column, values in zip(self.columns, numbers, strict=True)]
        x = torch.cat([part.x for part in encoded], 1)
        strangeness = torch.stack([part.strangeness for part in encoded], 1)
        by_column = np.stack([np.broadcast_to(column.added_variance, self._outputs) for column in self.columns])
        total = torch.stack([part.strangeness + part.novelty for part in encoded], 1) @ x.new_tensor(by_column)
        most = x.new_tensor(self.most_added_variance)
        return Features(x, -most * (-total / most.where(most > 0, 1)).expm1(), strangeness)

    def without_added_variance(self, table: Data) -> Tensor:
        """The encoded rows, for a caller that cannot add the variance, with a warning if that matters."""
        features = self.transform(table)
        pairs = zip(self.columns, (features.strangeness > 0).sum(0).tolist(), strict=True)
        counts = ", ".join(f"{count:,} in {column.name!r}" for column, count in pairs if count)
        if counts:
            warn(
                f"Some inputs are missing, new or out of range ({counts}), and were taken as the typical or "
                "nearest value. Only predictions and samples allow for that in their variances."
            )
        return features.x

    def reaching(self, table: Data) -> "TableEncoder":
        """A copy under which the kernel sees the numbers of these rows as they are, however far out."""
        if not any(column.reach for column in self.columns):
            return self
        pairs = zip(self.columns, self._to_numbers(table), strict=True)
        inputs = tuple(reaching(column, values) if column.reach else column for column, values in pairs)
        return self._with(replace(self.schema, inputs=inputs), self.most_added_variance)

    def numbers(self, table: Data) -> dict[int, Tensor]:
        """The inputs that hold numbers, as they were given, by the place of their first feature."""
        places = {span[0]: column for column, span in zip(self.columns, self.spans(), strict=True) if span}
        places = {place: column for place, column in places.items() if column.kind == "number"}
        if not places:
            return {}
        ready = self._ready_features(table)
        if ready is not None:
            return {place: ready[:, place] for place in places}
        series = dict(zip(self.schema.input_names, self._split(table), strict=True))
        return {
            place: torch.as_tensor(parse_series(series[column.name], column, self.schema.missing))
            for place, column in places.items()
        }

    def _split(self, table: Data) -> list[Any]:
        names = self.schema.input_names
        columns = split_columns(in_order(table, names if self.schema.named else None, "x"))
        layout = self.schema.frame_layout
        if len(columns) == len(layout) > len(names):
            return [columns[layout.index(name)] for name in names]
        if len(columns) == 1 and not len(columns[0]):
            return columns * len(self.columns)
        if len(columns) != len(self.columns):
            hint = " A 1-D x is one column; pass one row as [[...]]." if len(columns) == 1 else ""
            raise InputError(f"x has {len(columns)} column(s), but the training data have {len(self.columns)}.{hint}")
        return columns

    def _ready_features(self, table: Data) -> Tensor | None:
        """Strings for a string kernel, or an array that holds the features already. None for any other table."""
        values = table.x if isinstance(table, TypedTable) else table
        if self.takes_text:
            name = self.columns[0].name
            return encode_text(in_order(values, [name], "x") if name in (column_names(values) or ()) else values)
        if not self.takes_features:
            return None
        names = set(column_names(values) or ())
        if names >= set(self.features) and not names >= set(self.schema.input_names):
            return as_numbers(in_order(values, self.features, "x"), "x")
        values = numeric_array(values)
        if values is None or values.shape[1:] != (len(self.features),):
            return None
        # An array of as many columns as inputs holds the inputs, among which may be dates such as 20240131.
        holds_inputs = len(self.features) == len(self.columns)
        if holds_inputs and (self.schema.missing or any(column.kind != "number" for column in self.columns)):
            return None
        return as_numbers(values, "x")

    def decode(self, x: Tensor) -> np.ndarray:
        """A table, rows x inputs, that has these features."""
        if self.takes_text:
            return np.array(decode_text(x), dtype=object)[:, None]
        features = x.detach().cpu().numpy()
        spans = zip(self.columns, self.spans(), strict=True)
        return np.stack([decode(column, features[:, span]) for column, span in spans], 1)

    def spans(self) -> list[range]:
        """Where each column's features stand."""
        edges = itertools.accumulate((len(column.features) for column in self.columns), initial=0)
        return [range(start, stop) for start, stop in itertools.pairwise(edges)]

    @property
    def takes_text(self) -> bool:
        return self.schema.takes_text

    @property
    def takes_features(self) -> bool:
        """Whether the features say all that a row does, so that an array of them may stand for a table."""
        others = (column for column in self.columns if not column.one_hot)
        exact = all(column.plain and not column.reach and not column.clock_moves for column in others)
        return exact and not np.any(self.most_added_variance)

    @property
    def differentiable(self) -> bool:
        """Whether each feature can move while the others stay."""
        indicators = NewCategory.REFUSE, NewCategory.AVERAGE_PREDICTIONS, NewCategory.AVERAGE_FEATURES
        return all(column.plain or column.new_category in indicators for column in self.columns)

    def warn_of_losses(self) -> None:
        """Name the columns that have no features."""
        for column in self.columns:
            if not column.features:
                warn(f"Column {column.name!r} is left out: its text differs in nearly every row, with no common word.")

    def check(self, outputs: int) -> None:
        """Refuse targets that its added variances are not for."""
        if self._outputs not in (1, outputs):
            raise InputError(f"The encoding's doubts are for {self._outputs} outputs, but y has {outputs} column(s).")

    def with_added_variance(self, by_column: Sequence[Any], most: Any) -> "TableEncoder":
        """A copy with these added variances and this limit. Each is a number, or one for each output."""
        inputs = tuple(
            replace(column, added_variance=as_variance(variance))
            for column, variance in zip(self.columns, by_column, strict=True)
        )
        return self._with(replace(self.schema, inputs=inputs), most)

    def _changed(self, change: Callable[[np.ndarray], Any]) -> "TableEncoder":
        by_column = [change(np.atleast_1d(column.added_variance)) for column in self.columns]
        return self.with_added_variance(by_column, change(np.atleast_1d(self.most_added_variance)))

    def scaled(self, factor: float) -> "TableEncoder":
        """A copy whose added variances are `factor` times these."""
        return self._changed(lambda variances: variances * factor)

    def only(self, output: int) -> "TableEncoder":
        """A copy with the added variances of one output."""
        return self._changed(lambda variances: variances[output if len(variances) > 1 else 0])

    def without_targets(self) -> "TableEncoder":
        """A copy for a model that may meet other targets than those of the training file."""
        schema = Schema(self.columns, self.schema.named, layout=self.schema.frame_layout, missing=self.schema.missing)
        return self._with(schema, self.most_added_variance)

    def for_file(self, schema: Schema) -> "TableEncoder":
        """A copy with the same features, for a training file that is written as `schema` says."""
        if self.schema.named and self.schema.input_names != schema.input_names:
            raise InputError(f"It reads {self.schema.input_names}. List those, in that order, as the inputs.")
        if len(self.columns) != len(schema.inputs):
            raise InputError(f"It reads {len(self.columns)} column(s), but the table has {len(schema.inputs)} inputs.")
        inputs = []
        for column, found in zip(self.columns, schema.inputs, strict=True):
            kind = found.kind if column.numeric and found.numeric else column.kind
            inputs.append(replace(column, name=found.name, kind=kind, spelling=found.spelling))
        return self._with(replace(schema, inputs=tuple(inputs)), self.most_added_variance)

    def settings(self) -> dict[str, Any]:
        """The constructor's keywords, as plain data."""
        return self.schema.spec() | {"most_doubt": self.most_added_variance}

    def __repr__(self) -> str:
        return f"Encoding({len(self.columns)} inputs as {len(self.features)} features)"


Encoding = TableEncoder


def _type_columns(table: Data, plain: bool, is_asked_for: AsksFor) -> tuple[Schema, list[TypedColumn]]:
    columns = split_columns(table)
    if not columns:
        raise InputError("x has no columns.")
    given_names = column_names(table)
    names = given_names or tuple(made_up_names(len(columns)))
    typed = [type_series(series, name, plain) for series, name in zip(columns, names, strict=True)]
    if given_names:
        typed = without_row_counters(typed, is_asked_for, lambda message: warn(f"x: {message}"))
    layout = names if len(typed) < len(names) else ()
    return Schema(tuple(column for column, _ in typed), named=bool(given_names), layout=layout), typed
