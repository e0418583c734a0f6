"""How much each target moves the fit at its own row: leave-one-out predictions, and the degrees of freedom.

Both come from the diagonal of the targets' inverse covariance.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchgp.approximations import Vecchia
from torchgp.errors import InputError
from torchgp.gaussian.latent import LatentPosterior, unbounded
from torchgp.gaussian.moments import Moments
from torchgp.gaussian.one_tile import root_without_jitter
from torchgp.gaussian.problem import GaussianProblem
from torchgp.gaussian.trend import CoefficientPosterior
from torchgp.operators import neighbourhoods
from torchgp.operators.groups import RowGroups
from torchgp.runtime.cholesky import inverse_from_root
from torchgp.solvers.base import Summarises
from torchgp.solvers.system import System

TOO_FEW_ROWS = "With a row left out, too few remain to settle the mean function."


class Inverse(NamedTuple):
    """What leaving a row out needs of the inverse covariance of the u unique inputs' targets.

    Attributes:
        weights: (u, T), its product with the residuals.
        diagonal: (u,).
        centre_weights: (u, 1), A⁻¹ 1 if the trend's centre moves with the targets; otherwise zeros.
        added_noise: (u,), what the solver's matrix has on its diagonal beyond f's variance and the noise.
    """

    weights: Tensor
    diagonal: Tensor
    centre_weights: Tensor
    added_noise: Tensor

    @classmethod
    def of(cls, latent: LatentPosterior, weights: Tensor, diagonal: Tensor) -> "Inverse":
        factorization = latent.factorization
        added_noise = factorization.noise - latent.problem.unique.noise
        if isinstance(factorization, Summarises):
            added_noise = added_noise - factorization.omitted_variance()
        return cls(weights, diagonal, _centre_weights(latent), added_noise)


def solver_inverse(latent: LatentPosterior) -> Inverse:
    return Inverse.of(latent, latent.residual_weights(), latent.precision_diagonal)


def dense_inverse(problem: GaussianProblem, covariance: Tensor) -> Inverse | None:
    """From the kernel's matrix, with none of a solver's overhead. None if it needs jitter. No basis may be vague."""
    noise = problem.unique.noise
    root = root_without_jitter(covariance, noise)
    if root is None:
        return None
    inverse = inverse_from_root(root)
    rhs = problem.right_hand_side()
    solved = torch.cholesky_solve(rhs, root)
    coefficients = problem.trend.coefficient_posterior(problem.trend.gram(rhs, solved))
    zeros = torch.zeros_like(noise)
    centre_weights = inverse.sum(1) if problem.trend.mean.averages else zeros
    return Inverse(*_integrated(solved, inverse.diagonal(), coefficients), centre_weights[:, None], zeros)


class Blocks(NamedTuple):
    """Each unique input is among the last `size` of the `members` of one block. Those are padded with −1."""

    members: Tensor
    size: int

    @classmethod
    def of(cls, system: System, surrounding_rows: int) -> "Blocks":
        groups = RowGroups(system.kernel, system.x, max(4, surrounding_rows // 2))
        count, size = groups.groups.shape
        return cls(groups.members(torch.arange(count, device=system.device), surrounding_rows, surrounding=True), size)


def inverse_in_blocks(latent: LatentPosterior, blocks: Blocks) -> Inverse:
    """Each unique input's from its block alone. The trend's coefficients are those of all the rows."""
    system = latent.system
    size = blocks.size
    rhs = latent.problem.right_hand_side()
    solved = torch.empty_like(rhs)
    diagonal = torch.empty_like(system.noise)
    width = blocks.members.shape[1]
    regressions = neighbourhoods.regressions(system.kernel, system.x, latent.factorization.noise, width, size)
    for span in regressions.batches(*blocks.members.shape):
        members = blocks.members[span]
        roots = regressions.weights(members)
        rows = members[:, -size:]
        present = rows >= 0
        solved[rows[present]] = (roots[:, -size:] @ (roots.mT @ rhs[members]))[present]
        diagonal[rows[present]] = roots[:, -size:].square().sum(2)[present]
    return Inverse.of(latent, *_integrated(solved, diagonal, latent.coefficients))


def _integrated(solved: Tensor, diagonal: Tensor, coefficients: CoefficientPosterior) -> tuple[Tensor, Tensor]:
    """The weights and the diagonal of an `Inverse`, from A⁻¹ rhs and the diagonal of A⁻¹."""
    on_targets, on_basis = solved.tensor_split([coefficients.mean.shape[1]], 1)
    explained = torch.linalg.solve_triangular(coefficients.precision_factor, on_basis.T, upper=False)
    return on_targets - on_basis @ coefficients.mean, diagonal - explained.square().sum(0)


def best_inverse(latent: LatentPosterior) -> Inverse:
    """The solver's own; but Vecchia's likelihood has fewer neighbours than its predictions, which blocks match."""
    solver = latent.solver
    if isinstance(solver, Vecchia) and latent.leaves_out_in_blocks and solver.neighbours < latent.system.rows - 1:
        return inverse_in_blocks(latent, Blocks.of(latent.system, solver.local_rows))
    return solver_inverse(latent)


def leave_one_out(problem: GaussianProblem, inverse: Inverse, scales: Tensor) -> Moments:
    """(n, T): f at each training row, given the others (book, 5.12). A centre that is an average leaves it out too."""
    unique = problem.unique
    y = problem.y
    rows = len(y)
    precision = unique.row_precisions(inverse.diagonal)[:, None]
    if problem.trend.freedom(rows) < 1 or (rows == 1 and problem.trend.mean.averages):
        raise InputError(TOO_FEW_ROWS)

    weights = unique.row_weights(inverse.weights)
    if problem.trend.mean.averages:
        shares = problem.centre_shares()
        centre_shift = (y - problem.trend.centre) * (shares / (1 - shares))[:, None]
        weights = weights + unique.shared_out(inverse.centre_weights) * centre_shift
    average_of_others = (y.sum(0) - y) / max(1, rows - 1)
    mean = torch.where(precision > 0, y - weights / precision, average_of_others)

    noise = unique.row_noise + unique.at_rows(inverse.added_noise)
    variance = (1 / precision.clamp(min=0) - noise[:, None]).clamp(min=0)
    return Moments(mean, unbounded(variance * scales.square(), precision[:, 0] <= 0))


def degrees_of_freedom(latent: LatentPosterior) -> Tensor:
    """(T,), the trace of the map from y to fitted values: Σ λᵢ / (λᵢ + σ²) for a fixed mean (book, section 2.6)."""
    problem = latent.problem
    through_centre = _centre_weights(latent)[:, 0] * problem.unique.summed(problem.centre_shares())
    residual_freedom = latent.factorization.noise @ (latent.precision_diagonal - through_centre)
    return (latent.system.rows - residual_freedom).expand(problem.columns)


def _centre_weights(latent: LatentPosterior) -> Tensor:
    """A⁻¹ 1, (u, 1), if the centre moves with the targets; otherwise zeros."""
    ones = latent.weights.new_ones(latent.system.rows, 1)
    return latent.factorization.solve(ones) if latent.problem.trend.mean.averages else torch.zeros_like(ones)
