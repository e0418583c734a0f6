"""The Cholesky factor of a semiseparable matrix. `recursions` has the notation."""

import itertools
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgp.operators.functionals import Functionals
from torchgp.operators.jitter import SMALLEST_PIVOT, jitters
from torchgp.operators.pullback import Gradients
from torchgp.runtime.memory import chunk_rows, chunks, spans
from torchgp.solvers.base import CovarianceKind, Factorization, Moments, Report, Solution
from torchgp.solvers.posterior_mean import PosteriorMean
from torchgp.solvers.state_space.chain import Chain, on_host
from torchgp.solvers.state_space.posterior_mean import StateSpaceMean
from torchgp.solvers.state_space.stride import stride_for
from torchgp.solvers.system import System


class _Parts(NamedTuple):
    """For each functional, with its links a and b: a, S a, u = b − A S a, R u, and Aᵀ Λ u.

    The earlier rows explain a · S a of its variance, and the later ones a further |R u|².
    """

    boundaries: Tensor
    before: Tensor
    explained: Tensor
    left: Tensor
    whitened: Tensor
    pulled: Tensor


class StateFactor(Factorization):
    def __init__(self, system: System, name: str) -> None:
        self.chain = chain = Chain(system)
        size = chain.form.size
        self.pivots = np.empty(system.rows)
        self.w = np.empty((system.rows, size))
        self.marks = np.empty((len(chain.marked), size, size))
        for jitter in jitters("The covariance matrix"):
            self.noise = system.noise + jitter * system.diagonal if jitter else system.noise
            given = chain.p, chain.q, chain.arrange(self.noise), SMALLEST_PIVOT
            if chain.run("factorise", *given, self.w, self.pivots, self.marks, unroll=True):
                break
        reason = "" if system.device.type == "cpu" else f"the data are on {system.device}, and were solved on the host"
        super().__init__(system, Report(name, reason, jitter=jitter, details={"states": size}, loops="numba"))

    def solve(self, rhs: Tensor) -> Tensor:
        chain = self.chain
        given = chain.arrange(rhs)
        out = np.empty_like(given)
        chain.run("solve", chain.p, self.w, self.pivots, given, out, unroll=True)
        return chain.as_rows(out)

    def fit(self, rhs: Tensor) -> Solution:
        weights = self.solve(rhs)
        return Solution(weights, self.smooth(weights), (rhs, weights))

    def log_determinant(self) -> tuple[float, float]:
        pivots = torch.from_numpy(self.pivots)
        return sum(pivots[rows].log().sum().item() for rows in chunks(len(pivots), 8, pivots.device)), 0.0

    def gradient(self, left: Tensor, right: Tensor, weight: float) -> tuple[Gradients, Tensor]:
        chain = self.chain
        size = self.chain.form.size
        totals = [np.zeros(like.shape) for like in (chain.planes, chain.p, chain.q, self.pivots)]
        factor = self.w, self.pivots, self.marks, np.empty((stride_for(size), size, size))
        chain.run("pull_determinant", chain.p, *factor, float(weight), *totals, unroll=True)
        outer = chain.arrange(left), chain.arrange(right), np.empty_like(self.w)
        chain.run("pull_outer", chain.p, chain.q, *outer, *totals, unroll=True)
        return chain.pull(*totals[:3]), chain.as_rows(totals[3])

    def smooth(self, weights: Tensor) -> StateSpaceMean:
        return StateSpaceMean(self.system, weights, chain=self.chain)

    def product(self, weights: Tensor) -> Tensor:
        return self.chain.as_rows(on_host(self.smooth(weights)(Functionals(self.chain.x)).T))

    def _roots(self, marks: np.ndarray, wanted: np.ndarray, inverse_diagonal: np.ndarray) -> np.ndarray:
        roots = np.empty((len(wanted), *self.marks.shape[1:]))
        self.chain.run("information_roots", self.chain.p, self.w, self.pivots, marks, wanted, roots, inverse_diagonal)
        return roots

    @cached_property
    def _backward(self) -> tuple[np.ndarray, np.ndarray]:
        """The marks of R, and the inverse's diagonal."""
        diagonal = np.empty_like(self.pivots)
        return self._roots(self.marks[:0], self.chain.marked, diagonal), diagonal

    def inverse_diagonal(self) -> Tensor:
        return self.chain.as_rows(self._backward[1].copy())

    def _batch_rows(self, asked: Functionals) -> int:
        if asked.together:
            return super()._batch_rows(asked)
        return chunk_rows(4 * self.chain.form.size * (self.chain.form.size + 4), self.system.device)

    def _parts(self, asked: Functionals) -> _Parts:
        chain = self.chain
        before, after, wanted, places = chain.links(asked)
        covariances = np.empty((len(wanted), *self.marks.shape[1:]))
        chain.run("explained_covariances", self.w, self.pivots, self.marks, wanted, covariances)
        roots = chain.sent(self._roots(self._backward[0], wanted, self.pivots[:0]))[places]
        boundaries = wanted[places.cpu().numpy()]
        explained = (chain.sent(covariances)[places] * before[:, None]).sum(2)
        left = after - chain.cross(boundaries, explained)
        whitened = (roots * left[:, None]).sum(2)
        pulled = chain.cross(boundaries, (roots * whitened[:, :, None]).sum(1), back=True)
        return _Parts(chain.sent(boundaries), before, explained, left, whitened, pulled)

    def _moments(self, asked: Functionals, posterior_mean: PosteriorMean, kind: CovarianceKind) -> Moments:
        if kind == "weights" or asked.together or not len(asked.x):  # One solve serves all the sets at once.
            return super()._moments(asked, posterior_mean, kind)
        if kind == "covariance":
            return posterior_mean(asked), self._covariance(asked)
        parts = self._parts(asked)
        explained = (parts.before * parts.explained).sum(1) + parts.whitened.square().sum(1)
        return posterior_mean(asked), asked.prior(self.system.kernel) - explained

    def _covariance(self, asked: Functionals) -> Tensor:
        """Across rows, it is the later functional's a − Aᵀ Λ u, times what those rows leave of the earlier one's u."""
        chain = self.chain
        count = len(asked.x)
        size = self._batch_rows(asked)
        batches = [self._parts(asked.at(rows)) for rows in spans(count, size)]
        parts = _Parts(*map(torch.cat, zip(*batches, strict=True)))
        order = parts.boundaries.argsort(stable=True)
        parts = _Parts(*(field[order] for field in parts))
        boundaries, counts = (field.tolist() for field in parts.boundaries.unique_consecutive(return_counts=True))
        kernel = self.system.kernel
        asked = asked.at(order)
        strips = []
        variances = asked.prior(kernel)
        carried = parts.left[:0]
        across = parts.left.new_zeros(counts[0], 0)
        for number, (start, stop) in enumerate(itertools.pairwise([0, *itertools.accumulate(counts)])):
            _, before, explained, left, whitened, pulled = (field[start:stop] for field in parts)
            if number:
                leaves = np.empty(self.marks.shape[1:])
                chain.run("unexplained_map", chain.p, self.w, *boundaries[number - 1 : number + 1], leaves)
                carried = carried @ chain.sent(leaves).T
                across = (before - pulled) @ carried.T
                carried = chain.cross(np.full(start, boundaries[number]), carried)
            prior = asked.at(slice(start, stop)).prior(kernel, joint=True) if stop > start + 1 else variances[start]
            within = prior - before @ explained.T - whitened @ whitened.T
            strips.append(torch.cat([across, within / 2, within.new_zeros(stop - start, count - stop)], 1))
            carried = torch.cat([carried, left])
        lower = torch.cat(strips)
        back = order.argsort()
        del strips
        lower = lower[back[:, None], back]
        return lower + lower.T
