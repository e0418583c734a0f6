"""Which starting points are descended."""

import functools
import math
from collections.abc import Callable

import torch

from torchgp.data.dataset import Dataset
from torchgp.hyperparameter import Hyperparameter
from torchgp.model.model import GPModel
from torchgp.parameters import hyperparameters_of
from torchgp.records import StopReason
from torchgp.training.objectives import Objective
from torchgp.training.run_warnings import has_failed, like_noise
from torchgp.training.runs import Run, Runs
from torchgp.training.sample import SAMPLE_ROWS, Sample
from torchgp.training.search import Candidate, finer, other_units, overlooked, search
from torchgp.training.start import Forget, Setting, Start, start_afresh, trainable_of
from torchgp.training.tying import tie

_EXTRA_SEARCHES = 2
_RESTARTS_AFTER_FAILURE = 4


class Basins:
    """Starting points are sought on one `group` of outputs, and descended on the whole `objective`."""

    def __init__(self, objective: Objective, group: Dataset, runs: Runs, tied: list[Hyperparameter]) -> None:
        self.objective = objective
        self.model = objective.model
        self.group = group
        self.runs = runs
        self.tied = tied
        self.options = runs.options
        self.seed = objective.settings.seed
        self.old = runs.checkpoints.old
        self.origin = Setting(self.model)

    def best(self, dataset: Dataset, start: Start) -> Run:
        """The lowest descent, with the model moved to its end."""
        try:
            if self.options.search and self.options.step_limit:
                self._search_and_descend(dataset, start)
            else:
                self._attempt(self.origin)
                self._restart(self.origin, range(self.options.restarts))
        except KeyboardInterrupt:  # In a search, which would leave the model at whatever it was trying.
            if self.objective.settings.ranks.size > 1:
                raise
            self.runs.interrupt(self.objective, self.origin)
        return self.runs.best()

    def _search_and_descend(self, dataset: Dataset, start: Start) -> None:
        given = [parameter for parameter in trainable_of(self.model) if parameter not in start.free]
        was_trained = any(parameter.trained for parameter in given)
        searches = search(self.model, self.group, start.free, self.seed, self.old)
        self._attempt_basins(searches)
        self._restart(searches[0][0].setting, range(self.options.restarts))
        if given and not self.runs.stopped:
            self._try_afresh(dataset, always=was_trained or not self.runs.ended)
        self._search_again(functools.partial(overlooked, plain=self.old))
        if not self.old:
            self._search_again(finer)
            self._restart_if_failed()

    def _attempt(self, setting: Setting, restart: int | None = None) -> None:
        self.runs.attempt(tie(self.objective, self.tied), setting, restart)

    def _restart(self, origin: Setting, numbers: range) -> None:
        for restart in numbers:
            self._attempt(origin, restart)

    def _attempt_basins(self, searches: list[list[Candidate]]) -> None:
        """Descend the best of each search, and those that are close to it. Few rows have more basins, and cost less."""
        rows = self.group.unique_count
        few_rows = rows <= SAMPLE_ROWS and not self.tied
        margin = 3 + 0.05 * min(rows, SAMPLE_ROWS)
        for first, *others in searches:
            rivals = [other for other in others if (other.rival or few_rows) and other.score > first.score - margin]
            for candidate in [first, *rivals[: 3 if few_rows else 1]]:
                self._attempt(candidate.setting)

    def _restart_if_failed(self) -> None:
        """A fit that is all noise has no gradient to follow."""
        if self.runs.stopped or not self.options.thorough or not has_failed(self.runs.best()):
            return
        self._search_again(other_units)
        # Under the tying prior the rows are few, and the search has scanned each column that it can.
        if not (self.runs.stopped or self.tied) and has_failed(self.runs.best()):
            self._restart(self.origin, range(self.options.restarts, _RESTARTS_AFTER_FAILURE))

    @torch.no_grad()
    def _try_afresh(self, dataset: Dataset, always: bool) -> None:
        """Given values may be in other units than the data's, or learnt on too few rows, and lead to a poor basin."""
        score_to_beat = -math.inf if always else self._score_to_beat()
        if score_to_beat == math.inf:
            return
        forget = Forget.SCALES if score_to_beat > -math.inf else Forget.TRAINING
        if self.old:
            forget = Forget.AS_OF_OLD
        elif self.runs.ended and has_failed(self.runs.best()):
            forget = Forget.PERIODS
        searches = search(self.model, self.group, start_afresh(self.model, dataset, forget).free, self.seed, self.old)
        if searches[0][0].score > score_to_beat + 1:
            self._attempt_basins(searches)

    def _score_to_beat(self) -> float:
        """Any start beats a fit that has failed, and none beats one that the user's own step limit cut short."""
        run = self.runs.best()
        if like_noise(run):
            return -math.inf
        if run.stop.reason is StopReason.STEP_LIMIT:
            return -math.inf if self.options.thorough else math.inf
        free = list(hyperparameters_of(self.model).values())
        sample = Sample(self.model, self.group, free, self.seed, plain=self.old)
        return max(sample.judge(rescale).score for rescale in (False, True))

    def _search_again(self, find_start: Callable[[GPModel, Dataset, int], Setting | None]) -> None:
        """From the end of the best descent, for as long as that leads to a better one."""
        for _ in range(_EXTRA_SEARCHES):
            best_run = self.runs.best()
            if self.runs.stopped or best_run.stop.reason is not StopReason.CONVERGED:
                return
            setting = find_start(self.model, self.group, self.seed)
            if setting is None:
                return
            self._attempt(setting)
            if self.runs.best() is best_run:
                return
