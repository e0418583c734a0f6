"""Choosing a solver from predicted time and memory, before anything large is allocated."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

from torch import Tensor

from torchgp.errors import ConvergenceError, InputError, MemoryLimitError, Option, unknown_name
from torchgp.operators.coregionalized import CoregionalizedOperator
from torchgp.operators.structured import StructuredOperator
from torchgp.runtime.devices import expected_seconds
from torchgp.runtime.memory import format_bytes
from torchgp.runtime.progress import format_seconds
from torchgp.solvers.base import SOLVERS, Cost, Extendable, Factorization, Report, Solver
from torchgp.solvers.rotation import suited
from torchgp.solvers.split import AroundFeatures, WithFeatures
from torchgp.solvers.system import System

Result = TypeVar("Result")


@dataclass(frozen=True)
class Plan:
    """A choice of solver: its name, the reason, its expected `seconds` and peak `memory` in bytes, and its options."""

    solver: str
    reason: str
    seconds: float
    memory: float
    options: Solver


def as_solver(solver: str | Solver) -> Solver | None:
    """The options that `solver=` stands for; None is the automatic choice."""
    if isinstance(solver, type) and issubclass(solver, Solver):
        solver = solver()
    if isinstance(solver, Solver):
        if solver.approximate:
            raise InputError(f"{solver!r} is an approximation; pass it as approximation=.")
        return solver
    if solver != "auto" and not (isinstance(solver, str) and solver in SOLVERS):
        raise unknown_name("solver", solver, ["auto", *SOLVERS])
    return None if solver == "auto" else SOLVERS[solver]()


def cost_of(solver: Solver, system: System) -> Cost | None:
    return suited(solver, system).cost(system)


def _handicapped_seconds(system: System, cost: Cost) -> float:
    if cost.exact:
        return cost.seconds
    # An iterative solver's time is a guess and its likelihood an estimate, so it has to win clearly. With a
    # structured product it also saves nearly all the memory, and the time too unless variances are asked for.
    if isinstance(system.operator, StructuredOperator) and not system.gradient:
        return 3 + cost.seconds
    return 10 + 2 * cost.seconds


def plans(system: System, solver: Solver | None) -> list[Plan]:
    """The solvers to try, best first: the one asked for, or all that apply and fit."""

    def seconds(cost: Cost) -> float:
        return expected_seconds(cost.seconds, system.device)

    if solver is not None:
        cost = cost_of(solver, system)
        if cost is None:
            needs = solver.needs
            if isinstance(system.operator, CoregionalizedOperator):
                needs += "Correlated outputs may need one output_covariance, and no gaps, too. "
            raise InputError(
                f"The {solver.name!r} solver does not apply to this kernel and these inputs. {needs}Use 'auto'."
            )
        return [Plan(solver.name, "asked for by name", seconds(cost), cost.memory, solver)]
    solvers = [kind() for kind in SOLVERS.values()]
    costs = [(options, cost) for options in solvers if (cost := cost_of(options, system))]
    costs.sort(key=lambda pair: _handicapped_seconds(system, pair[1]))
    facts = "; ".join(f"{o.name}: {format_seconds(seconds(c))}, {format_bytes(c.memory)}" for o, c in costs)
    setting = f"for {system.rows:,} rows within {format_bytes(system.budget)} ({facts})"
    fitting = [(options, cost) for options, cost in costs if cost.memory <= system.budget]
    if not fitting:
        raise MemoryLimitError(f"No solver fits {setting}. Raise {Option('memory_limit')}.")
    return [
        Plan(options.name, f"the best predicted time that fits {setting}", seconds(cost), cost.memory, options)
        for options, cost in fitting
    ]


def with_more_rows(
    earlier: Factorization, weights: Tensor, solver: Solver, system: System, may_change: bool
) -> Factorization | None:
    """`earlier` with the further rows of `system`; None if it cannot grow, or if another solver would be quicker."""
    if not isinstance(earlier, Extendable):
        return None
    if isinstance(earlier, WithFeatures) != isinstance(suited(solver, system), AroundFeatures):
        return None
    whole = cost_of(solver, system)
    done = cost_of(solver, replace(earlier.system, variances=0))
    with contextlib.suppress(MemoryLimitError):  # The earlier factor may hold the memory that a new one would need.
        best = cost_of(plans(system, None)[0].options, system) if may_change else None
        if best and whole and done and best.seconds < (whole.seconds - done.seconds) / 2:
            return None
    return system.surviving_oom(lambda: earlier.extend(system, weights))


def with_solver(
    system: System,
    solver: Solver | None,
    work: Callable[[Factorization], Result],
    saved: tuple[Report, dict[str, Tensor]] | None = None,
) -> tuple[Solver, Factorization, Result]:
    """Factorise the system and do `work` with it. If the automatic choice fails, the next is tried, and reported.

    `saved` are a model file's report and tensors, for `Solver.restore`.
    """
    failures = ""
    candidates = system.surviving_oom(lambda: plans(system, solver))
    for plan in candidates:
        if system.carryover is None and system.ranks.rank == 0:
            bare = cost_of(plan.options, replace(system, variances=0)) if plan.seconds > 10 else None
            system.announce(
                f"Solving {system.rows:,} rows by {plan.solver}", bare.seconds if bare else 0, plan.options.quicker
            )

        def attempt(options: Solver = plan.options) -> tuple[Factorization, Result]:
            options = suited(options, system)
            factorization = options.factorize(system) if saved is None else options.restore(system, *saved)
            return factorization, work(factorization)

        try:
            factorization, result = system.surviving_oom(attempt)
        except (MemoryLimitError, ConvergenceError) as failure:
            if plan is candidates[-1]:
                raise
            failures += f"; {plan.solver} was tried first: {failure}"
        else:
            remark = f"; {factorization.report.reason}" if factorization.report.reason else ""
            factorization.report = replace(factorization.report, reason=plan.reason + failures + remark)
            return plan.options, factorization, result
    raise AssertionError("There is always a plan, or an error.")
