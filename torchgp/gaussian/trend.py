"""The mean function, in the form that the solves need (book, section 2.7)."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchgp.gaussian.mean import Mean
from torchgp.runtime.cholesky import cholesky

# Basis functions that differ by less than this share of their size count as dependent.
_RANK_TOLERANCE = 1e-12


class CoefficientPosterior(NamedTuple):
    """Of γ: its mean (k, T), and the Cholesky factor (k, k) of its precision (book, 2.41)."""

    mean: Tensor
    precision_factor: Tensor


class Misfit(NamedTuple):
    """Each output's yᵀ (A + H B Hᵀ)⁻¹ y, and what the basis adds to log |A| (book, 2.43 and 2.45)."""

    quadratic: Tensor
    log_determinant: Tensor


class _Basis(NamedTuple):
    """The fields of a `Trend` that do not depend on the targets."""

    prior_mean: Tensor
    transform: Tensor
    precision: Tensor
    log_normaliser: Tensor
    unseen: Tensor


@dataclass(frozen=True)
class Trend:
    """m(x) = offset(x) + h(x) · transform · γ, where γ has k unknown entries, and k is 0 without a basis.

    `transform` makes the basis orthonormal on the training rows, and the offset includes the least-squares fit,
    γ = `shift`. Neither changes the model; they keep large trends and dependent functions out of the solves.

    Attributes:
        columns: Those of the mean function that it stands for, one for each of the T columns of y.
        centre: (T,), the constant part of the offset.
        coefficients: (p, T), the coefficients of h in the offset.
        transform: (p, k).
        precision: (k,), the prior precision of γ + shift, whose prior mean is 0. It is 0 for the vague prior.
        shift: (k, T).
        log_normaliser: What the prior on γ adds to log |A|.
        unseen: (p, u), the directions of h about which a vague prior has learnt nothing.
    """

    mean: Mean
    columns: list[int]
    centre: Tensor
    coefficients: Tensor
    transform: Tensor
    precision: Tensor
    shift: Tensor
    log_normaliser: Tensor
    unseen: Tensor

    @classmethod
    def of(cls, mean: Mean, columns: list[int], x: Tensor, y: Tensor, weights: Tensor | None) -> "Trend":
        """Autograd follows the centre alone, since nothing else about the targets changes the model."""
        centre = mean.centre(y, weights)
        with torch.no_grad():
            values = mean.basis(x)
            if values is None:
                values = y[:, :0]
                empty = y.new_zeros(0, 0)
                basis = _Basis(y.new_zeros(0), empty, y.new_zeros(0), y.new_zeros(()), empty)
            else:
                basis = _informative(mean, values, y) if mean.informative else _vague(values)
            shift = (values @ basis.transform).T @ (y - (values @ basis.prior_mean)[:, None])
            coefficients = basis.prior_mean[:, None] + basis.transform @ shift
        return cls(
            mean,
            columns,
            centre,
            coefficients,
            basis.transform,
            basis.precision,
            shift,
            basis.log_normaliser,
            basis.unseen,
        )

    def recentred(self, y: Tensor, weights: Tensor | None) -> "Trend":
        """For other targets at the same rows."""
        return replace(self, centre=self.mean.centre(y, weights))

    def column(self, place: int) -> "Trend":
        """That of one column of y."""
        return replace(
            self,
            columns=[self.columns[place]],
            centre=self.centre[[place]],
            coefficients=self.coefficients[:, [place]],
            shift=self.shift[:, [place]],
        )

    def tensors(self) -> dict[str, Tensor]:
        return {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}

    @property
    def unknowns(self) -> int:
        """k."""
        return len(self.precision)

    def evaluate(self, x: Tensor) -> Tensor:
        """(n, T + k): the offset at `x`, and then the transformed basis."""
        offset = self.centre.expand(len(x), -1)
        given_offset = self.mean.offset(x, self.columns)
        if given_offset is not None:
            offset = offset + given_offset
        basis = self.mean.basis(x)
        if basis is None:
            return offset
        return torch.cat([offset + basis @ self.coefficients, basis @ self.transform], 1)

    def right_hand_side(self, x: Tensor, y: Tensor) -> Tensor:
        """(n, T + k): the targets less the offset, and then the transformed basis."""
        offset, basis = self.evaluate(x).tensor_split([len(self.columns)], 1)
        return torch.cat([y - offset, basis], 1) if basis.shape[1] else y - offset

    def gram(self, left: Tensor, right: Tensor) -> Tensor:
        """What the likelihood needs of the symmetric leftᵀ right = rhsᵀ A⁻¹ rhs: its diagonal, then its last k rows.

        The outputs' products with each other would take time and memory quadratic in T.
        """
        count = len(self.columns)
        basis_rows = (left[:, count:].T @ right + right[:, count:].T @ left) / 2
        return torch.cat([(left * right).sum(0, keepdim=True), basis_rows])

    def pull_gram(self, weights: Tensor, on_gram: Tensor) -> Tensor:
        """weights · M, where the symmetric M is the gradient for all of rhsᵀ A⁻¹ rhs."""
        count = len(self.columns)
        mirrored = torch.nn.functional.pad(weights @ on_gram[1:].T, (count, 0))
        return weights * on_gram[0] + (weights[:, count:] @ on_gram[1:] + mirrored) / 2

    def coefficient_precision(self, gram: Tensor) -> Tensor:
        """(k, k), the posterior precision of γ."""
        return gram[1:, len(self.columns) :] + self.precision.diag()

    def coefficient_posterior(self, gram: Tensor) -> CoefficientPosterior:
        factor = cholesky(self.coefficient_precision(gram), "The precision of the mean's coefficients")
        projections = gram[1:, : len(self.columns)] - self.precision[:, None] * self.shift
        return CoefficientPosterior(torch.cholesky_solve(projections, factor), factor)

    def misfit(self, gram: Tensor) -> Misfit:
        quadratic = gram[0, : len(self.columns)]
        if not self.unknowns:
            return Misfit(quadratic, self.log_normaliser)
        coefficients, factor = self.coefficient_posterior(gram)
        quadratic = quadratic + self.precision @ self.shift.square() - (factor.T @ coefficients).square().sum(0)
        return Misfit(quadratic, self.log_normaliser + 2 * factor.diagonal().log().sum())

    def freedom(self, rows: int) -> int:
        """The dimensions of y that the likelihood is a density over: a vague prior takes one for each function."""
        return rows - int((self.precision == 0).sum()) if self.unknowns else rows

    def log_likelihood(self, gram: Tensor, log_determinant: Tensor | float, rows: int, scales: Tensor) -> Tensor:
        """The log marginal likelihood (book, 2.30), summed over outputs whose covariances are scale² · A."""
        misfit = self.misfit(gram)
        constant = self.freedom(rows) * (math.log(2 * math.pi) + 2 * scales.log())
        return -0.5 * (misfit.quadratic / scales.square() + log_determinant + misfit.log_determinant + constant).sum()

    def is_unseen(self, basis: Tensor) -> Tensor:
        """Which rows of h (m, p) involve a coefficient that neither the prior nor the data says anything about."""
        return (basis @ self.unseen).norm(dim=1) > 1e-8 * (basis @ self.transform).norm(dim=1)


def _singular(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """All p singular values of an (n, p) matrix, and its right singular vectors as columns."""
    triangle = torch.linalg.qr(matrix, mode="r").R
    square = torch.nn.functional.pad(triangle, (0, 0, 0, matrix.shape[1] - len(triangle)))
    _, sizes, directions = torch.linalg.svd(square)
    return sizes, directions.T


def _informative(mean: Mean, values: Tensor, y: Tensor) -> _Basis:
    prior_mean, root = mean.coefficient_prior(values.shape[1], y.device)
    sizes, directions = _singular(values @ root)
    sizes = sizes.clamp(min=(y.std(0, correction=0).max().item() or 1.0) * 1e-3)
    unseen = y.new_zeros(values.shape[1], 0)
    return _Basis(prior_mean, root @ directions / sizes, sizes**-2, 2 * sizes.log().sum(), unseen)


def _vague(values: Tensor) -> _Basis:
    """The normaliser is the log pseudo-determinant of HᵀH."""
    lengths = values.norm(dim=0)
    lengths = lengths.where(lengths > 0, 1.0)[:, None]
    sizes, directions = _singular(values / lengths.T)
    seen = sizes > _RANK_TOLERANCE * sizes[0]
    transform = directions[:, seen] / sizes[seen] / lengths
    log_normaliser = 2 * sizes[seen].log().sum()
    if seen.all():
        log_normaliser = log_normaliser + 2 * lengths.log().sum()
    else:  # Of the coefficients that fit equally well, the limit of wide priors takes the shortest.
        span, triangle = torch.linalg.qr(directions[:, seen] * lengths)
        log_normaliser = log_normaliser + 2 * triangle.diagonal().abs().log().sum()
        transform = span @ (span.T @ transform)
    prior_mean = values.new_zeros(values.shape[1])
    precision = values.new_zeros(transform.shape[1])
    return _Basis(prior_mean, transform, precision, log_normaliser, directions[:, ~seen] / lengths)
