"""Predictions that each use a few training rows: the nearest, and some that are further off at every scale."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchgp.operators import neighbourhoods
from torchgp.operators.neighbours import nearest
from torchgp.runtime.memory import spans
from torchgp.runtime.progress import bar
from torchgp.runtime.randomness import Random
from torchgp.solvers.base import JITTERS, System

THINNING = 6
_SCALES = 3
_SEARCHED_ENTRIES = 2**23


def random_order(system: System) -> Tensor:
    return Random(system.seed, system.device).subset(system.rows, system.rows)


def least_jitter(system: System) -> float:
    return JITTERS[1] if (system.noise < JITTERS[1] * system.diagonal).any() else 0.0


def strata(rows: int, count: int) -> list[tuple[slice, int]]:
    """Spans of the random order, each much shorter than the last, and how many neighbours come from each.

    A thin span must give more than its share of the nearest rows, or some of those would be missed.
    """
    each = count // (2 * _SCALES)
    scales = sum(rows // THINNING**scale >= 2 * each for scale in range(1, _SCALES + 1))
    if each < 8 or rows < 2 * count:
        scales = 0
    ends = [rows // THINNING**scale for scale in range(scales + 1)]
    counts = [count - scales * each] + [each] * scales
    return [(slice(start, end), share) for start, end, share in zip([*ends[1:], 0], ends, counts, strict=True)]


class LocalRegressions:
    """The exact posterior of each query, given `count` of the system's rows. Autograd follows it in the queries."""

    def __init__(self, system: System, count: int) -> None:
        self.system, self.count = system, min(count, system.rows)
        self.noise = system.noise + least_jitter(system) * system.diagonal
        system.require(32 * self.count**2, f"{self.count:,} neighbours", "Use fewer, or raise memory_limit.")

    def _neighbours(self, x: Tensor) -> Tensor:
        system, order = self.system, random_order(self.system)
        parts = ((order[span], count) for span, count in strata(system.rows, self.count))
        return torch.cat([rows[nearest(system.kernel, system.x[rows], x, count)] for rows, count in parts], 1)

    def _regressions(self, x: Tensor, width: int = 0) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """For consecutive queries: their neighbours, the weights of those, and the variance that they explain."""
        system, tiles = self.system, self.system.operator.tiles()
        with bar("Local regressions", len(x), system.progress if len(x) > 5000 else False, "row") as shown:
            for chunk in spans(len(x), max(1, _SEARCHED_ENTRIES // self.count)):
                queries, found = x[chunk], self._neighbours(x[chunk].detach())
                for rows in spans(len(queries), neighbourhoods.batch_size(self.count, x.device, width)):
                    members = found[rows]
                    with torch.no_grad():
                        blocks = neighbourhoods.covariance_blocks(tiles, self.noise, members)
                        factors = neighbourhoods.factorise(blocks, members)
                    cross = system.kernel.dense(queries[rows, None], system.x[members]).mT
                    whitened = torch.linalg.solve_triangular(factors, cross, upper=False)
                    weights = torch.linalg.solve_triangular(factors.mT, whitened, upper=True)
                    yield members, weights, whitened.square().sum((1, 2))
                    shown.update(len(members))

    def mean(self, x: Tensor, targets: Tensor) -> Tensor:
        means, explained = [targets[:0]], [self.noise[:0]]
        for members, weights, part in self._regressions(x, targets.shape[1]):
            means.append((weights * targets[members]).sum(1))
            explained.append(part)
        if not x.requires_grad:  # A prediction asks for these rows' variances next, which would repeat all the work.
            self.system.scratch["explained"] = x, torch.cat(explained)
        return torch.cat(means)

    def variance(self, x: Tensor) -> Tensor:
        rows, explained = self.system.scratch.pop("explained", (None, None))
        if rows is not x:
            explained = torch.cat([self.noise[:0], *(part for _, _, part in self._regressions(x))])
        return self.system.kernel.diagonal(x) - explained

    def covariance(self, x: Tensor) -> Tensor:
        """That of the errors f − B y under the exact model, so it is valid although each query has its own rows."""
        system, covariance = self.system, self.system.operator.between(x).to_dense()
        if not len(x):
            return covariance
        members, weights, _ = (torch.cat(parts) for parts in zip(*self._regressions(x), strict=True))
        used, places = members.unique(return_inverse=True)
        system.require(32 * len(used) * len(x), f"The joint covariance of {len(x):,} rows", "Ask for fewer at once.")
        spread = weights.new_zeros(len(used), len(x)).scatter_(0, places.T, weights[:, :, 0].T)
        rows = system.x[used]
        own = system.operator.between(rows).product(spread).addcmul_(self.noise[used, None], spread)
        half = spread.T @ own.div_(2).sub_(system.operator.between(rows, x).to_dense())
        return covariance.add_(half).add_(half.T)
