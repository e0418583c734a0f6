"""What every solver is given, and what it gives back."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchgp.errors import MemoryLimitError, NumericalError
from torchgp.operators.distances import ALL
from torchgp.operators.tiled import Covariance, Gradients, KernelOperator, fill
from torchgp.runtime.devices import multiply_rate, tile_size
from torchgp.runtime.memory import allocate, format_bytes, spans
from torchgp.runtime.progress import bar
from torchgp.runtime.randomness import Random
from torchgp.runtime.ranks import ALONE, Team

JITTERS = (0.0, *(10.0**power for power in range(-12, -5)))
"""What a direct solver tries adding to the diagonal, in turn, as a share of each diagonal entry."""
SMALLEST_PIVOT = 1e-13
"""A squared pivot below this share of its diagonal entry is rounding error, and counts as a failure."""

_BATCH_BYTES = 2**28


@dataclass(frozen=True)
class System:
    """The matrix A = K + diag(noise), and the terms on which it is to be solved.

    Attributes:
        budget: The bytes that a solver may hold.
        gradient: Whether it is prepared for one likelihood and its gradient, rather than for predictions.
        variances: How many exact variances to expect, when solvers are compared.
        team: The processes that all make the same calls.
        memory: Kept from one training step to the next, for a solver's warm starts; None outside training.
        scratch: What predictions keep between calls. It can be made again, so it is not pickled.
    """

    operator: KernelOperator
    noise: Tensor
    budget: int
    gradient: bool = False
    variances: int = 0
    seed: int = 0
    progress: bool | None = None
    team: Team = ALONE
    memory: dict[str, Any] | None = None
    scratch: dict[str, Any] = field(default_factory=dict, init=False, repr=False, compare=False)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "scratch": {}}

    @property
    def rows(self) -> int:
        return len(self.noise)

    @property
    def device(self) -> torch.device:
        return self.noise.device

    @property
    def kernel(self) -> Covariance:
        return self.operator.kernel

    @property
    def x(self) -> Tensor:
        return self.operator.x1

    @cached_property
    def diagonal(self) -> Tensor:
        """The diagonal of A, which jitter is relative to. Where it is 0, the mean of the rest stands in."""
        with torch.no_grad():
            diagonal = self.kernel.diagonal(self.x) + self.noise
        if not (diagonal.isfinite() & (diagonal >= 0)).all():
            raise NumericalError("The kernel gives a negative or non-finite variance. Check its hyperparameters.")
        return diagonal.where(diagonal > 0, diagonal.mean().item() or 1.0)

    def in_one_tile(self, x: Tensor) -> bool:
        """Whether k(x, X) is no larger than a tile."""
        return 0 < len(x) * self.rows <= tile_size(self.device) ** 2

    def cross(self, x: Tensor) -> Tensor:
        """k(x, X), as a new (m, n) tensor. The work on X is kept, since for a few rows it is nearly all the work."""
        if "against" not in self.scratch:
            with torch.no_grad():
                self.scratch["against"] = self.kernel.against(self.x)
        tiles = self.scratch["against"](x)
        if self.in_one_tile(x):
            return tiles(ALL, ALL)
        return fill(tiles, allocate(len(x), self.rows, torch.float64, self.device))

    def seconds(self, flops: float = 0, entries: float = 0, dtype: torch.dtype = torch.float64) -> float:
        """The nominal time for `flops` in matrix multiplies, and for evaluating `entries` of the kernel."""
        return (flops + entries * (250 + 2 * self.x.shape[1])) / multiply_rate(self.device, dtype)

    def require(self, size: float, job: str, remedy: str) -> None:
        """Refuse a `job` that needs `size` bytes, if the budget has fewer."""
        if size > self.budget:
            raise MemoryLimitError(
                f"{job} needs {format_bytes(size)}, but {format_bytes(self.budget)} are available. {remedy}"
            )


@dataclass(frozen=True)
class Cost:
    """A solver's prediction of its own time and peak memory. `exact` is false if its likelihood is an estimate."""

    seconds: float
    memory: float
    exact: bool = True


@dataclass(frozen=True)
class Report:
    """How a posterior was computed.

    Attributes:
        solver: The solver's or the approximation's name.
        reason: Why it was chosen, and any fall back on the way.
        iterations: Steps of conjugate gradients, those that refine a float32 factor included.
        residual: ‖y − Aα‖ / ‖y‖ for the weights α, in float64.
        jitter: What was added to the diagonal, as a share of it.
        precision: "float64", or "mixed" for float32 work that is corrected in float64.
        residuals: The relative residual after each iteration.
        seconds: The time that conditioning took.
        dropped_rows: The targets that were NaN.
        details: Sizes that the solver chose, and what its checks measured.
    """

    solver: str
    reason: str = ""
    iterations: int = 0
    residual: float = 0.0
    jitter: float = 0.0
    precision: str = "float64"
    residuals: tuple[float, ...] = field(default=(), repr=False)
    seconds: float = 0.0
    dropped_rows: int = 0
    details: dict[str, float] = field(default_factory=dict)


class Solver(ABC):
    """Frozen options that prepare a system once, for many solves.

    An approximation is a solver too: one that prepares a cheaper matrix in place of A.
    """

    name: ClassVar[str]
    approximate: ClassVar[bool] = False

    @abstractmethod
    def cost(self, system: System) -> Cost | None:
        """What `prepare` and the work that the system expects would take; None if the solver does not apply."""

    @abstractmethod
    def prepare(self, system: System) -> "Prepared":
        """Factorise or precondition. A `MemoryLimitError` lets the automatic choice go on to the next solver."""

    def restore(self, system: System, report: Report, tensors: dict[str, Tensor]) -> "Prepared":
        """`prepare`, from what `Prepared.stored` gave."""
        return self.prepare(system)

    def mean(self, system: System, state: dict[str, Tensor], x: Tensor) -> Tensor:
        """k(x, X) A⁻¹ rhs (book, 2.25), from `Prepared.mean_state` alone. Autograd follows it if x requires that."""
        if x.requires_grad:
            return system.kernel.dense(x, system.x) @ state["weights"]
        if system.in_one_tile(x):
            cross = system.cross(x)
            means = cross @ state["weights"]
            system.scratch["cross"] = x, cross  # A prediction asks for these rows' variances next.
            return means
        return system.operator.against(x).product(state["weights"])


class Prepared(ABC):
    """A system that is ready to solve. All methods run under `torch.no_grad()`, on float64 tensors.

    `solve`, `log_determinant` and `gradient` are required. The rest is built on them, and is there to be overridden.
    """

    collective = False
    """Whether all the ranks of `system.team` take part in each solve, rather than each solving on its own."""

    def __init__(self, system: System, report: Report) -> None:
        self.system, self.report = system, report

    @abstractmethod
    def solve(self, rhs: Tensor) -> Tensor:
        """A⁻¹ rhs, for rhs of shape (n, k)."""

    @abstractmethod
    def log_determinant(self) -> tuple[float, float]:
        """log |A|, and its standard error, which is 0 unless it is a stochastic estimate."""

    @abstractmethod
    def gradient(self, left: Tensor, right: Tensor, weight: float) -> tuple[Gradients, Tensor]:
        """The gradient of Σ (left rightᵀ) ∘ A + weight · log |A|, for the operator's tensors and for the noise.

        `left rightᵀ` is symmetric. It is called only if `system.gradient`, and no solve follows it.
        """

    def weights(self, rhs: Tensor) -> tuple[Tensor, tuple[float, ...]]:
        """`solve`, for the targets, with the relative residual after each iteration if it iterates."""
        return self.solve(rhs), ()

    def mean_state(self, rhs: Tensor, weights: Tensor) -> dict[str, Tensor]:
        """All that `Solver.mean` needs, so that a saved model predicts means without preparing again."""
        return {"weights": weights}

    def residual(self, solution: Tensor, rhs: Tensor) -> float:
        """The largest ‖rhs − A solution‖ / ‖rhs‖ over the columns."""
        error = self.system.operator.product(solution) + self.jittered_noise()[:, None] * solution - rhs
        return (error.norm(dim=0) / rhs.norm(dim=0).clamp(min=1e-300)).max().item()

    def jittered_noise(self) -> Tensor:
        return self.system.noise + self.report.jitter * self.system.diagonal

    def swamping_jitter(self) -> float:
        """The most jitter, in units of variance, on a row where it is over 1% of the noise that was asked for."""
        if not self.report.jitter:
            return 0.0
        added, noise = self.report.jitter * self.system.diagonal, self.system.noise
        return added.where((noise > 0) & (added > 0.01 * noise), 0).max().item()

    def omitted_variance(self) -> Tensor | float:
        """The prior variance at each training row that an approximation leaves out of A."""
        return 0.0

    def error_paths(
        self, prior: Callable[[Tensor], Tensor], count: int, random: Random
    ) -> Callable[[Tensor], Tensor] | None:
        """Posterior paths less their mean, from `prior` ones, for an approximation whose solves do not give them."""
        return None

    def batch_rows(self, bytes_per_entry: int = 8) -> int:
        """How many rows of k(x*, X) to hold at a time."""
        size = min(_BATCH_BYTES, self.system.budget // 10)
        return max(1, min(2048, size // (bytes_per_entry * self.system.rows)))

    def batch_variance(self, x: Tensor) -> Tensor:
        """`variance`, for at most `batch_rows()` rows."""
        rows, cross = self.system.scratch.pop("cross", (None, None))
        return self.remaining_variance(self.system.kernel.diagonal(x), cross if rows is x else self.system.cross(x))

    def remaining_variance(self, prior: Tensor, cross: Tensor) -> Tensor:
        """prior − diag(cross A⁻¹ crossᵀ), for any m quantities whose covariance with the targets is `cross` (m, n).

        `cross` may be overwritten.
        """
        return prior - (cross.T * self.solve(cross.T)).sum(0)

    def variance(self, x: Tensor) -> Tensor:
        """k(x, x) − k(x, X) A⁻¹ k(X, x) for each row (book, 2.26), in memory that does not grow with the rows."""
        if 0 < len(x) <= self.batch_rows():
            return self.batch_variance(x)
        variance = self.system.noise.new_empty(len(x))
        with bar("Variances", len(x), self.system.progress, "row") as shown:
            for rows in spans(len(x), self.batch_rows()):
                variance[rows] = self.batch_variance(x[rows])
                shown.update(rows.stop - rows.start)
        return variance

    def traced_variance(self, x: Tensor) -> Tensor:
        """`variance`, in operations that autograd can differentiate in x; the one method that runs with it on."""
        cross = self.system.kernel.dense(x, self.system.x).T
        return self.system.kernel.diagonal(x) - (cross * self.traced_solve(cross)).sum(0)

    def traced_solve(self, rhs: Tensor) -> Tensor:
        """`solve`, differentiable in `rhs`."""
        return _Solve.apply(self, rhs)

    def covariance(self, x: Tensor) -> Tensor:
        """k(x, x) − k(x, X) A⁻¹ k(X, x) (book, 2.24)."""
        cross = self.system.cross(x)
        covariance = self.system.operator.between(x).to_dense()
        for rows in spans(len(x), self.batch_rows()):
            covariance[:, rows] -= cross @ self.solve(cross[rows].T)
        return covariance

    def unit_rows(self, rows: slice) -> Tensor:
        """These rows of the identity."""
        block = self.system.noise.new_zeros(rows.stop - rows.start, self.system.rows)
        block.diagonal(rows.start).fill_(1)
        return block

    def inverse_diagonal(self) -> Tensor:
        """The diagonal of A⁻¹."""
        blocks = spans(self.system.rows, self.batch_rows())
        return torch.cat([self.solve(self.unit_rows(rows).T)[rows].diagonal().clone() for rows in blocks])

    def extend(self, system: System) -> "Prepared | None":
        """The prepared form of `system`, which is this one with more rows; None if it must be prepared afresh."""
        return None

    def has_room(self, system: System, added: float, whole: float) -> bool:
        """Whether `extend` may add these bytes. The new budget leaves out what is held already; the old one did not."""
        return added <= system.budget and whole <= max(system.budget, self.system.budget)

    def stored(self) -> dict[str, Tensor]:
        """The tensors from which `Solver.restore` rebuilds this without the work."""
        return {}


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, prepared: Prepared, rhs: Tensor) -> Tensor:
        ctx.prepared = prepared
        return prepared.solve(rhs).clone()

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> tuple[None, Tensor]:
        return None, _Solve.apply(ctx.prepared, weights)
