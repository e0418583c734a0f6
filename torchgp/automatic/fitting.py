"""How `auto` trains a candidate without conditioning it. All its uses of the trainer's inner steps are here."""

import functools
import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Literal, NamedTuple

import torch

from torchgp.approximations import Vecchia
from torchgp.data.dataset import Dataset
from torchgp.data.targets import fences
from torchgp.gaussian.settings import SolveSettings
from torchgp.gp import GP
from torchgp.inference.infer import adapt, check, infer
from torchgp.inference.variational import initialised, refined
from torchgp.kernels.abilities import feature_count
from torchgp.model_selection.subsets import random_subset
from torchgp.outputs import outputs_of
from torchgp.posterior.posterior import Posterior
from torchgp.posterior.state import PosteriorState
from torchgp.records import History
from torchgp.training.annealing import Stage, anneal
from torchgp.training.checkpoints import Checkpoints
from torchgp.training.held_neighbours import HeldNeighbours, SmallGroups
from torchgp.training.inducing_points import Moved, move_points
from torchgp.training.objectives import FullLikelihood, Objective
from torchgp.training.options import Training
from torchgp.training.start import start_from_data
from torchgp.training.ties import noise_floor
from torchgp.training.trainer import train
from torchgp.training.tying import tied_lengthscales

# As a share of the targets' variance.
_NOISE_FLOOR = 1e-6
# In unique inputs. Up to the first, every step is exact. Up to the second, the last ones are.
_EXACT_INPUTS = 350
_EXACTLY_FINISHED_INPUTS = 800
_BATCH_ROWS = 512
_GROUPED_BATCH_ROWS = 384
_NEIGHBOURS = 24
_GROUP_NEIGHBOURS = 64
# With this many unique inputs, the final solve costs far more than training, and groups get twice the neighbours.
_MANY_INPUTS = 10_000
# Single rows tell most in a step while the kernel changes fast, which is in so many steps from its start.
_SINGLE_ROW_STEPS = 24
_PHASE_STEPS = 12
_GROUPED_PHASE_STEPS = 30
_MOST_PHASES = 6
# Where at least this share of the inputs differ, minibatches take the equal ones as rows of their own.
_MOSTLY_UNIQUE = 0.5
_PASSES_A_PHASE = 2
_ROUGH_PASSES = 4
# A pass seeks every row's neighbours, so a model that needs passes trains on at most so many rows.
_MOST_REFINED_ROWS = 8000
_SEARCH_STEPS = 30
_FEATURES_AT_FULL_BATCH = 40


class Trained(NamedTuple):
    """A model of the encoded columns, which may be of one of the outputs alone."""

    gp: GP
    history: History


class Phase(NamedTuple):
    """So many steps on one objective. Each phase finds its neighbours anew, and refines any weights of the rows."""

    objective: Literal["full", "neighbours", "groups"]
    steps: int


class _RowsApart(Dataset):
    """Merging replicates reads all rows in every step. Apart, a step reads its minibatch alone."""

    @functools.cached_property
    def replicates(self) -> None:
        return None


@dataclass(frozen=True)
class Trainer:
    """Trains on one `dataset`, until a `deadline` on the monotonic clock."""

    dataset: Dataset
    settings: SolveSettings
    deadline: float = math.inf

    @functools.cached_property
    def _inputs(self) -> int:
        return max(output.unique_count for output in self.dataset.by_gaps())

    def _minibatches(self, rows: int) -> Training:
        """Of so many rows, or fewer on a wide table."""
        share = min(1, max(0.1, _FEATURES_AT_FULL_BATCH / self.dataset.x.shape[1]))
        group_neighbours = _GROUP_NEIGHBOURS * (2 if self._inputs >= _MANY_INPUTS else 1)
        return Training(neighbours=_NEIGHBOURS, batch_size=round(share * rows), group_neighbours=group_neighbours)

    def fit(self, gp: GP, thorough: bool) -> Trained:
        """As `GP.fit` does. Unless it is to be `thorough`, the descents are short."""
        options = Training()
        if not thorough:
            is_exact = self._inputs <= _EXACT_INPUTS or gp.layout != "shared"
            objective: Literal["auto", "neighbours"] = "auto" if is_exact else "neighbours"
            options = Training(objective, _SEARCH_STEPS, tolerance=1e-3, group_neighbours=0)
        if self.deadline < math.inf:
            options = replace(options, time_limit=max(1e-3, self.deadline - time.monotonic()))
        gp.to(self.dataset.x.device).eval()
        adapt(gp, self.dataset)
        return Trained(gp, train(gp, self.dataset, self.settings, options).history)

    def initialize(self, gp: GP) -> None:
        """Give the hyperparameters their shapes and starting values. Under heavy tails, gross targets have no say."""
        gp.to(self.dataset.x.device).eval()
        check(gp, self.dataset)
        adapt(gp, self.dataset)
        start_from_data(gp, self._for_start(gp))

    def _for_start(self, gp: GP) -> Dataset:
        if gp.likelihood.conjugate or gp.likelihood.discrete:
            return self.dataset
        low, high = self.dataset.y.nanquantile(self.dataset.y.new_tensor([0.05, 0.95]), dim=0)
        return replace(self.dataset, y=self.dataset.y.clamp(low, high)) if (low < high).all() else self.dataset

    def anneal(self, gp: GP, steps: int, rate: float, finish: bool) -> Trained:
        """So many steps, at a falling `rate`. With `finish`, they go on from an earlier training."""
        dataset = self.dataset
        if not gp.likelihood.conjugate:
            dataset = dataset.take(random_subset(dataset, _MOST_REFINED_ROWS, self.settings.seed))
        groups = [initialised(gp, group.dataset) for group in outputs_of(gp).groups(gp, dataset)]
        by_neighbours = self.settings if self._inputs <= _EXACT_INPUTS else replace(self.settings, solver=Vecchia())

        def objective(name: str, number: int) -> Objective:
            groups[:] = [refined(gp, group, by_neighbours, _PASSES_A_PHASE) for group in groups]
            if name == "full":
                return FullLikelihood(gp, list(groups), self.settings)
            settings = replace(self.settings, seed=self.settings.seed + number)
            sampled = [_for_minibatches(group) for group in groups]
            if name == "neighbours":
                return HeldNeighbours(gp, sampled, settings, self._minibatches(_BATCH_ROWS))
            return SmallGroups(gp, sampled, settings, self._minibatches(_GROUPED_BATCH_ROWS))

        phases = self._phases(gp, steps, finish)
        stages = [
            Stage(functools.partial(objective, phase.objective, number), phase.steps)
            for number, phase in enumerate(phases)
        ]
        with torch.no_grad():
            first = gp.problem(groups[0])
            targets = first.y[:, 0] / first.scales[0]
            least_noise = _NOISE_FLOOR * targets.clamp(*fences(targets)).var().item()
        tied = tied_lengthscales(gp, self._inputs * len(self.dataset.outputs))
        with noise_floor(gp, groups, least_noise):
            return Trained(gp, anneal(stages, rate, least_noise, tied, self.deadline))

    def go_on(self, earlier: Trained, steps: int, rate: float) -> Trained:
        """`anneal`, with the `earlier` history before its own."""
        gp, history = self.anneal(earlier.gp, steps, rate, finish=True)
        return Trained(gp, earlier.history.followed_by(history))

    def _phases(self, gp: GP, steps: int, finish: bool) -> Sequence[Phase]:
        has_features = feature_count(gp.kernel, self.dataset.x.shape[1]) is not None
        if self._inputs <= _EXACT_INPUTS or has_features:
            return _split("full", steps, steps if gp.likelihood.conjugate else _PHASE_STEPS)
        single = 0 if finish else min(steps, _SINGLE_ROW_STEPS)
        exact = steps // 4 if finish and self._inputs <= _EXACTLY_FINISHED_INPUTS else 0
        longest = max(_GROUPED_PHASE_STEPS, steps // _MOST_PHASES)
        return [
            *_split("neighbours", single, _PHASE_STEPS),
            *_split("groups", steps - single - exact, longest),
            *_split("full", exact, longest),
        ]

    def move_points(self, trained: Trained) -> Moved:
        """Any inducing points of the settings. The hyperparameters stay as they were scored."""
        gp = trained.gp
        time_left = self.deadline - time.monotonic()
        if time_left <= 0 or not self.settings.approximate:
            return Moved(None, trained.history)
        options = Training(time_limit=None if time_left == math.inf else time_left)
        groups = [initialised(gp, group.dataset) for group in outputs_of(gp).groups(gp, self.dataset)]
        history = replace(trained.history, seconds=0.0)
        return move_points(gp, groups, self.settings, options, history, Checkpoints(), noise_floor=None)


def glimpse(trained: Sequence[Trained], dataset: Dataset, settings: SolveSettings) -> Posterior:
    """A posterior that is asked once. It spares a copy of each model, and any variational inference stops early."""
    parts = [dataset] if len(trained) == 1 else [dataset.columns([output]) for output in dataset.outputs]
    pairs = zip(trained, parts, strict=True)
    groups = [group for (gp, _), part in pairs for group in infer(gp, part, settings, 1 / len(parts), _ROUGH_PASSES)]
    return Posterior(PosteriorState([gp for gp, _ in trained], dataset, groups, settings))


def _for_minibatches(group: Dataset) -> Dataset:
    if group.unique_count < _MOSTLY_UNIQUE * len(group.x):
        return group
    return _RowsApart(**{field.name: getattr(group, field.name) for field in fields(group)})


def _split(objective: Literal["full", "neighbours", "groups"], steps: int, longest: int) -> list[Phase]:
    count = math.ceil(steps / longest)
    return [Phase(objective, math.ceil(steps / count)) for _ in range(count)]
