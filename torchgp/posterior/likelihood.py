"""The log marginal likelihood, differentiable through any solver."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchgp.errors import NumericalError
from torchgp.model.model import Model
from torchgp.model.observations import Observations
from torchgp.operators.tiled import Gradients
from torchgp.posterior.trend import Trend
from torchgp.runtime.memory import memory_budget
from torchgp.runtime.progress import warn
from torchgp.runtime.ranks import ALONE, Team
from torchgp.solvers.base import Prepared, Solver, System
from torchgp.solvers.planning import surviving_oom, with_solver


@dataclass(frozen=True)
class SolveSettings:
    """How the user wants systems solved. `solver` is None for the automatic choice."""

    solver: Solver | None = None
    memory_limit: float | str | None = None
    seed: int = 0
    progress: bool | None = None
    team: Team = ALONE

    def budget(self, device: torch.device) -> int:
        # Ranks must agree on it, or they would plan differently.
        return int(self.team.least(memory_budget(device, self.memory_limit, self.team.sharers(device)), device))

    def system(self, prior: Model, data: Observations, scales: Tensor, share: float = 1, **purpose: Any) -> System:
        """A = K + noise, for one group of outputs, with a `share` of the memory. Its tensors stay in autograd."""
        noise = row_noise(prior, data.known_noise, scales).to(data.x.device).expand(len(data.x))
        kept = purpose.get("memory") or {}
        budget = kept.get("budget") or int(share * self.budget(data.x.device))
        operator = prior.kernel.operator(data.x)
        return System(operator, noise, budget, seed=self.seed, progress=self.progress, team=self.team, **purpose)


def row_noise(prior: Model, known: Tensor | None, scales: Tensor) -> Tensor:
    """The noise in the shared matrix. Known noise is in y's units, so the output's scale comes off it."""
    shared = prior.shared_noise(known is not None)
    return shared if known is None else shared + known / scales[0].square()


def log_likelihood(
    prior: Model, data: Observations, trend: Trend, settings: SolveSettings, memory: dict[str, Any] | None = None
) -> Tensor:
    """log p(y | X) for one group of outputs."""
    scales = prior.scales(data.outputs).to(data.x.device)
    traced = [*prior.parameters(), data.x, data.known_noise]
    gradient = torch.is_grad_enabled() and any(tensor is not None and tensor.requires_grad for tensor in traced)
    system = settings.system(prior, data, scales, gradient=gradient, memory=memory)
    rhs = trend.right_hand_side(prior.mean, data.x, data.y, data.outputs)
    gram, log_determinant = _Solve.apply(system, settings.solver, rhs, system.noise, *system.operator.representation())
    return trend.log_likelihood(gram, log_determinant, system.rows, scales)


def check_jitter(prepared: Prepared, targets: Tensor) -> None:
    """Warn if jitter has changed the noise, and refuse if it has drowned the targets."""
    if added := prepared.swamping_jitter():
        noise = prepared.system.noise.max().item()
        message = (
            f"The kernel's variance, up to {prepared.system.diagonal.max():.1e}, is so far above the noise, "
            f"{noise:.1e}, that the solver had to add {added:.1e} to the noise. Centre x, put a trend in "
            "mean=means.Polynomial() instead of the kernel, or raise noise_variance."
        )
        if added > noise and 0 < targets.var(correction=0) < added:
            raise NumericalError(message)
        warn(message)


def symmetric_gram(rhs: Tensor, solution: Tensor) -> Tensor:
    gram = rhs.T @ solution
    return (gram + gram.T) / 2


class _Solve(torch.autograd.Function):
    """rhsᵀ A⁻¹ rhs and log |A|. The solver gives their gradient in closed form, so no graph of its work is kept."""

    @staticmethod
    def forward(ctx: Any, system: System, solver: Solver | None, rhs: Tensor, *inputs: Tensor) -> tuple[Tensor, Tensor]:
        def work(prepared: Prepared) -> tuple[Tensor, float]:
            if system.memory is None:  # Training may pass through such values; where it ends is checked.
                check_jitter(prepared, rhs[:, 0])
            return prepared.weights(rhs.detach())[0], prepared.log_determinant()[0]

        _, ctx.prepared, (ctx.solution, log_determinant) = with_solver(system, solver, work)
        if system.memory is not None:
            system.memory.update(report=ctx.prepared.report, budget=system.budget)
        return symmetric_gram(rhs, ctx.solution), rhs.new_tensor(log_determinant)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, on_gram: Tensor, on_log_determinant: Tensor) -> Gradients:
        pulled = ctx.solution @ ((on_gram + on_gram.T) / 2)
        if not any(ctx.needs_input_grad[3:]):
            return None, None, 2 * pulled, *(None for _ in ctx.needs_input_grad[3:])
        on_operator, on_noise = surviving_oom(
            pulled.device, lambda: ctx.prepared.gradient(-pulled, ctx.solution, on_log_determinant.item())
        )
        return None, None, 2 * pulled, on_noise, *on_operator
