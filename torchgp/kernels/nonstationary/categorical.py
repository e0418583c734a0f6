"""A learnt covariance between the levels of a category."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchgp.errors import InputError
from torchgp.hyperparameter import Value
from torchgp.inputs import as_inputs, check_count
from torchgp.kernels.base import Kernel
from torchgp.kernels.random_functions import Functions, waves
from torchgp.operators.covariance import Tiles
from torchgp.operators.distances import SMALLEST, Index, take
from torchgp.operators.fused.symbols import Symbol, Tape
from torchgp.priors import Normal
from torchgp.runtime.randomness import Random

_CODE_STEP = 2.0**-10


def _keys(x: Tensor) -> Tensor:
    """One number for each row, which for one column is that column."""
    parts = (column * math.exp(math.sin(place)) for place, column in enumerate(x.detach().unbind(-1)))
    return functools.reduce(torch.add, parts)


class Categorical(Kernel):
    """A learnt correlation between levels, which are numbers that only name a category.

    k(a, b) = variance · (shared + wₐ · w_b + [a = b]) / (sₐ s_b), with sₐ² = shared + |wₐ|² + 1. So `shared` is what
    all levels have in common, and the `loadings` w make some alike and others opposed. A level that training did not
    see has no loadings, and so gets a wide prediction. Several columns are one category, as the indicators of a one-hot
    code are; for two categories, multiply or add two kernels.

    Args:
        rank: The length of each level's loadings, which have a standard normal prior. With 0 all levels are alike.
        shared: At least 0.
        levels: The known levels, one a row; unset, those of the training rows.
        loadings: Levels x rank.
    """

    batched = takes_any_row = True
    derivatives = 0
    _unprinted = ("levels", "loadings")

    def __init__(
        self,
        *,
        rank: int = 2,
        shared: Value = None,
        levels: Sequence[Any] | None = None,
        loadings: Value = None,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        check_count("rank", rank, 0)
        self.rank = rank
        self.declare("shared", shared, sign="non-negative")
        self.declare("levels", None if levels is None else as_inputs(levels), shape="any", sign="any", default=0.0)
        self.declare("loadings", loadings, shape="any", sign="any", default=0.0)
        self.hyperparameters["levels"].hold()
        self.hyperparameters["loadings"].default_prior = Normal(0.0, 1.0)
        if levels is not None and len(_keys(self.levels).unique()) < len(self.levels):
            raise InputError("A Categorical's levels must all differ.")

    def learn_inputs(self, x: Tensor) -> None:
        if not (self.hyperparameters["levels"].unset and len(x)):
            return
        levels = x.detach().unique(dim=0)
        loadings = self.hyperparameters["loadings"]
        are_new = not torch.equal(levels, self.hyperparameters["levels"].start)
        if are_new and loadings.suggested:  # They were learnt for other levels.
            loadings.restart(loadings.start.new_zeros(()))
            loadings.given = loadings.suggested = loadings.trained = False
        self.hyperparameters["levels"].assign(levels)

    def check_inputs(self, x: Tensor) -> None:
        levels = self.hyperparameters["levels"].raw.shape
        loadings = self.hyperparameters["loadings"].raw.shape
        if levels and levels[1] != x.shape[-1]:
            raise InputError(f"Categorical's levels have {levels[1]} column(s), but it sees {x.shape[-1]}.")
        if loadings and (len(loadings) != 2 or loadings[:1] != levels[:1]):
            raise InputError("Categorical's loadings need a row for each of its levels.")

    def suggest_start(self, x: Tensor, y: Tensor) -> None:
        self.hyperparameters["shared"].suggest(1.0)
        if self.rank:  # Loadings of 0 have no gradient.
            self.hyperparameters["loadings"].suggest(0.3 * Random(0, x.device).normal(len(self.levels), self.rank))

    def _parts(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Each row's features (..., n, 1 + rank), and the size of its level's own part (..., n, 1)."""
        shared = self.shared
        loadings = self.loadings
        keys = _keys(x)
        features = (shared.sqrt() if shared > 0 else shared).expand(*keys.shape, 1)
        if loadings.ndim:
            known, order = _keys(self.levels).sort()
            places = torch.searchsorted(known, keys.contiguous()).clamp(max=len(known) - 1)
            features = torch.cat([features, loadings[order[places]] * (known[places] == keys)[..., None]], -1)
        specific = (1 + features.square().sum(-1, keepdim=True)).rsqrt()
        return features * specific, specific

    def unit_tiles(self, x1: Tensor, x2: Tensor, dtype: torch.dtype) -> Tiles:
        a, specific_a = self._parts(x1)
        b, specific_b = self._parts(x2)
        key_a = _keys(x1)[..., None]
        key_b = _keys(x2)[..., None]

        def tile(rows: Index, columns: Index) -> Tensor:
            same = take(key_a, rows) == take(key_b, columns).mT
            return take(a, rows) @ take(b, columns).mT + same * take(specific_a, rows) * take(specific_b, columns).mT

        return tile

    def unit_symbol(self, x1: Tensor, x2: Tensor, tape: Tape) -> Symbol:
        a, specific_a = self._parts(x1)
        b, specific_b = self._parts(x2)
        keys = _keys(x1), _keys(x2)
        if tape.dtype == torch.float64:
            same = tape.pairing("absolute_distance", *(side[..., None] for side in keys)) < SMALLEST[tape.dtype]
        else:  # Numbered afresh, so that float32 tells any two levels apart.
            known = torch.cat([side.flatten() for side in keys]).unique()
            codes = (_CODE_STEP * torch.searchsorted(known, side.contiguous()).double()[..., None] for side in keys)
            same = tape.pairing("squared_distance", *codes) < _CODE_STEP**2 / 2
        return tape.pairing("dot", a, b) + tape.pairing("dot", specific_a, specific_b).where(same, 0)

    def unit_diagonal(self, x: Tensor) -> Tensor:
        return x.new_ones(x.shape[:-1])

    def unit_coordinates(self, x: Tensor) -> Tensor:
        """A level's own part points in a direction that is as good as random."""
        features, specific = self._parts(x)
        turns = _keys(x)[..., None] * x.new_tensor([1e3, 1e4, 1e5]) * math.e
        return torch.cat([features, specific * turns.cos() / math.sqrt(3), specific * turns.sin() / math.sqrt(3)], -1)

    def unit_random_functions(self, x: Tensor, count: int, random: Random) -> Functions:
        """Waves far shorter than the gap between two levels are independent between them."""
        keys = _keys(x).unique()
        gap = keys.diff().min().item() if len(keys) > 1 else 1.0
        weights = random.normal(count, self._parts(x[:1])[0].shape[-1])
        white = waves(1e4 / gap * random.normal(count, 1), lambda rows: (_keys(rows) - keys[0])[:, None], random)

        def values(rows: Tensor) -> Tensor:
            features, specific = self._parts(rows)
            return weights @ features.T + white(rows) * specific.T

        return values
