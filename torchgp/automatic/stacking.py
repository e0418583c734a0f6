"""The candidates' weights, from their predictions of held-out rows.

A mixture's squared error and its CRPS are both quadratic in the weights w: each row's loss is wᵀ M w. So the best
weights solve a small least-squares problem. It is solved for many bootstrap draws of the rows, and the solutions are
averaged, so that few rows give even weights and many give sharp ones.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy import optimize
from torch import Tensor

from torchgp.automatic.held_out import Answer
from torchgp.automatic.rounds import Test
from torchgp.automatic.table import Table
from torchgp.data.targets import fences
from torchgp.model_selection.splitters import Situation

LEAST_WEIGHT = 0.05
# Beside the squared error's 1. The CRPS sees the shape, and outliers do not sway it, but it prefers medians to means.
_CRPS_IMPORTANCE = 0.3
# A candidate's CRPS, and its squared error, over the best one's.
_FAR_WORSE = 1.5
_WORSE = 1.2
_NARROWEST = 0.15
# Beside interpolation's 1.
_SIDE_IMPORTANCE = 0.5
_DRAWS = 40
# The pull towards even weights, as a loss of one row.
_PULL = 0.3
# No error counts as more than so many times this quantile of the others.
_CAP = 3.0
_CAPPED_QUANTILE = 0.98


@dataclass(frozen=True)
class _Losses:
    """Of one situation: the `matrices` M (m, K, K) of the held-out `rows`, whose `units` err together."""

    rows: np.ndarray
    units: np.ndarray
    matrices: np.ndarray


class Stacking:
    """Each candidate has an answer to each of the `tests`. Losses are in units of the best candidate's."""

    def __init__(self, table: Table, tests: Sequence[Test], answers: Mapping[str, Sequence[Answer]], seed: int) -> None:
        self.names = list(answers)
        self._seed = seed
        self._losses = []
        for situation in dict.fromkeys(test.situation for test in tests):
            places = [place for place, test in enumerate(tests) if test.situation is situation]
            rows = np.concatenate([tests[place].fold.test for place in places])
            by_candidate = [[answers[name][place] for place in places] for name in self.names]
            is_side = situation is not Situation.INTERPOLATION
            importance = _SIDE_IMPORTANCE if is_side else 1.0
            if is_side and table.plan.on_random_rows:
                importance /= 2  # Its rows are few.
            matrices = importance * _matrices(table, rows, by_candidate, are_tied=is_side).cpu().numpy()
            units = np.unique(table.plan.scheme(situation).units[rows], return_inverse=True)[1]
            self._losses.append(_Losses(rows, units, matrices))

    def loss(self, weights: Mapping[str, float]) -> float:
        """Over that of a candidate that was the best by every measure."""
        matrix = np.sum([losses.matrices.mean(0) for losses in self._losses], axis=0)
        vector = np.array([weights.get(name, 0.0) for name in self.names])
        return float(vector @ matrix @ vector / matrix.diagonal().min())

    def weights(self, names: Sequence[str] | None = None, without: Sequence[int] = ()) -> dict[str, float]:
        """Of these candidates or of all, the heaviest first, from all the held-out rows but those in `without`."""
        return self._solved(self._draws(without), names or self.names)

    def _draws(self, without: Sequence[int] = ()) -> np.ndarray:
        """(draws, K, K), the sum over the situations of the mean M, with the pull."""
        random = np.random.default_rng(self._seed)
        total = np.zeros((_DRAWS, len(self.names), len(self.names)))
        count = 0
        for losses in self._losses:
            kept = ~np.isin(losses.rows, without)
            if kept.any():
                shares = random.exponential(size=(_DRAWS, losses.units.max() + 1))[:, losses.units[kept]]
                total += np.tensordot(shares / shares.sum(1, keepdims=True), losses.matrices[kept], 1)
                count = max(count, len(np.unique(losses.units[kept])))
        return total + _PULL / max(count, 1) * np.eye(len(self.names))

    def _solved(self, draws: np.ndarray, names: Sequence[str]) -> dict[str, float]:
        places = [self.names.index(name) for name in names]
        weights = np.mean([_least_on_simplex(matrix[np.ix_(places, places)]) for matrix in draws], axis=0)
        return {names[place]: float(weights[place]) for place in np.argsort(-weights, kind="stable")}

    def members(self, prices: Mapping[str, float], most: int) -> dict[str, float]:
        """The weights of at most so many candidates, each of which takes more than its price off the `loss`."""
        draws = self._draws()
        weights = self._solved(draws, list(prices))
        while len(weights) > 1:
            *heavier, lightest = weights
            if weights[lightest] < LEAST_WEIGHT:
                weights = self._solved(draws, heavier)
                continue
            if len(weights) <= most and not any(prices[name] for name in weights):
                break
            rests = {name: self._solved(draws, [other for other in weights if other != name]) for name in weights}
            worth = {name: self.loss(rest) - self.loss(weights) - prices[name] for name, rest in rests.items()}
            least = min(worth, key=worth.__getitem__)
            if len(weights) <= most and (worth[least] > 0 or not prices[least]):
                break
            weights = rests[least]
        return weights


def _least_on_simplex(matrix: np.ndarray) -> np.ndarray:
    """The v ≥ 0 with the least vᵀ M v + (Σ v − 1)² is in proportion to it."""
    sizes = np.sqrt(matrix.diagonal() / matrix.diagonal().min())
    values, vectors = np.linalg.eigh(matrix / matrix.diagonal().min() / np.outer(sizes, sizes))
    design = np.vstack([np.sqrt(values.clip(0))[:, None] * vectors.T, 1 / sizes])
    solution = optimize.nnls(design, np.eye(len(design))[-1], maxiter=50 * len(sizes))[0] / sizes
    return solution / solution.sum()


def _matrices(table: Table, rows: np.ndarray, by_candidate: Sequence[Sequence[Answer]], are_tied: bool) -> Tensor:
    """(m, K, K). Each output counts alike. `are_tied` says that errors go together, as within a group."""
    y = table.counted.y[rows]
    means = torch.stack([torch.cat([answer.prediction.mean for answer in answers]) for answers in by_candidate], -1)
    means = table.support.clamp(means.reshape(*y.shape, -1))
    atoms = [table.support.clamp(torch.cat([answer.atoms for answer in answers])) for answers in by_candidate]
    y = capped(y, means, table.counted.y)
    errors = y[..., None] - means
    weights = table.weights(rows)[:, None, None, None]
    squared = weights * errors[..., :, None] * errors[..., None, :]

    misses = [(values - y[..., None]).abs().mean(-1) for values in atoms]
    energy = torch.empty_like(squared)
    for first, second in itertools.combinations_with_replacement(range(len(atoms)), 2):
        apart = (atoms[first][..., :, None] - atoms[second][..., None, :]).abs().mean((-2, -1))
        energy[..., first, second] = energy[..., second, first] = (misses[first] + misses[second] - apart) / 2
    # Where a row can be predicted closely, a wide interval is a large loss. The best candidate says where that is.
    best = energy.diagonal(dim1=-2, dim2=-1).nansum((0, 1)).argmin()
    widths = torch.stack(atoms)[best].std(-1)
    widths = widths.maximum(_NARROWEST * widths.mean(0)).clamp(min=1e-150)
    energy = _relative(weights * energy / widths[..., None, None])
    # The CRPS hardly minds a light member that is far too wide, though its tails become the mixture's.
    alone = (energy.diagonal(dim1=-2, dim2=-1).mean(0) / _FAR_WORSE).clamp(min=1)
    crps = (energy + alone[:, :, None] * alone[:, None, :]) / 2
    squared = _relative(squared)
    if are_tied:
        # That a far worse candidate's errors cancel the others' is then chance. Q-aggregation charges it for its own.
        excess = (squared.diagonal(dim1=-2, dim2=-1).mean(0) - _WORSE).clamp(min=0)
        squared = squared + (excess[:, :, None] + excess[:, None, :]) / 2
    return (squared + _CRPS_IMPORTANCE * crps).mean(1)


def _relative(losses: Tensor) -> Tensor:
    """(m, T, K, K), with 0 for NaN, and scaled so that the best candidate's mean over the rows is 1."""
    losses = losses.nan_to_num(0.0)
    means = losses.diagonal(dim1=-2, dim2=-1).mean(0)
    best = means.amin(-1).maximum(1e-12 * means.amax(-1))
    return (losses / best[:, None, None]).where(best[:, None, None] > 0, 1.0)


def capped(y: Tensor, means: Tensor, all_y: Tensor) -> Tensor:
    """The targets (m, T), none of them very far from all the `means` (m, T, K). One typo must not choose the model."""
    low, high = fences(all_y)
    sizes = (y[..., None] - means).abs().masked_fill(((y < low) | (y > high))[..., None], torch.nan)
    cap = _CAP * sizes.nanquantile(_CAPPED_QUANTILE, dim=0).amin(-1).nan_to_num(torch.inf)
    return y.clamp(means.amin(-1) - cap, means.amax(-1) + cap)
