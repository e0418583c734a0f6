"""Hyperparameters that say how outputs mix the terms of a kernel."""

from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor

from torchgp.errors import InputError
from torchgp.hyperparameter import Hyperparameter, Value
from torchgp.inputs import as_numbers

EACH_TERM = "each-term"
# Eigenvalues of a correlation matrix: under these they are rounding error, and may be negative by a user's rounding.
_NOTHING = 1e-14
_SLACK = 1e-10


def correlations_of(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The deviations (..., T) and the correlations of covariances (..., T, T). A deviation of 0 is given as 1."""
    variances = matrix.diagonal(dim1=-2, dim2=-1)
    deviations = variances.where(variances > 0, 1.0).sqrt()
    return deviations, matrix / deviations[..., :, None] / deviations[..., None, :]


class Mixing(Hyperparameter, ABC):
    """It gives the covariance B between outputs: one for the whole kernel, or one for `each_term`."""

    @property
    @abstractmethod
    def each_term(self) -> bool: ...

    @property
    @abstractmethod
    def rank(self) -> int:
        """The columns of `root`."""

    @property
    @abstractmethod
    def root(self) -> Tensor:
        """R, (T, rank) or (terms, T, rank), with B = R Rᵀ."""


class FidelityFactors(Mixing):
    """ρ, (T − 1,), in f_t = ρ_t f_(t−1) + δ_t. Term t of the kernel is δ_t's, and the first is f_0's."""

    each_term = True
    rank = 1

    def __init__(self) -> None:
        super().__init__("fidelity_factors", "columns", "any")

    @property
    def root(self) -> Tensor:
        factors = self.value.reshape(-1)
        own_terms = torch.eye(len(factors) + 1, dtype=factors.dtype, device=factors.device)
        loadings = [own_terms[0]]
        for factor, own_term in zip(factors, own_terms[1:], strict=True):
            loadings.append(factor * loadings[-1] + own_term)
        return torch.stack(loadings, 1)[..., None]


class OutputMatrix(Mixing):
    """A positive semidefinite T x T matrix, or one for each term of a kernel, written as G · start · Gᵀ.

    G is the identity when `raw` is 0. So any step keeps the matrix valid, and keeps its rank. `raw` acts where `start`
    is white, which makes steps depend neither on units nor on how strong the correlations are. A `correlation` is
    scaled to a unit diagonal. `request` is what the user gave in place of numbers.
    """

    def __init__(self, name: str, correlation: bool, request: bool | str) -> None:
        super().__init__(name, "any", "any")
        self.correlation = correlation
        self.request = request

    def set_bounds(self, bounds: Any) -> None:
        if bounds is not None:
            raise InputError(f"{self.name} takes no bounds. Give it a prior, or name it in fixed.")

    def assign(self, value: Value) -> None:
        name = self.name
        matrix = as_numbers(value, name).detach()
        dimensions = (2,) if self.correlation else (2, 3)
        if matrix.ndim not in dimensions or matrix.shape[-1] != matrix.shape[-2] or not matrix.numel():
            more = "" if self.correlation else ", or a list of them with one for each term of the kernel"
            raise InputError(f"{name} must be a square matrix with a row for each output{more}; not {matrix.tolist()}.")
        correlations = correlations_of(matrix)[1]
        if not matrix.isfinite().all() or (correlations - correlations.mT).abs().max() > _SLACK:
            raise InputError(f"{name} must be finite and symmetric, not {matrix.tolist()}.")
        if (matrix.diagonal(dim1=-2, dim2=-1) < 0).any() or torch.linalg.eigvalsh(correlations).min() < -_SLACK:
            raise InputError(f"{name} must be positive semidefinite, but {matrix.tolist()} has a negative eigenvalue.")
        if self.correlation and (matrix.diagonal() - 1).abs().max() > _SLACK:
            raise InputError(f"{name} needs ones on its diagonal. The sizes belong in noise_variance.")
        super().assign((matrix + matrix.mT) / 2)

    def _factors(self) -> tuple[Tensor, Tensor]:
        """G, and a root of `start`."""
        deviations, correlations = correlations_of(self.start)
        values, vectors = torch.linalg.eigh(correlations)
        values = values[..., None, :]
        deviations = deviations[..., None]
        sizes = values.where(values > _SLACK, 1.0).sqrt()
        step = self.unit * self.moving
        logs = step.diagonal(dim1=-2, dim2=-1)
        step = step + (logs.expm1() - logs).diag_embed()
        # Symmetric roots, since those alone do not depend on the signs that eigh gives.
        change = deviations * (vectors * sizes) @ vectors.mT @ step @ (vectors / sizes) @ vectors.mT / deviations.mT
        identity = torch.eye(step.shape[-1], dtype=step.dtype, device=step.device)
        kept = values.where(values > _NOTHING, 0.0).sqrt()
        return identity + change, deviations * (vectors * kept) @ vectors.mT

    @property
    def value(self) -> Tensor:
        if not self.start.ndim:
            return self.start
        mixing = self._factors()[0]
        matrix = mixing @ self.start @ mixing.mT
        matrix = (matrix + matrix.mT) / 2
        return correlations_of(matrix)[1] if self.correlation else matrix

    @property
    def each_term(self) -> bool:
        return self.start.ndim == 3

    @property
    def rank(self) -> int:
        return self.start.shape[-1]

    @property
    def root(self) -> Tensor:
        return torch.matmul(*self._factors())
