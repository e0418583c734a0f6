"""The mean function, in the form that the solves need (book, section 2.7)."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchgp.errors import InputError
from torchgp.means import Basis
from torchgp.model.means import call_on_rows
from torchgp.model.observations import Observations

# Basis functions that differ by less than this share of their size count as dependent.
_RANK_TOLERANCE = 1e-12


@dataclass(frozen=True)
class Trend:
    """m(x) = offset(x) + h(x) · transform · γ, where γ has k unknown entries, and k is 0 without a basis.

    `transform` makes the basis orthonormal on the training rows, and the offset includes the least-squares fit,
    γ = `shift`. Neither changes the model; they keep large trends and dependent functions out of the solves.

    Attributes:
        centre: (T,), the constant part of the offset.
        coefficients: (p, T), the coefficients of h in the offset.
        transform: (p, k).
        precision: (k,), the prior precision of γ + shift, whose prior mean is 0. It is 0 for the vague prior.
        shift: (k, T).
        log_normaliser: What the prior on γ adds to log |A|.
        unseen: (p, u), the directions of h about which a vague prior has learnt nothing.
    """

    centre: Tensor
    coefficients: Tensor
    transform: Tensor
    precision: Tensor
    shift: Tensor
    log_normaliser: Tensor
    unseen: Tensor

    @classmethod
    @torch.no_grad()
    def of(cls, mean: Any, data: Observations) -> "Trend":
        y, zeros = data.y, data.y.new_zeros
        outputs = y.shape[1]
        if not isinstance(mean, Basis):
            if callable(mean) and data.flat and call_on_rows(mean, data.x[:1], "The mean function").shape[1] > 1:
                raise InputError("The mean function gives several columns for one target. Did you mean means.Basis?")
            # Relative to the first row, so that a constant target becomes exactly 0.
            centre = y[0] + (y - y[0]).mean(0) if mean is None else zeros(outputs) + (0 if callable(mean) else mean)
            return cls(centre, zeros(0, outputs), zeros(0, 0), zeros(0), zeros(0, outputs), zeros(()), zeros(0, 0))
        basis = mean(data.x)
        if mean.covariance is None:
            transform, log_normaliser, unseen = _vague(basis)
            prior_mean, precision = zeros(basis.shape[1]), zeros(transform.shape[1])
        else:
            prior_mean, root = mean.coefficient_prior(basis.shape[1], y.device)
            sizes, directions = _singular(basis @ root)
            sizes = sizes.clamp(min=(y.std(0, correction=0).max().item() or 1.0) * 1e-3)
            transform, precision, unseen = root @ directions / sizes, sizes**-2, zeros(basis.shape[1], 0)
            log_normaliser = 2 * sizes.log().sum()
        shift = (basis @ transform).T @ (y - (basis @ prior_mean)[:, None])
        coefficients = prior_mean[:, None] + transform @ shift
        return cls(zeros(outputs), coefficients, transform, precision, shift, log_normaliser, unseen)

    def evaluate(self, mean: Any, x: Tensor, outputs: list[int]) -> tuple[Tensor, Tensor]:
        """The offset (n, T) and the transformed basis (n, k) at `x`."""
        if isinstance(mean, Basis):
            basis = mean(x)
            return basis @ self.coefficients, basis @ self.transform
        offset = self.centre.expand(len(x), -1)
        if callable(mean):
            values = call_on_rows(mean, x, "The mean function")
            if 1 < values.shape[1] <= max(outputs):
                raise InputError(f"The mean function gives {values.shape[1]} columns, which does not match y.")
            offset = offset + (values if values.shape[1] == 1 else values[:, outputs])
        return offset, offset.new_zeros(len(x), 0)

    def right_hand_side(self, mean: Any, x: Tensor, y: Tensor, outputs: list[int]) -> Tensor:
        """(n, T + k): the targets less the offset, and then the transformed basis."""
        offset, basis = self.evaluate(mean, x, outputs)
        return torch.cat([y - offset, basis], 1)

    def coefficient_posterior(self, gram: Tensor) -> tuple[Tensor, Tensor]:
        """From gram = rhsᵀ A⁻¹ rhs: the mean of γ (k, T), and the Cholesky factor of its precision (book, 2.41)."""
        outputs = len(self.centre)
        factor = torch.linalg.cholesky(gram[outputs:, outputs:] + self.precision.diag())
        return torch.cholesky_solve(gram[outputs:, :outputs] - self.precision[:, None] * self.shift, factor), factor

    def misfit(self, gram: Tensor) -> tuple[Tensor, Tensor]:
        """Each output's yᵀ (A + H B Hᵀ)⁻¹ y, and what the basis adds to the log-determinant (book, 2.43 and 2.45)."""
        quadratic = gram.diagonal()[: len(self.centre)]
        if not len(self.precision):
            return quadratic, self.log_normaliser
        coefficients, factor = self.coefficient_posterior(gram)
        quadratic = quadratic + self.precision @ self.shift.square() - (factor.T @ coefficients).square().sum(0)
        return quadratic, self.log_normaliser + 2 * factor.diagonal().log().sum()

    def freedom(self, rows: int) -> int:
        """The dimensions of y that the likelihood is a density over: a vague prior takes one for each function."""
        return rows - int((self.precision == 0).sum())

    def log_likelihood(self, gram: Tensor, log_determinant: Tensor | float, rows: int, scales: Tensor) -> Tensor:
        """The log marginal likelihood (book, 2.30), summed over outputs whose covariances are scale² · A."""
        quadratic, basis_part = self.misfit(gram)
        constant = self.freedom(rows) * (math.log(2 * math.pi) + 2 * scales.log())
        return -0.5 * (quadratic / scales.square() + log_determinant + basis_part + constant).sum()

    def is_unseen(self, basis: Tensor) -> Tensor:
        """Which rows of h (m, p) involve a coefficient that neither the prior nor the data says anything about."""
        return (basis @ self.unseen).norm(dim=1) > 1e-8 * (basis @ self.transform).norm(dim=1)


def _singular(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """All p singular values of an (n, p) matrix, and its right singular vectors as columns."""
    triangle = torch.linalg.qr(matrix, mode="r").R
    _, sizes, directions = torch.linalg.svd(
        torch.nn.functional.pad(triangle, (0, 0, 0, matrix.shape[1] - len(triangle)))
    )
    return sizes, directions.T


def _vague(basis: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The transform, the log pseudo-determinant of HᵀH, and the unseen directions."""
    lengths = basis.norm(dim=0)
    lengths = lengths.where(lengths > 0, 1.0)[:, None]
    sizes, directions = _singular(basis / lengths.T)
    seen = sizes > _RANK_TOLERANCE * sizes[0]
    transform, log_determinant = directions[:, seen] / sizes[seen] / lengths, 2 * sizes[seen].log().sum()
    if seen.all():
        return transform, log_determinant + 2 * lengths.log().sum(), directions[:, ~seen]
    # Of the coefficients that fit equally well, the limit of wide priors takes the shortest.
    span, triangle = torch.linalg.qr(directions[:, seen] * lengths)
    log_determinant = log_determinant + 2 * triangle.diagonal().abs().log().sum()
    return span @ (span.T @ transform), log_determinant, directions[:, ~seen] / lengths
