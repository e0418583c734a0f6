"""A posterior for a control loop: on NumPy arrays, one row at a time, and learning as it goes."""

import math
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor

from torchgp.circuits.machine import CheckFailed
from torchgp.data.labels import as_classes
from torchgp.data.row_values import ROW_VALUES
from torchgp.errors import InputError, NumericalError
from torchgp.inputs import Data, as_noise, as_numbers, check_count, in_order
from torchgp.likelihoods.base import Variational
from torchgp.outputs.base import GroupPosterior
from torchgp.posterior.calibration import Calibration
from torchgp.posterior.export.columns import columns_of, row_in_order
from torchgp.posterior.export.graph import checked_rows, require_agreement
from torchgp.posterior.export.learning import Learner, NewRows, Reaches, Teacher
from torchgp.posterior.export.observations import Observations, observations_of
from torchgp.posterior.export.questions import Questions
from torchgp.posterior.export.row_fit import RowFit
from torchgp.posterior.export.stand_ins import Servable, refusing
from torchgp.posterior.state import PosteriorState
from torchgp.runtime.compiler import missing_compiler
from torchgp.runtime.devices import CPU
from torchgp.runtime.progress import warn
from torchgp.serving.conversion import Origins, exact_window, nearest_window, vecchia_window
from torchgp.serving.lock import ReadWriteLock
from torchgp.serving.rows import Rows, loops
from torchgp.serving.windows import Window
from torchgp.storage.atomic import PathLike
from torchgp.storage.container import read_container, write_container


class Compiled:
    """A posterior on NumPy arrays, which answers for one row in microseconds, and takes new rows.

    x is rows x columns, as for `Posterior.predict`. If there are several columns, a 1-D x is one row, and the results
    then have no dimension for rows. If y had columns, results have a last dimension for them.

    Any number of threads may use it. Each call sees the rows as they are before an `add`, or after it.

    Attributes:
        neighbours: With `max_rows`, as `Posterior.compile` was given them.
    """

    @torch.no_grad()
    def __init__(self, posterior: Servable, neighbours: int | None, max_rows: int | None) -> None:
        """Made by `Posterior.compile`."""
        for name, count in ("neighbours", neighbours), ("max_rows", max_rows):
            if count is not None:
                check_count(name, count)
        if missing_compiler():
            raise InputError(f"The model cannot be compiled: {missing_compiler()}.")
        loops()
        self.neighbours = None if neighbours is None else int(neighbours)
        self.max_rows = None if max_rows is None else int(max_rows)
        self._posterior = posterior
        self._lock = ReadWriteLock()
        states = [member._state for member in posterior.members]
        self._training = states[0].dataset
        self._columns = columns_of(states)
        self._reaches = Reaches(states, self._columns)
        self._training_rows = int((~self._training.y.isnan()).any(1).sum())
        self._support = getattr(posterior, "calibration", Calibration()).support.ends
        self._added = 0
        self._learners: list[Learner] = []
        self._why_fixed = ""
        self._unfinished = False

        example = self._columns.numbers(checked_rows(posterior, self._columns))[:1].to(states[0].device)
        with refusing("compiled"):
            windows = [
                [self._window(member, state, group) for group in state.groups] for member, state in enumerate(states)
            ]
            self._questions = Questions(posterior, windows, self._reaches, example)
            self._teacher = None if self._why_fixed else Teacher(states, self._learners, self._reaches, example)
        fitted_size = self._teacher.fitted_size if self._teacher else 0
        self._sizes = self._columns.width, len(self._training.outputs), 1, fitted_size
        self._log = Rows(1 + sum(self._sizes), 0)  # For `save`: each added row's age, and then its `NewRows`.
        if neighbours is None and self.rows == self._training_rows:
            require_agreement(posterior, self._columns, lambda table: [self.mean(table)], "compiled")

    def _window(self, member: int, state: PosteriorState, group: GroupPosterior) -> Window | None:
        latent = group.latent
        observations = observations_of(group, state.dataset)
        likelihood = group.model.likelihood
        if observations is None:
            if self.neighbours:
                raise InputError(f"A model of {group.described_as} cannot predict from neighbours.")
            self._fix(f"this model of {group.described_as} takes rows only as a whole")
            return None
        for name, value in ROW_VALUES.items():
            if value.required and name in state.dataset.row_data:
                self._fix(f"each row would need its {name}")
        if not likelihood.linear and state.dataset.known_noise_variance is not None:
            self._fix("under a transform, each row's known noise depends on the fit to all the rows")
        origins = _origins(state, group, observations)
        if self.neighbours:
            window: Window | None = nearest_window(latent, origins, self.neighbours, self.max_rows)
        else:
            window = exact_window(latent, origins, self.max_rows)
        if window is None:
            self._fix(f"without neighbours, the {latent.solver.name!r} posterior takes rows only as a whole")
            return vecchia_window(latent, origins)
        fit = RowFit(group, likelihood) if isinstance(likelihood, Variational) else None
        self._learners.append(Learner(member, window, observations, fit))
        return window

    def _fix(self, reason: str) -> None:
        if self.max_rows:
            raise InputError(f"max_rows cannot be used here: {reason}.")
        self._why_fixed = self._why_fixed or reason

    @property
    def rows(self) -> int:
        """How many it holds."""
        count = self._training_rows + self._added
        return min(count, self.max_rows or count)

    # Predictions.

    def mean(self, x: Data) -> np.ndarray:
        """The predictive mean, at no cost for variances, unless there is a transform or a link."""
        values, single = self._map(self._questions.mean, x)
        return self._shaped(values, single)

    def predict(self, x: Data) -> tuple[np.ndarray, np.ndarray]:
        """The mean, and the variance of an observation."""
        values, single = self._map(self._questions.predict, x)
        outputs = self._questions.outputs
        return self._shaped(values[:, :outputs], single), self._shaped(values[:, outputs:], single)

    def jacobian(self, x: Data) -> np.ndarray:
        """∂mean/∂x, rows x columns, in y's units over each column's. At a kink it is a slope between the two sides'."""
        return self.mean_and_jacobian(x)[1]

    def mean_and_jacobian(self, x: Data) -> tuple[np.ndarray, np.ndarray]:
        """Both, in the time of the Jacobian alone."""
        values, single = self._map(self._questions.linearised, x)
        slopes = self._columns.slopes(values[..., 1:])
        return self._shaped(values[..., 0], single), self._shaped(slopes.swapaxes(1, 2), single)

    def _map(self, function: Callable[[np.ndarray], np.ndarray], x: Data) -> tuple[np.ndarray, bool]:
        numbers, single = self._columns.read(x)
        count = len(numbers)
        batch = self._questions.batch
        try:
            with self._lock.reading:
                self._require_whole()
                if 0 < count <= batch:
                    return function(numbers), single
                if not count:
                    table = checked_rows(self._posterior, self._columns)
                    return function(self._columns.read(table).numbers[:1])[:0], single
                parts = [function(numbers[first : first + batch]) for first in range(0, count, batch)]
                return np.concatenate(parts), single
        except CheckFailed:
            self._refuse(x, single)

    def _require_whole(self) -> None:
        if self._unfinished:
            raise NumericalError("An add was cut short. Call save and then torchgp.load, to be as before it.")

    def _shaped(self, values: np.ndarray, single: bool) -> np.ndarray:
        values = values[..., 0] if self._training.flat else values
        return values[0] if single else values

    def _refuse(self, x: Data, single: bool) -> NoReturn:
        """In the posterior's own words."""
        self._posterior.mean([np.asarray(x).tolist()] if single else x)
        raise InputError("The model is not finite at these rows: x is too large.") from None

    # Learning.

    def add(self, x: Data, y: Data, *, known_noise_variance: Data = None) -> None:
        """Learn these rows, at the same hyperparameters, and forget those that are now beyond `max_rows`.

        Rows that are refused change nothing. Unless the likelihood is Gaussian, each row's pseudo-observation is fitted
        once, given the rows before it, where `Posterior.update` fits them all again.

        Args:
            known_noise_variance: A number or one a row. It is required if the training rows have it, and only then.
        """
        teacher = self._teacher
        if teacher is None:
            raise InputError(f"Rows cannot be added: {self._why_fixed}. Use Posterior.update, and compile again.")
        numbers, single = self._columns.read(x)
        targets = self._targets(y, len(numbers))
        known = self._known_variance(known_noise_variance, len(numbers))[:, None]
        new = NewRows(numbers, targets, known, np.ones((len(known), teacher.fitted_size)))
        try:
            with self._lock.writing:
                self._require_whole()
                ends = self._reaches.widened(numbers)
                for learner in teacher.learners:
                    learner.window.require_room(len(numbers) * learner.window.kinds)
                for rows in teacher.fitted_in_turn(new, ends) if teacher.fitted_size and len(known) else [new]:
                    self._learn(teacher, rows, ends)
        except CheckFailed:
            self._refuse(x, single)

    def _learn(self, teacher: Teacher, new: NewRows, ends: np.ndarray) -> None:
        count = len(new.y)
        if not count:
            return
        ages = np.arange(self._added, self._added + count, dtype=np.float64)
        oldest = self._added + count - (self.max_rows or math.inf)
        batches = teacher.rows(new, ends, ages)
        log = np.concatenate([ages[:, None], *new], 1)
        notices = []
        self._unfinished = True
        for learner, rows in zip(teacher.learners, batches, strict=True):
            if oldest > self._added:
                rows = rows[rows[:, learner.window.prior.fields.age] >= oldest]
            notices.append(learner.window.advance(rows, oldest))
        self._log.drop_before(0, oldest)
        self._log.append(log[-(self.max_rows or count) :])
        self._reaches.ends = ends
        self._added += count
        self._unfinished = False
        for notice in filter(None, notices):
            warn(notice)

    def _targets(self, y: Data, count: int) -> np.ndarray:
        outputs = len(self._training.outputs)
        labels = self._posterior._state.likelihood.labels
        if labels is not None:
            y = as_classes(y if np.ndim(y) else [y], labels)
        if outputs > 1 and hasattr(y, "iloc") and y.ndim == 1:
            y = row_in_order(y, self._training.target_names, "y")
        if not (isinstance(y, float | int | np.floating) or (type(y) is np.ndarray and y.dtype.kind in "iuf")):
            y = as_numbers(in_order(y, self._training.target_names, "y"), "y", CPU).detach().numpy()
        y = np.asarray(y, dtype=np.float64)
        shapes = (count, outputs), (count,) if outputs == 1 else None, (outputs,) if count == 1 else None
        if y.shape not in shapes and not (y.size == count * outputs == 1):
            wanted = f"{count} value(s)" if outputs == 1 else f"{count} row(s) x {outputs} outputs"
            raise InputError(f"y must have {wanted}, but its shape is {y.shape}.")
        y = y.reshape(count, outputs)
        if not math.isfinite(y.sum()):
            unusable = np.isinf(y).any(1) | np.isnan(y).all(1)
            if unusable.any():
                row = unusable.argmax()
                raise InputError(f"y is {y[row].squeeze()} at row {row}. A row that is added needs a finite target.")
        lowest, highest = self._support
        if (lowest > -math.inf or highest < math.inf) and ((y < lowest) | (y > highest)).any():
            raise InputError(
                f"auto keeps its means between {lowest:g} and {highest:g}, as the training targets were, but y is not. "
                "Use Posterior.update, and compile again."
            )
        return y

    def _known_variance(self, given: Data, count: int) -> np.ndarray:
        if self._training.known_noise_variance is None:
            if given is not None:
                raise InputError("The training rows have no known noise, so rows that are added can have none.")
            return np.zeros(count)
        if given is None:
            raise InputError("The training rows have known noise. Give known_noise_variance for the new rows, or 0.")
        if isinstance(given, float) and 0 <= given < math.inf:
            return np.full(count, given)
        return as_noise(given, count, CPU).detach().numpy()

    # Files.

    def save(self, path: PathLike) -> None:
        """Write one file, atomically, which `torchgp.load` opens: the posterior, and the added rows that are held."""
        with self._lock.reading:
            state = {"compiled.rows": self._log.held[1:].T.copy(), "compiled.reaches": self._reaches.ends.copy()}
        with tempfile.TemporaryDirectory() as folder:
            self._posterior.save(Path(folder) / "model.tgp")
            description, tensors = read_container(Path(folder) / "model.tgp")
            tensors = {name: tensor.clone() for name, tensor in tensors.items()}
        description["compiled"] = {"neighbours": self.neighbours, "max_rows": self.max_rows}
        write_container(path, description, tensors | {name: torch.from_numpy(array) for name, array in state.items()})

    @classmethod
    def restore(cls, posterior: Servable, options: dict[str, Any], tensors: dict[str, Tensor]) -> "Compiled":
        """From what `save` wrote beside the posterior."""
        compiled = cls(posterior, options["neighbours"], options["max_rows"])
        new = NewRows(*np.hsplit(tensors["rows"].numpy(), np.cumsum(compiled._sizes)[:-1]))
        if compiled._teacher is not None:
            compiled._learn(compiled._teacher, new, tensors["reaches"].numpy())
        return compiled

    def __reduce__(self) -> NoReturn:
        raise InputError("A compiled posterior holds machine code, so it cannot be pickled or copied. Use save.")

    def __repr__(self) -> str:
        return (
            f"Compiled({self._posterior!r}, rows={self.rows}, neighbours={self.neighbours}, max_rows={self.max_rows})"
        )


def _origins(state: PosteriorState, group: GroupPosterior, observations: Observations) -> Origins:
    counted = np.cumsum((~state.dataset.y.isnan()).any(1).cpu().numpy())
    rows, kinds = observations.present.nonzero()
    averages = group.model.mean_for(group.dataset).averages
    return Origins(counted[rows] - counted[-1] - 1, kinds, len(observations.places), averages)
