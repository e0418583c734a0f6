"""A = K₁ ⊗ K₂ ⊗ … + σ² I, solved exactly through the factors' eigenvectors."""

import functools
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchgp.errors import NumericalError
from torchgp.operators.functionals import Functionals
from torchgp.operators.jitter import jitters
from torchgp.operators.kronecker import Grid, KroneckerOperator, contract, transform
from torchgp.operators.pullback import Gradients
from torchgp.solvers.base import Cost, CovarianceKind, Factorization, Moments, Report, Solver
from torchgp.solvers.posterior_mean import PosteriorMean
from torchgp.solvers.system import System

# Eigenvalues are known only to this share of the largest one.
_SMALLEST_EIGENVALUE = 2e-15


def _outer(vectors: list[Tensor]) -> Tensor:
    return functools.reduce(lambda cells, vector: cells[..., None] * vector, vectors)


@dataclass(frozen=True)
class Kronecker(Solver):
    """Exact for a product over separate columns on a full grid, with one noise variance: Σ nᵢ³ + n Σ nᵢ flops."""

    name: ClassVar[str] = "kronecker"

    def cost(self, system: System) -> Cost | None:
        operator = system.operator
        if not isinstance(operator, KroneckerOperator) or (system.noise != system.noise[0]).any():
            return None
        if system.gradient and operator.inputs_need_gradient:  # Moving one row breaks the grid.
            return None
        n = system.rows
        shape = operator.layout.shape
        squares = sum(size**2 for size in shape)
        flops = 12 * sum(size**3 for size in shape) + 8 * n * sum(shape) + 2 * (n + squares) * system.variances
        return Cost(system.seconds(flops, squares), 8 * (5 * squares + 12 * n), size=flops)

    def factorize(self, system: System) -> "Eigenfactors":
        cost = self.cost(system)
        assert cost is not None and isinstance(system.operator, KroneckerOperator)
        system.require(cost.memory, f"A grid of {system.rows:,} rows")
        return Eigenfactors(system, system.operator.layout)


class Eigenfactors(Factorization):
    """A = Q (Λ + σ² I) Qᵀ, where Q and Λ are Kronecker products."""

    def __init__(self, system: System, grid: Grid) -> None:
        if not all(factor.isfinite().all() for factor in grid.factors):
            raise NumericalError("The covariance matrix is not finite. Check the kernel's hyperparameters.")
        self.grid = grid
        self.values, self.vectors = zip(*map(torch.linalg.eigh, grid.factors), strict=True)
        spectrum = _outer(list(self.values)) + system.noise[0]
        # Jitter that varied from row to row would break the structure.
        unit = system.diagonal.mean().item()
        lacking = (_SMALLEST_EIGENVALUE * spectrum.max() - spectrum.min()).item()
        jitter = next(jitter for jitter in jitters("The covariance matrix") if jitter * unit > lacking)
        details = {f"axis_{axis}": float(size) for axis, size in enumerate(grid.shape)}
        super().__init__(system, Report(Kronecker.name, jitter=jitter, details=details))
        self.inverse = spectrum.add_(jitter * unit).reciprocal_()[None]
        self.noise = system.noise + jitter * unit

    def solve(self, rhs: Tensor) -> Tensor:
        rotated = transform([vectors.T for vectors in self.vectors], self.grid.arrange(rhs))
        return self.grid.as_rows(transform(self.vectors, rotated * self.inverse))

    def log_determinant(self) -> tuple[float, float]:
        return -self.inverse.log().sum().item(), 0.0

    def _batch_rows(self, asked: Functionals) -> int:
        return self.grid.query_rows() if type(asked) is Functionals else self.system.chunk_rows(8)

    def _moments(self, asked: Functionals, posterior_mean: PosteriorMean, kind: CovarianceKind) -> Moments:
        if type(asked) is not Functionals or kind != "variance":
            return super()._moments(asked, posterior_mean, kind)
        factors = self.grid.cross(asked.x)
        squares = [(factor @ vectors).square() for factor, vectors in zip(factors, self.vectors, strict=True)]
        return posterior_mean(asked), asked.prior(self.system.kernel) - contract(squares, self.inverse)[:, 0]

    def inverse_diagonal(self) -> Tensor:
        return self.grid.as_rows(transform([vectors.square() for vectors in self.vectors], self.inverse))[:, 0]

    def gradient(self, left: Tensor, right: Tensor, weight: float) -> tuple[Gradients, Tensor]:
        """∂ log |A| / ∂Kᵢ = Qᵢ diag(s) Qᵢᵀ, where s sums (the other axes' eigenvalues) / (λ + σ²) over those axes."""
        weights = self.grid.outer_weights(left, right)
        pullback = self.system.operator.pullback()
        for axis, vectors in enumerate(self.vectors):
            others = [None if other == axis else values[None] for other, values in enumerate(self.values)]
            weights[axis].addmm_(vectors * transform(others, self.inverse).flatten(), vectors.T, alpha=weight)
        self.grid.pull(pullback, weights)
        return pullback.gradients(), (left * right).sum(1) + weight * self.inverse_diagonal()
