"""The float64 Cholesky factor (book, algorithm 2.1)."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchgp.operators.jitter import SMALLEST_PIVOT, jitters
from torchgp.operators.pullback import Gradients
from torchgp.operators.tiled import fill
from torchgp.runtime.memory import allocate, chunk_rows, spans
from torchgp.runtime.progress import bar
from torchgp.solvers.base import Factorization, Report, inner_products
from torchgp.solvers.system import System
from torchgp.solvers.triangle import Triangle, panel_rows, span_of, triangle_entries


def _grow(triangle: Triangle, system: System, jitter: float) -> bool:
    """Append the rows of the system that `triangle` lacks; false if it is not positive definite."""
    tiles = system.operator.tiles()
    noise = system.noise + jitter * system.diagonal
    with bar("Factorising", 1.0, system.progress if system.rows > 5000 else False, "") as shown:
        for rows in spans(system.rows, panel_rows(system.rows, system.device), start=triangle.rows):
            panel = fill(tiles, allocate(rows.stop - rows.start, rows.stop, torch.float64, system.device), rows.start)
            panel.diagonal(rows.start).add_(noise[rows])
            if not triangle.append_(panel, SMALLEST_PIVOT * system.diagonal[rows]):
                return False
            shown.update((rows.stop**3 - rows.start**3) / system.rows**3)
    return True


class DenseFactor(Factorization):
    """A = L Lᵀ in float64, with the least jitter that lets it succeed."""

    def __init__(self, system: System, report: Report, triangle: Triangle) -> None:
        super().__init__(system, report)
        self.triangle = triangle
        self._log_determinant = triangle.log_determinant()
        self._inverse: list[Tensor] = []

    @classmethod
    def build(cls, system: System, reason: str = "") -> "DenseFactor":
        for jitter in jitters("The covariance matrix"):
            triangle = Triangle()
            if _grow(triangle, system, jitter):
                break
        return cls(system, Report("cholesky", reason, jitter=jitter), triangle)

    def solve(self, rhs: Tensor) -> Tensor:
        return self.triangle.solve_(rhs.T.clone(memory_format=torch.contiguous_format)).T

    def log_determinant(self) -> tuple[float, float]:
        return self._log_determinant, 0.0

    def _remaining(self, prior: Tensor, cross: Tensor) -> Tensor:
        whitened = self.triangle.whiten_(cross)
        if prior.ndim == 1:
            return prior - whitened.square_().sum(1)
        return prior - inner_products(whitened, whitened, prior.shape)

    def inverse_diagonal(self) -> Tensor:
        blocks = map(span_of, self.triangle.panels)
        return torch.cat([self.triangle.whiten_(self._unit_rows(rows), rows.start).square_().sum(1) for rows in blocks])

    def gradient(self, left: Tensor, right: Tensor, weight: float) -> tuple[Gradients, Tensor]:
        """The closed form, left rightᵀ + weight · A⁻¹ (book, 5.9), pushed back through one tile at a time."""
        if not self._inverse:
            if self.triangle.rows < self.system.rows:  # A try that ran out of memory has overwritten the factor.
                triangle = Triangle()
                _grow(triangle, self.system, self.report.jitter)
                self.triangle = triangle
            self._inverse = self.triangle.into_inverse()

        def terms() -> Iterator[tuple[slice, slice, Tensor]]:
            for panel in self._inverse:
                rows = span_of(panel)
                for columns in spans(rows.stop, chunk_rows(4 * len(panel), panel.device)):
                    # Entries left of the diagonal block stand for their mirror images too.
                    weights = torch.addmm(panel[:, columns], left[rows], right[columns].T, beta=2 * weight, alpha=2)
                    weights[:, max(0, rows.start - columns.start) :] *= 0.5
                    yield rows, columns, weights

        inverse_diagonal = torch.cat([panel[:, span_of(panel)].diagonal() for panel in self._inverse])
        return self.system.operator.gradient(terms()), (left * right).sum(1) + weight * inverse_diagonal

    def extend(self, system: System, weights: Tensor) -> "DenseFactor | None":
        added = system.rows - self.system.rows
        triangle = Triangle(self.triangle.panels)
        fits = system.may_grow(self.system, 8 * added * system.rows, 8 * triangle_entries(system.rows, system.device))
        if not fits or not _grow(triangle, system, self.report.jitter):
            return None
        triangle.merge_short_panels(panel_rows(system.rows, system.device))
        reason = f"the factor of {self.system.rows:,} rows was extended by {added:,}"
        return DenseFactor(system, Report("cholesky", reason, jitter=self.report.jitter), triangle)

    def stored(self) -> dict[str, Tensor]:
        return self.triangle.stored("panel")
