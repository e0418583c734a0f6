"""Preconditioned conjugate gradients on many columns at once.

The loop is ours because `linear_operator`'s stops on the mean residual over the columns, stalls near 1e-5, returns no
status and reads process-wide settings.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
import torch
from scipy.linalg import eigh_tridiagonal
from torch import Tensor
from tqdm import tqdm

Map = Callable[[Tensor], Tensor]
Goal = Callable[[Tensor, Tensor, Tensor, Tensor], Tensor]
"""From (column numbers, solution, residual, rᵀP⁻¹r) to how many times too large each column's residual still is."""
Outcome = Literal["converged", "imprecise", "slow", "stalled", "exhausted"]

# Products in float32 let the updated residual drift from the true one, so it is replaced after each fall of this size.
_REPLACE_AFTER = 1e-2


def relative_residual(rhs: Tensor, tolerance: float | Tensor) -> Goal:
    """The goal ‖r‖ ≤ tolerance · ‖rhs‖, column by column."""
    allowed = (tolerance * rhs.norm(dim=0)).clamp(min=1e-300)
    return lambda columns, solution, residual, energy: residual.norm(dim=0) / allowed[columns]


@dataclass
class Run:
    """The state of one solve of A x = rhs.

    Attributes:
        exact: The product with A in float64. Only a residual from it can end a column.
        rough: A cheaper product to iterate with, if there is one.
        patience: After this many iterations, give up as "slow" if as many again will not be enough.
        history: The largest relative residual after each iteration.
        coefficients: Each column's (α, β) until its first restart, which define its Lanczos matrix.
    """

    exact: Map
    precondition: Map
    rhs: Tensor
    goal: Goal
    limit: int
    rough: Map | None = None
    patience: float = math.inf
    shown: tqdm | None = None
    history: list[float] = field(default_factory=list)
    coefficients: dict[int, list[tuple[float, float]]] = field(default_factory=dict)

    def solve(self, start: Tensor | None = None) -> Outcome:
        """Iterate from `start`, leaving `solution` and its true `residual`, whatever the outcome."""
        self.norms = self.rhs.norm(dim=0).clamp(min=1e-300)
        self.solution = torch.zeros_like(self.rhs) if start is None else start.clone()
        self.residual = self.rhs.clone() if start is None else self.rhs - self.exact(start)
        columns = torch.arange(self.rhs.shape[1], device=self.rhs.device)
        outcome: Outcome | None = None
        worst = math.inf
        record = True
        while True:
            residual = self.residual[:, columns]
            direction = self.precondition(residual)
            energy = (residual * direction).sum(0)
            excess = self.goal(columns, self.solution[:, columns], residual, energy).nan_to_num(math.inf, math.inf)
            left = excess > 1
            columns = columns[left]
            if not len(columns):
                return "converged"
            previous = worst
            worst = excess.max().item()
            if outcome is None and previous < math.inf and worst > max(0.5 * previous, 4):
                outcome = "stalled" if self.rough is None else "imprecise"
            if outcome is not None:
                return outcome
            outcome = self._descend(columns, direction[:, left], energy[left], record)
            self.residual[:, columns] = self.rhs[:, columns] - self.exact(self.solution[:, columns])
            if self.history:
                self.history[-1] = self.reached()
            record = False

    def reached(self) -> float:
        return (self.residual.norm(dim=0) / self.norms).max().item()

    def _descend(self, columns: Tensor, direction: Tensor, energy: Tensor, record: bool) -> Outcome | None:
        """Iterate until every column seems done, dropping each as it does. The host waits once an iteration.

        The usual α and β take each residual to be orthogonal to the last direction. A replaced one is not, and they
        can then diverge. So α is the exact minimum along its direction, and β makes the next one conjugate to it:
        whatever the residual and the preconditioner's rounding, no step raises the error in the norm of A.
        """
        solution = self.solution[:, columns]
        residual = self.residual[:, columns]
        numbers = columns.tolist()
        trusted = residual.norm(dim=0)
        outcome: Outcome | None = None
        replace = False
        progress = []
        while numbers and outcome is None:
            if len(self.history) >= self.limit:
                outcome = "exhausted"
                break
            product = (self.rough or self.exact)(direction)
            curvature = (direction * product).sum(0)
            step = (direction * residual).sum(0) / curvature
            valid = step.isfinite() & (step > 0) & (curvature > 0)
            step = step.where(valid, 0)
            solution.addcmul_(direction, step)
            updated = torch.addcmul(residual, product, step, value=-1)
            continued = valid
            if replace:
                true = self.rhs[:, columns] - self.exact(solution)
                # A column whose residual was mostly drift starts afresh from the true one, unless it gained nothing.
                continued = (true - updated).norm(dim=0) < updated.norm(dim=0)
                valid &= continued | (true.norm(dim=0) < trusted / 2)
                updated = true
                trusted = true.norm(dim=0)
            preconditioned = self.precondition(updated)
            new_energy = (updated * preconditioned).sum(0)
            turn = (-(product * preconditioned).sum(0) / curvature).where(continued, 0)
            direction = torch.addcmul(preconditioned, direction, turn)
            size = updated.norm(dim=0)
            excess = self.goal(columns, solution, updated, new_energy)
            going = valid & (excess > 1)
            ratio = (new_energy / energy).where(continued, 0)  # 0 ends the column's Lanczos matrix.
            facts = [step, ratio, size / self.norms[columns], size / trusted, excess, going.double()]
            steps, ratios, sizes, falls, excesses, flags = torch.stack(facts).tolist()
            residual = updated
            energy = new_energy

            for number, alpha, beta in zip(numbers, steps, ratios, strict=True):
                if record and alpha > 0:
                    self.coefficients.setdefault(number, []).append((alpha, beta))
            self.history.append(max(sizes))
            progress.append(max(excesses))
            replace = self.rough is not None and min(falls) < _REPLACE_AFTER and max(excesses) > 10
            if self.shown is not None:
                self.shown.set_postfix_str(f"residual {max(sizes):.1e}", refresh=False)
                self.shown.update()
            if len(progress) >= self.patience and progress[-1] ** 3 > progress[len(progress) // 2] ** 2:
                outcome = "slow"
            if not all(flags):
                self.solution[:, columns] = solution
                places = [place for place, flag in enumerate(flags) if flag]
                keep = columns.new_tensor(places)
                numbers = [numbers[place] for place in places]
                columns = columns[keep]
                energy = energy[keep]
                trusted = trusted[keep]
                solution = solution[:, keep]
                residual = residual[:, keep]
                direction = direction[:, keep]
        self.solution[:, columns] = solution
        return outcome

    def log_quadrature(self, column: int) -> float:
        """e₁ᵀ log(T) e₁ for the column's Lanczos matrix T: Gauss quadrature of log(P⁻¹A) along that column."""
        steps, ratios = np.array(self.coefficients[column]).T
        diagonal = 1 / steps + np.append(0, ratios[:-1] / steps[:-1])
        nodes, vectors = eigh_tridiagonal(diagonal, np.sqrt(ratios[:-1]) / steps[:-1], lapack_driver="stev")
        return float(vectors[0] ** 2 @ np.log(nodes))
