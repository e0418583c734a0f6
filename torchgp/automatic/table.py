"""What `auto` knows of a table before it trains anything."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgp.automatic.rounds import Plan, plan_rounds
from torchgp.data.dataset import Dataset
from torchgp.data.encoding import TableEncoder
from torchgp.errors import InputError, Option
from torchgp.inputs import Data
from torchgp.model_selection.row_table import RowTable
from torchgp.model_selection.splitters import Scheme, Situation
from torchgp.posterior.mixed import Support
from torchgp.tables.columns import Column, NewCategory
from torchgp.training.ties import without_copies

_FEWEST_TARGETS = 6
# Whole numbers are counts if a tenth of them are at most this. Otherwise they are rounded measurements.
_SMALL_COUNT = 15
_MANY_ZEROS = 0.05
_ANY_NUMBER = 1e15


@dataclass(frozen=True)
class Table:
    """Columns are numbers of features here, which the `encoder` makes of the inputs.

    Attributes:
        dataset: Every row, with NaN for a target that only copies another row's.
        counted: The same, with NaN also for a placeholder whose known noise is huge.
        copies: How many rows are copies.
        columns: For each situation that the table has, the features that define it.
        measured: The features that have distances.
        codes: Those that only name a level.
    """

    encoder: TableEncoder
    dataset: Dataset
    counted: Dataset
    copies: int
    plan: Plan
    columns: dict[Situation, list[int]]
    measured: list[int]
    codes: list[int]
    support: Support

    @classmethod
    def read(cls, x: Data, encoder: TableEncoder, dataset: Dataset, cv: Any, seed: int) -> "Table":
        rows = RowTable.read(x, dataset.informative().y)
        dataset, copies = _counting_copies_once(dataset, rows.copies)
        counted = dataset.informative()
        _require_targets(counted, copies)
        plan = plan_rounds(rows, ~counted.y.isnan().all(1).cpu().numpy(), cv, seed)
        groups = next((scheme for scheme in plan.schemes if scheme.situation is Situation.NEW_GROUPS), None)
        if groups is not None and len(groups.columns) == 1:
            encoder = _with_identifier(encoder, _input_of(encoder, rows, groups.columns[0]))
            features = encoder.transform(x).x.detach().to(dataset.x.device)
            dataset = replace(dataset, x=features)
        dataset = replace(dataset, names=encoder.features)
        spans = zip(encoder.columns, encoder.spans(), strict=True)
        codes = [span[0] for column, span in spans if column.new_category is NewCategory.NEW_CODE]
        return cls(
            encoder=encoder,
            dataset=dataset,
            counted=dataset.informative(),
            copies=copies,
            plan=plan,
            columns={scheme.situation: _features_of(encoder, rows, scheme) for scheme in plan.schemes},
            measured=sorted(set(range(len(encoder.features))) - set(codes)),
            codes=codes,
            support=_support_of(counted),
        )

    @property
    def group(self) -> list[int]:
        return self.columns.get(Situation.NEW_GROUPS, [])

    @property
    def time(self) -> list[int]:
        return [column for column in self.columns.get(Situation.FORECAST, []) if column in self.measured]

    @property
    def rows(self) -> int:
        return int((~self.counted.y.isnan()).any(1).sum())


def _require_targets(counted: Dataset, copies: int) -> None:
    targets = int((~counted.y.isnan()).sum(0).min())
    if targets < _FEWEST_TARGETS:
        found = f"{targets}, without copies" if copies else targets
        advice = f"Fit one model, without {Option('auto', python='auto: GP().fit')}."
        raise InputError(f"auto needs at least {_FEWEST_TARGETS} targets, to hold some out; it has {found}. {advice}")


def _counting_copies_once(dataset: Dataset, labels: np.ndarray) -> tuple[Dataset, int]:
    """By the rule of `fit`, and also where a copy's inputs differ by a rounding, which the `labels` show."""
    _, firsts, places = np.unique(labels, return_index=True, return_inverse=True)
    is_rounded_copy = (dataset.x != dataset.x[firsts[places]]).any(1)
    is_rounded_copy &= (dataset.y == dataset.y[firsts[places]]).any(1)
    once = without_copies(replace(dataset, y=dataset.y.masked_fill(is_rounded_copy[:, None], torch.nan)))
    return once, int((once.y.isnan() & ~dataset.y.isnan()).any(1).sum())


def _input_of(encoder: TableEncoder, rows: RowTable, position: int) -> int | None:
    """Its place among the encoder's inputs, which lack any row counter."""
    if len(encoder.columns) == len(rows.names):
        return position
    names = encoder.schema.input_names
    return names.index(rows.names[position]) if rows.names[position] in names else None


def _features_of(encoder: TableEncoder, rows: RowTable, scheme: Scheme) -> list[int]:
    """A number's value, without its calendar; all of a category's indicators."""
    features: list[int] = []
    spans = encoder.spans()
    for position in scheme.columns:
        place = _input_of(encoder, rows, position)
        if place is not None:
            features += spans[place][:1] if encoder.columns[place].numeric else spans[place]
    return features


def _with_identifier(encoder: TableEncoder, place: int | None) -> TableEncoder:
    """Each new group must be itself: neither the average of the others, nor moved to the edge of their numbers.

    So is a gap, which the median would take for the group in the middle.
    """

    def identifying(column: Column) -> Column:
        if column.kind == "category":
            return replace(column, new_category=NewCategory.NEW_CODE)
        if column.kind != "number":
            return column
        return replace(column, reach=(-_ANY_NUMBER, _ANY_NUMBER), seen=(), fill=column.reach[1] + 0.5)

    inputs = tuple(identifying(column) if at == place else column for at, column in enumerate(encoder.columns))
    return TableEncoder.from_schema(replace(encoder.schema, inputs=inputs))


def _support_of(dataset: Dataset) -> Support:
    """Of 0 and 1, of counts, or of amounts that are often 0. Known noise says that the targets are none of these."""
    y = dataset.y[~dataset.y.isnan()]
    if len(dataset.outputs) > 1 or dataset.known_noise_variance is not None or y.min() < 0 or y.min() == y.max():
        return Support()
    if (y.frac() == 0).all() and _share(y <= _SMALL_COUNT) >= 0.1 and len(y.unique()) < 0.8 * len(y):
        return Support(0.0, 1.0 if y.max() == 1 else None, whole=True)
    return Support(0.0) if _share(y == 0) >= max(_MANY_ZEROS, 2.5 / len(y)) else Support()


def _share(mask: Tensor) -> float:
    return mask.double().mean().item()
