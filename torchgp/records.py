"""The record of training that a posterior carries."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from enum import StrEnum
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:
    import pandas


class Fold(NamedTuple):
    """The numbers of the rows to train on, and of those to test on."""

    train: np.ndarray
    test: np.ndarray


@dataclass(frozen=True, eq=False)
class HeldOut:
    """For each fold, a prediction at its test rows.

    `by_neighbours` says that each row was predicted from its nearest training rows alone.
    """

    folds: tuple[Fold, ...]
    predictions: tuple[Any, ...]
    by_neighbours: bool = False

    @property
    def test_rows(self) -> np.ndarray:
        """In the order of the predictions."""
        return np.concatenate([fold.test for fold in self.folds])


@dataclass(frozen=True)
class Candidate:
    """One model that `auto` tried, with its scores on the held-out rows, in y's units. Several outputs are averaged.

    `score` is its loss alone, where lower is better. `coverage` is that of 95% intervals, before calibration. `weight`
    is its share of the posterior; None in a file from before `auto` mixed its candidates.
    """

    name: str
    score: float
    rmse: float
    crps: float
    log_density: float
    coverage: float
    seconds: float
    weight: float | None = None


@dataclass(frozen=True)
class Choice:
    """How `auto` chose. Print it for a table.

    Attributes:
        candidates: The heaviest first.
        validation: Which held-out rows the candidates' scores are of.
        calibration: The factor on the standard deviations, of a row that lies among the training rows.
        left_out: The candidates that got no score, each with the reason.
        held_out: The folds of the first situation, and the posterior's predictions there. No model file keeps them.
        by_situation: `scores`, as plain data.
        situations: `held_out`, for each situation.
    """

    candidates: tuple[Candidate, ...]
    validation: str
    calibration: float
    left_out: tuple[str, ...] = ()
    held_out: HeldOut | None = field(default=None, repr=False, compare=False)
    by_situation: dict[str, dict[str, float]] = field(default_factory=dict)
    situations: dict[str, HeldOut] = field(default_factory=dict, repr=False, compare=False)

    @property
    def scores(self) -> "pandas.DataFrame":
        """The posterior's held-out `rmse`, `crps`, `log_density` and `coverage`, with a row for each situation."""
        import pandas  # It is slow to import.

        columns = ["rmse", "crps", "log_density", "coverage"]
        return pandas.DataFrame.from_dict(self.by_situation, "index", columns=columns).rename_axis("situation")

    def to_json(self) -> dict[str, Any]:
        values = asdict(replace(self, held_out=None, situations={}))
        del values["held_out"], values["situations"]
        return values

    @classmethod
    def from_json(cls, values: dict[str, Any]) -> "Choice":
        candidates = tuple(Candidate(**candidate) for candidate in values["candidates"])
        values = values | {"candidates": candidates, "left_out": tuple(values["left_out"])}
        return cls(**values)

    def rows(self) -> list[list[str]]:
        """The table, under its header."""
        rows = [["candidate", "weight", "RMSE", "CRPS", "log density", "95% coverage", "seconds"]]
        for candidate in self.candidates:
            weight = "" if candidate.weight is None else f"{candidate.weight:.2f}"
            scores = [f"{value:.4g}" for value in (candidate.rmse, candidate.crps, candidate.log_density)]
            rows.append([candidate.name, weight, *scores, f"{candidate.coverage:.3f}", f"{candidate.seconds:.1f}"])
        return rows

    def summary(self) -> str:
        chosen = [repr(candidate.name) for candidate in self.candidates if candidate.weight]
        names = ", ".join(chosen) or repr(self.candidates[0].name)
        sentences = [f"Chose {names}, with deviations times {self.calibration:.2f}. The table is of {self.validation}."]
        for name, scores in self.by_situation.items():
            sentences.append(f"{name.capitalize()}: RMSE {scores['rmse']:.4g}, coverage {scores['coverage']:.2f}.")
        return " ".join([*sentences, *(f"Left out: {reason}." for reason in self.left_out)])

    def __str__(self) -> str:
        widths = [max(map(len, column)) for column in zip(*self.rows(), strict=True)]
        return "\n".join([*("  ".join(map(str.ljust, row, widths)).rstrip() for row in self.rows()), self.summary()])


class StopReason(StrEnum):
    """Why training ended. Each value opens the sentence that files and checkpoints store."""

    CONVERGED = "converged"
    STEP_LIMIT = "reached the limit"
    OUT_OF_TIME = "ran out of time"
    INTERRUPTED = "interrupted"
    FAILED_STEPS = "stopped after"
    NOTHING_TO_TRAIN = "nothing to train"
    SCHEDULE_ENDED = "took its"


@dataclass(frozen=True)
class Stop:
    """A reason to stop, and the rest of its sentence."""

    reason: StopReason
    detail: str = ""

    def __str__(self) -> str:
        return self.reason + self.detail

    @classmethod
    def from_stored(cls, sentence: str) -> "Stop":
        """The inverse of `str`."""
        for reason in StopReason:
            if sentence.startswith(reason):
                return cls(reason, sentence.removeprefix(reason))
        raise ValueError(f"Unknown reason to stop: {sentence!r}")


@dataclass(frozen=True)
class History:
    """How training went.

    Attributes:
        objective: "exact" for the marginal likelihood, "stochastic" for its estimate by conjugate gradients,
            "neighbours" or "groups" for minibatches of conditional likelihoods, "all rows" for the first of those
            on every row, or an approximation's name. Stages are joined by " then ".
        losses: The negative log likelihood at each step, less any log prior, per row.
        stop: Why it ended. `stop_reason` says it in words.
        seconds: The time that it took, without conditioning.
        failed_steps: Steps that reached invalid hyperparameters, and were taken back.
        rescaling: The factor by which signal and noise variance were multiplied at the end, from all the rows.
        tying: The learnt standard deviation of the prior that tied the log lengthscales together, each taken beside its
            column's spread; None if there was no such prior. The losses then include that prior's cost.
        starts: How many starting points were descended. The losses are those of the best.
        choice: How `auto` chose the model, if it did.
        stages: For each stage after the first, its objective and how many steps came before it.
    """

    objective: str
    losses: tuple[float, ...] = field(repr=False)
    stop: Stop
    seconds: float = 0.0
    failed_steps: int = 0
    rescaling: float = 1.0
    tying: float | None = None
    starts: int = 1
    choice: Choice | None = field(default=None, repr=False)
    stages: tuple[tuple[str, int], ...] = field(default=(), repr=False)

    @property
    def stop_reason(self) -> str:
        """Why training ended, such as "interrupted", or a sentence that starts with "converged"."""
        return str(self.stop)

    @property
    def interrupted(self) -> bool:
        """Whether Ctrl-C ended the training."""
        return self.stop.reason is StopReason.INTERRUPTED

    def with_stage(self, name: str, losses: Sequence[float]) -> "History":
        """A copy with one more of the `stages`, whose losses follow those so far."""
        return replace(self, losses=(*self.losses, *losses), stages=(*self.stages, (name, len(self.losses))))

    def then(self, objective: str, losses: Sequence[float]) -> "History":
        """`with_stage`, for a stage that `objective` names too."""
        return replace(self.with_stage(objective, losses), objective=f"{self.objective} then {objective}")

    def followed_by(self, later: "History") -> "History":
        """The steps and stages of both trainings. What says how training ended is the `later` one's."""
        first_objective = later.objective.partition(" then ")[0]
        stages = [(name, len(self.losses) + steps) for name, steps in [(first_objective, 0), *later.stages]]
        return replace(
            later,
            objective=f"{self.objective} then {later.objective}",
            losses=self.losses + later.losses,
            seconds=self.seconds + later.seconds,
            failed_steps=self.failed_steps + later.failed_steps,
            stages=(*self.stages, *stages),
        )

    def to_json(self) -> dict[str, Any]:
        values = asdict(replace(self, choice=None))
        del values["stop"]
        return values | {"stop_reason": self.stop_reason, "choice": self.choice and self.choice.to_json()}

    @classmethod
    def from_json(cls, values: dict[str, Any]) -> "History":
        values = dict(values)
        values["stop"] = Stop.from_stored(values.pop("stop_reason"))
        values["losses"] = tuple(values["losses"])
        values["stages"] = tuple((name, steps) for name, steps in values.get("stages", ()))
        if values.get("choice"):
            values["choice"] = Choice.from_json(values["choice"])
        return cls(**values)
