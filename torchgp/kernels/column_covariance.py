"""Hyperparameters that are a covariance over the input columns: a number, a diagonal or a full matrix."""

from typing import Any

import torch
from torch import Tensor

from torchgp.errors import InputError
from torchgp.hyperparameter import Hyperparameter, Value
from torchgp.inputs import as_numbers
from torchgp.parameters import Parametrized
from torchgp.runtime.cholesky import cholesky, try_cholesky
from torchgp.runtime.devices import CPU


class PositiveDefinite(Hyperparameter):
    """A matrix L G Gᵀ Lᵀ, with L Lᵀ = start and a triangular G made of `raw`, so no step can make it indefinite."""

    def _growth(self) -> Tensor:
        half = self.moving / 2
        return (half.tril(-1) + torch.diag(torch.ones_like(half[0]))) * half.diagonal().exp()

    @property
    def root(self) -> Tensor:
        return cholesky(self.start, self.name) @ self._growth()

    @property
    def value(self) -> Tensor:
        factor = cholesky(self.start, self.name)
        growth = self._growth()
        change = factor @ (growth @ growth.T - torch.diag(torch.ones_like(growth[0]))) @ factor.T
        return self.start + (change + change.T) / 2

    def restart(self, value: Tensor) -> None:
        """One value for each column stands for a diagonal matrix."""
        super().restart(value.diag() if value.ndim == 1 else value)

    def set_bounds(self, bounds: Any) -> None:
        if bounds is not None:
            raise InputError(f"{self.name} is a matrix, which cannot have bounds.")

    def assign(self, value: Value) -> None:
        matrix = as_numbers(value, self.name, self.raw.device).detach()
        if matrix.ndim != 2 or len(matrix) != matrix.shape[1]:
            raise InputError(f"{self.name} must be a square matrix, but its shape is {tuple(matrix.shape)}.")
        scale = matrix.diagonal().abs().sqrt()
        if not ((matrix - matrix.T).abs() <= 1e-10 * scale.outer(scale)).all() or try_cholesky(matrix).failed:
            raise InputError(f"{self.name} must be symmetric and positive definite, not {matrix.tolist()}.")
        super().assign((matrix + matrix.T) / 2)


def declare_covariance(owner: Parametrized, name: str, value: Value, *, full: bool = False) -> None:
    """Declare a shared variance, one for each column, or a matrix, whichever `value` is; with `full`, a matrix."""
    if value is None or not (full or as_numbers(value, name, CPU).ndim > 1):
        owner.declare(name, value, shape="columns")
    else:
        owner._adopt(PositiveDefinite(name, "any", "any"), value)


def check_rows(owner: Parametrized, name: str, dimensions: int) -> None:
    """Raise unless the hyperparameter, if it is a matrix, has a row for each input column."""
    shape = owner.hyperparameters[name].raw.shape
    if len(shape) == 2 and shape[0] != dimensions:
        raise InputError(f"{type(owner).__name__} sees {dimensions} column(s), but its {name} has {shape[0]} rows.")


def weighted(x: Tensor, covariance: Hyperparameter) -> Tensor:
    """Rows u(x) with u(x) · u(x') = xᵀ Σ x'."""
    return x @ covariance.root if isinstance(covariance, PositiveDefinite) else x * covariance.value.sqrt()


def inverse_mean_square(x: Tensor) -> Tensor:
    """A weight variance for each column, such that xᵀ Σ x is 1 on average and each column has an equal share."""
    squares = x.square().mean(0)
    return 1 / (squares.where(squares > 0, 1.0) * x.shape[1])
