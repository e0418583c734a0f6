"""Training rows, checked and copied, in the user's units."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchgp.data.known_noise import uninformative_rows
from torchgp.data.replicates import Replicates, unique_index
from torchgp.data.row_values import (
    GRADIENTS,
    SAMPLE_WEIGHT,
    Extent,
    Given,
    RowData,
    joined,
    of_outputs,
    read_row_values,
)
from torchgp.errors import InputError
from torchgp.inputs import Data, as_inputs, as_noise, as_targets, column_names, join_rows
from torchgp.runtime.progress import warn


def thinned(rows: Tensor, most: int) -> Tensor:
    """At `most` so many of the rows, at even steps from the first."""
    return rows[:: math.ceil(len(rows) / most)]


@dataclass(frozen=True)
class Dataset:
    """Inputs and targets. Nothing changes one; its methods give new ones.

    Attributes:
        x: (n, D).
        y: (n, T), with NaN where a target is missing.
        known_noise_variance: (n,), in y's units squared.
        outputs: The numbers of y's columns in the y that the user gave.
        flat: Whether the user gave y as a vector.
        names: Of x's columns, if it was a data frame. `target_names` are y's, and `titles` are for pictures alone.
        row_numbers: The rows' places in the data that the user gave, if these are not all of it.
        row_data: Further values of each row, (n, ...), by name: the user's `ROW_VALUES`, and what inference fits.
    """

    x: Tensor
    y: Tensor
    known_noise_variance: Tensor | None
    outputs: list[int]
    flat: bool = True
    names: tuple[str, ...] | None = None
    target_names: tuple[str, ...] | None = None
    titles: tuple[str, ...] | None = None
    row_numbers: Tensor | None = None
    row_data: RowData = field(default_factory=dict)

    @classmethod
    def read(
        cls, x: Data, y: Data, noise: Data, device: torch.device, text: bool, names: tuple[str, ...] | None = None
    ) -> "Dataset":
        """From what the user gave. `noise` is the known noise variance, and `text` says that x holds strings."""
        inputs = as_inputs(x, device, text=text, names=names)
        targets = as_targets(y, len(inputs), device)
        flat = targets.ndim == 1
        columns = targets[:, None] if flat else targets
        known = None if noise is None else as_noise(noise, len(inputs), device, needed=~columns.isnan().all(1))
        is_named_series = flat and isinstance(getattr(y, "name", None), str)
        return cls(
            inputs,
            columns,
            known,
            outputs=list(range(columns.shape[1])),
            flat=flat,
            names=names or column_names(x),
            target_names=column_names(y),
            titles=(y.name,) if is_named_series else column_names(y),
        )

    def with_row_values(self, given: Given) -> "Dataset":
        """With what the user gave beside x and y, once it is checked. A weight of 0 makes a row a gap."""
        extent = Extent(len(self.y), self.y.shape[1], self.x.shape[1])
        dataset = self.with_row_data(read_row_values(given, extent, self.x.device, ~self.y.isnan()))
        weights = dataset.sample_weight
        if weights is None:
            return dataset
        left_out = weights[:, None] == 0
        if GRADIENTS in dataset.row_data:
            dataset = dataset.with_row_data({GRADIENTS: dataset.row_data[GRADIENTS].masked_fill(left_out, torch.nan)})
        return replace(dataset, y=self.y.masked_fill(left_out, torch.nan))

    @property
    def sample_weight(self) -> Tensor | None:
        """(n,), the factor on each row's log density. None is 1."""
        return self.row_data.get(SAMPLE_WEIGHT)

    def weighted_sum(self, log_densities: Tensor, rows: Tensor | slice = slice(None)) -> Tensor:
        """Of terms (m, ...) of these rows' log densities, each times its `sample_weight`. NaN counts for nothing."""
        if self.sample_weight is None:
            return log_densities.nansum()
        return (log_densities.movedim(0, -1) * self.sample_weight[rows]).nansum()

    def warn_of_dropped_rows(self) -> None:
        gaps = self.y.isnan().all(1)
        if GRADIENTS in self.row_data:
            gaps = gaps & self.row_data[GRADIENTS].isnan().all(1)
        dropped = (gaps if self.sample_weight is None else gaps & (self.sample_weight > 0)).nonzero()[:, 0]
        if 0 < len(dropped) < len(self.y):
            warn(f"{len(dropped):,} of {len(self.y):,} rows are left out for a NaN target, such as row {dropped[0]}.")

    def detached(self) -> "Dataset":
        known = self.known_noise_variance
        known = None if known is None else known.detach()
        return replace(self, x=self.x.detach(), y=self.y.detach(), known_noise_variance=known)

    # Rows.

    def take(self, rows: Tensor | np.ndarray) -> "Dataset":
        """These rows, given by their numbers or by a mask."""
        known = self.known_noise_variance
        numbers = torch.arange(len(self.x), device=self.x.device) if self.row_numbers is None else self.row_numbers
        return replace(
            self,
            x=self.x[rows],
            y=self.y[rows],
            known_noise_variance=None if known is None else known[rows],
            row_numbers=numbers[rows],
            row_data={name: values[rows] for name, values in self.row_data.items()},
        )

    def followed_by(self, more: "Dataset") -> "Dataset":
        """These rows, and then `more`."""
        if more.y.shape[1] != self.y.shape[1]:
            raise InputError(f"y has {more.y.shape[1]} column(s), but the training targets have {self.y.shape[1]}.")
        old_noise = self.known_noise_variance
        known = more.known_noise_variance
        if known is None and old_noise is not None:
            raise InputError("The training rows have known noise. Give known_noise_variance for the new rows, or 0.")
        if known is not None:
            known = torch.cat([known.new_zeros(len(self.x)) if old_noise is None else old_noise, known])
        return replace(
            self,
            x=join_rows(self.x, more.x),
            y=torch.cat([self.y, more.y]),
            known_noise_variance=known,
            row_data=joined(self.row_data, len(self.x), more.row_data, len(more.x)),
        )

    def with_row_data(self, row_data: RowData) -> "Dataset":
        return replace(self, row_data={**self.row_data, **row_data})

    @cached_property
    def replicates(self) -> Replicates | None:
        """None if all rows differ, or if autograd follows them, since each then moves on its own. No y may be NaN."""
        if self.x.requires_grad and torch.is_grad_enabled():
            return None
        return Replicates.of(unique_index(self.x), self.y)

    @property
    def unique_count(self) -> int:
        """How many different inputs there are."""
        return len(self.x if self.replicates is None else self.replicates.counts)

    @cached_property
    def uninformative(self) -> Tensor | None:
        """A mask of the rows whose known noise is huge; None if there are none. No y may be NaN."""
        known = self.known_noise_variance
        return None if known is None else uninformative_rows(self.y, known)

    def informative(self) -> "Dataset":
        """These data, with NaN for the targets that are `uninformative`."""
        if self.known_noise_variance is None:
            return self
        y = self.y.clone()
        for place, output in enumerate(self.outputs):
            uninformative = self.select([output]).uninformative
            if uninformative is not None:
                rows = self.present(output).nonzero()[:, 0]
                y[rows[uninformative], place] = torch.nan
        return replace(self, y=y)

    def average_known_noise(self) -> float:
        """The mean known variance of the informative rows; 0 if none is known."""
        if self.known_noise_variance is None:
            return 0.0
        return self.known_noise_variance[~self.informative().y.isnan().all(1)].mean().item()

    # Outputs.

    @cached_property
    def _places(self) -> dict[int, int]:
        return {output: place for place, output in enumerate(self.outputs)}

    def places(self, outputs: list[int]) -> list[int]:
        """Where these outputs stand among the columns of `y`."""
        return [self._places[output] for output in outputs]

    def label(self, output: int) -> str:
        """What a message calls an output."""
        return str(output) if self.target_names is None else repr(self.target_names[output])

    def present(self, output: int) -> Tensor:
        """A mask of the rows that have this output's target."""
        return ~self.y[:, self._places[output]].isnan()

    def columns(self, outputs: list[int]) -> "Dataset":
        """These outputs, at all rows."""
        places = self.places(outputs)
        return replace(self, y=self.y[:, places], outputs=outputs, row_data=of_outputs(self.row_data, places))

    def select(self, outputs: list[int]) -> "Dataset":
        """These outputs, which must miss the same rows, without those rows."""
        present = self.present(outputs[0])
        if not present.any():
            which = "" if self.flat else f" for output {self.label(outputs[0])}"
            cause = "all NaN" if self.sample_weight is None else "NaN, or sample_weight is zero, in every row"
            raise InputError(f"There are no training rows{which}: y is {cause if len(self.y) else 'empty'}.")
        chosen = self if outputs == self.outputs else self.columns(outputs)
        return chosen if present.all() else chosen.take(present)

    def each_output(self) -> list["Dataset"]:
        """Each output alone, without its gaps."""
        return [self.select([output]) for output in self.outputs]

    def by_gaps(self) -> list["Dataset"]:
        """The sets of outputs that miss the same rows, each without those rows."""
        if len(self.outputs) == 1:
            return self.each_output()
        members: dict[bytes, list[int]] = {}
        for output, gaps in zip(self.outputs, self.y.isnan().T.cpu().numpy(), strict=True):
            members.setdefault(gaps.tobytes(), []).append(output)
        return [self.select(outputs) for outputs in members.values()]
