"""Starting values for the covariances between outputs, from a fit in which the outputs were independent."""

from typing import cast

import torch
from torch import Tensor

from torchgp.data.dataset import Dataset
from torchgp.data.targets import target_variance
from torchgp.hyperparameter import Hyperparameter
from torchgp.kernels.combinators.algebra import terms_of
from torchgp.model.model import GPModel
from torchgp.model.output_matrix import EACH_TERM, OutputMatrix, correlations_of
from torchgp.runtime.randomness import Random
from torchgp.training.options import Training
from torchgp.training.run_warnings import warn_once
from torchgp.training.shared import NOISE_FLOOR
from torchgp.training.start import ROUNDING

_FEWEST_TARGETS = 5
# The first guess at a correlation counts as if so many further rows had shown none.
_IMAGINED_ROWS = 5
_LEAST_EIGENVALUE = 0.02
_LEAST_LOADING = 0.3


def starts_from_data(parameter: Hyperparameter, options: Training) -> bool:
    """What an earlier fit learnt does too, so that a second fit is as good as a fresh one."""
    return parameter.unset or (parameter.trainable and parameter.suggested and options.step_limit > 0)


@torch.no_grad()
def start_covariances(
    model: GPModel, independent: GPModel, kernel_factor: float, dataset: Dataset, options: Training
) -> list[int]:
    """Returns the outputs that should train together. The others have too few targets to tell of their covariances."""
    residuals = _residuals(independent, dataset)
    variances = target_variance(residuals)
    varies = variances.sqrt() > ROUNDING * residuals.nan_to_num(0.0).abs().amax(0)
    learnable = varies & ((~residuals.isnan()).sum(0) >= _FEWEST_TARGETS)
    outputs = learnable.nonzero()[:, 0]
    identity = torch.eye(len(learnable)).to(residuals)
    scales = independent.scales(dataset.outputs) / model.output_scale

    matrix = cast(OutputMatrix, model.hyperparameters["output_covariance"])
    fresh = starts_from_data(matrix, options)
    if fresh:
        correlations = identity.clone()
        if len(outputs):
            correlations[outputs[:, None], outputs] = _first_correlations(residuals[:, outputs])
        first = kernel_factor * correlations * scales.outer(scales)
        for_each_term = matrix.request == EACH_TERM or matrix.start.ndim == 3
        _suggest(matrix, first.repeat(len(terms_of(model.kernel)), 1, 1) if for_each_term else first)
    if model.output_rank is not None and matrix.trainable and len(outputs):
        among = outputs if fresh else torch.arange(len(learnable), device=learnable.device)
        _lower_rank(matrix, model.output_rank, among, fresh)
    noise_correlation = model._declared("noise_correlation")
    if noise_correlation is not None and starts_from_data(noise_correlation, options):
        _suggest(noise_correlation, identity)

    # Each entry of a row takes a step, so the steps shrink as the outputs grow.
    steps = 0.5 * (identity + (1 - identity) / len(learnable) ** 0.5).where(learnable.outer(learnable), 0.0)
    for parameter in model.output_matrices():
        parameter.restart(parameter.value.detach())
        parameter.unit = steps.expand_as(parameter.start).clone()

    level = model.noise_level
    if level.trainable:
        if starts_from_data(level, options):
            _suggest(level, independent.noise_variance * scales.square())
        level.restart(level.value.expand(len(learnable)).clone())
        level.hints.floor = NOISE_FLOOR * variances / model.output_scale.square()
    if not matrix.trainable:
        return dataset.outputs
    if not learnable.all():
        names = ", ".join(dataset.label(output) for output in (~learnable).nonzero()[:, 0].tolist())
        message = f"Output {names}: too few targets, or none that differ, to learn how it goes with the others."
        warn_once(model, "few targets", f"{message} Its correlations {'are 0' if fresh else 'do not train'}.")
    return outputs.tolist()


def _suggest(parameter: Hyperparameter, value: Tensor) -> None:
    parameter.restart(value)
    parameter.given = parameter.suggested = True


def _residuals(model: GPModel, dataset: Dataset) -> Tensor:
    """(n, T), each output less its trend, with NaN in the gaps."""
    residuals = dataset.y.clone()
    for output in dataset.outputs:
        residuals[dataset.present(output), output] = model.residuals(dataset.select([output]))[:, 0]
    return residuals


def _first_correlations(residuals: Tensor) -> Tensor:
    """From the rows that each pair of outputs shares, shrunk, and made positive definite."""
    present = (~residuals.isnan()).double()
    values = residuals.nan_to_num(0.0)
    counts = present.T @ present
    squares = values.square().T @ present
    matrix = (values.T @ values / (squares * squares.T).sqrt()).nan_to_num(0.0) * counts / (counts + _IMAGINED_ROWS)
    sizes, vectors = torch.linalg.eigh(matrix.fill_diagonal_(1))
    return correlations_of(vectors * sizes.clamp(min=_LEAST_EIGENVALUE) @ vectors.T)[1]


def _lower_rank(matrix: OutputMatrix, rank: int, among: Tensor, fresh: bool) -> None:
    """Fresh matrices are all alike, so each term's takes the next directions."""
    lowered = matrix.value.detach().clone()
    entries = among[:, None], among
    for term, covariance in enumerate(lowered.view(-1, *lowered.shape[-2:])):
        covariance[entries] = _of_rank(covariance[entries], rank, skipped=term * rank if fresh else 0)
    matrix.restart(lowered)


def _of_rank(matrix: Tensor, rank: int, skipped: int) -> Tensor:
    """Its leading directions, after so many `skipped` ones. Every output keeps some loading."""
    deviations, correlations = correlations_of(matrix)
    sizes, vectors = torch.linalg.eigh(correlations)
    if (sizes > 1e-10).sum() <= rank:
        return matrix
    kept = [-1 - (skipped + place) % len(sizes) for place in range(rank)]
    root = vectors[:, kept] * sizes[kept].clamp(min=0).sqrt() + 1e-3 * Random(0, matrix.device).normal(len(sizes), rank)
    lengths = root.norm(dim=1, keepdim=True)
    root = deviations[:, None] * root * (lengths.clamp(min=_LEAST_LOADING) / lengths)
    return root @ root.T
