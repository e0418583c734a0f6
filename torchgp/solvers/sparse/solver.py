"""The sparse direct solver."""

from dataclasses import dataclass
from typing import ClassVar, cast

import numpy as np
import torch
from torch import Tensor

from torchgp.errors import Option
from torchgp.operators.functionals import Functionals
from torchgp.operators.jitter import jitters
from torchgp.operators.pullback import Gradients
from torchgp.operators.sparse import ENTRY_BYTES, SEARCH_FLOPS, SparseOperator
from torchgp.operators.tiled import PAIR_WIDTH
from torchgp.runtime.devices import CPU
from torchgp.runtime.memory import chunk_rows, chunks
from torchgp.solvers.base import Cost, CovarianceKind, Factorization, Moments, Report, Solver
from torchgp.solvers.posterior_mean import PosteriorMean
from torchgp.solvers.sparse.dissection import Dissection, Work, expected_work
from torchgp.solvers.sparse.multifrontal import Multifrontal
from torchgp.solvers.system import System

# A front is some twenty small operations, each of which a GPU must launch. That leaves most matrices there to CG.
_FRONT_SECONDS = {"cpu": 3e-4, "cuda": 2e-2}
# For each entry of the matrix: the operator's strips, and the lower triangle with its indices and working copies.
_BYTES_PER_ENTRY = ENTRY_BYTES + 22


def _remedy() -> str:
    return f"Use {Option('solver', 'cg')}, raise {Option('memory_limit')}, or shorten the kernel's lengthscale."


def _cost(system: System, operator: SparseOperator, work: Work) -> Cost:
    flops = work.flops + 800 * work.blocks + SEARCH_FLOPS * operator.entries
    seconds = system.seconds(flops) + _FRONT_SECONDS[system.device.type] * work.fronts
    variance = system.seconds(work.held / 2 + 5 * SEARCH_FLOPS * operator.entries / system.rows)
    seconds = seconds * (3 if system.gradient else 1) + system.variances * variance
    memory = 8 * (work.factor + work.held + 20 * system.rows) + _BYTES_PER_ENTRY * operator.entries
    return Cost(seconds, memory, size=3 * flops + 1e8 * work.fronts)


@dataclass(frozen=True)
class SparseCholesky(Solver):
    """Exact for compactly supported kernels, with or without a low-rank term: O(n^1.5) flops in two dimensions."""

    name: ClassVar[str] = "sparse-cholesky"

    def cost(self, system: System) -> Cost | None:
        operator = system.operator
        if not isinstance(operator, SparseOperator) or operator.layout.low_rank is not None:
            return None
        sample = operator.layout.pattern.points(system.x[:: max(1, system.rows // 1000)])
        return _cost(system, operator, expected_work(sample, system.rows, operator.layout.density))

    def factorize(self, system: System) -> "SparseFactor":
        operator = system.operator
        job = f"Sparse Cholesky on {system.rows:,} rows"
        assert isinstance(operator, SparseOperator)
        system.require(_BYTES_PER_ENTRY * operator.entries, job, _remedy())
        operator.reserve(system.budget // 2)
        tree = Dissection(operator.layout.pattern.points(system.x), *_lower_triangle(operator))
        system.require(_cost(system, operator, tree.work()).memory, job, _remedy())
        return SparseFactor(system, operator, tree)


def _lower_triangle(operator: SparseOperator) -> list[np.ndarray]:
    """The rows, columns and values of its entries."""
    pieces = []
    for strip in operator.strips():
        entries = [part.cpu().numpy() for part in (strip.entry_rows().int(), strip.columns, strip.values)]
        lower = np.flatnonzero(entries[0] >= entries[1])
        pieces.append([part[lower] for part in entries])
    return [np.concatenate(parts) for parts in zip(*pieces, strict=True)]


class SparseFactor(Factorization):
    """The factor of A, scaled to a unit diagonal, in the order of a nested dissection."""

    def __init__(self, system: System, operator: SparseOperator, tree: Dissection) -> None:
        self.operator = operator
        self.tree = tree
        self.work = tree.work()
        self.factor = Multifrontal(tree, system.device)
        self.order = self.factor.send(tree.order)
        self.diagonal_entries = self.factor.send(tree.triangle.indptr[:-1])
        details = {"entries": 2 * tree.triangle.nnz - system.rows, "factor_entries": self.work.factor}
        super().__init__(system, Report(SparseCholesky.name, jitter=self._factorise(system), details=details))

    def _entry_rows(self) -> tuple[Tensor, Tensor]:
        """The two rows of the data that each entry of the triangle links."""
        order = self.tree.order.astype(np.int32)
        triangle = self.tree.triangle
        return self.factor.send(order[triangle.indices]), self.factor.send(np.repeat(order, np.diff(triangle.indptr)))

    def _factorise(self, system: System) -> float:
        """Factorise with the least jitter that succeeds."""
        given = self.factor.send(self.tree.triangle.data)
        for jitter in jitters("The sparse matrix"):
            noise = system.noise + jitter * system.diagonal
            diagonal = noise.index_add(0, self.order, given[self.diagonal_entries])
            if (diagonal > 0).all():
                self.scale = diagonal.rsqrt()
                self.least_eigenvalue = (noise / diagonal).min()
                values = given.clone()
                for rows in self._entry_rows():
                    values *= self.scale[rows]
                values[self.diagonal_entries] = 1.0
                if self.factor.factorise(values, system.progress):
                    break
        return jitter

    def solve(self, rhs: Tensor) -> Tensor:
        solved = self.factor.solve_((rhs * self.scale[:, None])[self.order])
        return torch.empty_like(solved).index_copy_(0, self.order, solved).mul_(self.scale[:, None])

    def log_determinant(self) -> tuple[float, float]:
        return self.factor.log_determinant - 2 * self.scale.log().sum().item(), 0.0

    def _batch_rows(self, asked: Functionals) -> int:
        return chunk_rows(16, self.system.device) if asked.pointwise else self.system.chunk_rows(8)

    def _moments(self, asked: Functionals, posterior_mean: PosteriorMean, kind: CovarianceKind) -> Moments:
        if not (asked.pointwise and kind == "variance" and len(asked.x)) or asked.traced:
            return super()._moments(asked, posterior_mean, kind)
        weights = posterior_mean.tensors()["weights"]
        variance = asked.prior(self.system.kernel).clone()
        mean = weights.new_empty(len(variance), weights.shape[1])
        for strip in cast(SparseOperator, self.system.against(asked)).strips():
            mean[strip.rows] = strip.times(weights)
            starts = strip.starts.tolist()
            queries = strip.local_rows()
            for rows in chunks(len(strip.rows), 512, CPU):
                span = slice(starts[rows.start], starts[rows.stop])
                entries = queries[span] - rows.start, strip.columns[span], strip.values[span]
                variance[strip.rows[rows]] -= self._explained(rows.stop - rows.start, *entries)
        return mean, variance

    def _explained(self, count: int, queries: Tensor, columns: Tensor, values: Tensor) -> Tensor:
        values = values * self.scale[columns]
        norms = values.new_zeros(count).index_add_(0, queries, values.square()).sqrt_()
        # The noise bounds S⁻¹, so what is dropped changes a variance by less than about 1e-13 of the prior's.
        negligible = 1e-14 * self.least_eigenvalue * norms
        places = self.tree.place[columns.cpu().numpy()]
        return self.factor.quadratic_forms(queries.cpu().numpy(), places, values, negligible)

    def _on_diagonal(self, selected: Tensor) -> Tensor:
        diagonal = torch.empty_like(self.scale).index_copy_(0, self.order, selected[self.diagonal_entries])
        return diagonal * self.scale.square()

    def inverse_diagonal(self) -> Tensor:
        return self._on_diagonal(self.factor.selected_inverse())

    def gradient(self, left: Tensor, right: Tensor, weight: float) -> tuple[Gradients, Tensor]:
        """It needs left rightᵀ + weight · A⁻¹ on the pattern alone."""
        pullback = self.operator.pullback()
        selected = self.factor.selected_inverse()
        first, second = self._entry_rows()
        for span in chunks(len(first), PAIR_WIDTH + 2 * left.shape[1], left.device):
            rows = first[span]
            columns = second[span]
            weights = weight * selected[span] * self.scale[rows] * self.scale[columns]
            weights += (left[rows] * right[columns]).sum(1)
            # Entries below the diagonal stand for their mirror images too.
            self.operator.pull_entries(pullback, rows, columns, weights.where(rows == columns, 2 * weights))
        return pullback.gradients(), (left * right).sum(1) + weight * self._on_diagonal(selected)
