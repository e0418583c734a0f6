"""The most probable variances v, where y ~ N(0, A) for fixed matrices in A = F + Σ vⱼ Gⱼ, and log v is normal.

A Newton step takes the average of the observed and the expected information (Gilmour, Thompson and Cullis, 1995), which
is ½ uⱼᵀ A⁻¹ uₖ with uⱼ = vⱼ Gⱼ A⁻¹ y. So a step costs one inverse, and about six steps reach the optimum.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchgp.errors import NumericalError
from torchgp.runtime.cholesky import try_cholesky

_MOST_STEPS = 30
_MOST_HALVINGS = 5
_LONGEST_STEP = 2.5
_TOLERANCE = 0.02
"""In nats, of what one more step would gain."""


class Block(NamedTuple):
    """Rows whose likelihood is taken together. The G are the `grams` (J, n, n), and then the `diagonals` (K, n)."""

    grams: Tensor
    diagonals: Tensor
    fixed: Tensor
    y: Tensor


class LogPrior(NamedTuple):
    """The mean and standard deviation of each log variance, (J + K,)."""

    mean: Tensor
    std: Tensor

    def first(self, count: int) -> "LogPrior":
        return LogPrior(self.mean[:count], self.std[:count])


@dataclass(frozen=True, eq=False)
class Solved:
    """A block at given variances. `root` is A's Cholesky factor, and `weights` is A⁻¹ y."""

    block: Block
    root: Tensor
    weights: Tensor
    log_likelihood: float

    @cached_property
    def inverse(self) -> Tensor:
        return torch.cholesky_inverse(self.root).mT  # It comes column by column, and is symmetric.


class Optimum(NamedTuple):
    """`log_density` is the log likelihood plus the log prior, up to a constant."""

    log_variances: Tensor
    log_density: float
    solved: list[Solved]
    reached_limit: bool = False


class Slope(NamedTuple):
    gradient: Tensor
    information: Tensor


def solve(block: Block, variances: Tensor) -> Solved:
    """Its log likelihood is −∞ if the matrix has no factor."""
    of_grams, of_diagonals = variances.split([len(block.grams), len(block.diagonals)])
    matrix = torch.addmv(block.fixed.flatten(), block.grams.flatten(1).T, of_grams).view_as(block.fixed)
    matrix.diagonal().add_(of_diagonals @ block.diagonals)
    root, failed = try_cholesky(matrix)
    whitened = torch.linalg.solve_triangular(root, block.y[:, None], upper=False)
    weights = torch.linalg.solve_triangular(root.mT, whitened, upper=True)[:, 0]
    log_likelihood = -whitened.square().sum() / 2 - root.diagonal().log().sum()
    return Solved(block, root, weights, -math.inf if failed else log_likelihood.item())


def maximise(blocks: Sequence[Block], prior: LogPrior, start: Tensor) -> Optimum:
    """The blocks count as independent."""

    def at(log_variances: Tensor) -> Optimum:
        solved = [solve(block, log_variances.exp()) for block in blocks]
        log_prior = -((log_variances - prior.mean) / prior.std).square().sum().item() / 2
        return Optimum(log_variances, log_prior + sum(block.log_likelihood for block in solved), solved)

    best = at(start)
    if not math.isfinite(best.log_density):
        raise NumericalError("The series' covariance matrix is not finite and positive definite.")
    for _ in range(_MOST_STEPS):
        gradient, information = slope(best, prior)
        step = torch.linalg.solve(information, gradient)
        if gradient @ step < 2 * _TOLERANCE:
            return best
        step *= min(1.0, _LONGEST_STEP / step.abs().max().item())
        trials = (at(best.log_variances + step / 2**halving) for halving in range(_MOST_HALVINGS))
        better = next((trial for trial in trials if trial.log_density > best.log_density), None)
        if better is None:
            return best
        best = better
    return best._replace(reached_limit=True)


def slope(point: Optimum, prior: LogPrior) -> Slope:
    """Of the log density, in the log variances."""
    variances = point.log_variances.exp()
    gradient = torch.zeros_like(variances)
    information = torch.diag(prior.std**-2)
    for solved in point.solved:
        grams, diagonals, _, _ = solved.block
        products = (grams.flatten(0, 1) @ solved.weights).view(len(grams), -1)
        fitted = variances[:, None] * torch.cat([products, diagonals * solved.weights])
        gradient += (fitted @ solved.weights - variances * traces(solved)) / 2
        information += fitted @ solved.inverse @ fitted.T / 2
    # The logarithm's own curvature, where it steadies the step.
    information += torch.diag((-gradient).clamp(min=0))
    return Slope(gradient - (point.log_variances - prior.mean) / prior.std**2, information)


def traces(solved: Solved) -> Tensor:
    """Of each A⁻¹ G."""
    of_grams = solved.block.grams.flatten(1) @ solved.inverse.flatten()
    return torch.cat([of_grams, solved.block.diagonals @ solved.inverse.diagonal()])
