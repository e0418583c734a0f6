"""Choosing a solver from predicted time and memory, before anything large is allocated."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import torch

from torchgp.errors import ConvergenceError, InputError, MemoryLimitError, unknown_name
from torchgp.runtime.devices import full_precision, ordinary_tensors, release_cache, shrunken_tiles
from torchgp.runtime.memory import format_bytes
from torchgp.runtime.progress import announce, format_seconds
from torchgp.solvers.base import Cost, Prepared, Solver, System
from torchgp.solvers.cg.products import is_tiled
from torchgp.solvers.cg.solver import CG
from torchgp.solvers.cholesky.solver import Cholesky
from torchgp.solvers.structured import STRUCTURED

_KINDS: list[type[Solver]] = [Cholesky, CG, *STRUCTURED]
SOLVERS = {kind.name: kind for kind in _KINDS}

Result = TypeVar("Result")


@dataclass(frozen=True)
class Plan:
    """A choice of solver: its name, the reason, its nominal `seconds` and peak `memory` in bytes, and its options."""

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


def _rank(system: System, cost: Cost) -> float:
    if cost.exact:
        return cost.seconds
    # An iterative solver's time is a guess and its likelihood an estimate, so it has to win clearly. With a
    # structured product it also saves nearly all the memory, and the time too unless variances are asked for.
    return 10 + 2 * cost.seconds if system.gradient or is_tiled(system.operator) else 3 + cost.seconds


def plans(system: System, solver: Solver | None) -> list[Plan]:
    """The solvers to try, best first: the one asked for, or all that apply and fit."""
    if solver is not None:
        cost = solver.cost(system)
        if cost is None:
            raise InputError(f"The {solver.name!r} solver does not apply to this kernel and these inputs. Use 'auto'.")
        return [Plan(solver.name, "asked for by name", cost.seconds, cost.memory, solver)]
    costs = [(options, cost) for kind in SOLVERS.values() if (cost := (options := kind()).cost(system)) is not None]
    costs.sort(key=lambda pair: _rank(system, pair[1]))
    facts = "; ".join(f"{o.name}: {format_seconds(c.seconds)}, {format_bytes(c.memory)}" for o, c in costs)
    setting = f"for {system.rows:,} rows within {format_bytes(system.budget)} ({facts})"
    fitting = [(options, cost) for options, cost in costs if cost.memory <= system.budget]
    if not fitting:
        raise MemoryLimitError(f"No solver fits {setting}. Raise memory_limit.")
    return [
        Plan(options.name, f"the best predicted time that fits {setting}", cost.seconds, cost.memory, options)
        for options, cost in fitting
    ]


def _quicker(plan: Plan) -> str:
    if plan.options.approximate:
        return "a smaller approximation"
    ways = {"cholesky": "solver='cg' with variance='fast', or ", "cg": "a larger memory_limit, or "}
    return ways.get(plan.solver, "") + "approximation='vecchia' or 'inducing', which are not exact"


def surviving_oom(device: torch.device, work: Callable[[], Result]) -> Result:
    """Run `work` in full precision; whenever the device runs out of memory, run it again with smaller tiles."""
    for halvings in range(4):
        try:
            with shrunken_tiles(halvings), full_precision(device), ordinary_tensors():
                return work()
        except torch.OutOfMemoryError:
            pass  # Leaving the handler frees what the failed attempt held.
        release_cache(device)
    raise MemoryLimitError(f"Device {device} ran out of memory, even with small tiles. Lower memory_limit.")


def with_solver(
    system: System, solver: Solver | None, work: Callable[[Prepared], Result]
) -> tuple[Solver, Prepared, Result]:
    """Prepare the system and do `work` with it. If the automatic choice fails, the next is tried, and reported."""
    failures, candidates = "", plans(system, solver)
    for plan in candidates:
        if system.memory is None and system.team.rank == 0:
            bare = plan.options.cost(replace(system, variances=0)) if plan.seconds > 10 else None
            announce(f"Solving {system.rows:,} rows by {plan.solver}", bare.seconds if bare else 0, _quicker(plan))

        def attempt(options: Solver = plan.options) -> tuple[Prepared, Result]:
            prepared = options.prepare(system)
            return prepared, work(prepared)

        try:
            prepared, result = surviving_oom(system.device, attempt)
        except (MemoryLimitError, ConvergenceError) as failure:
            if plan is candidates[-1]:
                raise
            failures += f"; {plan.solver} was tried first: {failure}"
        else:
            own = f"; {prepared.report.reason}" if prepared.report.reason else ""
            prepared.report = replace(prepared.report, reason=plan.reason + failures + own)
            return plan.options, prepared, result
    raise AssertionError("There is always a plan, or an error.")
