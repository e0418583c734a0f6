"""What a compiled posterior does with a row that it is given."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgp.circuits.machine import Machine
from torchgp.circuits.recorder import Recorder
from torchgp.circuits.recording import record
from torchgp.data.dataset import Dataset
from torchgp.data.encoding import TableEncoder
from torchgp.data.features import reaching
from torchgp.errors import InputError
from torchgp.posterior.export.columns import Columns, TableColumns
from torchgp.posterior.export.observations import LatentRows, Observations
from torchgp.posterior.export.row_fit import FITTED, RowFit
from torchgp.posterior.export.stand_ins import StandIns, state_with
from torchgp.posterior.new_rows import read_uncertain_rows
from torchgp.posterior.state import PosteriorState
from torchgp.serving.prior import Observed
from torchgp.serving.windows import Window
from torchgp.tables.columns import Column


class Reaches:
    """How far each member's kernel sees along each of `auto`'s columns. Rows that are added widen that, as in `update`.

    Attributes:
        ends: (members, columns, 4): each `reach`, and then what has been `seen`. They are inputs of the circuits.
            Other models have no columns here.
    """

    def __init__(self, states: Sequence[PosteriorState], columns: Columns) -> None:
        self._encodings = [state.models[0].encoding for state in states]
        self._columns = columns
        self._places = columns.places if isinstance(columns, TableColumns) else []
        inputs = [encoding.columns if encoding and self._places else () for encoding in self._encodings]
        ends = [list(map(_ends, member)) for member in inputs]
        self.ends = np.array(ends, dtype=np.float64).reshape(len(states), len(self._places), 4)

    def encoders(self, recorder: Recorder, device: torch.device) -> list[TableEncoder | None]:
        """The members' stand-ins, whose reaches are the recorder's next inputs."""
        ends = recorder.input(torch.tensor(self.ends, device=device))
        return [self._columns.encoder(*pair) for pair in zip(self._encodings, ends, strict=True)]

    def widened(self, numbers: np.ndarray) -> np.ndarray:
        """The `ends` that take in these rows."""
        if not self._places:
            return self.ends
        values = numbers[:, None, self._places]
        outside = ((values < self.ends[..., 2]) | (values > self.ends[..., 3])).any(0)
        ends = self.ends.copy()
        for member, place in np.argwhere(outside):
            column = Column("", reach=tuple(ends[member, place, :2]), seen=tuple(ends[member, place, 2:]))
            ends[member, place] = _ends(reaching(column, torch.tensor(values[:, 0, place])))
        return ends


def _ends(column: Column) -> tuple[float, ...]:
    reach = column.reach or (-np.inf, np.inf)
    return *reach, *(column.seen or reach)


class Learner(NamedTuple):
    """One group of one member. It has a `fit` if a row's pseudo-observation depends on f."""

    member: int
    window: Window
    observations: Observations
    fit: RowFit | None


class NewRows(NamedTuple):
    """Checked: the `numbers` of `Columns`, y (m, T), the known noise variance (m, 1), and what each `RowFit` gave."""

    numbers: np.ndarray
    y: np.ndarray
    known_variance: np.ndarray
    fitted: np.ndarray


class Teacher:
    """Turns new rows into those that each window holds. It changes none, so a row that is refused leaves no trace."""

    def __init__(
        self, states: Sequence[PosteriorState], learners: Sequence[Learner], reaches: Reaches, example: Tensor
    ) -> None:
        self.learners = learners
        self._states = states
        self._fitting = [learner for learner in learners if learner.fit]
        self.fitted_size = FITTED * len(self._fitting)
        training = states[0].dataset

        def observe(recorder: Recorder) -> list[Tensor]:
            numbers = recorder.input(example)
            encoders = reaches.encoders(recorder, example.device)
            y = recorder.input(training.y.nanmedian(0).values[None])
            known = recorder.input(example.new_ones(1))
            fitted = iter(recorder.input(example.new_ones(len(self._fitting), FITTED, 1)))
            age = recorder.input(example.new_zeros(1))
            results = []
            fitted_inputs = []
            for member, window, observations, fit in learners:
                stand_ins = StandIns(encoders[member], [group.latent for group in states[member].groups])
                x = read_uncertain_rows(state_with(states[member], stand_ins), numbers).x
                if fit:
                    target, noise, weights = next(fitted)
                    rows = LatentRows(x, target[:, None], noise)
                    fitted_inputs.append(x)
                else:
                    new = Dataset(x, y, None if training.known_noise_variance is None else known, training.outputs)
                    rows = observations.latent_rows(new, len(training.x) + age)
                    weights = torch.ones_like(rows.noise)
                kinds = torch.arange(len(weights), dtype=weights.dtype, device=weights.device)
                results.append(window.prior.held(Observed(*rows, weights, age.expand_as(kinds), kinds)))
            return results + fitted_inputs

        circuit = record(observe)
        self._observe = Machine(circuit)
        self._spans = circuit.spans

    def _observed(self, new: NewRows, ends: np.ndarray, ages: np.ndarray) -> np.ndarray:
        reaches = [ends.reshape(1, -1).repeat(len(ages), 0)] if ends.size else []
        inputs = [new.numbers, *reaches, new.y, new.known_variance, new.fitted, ages[:, None]]
        return self._observe(np.concatenate(inputs, 1))

    def fitted_in_turn(self, new: NewRows, ends: np.ndarray) -> Iterator[NewRows]:
        """Once all the rows are checked, each with its fits. Its caller must add it before the next is fitted."""
        ages = np.zeros(len(new.y))
        for member in {learner.member for learner in self._fitting}:
            self._check_targets(member, new.y)
        self.rows(new, ends, ages)
        observed = self._observed(new, ends, ages)
        for place in range(len(ages)):
            row = NewRows(*(part[place : place + 1] for part in new))
            fitted = []
            for learner, span in zip(self._fitting, self._spans[len(self.learners) :], strict=True):
                assert learner.fit is not None
                y = row.y[0, learner.observations.places.item()]
                fitted += learner.fit(learner.window, observed[place : place + 1, span], y, row.known_variance.item())
            yield row._replace(fitted=np.array([fitted]))

    def rows(self, new: NewRows, ends: np.ndarray, ages: np.ndarray) -> list[np.ndarray]:
        """For each learner, (rows, fields)."""
        observed = self._observed(new, ends, ages)
        pairs = zip(self.learners, self._spans, strict=False)
        batches = [observed[:, span].reshape(-1, learner.window.prior.fields.size) for learner, span in pairs]
        if math.isfinite(observed.sum()):
            return batches
        return [self._present(learner, rows, new.y) for learner, rows in zip(self.learners, batches, strict=True)]

    def _present(self, learner: Learner, rows: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Those that have targets. They must be finite."""
        gaps = np.isnan(y)[:, learner.observations.places]
        if (gaps.any(2) != gaps.all(2)).any():
            raise InputError("y is NaN for only some of the outputs that share a factor. Give them all, or use update.")
        rows = rows[~gaps[..., 0].reshape(-1)]
        if not np.isfinite(rows).all():
            self._check_targets(learner.member, y)
            raise InputError("The model is not finite at these rows: x or y is too large.")
        return rows

    def _check_targets(self, member: int, y: np.ndarray) -> None:
        state = self._states[member]
        given = replace(state.dataset.take(np.zeros(len(y), dtype=int)), y=state.dataset.y.new_tensor(y))
        state.likelihood.check(given, state.models[0].noise_level)
