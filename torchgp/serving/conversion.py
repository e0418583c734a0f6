"""From a latent posterior to a window on the same rows."""

from typing import NamedTuple, cast

import numpy as np
import torch

from torchgp.approximations import local
from torchgp.gaussian.latent import LatentPosterior
from torchgp.kernels.formula import Formula
from torchgp.operators.low_rank import FeatureMap
from torchgp.serving.prior import Observed, Prior, as_array
from torchgp.serving.rows import Rows
from torchgp.serving.solution import Coefficients, Solution
from torchgp.serving.windows import Factorized, InWeightSpace, Nearest, Stratum, Window
from torchgp.solvers.posterior_mean import FeatureMean, KernelMean
from torchgp.solvers.split import SplitMean

# Of the rows' table, while its coefficients are fitted.
_COPIES = 6


class Origins(NamedTuple):
    """Which of the user's rows the latent ones stand for.

    Attributes:
        ages: (n,), rising to −1.
        kinds: (n,), from 0 to below `kind_count`.
        averages: Whether the prior mean is the average of each kind's targets.
    """

    ages: np.ndarray
    kinds: np.ndarray
    kind_count: int
    averages: bool


class _Form(NamedTuple):
    """The mean is [k(x, X), features(x)] · matrix, for each column of the right-hand side."""

    kernel: Formula | None
    features: FeatureMap | None
    matrix: torch.Tensor


def _form(latent: LatentPosterior) -> _Form:
    """Features stay apart where the solver set them apart, since they would swamp the rest of the kernel."""
    mean = latent.posterior_mean
    if isinstance(mean, FeatureMean):
        return _Form(None, mean.features, mean.matrix)
    if isinstance(mean, SplitMean) and isinstance(mean.rest, KernelMean):
        return _Form(cast(Formula, mean.rest.system.kernel), mean.features.features, mean.matrix)
    return _Form(cast(Formula, latent.system.kernel), None, latent.weights)


def _rows(prior: Prior, latent: LatentPosterior, origins: Origins, max_rows: int | None) -> np.ndarray:
    problem = latent.problem
    ones = torch.ones_like(problem.y[:, 0])
    weights = ones if problem.weights is None else problem.weights
    ages = ones.new_tensor(origins.ages)
    parts = problem.x, problem.y, problem.noise.at_rows() * ones, weights, ages, ones.new_tensor(origins.kinds)
    first = 0 if max_rows is None else int(origins.ages.searchsorted(-max_rows))
    if first == len(ones):
        return np.zeros((0, prior.fields.size))
    return prior.rows(Observed(*(part[first:] for part in parts)))


def _merged(prior: Prior, latent: LatentPosterior, rows: np.ndarray) -> np.ndarray:
    """With one row for each set of replicates, as the solver had them. None of them can then be forgotten."""
    unique = latent.problem.unique
    if unique.index is None:
        return rows
    fields = prior.fields
    firsts = np.unique(unique.index.cpu().numpy(), return_index=True)[1]
    merged = rows[firsts]
    merged[:, fields.offset] += as_array(unique.y) - as_array(latent.problem.y)[firsts]
    merged[:, fields.noise] = as_array(unique.noise)
    merged[:, fields.shares] = as_array(unique.summed(unique.y.new_tensor(rows[:, fields.shares])))
    return merged


def _trend_coefficients(prior: Prior, latent: LatentPosterior) -> Coefficients:
    """The posterior's own, with 0 for any features."""
    known, precision_factor = map(as_array, latent.coefficients)
    identity = np.eye(len(prior.mean))
    mean = identity[:, : len(known)] @ known
    root = identity[:, : len(known)] @ np.linalg.inv(precision_factor).T
    return Coefficients(mean, root, identity[:, len(known) : prior.trend_size], np.ones(len(mean)))


def _searched_prior(latent: LatentPosterior) -> Prior:
    """Features that would swamp the rest of the kernel stay apart, and that rest says which rows are near."""
    split = latent.system.split
    if split is not None and split.dominant:
        rest = cast(Formula, split.rest.kernel)
        if rest.diagonal(latent.problem.x).any():
            return Prior(latent.problem, rest, split.features, searched=True)
    return Prior(latent.problem, cast(Formula, latent.system.kernel), None, searched=True)


@torch.no_grad()
def nearest_window(latent: LatentPosterior, origins: Origins, neighbours: int, max_rows: int | None) -> Window:
    prior = _searched_prior(latent)
    rows = _rows(prior, latent, origins, max_rows)
    by_kind = (rows[rows[:, prior.fields.kind] == kind] for kind in range(origins.kind_count))
    strata = [Stratum(Rows.of(of_kind), kind, neighbours) for kind, of_kind in enumerate(by_kind)]
    window = Nearest(prior, origins.averages, strata, _trend_coefficients(prior, latent))
    if len(rows) < len(origins.ages):
        window.advance(rows[:0], -np.inf)
    return window


@torch.no_grad()
def vecchia_window(latent: LatentPosterior, origins: Origins) -> Window | None:
    """With the neighbours that the posterior itself takes; None if it takes none."""
    if not isinstance(latent.posterior_mean, local.LocalMean):
        return None
    regressions = latent.posterior_mean.regressions
    prior = Prior(latent.problem, cast(Formula, latent.system.kernel), None, searched=True)
    rows = _merged(prior, latent, _rows(prior, latent, origins, None))
    rows[:, prior.fields.noise] = as_array(regressions.noise)
    rows = rows[local.random_order(latent.system).cpu().numpy()]
    strata = [Stratum(Rows.of(rows[span]), 0, count) for span, count in local.strata(len(rows), regressions.count)]
    return Nearest(prior, False, strata, _trend_coefficients(prior, latent))


@torch.no_grad()
def exact_window(latent: LatentPosterior, origins: Origins, max_rows: int | None) -> Window | None:
    """None if the posterior is an approximation, or has too many features at too many rows to hold them all."""
    if latent.solver.approximate:
        return None
    form = _form(latent)
    budget = latent.system.budget
    if form.kernel is None and 8 * _COPIES * len(form.matrix) * min(len(origins.ages), max_rows or np.inf) > budget:
        return None
    prior = Prior(latent.problem, form.kernel, form.features)
    rows = _rows(prior, latent, origins, max_rows)
    is_whole = len(rows) == len(origins.ages)
    rows = _merged(prior, latent, rows) if max_rows is None else rows
    if form.kernel is None:
        in_weight_space = InWeightSpace(prior, origins.kind_count, origins.averages, rows)
        in_weight_space.solve(moved=not is_whole)
        return in_weight_space

    most = None if max_rows is None else max_rows * origins.kind_count
    if 16 * len(rows) ** 2 <= budget:
        seconds = latent.system.seconds(len(rows) ** 3 / 3)
        latent.system.announce(f"Factorising {len(rows):,} rows", seconds, "compile(neighbours=...)")
    window = Factorized(prior, origins.kind_count, origins.averages, rows, latent.first_report.jitter, budget, most)
    if window.has_factor:
        window.solve(moved=not is_whole)
    if is_whole and len(rows) == latent.system.rows:
        window.solution = _with_own_weights(window, latent, form)
    return window


def _with_own_weights(window: Factorized, latent: LatentPosterior, form: _Form) -> Solution:
    """Until a row comes or goes the means are the posterior's, to whatever tolerance its solver has."""
    columns = latent.problem.columns
    count = window.rows.count
    weights = as_array(form.matrix[:, :columns] - form.matrix[:, columns:] @ latent.coefficients.mean)
    coefficients = _trend_coefficients(window.prior, latent)
    coefficients.mean[window.prior.trend_size :] = weights[count:]
    on_rows = weights[:count].T.copy()
    if not window.has_factor:
        return Solution(window.rows, on_rows, coefficients, None, None)
    solution = window.solution
    return solution._replace(weights=on_rows, coefficients=solution.coefficients._replace(mean=coefficients.mean))
