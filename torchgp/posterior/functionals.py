"""Posteriors of things that are linear in f: the terms of a sum, the gradient, and the smoother's weights."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchgp.errors import InputError
from torchgp.kernels import Kernel, Sum
from torchgp.operators.tiled import fill
from torchgp.posterior.output_block import Block
from torchgp.runtime.memory import allocate

Moments = tuple[Tensor, Tensor]


def _joined(parts: list[Moments]) -> Moments:
    means, variances = zip(*parts, strict=True)
    return torch.cat(means), torch.cat(variances)


def terms_of(kernel: Kernel) -> list[Kernel]:
    return kernel.parts() if isinstance(kernel, Sum) else [kernel]


def term(block: Block, number: int, x: Tensor) -> Moments:
    """One of the independent functions that f is the sum of; the one after the kernel's last is the mean function."""
    block.require_exact("The posterior of a term")
    kernel, train = block.prior.kernel, block.data.x
    offset, basis = block.trend.evaluate(block.prior.mean, x, block.data.outputs)
    if number == len(terms_of(kernel)):
        mean, root = block.correct(offset, basis, offset.new_zeros(len(x), block.weights.shape[1]))
        variance = block.finish_variance(offset.new_zeros(len(x)), root)
        return mean, block.unbounded_where_unseen(variance, lambda: block.prior.mean(x))
    part = terms_of(kernel)[number]
    if part is not kernel:
        x, train = kernel.select(x), kernel.select(train)

    def moments(rows: slice) -> Moments:
        cross = fill(part.tiles(x[rows], train), allocate(len(x[rows]), len(train), torch.float64, x.device))
        return block.functional(part.diagonal(x[rows]), cross, 0 * offset[rows], 0 * basis[rows])

    return _joined([moments(rows) for rows in block.batches(len(x))])


def _row_derivatives(function: Callable[[Tensor], Tensor], x: Tensor) -> list[Tensor]:
    """∂ function(x)[i, j] / ∂ x[i, d] for each column d, where row i of the result depends on row i of x alone."""
    with torch.enable_grad():
        x = x.detach().clone().requires_grad_()
        values = function(x)
        # The pull-back is linear in its weights, so its gradient in them is a column of the Jacobian.
        weights = torch.zeros_like(values, requires_grad=True)
        pulled = None
        if values.requires_grad and values.numel():
            (pulled,) = torch.autograd.grad(values, x, weights, create_graph=True, allow_unused=True)
        if pulled is None:
            return [torch.zeros_like(values) for _ in range(x.shape[1])]
        return [torch.autograd.grad(column.sum(), weights, retain_graph=True)[0] for column in pulled.T]


def gradient(block: Block, x: Tensor) -> Moments:
    """∂f/∂x_d, as (m, D, T). Its covariances are the kernel's derivatives (book, section 4.1.1)."""
    block.require_exact("The posterior of the gradient")
    kernel, (count, outputs) = block.prior.kernel, (block.count, block.data.outputs)
    if kernel.takes_text or kernel.differentiability() < 1:
        raise InputError(
            f"Samples of {kernel!r} have no derivative, so the gradient has no posterior. Use a smoother kernel, such "
            "as Matern(nu=1.5), or differentiate the mean alone with autograd."
        )

    def own_slope(first: Tensor) -> Tensor:
        second = first.detach().requires_grad_()
        values = kernel.dense(first[:, None], second[:, None]).sum()
        return torch.autograd.grad(values, second, create_graph=True)[0] if values.requires_grad else 0 * first

    def moments(rows: slice) -> Moments:
        priors = _row_derivatives(own_slope, x[rows])
        crosses = _row_derivatives(lambda at: kernel.dense(at, block.data.x), x[rows])
        trends = _row_derivatives(lambda at: torch.cat(block.trend.evaluate(block.prior.mean, at, outputs), 1), x[rows])
        each = [
            block.functional(prior[:, column], cross.contiguous(), trend[:, :count], trend[:, count:])
            for column, (prior, cross, trend) in enumerate(zip(priors, crosses, trends, strict=True))
        ]
        return torch.stack([mean for mean, _ in each], 1), torch.stack([variance for _, variance in each], 1)

    mean, variance = _joined([moments(rows) for rows in block.batches(len(x), width=x.shape[1] + 10)])
    variance = block.unbounded_where_unseen(
        variance.flatten(0, 1), lambda: torch.stack(_row_derivatives(block.prior.mean, x), 1).flatten(0, 1)
    )
    return mean, variance.view_as(mean)


def weight_function(block: Block, x: Tensor) -> Tensor:
    """h (m, n), with mean(x) = h · y plus what a given mean function adds (book, section 2.6)."""
    block.require_exact("The weight function")
    block.system.require(16 * len(x) * block.system.rows, f"The weights of {len(x):,} rows", "Ask for fewer at a time.")
    solve, cross = block.prepared.solve, block.system.cross
    weights = torch.cat([solve(cross(x[rows]).T).T for rows in block.batches(len(x), width=12)])
    if block.prior.mean is None:  # The centre is itself an average of the targets.
        return weights + (1 - weights.sum(1, keepdim=True)) / block.system.rows
    basis_weights = torch.linalg.solve_triangular(block.coefficients[1], block.weights[:, block.count :].T, upper=False)
    return weights + block.mean_and_root(x)[1] @ basis_weights


def degrees_of_freedom(block: Block) -> Tensor:
    """The trace of the smoother, Σ λᵢ / (λᵢ + σ²) for a fixed mean (book, section 2.6)."""
    noise, rows = block.prepared.jittered_noise(), block.system.rows
    trace = rows - noise @ block.precision_diagonal
    if block.prior.mean is None:
        trace = trace + noise @ block.prepared.solve(noise.new_ones(rows, 1))[:, 0] / rows
    return trace
