"""The sparse direct solver, for A = S + Φ Φᵀ with S sparse, noise included."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from torchgp.errors import NumericalError
from torchgp.operators.sparse import ENTRY_BYTES, SEARCH_FLOPS, SparseOperator
from torchgp.operators.structured import Pullback, row_blocks
from torchgp.operators.tiled import Gradients
from torchgp.runtime.memory import spans
from torchgp.runtime.progress import bar
from torchgp.solvers.base import JITTERS, SMALLEST_PIVOT, Cost, Prepared, Report, Solver, System
from torchgp.solvers.sparse.dissection import Dissection, Work, expected_work
from torchgp.solvers.sparse.multifrontal import Multifrontal

# A front is some twenty small operations, each of which a GPU must launch. That leaves most matrices there to CG.
_FRONT_SECONDS = {"cpu": 3e-4, "cuda": 2e-2}
# For each entry of the matrix: the operator's strips, and the lower triangle with its indices and working copies.
_BYTES_PER_ENTRY = ENTRY_BYTES + 22
_QUERIES_AT_ONCE = 2048
_REMEDY = "Use solver='cg', raise memory_limit, or shorten the kernel's lengthscale."


def _cost(system: System, operator: SparseOperator, work: Work) -> Cost:
    n, features = system.rows, 0 if operator.layout.low_rank is None else operator.layout.low_rank.count
    flops = (
        work.flops + 800 * work.blocks + SEARCH_FLOPS * operator.entries + (4 * work.factor + n * features) * features
    )
    seconds = system.seconds(flops) + _FRONT_SECONDS[system.device.type] * work.fronts
    variance = system.seconds(work.held / 2 + 5 * SEARCH_FLOPS * operator.entries / n + 2 * features**2)
    seconds = seconds * (3 if system.gradient else 1) + system.variances * variance
    return Cost(seconds, 8 * (work.factor + work.held + n * (3 * features + 20)) + _BYTES_PER_ENTRY * operator.entries)


@dataclass(frozen=True)
class SparseCholesky(Solver):
    """Exact for compactly supported kernels, with or without a low-rank term: O(n^1.5) flops in two dimensions."""

    name: ClassVar[str] = "sparse-cholesky"

    def cost(self, system: System) -> Cost | None:
        operator = system.operator
        if not isinstance(operator, SparseOperator):
            return None
        sample = operator.layout.pattern.points(system.x[:: max(1, system.rows // 1000)])
        return _cost(system, operator, expected_work(sample, system.rows, operator.layout.density))

    def prepare(self, system: System) -> "SparseFactor":
        operator, job = system.operator, f"Sparse Cholesky on {system.rows:,} rows"
        assert isinstance(operator, SparseOperator)
        system.require(_BYTES_PER_ENTRY * operator.entries, job, _REMEDY)
        operator.reserve(system.budget // 2)
        tree = Dissection(operator.layout.pattern.points(system.x), *_lower_triangle(operator))
        system.require(_cost(system, operator, tree.work()).memory, job, _REMEDY)
        return SparseFactor(system, operator, tree)


def _lower_triangle(operator: SparseOperator) -> list[np.ndarray]:
    """The rows, columns and values of its entries."""
    pieces = []
    for strip in operator.strips():
        entries = [part.cpu().numpy() for part in (strip.entry_rows().int(), strip.columns, strip.values)]
        lower = np.flatnonzero(entries[0] >= entries[1])
        pieces.append([part[lower] for part in entries])
    return [np.concatenate(parts) for parts in zip(*pieces, strict=True)]


class SparseFactor(Prepared):
    """A⁻¹ = S⁻¹ − W C⁻¹ Wᵀ, where W = S⁻¹ Φ and C = I + Φᵀ W (book, A.9). Without a low-rank part, Φ has no columns."""

    def __init__(self, system: System, operator: SparseOperator, tree: Dissection) -> None:
        self.operator, self.tree, self.work = operator, tree, tree.work()
        self.factor = Multifrontal(tree, system.device)
        self.order, self.diagonal_entries = self._send(tree.order), self._send(tree.triangle.indptr[:-1])
        details = {"entries": 2 * tree.triangle.nnz - system.rows, "factor_entries": self.work.factor}
        super().__init__(system, Report(SparseCholesky.name, jitter=self._factorise(system), details=details))
        features = self._features(system.x)
        self.solved_features = self._solve_sparse(features) if features.shape[1] else features
        core = features.T @ self.solved_features
        core.diagonal().add_(1)
        self.core, failure = torch.linalg.cholesky_ex(core)
        if failure or not (self.core.diagonal().square() > SMALLEST_PIVOT * core.diagonal()).all():
            raise NumericalError("The kernel's low-rank part is singular to rounding. Centre and scale its columns.")

    def _send(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(values).to(self.factor.device)

    def _entry_rows(self) -> tuple[Tensor, Tensor]:
        """The two rows of the data that each entry of the triangle links."""
        order, triangle = self.tree.order.astype(np.int32), self.tree.triangle
        return self._send(order[triangle.indices]), self._send(np.repeat(order, np.diff(triangle.indptr)))

    def _factorise(self, system: System) -> float:
        """Factorise S, scaled to a unit diagonal, with the least jitter that succeeds."""
        given = self._send(self.tree.triangle.data)
        for jitter in JITTERS:
            noise = system.noise + jitter * system.diagonal
            diagonal = noise.index_add(0, self.order, given[self.diagonal_entries])
            if (diagonal > 0).all():
                self.scale, self.least_eigenvalue = diagonal.rsqrt(), (noise / diagonal).min()
                values = given.clone()
                for rows in self._entry_rows():
                    values *= self.scale[rows]
                values[self.diagonal_entries] = 1.0
                if self.factor.factorise(values, system.progress):
                    return jitter
        raise NumericalError(
            f"The sparse matrix is not finite and positive definite, even with {JITTERS[-1]:g} jitter."
        )

    def _features(self, x: Tensor) -> Tensor:
        low_rank = self.operator.layout.low_rank
        return x.new_empty(len(x), 0) if low_rank is None else low_rank.features(x)

    def _solve_sparse(self, rhs: Tensor) -> Tensor:
        solved = self.factor.solve_((rhs * self.scale[:, None])[self.order])
        return torch.empty_like(solved).index_copy_(0, self.order, solved).mul_(self.scale[:, None])

    def _whiten(self, features: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.core.T, features, upper=True, left=False)

    def solve(self, rhs: Tensor) -> Tensor:
        coefficients = torch.cholesky_solve(self.solved_features.T @ rhs, self.core)
        return self._solve_sparse(rhs).addmm_(self.solved_features, coefficients, alpha=-1)

    def log_determinant(self) -> tuple[float, float]:
        return self.factor.log_determinant + 2 * (self.core.diagonal().log().sum() - self.scale.log().sum()).item(), 0.0

    def variance(self, x: Tensor) -> Tensor:
        """s** − s*ᵀ S⁻¹ s* + rᵀ C⁻¹ r, with r = φ* − Wᵀ s*, as for basis functions (book, 2.41)."""
        system, variance = self.system, self.operator.layout.compact.diagonal(x).clone()
        if not len(x):
            return variance
        with bar("Variances", len(x), system.progress if len(x) > _QUERIES_AT_ONCE else False, "row") as shown:
            for strip in self.operator.against(x).strips():
                if len(self.core):
                    unexplained = self._features(x[strip.rows]) - strip.times(self.solved_features)
                    variance[strip.rows] += self._whiten(unexplained).square_().sum(1)
                starts, queries = strip.starts.tolist(), strip.local_rows()
                for rows in spans(len(strip.rows), _QUERIES_AT_ONCE):
                    span = slice(starts[rows.start], starts[rows.stop])
                    entries = queries[span] - rows.start, strip.columns[span], strip.values[span]
                    variance[strip.rows[rows]] -= self._explained(rows.stop - rows.start, *entries)
                    shown.update(rows.stop - rows.start)
        return variance

    def _explained(self, count: int, queries: Tensor, columns: Tensor, values: Tensor) -> Tensor:
        values = values * self.scale[columns]
        norms = values.new_zeros(count).index_add_(0, queries, values.square()).sqrt_()
        # The noise bounds S⁻¹, so what is dropped changes a variance by less than about 1e-13 of the prior's.
        negligible = 1e-14 * self.least_eigenvalue * norms
        places = self.tree.place[columns.cpu().numpy()]
        return self.factor.quadratic_forms(queries.cpu().numpy(), places, values, negligible)

    def covariance(self, x: Tensor) -> Tensor:
        covariance, cross = self.system.operator.between(x).to_dense(), self.operator.against(x)
        for rows in spans(len(x), self.batch_rows()):
            covariance[:, rows] -= cross.product(self.solve(self.system.cross(x[rows]).T))
        return covariance

    def _inverse_diagonal(self, selected: Tensor, whitened: Tensor) -> Tensor:
        diagonal = torch.empty_like(self.scale).index_copy_(0, self.order, selected[self.diagonal_entries])
        return diagonal * self.scale.square() - whitened.square().sum(1)

    def inverse_diagonal(self) -> Tensor:
        return self._inverse_diagonal(self.factor.selected_inverse(), self._whiten(self.solved_features))

    def gradient(self, left: Tensor, right: Tensor, weight: float) -> tuple[Gradients, Tensor]:
        """S needs left rightᵀ + weight · A⁻¹ on its pattern alone, and Φ needs it times Φ."""
        pullback, low_rank = Pullback(self.operator), self.operator.layout.low_rank
        selected, whitened = self.factor.selected_inverse(), self._whiten(self.solved_features)
        on_noise = (left * right).sum(1) + weight * self._inverse_diagonal(selected, whitened)
        if low_rank is not None:
            solved = torch.cholesky_solve(self.solved_features.T, self.core).T
            projected = low_rank.project(self.system.x, right)
            for span in row_blocks(len(left), low_rank.count):
                weights = 2 * (left[span] @ projected.T + weight * solved[span])
                pullback.add(weights, low_rank.features, (pullback.x1, span))
        left, right = torch.cat([left, -weight * whitened], 1), torch.cat([right, whitened], 1)
        first, second = self._entry_rows()
        for span in row_blocks(len(first), 8 + left.shape[1]):
            rows, columns = first[span], second[span]
            weights = weight * selected[span] * self.scale[rows] * self.scale[columns]
            weights += (left[rows] * right[columns]).sum(1)
            # Entries below the diagonal stand for their mirror images too.
            self.operator.pull_entries(pullback, rows, columns, weights * (1 + (rows != columns)))
        return pullback.gradients(), on_noise
