"""Wider intervals after a fit to few rows, whose hyperparameters are far from known.

The factor is that of a regression with an unknown variance and three coefficients, which stand for the mean, the
lengthscale and the noise's share: Student's t on n − 3 degrees of freedom in place of the normal at 95%, and the
unbiased variance in place of the likeliest one. Means stay as they are.
"""

import math

from scipy import special

from torchgp.data.copies import copy_count
from torchgp.gaussian.latent import NO_INFLATION, Inflation
from torchgp.gaussian.problem import GaussianProblem
from torchgp.model.model import GPModel
from torchgp.outputs.base import GroupPosterior
from torchgp.parameters import hyperparameters_of

# Between these counts the factor fades from 1.17 to exactly 1.
_FEW_ROWS = 20
_ENOUGH_ROWS = 30
_COEFFICIENTS = 3
_LEAST_FREEDOM = 2


def allow_for_few_rows(model: GPModel, posteriors: list[GroupPosterior]) -> list[GroupPosterior]:
    """Only what has trained is inflated. Replicates tell of the noise, but not of the kernel."""
    targets = 0
    unique_targets = 0
    for posterior in posteriors:
        problem = posterior.latent.problem
        rows = round(_rows(problem) * (1 - copy_count(posterior.dataset) / len(posterior.dataset.x)))
        targets += rows * problem.columns
        unique_targets += min(problem.unique_count, rows) * problem.columns
    kernel_trained = any(parameter.trained for parameter in hyperparameters_of(model.kernel).values())
    inflation = Inflation(
        signal=few_rows_factor(unique_targets) if kernel_trained else 1.0,
        noise=few_rows_factor(targets) if model.noise_level.trained else 1.0,
    )
    if inflation == NO_INFLATION:
        return posteriors
    return [posterior.inflated(inflation) for posterior in posteriors]


def _rows(problem: GaussianProblem) -> int:
    """Those whose known noise is huge have no weight, and tell nothing."""
    return len(problem.x) if problem.weights is None else int(problem.weights.count_nonzero())


def few_rows_factor(rows: int) -> float:
    if rows >= _ENOUGH_ROWS:
        return 1.0
    freedom = max(_LEAST_FREEDOM, rows - _COEFFICIENTS)
    factor = special.stdtrit(freedom, 0.975) / special.ndtri(0.975) * math.sqrt(1 + _COEFFICIENTS / freedom)
    weight = min(1.0, (_ENOUGH_ROWS - rows) / (_ENOUGH_ROWS - _FEW_ROWS))
    return float(factor**weight)
