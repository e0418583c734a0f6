"""A posterior's `predict`, cut where it asks its latent posteriors, so that windows can answer in their place."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchgp.circuits.machine import Machine
from torchgp.circuits.recorder import Recorder
from torchgp.circuits.recording import record
from torchgp.gaussian.latent import LatentPosterior
from torchgp.gaussian.moments import Moments
from torchgp.posterior.export.learning import Reaches
from torchgp.posterior.export.stand_ins import Expanded, Servable, StandIns, Supplied, standing_in
from torchgp.serving.solution import Answer
from torchgp.serving.windows import Window


class _Asked(NamedTuple):
    """While recording: the latent rows `x` that a window is asked about, and the inputs that stand for its answer."""

    window: Window
    x: Tensor
    mean: np.ndarray
    variance: np.ndarray


class _Question(NamedTuple):
    """Where its latent `rows` stand among all that are asked, and its `mean` and `variance` among the inputs."""

    window: Window
    rows: slice
    columns: int
    mean: slice
    variance: slice
    mean_needs_variance: bool


class _Recording:
    """The function that is recorded. It may be run several times, and `asked` is from the first."""

    def __init__(
        self, posterior: Servable, windows: Sequence[Sequence[Window | None]], reaches: Reaches, example: Tensor
    ) -> None:
        self.asked: list[_Asked] = []
        self._posterior = posterior
        self._reaches = reaches
        self._example = example
        self._members: list[list[tuple[LatentPosterior, Window | None]]] = []
        for member, of_member in zip(posterior.members, windows, strict=True):
            pairs = zip([group.latent for group in member._state.groups], of_member, strict=True)
            self._members.append([(latent if window else Expanded.of(latent), window) for latent, window in pairs])

    def __call__(self, recorder: Recorder) -> list[Tensor]:
        """The mean, the observed variance, and then the latent rows of each question."""
        asked: list[_Asked] = []

        def supply(window: Window, x: Tensor) -> Moments:
            mean = recorder.input(x.new_zeros(len(x), window.centres.shape[1]))
            variance = recorder.input(x.new_ones(len(x)))
            asked.append(_Asked(window, x, recorder.slots(mean), recorder.slots(variance)))
            return Moments(mean, variance)

        def stand_in(latent: LatentPosterior, window: Window | None) -> LatentPosterior:
            if window is None:
                return latent
            supplied = Supplied.of(latent)
            supplied.supply = functools.partial(supply, window)
            return supplied

        numbers = recorder.input(self._example)
        members = zip(self._reaches.encoders(recorder, numbers.device), self._members, strict=True)
        stand_ins = [StandIns(encoder, [stand_in(*group) for group in groups]) for encoder, groups in members]
        prediction = standing_in(self._posterior, stand_ins, checks_rows=True).predict(numbers)
        self.asked = self.asked or asked
        return [prediction.mean, prediction.observed_variance, *(question.x for question in asked)]


class Questions:
    """Three circuits with the same inputs: a row's numbers, the `Reaches.ends`, and then each answer.

    `windows` has those of each member's groups. A group that has None is worked out inside the circuits.
    """

    def __init__(
        self, posterior: Servable, windows: Sequence[Sequence[Window | None]], reaches: Reaches, example: Tensor
    ) -> None:
        self._reaches = reaches
        self._width = example.shape[1]
        recording = _Recording(posterior, windows, reaches, example)
        circuit = record(recording)
        recorded = recording.asked
        mean, observed_variance, *latent_rows = circuit.outputs
        answers = [slots for question in recorded for slots in (question.mean, question.variance)]
        late_checks = [check for check in circuit.checks if circuit.reads([np.array([check])], answers)]
        asking = circuit.part(latent_rows, [check for check in circuit.checks if check not in late_checks])
        self._ask = Machine(asking)
        self._mean = Machine(circuit.part([mean]))
        self._predict = Machine(circuit.part([mean, observed_variance], late_checks))
        self.outputs = mean.size
        self._identity = np.eye(self.outputs)[None]
        self.batch = min((question.window.batch for question in recorded), default=Window.batch)

        self._questions = []
        self._size = self._width + reaches.ends.size
        for question, rows in zip(recorded, asking.spans, strict=True):
            means = slice(self._size, self._size + question.mean.size)
            variances = slice(means.stop, means.stop + question.variance.size)
            needs_variance = circuit.reads([mean], [question.variance])
            self._questions.append(
                _Question(question.window, rows, question.x.shape[1], means, variances, needs_variance)
            )
            self._size = variances.stop

    def _answered(self, numbers: np.ndarray, with_variance: bool) -> tuple[np.ndarray, list[tuple[np.ndarray, Answer]]]:
        """The circuits' inputs; and for each question its latent rows and its answer."""
        count = len(numbers)
        inputs = np.zeros((count, self._size))
        inputs[:, : self._width] = numbers
        ends = self._reaches.ends
        if ends.size:
            inputs[:, self._width : self._width + ends.size] = ends.reshape(-1)
        asked = self._ask(inputs)
        answers = []
        for window, rows, columns, mean, variance, needs_variance in self._questions:
            x = asked[:, rows].reshape(-1, columns)
            answer = window.ask(x, with_variance or needs_variance)
            inputs[:, mean] = (answer.mean.reshape(count, -1, answer.mean.shape[1]) + window.centres).reshape(count, -1)
            if answer.variance is not None:
                inputs[:, variance] = answer.variance.reshape(count, -1)
            answers.append((x, answer))
        return inputs, answers

    def mean(self, numbers: np.ndarray) -> np.ndarray:
        """(m, outputs)."""
        return self._mean(self._answered(numbers, False)[0])

    def predict(self, numbers: np.ndarray) -> np.ndarray:
        """(m, 2 · outputs): the means, and then the observed variances."""
        return self._predict(self._answered(numbers, True)[0])

    def linearised(self, numbers: np.ndarray) -> np.ndarray:
        """(m, outputs, 1 + numbers): each mean, and then its gradient."""
        count = len(numbers)
        outputs = self.outputs
        inputs, answers = self._answered(numbers, False)
        on_inputs = self._mean.pull(inputs, self._identity if count == 1 else self._identity.repeat(count, 0))
        on_asked = np.empty((count, outputs, self._ask.width))
        for question, (x, answer) in zip(self._questions, answers, strict=True):
            kinds = len(x) // count
            on_mean = on_inputs[..., question.mean].reshape(count, outputs, kinds, -1).swapaxes(1, 2)
            on_variance = on_inputs[..., question.variance].swapaxes(1, 2)
            on_described = answer.pull(on_mean.reshape(len(x), outputs, -1), on_variance.reshape(len(x), outputs))
            on_rows = question.window.prior.describe.pull(x, on_described)
            on_rows = on_rows.reshape(count, kinds, outputs, -1).swapaxes(1, 2)
            on_asked[..., question.rows] = on_rows.reshape(count, outputs, -1)
        on_inputs += self._ask.pull(inputs, on_asked)
        return np.concatenate([self._mean(inputs)[..., None], on_inputs[..., : self._width]], 2)
