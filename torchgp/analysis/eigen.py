"""Eigenvalues and eigenfunctions of a kernel under a density of inputs (book, section 4.3)."""

import heapq
import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import torch
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigsh
from torch import Tensor

from torchgp.errors import ConvergenceError, InputError, MemoryLimitError
from torchgp.inputs import Data, as_inputs, as_numbers, check_count, device_of
from torchgp.kernels import Kernel, SquaredExponential
from torchgp.kernels.formula import known_order
from torchgp.operators.tiled import KernelOperator
from torchgp.parameters import snapshot
from torchgp.runtime.memory import format_bytes, memory_budget
from torchgp.runtime.randomness import Random

_FEW_ROWS = 1000


@dataclass(frozen=True)
class Eigensystem:
    """The leading solutions of ∫ k(x, x') φ(x) p(x) dx = λ φ(x') (book, 4.36), with ∫ φ² p = 1.

    Attributes:
        eigenvalues: λ, in y's units squared, largest first.
        eigenfunctions: A function from rows x to the values of φ, rows x eigenvalues. Each one's sign is arbitrary.
    """

    eigenvalues: Tensor
    eigenfunctions: Callable[[Data], Tensor] = field(repr=False)


@torch.no_grad()
def nystrom_eigensystem(kernel: Kernel, x: Data, count: int = 10) -> Eigensystem:
    """The estimate from rows `x` that were drawn from p (book, 4.42 to 4.44).

    Eigenvalues that are zero to rounding have no eigenfunction and are left out, so a degenerate kernel may give fewer
    than `count`. For a few of many rows' eigenvalues it runs Lanczos on the lazy matrix, in memory linear in the rows.
    """
    check_count("count", count)
    if not isinstance(kernel, Kernel):
        raise InputError(f"nystrom_eigensystem takes a kernel, not {kernel!r}.")
    kernel = snapshot(kernel, device_of(x)).requires_grad_(False)
    matrix = kernel(x)
    names = known_order(kernel, x)
    rows = matrix.shape[0]
    if count > rows:
        raise InputError(f"{rows} rows give at most {rows} eigenvalues, not {count}.")
    values, vectors = _leading_pairs(matrix, count)
    kept = values > rows * torch.finfo(torch.float64).eps * values[0]
    values = values[kept]
    vectors = vectors[:, kept]
    weights = vectors * vectors.gather(0, vectors.abs().argmax(0, keepdim=True)).sign() * math.sqrt(rows) / values

    def eigenfunctions(at: Data) -> Tensor:
        inputs = as_inputs(at, matrix.device, text=kernel.takes_text, names=names)
        if not kernel.takes_text:
            _check_columns(inputs, matrix.x2.shape[1])
        kernel.validate(inputs)
        return matrix.against(inputs) @ weights

    return Eigensystem(values / rows, eigenfunctions)


def _leading_pairs(matrix: KernelOperator, count: int) -> tuple[Tensor, Tensor]:
    rows = matrix.shape[0]
    device = matrix.device
    dense = rows <= _FEW_ROWS or 20 * count >= rows
    if (needed := 32 * rows * (rows if dense else count)) > memory_budget(device):
        raise MemoryLimitError(f"{count:,} eigenvalues of {rows:,} rows need {format_bytes(needed)}. Ask for fewer.")
    if dense:
        values, vectors = torch.linalg.eigh(matrix.to_dense())
    else:

        def product(vector: np.ndarray) -> np.ndarray:
            return (matrix @ torch.from_numpy(vector.reshape(-1, 1)).to(device)).cpu().numpy()

        operator = LinearOperator((rows, rows), product, dtype=float)
        start = Random(0, device).host.normal(size=rows)
        try:
            values, vectors = (torch.from_numpy(a).to(device) for a in eigsh(operator, count, which="LA", v0=start))
        except ArpackNoConvergence as error:
            raise ConvergenceError(f"Lanczos found {len(error.eigenvalues)} of {count} eigenvalues.") from None
    order = values.argsort(descending=True)[:count]
    return values[order], vectors[:, order]


@torch.no_grad()
def squared_exponential_eigensystem(
    kernel: SquaredExponential, std: Data = 1.0, count: int = 10, *, mean: Data = 0.0
) -> Eigensystem:
    """The exact system under p = N(mean, diag(std²)) (book, 4.39 to 4.41, with the eigenfunctions normalised).

    `std`, `mean` and the kernel's lengthscale are each a number, or one for each column, in the units of x.
    """
    check_count("count", count)
    if type(kernel) is not SquaredExponential or not kernel.axis_aligned or kernel.columns is not None:
        raise InputError(f"This takes a SquaredExponential with plain lengthscales on all columns, not {kernel!r}.")
    device = device_of(std)
    given = [as_numbers(std, "std", device), as_numbers(mean, "mean", device), kernel.lengthscale.to(device)]
    shapes = {values.shape for values in given} - {()}
    if len(shapes) > 1 or any(len(shape) > 1 or 0 in shape for shape in shapes):
        raise InputError("std, mean and the lengthscale must each be one number, or one for each column.")
    stds, means, lengthscales = torch.broadcast_tensors(*map(torch.atleast_1d, given))
    if not ((stds > 0) & stds.isfinite() & means.isfinite()).all():
        raise InputError(f"std must be positive and mean finite, not {stds.tolist()} and {means.tolist()}.")
    a = 1 / (4 * stds.square())
    b = 1 / (2 * lengthscales.square())
    c = (a.square() + 2 * a * b).sqrt()
    ratios = b / (a + b + c)
    orders = torch.tensor(_cheapest_orders((-ratios.log()).tolist(), count), device=device)
    eigenvalues = kernel.variance.to(device) * ((2 * a / (a + b + c)).sqrt() * ratios**orders).prod(1)

    def eigenfunctions(at: Data) -> Tensor:
        x = as_inputs(at, device)
        _check_columns(x, len(means))
        z = (2 * c).sqrt() * (x - means)
        # H_k / √(2^k k!), by a recurrence that starts from the envelope and so does not overflow.
        hermite = [torch.zeros_like(z), (c / a) ** 0.25 * (-(c - a) * (x - means).square()).exp()]
        for k in range(1, int(orders.max()) + 1):
            hermite.append(math.sqrt(2 / k) * z * hermite[-1] - math.sqrt((k - 1) / k) * hermite[-2])
        return torch.stack(hermite[1:], 1).gather(1, orders.expand(len(x), -1, -1)).prod(-1)

    return Eigensystem(eigenvalues, eigenfunctions)


def _cheapest_orders(costs: list[float], count: int) -> list[tuple[int, ...]]:
    """The `count` tuples of whole numbers k with the least Σ k_d · cost_d."""
    frontier = [(0.0, (0,) * len(costs), 0)]
    found = []
    for _ in range(count):
        total, orders, first = heapq.heappop(frontier)
        found.append(orders)
        for d in range(first, len(costs)):  # Raising columns in order reaches each tuple once.
            heapq.heappush(frontier, (total + costs[d], (*orders[:d], orders[d] + 1, *orders[d + 1 :]), d))
    return found


def _check_columns(x: Tensor, columns: int) -> None:
    if x.shape[1] != columns:
        raise InputError(f"The eigenfunctions take {columns} column(s), but x has {x.shape[1]}.")
