"""Posterior samples: joint ones at given rows, and functions."""

from typing import Any

import torch
from torch import Tensor

from torchgp.data.row_values import Given
from torchgp.gaussian.sampling import Paths
from torchgp.inputs import Data
from torchgp.posterior.joint import joint_of_group
from torchgp.posterior.new_rows import read_uncertain_rows, read_values
from torchgp.posterior.state import PosteriorState
from torchgp.runtime.randomness import Random

_BYTES_A_ROW_AND_PATH = 8 * 16


def joint_samples(state: PosteriorState, x: Data, count: int, seed: int | None, given: Given) -> Tensor:
    """`Posterior.sample`."""
    random = Random(state.seed(seed), state.device)
    rows = read_uncertain_rows(state, x)
    row_data = read_values(state, rows.x, given)
    draws = []
    for group in state.groups:
        mean, covariance = joint_of_group(state, group, rows.x)
        draws.append(group.joint_samples(mean, covariance, count, random))
    f = rows.with_added_errors(state.join(draws).to(rows.x.device), random.normal)
    return state.likelihood.samples(f, row_data, random)


class SampleFunctions:
    """What `Posterior.sample_functions` returns. A pickle holds the posterior and the seed, and solves again."""

    def __init__(self, state: PosteriorState, count: int, seed: int, features: int) -> None:
        self._state = state
        self._count = count
        self._seed = seed
        self._features = features
        with torch.no_grad():
            self._paths = state.surviving_oom(self._solve)

    def _solve(self) -> list[Paths]:
        random = Random(self._seed, self._state.device)
        paths = []
        for group in self._state.groups:
            system = group.latent.system
            size = _BYTES_A_ROW_AND_PATH * system.rows * self._count * len(group.outputs)
            system.require(size, f"{self._count:,} sample functions", "Draw fewer at a time.")
            paths.append(group.sample_paths(self._count, self._features, random))
        return paths

    def __call__(self, x: Data) -> Tensor:
        state = self._state
        with state.on_solving_ranks():
            rows = read_uncertain_rows(state, x)
        terms = self._count * len(state.order) * self._features
        f = state.map_rows(lambda batch: state.join(paths(batch) for paths in self._paths), rows.x, more=terms)
        return state.likelihood.response(rows.with_added_errors(f.movedim(0, 1), self._normals))

    def _normals(self, count: int, rows: int, *outputs: int) -> Tensor:
        """A path is a function of the row alone, so all its strange rows err by one draw."""
        return Random(self._seed + 1, self._state.device).normal(count, 1, *outputs)

    def __reduce__(self) -> tuple[Any, ...]:
        return SampleFunctions, (self._state, self._count, self._seed, self._features)
