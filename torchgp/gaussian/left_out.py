"""Leave-one-out errors of a sample of the rows, for the price of a few solves.

Row i's error is (P y)ᵢ / Pᵢᵢ, with the variance 1 / Pᵢᵢ, where P is the targets' inverse covariance (book, 5.12).
P y is known. An entry of P takes a solve, but rows that are far apart hardly meet in P, so many of them can share one.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchgp.approximations.local import LocalMean, LocalRegressions
from torchgp.gaussian.latent import LatentPosterior
from torchgp.operators import neighbourhoods
from torchgp.operators.groups import places
from torchgp.operators.neighbours import NeighbourSearch
from torchgp.runtime.memory import spans
from torchgp.runtime.randomness import Random
from torchgp.solvers.base import Summarises

# One solve takes at most one row in so many.
_SPARSITY = 128
_DISAGREEMENT = 0.2


class LeftOut(NamedTuple):
    """Each row's error given all the others, over its standard deviation.

    Attributes:
        pairs: (m, 2), a sampled row and its nearest other.
        errors: (m, 2, T).
        expected: (m,), the correlation that the model expects between a pair's errors.
        deviations: (m, 2, T), those standard deviations.
    """

    pairs: Tensor
    errors: Tensor
    expected: Tensor
    deviations: Tensor


class _Pairs(NamedTuple):
    """Pairs of `rows` (m, 2), with P y (m, 2, T) and P (m, 2, 2) there."""

    rows: Tensor
    weights: Tensor
    precisions: Tensor


def sample_left_out(latent: LatentPosterior, size: int, seed: int, among: Tensor | None = None) -> LeftOut:
    """For at most `size` random rows: of those numbered in `among`, or else of all."""
    random = Random(seed, latent.system.device)
    count = len(latent.problem.x)

    def draw(size: int) -> Tensor:
        return random.subset(count, size) if among is None else among[random.subset(len(among), size)]

    if isinstance(latent.posterior_mean, LocalMean):
        pairs = _by_neighbours(latent, latent.posterior_mean.regressions, draw(size))
    else:
        # Where memory allows only a few solves at a time, fewer rows keep the passes over the matrix few.
        affordable = math.ceil(max(2, latent.system.chunk_rows(8)) * count / _SPARSITY)
        pairs = _by_probes(latent, draw(min(size, affordable)), random)

    diagonal = pairs.precisions.diagonal(dim1=1, dim2=2)
    omitted = torch.zeros_like(pairs.precisions)
    if isinstance(latent.factorization, Summarises) and len(pairs.rows):
        omitted += latent.factorization.omitted_covariance(latent.problem.x[pairs.rows])
    covariances = pairs.precisions / diagonal[:, None] / diagonal[..., None] + omitted
    deviations = covariances.diagonal(dim1=1, dim2=2).sqrt()
    errors = pairs.weights / (diagonal * deviations)[..., None] / latent.scales
    correlations = covariances[:, 0, 1] / deviations.prod(1)
    # A row that is an inducing point stays one when it is left out, so it says nothing of how new rows fare.
    kept = omitted[:, 0, 0].abs() >= 1e-3 * omitted[:, 0, 0].nanmedian()
    return LeftOut(pairs.rows[kept], errors[kept], correlations[kept], deviations[kept, :, None] * latent.scales)


def _with_nearest(latent: LatentPosterior, rows: Tensor, count: int) -> Tensor:
    """(m, 1 + count): each of `rows`, and then its nearest others."""
    split = latent.system.split
    x = latent.problem.x
    kernel = split.rest.kernel if split and split.dominant else latent.system.kernel
    found = NeighbourSearch(None, places(kernel, x)).before(rows, 1 + count, limit=len(x))
    # Among replicates, a row need not be the first of its own neighbours, or one of them at all.
    itself_last = (found == rows[:, None]).byte().argsort(dim=1, stable=True)
    return torch.cat([rows[:, None], found.gather(1, itself_last[:, :-1])], 1)


def _by_neighbours(latent: LatentPosterior, regressions: LocalRegressions, rows: Tensor) -> _Pairs:
    """For a posterior that predicts from neighbours. P is then that of as many rows."""
    system = latent.system
    problem = latent.problem
    members = _with_nearest(latent, rows, min(regressions.count, len(problem.x) - 1)).flip(1)
    noise = problem.unique.row_noise + problem.unique.at_rows(regressions.noise - system.noise)
    targets, basis = problem.trend.right_hand_side(problem.x, problem.y).tensor_split([problem.columns], 1)
    residuals = targets - basis @ latent.coefficients.mean
    weights = []
    precisions = []
    regressed = neighbourhoods.regressions(system.kernel, problem.x, noise, members.shape[1], own=2)
    for span in neighbourhoods.batches(len(rows), members.shape[1], system.device, problem.columns):
        batch = members[span]
        last = regressed.weights(batch)
        inverse_columns = last @ last[:, -2:].mT  # The last two of each neighbourhood's inverse.
        weights.append(inverse_columns.mT @ residuals[batch])
        precisions.append(inverse_columns[:, -2:])
    return _Pairs(members[:, -2:].flip(1), torch.cat(weights).flip(1), torch.cat(precisions).flip(1, 2))


def _by_probes(latent: LatentPosterior, rows: Tensor, random: Random) -> _Pairs:
    """Each entry of P is estimated twice.

    A pair whose estimates differ shared a solve with a neighbour, and is passed over. The targets have no part in
    that, so the errors of the rest are still standard normal if the model is right.
    """
    pairs = _with_nearest(latent, rows, 1)
    twice = pairs.repeat(1, 2)
    on_diagonal, off_diagonal = _probe(latent, twice, twice.flip(1), random)
    first, second = on_diagonal.tensor_split(2, 1)
    diagonal = (first + second) / 2
    kept = ((first - second).abs() < _DISAGREEMENT * diagonal).all(1)
    precisions = off_diagonal.mean(1)[:, None, None].repeat(1, 2, 2).diagonal_scatter(diagonal, dim1=1, dim2=2)
    weights = latent.problem.unique.row_weights(latent.residual_weights())
    return _Pairs(pairs[kept], weights[pairs[kept]], precisions[kept])


def _probe(latent: LatentPosterior, rows: Tensor, partners: Tensor, random: Random) -> tuple[Tensor, Tensor]:
    """Estimates of P[rows, rows] and P[partners, rows], all (m, k). No two of the k columns share a solve."""
    system = latent.system
    count = len(latent.problem.x)
    size, sets = rows.shape
    solves = min(size, max(2, math.ceil(_SPARSITY * size / count)))
    columns = torch.empty_like(rows)
    signs = latent.weights.new_empty(rows.shape)
    for place, members in enumerate(rows.T):
        distinct, inverse = members.unique(return_inverse=True)
        columns[:, place] = place * solves + (random.subset(len(distinct), size) % solves)[inverse]
        signs[:, place] = random.signs(len(distinct))[inverse]
    on_diagonal = torch.empty_like(signs)
    off_diagonal = torch.empty_like(signs)
    for span in spans(sets * solves, system.chunk_rows(4 * count / system.rows)):
        here = (span.start <= columns) & (columns < span.stop)
        column = columns[here] - span.start
        probes = signs.new_zeros(count, span.stop - span.start)
        probes[rows[here], column] = signs[here]
        answers = _rough_precision_times(latent, probes)
        on_diagonal[here] = answers[rows[here], column]
        off_diagonal[here] = answers[partners[here], column]
    return on_diagonal * signs, off_diagonal * signs


def _rough_precision_times(latent: LatentPosterior, values: Tensor) -> Tensor:
    """P times `values` (n, k), with the coefficients integrated out."""
    basis = latent.basis_weights()

    def solve(rhs: Tensor) -> Tensor:
        return latent.factorization.rough_solve(rhs) - basis.T @ (basis @ rhs)

    return latent.surviving_oom(lambda: latent.problem.unique.row_solve(solve, values))
