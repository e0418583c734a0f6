"""Leave-one-out errors of a sample of the rows, for the price of a few solves.

Row i's error is (P y)ᵢ / Pᵢᵢ, with the variance 1 / Pᵢᵢ, where P is the targets' inverse covariance (book, 5.12).
P y is known. An entry of P takes a solve, but rows that are far apart hardly meet in P, so many of them can share one.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchgp.approximations.local import LocalRegressions, LocalSmoother
from torchgp.operators import neighbourhoods
from torchgp.operators.groups import places
from torchgp.operators.neighbours import NeighbourSearch
from torchgp.posterior.output_block import OutputBlock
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
    """

    pairs: Tensor
    errors: Tensor
    expected: Tensor


def sample_left_out(block: OutputBlock, size: int, seed: int, among: Tensor | None = None) -> LeftOut:
    """For at most `size` random rows: of those numbered in `among`, or else of all."""
    random, count = Random(seed, block.system.device), len(block.data.x)

    def draw(size: int) -> Tensor:
        return random.subset(count, size) if among is None else among[random.subset(len(among), size)]

    if isinstance(block.smoother, LocalSmoother):
        pairs, pulls, precisions = _locally(block, block.smoother.regressions, draw(size))
    else:
        # Where memory allows only a few solves at a time, fewer rows keep the passes over the matrix few.
        rows = draw(min(size, math.ceil(max(2, block.system.chunk_rows(8)) * count / _SPARSITY)))
        pairs, precisions = _by_probes(block, _with_nearest(block, rows, 1), random)
        pulls = block.merged.row_pulls(block.pull())[pairs]
    own = precisions.diagonal(dim1=1, dim2=2)
    omitted = torch.zeros_like(precisions)
    if isinstance(block.prepared, Summarises) and len(pairs):
        omitted += block.prepared.omitted_covariance(block.data.x[pairs])
    covariances = precisions / own[:, None] / own[..., None] + omitted
    deviations = covariances.diagonal(dim1=1, dim2=2).sqrt()
    errors = pulls / (own * deviations)[..., None] / block.scales
    # A row that is an inducing point stays one when it is left out, so it says nothing of how new rows fare.
    kept = omitted[:, 0, 0].abs() >= 1e-3 * omitted[:, 0, 0].nanmedian()
    return LeftOut(pairs[kept], errors[kept], (covariances[:, 0, 1] / deviations.prod(1))[kept])


def _with_nearest(block: OutputBlock, rows: Tensor, count: int) -> Tensor:
    """(m, 1 + count): each of `rows`, and then its nearest others."""
    split, x = block.system.split, block.data.x
    kernel = split.rest.kernel if split and split.dominant else block.system.kernel
    found = NeighbourSearch(None, places(kernel, x)).before(rows, 1 + count, limit=len(x))
    # Among replicates, a row need not be the first of its own neighbours, or one of them at all.
    others = found.gather(1, (found == rows[:, None]).byte().argsort(dim=1, stable=True)[:, :-1])
    return torch.cat([rows[:, None], others], 1)


def _locally(block: OutputBlock, regressions: LocalRegressions, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The pairs, P y and P among them, for a posterior that predicts from neighbours: P is that of as many rows."""
    system, data, count = block.system, block.data, block.count
    members = _with_nearest(block, rows, min(regressions.count, len(data.x) - 1)).flip(1)
    noise = block.merged.row_noise + block.merged.at_rows(regressions.noise - system.noise)
    rhs = block.trend.right_hand_side(data.x, data.y)
    y, pulls, precisions = rhs[:, :count] - rhs[:, count:] @ block.coefficients[0], [], []
    for span in neighbourhoods.batches(len(rows), members.shape[1], system.device, count):
        near = data.x[some := members[span]]
        factors = neighbourhoods.factorise(system.kernel.tiles(near, near), some, noise[some])
        last = neighbourhoods.group_weights(factors, 2)
        columns = last @ last[:, -2:].mT  # The last two of the block's inverse.
        pulls.append(columns.mT @ y[some])
        precisions.append(columns[:, -2:])
    return members[:, -2:].flip(1), torch.cat(pulls).flip(1), torch.cat(precisions).flip(1, 2)


def _by_probes(block: OutputBlock, pairs: Tensor, random: Random) -> tuple[Tensor, Tensor]:
    """Most of the pairs, and P among each, (m, 2, 2).

    Each entry is estimated twice. A pair whose estimates differ shared a solve with a neighbour, and is passed over.
    The targets have no part in that, so the errors of the rest are still standard normal if the model is right.
    """
    twice = pairs.repeat(1, 2)
    own, between = _probe(block, twice, twice.flip(1), random)
    diagonal = (own[:, :2] + own[:, 2:]) / 2
    kept = ((own[:, :2] - own[:, 2:]).abs() < _DISAGREEMENT * diagonal).all(1)
    precisions = between.mean(1)[:, None, None].repeat(1, 2, 2).diagonal_scatter(diagonal, dim1=1, dim2=2)
    return pairs[kept], precisions[kept]


def _probe(block: OutputBlock, rows: Tensor, partners: Tensor, random: Random) -> tuple[Tensor, Tensor]:
    """Estimates of P[rows, rows] and P[partners, rows], all (m, k). No two of the k columns share a solve."""
    system, count, (size, sets) = block.system, len(block.data.x), rows.shape
    solves = min(size, max(2, math.ceil(_SPARSITY * size / count)))
    columns, signs = torch.empty_like(rows), block.weights.new_empty(rows.shape)
    for place, members in enumerate(rows.T):
        distinct, back = members.unique(return_inverse=True)
        columns[:, place] = place * solves + (random.subset(len(distinct), size) % solves)[back]
        signs[:, place] = random.signs(len(distinct))[back]
    own, between = torch.empty_like(signs), torch.empty_like(signs)
    for span in spans(sets * solves, system.chunk_rows(4 * count / system.rows)):
        here = (span.start <= columns) & (columns < span.stop)
        probes, column = signs.new_zeros(count, span.stop - span.start), columns[here] - span.start
        probes[rows[here], column] = signs[here]
        answers = _rough_precision_times(block, probes)
        own[here], between[here] = answers[rows[here], column], answers[partners[here], column]
    return own * signs, between * signs


def _rough_precision_times(block: OutputBlock, values: Tensor) -> Tensor:
    """P times `values` (n, k), with the coefficients integrated out."""
    basis = block.basis_weights()

    def solve(rhs: Tensor) -> Tensor:
        return block.prepared.rough_solve(rhs) - basis.T @ (basis @ rhs)

    return block.surviving_oom(lambda: block.merged.row_solve(solve, values))
