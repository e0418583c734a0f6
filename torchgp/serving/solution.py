"""The exact posterior given some rows (book, 2.25, 2.26 and 2.41), at a scale of 1, with its slopes."""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from torchgp.operators.jitter import SMALLEST_PIVOT, jitters
from torchgp.serving.prior import Prior
from torchgp.serving.rows import Rows, loops

# Under a vague prior, directions of the basis that the rows weigh less than this are not settled by them.
_RANK_TOLERANCE = 1e-11
_UNSEEN = 1e-8
# Jitter above this share of a row's noise changes the model.
_FELT_SHARE = 0.01
# The mean may miss a row that has no noise by this share of the targets' spread.
_MOST_MISSED = 1e-3


class Coefficients(NamedTuple):
    """The posterior of γ: its `mean` (k, T), a `root` (k, r) of its covariance, and the directions that are `unseen`.

    Those are (k, k − r), and of length 1 once the basis is divided by its `lengths` (k,).
    """

    mean: np.ndarray
    root: np.ndarray
    unseen: np.ndarray
    lengths: np.ndarray

    @classmethod
    def fit(cls, centre: np.ndarray, precision: np.ndarray, targets: np.ndarray, basis: np.ndarray) -> "Coefficients":
        """From the prior's `centre` (k, T) and `precision` (k,), and whitened `targets` (T, n) and `basis` (k, n)."""
        if not len(basis):
            return cls(centre, centre[:, :0], centre[:, :0], precision)
        weights = np.sqrt(precision)
        design = np.concatenate([basis.T, np.diag(weights)])
        lengths = np.linalg.norm(design, axis=0)
        lengths[precision == 0] = lengths[precision == 0].max(initial=0.0) or 1.0
        left, sizes, right = np.linalg.svd(design / lengths, full_matrices=False)
        seen = sizes > (0 if precision.all() else _RANK_TOLERANCE * sizes[0])
        directions = right.T / lengths[:, None]
        root = directions[:, seen] / sizes[seen]
        mean = root @ (left[:, seen].T @ np.concatenate([targets.T, weights[:, None] * centre]))
        return cls(mean, root, directions[:, ~seen], lengths)

    def with_features_fitted(self, prior: Prior, targets: np.ndarray, basis: np.ndarray) -> "Coefficients":
        """The trend's stay as they are. Given those, the features' are fitted to whitened `targets` and `basis`."""
        size = prior.trend_size
        if size == len(basis):
            return self
        outputs = len(targets)
        trend_mean = self.mean[:size]
        trend_root = self.root[:size]
        # A fit is linear in its targets, so the same one says how the features make up for each error of the trend.
        unexplained = np.concatenate([targets - trend_mean.T @ basis[:size], -trend_root.T @ basis[:size]])
        zeros = np.zeros((len(basis) - size, len(unexplained)))
        fitted = self.fit(zeros, prior.precision[size:], unexplained, basis[size:])
        mean = np.concatenate([trend_mean, fitted.mean[:, :outputs]])
        root = np.block([[trend_root, np.zeros((size, len(zeros)))], [fitted.mean[:, outputs:], fitted.root]])
        return Coefficients(mean, root, self.unseen, np.concatenate([self.lengths[:size], fitted.lengths]))

    def is_unseen(self, basis: np.ndarray) -> np.ndarray:
        return np.linalg.norm(basis @ self.unseen, axis=1) > _UNSEEN * np.linalg.norm(basis / self.lengths, axis=1)


class Factor(NamedTuple):
    """A = Uᵀ U in the leading part of `upper`, after the share `jitter` was added to A's diagonal.

    It has a `warning` if that share is new, and changes the model.
    """

    upper: np.ndarray
    jitter: float
    warning: str = ""


def factorize(prior: Prior, rows: Rows, least_jitter: float) -> Factor:
    fields = prior.fields
    held = rows.held
    if not rows.count:
        return Factor(np.zeros((0, 0)), least_jitter)
    diagonal = held[fields.variance] + held[fields.noise]
    sizes = diagonal if diagonal.all() else np.where(diagonal > 0, diagonal, diagonal.mean() or 1.0)
    described = np.ascontiguousarray(held[fields.coordinates].T)
    for jitter in jitters("The covariance of the rows", least_jitter):
        matrix = prior.covariance.entries(described, rows, rows.count)
        matrix.reshape(-1)[:: rows.count + 1] = diagonal + jitter * sizes
        lower, status = lapack.dpotrf(matrix.T, lower=True, clean=False, overwrite_a=True)
        if not status and (lower.diagonal() ** 2 > SMALLEST_PIVOT * sizes).all():
            break
    noise = held[fields.noise]
    if jitter == least_jitter or not ((noise > 0) & (jitter * sizes > _FELT_SHARE * noise)).any():
        return Factor(lower.T, jitter)
    warning = (
        f"The kernel's variance is so far above the noise that {jitter:g} of it had to be added to the noise, so the "
        "compiled answers are not the model's. Centre x, put a trend in mean=means.Polynomial() instead of the kernel, "
        "or raise noise_variance."
    )
    return Factor(lower.T, jitter, warning)


class Solution(NamedTuple):
    """The mean is offset + c · weights + basis · γ, for the covariances c with the `rows`.

    Attributes:
        weights: (T, n).
        upper: The factor; None if only means can be had.
        whitened_basis: (k, n), U⁻ᵀ times the rows' basis.
    """

    rows: Rows
    weights: np.ndarray
    coefficients: Coefficients
    upper: Any
    whitened_basis: Any

    @classmethod
    def of(
        cls, prior: Prior, rows: Rows, upper: np.ndarray, centres: np.ndarray, coefficients: Coefficients | None = None
    ) -> "Solution":
        """`centres` (T, n) are taken off the targets. If `coefficients` are given, the trend's are kept."""
        fields = prior.fields
        whitened = rows.held[fields.offset.start : fields.basis.stop].copy()
        targets = whitened[: len(centres)]
        basis = whitened[len(centres) :]
        targets -= centres
        loops().forward(upper, whitened)
        if coefficients is None:
            coefficients = Coefficients.fit(prior.mean, prior.precision, targets, basis)
        else:
            coefficients = coefficients.with_features_fitted(prior, targets, basis)
        if len(basis):
            targets -= coefficients.mean.T @ basis
        loops().backward(upper, targets)
        return cls(rows, targets, coefficients, upper, basis)

    def missed_rows(self, prior: Prior, jitter: float) -> str:
        """A warning, if `jitter` lets the mean miss a row that has no noise. It misses by its weight times that."""
        if not jitter or not self.rows.count:
            return ""
        fields = prior.fields
        held = self.rows.held
        misses = jitter * held[fields.variance] * np.abs(self.weights)
        spreads = np.maximum(prior.spreads, held[fields.offset].std(1))
        if not ((held[fields.noise] == 0) & (misses > _MOST_MISSED * spreads[:, None])).any():
            return ""
        return (
            "Some rows have no noise, but this kernel cannot pass through all their targets, as when one input has two "
            "values. The mean misses them, which the variances do not show. Give a noise_variance, or let fit learn it."
        )


class Answer:
    """At described rows (m, fields): the `mean` (m, T) and, if it is asked for, the `variance` (m,)."""

    def __init__(self, prior: Prior, solution: Solution, described: np.ndarray, with_variance: bool) -> None:
        self._prior = prior
        self._solution = solution
        self._described = described
        fields = prior.fields
        coefficients = solution.coefficients
        has_basis = bool(len(coefficients.mean))
        cross = prior.covariance.entries(described, solution.rows, solution.rows.count)
        self.mean = described[:, fields.offset] + cross.dot(solution.weights.T)
        if has_basis:
            self.mean += described[:, fields.basis] @ coefficients.mean
        self.variance = None
        if not with_variance:
            return
        loops().forward(solution.upper, cross)
        self._whitened = cross
        self.variance = np.maximum(described[:, fields.variance] - (cross * cross).sum(1), 0.0)
        if has_basis:
            basis = described[:, fields.basis]
            self._trend_root = (basis - cross @ solution.whitened_basis.T) @ coefficients.root
            self.variance += (self._trend_root**2).sum(1)
            if coefficients.unseen.size:
                self.variance[coefficients.is_unseen(basis)] = np.inf

    def pull(self, on_mean: np.ndarray, on_variance: np.ndarray) -> np.ndarray:
        """(m, k, fields), the gradients in the rows of k sums, with the weights (m, k, T) and (m, k)."""
        solution = self._solution
        coefficients = solution.coefficients
        fields = self._prior.fields
        pulled = np.zeros((*on_mean.shape[:2], self._described.shape[1]))
        pulled[..., fields.offset] = on_mean
        on_cross = on_mean.reshape(-1, on_mean.shape[2]).dot(solution.weights)
        on_cross = on_cross.reshape(*on_mean.shape[:2], solution.rows.count)
        if len(coefficients.mean):
            pulled[..., fields.basis] = on_mean @ coefficients.mean.T
        if self.variance is not None:
            pulled[..., fields.variance] = on_variance
            solved = self._whitened.copy()
            if len(coefficients.mean):
                on_basis = self._trend_root @ coefficients.root.T
                pulled[..., fields.basis] += 2 * on_variance[..., None] * on_basis[:, None]
                solved += on_basis @ solution.whitened_basis
            loops().backward(solution.upper, solved)
            on_cross -= 2 * on_variance[..., None] * solved[:, None]
        for place, weights in enumerate(on_cross):
            row = self._described[place : place + 1]
            pulled[place, :, fields.coordinates] = self._prior.covariance.pull(row, solution.rows, weights)
        return pulled
