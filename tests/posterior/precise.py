"""The book's formulas, as they stand, in 100-digit arithmetic. Nothing here comes from torchgp.

A linear kernel at 1.7e9 has entries of 6e18 beside a noise of 0.05, and no float64 or long double holds both. With so
many digits no formula needs a stable form, and differences serve as derivatives. `decimal` is seven times as quick as
mpmath. A kernel is a list of terms, each a function of two rows; a row is a tuple of `Decimal`.
"""

import decimal
import functools
import math
from decimal import Decimal

import numpy as np

# The deepest quotient divides by STEP three times, which leaves 100 - 19 - 45 digits of the largest entry.
CONTEXT, STEP = decimal.Context(prec=100), Decimal("1e-15")


def matern(lengthscale, column=slice(None)):
    """ν = 5/2 (4.17)."""
    return lambda p, q: _matern(_squared_distance(p[column], q[column]) / Decimal(lengthscale) ** 2)


def wendland(radius):
    """q = 2, in two dimensions (4.21)."""
    return lambda p, q: _wendland(_squared_distance(p, q) / Decimal(radius) ** 2)


def linear(p, q):
    return sum(a * b for a, b in zip(p, q, strict=True))


def constant(p, q):
    return Decimal(1)


def product(first, second):
    return lambda p, q: first(p, q) * second(p, q)


def _squared_distance(p, q):
    return sum((a - b) ** 2 for a, b in zip(p, q, strict=True))


@functools.cache
def _matern(r2):
    s = (5 * r2).sqrt()
    return (1 + s + s * s / 3) * (-s).exp()


def _wendland(r2):
    return (1 - r2.sqrt()) ** 6 * (35 * r2 + 18 * r2.sqrt() + 3) / 3 if r2 < 1 else Decimal(0)


def _rows(x):
    return [tuple(map(Decimal, row)) for row in x.tolist()]


def _moved(p, column, step=STEP):
    return tuple(value + step * (place == column) for place, value in enumerate(p))


def _inverted(matrix):
    """The inverse and the log-determinant, by Gauss-Jordan elimination in place."""
    determinant = Decimal(1)
    for k in range(len(matrix)):
        pivot, column = matrix[k, k], matrix[:, k].copy()
        matrix[:, k], matrix[k, k] = 0, 1
        row = matrix[k] / pivot
        matrix -= np.outer(column, row)
        matrix[k], determinant = row, determinant * pivot
    return matrix, determinant.ln()


class Reference:
    """The posterior of a GP whose mean is the targets' average. Ask through `values` and `derivatives`."""

    def __init__(self, terms, x, y, noise):
        self.terms_of_kernel, self.x, self.noise = terms, _rows(x), Decimal(noise)
        self.known = {}
        with decimal.localcontext(CONTEXT):
            self.y = np.array([Decimal(value) for value in y.tolist()])
            self.centre = self.y.sum() / len(y)
            matrix = np.array([[self._kernel(p, q) for q in self.x] for p in self.x])
            self.inverse, self.log_determinant = _inverted(matrix + self.noise * np.eye(len(y), dtype=object))
            self.alpha = self.inverse @ (self.y - self.centre)

    def values(self, quantity, *x):
        """The parts of a quantity by name, as float64 arrays."""
        with decimal.localcontext(CONTEXT):
            return {name: np.array(part, float) for name, part in getattr(self, quantity)(*map(_rows, x)).items()}

    def derivatives(self, quantity, x):
        """The Jacobian of each part in `x`, whose shape is the part's and then that of `x`."""
        function, rows = getattr(self, quantity), _rows(x)
        with decimal.localcontext(CONTEXT):
            here = function(rows)
            there = [function([*rows[:i], _moved(rows[i], d), *rows[i + 1 :]]) for i, d in np.ndindex(x.shape)]
            slopes = {name: [(np.array(one[name]) - here[name]) / STEP for one in there] for name in here}
        stacked = {name: np.moveaxis(np.array(each, float), 0, -1) for name, each in slopes.items()}
        return {name: each.reshape(*each.shape[:-1], *x.shape) for name, each in stacked.items()}

    def _kernel(self, p, q):
        return sum(term(p, q) for term in self.terms_of_kernel)

    def _cross(self, kernel, p):
        """k(X, p) and A⁻¹ k(X, p)."""
        if (kernel, p) not in self.known:
            cross = np.array([kernel(p, q) for q in self.x])
            self.known[kernel, p] = cross, self.inverse @ cross
        return self.known[kernel, p]

    def _covariance(self, kernel, p, q):
        return kernel(p, q) - self._cross(kernel, p)[0] @ self._cross(kernel, q)[1]

    def _pull(self, kernel, p):
        return self._cross(kernel, p)[0] @ self.alpha

    def mean(self, rows):
        return {"mean": [self.centre + self._pull(self._kernel, p) for p in rows]}

    def predict(self, rows):
        return {**self.mean(rows), "variance": [self._covariance(self._kernel, p, p) for p in rows]}

    def covariance(self, rows):
        return {"covariance": [[self._covariance(self._kernel, p, q) for q in rows] for p in rows]}

    def gradient(self, rows):
        """The moments of (f(p + h) − f(p)) / h."""
        k, pairs = self._kernel, [[(p, _moved(p, column)) for column in range(len(p))] for p in rows]

        def variance(p, q):
            return (self._covariance(k, p, p) - 2 * self._covariance(k, p, q) + self._covariance(k, q, q)) / STEP**2

        return {
            "mean": [[(self._pull(k, q) - self._pull(k, p)) / STEP for p, q in row] for row in pairs],
            "variance": [[variance(p, q) for p, q in row] for row in pairs],
        }

    def terms(self, rows):
        """Terms x rows. The last term is the mean function."""
        means = [[self._pull(term, p) for p in rows] for term in self.terms_of_kernel]
        variances = [[self._covariance(term, p, p) for p in rows] for term in self.terms_of_kernel]
        return {"mean": [*means, [self.centre] * len(rows)], "variance": [*variances, [0] * len(rows)]}

    def weight_function(self, rows):
        """Each target counts through the average too."""
        solved = [self._cross(self._kernel, p)[1] for p in rows]
        return {"weights": [h + (1 - h.sum()) / len(h) for h in solved]}

    def leave_one_out(self):
        """5.12, about the average of the targets that remain."""
        centres, precision = (self.y.sum() - self.y) / (len(self.y) - 1), self.inverse.diagonal()
        errors = (self.inverse @ self.y - self.inverse.sum(1) * centres) / precision
        return {"mean": self.y - errors, "variance": 1 / precision - self.noise}

    def degrees_of_freedom(self):
        """The trace of `weight_function` at the training rows, where K A⁻¹ = I − noise A⁻¹."""
        n = len(self.y)
        return {"trace": n - self.noise * (self.inverse.trace() - self.inverse.sum() / n)}

    def log_marginal_likelihood(self):
        fit = (self.y - self.centre) @ self.alpha
        return {"likelihood": -(fit + self.log_determinant + len(self.y) * Decimal(math.log(2 * math.pi))) / 2}
