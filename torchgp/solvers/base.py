"""What a solver must do, what it may do, and what it gives back."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, Literal, NamedTuple, Protocol, runtime_checkable

import torch
from torch import Tensor

from torchgp.errors import Option
from torchgp.operators.covariance import Covariance
from torchgp.operators.functionals import Functionals
from torchgp.operators.pullback import Gradients
from torchgp.runtime.context import ContextFunction
from torchgp.runtime.memory import spans
from torchgp.runtime.progress import bar
from torchgp.runtime.randomness import Random
from torchgp.solvers.posterior_mean import KernelMean, PosteriorMean
from torchgp.solvers.system import System

CovarianceKind = Literal["variance", "covariance", "weights"]
"""What is wanted beside the means of m functionals: their variances (m,); their covariance, (m, m) or (m / q, q, q)
for sets of q; or their covariance with A⁻¹ y, (m, n), which is each target's weight in each mean."""
Moments = tuple[Tensor, Tensor]

SOLVERS: dict[str, type["Solver"]] = {}
"""The exact solvers by name, which `torchgp.solvers` enters. The automatic choice tries them all."""


@dataclass(frozen=True)
class Cost:
    """A solver's prediction of its own time and peak memory. `exact` is false if its likelihood is an estimate.

    `size` is the work of one likelihood and gradient, as so many flops, from the problem's dimensions alone. Training
    chooses its objective by it, so it must not depend on the machine.
    """

    seconds: float
    memory: float
    exact: bool = True
    size: float = math.inf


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
        loops: What formed the kernel's entries: "numba" or "triton" for the fused loops, or "torch".
        blas: What factorised: "torch". A model from an earlier release may name "OpenBLAS".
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
    loops: str = "torch"
    blas: str = "torch"


class Solution(NamedTuple):
    """A⁻¹ rhs, and what follows from it.

    Attributes:
        halves: Two matrices with rhsᵀ A⁻¹ rhs = halves[0]ᵀ halves[1], in which no large terms cancel.
        residuals: The relative residual after each iteration, if it iterated.
    """

    weights: Tensor
    posterior_mean: PosteriorMean
    halves: tuple[Tensor, Tensor]
    residuals: tuple[float, ...] = ()


class Solver(ABC):
    """Frozen options that factorise a system once, for many solves.

    An approximation is a solver too: one that factorises a cheaper matrix in place of A.
    """

    name: ClassVar[str]
    approximate: ClassVar[bool] = False
    stochastic: ClassVar[bool] = False
    """Whether its log-determinant is an estimate, which takes work of its own."""
    collective: ClassVar[bool] = False
    """Whether all the ranks of a process group take part in each solve, rather than each solving on its own."""
    takes_features: ClassVar[bool] = False
    """Whether it is stable with a kernel's finite features in its matrix. If not, large ones are set apart for it."""
    needs: ClassVar[str] = ""
    """What to tell a user who names it where it does not apply."""

    @property
    def quicker(self) -> str:
        """What the notice of a long job advises."""
        return f"{Option('approximation', 'vecchia')} or {Option('approximation', 'inducing')}, which are not exact"

    @abstractmethod
    def cost(self, system: System) -> Cost | None:
        """What `factorize` and the work that the system expects would take; None if the solver does not apply."""

    @abstractmethod
    def factorize(self, system: System) -> "Factorization":
        """Factorise or precondition. A `MemoryLimitError` lets the automatic choice go on to the next solver."""

    def restore(self, system: System, report: Report, tensors: dict[str, Tensor]) -> "Factorization":
        """`factorize`, with the help of a model file's tensors: the posterior mean's, and any that were `stored`."""
        return self.factorize(system)

    def posterior_mean(self, system: System, tensors: dict[str, Tensor]) -> PosteriorMean:
        """The posterior mean that gave these `tensors`."""
        return KernelMean(system, tensors["weights"], tensors.get("centres"))


class Factorization(ABC):
    """A system that is ready to solve, on float64 tensors. Only `moments` ever runs with autograd on.

    `solve`, `log_determinant` and `gradient` are required, and the rest is built on them. A solver with a better form
    for `moments` overrides `_moments`, or `_remaining` if that form starts from the dense cross-covariance.
    """

    def __init__(self, system: System, report: Report) -> None:
        self.system = system
        self.report = report

    @abstractmethod
    def solve(self, rhs: Tensor) -> Tensor:
        """A⁻¹ rhs, for rhs of shape (n, k)."""

    @abstractmethod
    def log_determinant(self) -> tuple[float, float]:
        """log |A|, and its standard error, which is 0 unless it is a stochastic estimate."""

    def determinant_is_free(self) -> bool:
        """Whether `log_determinant` can be read off a factor."""
        return True

    @abstractmethod
    def gradient(self, left: Tensor, right: Tensor, weight: float) -> tuple[Gradients, Tensor]:
        """The gradient of Σ (left rightᵀ) ∘ A + weight · log |A|, for the operator's tensors and for the noise.

        `left rightᵀ` is symmetric. It is called only if `system.gradient`, and no solve follows it.
        """

    def rough_solve(self, rhs: Tensor) -> Tensor:
        """`solve` to a few percent, where that is quicker. It serves checks and calibration, and no prediction."""
        return self.solve(rhs)

    def fit(self, rhs: Tensor) -> Solution:
        """`solve`, for columns of targets."""
        return self._solution(rhs, self.solve(rhs))

    def moments(self, asked: Functionals, posterior_mean: PosteriorMean, kind: CovarianceKind) -> Moments:
        """The one question: the functionals' posterior means (book, 2.23), and a `kind` of covariance (2.24).

        `posterior_mean` is one of this solver's. Autograd follows `asked.x`. Without it, and short of one joint
        covariance of them all, the work's memory does not grow with the rows.
        """
        size = max(1, self._batch_rows(asked) // asked.width)
        if asked.together:
            size = max(1, size // asked.together) * asked.together
        if (kind == "covariance" and not asked.together) or len(asked.x) <= size:
            return self._moments(asked, posterior_mean, kind)
        parts = []
        with bar("Variances", len(asked.x), self.system.progress, "row") as shown:
            for rows in spans(len(asked.x), size):
                parts.append(self._moments(asked.at(rows), posterior_mean, kind))
                shown.update(rows.stop - rows.start)
        means, covariances = zip(*parts, strict=True)
        return torch.cat(means), torch.cat(covariances)

    def inverse_diagonal(self) -> Tensor:
        """The diagonal of A⁻¹."""
        blocks = spans(self.system.rows, self.system.chunk_rows(4))
        return torch.cat([self.solve(self._unit_rows(rows).T)[rows].diagonal().clone() for rows in blocks])

    def inverse_blocks(self, members: Tensor) -> Tensor:
        """(m, T, T), the entries of A⁻¹ among each set of rows in `members` (m, T). Those for a −1 mean nothing."""
        sets = members.clamp(min=0)
        count = members.shape[1]
        blocks = []
        for some in (sets[span] for span in spans(len(sets), max(1, self.system.chunk_rows(4) // count))):
            columns = self.solve(self._unit_columns(some.flatten())).T.unflatten(0, some.shape)
            blocks.append(columns.gather(2, some[:, None].expand(-1, count, -1)))
        return torch.cat(blocks)

    def smooth(self, weights: Tensor) -> PosteriorMean:
        """k(·, X) weights."""
        return KernelMean(self.system, weights)

    def product(self, weights: Tensor) -> Tensor:
        """K weights."""
        return self.system.operator.product(weights)

    def residual(self, weights: Tensor, posterior_mean: PosteriorMean, rhs: Tensor) -> float:
        """The largest ‖rhs − A weights‖ / ‖rhs‖ over the columns."""
        return relative_error(self.product(weights) + self.noise[:, None] * weights - rhs, rhs)

    @cached_property
    def noise(self) -> Tensor:
        """Each row's noise variance, with any jitter."""
        return self.system.noise + self.report.jitter * self.system.diagonal

    def _solution(self, rhs: Tensor, weights: Tensor, residuals: Iterable[float] = ()) -> Solution:
        # In the layout that a model file gives back, since a product's rounding depends on it.
        weights = weights.clone(memory_format=torch.contiguous_format)
        return Solution(weights, self.smooth(weights), (rhs, weights), tuple(residuals))

    def _batch_rows(self, asked: Functionals) -> int:
        return self.system.chunk_rows(1 if asked.pointwise else 4)

    def _moments(self, asked: Functionals, posterior_mean: PosteriorMean, kind: CovarianceKind) -> Moments:
        cross = self.system.cross(asked)
        mean = cross @ posterior_mean.tensors()["weights"]
        if kind == "weights":
            return mean, _Solve.apply(self, cross.T).T
        prior = asked.prior(self.system.kernel, kind == "covariance")
        if cross.requires_grad:
            return mean, prior - _Explained.apply(self, prior.detach(), cross)
        return mean, self._remaining(prior, cross)

    def _remaining(self, prior: Tensor, cross: Tensor) -> Tensor:
        """prior − cross A⁻¹ crossᵀ, in the entries that `prior` has. `cross` may be overwritten."""
        return prior - inner_products(cross, self.solve(cross.T).T, prior.shape)

    def _solve_for_slopes(self, prior: Tensor, cross: Tensor) -> Tensor:
        """A⁻¹ crossᵀ, accurately enough for the derivatives of `_remaining`."""
        return self.solve(cross.T)

    def _unit_rows(self, rows: slice) -> Tensor:
        """These rows of the identity."""
        block = self.system.noise.new_zeros(rows.stop - rows.start, self.system.rows)
        block.diagonal(rows.start).fill_(1)
        return block

    def _unit_columns(self, numbers: Tensor) -> Tensor:
        """These columns of the identity."""
        return self.system.noise.new_zeros(self.system.rows, len(numbers)).scatter_(0, numbers[None], 1.0)


@runtime_checkable
class Extendable(Protocol):
    def extend(self, system: System, weights: Tensor) -> Factorization | None:
        """That of `system`, which has more rows; None if it must be factorised afresh.

        `weights` are those of the rows so far.
        """


@runtime_checkable
class DefinedByInverse(Protocol):
    def inverse_gradient(self, left: Tensor, right: Tensor, weight: float) -> tuple[Gradients, Tensor]:
        """`Factorization.gradient` with A⁻¹ in place of the first A, which spares it a product by A."""


@runtime_checkable
class Storable(Protocol):
    def stored(self) -> dict[str, Tensor]:
        """The tensors from which `Solver.restore` rebuilds this without the work."""


@runtime_checkable
class Summarises(Protocol):
    """An approximation whose A leaves out part of the prior, so that its solves alone do not give the posterior."""

    def omitted_variance(self) -> Tensor | float:
        """What is left out at each training row."""

    def omitted_trace(self) -> float:
        """The sum of that over the rows, each as a share of its noise variance."""

    def omitted_covariance(self, sets: Tensor) -> Tensor | float:
        """What is left out within each of a few sets of rows: from (m, q, D) to (m, q, q)."""

    def nugget(self) -> Tensor:
        """What it adds for stability, as a variance at each training row."""

    def error_paths(self, prior: Callable[[Tensor], Tensor], count: int, random: Random) -> Callable[[Tensor], Tensor]:
        """Posterior paths less their mean, from `prior` ones."""


class Roots(NamedTuple):
    """variance = kernel(x, x) − |c · explained|² + |c · uncertain|², for the rows c of an `Expansion.design`."""

    kernel: Covariance | None
    explained: Tensor
    uncertain: Tensor


@runtime_checkable
class HasRoots(Protocol):
    def roots(self, dense: Callable[["Factorization"], Roots]) -> Roots:
        """Its variances in a form that can be exported. `dense` gives that of any other solver."""


def inner_products(first: Tensor, second: Tensor, shape: Sequence[int]) -> Tensor:
    """In the `shape` of a covariance: of each row with itself, of all pairs of rows, or of those within each set."""
    if len(shape) == 3:
        first, second = (rows.unflatten(0, shape[:2]) for rows in (first, second))
    return first @ second.mT if len(shape) > 1 else (first * second).sum(1)


def variances_in(covariance: Tensor) -> Tensor:
    return covariance.diagonal(dim1=-2, dim2=-1).flatten() if covariance.ndim > 1 else covariance


def relative_error(error: Tensor, rhs: Tensor) -> float:
    return (error.norm(dim=0) / rhs.norm(dim=0).clamp(min=1e-300)).max().item()


def column_sizes(rhs: Tensor) -> Tensor:
    """Powers of two that bring each column near 1, exactly. The squares of a far row's covariances underflow."""
    if not rhs.numel():
        return rhs.new_ones(rhs.shape[1])
    return rhs.abs().amax(0).clamp(min=1e-300).log2().floor().exp2()


class _Solve(ContextFunction):
    @staticmethod
    def forward(ctx: Any, factorization: Factorization, rhs: Tensor) -> Tensor:
        ctx.factorization = factorization
        return factorization.solve(rhs).clone()

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> tuple[None, Tensor]:
        return None, _Solve.apply(ctx.factorization, weights)


class _Explained(ContextFunction):
    """cross A⁻¹ crossᵀ, or its diagonal. The first derivative reuses the one solve."""

    @staticmethod
    def forward(ctx: Any, factorization: Factorization, prior: Tensor, cross: Tensor) -> Tensor:
        ctx.save_for_backward(cross)
        ctx.factorization = factorization
        ctx.solved = factorization._solve_for_slopes(prior, cross).T
        return inner_products(cross, ctx.solved, prior.shape)

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> tuple[None, None, Tensor]:
        solved = ctx.solved
        if torch.is_grad_enabled():
            (cross,) = ctx.saved_tensors
            solved = solved + _Solve.apply(ctx.factorization, (cross - cross.detach()).T).T
        if weights.ndim == 1:
            return None, None, 2 * weights[:, None] * solved
        return None, None, ((weights + weights.mT) @ solved.unflatten(0, weights.shape[:-1])).flatten(0, -2)
