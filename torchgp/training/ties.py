"""Equal targets. The likelihood grows without bound as the noise shrinks around them, but they seldom mean no noise.

Either a row was copied, and then it counts once; or the targets are rounded, and then the noise is at least the
rounding's.
"""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchgp.data.copies import equal_rows
from torchgp.data.dataset import Dataset
from torchgp.data.replicates import Replicates, unique_index
from torchgp.data.row_values import OBSERVATION, SAMPLE_WEIGHT
from torchgp.likelihoods.censored import censored_rows
from torchgp.likelihoods.sites import weights_of
from torchgp.model.model import GPModel

# A tie is taken for a copy if the probability of that is at least this.
_SURE = 0.95
_FLOORED_ROWS = 512
_SHARPNESS = 8.0


def _mislead(model: GPModel, dataset: Dataset) -> bool:
    """Whether copies would, if they all counted. They cannot collapse a noise that the user has settled."""
    is_noise_free = not model.noise_variance.any() and dataset.known_noise_variance is None
    return model.noise_level.trainable or is_noise_free


def may_have_copies(model: GPModel, dataset: Dataset) -> bool:
    """Whether training should leave out the copies of single targets, where the rest of their rows differs."""
    return not model.likelihood.discrete and _mislead(model, dataset) and dataset.row_data.keys() <= {SAMPLE_WEIGHT}


def weigh_copies(model: GPModel, dataset: Dataset) -> Dataset:
    """With a row's k copies marked as one observation. If they have no weights and would mislead, each gets 1/k."""
    takes_weights = SAMPLE_WEIGHT in model.likelihood.row_values and model.noise_correlation is None
    equal = equal_rows(dataset) if takes_weights and not model.likelihood.discrete else None
    if equal is None:
        return dataset
    measured = replace(dataset, y=dataset.y.masked_fill(censored_rows(dataset), math.nan))  # Limits repeat by design.
    is_copy = without_copies(measured).y.isnan().all(1) & ~measured.y.isnan().all(1)
    is_copied = (equal.counts > 1) & (equal.sum(is_copy.double()) >= equal.counts - 1)
    if not is_copied.any():
        return dataset
    if len(equal.counts) == len(dataset.x.unique(dim=0)):  # No input has a new measurement, so no limit is one.
        is_copied = is_copied | ((equal.counts > 1) & censored_rows(dataset, equal.first_rows).any(1))
    weights = weights_of(dataset)
    if dataset.sample_weight is None and _mislead(model, dataset):
        weights = 1 / equal.counts.where(is_copied, 1.0)[equal.index]
    numbers = equal.index.double().where(is_copied[equal.index], math.nan)
    return dataset.with_row_data({SAMPLE_WEIGHT: weights, OBSERVATION: numbers})


def without_copies(dataset: Dataset) -> Dataset:
    """With NaN for each target that is a copy of an earlier row's. If there is none, `dataset` itself."""
    if unique_index(dataset.x) is None:
        return dataset
    copied = torch.zeros_like(dataset.y, dtype=torch.bool)
    for place, output in enumerate(dataset.outputs):
        present = dataset.present(output)
        if present.any():
            copied[present, place] = _copies(dataset.select([output]))
    return replace(dataset, y=dataset.y.masked_fill(copied, math.nan)) if copied.any() else dataset


def _copies(output: Dataset) -> Tensor:
    """A mask of the rows that repeat an earlier one in everything, where chance does not explain that.

    Each row at an input that came before is either a copy, or a new measurement, which may tie too. The share of
    copies is what the ties have beyond those expected by chance, and Bayes' rule then judges each tie.
    """
    none = torch.zeros_like(output.y[:, 0], dtype=torch.bool)
    replicates = output.replicates
    if replicates is None:
        return none
    columns = [replicates.index.double(), output.y[:, 0]]
    if output.known_noise_variance is not None:
        columns.append(output.known_noise_variance)
    ties = Replicates.of(unique_index(torch.stack(columns, 1)), output.y)
    if ties is None:
        return none
    tied = (~none).index_fill(0, ties.first_rows, False)
    repeated = (~none).index_fill(0, replicates.first_rows, False)
    if torch.equal(tied, repeated):
        return tied
    chances = _chances_of_a_tie(output.y[:, 0], replicates, ties)
    expected = chances[repeated].sum()
    # Many replicates of few values nearly all tie. So most rows pass for copies only if few inputs show any scatter.
    all_tied = replicates.sum((repeated & ~tied).double())[replicates.counts > 1] == 0
    most_copied = all_tied.double().mean().clamp(min=0.5)
    copied_share = ((tied.sum() - expected) / (repeated.sum() - expected)).clamp(min=0).minimum(most_copied)
    return tied & (copied_share > _SURE * (copied_share + (1 - copied_share) * chances))


def _chances_of_a_tie(y: Tensor, replicates: Replicates, ties: Replicates) -> Tensor:
    """(n,), that a new measurement at each row's input equals one of the values there.

    It may do so by rounding, or because the value is common at other inputs too, as 0 is among amounts of rain.
    """
    values, value_index, value_counts = y.unique(return_inverse=True, return_counts=True)
    if len(values) == 1:
        return torch.ones_like(y)
    distinct = Replicates(replicates.index[ties.first_rows], y[ties.first_rows, None])
    noise_variance = distinct.squares.sum() / (distinct.counts - 1).sum()
    values_here = distinct.counts[replicates.index]
    by_rounding = values_here * values.diff().min() / (4 * math.pi * noise_variance).sqrt()
    same_elsewhere = value_counts[value_index] - ties.counts[ties.index]
    rows_elsewhere = len(y) - replicates.counts[replicates.index]
    return by_rounding.maximum(same_elsewhere / rows_elsewhere.clamp(min=1)).clamp(max=_SURE)


def rounding_variance(y: Tensor) -> Tensor:
    """step² / 12, for targets (n,) that are rounded to a step; 0 if they all differ, or are all the same.

    The step is the least gap between two values. Where m rows have one value among others that are not rounded, it is
    the distance from there within which m / 10 others lie.
    """
    values, counts = y.unique(return_counts=True)
    if len(values) in (1, len(y)):
        return y.new_zeros(())
    distances = (y - values[counts.argmax()]).abs()
    distances = distances[distances > 0]
    rank = min(int(counts.max()) // 10, (len(distances) + 1) // 2)
    step = distances.kthvalue(rank).values if rank else values.diff().min()
    return step.square() / 12


@dataclass(frozen=True, eq=False)
class _Floor:
    """A prior on the noise level that is flat while each row's noise is above `least`, and falls below it.

    A row that is fitted exactly gains half a nat for each factor e by which its noise shrinks. The prior takes that
    much at the floor, and twice as much below. A few rows `x` stand for all the `targets`.
    """

    model: GPModel
    x: Tensor
    least: Tensor
    targets: int

    def log_prob(self, value: Tensor) -> Tensor:
        shortfalls = (self.least / (value * self.model.likelihood.noise_shape(self.x))).log()
        return -self.targets * torch.nn.functional.softplus(shortfalls, _SHARPNESS).mean()


@contextlib.contextmanager
def noise_floor(model: GPModel, groups: list[Dataset], least: float) -> Iterator[None]:
    """Inside the block, training keeps a noise that can shrink at some rows alone above `least` and the rounding.

    A user's own bound, prior or known noise takes its place.
    """
    level = model.noise_level
    is_users = level.low > -math.inf or groups[0].known_noise_variance is not None
    if model.likelihood.even_noise or is_users:
        yield
        return
    with torch.no_grad():
        problems = [model.problem(group) for group in groups]
        columns = [column for problem in problems for column in (problem.y / problem.scales).T]
        rounding = torch.stack([rounding_variance(column) for column in columns]).min()
    x = groups[0].x
    rows = torch.linspace(0, len(x) - 1, min(len(x), _FLOORED_ROWS), dtype=torch.float64, device=x.device).long()
    level.default_prior = _Floor(model, x[rows], rounding.clamp(min=least), sum(map(len, columns)))
    try:
        yield
    finally:
        level.default_prior = None


@torch.no_grad()
def on_noise_floor(model: GPModel) -> bool:
    """Whether the floor holds up the noise of some rows."""
    floor = model.noise_level.default_prior
    return floor is not None and bool(floor.log_prob(model.noise_variance) < -0.02)
