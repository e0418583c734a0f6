"""What a compiled posterior does with a row that it is given."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgp.circuits.machine import Machine
from torchgp.circuits.recorder import Recorder
from torchgp.circuits.recording import record
from torchgp.data.dataset import Dataset
from torchgp.data.features import reaching
from torchgp.errors import InputError
from torchgp.posterior.export.columns import Columns, TableColumns
from torchgp.posterior.export.observations import Observations
from torchgp.posterior.export.stand_ins import StandIns, state_with
from torchgp.posterior.new_rows import read_uncertain_rows
from torchgp.posterior.state import PosteriorState
from torchgp.serving.prior import Observed
from torchgp.serving.windows import Window
from torchgp.tables.columns import Column


class Reaches:
    """How far each member's kernel sees along each of `auto`'s columns. Rows that are added widen that, as in `update`.

    Attributes:
        ends: (members, columns, 2). They are inputs of the circuits. Other models have no columns here.
    """

    def __init__(self, states: Sequence[PosteriorState], columns: Columns) -> None:
        self._encodings = [state.models[0].encoding for state in states]
        self._columns = columns
        self._places = columns.places if isinstance(columns, TableColumns) else []
        inputs = [encoding.columns if encoding and self._places else () for encoding in self._encodings]
        ends = [[column.reach or (-np.inf, np.inf) for column in member] for member in inputs]
        self.ends = np.array(ends, dtype=np.float64).reshape(len(states), len(self._places), 2)

    def encoders(self, recorder: Recorder, device: torch.device) -> list:
        """The members' stand-ins, whose reaches are the recorder's next inputs."""
        ends = recorder.input(torch.tensor(self.ends, device=device))
        return [self._columns.encoder(*pair) for pair in zip(self._encodings, ends, strict=True)]

    def widened(self, numbers: np.ndarray) -> np.ndarray:
        """The `ends` that take in these rows."""
        if not self._places:
            return self.ends
        values = numbers[:, None, self._places]
        outside = ((values < self.ends[..., 0]) | (values > self.ends[..., 1])).any(0)
        ends = self.ends.copy()
        for member, place in np.argwhere(outside):
            column = Column("", reach=tuple(ends[member, place]))
            ends[member, place] = reaching(column, torch.tensor(values[:, 0, place])).reach
        return ends


class Learner(NamedTuple):
    """One group of one member."""

    member: int
    window: Window
    observations: Observations


class NewRows(NamedTuple):
    """Checked, with the `numbers` of `Columns`, y (m, T) and the known noise variance (m,)."""

    numbers: np.ndarray
    y: np.ndarray
    known_variance: np.ndarray


class Teacher:
    """Turns new rows into those that each window holds. It changes none, so a row that is refused leaves no trace."""

    def __init__(
        self, states: Sequence[PosteriorState], learners: Sequence[Learner], reaches: Reaches, example: Tensor
    ) -> None:
        self.learners = learners
        self._states = states
        training = states[0].dataset

        def observe(recorder: Recorder) -> list[Tensor]:
            numbers = recorder.input(example)
            encoders = reaches.encoders(recorder, example.device)
            y = recorder.input(training.y.nanmedian(0).values[None])
            known = recorder.input(example.new_ones(1))
            age = recorder.input(example.new_zeros(1))
            results = []
            for member, window, observations in learners:
                stand_ins = StandIns(encoders[member], [group.latent for group in states[member].groups])
                x = read_uncertain_rows(state_with(states[member], stand_ins), numbers).x
                new = Dataset(x, y, None if training.known_noise_variance is None else known, training.outputs)
                rows = observations.latent_rows(new, len(training.x) + age)
                ones = torch.ones_like(rows.noise)
                results.append(window.prior.held(Observed(*rows, ones, age * ones, ones.cumsum(0) - 1)))
            return results

        circuit = record(observe)
        self._observe = Machine(circuit)
        edges = itertools.accumulate((slots.size for slots in circuit.outputs), initial=0)
        self._spans = list(itertools.starmap(slice, itertools.pairwise(edges)))

    def rows(self, new: NewRows, ends: np.ndarray, ages: np.ndarray) -> list[np.ndarray]:
        """For each learner, (rows, fields)."""
        reaches = [ends.reshape(1, -1).repeat(len(ages), 0)] if ends.size else []
        inputs = [new.numbers, *reaches, new.y, new.known_variance[:, None], ages[:, None]]
        observed = self._observe(np.concatenate(inputs, 1))
        pairs = zip(self.learners, self._spans, strict=True)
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
            state = self._states[learner.member]
            given = replace(state.dataset.take(np.zeros(len(y), dtype=int)), y=state.dataset.y.new_tensor(y))
            state.likelihood.check(given, state.models[0].noise_level)
            raise InputError("The model is not finite at these rows: x or y is too large.")
        return rows
