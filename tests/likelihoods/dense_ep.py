"""Expectation propagation as the book has it (algorithm 3.5), in NumPy, with tilted moments from a fine grid."""

import numpy as np
from scipy import special, stats

GRID = np.linspace(-12, 12, 2401)


def matern(a, b, lengthscale, variance):
    r = np.sqrt(5 * ((a[:, None] - b[None]) ** 2).sum(-1)) / lengthscale
    return variance * (1 + r + r**2 / 3) * np.exp(-r)


def poisson(y, exposure):
    return lambda row, f: stats.poisson.logpmf(y[row], exposure[row] * np.exp(f))


def negative_binomial(y, exposure, dispersion):
    return lambda row, f: stats.nbinom.logpmf(y[row], 1 / dispersion, 1 / (1 + dispersion * exposure[row] * np.exp(f)))


def binomial(y, trials):
    return lambda row, f: stats.binom.logpmf(y[row], trials[row], special.expit(f))


def censored(y, sides, noise_variance):
    deviation = np.sqrt(np.broadcast_to(noise_variance, y.shape))

    def log_likelihood(row, f):
        if sides[row]:
            return stats.norm.logcdf(sides[row] * (f - y[row]) / deviation[row])
        return stats.norm.logpdf(y[row], f, deviation[row])

    return log_likelihood


class DenseEP:
    """Sites are updated one at a time. `covariance` is f's at the training rows, about the constant `mean`."""

    def __init__(self, covariance, mean, log_likelihood, sweeps=25):
        rows = len(covariance)
        self.prior_mean = mean
        precisions = np.zeros(rows)
        shifts = np.zeros(rows)
        self.cavities = np.zeros((rows, 2))
        self.log_normalisers = np.zeros(rows)
        posterior = covariance.copy()
        for _ in range(sweeps):
            before = shifts.copy()
            for row in range(rows):
                variance = 1 / (1 / posterior[row, row] - precisions[row])
                centre = variance * (posterior[row] @ shifts / posterior[row, row] - shifts[row])
                f = centre + np.sqrt(variance) * GRID
                logs = stats.norm.logpdf(GRID) + log_likelihood(row, mean + f)
                shares = special.softmax(logs)
                tilted_mean = shares @ f
                tilted_variance = shares @ (f - tilted_mean) ** 2
                change = max(1 / tilted_variance - 1 / variance, 1e-10) - precisions[row]
                precisions[row] += change
                shifts[row] = tilted_mean / tilted_variance - centre / variance
                posterior -= np.outer(posterior[row], posterior[row]) * change / (1 + change * posterior[row, row])
                self.cavities[row] = centre, variance
                self.log_normalisers[row] = special.logsumexp(logs) + np.log(GRID[1] - GRID[0])
            if np.abs(shifts - before).max() < 1e-9:
                break
        self.sites = shifts / precisions
        self.matrix = covariance + np.diag(1 / precisions)
        of_sites = stats.norm.logpdf(self.sites, self.cavities[:, 0], np.sqrt(self.cavities[:, 1] + 1 / precisions))
        quadratic = self.sites @ np.linalg.solve(self.matrix, self.sites)
        gaussian = -(quadratic + np.linalg.slogdet(2 * np.pi * self.matrix)[1]) / 2
        self.log_evidence = gaussian + (self.log_normalisers - of_sites).sum()

    def predict(self, cross, prior_variance):
        """The means and variances of f at new rows, whose covariance with the training rows is `cross` (m, n)."""
        solved = np.linalg.solve(self.matrix, cross.T)
        return self.prior_mean + self.sites @ solved, prior_variance - (cross * solved.T).sum(1)
