"""Predictions that each use a few training rows: the nearest, and some that are further off at every scale."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchgp.errors import Option
from torchgp.operators import neighbourhoods
from torchgp.operators.functionals import Functionals
from torchgp.operators.jitter import JITTERS
from torchgp.operators.neighbours import nearest
from torchgp.runtime.memory import chunk_rows, spans
from torchgp.runtime.progress import bar
from torchgp.runtime.randomness import Random
from torchgp.solvers.base import Moments
from torchgp.solvers.system import System

THINNING = 6
_SCALES = 3


def random_order(system: System) -> Tensor:
    return Random(system.seed, system.device).subset(system.rows, system.rows)


def least_jitter(system: System) -> float:
    return JITTERS[1] if (system.noise < JITTERS[1] * system.diagonal).any() else 0.0


def strata(rows: int, count: int) -> list[tuple[slice, int]]:
    """Spans of the random order, each much shorter than the last, and how many neighbours come from each.

    A thin span must give more than its share of the nearest rows, or some of those would be missed.
    """
    per_scale = count // (2 * _SCALES)
    scales = max((scale for scale in range(_SCALES + 1) if rows // THINNING**scale >= 2 * per_scale), default=0)
    if per_scale < 8 or rows < 2 * count:
        scales = 0
    ends = [rows // THINNING**scale for scale in range(scales + 1)]
    counts = [count - scales * per_scale] + [per_scale] * scales
    return [(slice(start, end), share) for start, end, share in zip([*ends[1:], 0], ends, counts, strict=True)]


class LocalRegressions:
    """The exact posterior of each query, given `count` of the system's rows. Autograd follows it in the queries."""

    def __init__(self, system: System, count: int) -> None:
        self.system = system
        self.count = min(count, system.rows)
        self.noise = system.noise + least_jitter(system) * system.diagonal
        system.require(
            32 * self.count**2, f"{self.count:,} neighbours", f"Use fewer, or raise {Option('memory_limit')}."
        )

    def _neighbours(self, x: Tensor) -> Tensor:
        system = self.system
        order = random_order(self.system)
        parts = ((order[span], count) for span, count in strata(system.rows, self.count))
        return torch.cat(
            [rows[nearest(system.kernel, system.x[rows], x, count, system.rows)] for rows, count in parts], 1
        )

    def _regressions(self, x: Tensor, width: int = 0) -> Iterator[neighbourhoods.LocalFit]:
        """For consecutive queries, each of whose neighbours carries `width` numbers."""
        system = self.system
        with bar("Local regressions", len(x), system.progress if len(x) > 5000 else False, "row") as shown:
            for chunk in spans(len(x), chunk_rows(self.count / 8, x.device)):
                queries = x[chunk]
                found = self._neighbours(x[chunk].detach())
                for fit in neighbourhoods.local_fits(system.kernel, system.x, self.noise, queries, found, width):
                    yield fit
                    shown.update(len(fit.members))

    def moments(self, x: Tensor, targets: Tensor) -> Moments:
        """The means, given these targets, and the variances."""
        means = [targets[:0]]
        explained = [self.noise[:0]]
        for members, weights, part in self._regressions(x, targets.shape[1]):
            means.append((weights * targets[members]).sum(1))
            explained.append(part)
        return torch.cat(means), self.system.kernel.diagonal(x) - torch.cat(explained)

    def covariance(self, x: Tensor) -> Tensor:
        """That of the errors f − B y under the exact model, so it is valid although each query has its own rows."""
        system = self.system
        asked = Functionals(x)
        covariance = asked.prior(system.kernel, joint=True)
        if not len(x):
            return covariance
        members, weights, _ = (torch.cat(parts) for parts in zip(*self._regressions(x), strict=True))
        used, places = members.unique(return_inverse=True)
        system.require(32 * len(used) * len(x), f"The joint covariance of {len(x):,} rows", "Ask for fewer at once.")
        spread = weights.new_zeros(len(used), len(x)).scatter(0, places.T, weights[:, :, 0].T)
        rows = system.x[used]
        product = system.operator.between(rows) @ spread + self.noise[used, None] * spread
        half = spread.T @ (product / 2 - asked.cross(system.kernel, rows).T)
        return covariance + half + half.T


@dataclass(frozen=True)
class LocalMean:
    regressions: LocalRegressions
    targets: Tensor

    def __call__(self, asked: Functionals) -> Tensor:
        return self.regressions.moments(asked.x, self.targets)[0]

    @property
    def width(self) -> int:
        return self.regressions.count**2 // 4

    def tensors(self) -> dict[str, Tensor]:
        return {"targets": self.targets}
