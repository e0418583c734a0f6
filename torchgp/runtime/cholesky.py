"""The only calls of torch's Cholesky factorisation.

On CUDA torch can report success for a matrix that holds NaN (pytorch issue 64818). A NaN or an infinity anywhere in
the lower triangle reaches the diagonal of the factor, so that is checked too.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchgp.errors import NumericalError


class CholeskyAttempt(NamedTuple):
    """`root` is L, (..., n, n). It means nothing where `failed`, (...), is true."""

    root: Tensor
    failed: Tensor


def try_cholesky(matrices: Tensor) -> CholeskyAttempt:
    """A = L Lᵀ for each of (..., n, n), from the lower triangle. The host does not wait for the device."""
    root, status = torch.linalg.cholesky_ex(matrices)
    finite = root.detach().diagonal(dim1=-2, dim2=-1).isfinite().all(-1)
    return CholeskyAttempt(root, (status != 0) | ~finite)


def cholesky(matrices: Tensor, what: str) -> Tensor:
    """L, or a `NumericalError` that names `what` the matrix is."""
    root, failed = try_cholesky(matrices)
    if failed.any():
        raise NumericalError(f"{what} is not finite and positive definite.")
    return root


def whiten(root: Tensor, rows: Tensor) -> Tensor:
    """rows L⁻ᵀ, whose inner products are those of `rows` under (L Lᵀ)⁻¹."""
    return torch.linalg.solve_triangular(root.T, rows, upper=True, left=False)


def inverse_from_root(root: Tensor) -> Tensor:
    """(L Lᵀ)⁻¹, row by row in memory. The host does not wait for the device, as `cholesky_inverse` would make it."""
    if root.is_cpu:
        return torch.cholesky_inverse(root).T
    identity = torch.eye(len(root), dtype=root.dtype, device=root.device)
    inverse_root = torch.linalg.solve_triangular(root, identity, upper=False)
    return inverse_root.T @ inverse_root
