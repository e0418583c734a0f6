"""How often the default fit finds the best optimum of the marginal likelihood, on seeded problems of mixed kinds.

    python scripts/bench_optimum.py [fits] [mauna-loa]

The model is Matern 5/2 with a lengthscale a column, and the prior that ties those is off. `restarts` is the reference:
the best of 20 runs of SciPy's L-BFGS from random starts, on a dense NumPy likelihood that shares no code with torchgp.
It is slow, so its likelihoods are kept in runs/optimum.json.
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np
from harness import run_parts, show, table, timed
from scipy import linalg, optimize
from scipy.spatial.distance import cdist
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

import torchgp as tg

PROBLEMS, RESTARTS, MARGIN = 104, 20, 0.01
# The reference takes n³ time, so few problems are large.
LARGE = {8: 3000, 19: 1500, 37: 1500, 44: 800, 54: 800, 65: 800, 79: 800, 90: 800}
KEPT = Path(__file__).parents[1] / "runs" / "optimum.json"


def _series(random, t):
    period = np.ptp(t) / random.uniform(3, max(4, len(t) / 10))
    slope, bend = random.normal(size=2) * 10 ** random.uniform(-0.5, 1.5)
    along = (t - t.min()) / np.ptp(t)
    return t[:, None], slope * along + bend * along**2 + np.sin(2 * np.pi * t / period)


def seasons(random, rows):
    return _series(random, 1990 + np.arange(rows) / 12)


def trend(random, rows):
    t = random.random(rows)
    return t[:, None], random.uniform(2, 20) * t + np.sin(random.uniform(2, 20) * t)


def gaps(random, rows):
    kept = np.flatnonzero(np.sin(np.arange(2 * rows) * random.uniform(2, 8) / rows + random.uniform(0, 6)) > -0.7)
    return _series(random, 1.7e9 + 3600.0 * np.sort(random.choice(np.union1d(kept, range(rows)), rows, replace=False)))


def clusters(random, rows):
    columns, width = random.integers(1, 3), 10 ** random.uniform(-4, -1)
    centres = random.random((random.integers(3, 9), columns))
    x = centres[random.integers(len(centres), size=rows)] + width * random.random((rows, columns))
    return x, random.uniform(0, 3) * np.sin(4 * x[:, -1]) + np.sin(random.uniform(3, 10) * x[:, 0] / width)


def irrelevant(random, rows):
    x = random.random((rows, random.integers(3, 9)))
    return x, np.sin(random.uniform(2, 12) * x[:, 0]) + random.uniform(0, 2) * x[:, 1]


def stretched(random, rows):
    x = random.random((rows, 2))
    f = np.sin(random.uniform(2, max(3, rows**0.6)) * x[:, 0]) * np.cos(2 * x[:, 1]) + random.uniform(0, 5) * x[:, 1]
    return x * 10 ** random.uniform(-3, 3, 2), f


def smooth(random, rows):
    x = random.normal(size=(rows, random.integers(2, 6)))
    return x, np.cos(x @ random.normal(size=(x.shape[1], 20)) / 2 + random.uniform(0, 6, 20)).sum(1) / 3


def walk(random, rows):
    t = np.sort(random.random(rows))
    return t[:, None], 3 * random.normal(size=rows).cumsum() / rows**0.5 + 2 * (t > random.random())


KINDS = [seasons, trend, gaps, clusters, irrelevant, stretched, smooth, walk]


def problem(seed):
    random, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    rows = LARGE.get(seed, round(20 * 25 ** random.random()))
    x, f = kind(random, rows)
    return x, f + 10 ** random.uniform(-1.7, -0.2) * random.normal(size=rows)


def _loss(logs, x, y):
    """The negative log likelihood per row at the best signal variance, and its gradient in the logs."""
    scaled, rows = x / np.exp(logs[:-1]), len(y)
    r = 5**0.5 * cdist(scaled, scaled)
    decay = np.exp(-np.minimum(r, 100))
    matrix = (1 + r + r * r / 3) * decay
    matrix[np.diag_indices(rows)] += np.exp(logs[-1])
    root, failed = linalg.lapack.dpotrf(matrix, lower=True)
    if failed:
        return 1e3, np.zeros_like(logs)
    alpha = linalg.cho_solve((root, True), y)
    variance, inverse = y @ alpha / rows, linalg.lapack.dpotri(root, lower=True)[0]
    weights = (inverse + np.tril(inverse, -1).T - np.outer(alpha, alpha) / variance) / (2 * rows)
    on_noise = np.trace(weights) * np.exp(logs[-1])
    weights *= (1 + r) * decay * (5 / 3)
    slopes = [(weights * np.subtract.outer(column, column) ** 2).sum() for column in scaled.T]
    return np.log(np.diag(root)).mean() + np.log(2 * np.pi * np.e * variance) / 2, np.append(slopes, on_noise)


def by_restarts(x, y):
    x, y, random = (x - x.mean(0)) / x.std(0), y - y.mean(), np.random.default_rng(0)
    columns = x.shape[1]
    spacing = np.median(np.partition(cdist(x[:500], x), 1)[:, 1])
    bounds = [(-20, 12)] * columns + [(-23, 10)]

    def run():
        level = random.uniform(np.log(spacing / 2), np.log(3 * columns**0.5))
        start = np.append(level + random.normal(size=columns) * (columns > 1), random.uniform(-7, 0))
        return optimize.minimize(_loss, start, (x, y), "L-BFGS-B", True, bounds=bounds, options={"ftol": 1e-6}).fun

    return -min(run() for _ in range(RESTARTS))


def by_torchgp(x, y):
    return tg.GP().fit(x, y, training=tg.Training(tie_lengthscales=False)).log_marginal_likelihood.item() / len(y)


def by_scikit_learn(x, y):
    """Its default optimiser, on standardised columns and targets."""
    kernel = kernels.ConstantKernel() * kernels.Matern(np.ones(x.shape[1]), nu=2.5) + kernels.WhiteKernel()
    fitted = GaussianProcessRegressor(kernel, normalize_y=True).fit((x - x.mean(0)) / x.std(0), y)
    return fitted.log_marginal_likelihood_value_ / len(y) - np.log(y.std())


def references(problems):
    found = json.loads(KEPT.read_text()) if KEPT.exists() else []
    KEPT.parent.mkdir(exist_ok=True)
    for x, y in problems[len(found) :]:
        found.append(by_restarts(x, y))
        KEPT.write_text(json.dumps(found))
    return np.array(found)


def fits():
    problems = [problem(seed) for seed in range(PROBLEMS)]
    best = references(problems)
    for label, method in {"torchgp": by_torchgp, "scikit-learn": by_scikit_learn}.items():
        seconds, found = timed(lambda method=method: [method(x, y) for x, y in problems])
        short = best - found
        figures = {f"within {MARGIN}, of {PROBLEMS}": (short <= MARGIN).sum(), "worst shortfall": short.max()}
        show(label, **figures, seconds=seconds)


def mauna_loa():
    """The default fit, with a random fifth of the months held out. It has a basin in which the seasons are noise."""
    x, y = table("mauna_loa/co2_1958_2003", ".csv").to_numpy().T
    splits = (np.random.default_rng(seed).permutation(len(x)) % 5 == 0 for seed in range(5))
    errors = [tg.metrics.rmse(y[held], tg.GP().fit(x[~held], y[~held]).mean(x[held])) for held in splits]
    show("Five splits", **{"median RMSE, ppm": np.median(errors), "worst": max(errors)})


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_parts({"fits": fits, "mauna-loa": mauna_loa}, sys.argv[1:])
