"""The weight-space view (book, 2.11): A = Φ Φᵀ + Λ is solved through C = I + Φᵀ Λ⁻¹ Φ, in O(n m²)."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchgp.errors import NumericalError
from torchgp.operators.functionals import Functionals
from torchgp.operators.jitter import JITTERS
from torchgp.operators.low_rank import FeatureMap, LowRankOperator
from torchgp.operators.pullback import Gradients
from torchgp.runtime.cholesky import try_cholesky, whiten
from torchgp.runtime.memory import spans
from torchgp.runtime.progress import bar
from torchgp.solvers.base import (
    Cost,
    CovarianceKind,
    Factorization,
    Moments,
    Report,
    Roots,
    Solution,
    Solver,
    inner_products,
    relative_error,
)
from torchgp.solvers.posterior_mean import FeatureMean, PosteriorMean
from torchgp.solvers.system import System

GRAM_PIVOT = 1e-7
"""A squared pivot of C below this share of its diagonal entry has lost too many digits, and C is factorised by QR."""
REFINED_ABOVE = 1e6
"""Solves take a step of refinement where the data outweigh the prior by this much."""
_PANEL = 512


def weight_space_memory(system: System, count: int) -> float:
    """A few m x m matrices, a few streamed blocks, and a few vectors."""
    block_rows = min(system.rows, FeatureMap(system.kernel, count).chunk_rows(system.device))
    return 8 * (5 * count**2 + 6 * block_rows * count + 8 * system.rows)


class WeightSpace(Factorization):
    """Holds the root of C, and streams the features whenever it needs them."""

    def __init__(self, system: System, name: str, basis: FeatureMap, root: Tensor | None = None) -> None:
        # Noise is divided by, so it must not be zero; but it may be far too small for a dense factor.
        jitter = JITTERS[1] if (system.noise < 1e-32 * system.diagonal).any() else 0.0
        super().__init__(system, Report(name, jitter=jitter, details={"features": basis.count}))
        self.basis = basis
        self.root = self._factorise() if root is None else root
        self.refines = bool(self.root.square().sum(1).max() > REFINED_ABOVE)

    def _whitened_blocks(self) -> Iterator[Tensor]:
        system = self.system
        with bar("Weight space", system.rows, system.progress if system.rows > 5000 else False, "row") as shown:
            for rows in self.basis.chunks(system.x):
                yield self.basis.features(system.x[rows]) * self.noise[rows, None].rsqrt()
                shown.update(rows.stop - rows.start)

    def identity(self) -> Tensor:
        return torch.eye(self.basis.count, dtype=torch.float64, device=self.system.device)

    def _factorise(self) -> Tensor:
        gram = self.identity()
        for block in self._whitened_blocks():
            for panel in spans(len(gram), _PANEL):  # The lower triangle is enough.
                gram[panel, : panel.stop].addmm_(block[:, panel].T, block[:, : panel.stop])
        if not gram.isfinite().all():
            raise NumericalError("The kernel's features are not finite. Check its hyperparameters.")
        root, failure = try_cholesky(gram)
        if not failure and (root.diagonal().square() > GRAM_PIVOT * gram.diagonal()).all():
            return root
        upper = self.identity()
        for block in self._whitened_blocks():
            upper = torch.linalg.qr(torch.cat([block, upper]), mode="r").R
        return upper.T * upper.diagonal().sign()

    def coefficients(self, rhs: Tensor) -> Tensor:
        """The weights' posterior mean, C⁻¹ Φᵀ Λ⁻¹ rhs (book, 2.8)."""
        basis = self.basis
        x = self.system.x
        noise = self.noise[:, None]
        coefficients = torch.cholesky_solve(basis.project(x, rhs / noise), self.root)
        if self.refines:
            error = basis.project(x, (rhs - basis.expand(x, coefficients)) / noise) - coefficients
            coefficients += torch.cholesky_solve(error, self.root)
        return coefficients

    def solve(self, rhs: Tensor) -> Tensor:
        return self.fit(rhs).weights

    def log_determinant(self) -> tuple[float, float]:
        return (2 * self.root.diagonal().log().sum() + self.noise.log().sum()).item(), 0.0

    def fit(self, rhs: Tensor) -> Solution:
        coefficients = self.coefficients(rhs).contiguous()
        misfit = rhs - self.basis.expand(self.system.x, coefficients)
        weights = (misfit / self.noise[:, None]).contiguous()
        halves = torch.cat([misfit, coefficients]), torch.cat([weights, coefficients])
        return Solution(weights, self._posterior_mean(coefficients), halves)

    def _posterior_mean(self, coefficients: Tensor) -> PosteriorMean:
        return FeatureMean(self.basis, coefficients)

    def residual(self, weights: Tensor, posterior_mean: PosteriorMean, rhs: Tensor) -> float:
        """What one more step of refinement would change in the fit. Φ Φᵀ would only magnify the weights' rounding."""
        basis = self.basis
        x = self.system.x
        step = torch.cholesky_solve(basis.project(x, weights) - self.coefficients(rhs), self.root)
        return relative_error(basis.expand(x, step), rhs)

    def whiten(self, features: Tensor) -> Tensor:
        """Rows whose inner products are φᵀ C⁻¹ φ'."""
        return whiten(self.root, features)

    def _batch_rows(self, asked: Functionals) -> int:
        return self.basis.chunk_rows(self.system.device)

    def _moments(self, asked: Functionals, posterior_mean: PosteriorMean, kind: CovarianceKind) -> Moments:
        features = asked.features(self.basis)
        whitened = self.whiten(features)
        if kind == "weights":
            blocks = [whitened @ self.whiten(block).T for block in self._whitened_blocks()]
            return posterior_mean(asked), torch.cat(blocks, 1) * self.noise.rsqrt()
        joint = kind == "covariance"
        uncertain = inner_products(whitened, whitened, asked.shape(joint))
        return posterior_mean(asked), uncertain + self._beyond_features(asked, features, joint)

    def _beyond_features(self, asked: Functionals, features: Tensor, joint: bool) -> Tensor | float:
        return 0.0

    def roots(self, dense: Callable[[Factorization], Roots]) -> Roots:
        return Roots(None, self.root[:, :0], self.whiten(self.identity()))

    def inverse_diagonal(self) -> Tensor:
        blocks = map(self.whiten, self._whitened_blocks())
        return (1 - torch.cat([block.square().sum(1) for block in blocks])) / self.noise

    def feature_gradients(
        self, left: Tensor, right: Tensor, projected: Tensor, weight: float
    ) -> Iterator[tuple[slice, Tensor, Tensor, Tensor]]:
        """For each block of rows: its features, and the gradient with respect to them and to its noise.

        `projected` is Φᵀ right.
        """
        for rows in self.basis.chunks(self.system.x):
            features = self.basis.features(self.system.x[rows])
            noise = self.noise[rows, None]
            solved = torch.cholesky_solve(features.T, self.root).T / noise  # These rows of A⁻¹ Φ.
            inverse_diagonal = (1 - (solved * features).sum(1)) / noise[:, 0]
            on_noise = (left[rows] * right[rows]).sum(1) + weight * inverse_diagonal
            yield rows, features, solved.addmm_(left[rows], projected.T, beta=2 * weight, alpha=2), on_noise

    def gradient(self, left: Tensor, right: Tensor, weight: float) -> tuple[Gradients, Tensor]:
        pullback = self.system.operator.pullback()
        on_noise = []
        projected = self.basis.project(self.system.x, right)
        for rows, _, on_features, on_own_noise in self.feature_gradients(left, right, projected, weight):
            pullback.add(on_features, self.basis.features, (pullback.x1, rows))
            on_noise.append(on_own_noise)
        return pullback.gradients(), torch.cat(on_noise)

    def stored(self) -> dict[str, Tensor]:
        return {"root": self.root}


@dataclass(frozen=True)
class LowRank(Solver):
    """Exact for kernels with m features, such as `Linear` and `Polynomial`: n m² flops, and no n x m matrix."""

    name: ClassVar[str] = "low-rank"
    takes_features: ClassVar[bool] = True

    def cost(self, system: System) -> Cost | None:
        if not isinstance(system.operator, LowRankOperator):
            return None
        n = system.rows
        m = system.operator.layout.count
        flops = (n * m**2 + m**3 / 3) * (3 if system.gradient else 1) + m**2 * system.variances
        return Cost(system.seconds(flops, n * m / 2), weight_space_memory(system, m), size=n * m * (3 * m + 125) + m**3)

    def factorize(self, system: System) -> WeightSpace:
        return self.restore(system, Report(self.name), {})

    def restore(self, system: System, report: Report, tensors: dict[str, Tensor]) -> WeightSpace:
        assert isinstance(system.operator, LowRankOperator)
        basis = system.operator.layout
        system.require(weight_space_memory(system, basis.count), f"{basis.count:,} features")
        return WeightSpace(system, self.name, basis, tensors.get("root"))

    def posterior_mean(self, system: System, tensors: dict[str, Tensor]) -> PosteriorMean:
        return FeatureMean(FeatureMap(system.kernel, len(tensors["coefficients"])), tensors["coefficients"])
