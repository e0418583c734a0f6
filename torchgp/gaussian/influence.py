"""How much each target moves the fit at its own row: leave-one-out predictions, and the degrees of freedom.

Both come from the diagonal of the targets' inverse covariance.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchgp.errors import InputError
from torchgp.gaussian.latent import LatentPosterior, unbounded
from torchgp.gaussian.moments import Moments
from torchgp.operators import neighbourhoods
from torchgp.solvers.base import Summarises

TOO_FEW_ROWS = "With a row left out, too few remain to settle the mean function."


class Inverse(NamedTuple):
    """Of the inverse covariance at the u unique inputs: its product with the residuals (u, T), and its diagonal."""

    weights: Tensor
    diagonal: Tensor


def inverse_in_blocks(latent: LatentPosterior, members: Tensor, size: int) -> Inverse:
    """Each unique input's from that of a block of rows alone, with the trend's coefficients taken as known.

    Each is among the last `size` of the `members` of one block. Those are padded with −1.
    """
    system = latent.system
    targets, basis = latent.problem.right_hand_side().tensor_split([latent.problem.columns], 1)
    residuals = targets - basis @ latent.coefficients.mean
    inverse = Inverse(torch.empty_like(residuals), torch.empty_like(system.noise))
    width = members.shape[1]
    regressions = neighbourhoods.regressions(system.kernel, system.x, latent.factorization.noise, width, size)
    for span in regressions.batches(*members.shape):
        blocks = members[span]
        roots = regressions.weights(blocks)
        errors = roots.mT @ residuals[blocks]
        rows = blocks[:, -size:]
        present = rows >= 0
        inverse.weights[rows[present]] = (roots[:, -size:] @ errors)[present]
        inverse.diagonal[rows[present]] = roots[:, -size:].square().sum(2)[present]
    return inverse


def leave_one_out(latent: LatentPosterior, inverse: Inverse | None = None) -> Moments:
    """(n, T): f at each training row, given the others (book, 5.12). A centre that is an average leaves it out too.

    The `inverse` is by default the solver's own.
    """
    problem = latent.problem
    unique = problem.unique
    y = problem.y
    rows = len(y)
    inverse = inverse or Inverse(latent.residual_weights(), latent.precision_diagonal)
    precision = unique.row_precisions(inverse.diagonal)[:, None]
    if problem.trend.freedom(rows) < 1 or (rows == 1 and problem.trend.mean.averages):
        raise InputError(TOO_FEW_ROWS)

    weights = unique.row_weights(inverse.weights)
    if problem.trend.mean.averages:
        shares = problem.centre_shares()
        centre_shift = (y - problem.trend.centre) * (shares / (1 - shares))[:, None]
        weights = weights + unique.shared_out(_centre_weights(latent)) * centre_shift
    average_of_others = (y.sum(0) - y) / max(1, rows - 1)
    mean = torch.where(precision > 0, y - weights / precision, average_of_others)

    factorization = latent.factorization
    added_by_solver = factorization.noise - unique.noise
    if isinstance(factorization, Summarises):
        added_by_solver = added_by_solver - factorization.omitted_variance()
    noise = unique.row_noise + unique.at_rows(added_by_solver)
    variance = (1 / precision.clamp(min=0) - noise[:, None]).clamp(min=0)
    return Moments(mean, unbounded(variance * latent.scales.square(), precision[:, 0] <= 0))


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
