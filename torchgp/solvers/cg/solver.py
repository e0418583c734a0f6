"""The conjugate-gradient solver: exact to a tolerance, without storing the matrix."""

import math
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal

import torch
from torch import Tensor

from torchgp.errors import ConvergenceError, Option, unknown_name
from torchgp.inputs import check_count, check_positive
from torchgp.operators.functionals import Functionals
from torchgp.operators.pullback import Gradients
from torchgp.operators.structured import StructuredOperator
from torchgp.runtime.memory import spans
from torchgp.runtime.progress import bar
from torchgp.runtime.randomness import Random
from torchgp.solvers.base import (
    Cost,
    Factorization,
    Report,
    Solution,
    Solver,
    column_sizes,
    inner_products,
    variances_in,
)
from torchgp.solvers.cg.iteration import Goal, Outcome, Run, relative_residual
from torchgp.solvers.cg.preconditioner import Preconditioner, block_shape, preconditioner_bytes
from torchgp.solvers.cg.probes import SolvedProbes, with_probes
from torchgp.solvers.cg.products import Product, is_tiled, product_seconds
from torchgp.solvers.system import System

_TYPICAL_ITERATIONS = 30
_PATIENCE = 60
_STEPS_A_PRECONDITIONER = 5
_ROUGH_TOLERANCE = 0.1
# Limits on float32's rounding, as a share of the noise. Above the first, a slow solve is blamed on it. Above the
# second, it costs more in iterations than it saves in each, and from about 0.3 the iterations go nowhere.
_SUSPECT_ROUNDING = 0.01
_LARGEST_ROUNDING = 0.06
# A run holds about this many vectors for each column.
_VECTORS = 14


def _option(name: str) -> Option:
    return Option("solver", f"cg({name}=...)", python=f"CG({name}=...)")


def _reserved(system: System) -> int:
    return system.operator.reserve(system.budget // 2)


def _preconditioner_memory(system: System, rank: int, neighbours: int) -> float:
    """On one rank. A gradient needs a second matrix the size of the whole low-rank part."""
    memory = preconditioner_bytes(-(-system.rows // system.ranks.size), rank, neighbours)
    return memory + 8 * system.rows * rank if system.gradient else memory


def _varying_share(rhs: Tensor) -> Tensor:
    """How much of each column is not its offset, which must not loosen the tolerance. A constant counts in full."""
    share = (rhs - rhs.mean(0)).norm(dim=0) / rhs.norm(dim=0).clamp(min=1e-300)
    return share.where(share > 1e-12, 1.0).clamp(min=1e-3)


@dataclass(frozen=True)
class CG(Solver):
    """Preconditioned conjugate gradients. Every column reaches its tolerance, or a `ConvergenceError` is raised.

    Args:
        tolerance: The largest relative residual, ‖b − A x‖ / ‖b‖, checked in float64. Targets are measured about
            their mean, so that an offset does not loosen it.
        variance_tolerance: The largest relative error of a latent variance; the error is always upward.
        max_iterations: For one solve.
        rank: Of the preconditioner's low-rank part. None sizes it from n and the memory, and lets it grow.
        neighbours: For each group of rows, in the preconditioner's sparse part. None likewise.
        probes: Random vectors for the log-determinant. Its standard error falls as 1 / √probes.
        precision: "auto" multiplies in float32 where that is enough, with float64 corrections; "float64" never does.
    """

    name: ClassVar[str] = "cg"
    stochastic: ClassVar[bool] = True
    collective: ClassVar[bool] = True

    tolerance: float = 1e-6
    variance_tolerance: float = 5e-3
    max_iterations: int = 1000
    rank: int | None = None
    neighbours: int | None = None
    probes: int = 24
    precision: Literal["auto", "float64"] = "auto"

    def __post_init__(self) -> None:
        check_positive("tolerance", self.tolerance, below=1)
        check_positive("variance_tolerance", self.variance_tolerance, below=1)
        check_count("max_iterations", self.max_iterations)
        check_count("probes", self.probes, 2)
        for name in ("rank", "neighbours"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name), 0)
        if self.precision not in ("auto", "float64"):
            raise unknown_name("precision", self.precision, ("auto", "float64"))

    @property
    def quicker(self) -> str:
        return f"a larger {Option('memory_limit')}, or {super().quicker}"

    def sizes(self, system: System, level: int = 0) -> tuple[int, int]:
        """The preconditioner's rank and neighbours. Each level is stronger, as far as the memory allows."""
        n = system.rows
        if not is_tiled(system.operator) and n > 2000:  # Products are cheap, so start with little more than none.
            wanted = (0.0, 0.0) if level == 0 else (32 * 4.0 ** (level - 1), 32 * 2.0**level)
        else:
            wanted = (7 * math.sqrt(n) * 2**level, 5 * math.sqrt(n) * 2**level)
        room = 0.75 * (system.budget - _reserved(system))
        while True:
            rank = min(n, int(wanted[0]) if self.rank is None else self.rank)
            neighbours = min(n - 1, int(wanted[1]) if self.neighbours is None else self.neighbours)
            if max(wanted) < 1 or _preconditioner_memory(system, rank, neighbours) <= room:
                return rank, neighbours
            wanted = 0.9 * wanted[0], 0.95 * wanted[1]

    def memory(self, system: System, rank: int, neighbours: int) -> float:
        columns = 1 + self.probes if system.gradient else 1
        working = 8 * system.rows * _VECTORS * columns + _reserved(system)
        return _preconditioner_memory(system, rank, neighbours) + working

    def rounding(self, system: System, noise: Tensor) -> float:
        """About how far float32 would perturb K, over the noise, which bounds A's smallest eigenvalue."""
        if self.precision == "float64" or not is_tiled(system.operator):
            return math.inf
        size = system.diagonal.max().item()
        least = noise.min().item()
        return 1e-7 * math.sqrt(system.rows) * size / least if least > 0 and 1e-9 < size < 1e20 else math.inf

    def cost(self, system: System) -> Cost:
        n = system.rows
        rank, neighbours = self.sizes(system)
        size, width = block_shape(n, neighbours)
        flops = n * (3 * rank**2 + width**2 * (1.5 * rank + width) / size)
        entries: float = n * (rank + 8 * width)
        if system.gradient:
            flops += 2 * n**2 * rank
            entries += 1.5 * n**2 if is_tiled(system.operator) else 0
        columns = 1 + self.probes if system.gradient else 1 + system.variances / 2
        rough = not system.gradient and self.rounding(system, system.noise) < _LARGEST_ROUNDING
        iteration = product_seconds(system, columns, torch.float32 if rough else torch.float64)
        iteration += system.seconds(n * ((columns + 16) * 4 * (rank + width) + 400 * columns))
        seconds = system.seconds(flops, entries) / system.ranks.size + _TYPICAL_ITERATIONS * iteration
        return Cost(seconds, self.memory(system, rank, neighbours), exact=False)

    def factorize(self, system: System) -> "Iterative":
        remedy = f"Raise {Option('memory_limit')}, or lower rank or probes."
        system.require(self.cost(system).memory, "Conjugate gradients", remedy)
        return Iterative(system, self)


@dataclass
class _WarmStart:
    """What a solve leaves for the next one, on a similar matrix."""

    preconditioner: Preconditioner | None = None
    level: int = 0
    uses: int = 0
    weights: Tensor | None = None


class Iterative(Factorization):
    """A preconditioner, and the solves that use it. When they go badly it turns to float64, then grows."""

    def __init__(self, system: System, options: CG) -> None:
        structure = system.operator.structure if isinstance(system.operator, StructuredOperator) else None
        # Below this share of the diagonal, noise is lost in the rounding of the preconditioner.
        least = max(1e-10, 1e-13 * system.rows)
        jitter = least if (system.noise < least * system.diagonal).any() else 0.0
        super().__init__(system, Report(f"{structure}-cg" if structure else "cg", jitter=jitter))
        self.options = options
        self.lock = threading.RLock()  # A solve may replace the preconditioner, so threads take turns.
        self.kept = _WarmStart() if system.carryover is None else system.carryover.slot(_WarmStart)
        self.rounding = options.rounding(system, self.noise)
        self._probed: SolvedProbes | None = None
        self.kept.uses += 1
        if self.kept.uses > _STEPS_A_PRECONDITIONER:
            self.kept.preconditioner = None
        self._precondition()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "lock"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, lock=threading.RLock())

    def _together(self) -> AbstractContextManager[None]:
        """What outlasts a failed attempt is only set after such a block, so that all ranks keep the same."""
        return self.system.ranks.together(self.system.device)

    def _precondition(self) -> Preconditioner:
        """Built anew whenever there is none: at first, when it is to grow, and after running out of memory."""
        if self.kept.preconditioner is None:
            sizes = self.options.sizes(self.system, self.kept.level)
            mixed = self.options.precision == "auto"
            with self._together():
                built = Preconditioner(self.system, self.noise, *sizes, mixed)
            self.kept.preconditioner = built
            self.kept.uses = 1
            self._probed = None
        return self.kept.preconditioner

    @property
    def preconditioner(self) -> Preconditioner:
        return self._precondition()

    def _can_grow(self) -> bool:
        present, stronger = (self.options.sizes(self.system, self.kept.level + more) for more in (0, 1))
        return self.kept.level < 3 and stronger != present

    def _converge(
        self, pose: Callable[[], tuple[Tensor, Goal]], start: Tensor | None = None, *, lanczos: bool = False
    ) -> Run:
        """Solve the columns that `pose` gives. For `lanczos`, every attempt starts from zero with new columns."""
        system = self.system
        history = list[float]()
        with self.lock, bar("Conjugate gradients", None, system.progress if system.rows > 5000 else False) as shown:
            while True:
                rhs, goal = pose()
                spare = 0.9 * system.budget - 8 * _VECTORS * rhs.numel()
                spare -= self.options.memory(system, self.preconditioner.rank, self.preconditioner.neighbours)
                rough = self.rounding < (1e-3 if lanczos else _LARGEST_ROUNDING)
                suspect = rough and self.rounding > _SUSPECT_ROUNDING
                patience = _PATIENCE if is_tiled(system.operator) else 2 * _PATIENCE
                run = Run(
                    exact=Product(system, self.noise, cache=0 if rough else spare),
                    precondition=self.preconditioner,
                    rhs=rhs,
                    goal=goal,
                    limit=self.options.max_iterations,
                    rough=Product(system, self.noise, torch.float32, spare) if rough else None,
                    patience=patience if suspect or self._can_grow() else math.inf,
                    shown=shown,
                    history=history,
                )
                with self._together():
                    outcome = run.solve(start)
                # The tiles go now: a posterior should not sit on all the memory it was allowed.
                run.rough = None
                run.exact = run.precondition = torch.clone
                if outcome == "converged":
                    break
                if outcome == "imprecise" or (outcome == "slow" and suspect):
                    self.rounding = math.inf
                elif outcome != "exhausted" and self._can_grow():
                    self.kept.level = self.kept.level + 1
                    self.kept.preconditioner = None
                else:
                    raise self._failure(run, outcome)
                start = run.solution if not lanczos and run.reached() < 1 else None
        details = {"rank": self.preconditioner.rank, "neighbours": self.preconditioner.neighbours}
        self.report = replace(self.report, precision="mixed" if rough else "float64", details=dict(details))
        return run

    def _failure(self, run: Run, outcome: Outcome) -> ConvergenceError:
        remedy = (
            f"Raise {_option('max_iterations')}, or {Option('memory_limit')} so that the preconditioner can grow"
            if outcome == "exhausted"
            else f"Rounding allows no more: raise {_option('tolerance')} or {Option('noise_variance')}"
        )
        return ConvergenceError(
            f"Conjugate gradients reached a relative residual of {run.reached():.1e} in {len(run.history)} iterations, "
            f"which misses the tolerance ({self.options.tolerance:g}). The preconditioner has rank "
            f"{self.preconditioner.rank} and {self.preconditioner.neighbours} neighbours. {remedy}, "
            f"or use {Option('solver', 'cholesky')}.",
            run.reached(),
            len(run.history),
        )

    def _solve(self, rhs: Tensor, tolerances: Tensor, start: Tensor | None = None) -> tuple[Tensor, list[float]]:
        """As many columns at a time as the memory allows. The history is that of the slowest batch."""
        sizes = column_sizes(rhs)
        rhs = rhs / sizes
        start = None if start is None else start / sizes

        def batch(span: slice) -> Run:
            goal = relative_residual(rhs[:, span], tolerances[span])
            return self._converge(lambda: (rhs[:, span], goal), None if start is None else start[:, span])

        solution = torch.empty_like(rhs)
        history = list[float]()
        for span in spans(rhs.shape[1], self._columns_at_once()):
            run = batch(span)
            solution[:, span] = run.solution
            history = max(history, run.history, key=len)
        return solution.mul_(sizes), history

    def solve(self, rhs: Tensor) -> Tensor:
        return self._solve(rhs, rhs.new_full(rhs.shape[1:], self.options.tolerance))[0]

    def rough_solve(self, rhs: Tensor) -> Tensor:
        return self._solve(rhs, rhs.new_full(rhs.shape[1:], max(_ROUGH_TOLERANCE, self.options.tolerance)))[0]

    def fit(self, rhs: Tensor) -> Solution:
        start = self.kept.weights
        if start is not None:  # From the last training step, or from before rows were added.
            fits = start.shape[1] == rhs.shape[1]
            start = torch.nn.functional.pad(start, (0, 0, 0, len(rhs) - len(start))) if fits else None
        if self.system.gradient:
            run = self._probe(rhs, start)
            solution = run.solution[:, : rhs.shape[1]]
            history = run.history
        else:
            with self._together():
                solution, history = self._solve(rhs, self.options.tolerance * _varying_share(rhs), start)
        self.kept.weights = None if self.system.carryover is None else solution
        return self._solution(rhs, solution, history)

    def _probe(self, rhs: Tensor, start: Tensor | None = None) -> Run:
        """Solve `rhs` and the probes in one run."""
        count = self.options.probes

        def pose() -> tuple[Tensor, Goal]:
            probes = self.preconditioner.probes(count, Random(self.system.seed + 1, rhs.device))
            return with_probes(rhs, self.options.tolerance * _varying_share(rhs), probes, self.preconditioner)

        run = self._converge(pose, None if start is None else torch.nn.functional.pad(start, (0, count)), lanczos=True)
        with self._together():
            probed = SolvedProbes.of(run, rhs.shape[1], self.preconditioner)
        self._probed = probed
        return run

    def _solved_probes(self) -> SolvedProbes:
        if self._probed is None:
            self._probe(self.noise.new_empty(self.system.rows, 0))
        assert self._probed is not None
        return self._probed

    def log_determinant(self) -> tuple[float, float]:
        probed = self._solved_probes()
        return probed.log_determinant, probed.standard_error

    def determinant_is_free(self) -> bool:
        return False

    def gradient(self, left: Tensor, right: Tensor, weight: float) -> tuple[Gradients, Tensor]:
        return self._solved_probes().gradient(self.system, self.preconditioner, left, right, weight)

    def _columns_at_once(self) -> int:
        return min(512, self.system.chunk_rows(_VECTORS / 2))

    def _batch_rows(self, asked: Functionals) -> int:
        return self._columns_at_once()

    def _solve_for_variance(self, prior: Tensor, cross: Tensor) -> tuple[Tensor, Tensor]:
        """Solutions x and residuals r. prior − xᵀ(b + r) is rᵀA⁻¹r too high, and A ⪰ diag(noise) bounds that."""

        def batch(prior: Tensor, rhs: Tensor) -> Run:
            def goal(columns: Tensor, solution: Tensor, residual: Tensor, energy: Tensor) -> Tensor:
                error = (residual.square() / self.noise[:, None]).sum(0)
                if self.report.jitter:  # Without noise that bound is out of reach; P stands in for A, with a margin.
                    error = error.minimum(1e3 * energy.abs())
                variance = prior[columns] - (solution * (rhs[:, columns] + residual)).sum(0)
                allowed = (self.options.variance_tolerance * variance).maximum(1e-13 * prior[columns])
                return (error / allowed.clamp(min=1e-300)).sqrt()

            return self._converge(lambda: (rhs, goal))

        solutions = torch.empty_like(cross)
        residuals = torch.empty_like(cross)
        for rows in spans(len(cross), self._columns_at_once()):
            run = batch(variances_in(prior)[rows], cross[rows].T)
            solutions[rows] = run.solution.T
            residuals[rows] = run.residual.T
        return solutions, residuals

    def _remaining(self, prior: Tensor, cross: Tensor) -> Tensor:
        """The covariance of the errors of the weights found: valid whatever they are, and off only to second order."""
        solutions, residuals = self._solve_for_variance(prior, cross)
        shape = prior.shape
        return prior - inner_products(cross, solutions, shape) - inner_products(solutions, residuals, shape)

    def _solve_for_slopes(self, prior: Tensor, cross: Tensor) -> Tensor:
        """A derivative's error is of first order in the residual, so that must fall as the variance has."""
        solutions, residuals = self._solve_for_variance(prior, cross)
        share = 1 - (solutions * (cross + residuals)).sum(1) / variances_in(prior)
        tolerances = (0.01 * self.options.variance_tolerance * share.nan_to_num(1.0)).clamp(min=1e-11)
        return self._solve(cross.T, tolerances.clamp(max=self.options.tolerance), solutions.T)[0]

    def extend(self, system: System, weights: Tensor) -> "Iterative":
        extended = self.options.factorize(system)
        extended.kept.weights = weights
        return extended
