"""A = B + Φ Φᵀ, with B left to any solver, and the features treated as basis functions (book, 2.41).

A slope on Unix times has a variance of 10¹⁸. In one matrix with the rest, that would leave no digit of the noise.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import torch
from torch import Tensor

from torchgp.errors import NumericalError
from torchgp.operators.functionals import Functionals
from torchgp.operators.low_rank import Split
from torchgp.operators.pullback import Gradients
from torchgp.runtime.cholesky import try_cholesky, whiten
from torchgp.runtime.memory import chunk_rows
from torchgp.solvers.base import (
    Cost,
    CovarianceKind,
    Extendable,
    Factorization,
    Moments,
    Report,
    Roots,
    Solution,
    Solver,
    Storable,
    inner_products,
    relative_error,
)
from torchgp.solvers.posterior_mean import Expansion, FeatureMean, PosteriorMean
from torchgp.solvers.system import System
from torchgp.storage.sections import under


@dataclass(frozen=True)
class SplitMean:
    rest: PosteriorMean
    features: FeatureMean

    def __call__(self, asked: Functionals) -> Tensor:
        return self.rest(asked) + self.features(asked)

    @property
    def width(self) -> int:
        return self.rest.width + self.features.width

    def tensors(self) -> dict[str, Tensor]:
        return self.rest.tensors() | self.features.tensors()

    @property
    def matrix(self) -> Tensor:
        return torch.cat([cast(Expansion, self.rest).matrix, self.features.matrix])

    def design(self, x: Tensor) -> Tensor:
        return torch.cat([cast(Expansion, self.rest).design(x), self.features.design(x)], 1)


def around_features(solver: Solver, system: System) -> Solver:
    """`solver`, on the rest alone where the features would cost it digits, or hide the structure that it needs."""
    if system.split is None or solver.takes_features:
        return solver
    return AroundFeatures(solver, system.split) if system.split.dominant or solver.cost(system) is None else solver


@dataclass(frozen=True)
class AroundFeatures(Solver):
    inner: Solver
    split: Split

    def _memory(self, system: System) -> int:
        return 8 * self.split.features.count * (4 * system.rows + 5 * self.split.features.count)

    def rest(self, system: System) -> System:
        return replace(system, operator=self.split.rest, split=None, budget=system.budget - self._memory(system))

    def cost(self, system: System) -> Cost | None:
        count = self.split.features.count
        cost = self.inner.cost(replace(self.rest(system), variances=system.variances + 2 * count))
        if cost is None:
            return None
        flops = (6 * system.rows + 2 * system.variances) * count**2
        return Cost(
            cost.seconds + system.seconds(flops), cost.memory + self._memory(system), cost.exact, cost.size + flops
        )

    def factorize(self, system: System) -> "WithFeatures":
        system.require(self._memory(system), f"{self.split.features.count:,} features")
        return WithFeatures(system, self, self.inner.factorize(self.rest(system)))

    def restore(self, system: System, report: Report, tensors: dict[str, Tensor]) -> "WithFeatures":
        return WithFeatures(system, self, self.inner.restore(self.rest(system), report, under("rest", tensors)))

    def posterior_mean(self, system: System, tensors: dict[str, Tensor]) -> SplitMean:
        features = self.split.features
        coefficients = tensors.get("coefficients")
        if coefficients is None:  # Format 1 has none.
            coefficients = features.project(system.x, tensors["weights"])
        return SplitMean(self.inner.posterior_mean(self.rest(system), tensors), FeatureMean(features, coefficients))


class WithFeatures(Factorization):
    """A⁻¹ = B⁻¹ − W C⁻¹ Wᵀ, where W = B⁻¹ Ψ and C = Tᵀ T + Ψᵀ W (book, A.9).

    Ψ = Φ T are the features in a basis in which they and the prior are orthonormal together, so C is as well
    conditioned as B, however large or alike the features are.
    """

    def __init__(self, system: System, options: AroundFeatures, inner: Factorization) -> None:
        self.system = system
        self.options = options
        self.inner = inner
        self.features = options.split.features
        self._kept: tuple[Tensor, PosteriorMean] | None = None
        self.unit = inner.system.diagonal[:, None]
        values = torch.cat([self.features.features(system.x[rows]) for rows in self.features.chunks(system.x)])
        if not values.isfinite().all():
            raise NumericalError("The kernel's features are not finite. Check its hyperparameters.")
        identity = torch.eye(self.features.count, dtype=values.dtype, device=values.device)
        upper = torch.linalg.qr(torch.cat([values * self.unit.rsqrt(), identity]), mode="r").R
        self.transform = torch.linalg.solve_triangular(upper, identity, upper=True)
        self.basis = values @ self.transform
        self.precision = self.transform.T @ self.transform
        self.solved = inner.solve(self.basis)
        # An iterative solve leaves C a little asymmetric. Solving with it as it is keeps Φᵀ A⁻¹ = C⁻¹ Wᵀ to rounding.
        self.core = torch.addmm(self.precision, self.basis.T, self.solved)
        self.root, failure = try_cholesky((self.core + self.core.T) / 2)
        if failure:
            raise NumericalError("The kernel's low-rank part is singular to rounding. Centre and scale its columns.")

    @property
    def report(self) -> Report:
        return replace(self.inner.report, details={**self.inner.report.details, "features": self.features.count})

    @report.setter
    def report(self, report: Report) -> None:
        self.inner.report = report

    @cached_property
    def noise(self) -> Tensor:
        return self.inner.noise

    def _solve(self, rhs: Tensor, solve: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor]:
        """A⁻¹ rhs, and the coefficients of Ψ. A least-squares fit comes off first, so that B sees no large trend."""
        guess = self.basis.T @ (rhs / self.unit)
        weights = solve(rhs - self.basis @ guess)
        step = torch.linalg.solve(self.core, self.basis.T @ weights - self.precision @ guess)
        return (weights - self.solved @ step).contiguous(), guess + step

    def solve(self, rhs: Tensor) -> Tensor:
        return self._solve(rhs, self.inner.solve)[0]

    def rough_solve(self, rhs: Tensor) -> Tensor:
        return self._solve(rhs, self.inner.rough_solve)[0]

    def fit(self, rhs: Tensor) -> Solution:
        history: list[float] = []

        def solve(detrended: Tensor) -> Tensor:
            solution = self.inner.fit(detrended)
            history.extend(solution.residuals)
            return solution.weights

        weights, fitted = self._solve(rhs, solve)
        coefficients = self.transform @ fitted
        posterior_mean = SplitMean(self.inner.smooth(weights), FeatureMean(self.features, coefficients))
        if history and not self.system.gradient:
            history[-1] = self.residual(weights, posterior_mean, rhs)
        halves = torch.cat([rhs - self.basis @ fitted, coefficients]), torch.cat([weights, coefficients])
        return Solution(weights, posterior_mean, halves, tuple(history))

    def residual(self, weights: Tensor, posterior_mean: PosteriorMean, rhs: Tensor) -> float:
        trend = self.features.expand(self.system.x, posterior_mean.tensors()["coefficients"])
        rest = self.inner.product(weights) + self.noise[:, None] * weights
        return relative_error(trend + rest - rhs, rhs)

    def log_determinant(self) -> tuple[float, float]:
        rest, error = self.inner.log_determinant()
        return rest + 2 * (self.root.diagonal() / self.transform.diagonal().abs()).log().sum().item(), error

    def determinant_is_free(self) -> bool:
        return self.inner.determinant_is_free()

    def _batch_rows(self, asked: Functionals) -> int:
        return chunk_rows(4 * self.features.count, self.system.device)

    def _moments(self, asked: Functionals, posterior_mean: PosteriorMean, kind: CovarianceKind) -> Moments:
        weights = posterior_mean.tensors()["weights"]
        coefficients = posterior_mean.tensors()["coefficients"]
        kept = self._kept
        if kept is None or kept[0] is not weights:  # Making its mean may take a pass over all rows.
            self._kept = kept = weights, self.inner.smooth(torch.cat([weights, self.solved], 1))
        smoothed, rest = self.inner.moments(asked, kept[1], kind)
        mean, explained = smoothed.split([weights.shape[1], self.features.count], 1)
        values = asked.features(self.features)
        root = whiten(self.root, values @ self.transform - explained)
        other = whiten(self.root, self.solved) if kind == "weights" else root
        return mean + values @ coefficients, rest + inner_products(root, other, rest.shape)

    def feature_variance(self, asked: Functionals) -> Tensor:
        """What the uncertain coefficients add to the rest's variances."""
        explained = self.inner.smooth(self.solved)(asked)
        return whiten(self.root, FeatureMean(self.features, self.transform)(asked) - explained).square().sum(1)

    def inverse_diagonal(self) -> Tensor:
        return self.inner.inverse_diagonal() - whiten(self.root, self.solved).square().sum(1)

    def gradient(self, left: Tensor, right: Tensor, weight: float) -> tuple[Gradients, Tensor]:
        """B needs left rightᵀ + weight · A⁻¹, and Φ needs twice that times Φ."""
        pullback = self.system.operator.pullback()
        whitened = whiten(self.root, self.solved)
        projected = self.features.project(self.system.x, right)
        reduced = weight * torch.linalg.solve(self.core, self.transform.T)
        for rows in self.features.chunks(self.system.x):
            weights = 2 * (left[rows] @ projected.T + self.solved[rows] @ reduced)
            pullback.add(weights, self.features.features, (pullback.x1, rows))
        left = torch.cat([left, -weight * whitened], 1)
        right = torch.cat([right, whitened], 1)
        on_rest, on_noise = self.inner.gradient(left, right, weight)
        pairs = zip(on_rest, pullback.gradients(), strict=True)
        return tuple(None if first is None or second is None else first + second for first, second in pairs), on_noise

    def extend(self, system: System, weights: Tensor) -> "WithFeatures | None":
        options = around_features(self.options.inner, system)
        if not (isinstance(options, AroundFeatures) and isinstance(self.inner, Extendable)):
            return None
        inner = self.inner.extend(options.rest(system), weights)
        return None if inner is None else WithFeatures(system, options, inner)

    def stored(self) -> dict[str, Tensor]:
        tensors = self.inner.stored() if isinstance(self.inner, Storable) else {}
        return {f"rest.{name}": tensor for name, tensor in tensors.items()}

    def roots(self, dense: Callable[[Factorization], Roots]) -> Roots:
        kernel, explained, _ = dense(self.inner)
        padded = torch.nn.functional.pad(explained, (0, 0, 0, self.features.count))
        return Roots(kernel, padded, whiten(self.root, torch.cat([-self.solved, self.transform])))
