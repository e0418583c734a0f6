"""The log marginal likelihood of a dense matrix that is a single tile, for the steps of a training.

Such a step is mostly overhead. So the plan is made once, the kernel is evaluated once for both passes, and the host
waits only to learn whether the factorisation succeeded.
"""

from typing import Any

import torch
from torch import Tensor

from torchgp.gaussian.problem import GaussianProblem
from torchgp.gaussian.settings import SolveSettings
from torchgp.gaussian.trend import Trend
from torchgp.operators.fused.choice import fuse
from torchgp.operators.jitter import SMALLEST_PIVOT
from torchgp.runtime.blas import lift
from torchgp.runtime.cholesky import inverse_from_root, try_cholesky
from torchgp.runtime.context import ContextFunction
from torchgp.runtime.devices import tile_size
from torchgp.solvers.cholesky.solver import Cholesky
from torchgp.solvers.planning import plans
from torchgp.solvers.rotation import suited


def suits_one_tile(problem: GaussianProblem, settings: SolveSettings) -> bool:
    """Whether it is that small, and its solver would be Cholesky's on the whole matrix."""
    if problem.unique_count > tile_size(problem.x.device):
        return False
    system = settings.step_system(problem)
    solver = plans(system, settings.solver)[0].options
    return system.split is None and isinstance(solver, Cholesky) and suited(solver, system) is solver


def in_one_tile(problem: GaussianProblem) -> Tensor | None:
    """log p(y | X), which autograd can differentiate once. None if it needs jitter, or if tiles have had to shrink."""
    x = problem.unique.x
    if len(x) > tile_size(x.device):
        return None
    fused = fuse(problem.kernel, x, x, direct=True)
    covariance = problem.kernel.dense(x, x) if fused is None else fused.differentiable()
    noise = problem.unique.noise
    root = root_without_jitter(covariance, noise)
    if root is None:
        return None
    sums = _Solve.apply(problem.trend, root, problem.right_hand_side(), covariance, noise)
    return problem.log_likelihood(*sums)


@torch.no_grad()
def root_without_jitter(covariance: Tensor, noise: Tensor) -> Tensor | None:
    """The Cholesky factor of covariance + diag(noise); None if it would need jitter."""
    matrix = lift(covariance)
    diagonal = matrix.diagonal().add_(noise)
    root, failed = try_cholesky(matrix)
    return None if failed | ~(root.diagonal().square() > SMALLEST_PIVOT * diagonal).all() else root


class _Solve(ContextFunction):
    """The gram of rhsᵀ A⁻¹ rhs and log |A|, from the `root` of A = covariance + diag(noise) (book, 5.9)."""

    @staticmethod
    def forward(ctx: Any, trend: Trend, root: Tensor, rhs: Tensor, *matrix: Tensor) -> tuple[Tensor, Tensor]:
        whitened = torch.linalg.solve_triangular(root, rhs, upper=False)
        ctx.trend = trend
        ctx.save_for_backward(root, whitened)
        return trend.gram(whitened, whitened), 2 * root.diagonal().log().sum()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, on_gram: Tensor, on_log_determinant: Tensor) -> tuple[Tensor | None, ...]:
        root, whitened = ctx.saved_tensors
        weights = torch.linalg.solve_triangular(root.T, whitened, upper=True)
        pulled = ctx.trend.pull_gram(weights, on_gram)
        on_matrix = inverse_from_root(root).mul_(on_log_determinant).addmm_(pulled, weights.T, alpha=-1)
        return None, None, 2 * pulled, on_matrix, on_matrix.diagonal()
