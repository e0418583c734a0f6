"""The race: every candidate starts cheaply, and only those that earn weight go on."""

import contextlib
import copy
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch

from torchgp.approximations import Vecchia
from torchgp.automatic.budget import TimeBudget
from torchgp.automatic.candidates import DEFAULT, LINEAR, Recipe, Signs, first_recipes, further_recipes
from torchgp.automatic.fitting import Trained, Trainer, glimpse
from torchgp.automatic.held_out import Answer
from torchgp.automatic.kernels import Kernels
from torchgp.automatic.nearest_rows import NearestRows
from torchgp.automatic.rounds import Round, Test
from torchgp.automatic.stacking import Stacking
from torchgp.automatic.table import Table
from torchgp.data.dataset import Dataset
from torchgp.data.targets import target_variance
from torchgp.errors import ConvergenceError, InputError, MemoryLimitError, NumericalError, TorchGPError
from torchgp.gaussian.settings import SolveSettings
from torchgp.gp import GP
from torchgp.inference.variational import initialised
from torchgp.kernels.abilities import feature_count
from torchgp.model_selection.subsets import random_subset
from torchgp.outputs import outputs_of
from torchgp.runtime.progress import bar
from torchgp.solvers import Solver
from torchgp.solvers.planning import plans
from torchgp.training.unlike_outputs import need_own_models

# A plain `TorchGPError` is none of a model's doing: it says that another rank has crashed, or is lost.
MODEL_FAILURES = InputError, ConvergenceError, NumericalError, MemoryLimitError

_FIRST_RATE = 0.3
_FURTHER_RATE = 0.12
_FIRST_STEPS = 24
_ROWS_A_FIRST_STEP = 500
_MOST_FIRST_STEPS = 80
# In nats a row.
_STILL_FALLING = 0.25
_REFIT_STEPS = 24
_ROWS_A_REFIT_STEP = 10
_MOST_REFIT_STEPS = 70
_ROWS_A_FURTHER_STEP = 60
_FURTHER_STEPS = 50, 800
_PROMISING_WEIGHT = 0.03
_FINALISTS = 2
# With more rows, each held-out one is predicted from its nearest training rows.
_EXACTLY_SCORED_ROWS = 2400
_PREDICTION_NEIGHBOURS = 100
_CAVITY_NEIGHBOURS = 20
_SIGN_ROWS = 500
_THOROUGH_ROWS = 500


@dataclass
class Entry:
    """A candidate in the race.

    Attributes:
        trained: Its latest models: one of all outputs, or one for each.
        answers: To the tests of all its rounds so far.
        final_seconds: What conditioning on all rows is expected to take.
    """

    recipe: Recipe
    trained: list[Trained] = field(default_factory=list)
    answers: list[Answer] = field(default_factory=list)
    seconds: float = 0.0
    final_seconds: float = 0.0


class Race:
    """One comparison of the candidates for a table.

    Attributes:
        entries: Those that have answered all the `tests`, by name.
        left_out: The others, each with the reason.
        scored_by_neighbours: Whether any held-out rows were predicted from their neighbours, where the end is exact.
    """

    def __init__(self, table: Table, settings: SolveSettings, budget: TimeBudget) -> None:
        self.table = table
        self.settings = settings
        self.budget = budget
        self.entries: dict[str, Entry] = {}
        self.tests: list[Test] = []
        self.left_out: list[str] = []
        self.scored_by_neighbours = False
        self._failures: list[TorchGPError] = []
        self._parts = [table.counted.outputs]

    def run(self) -> None:
        first, *later = self.table.plan.rounds
        with bar("Choosing a model", 1 + max(1, len(later)), self.settings.progress, "round") as shown:
            self._first_round(first)
            shown.update()
            if not self.entries:
                raise self._failures[0]
            if self.table.plan.on_random_rows:
                self._train_finalists(first)
            for number, held in enumerate(later, 1):
                self._drop_unpromising()
                if not self.budget.allows(sum(entry.seconds for entry in self.entries.values()) / number):
                    break
                self._later_round(held)
                shown.update()
        if not self.entries:
            raise self._failures[0]

    def stacking(self) -> Stacking:
        answers = {name: entry.answers for name, entry in self.entries.items()}
        return Stacking(self.table, self.tests, answers, self.settings.seed)

    def _first_round(self, held: Round) -> None:
        self.tests += held.tests
        for recipe in first_recipes(self.table):
            self._try(Entry(recipe), held, share=0.3)
        waiting = further_recipes(self.table, self._signs())
        for place, recipe in enumerate(waiting):
            if self.budget.allows(max(0.3, 3 * self.budget.scoring_seconds)):
                self._try(Entry(recipe), held, share=1 / min(3, 1 + len(waiting) - place))
            else:
                self.left_out.append(f"{recipe.name}, for lack of time")

    def _later_round(self, held: Round) -> None:
        earlier = {name: entry.trained for name, entry in self.entries.items()}
        for entry in list(self.entries.values()):
            self._try(entry, held, share=1 / len(self.entries))
        if held.stops_early:
            for name, entry in self.entries.items():
                entry.trained = earlier[name]
        self.tests += held.tests

    def _drop_unpromising(self) -> None:
        weights = self.stacking().weights()
        kept = {DEFAULT, LINEAR, *(name for name, weight in weights.items() if weight >= _PROMISING_WEIGHT)}
        sources = {entry.recipe.source for name, entry in self.entries.items() if name in kept}
        for name in weights:
            if name not in kept and name not in sources:
                del self.entries[name]
                self.left_out.append(f"{name}, which earned no weight")

    def _train_finalists(self, held: Round) -> None:
        """The heaviest train on, for longer the more rows and weight they have. One that fails stays as it was."""
        weights = self.stacking().weights()
        names = [name for name, weight in weights.items() if weight >= 3 * _PROMISING_WEIGHT and name != LINEAR]
        low, high = _FURTHER_STEPS
        most_steps = min(high, len(held.train) / _ROWS_A_FURTHER_STEP)
        for name in names[:_FINALISTS]:
            entry = self.entries[name]
            steps = max(low, round(most_steps * weights[name] / weights[names[0]]))
            if self.budget.allows(3 * self.budget.scoring_seconds):
                began = self.budget.elapsed
                with contextlib.suppress(*MODEL_FAILURES), self.on_all_ranks():
                    trained = self._trained_on(entry, self.table.counted.take(held.train), steps, share=0.5)
                    entry.answers = self._answers(trained, held.tests)
                    entry.trained = trained
                entry.seconds += self.budget.elapsed - began

    def refitted(self, entry: Entry, share: float) -> list[Trained]:
        """Trained on the held-out rows too, if the time allows."""
        if not self.budget.allows(entry.seconds / len(self.table.plan.rounds)):
            return entry.trained
        dataset = self.table.counted
        if entry.recipe.joint or (entry.recipe.searched and self.table.rows <= _THOROUGH_ROWS):
            return self._started(entry.recipe, dataset, share, thorough=True)
        steps = min(_MOST_REFIT_STEPS, max(_REFIT_STEPS, self.table.rows // _ROWS_A_REFIT_STEP))
        steps = max(steps, min(_FURTHER_STEPS[1], self.table.rows // _ROWS_A_FURTHER_STEP))
        return self._trained_on(entry, dataset, steps, share)

    # One candidate.

    def _try(self, entry: Entry, held: Round, share: float) -> None:
        """One round, in a `share` of the time that remains. One that fails a round is out."""
        name = entry.recipe.name
        began = self.budget.elapsed
        try:
            with self.on_all_ranks():  # All ranks must leave out the same candidates.
                entry.trained = self._started(entry.recipe, self.table.counted.take(held.train), share)
                entry.final_seconds = entry.final_seconds or self._conditioning_seconds(entry.trained)
                entry.answers += self._answers(entry.trained, held.tests)
        except MODEL_FAILURES as error:
            self._failures.append(error)
            self.left_out.append(f"{name}, which failed: {str(error).rstrip('.')}")
            self.entries.pop(name, None)
            return
        entry.seconds += self.budget.elapsed - began
        self.budget.conditioning_seconds = max(self.budget.conditioning_seconds, 1.2 * entry.final_seconds)
        self.entries[name] = entry

    def _quietly(self, solver: Solver | None) -> SolveSettings:
        return replace(self.settings, solver=solver, progress=False)

    def _trainer(self, dataset: Dataset, share: float) -> Trainer:
        return Trainer(dataset, self._quietly(solver=None), self.budget.deadline(share))

    def _started(self, recipe: Recipe, dataset: Dataset, share: float, thorough: bool = False) -> list[Trained]:
        """The first default that trains decides whether each output needs models of its own."""
        if recipe.source is not None:
            return self._derived(recipe, self.entries.get(recipe.source), dataset)
        parts = [dataset.outputs] if recipe.joint else self._parts
        trained = []
        for place, outputs in enumerate(parts):
            trainer = self._trainer(dataset.columns(outputs), share / (len(parts) - place))
            earlier = {name: entry.trained[place].gp for name, entry in self.entries.items() if not entry.recipe.joint}
            seed = self.settings.seed
            kernels = Kernels(self.table, trainer.dataset, seed, earlier.get(DEFAULT), earlier.get(LINEAR))
            gp = recipe.build(kernels)
            if recipe.searched:
                trained.append(trainer.fit(gp, thorough))
            else:
                trainer.initialize(gp)
                kernels.start(gp)
                trained.append(self._first_descent(trainer, gp, recipe.effort))
            if trained[-1].history.interrupted:  # Half a model must not be compared with whole ones.
                raise KeyboardInterrupt
        is_first = recipe.name == DEFAULT and not self.entries and len(parts) == 1
        if is_first and need_own_models(trained[0].gp, dataset, self.settings.seed):
            self._parts = [[output] for output in dataset.outputs]
            return self._started(recipe, dataset, share)
        return trained

    def _first_descent(self, trainer: Trainer, gp: GP, effort: float) -> Trained:
        """Where there is little noise it has far to go, and so a small table's goes on once if it is still falling."""
        steps = max(_FIRST_STEPS, min(_MOST_FIRST_STEPS, len(trainer.dataset.x) // _ROWS_A_FIRST_STEP))
        rate = _FIRST_RATE * (_FIRST_STEPS / steps) ** 0.4  # A longer one goes as far in steps that stray less.
        steps = round(effort * steps)
        trained = trainer.anneal(gp, steps, rate, finish=False)
        if self.table.plan.refits and _late_gain(trained.history.losses) > _STILL_FALLING:
            return trainer.go_on(trained, steps, rate / 2)
        return trained

    def _derived(self, recipe: Recipe, source: Entry | None, dataset: Dataset) -> list[Trained]:
        if source is None:
            raise NumericalError(f"It needs {recipe.source!r}.")
        settings = self._quietly(self._scoring_solver(source.trained, len(dataset.x)))
        kernels = Kernels(self.table, dataset, self.settings.seed, source=glimpse(source.trained, dataset, settings))
        return [Trained(recipe.build(kernels), source.trained[0].history)]

    def _trained_on(self, entry: Entry, dataset: Dataset, steps: int, share: float) -> list[Trained]:
        if entry.recipe.joint or entry.recipe.source:
            return entry.trained
        further = []
        for place, (earlier, outputs) in enumerate(zip(entry.trained, self._parts, strict=True)):
            trainer = self._trainer(dataset.columns(outputs), share / (len(self._parts) - place))
            copied = Trained(copy.deepcopy(earlier.gp), earlier.history)
            further.append(trainer.go_on(copied, round(steps * entry.recipe.effort), _FURTHER_RATE))
        return further

    @torch.no_grad()
    def _answers(self, trained: Sequence[Trained], tests: Sequence[Test]) -> list[Answer]:
        began = self.budget.elapsed
        answers = []
        for _, fold in tests:
            settings = self._quietly(self._scoring_solver(trained, len(fold.train)))
            test = self.table.counted.take(fold.test)
            posterior = glimpse(trained, self.table.counted.take(fold.train), settings)
            prediction = posterior.predict(test.x, known_noise_variance=test.known_noise_variance)
            if not (prediction.mean.isfinite().all() and prediction.observed_variance.isfinite().all()):
                raise NumericalError("Its predictions of held-out rows are not finite.")
            answers.append(Answer(prediction))
        self.budget.scoring_seconds = max(self.budget.scoring_seconds, self.budget.elapsed - began)
        return answers

    def _scoring_solver(self, trained: Sequence[Trained], rows: int) -> Solver | None:
        """An approximation that the user named is scored as itself."""
        if self.settings.approximate:
            return self.settings.solver
        gp = trained[0].gp
        passes = 1 if gp.likelihood.conjugate else 2
        if passes * rows <= _EXACTLY_SCORED_ROWS or is_low_rank(trained, self.table) or gp.layout != "shared":
            return None
        self.scored_by_neighbours = True
        if gp.likelihood.conjugate:
            return NearestRows(prediction_neighbours=_PREDICTION_NEIGHBOURS)
        return Vecchia(_CAVITY_NEIGHBOURS, _PREDICTION_NEIGHBOURS)

    @torch.no_grad()
    def _conditioning_seconds(self, trained: Sequence[Trained]) -> float:
        """An estimate. This raises if the solver or the memory limit does not suit the model."""
        gp = trained[0].gp
        outputs = outputs_of(gp)
        outputs.check_settings(self.settings)
        dataset = self.table.dataset if len(trained) == 1 else self.table.dataset.columns(self._parts[0])
        groups = [replace(group, dataset=initialised(gp, group.dataset)) for group in outputs.groups(gp, dataset)]
        systems = (self.settings.system(group.problem(), variances=0) for group in groups)
        return len(trained) * sum(plans(system, self.settings.solver)[0].seconds for system in systems)

    @torch.no_grad()
    def _signs(self) -> Signs:
        """From some of the rows. Outputs are judged one by one."""
        if DEFAULT not in self.entries:
            return Signs()
        dataset = self.table.counted
        present = dataset.take(~dataset.y.isnan().all(1))
        some = present.take(random_subset(present, _SIGN_ROWS, self.settings.seed))
        try:
            with self.on_all_ranks():
                posterior = glimpse(self.entries[DEFAULT].trained, some, self._quietly(solver=None))
                means = posterior.leave_one_out().mean.reshape(some.y.shape)
        except MODEL_FAILURES:
            return Signs()
        found = [
            Signs.of(some.x[rows], y[rows], mean[rows], self.table.plan.on_random_rows)
            for y, mean, rows in zip(some.y.T, means.T, ~some.y.isnan().T, strict=True)
        ]
        held_out = self.entries[DEFAULT].answers[0].prediction.mean
        y = dataset.y[self.tests[0].fold.test]
        unexplained = ((y - held_out.reshape(y.shape)).square().nanmean(0) / target_variance(dataset.y)).amax().item()
        return Signs(
            uneven=any(signs.uneven for signs in found),
            skewed=any(signs.skewed for signs in found),
            heavy_tailed=any(signs.heavy_tailed for signs in found),
            unexplained=unexplained,
        )

    def on_all_ranks(self) -> contextlib.AbstractContextManager[None]:
        return self.settings.ranks.together(self.table.dataset.x.device)


def _late_gain(losses: Sequence[float]) -> float:
    """From the second quarter of the steps to the last."""
    _, second, _, last = np.array_split(losses, 4)
    return float(second.mean() - last.mean()) if len(last) else 0.0


def is_low_rank(trained: Sequence[Trained], table: Table) -> bool:
    return feature_count(trained[0].gp.kernel, table.dataset.x.shape[1]) is not None
