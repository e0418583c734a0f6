"""Samples: joint ones at given rows, and pathwise ones, which are functions."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from torchgp.errors import InputError
from torchgp.means import Basis
from torchgp.model.means import call_on_rows
from torchgp.model.model import Model
from torchgp.posterior.output_block import Block
from torchgp.runtime.memory import spans
from torchgp.runtime.randomness import Random

Paths = Callable[[Tensor], Tensor]

_CHUNK_ROWS = 1024


def correlated_normal(covariance: Tensor, count: int, random: Random) -> Tensor:
    """(count, m) draws from N(0, covariance). A singular covariance needs no jitter."""
    root, failure = torch.linalg.cholesky_ex(covariance)
    if failure:
        values, root = torch.linalg.eigh(covariance)
        root.mul_(values.clamp(min=0).sqrt())
    return random.normal(count, len(covariance)) @ root.T


def prior_samples(prior: Model, x: Tensor, count: int, random: Random) -> Tensor:
    """(count, m)."""
    draws, mean = correlated_normal(prior.kernel.operator(x).to_dense(), count, random), prior.mean
    if not isinstance(mean, Basis):
        return draws + (call_on_rows(mean, x, "The mean function")[:, 0] if callable(mean) else mean or 0.0)
    if mean.covariance is None:
        raise InputError("A vague prior on the basis has no samples. Give the coefficients a covariance.")
    basis = mean(x)
    centre, root = mean.coefficient_prior(basis.shape[1], x.device)
    return draws + (centre + random.normal(count, len(root)) @ root.T) @ basis.T


def joint_samples(block: Block, x: Tensor, count: int, random: Random) -> Tensor:
    """(count, m, T)."""
    mean, covariance = block.shared_covariance(x)
    draws = correlated_normal(covariance, count * block.count, random).reshape(count, block.count, len(x))
    return mean + draws.mT * block.scales


def in_chunks(function: Paths, x: Tensor) -> Tensor:
    """`function`, from rows to (count, rows), a few rows at a time."""
    return torch.cat([function(x[rows]) for rows in list(spans(len(x), _CHUNK_ROWS)) or [slice(0, 0)]], 1)


def _error_paths(block: Block, prior: Paths, count: int, random: Random) -> Paths:
    system, prepared = block.system, block.prepared
    observed = prior(system.x).T + prepared.jittered_noise().sqrt()[:, None] * random.normal(system.rows, count)
    state = prepared.mean_state(observed, prepared.solve(observed))
    return lambda x: prior(x) - block.solver.mean(system, state, x).T


def sample_paths(block: Block, count: int, features: int, random: Random) -> Paths:
    """A function from m rows to (count, m, T).

    A prior sample g, less the posterior mean that noisy observations of g would give, has the posterior's covariance
    and mean 0. So each path costs one solve, and then a kernel row for each point.
    """
    system, total = block.system, count * block.count
    system.require(8 * 16 * system.rows * total, f"{count:,} sample functions", "Draw fewer at a time.")
    prior = block.prior.kernel.sample_prior(system.x, total, random, features=features)
    whole_prior = functools.partial(in_chunks, prior)
    errors = block.prepared.error_paths(whole_prior, total, random) or _error_paths(block, whole_prior, total, random)
    coefficients = random.normal(total, len(block.trend.precision))

    def paths(x: Tensor) -> Tensor:
        block.require_seen(x)
        mean, root = block.mean_and_root(x)
        draws = errors(x) + coefficients @ root.T
        return mean + draws.reshape(count, block.count, len(x)).mT * block.scales

    return paths
