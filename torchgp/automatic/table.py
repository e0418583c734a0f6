"""What `auto` knows of a table before it trains anything."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgp.automatic.rounds import Plan, plan_rounds
from torchgp.data.dataset import Dataset
from torchgp.data.encoding import TableEncoder
from torchgp.data.row_values import SAMPLE_WEIGHT
from torchgp.errors import InputError, Option
from torchgp.inputs import Data
from torchgp.model.model import GPModel
from torchgp.model_selection.row_table import RowTable
from torchgp.model_selection.splitters import Scheme, Situation
from torchgp.posterior.mixed import Support
from torchgp.tables.columns import Column, NewCategory
from torchgp.training.ties import weigh_copies, without_copies

_FEWEST_TARGETS = 6
# Whole numbers are counts if a tenth of them are at most this. Otherwise they are rounded measurements.
SMALL_COUNT = 15
_MANY_ZEROS = 0.05
_ANY_NUMBER = 1e15


@dataclass(frozen=True)
class Table:
    """Columns are numbers of features here, which the `encoder` makes of the inputs.

    Attributes:
        dataset: Every row, as the members are given it. A row that stands k times has the weight 1/k, as in `fit`.
        counted: What is trained and scored on. It has NaN for a copy, and for a placeholder whose known noise is huge.
        is_copy: (n,), whether a row only copies an earlier one.
        weight_unit: The mean of the user's weights, by which they are divided.
        columns: For each situation that the table has, the features that define it.
        measured: The features that have distances.
        codes: Those that only name a level.
    """

    encoder: TableEncoder
    dataset: Dataset
    counted: Dataset
    is_copy: Tensor
    weight_unit: float | None
    plan: Plan
    columns: dict[Situation, list[int]]
    measured: list[int]
    codes: list[int]
    support: Support

    @classmethod
    def read(cls, x: Data, encoder: TableEncoder, dataset: Dataset, cv: Any, seed: int) -> "Table":
        _require_targets(dataset)
        weight_unit = None
        if dataset.sample_weight is not None:
            weight_unit = dataset.sample_weight[~dataset.y.isnan().all(1)].mean().item()
            dataset = dataset.with_row_data({SAMPLE_WEIGHT: dataset.sample_weight / weight_unit})
        rows = RowTable.read(x, dataset.informative().y)
        once = _copies_once(_unrounded(dataset, rows))
        # Equal targets at a few settings, or at the levels of one category, are those of a function without noise.
        if fewest_targets(once) < _FEWEST_TARGETS or rows.kinds == ("category",):
            rows = replace(rows, finds_copies=False)
            once = dataset
        plan = plan_rounds(rows, ~once.informative().y.isnan().all(1).cpu().numpy(), cv, seed)
        groups = next((scheme for scheme in plan.schemes if scheme.situation is Situation.NEW_GROUPS), None)
        if groups is not None and len(groups.columns) == 1:
            encoder = _with_identifier(encoder, _input_of(encoder, rows, groups.columns[0]))
            dataset = replace(dataset, x=encoder.transform(x).x.detach().to(dataset.x.device))
        dataset = replace(_unrounded(dataset, rows), names=encoder.features)
        counted = replace(dataset, y=once.y).informative()
        spans = zip(encoder.columns, encoder.spans(), strict=True)
        codes = [span[0] for column, span in spans if column.new_category is NewCategory.NEW_CODE]
        return cls(
            encoder=encoder,
            dataset=_with_copies_weighed(dataset, once.y),
            counted=counted,
            is_copy=(once.y.isnan() & ~dataset.y.isnan()).any(1),
            weight_unit=weight_unit,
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

    def weights(self, rows: np.ndarray) -> Tensor:
        """(m,), these rows' parts in a score."""
        weights = self.counted.sample_weight
        return self.counted.y.new_ones(len(rows)) if weights is None else weights[rows]


def fewest_targets(dataset: Dataset) -> int:
    """How many informative ones the output with the fewest has."""
    return int((~dataset.informative().y.isnan()).sum(0).min())


def _require_targets(dataset: Dataset) -> None:
    count = fewest_targets(dataset)
    if count < _FEWEST_TARGETS:
        advice = f"Fit one model, without {Option('auto', python='auto: GP().fit')}."
        raise InputError(f"auto needs at least {_FEWEST_TARGETS} targets, to hold some out; it has {count}. {advice}")


def _unrounded(dataset: Dataset, rows: RowTable) -> Dataset:
    """A copy whose inputs differ by the rounding of a file gets those of its original."""
    _, firsts, places = np.unique(rows.copies, return_index=True, return_inverse=True)
    return replace(dataset, x=dataset.x[firsts[places]])


def _copies_once(dataset: Dataset) -> Dataset:
    """By the rule of `fit`, under which rows that come with weights are as the user means them."""
    return without_copies(dataset) if dataset.sample_weight is None else dataset


def _with_copies_weighed(dataset: Dataset, y_once: Tensor) -> Dataset:
    """A row that copies only some of another's targets can have no such weight, and loses those."""
    if torch.equal(y_once.isnan(), dataset.y.isnan()):
        return dataset
    weighed = weigh_copies(GPModel(), dataset)
    if weighed.sample_weight is None:
        return replace(dataset, y=y_once)
    return replace(weighed, y=dataset.y.where(weighed.sample_weight[:, None] < 1, y_once))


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
    if (y.frac() == 0).all() and _share(y <= SMALL_COUNT) >= 0.1 and len(y.unique()) < 0.8 * len(y):
        return Support(0.0, 1.0 if y.max() == 1 else None, whole=True)
    return Support(0.0, many_zeros=True) if _share(y == 0) >= max(_MANY_ZEROS, 2.5 / len(y)) else Support()


def _share(mask: Tensor) -> float:
    return mask.double().mean().item()
