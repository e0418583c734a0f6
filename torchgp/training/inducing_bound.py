"""The variational bound of inducing points (Titsias, 2009) on a batch of rows, with its gradient in the points too.

The bound sees the rows only through sums over them, so a batch whose rows each count n / b times estimates it. The
values at the points stay at their best for each batch, and so never lag behind the points as trained ones would.
"""

from typing import Any

import torch
from torch import Tensor

from torchgp.approximations.inducing import Nystrom, nugget_root
from torchgp.data.dataset import Dataset
from torchgp.gaussian.problem import GaussianProblem
from torchgp.gaussian.settings import SolveSettings
from torchgp.gaussian.trend import Trend
from torchgp.kernels import Kernel
from torchgp.model.model import GPModel
from torchgp.operators.distances import ALL
from torchgp.operators.fused.choice import fuse
from torchgp.runtime.blas import flush
from torchgp.runtime.cholesky import cholesky
from torchgp.runtime.context import ContextFunction
from torchgp.runtime.memory import spans
from torchgp.runtime.randomness import Random
from torchgp.training.objectives import Objective

_LEAST_NOISE = 1e-10
"""As a share of the prior variance. The bound divides by the noise."""
_PANEL = 128


class PointsBound(Objective):
    """The negative bound, for groups of outputs that share the points `origin` + `reach` ∘ `offsets`, each (m, D).

    A batch is a `window` on one random order of the unique inputs, which wraps round. It is judged on the first rows.
    """

    name = "moved points"

    def __init__(self, model: GPModel, groups: list[Dataset], settings: SolveSettings, judged_rows: int) -> None:
        super().__init__(model, groups, settings)
        random = Random(settings.seed, self.device)
        self.orders = [random.subset(group.unique_count, group.unique_count) for group in groups]
        self.judged = range(judged_rows)
        self.window = self.judged

    def start_at(self, origin: Tensor, reach: Tensor) -> None:
        self.origin = origin
        self.reach = reach
        self.offsets = torch.zeros_like(origin, requires_grad=True)
        self.own_tensors = [self.offsets]

    def points(self) -> Tensor:
        return self.origin + self.reach * self.offsets

    def _rows(self, number: int, window: range) -> Tensor:
        order = self.orders[number]
        places = window.start + torch.arange(min(len(window), len(order)), device=self.device)
        return order[places % len(order)]

    def _loss(self, points: list[Tensor], window: range) -> Tensor:
        parts = []
        for number, problem in enumerate(self.problems()):
            rows = self._rows(number, window)
            parts.append(batch_bound(problem, points[number], rows))
            parts.append(self.batch_correction(number, rows))
        return -torch.stack(parts).sum() / self.targets

    def loss(self, step: int) -> Tensor:
        return self._loss([self.points()] * len(self.groups), self.window)

    @torch.no_grad()
    def assess(self, points: list[Tensor] | None = None) -> float:
        """With these `points` for each group, if they are given."""
        return self._loss(points or [self.points()] * len(self.groups), self.judged).item()

    def assessed_rows(self, number: int) -> Tensor | slice:
        return self._rows(number, self.judged) if self.groups[number].replicates is None else ALL

    @torch.no_grad()
    def unexplained(self, points: list[Tensor]) -> float:
        """The mean of k − Q over the noise, in the group where its `points` leave the most."""
        shares = []
        for number, problem in enumerate(self.problems()):
            batch = problem.unique_rows(self._rows(number, self.judged))
            basis = Nystrom.at(problem.kernel, points[number])
            variances = problem.kernel.diagonal(batch.x)
            # What the nugget alone leaves, no points can explain.
            left = variances * (1 - 2 * basis.nugget) - basis.features(batch.x).square().sum(1)
            shares.append((left / _floored(batch.noise, variances)).mean().item())
        return max(shares)


def _floored(noise: Tensor, variances: Tensor) -> Tensor:
    return noise.maximum(_LEAST_NOISE * variances.detach().mean())


def batch_bound(problem: GaussianProblem, points: Tensor, rows: Tensor) -> Tensor:
    """log N(y | trend, Q + Λ) − ½ tr(Λ⁻¹ (K − Q)) in nats, estimated from these `rows` of the unique inputs.

    It is exact if they are all the rows. Otherwise it is too high, since m weights are fitted to fewer rows.
    """
    batch = problem.unique_rows(rows)
    repeats = problem.unique_count / len(rows)
    variances = problem.kernel.diagonal(batch.x)
    noise = _floored(batch.noise, variances)
    precisions = repeats / noise
    prior = _matrix(problem.kernel, points, points)
    cross = _matrix(problem.kernel, batch.x, points)
    rhs = problem.trend.right_hand_side(batch.x, batch.y)
    gram, log_determinant = _Collapsed.apply(problem.trend, prior, cross, precisions.sqrt()[:, None], rhs)
    return problem.log_likelihood(gram, log_determinant + repeats * noise.log().sum() + precisions @ variances)


def _matrix(kernel: Kernel, x1: Tensor, x2: Tensor) -> Tensor:
    fused = fuse(kernel, x1, x2)
    return kernel.dense(x1, x2) if fused is None else fused.differentiable()


class _Collapsed(ContextFunction):
    """The gram of rᵀ (I + Φ Φᵀ)⁻¹ r, and log |C| − tr(Φᵀ Φ), where C = I + Φᵀ Φ.

    Φ = scales ∘ cross L⁻ᵀ, with L Lᵀ the `prior` and its nugget, and r = scales ∘ rhs.
    """

    @staticmethod
    def forward(
        ctx: Any, trend: Trend, prior: Tensor, cross: Tensor, scales: Tensor, rhs: Tensor
    ) -> tuple[Tensor, Tensor]:
        root, nugget = nugget_root(prior.clone())
        features = cross * scales
        features = torch.linalg.solve_triangular(root.T, flush(features, out=features), upper=True, left=False)
        flush(features, out=features)
        core = torch.zeros_like(prior)
        for panel in spans(len(core), _PANEL):
            core[panel, : panel.stop] = features[:, panel].T @ features[:, : panel.stop]
        core = core.tril() + core.tril(-1).T
        explained = core.trace()
        core.diagonal().add_(1)
        core_root = cholesky(core, "The precision of the values at the inducing points")
        coefficients = torch.cholesky_solve(features.T @ (scales * rhs), core_root)
        misfit = scales * rhs - features @ coefficients
        ctx.trend = trend
        ctx.nugget = nugget
        ctx.save_for_backward(root, core, core_root, features, coefficients, misfit, cross, scales, rhs)
        halves = torch.cat([misfit, coefficients])
        return trend.gram(halves, halves), 2 * core_root.diagonal().log().sum() - explained

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, on_gram: Tensor, weight: Tensor) -> tuple[Tensor | None, ...]:
        """With G the gradient for Φ, that for Φ Lᵀ is G L⁻¹, and that for the prior is −½ L⁻ᵀ Φᵀ G L⁻¹."""
        root, core, core_root, features, coefficients, misfit, cross, scales, rhs = ctx.saved_tensors

        def unwhiten(matrix: Tensor) -> Tensor:
            return torch.linalg.solve_triangular(root, matrix, upper=False, left=False)

        identity = torch.eye(len(core), dtype=core.dtype, device=core.device)
        shrinkage = weight * (torch.cholesky_inverse(core_root) - identity)
        on_misfit = ctx.trend.pull_gram(misfit, on_gram)
        on_coefficients = ctx.trend.pull_gram(coefficients, on_gram)
        on_scaled = (features @ unwhiten(2 * shrinkage)).addmm_(on_misfit, unwhiten(coefficients.T), alpha=-2)
        inner = torch.addmm(shrinkage + weight * (core - identity), on_coefficients, coefficients.T)
        on_prior = unwhiten(unwhiten(inner).T)
        on_prior.diagonal().mul_(1 + ctx.nugget)
        on_scales = torch.linalg.vecdot(on_scaled, cross) + 2 * torch.linalg.vecdot(on_misfit, rhs)
        return None, on_prior, on_scaled.mul_(scales), on_scales[:, None], 2 * scales * on_misfit
