"""Time and peak memory of the structured solvers and of Vecchia's approximation, on simulated data.

    python scripts/bench_structured.py [CASE ...]

Each case runs in a process of its own, so that its peak memory is its own.
"""

import functools
import math
import sys

import numpy as np
import scipy.sparse
import torch
from harness import isolated, run_parts, timed
from scipy.sparse.linalg import splu
from scipy.spatial import cKDTree

import torchgp as tg
from torchgp import kernels as K

NOISE_STD, TEST_ROWS = 0.1, 100_000
NOISE = NOISE_STD**2


def radius_for(rows, neighbours=30):
    return math.sqrt(neighbours / (math.pi * rows))


def short_range_field(rows, test_rows):
    """A sum of small random bumps on the unit square, in which a row is correlated with about 30 others."""
    random, width = np.random.default_rng(0), radius_for(rows) / 2
    x, centres = random.random((rows + test_rows, 2)), random.random((rows, 2))
    bumps = K.PiecewisePolynomial(width, q=1).requires_grad_(False)(x, centres)
    bumps.reserve(0)
    f = (bumps @ torch.tensor(random.normal(size=rows))).numpy()
    y = f / f.std() + NOISE_STD * random.normal(size=len(x))
    return x[:rows], y[:rows], x[rows:], y[rows:]


def smooth_field(x):
    noise = np.random.default_rng(1).normal(size=len(x))
    return np.sin(20 * x[:, 0]) * np.cos(14 * x[:, 1]) + NOISE_STD * noise


def score(posterior, x, y):
    seconds, found = timed(lambda: posterior.predict(x))
    return {
        "predicting": seconds,
        "RMSE": tg.metrics.rmse(y, found.mean),
        "coverage": tg.metrics.coverage(y, found.mean, found.observed_variance),
        "solver": posterior.report.solver,
        "residual": posterior.report.residual,
    }


def scipy_factor(x, radius):
    """The same matrix by a k-d tree, and SuperLU in its symmetric mode, which is its fastest here."""
    first, second = cKDTree(x).query_pairs(radius, output_type="ndarray").T
    r = np.linalg.norm(x[first] - x[second], axis=1) / radius
    upper = scipy.sparse.csc_array(((1 - r) ** 6 * (35 * r**2 + 18 * r + 3) / 3, (first, second)), (len(x), len(x)))
    matrix = (upper + upper.T + (1 + NOISE_STD**2) * scipy.sparse.eye_array(len(x))).tocsc()
    return splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})


def conditioned(gp, x, y, x_test, y_test, **options):
    seconds, posterior = timed(lambda: gp.condition(x, y, **options))
    return {"conditioning": seconds, **score(posterior, x_test, y_test)}


def fitted(gp, x, y, x_test, y_test):
    posterior = gp.fit(x, y, memory_limit="7GB")
    seconds = {"training": posterior.history.seconds, "conditioning": posterior.report.seconds}
    return seconds | score(posterior, x_test, y_test)


def gradient(gp, x, y):
    return {"likelihood and gradient": timed(lambda: gp.log_marginal_likelihood(x, y).backward())[0]}


def split(x, y):
    return x[:-TEST_ROWS], y[:-TEST_ROWS], x[-TEST_ROWS:], y[-TEST_ROWS:]


def compact(rows):
    data, gp = short_range_field(rows, TEST_ROWS), tg.GP(K.PiecewisePolynomial(radius_for(rows)), noise_variance=NOISE)
    return conditioned(gp, *data) | (gradient(gp, *data[:2]) if rows < 10**6 else {})


def compact_by_scipy(rows):
    x = short_range_field(rows, TEST_ROWS)[0]
    return {"conditioning": timed(lambda: scipy_factor(x, radius_for(rows)))[0]}


def compact_fit(rows):
    return fitted(tg.GP(K.PiecewisePolynomial()), *short_range_field(rows, TEST_ROWS))


def linear(rows):
    random = np.random.default_rng(0)
    x = random.normal(size=(rows + TEST_ROWS, 20))
    return fitted(tg.GP(K.Linear()), *split(x, x @ random.normal(size=20) + NOISE_STD * random.normal(size=len(x))))


def grid(side):
    random = np.random.default_rng(0)
    cells = np.stack(np.meshgrid(*[np.linspace(0, 1, side)] * 2), -1).reshape(-1, 2)
    x = np.r_[random.permutation(cells), random.random((TEST_ROWS, 2))]
    gp = tg.GP(K.Matern(0.1, columns=0) * K.Matern(0.1, columns=1), noise_variance=NOISE)
    return conditioned(gp, *split(x, smooth_field(x))) | gradient(gp, cells, smooth_field(cells))


def evenly_spaced(rows):
    """A kernel that the state-space solver cannot take. Each variance would cost a solve, so none is timed."""
    x = np.arange(float(rows))
    y = np.sin(x / 30) + NOISE_STD * np.random.default_rng(0).normal(size=len(x))
    seconds, posterior = timed(lambda: tg.GP(K.RationalQuadratic(50.0), noise_variance=NOISE).condition(x, y))
    return {"conditioning": seconds, "iterations": posterior.report.iterations, "solver": posterior.report.solver}


def vecchia(rows):
    x = np.random.default_rng(0).random((rows + TEST_ROWS, 2))
    return conditioned(tg.GP(K.Matern(0.1), noise_variance=NOISE), *split(x, smooth_field(x)), approximation="vecchia")


def measure(case, size):
    tg.GP(noise_variance=1.0).condition([0.0, 1.0], [0.0, 1.0])  # Loads the library outside the timings.
    return case(size)


CASES = {
    "compact": ("Compact support, 2-D, 30 neighbours a row, 100,000 rows", compact, 10**5),
    "scipy": ("The same by SciPy's k-d tree and `splu`", compact_by_scipy, 10**5),
    "compact-million": ("Compact support, 1,000,000 rows", compact, 10**6),
    "compact-fit": ("The same by `fit`, which trains on minibatches of neighbours", compact_fit, 10**6),
    "linear": ("`Linear`, 1,000,000 x 20", linear, 10**6),
    "grid": ("A 500 x 500 grid", grid, 500),
    "evenly-spaced": ("`RationalQuadratic` on 1,000,000 evenly spaced rows", evenly_spaced, 10**6),
    "vecchia": ("Vecchia, 2-D, 100,000 rows", vecchia, 10**5),
    "vecchia-million": ("Vecchia, 2-D, 1,000,000 rows", vecchia, 10**6),
}

if __name__ == "__main__":
    parts = {name: functools.partial(isolated, label, measure, *case) for name, (label, *case) in CASES.items()}
    run_parts(parts, sys.argv[1:])
