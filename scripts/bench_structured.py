"""Time and peak memory of the structured solvers and of Vecchia's approximation, on simulated data.

    python scripts/bench_structured.py [CASE ...]

Each case runs in a process of its own, so that its peak memory is its own.
"""

import math
import subprocess
import sys
import time

import numpy as np
import scipy.sparse
import torch
from scipy.sparse.linalg import splu
from scipy.spatial import cKDTree

import torchgp as tg
from torchgp import kernels as K
from torchgp.runtime.memory import format_bytes, peak_memory

NOISE_STD = 0.1


def timed(label, work):
    began = time.perf_counter()
    result = work()
    seconds = time.perf_counter() - began
    print(f"  {label}: {seconds:.2f} s", flush=True)
    return result, seconds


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
    prediction, _ = timed(f"{len(x):,} means and variances", lambda: posterior.predict(x))
    report, coverage = posterior.report, tg.metrics.coverage(y, prediction.mean, prediction.observed_variance)
    print(f"  {report.solver}: residual {report.residual:.0e}, {report.iterations} iterations, {report.details}")
    print(f"  RMSE {tg.metrics.rmse(y, prediction.mean):.4f}, 95% coverage {coverage:.3f}")


def scipy_factor(x, radius):
    """The same matrix by a k-d tree, and SuperLU in its symmetric mode, which is its fastest here."""
    first, second = cKDTree(x).query_pairs(radius, output_type="ndarray").T
    r = np.linalg.norm(x[first] - x[second], axis=1) / radius
    upper = scipy.sparse.csc_array(((1 - r) ** 6 * (35 * r**2 + 18 * r + 3) / 3, (first, second)), (len(x), len(x)))
    matrix = (upper + upper.T + (1 + NOISE_STD**2) * scipy.sparse.eye_array(len(x))).tocsc()
    return splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})


def compact(rows, test_rows, against_scipy=False):
    x, y, x_test, y_test = short_range_field(rows, test_rows)
    gp = tg.GP(K.PiecewisePolynomial(radius_for(rows)), noise_variance=NOISE_STD**2)
    posterior, ours = timed("condition at 30 neighbours a row", lambda: gp.condition(x, y))
    score(posterior, x_test, y_test)
    del posterior
    if against_scipy:
        timed("likelihood and gradient", lambda: gp.log_marginal_likelihood(x, y).backward())
        print(f"  peak memory so far {format_bytes(peak_memory())}")
        _, theirs = timed("SciPy's k-d tree and splu", lambda: scipy_factor(x, radius_for(rows)))
        print(f"  ratio {ours / theirs:.2f}")


def compact_fit(rows, test_rows):
    x, y, x_test, y_test = short_range_field(rows, test_rows)
    posterior, _ = timed("fit", lambda: tg.GP(K.PiecewisePolynomial()).fit(x, y, memory_limit="7GB"))
    print(f"  training {posterior.history.seconds:.1f} s, conditioning {posterior.report.seconds:.1f} s")
    print(f"  {posterior.gp}")
    score(posterior, x_test, y_test)


def split_and_score(gp, x, y, test_rows=100_000, **options):
    posterior, seconds = timed("condition", lambda: gp.condition(x[:-test_rows], y[:-test_rows], **options))
    score(posterior, x[-test_rows:], y[-test_rows:])
    return seconds


def linear():
    random = np.random.default_rng(0)
    x = random.normal(size=(1_100_000, 20))
    y = x @ random.normal(size=20) + NOISE_STD * random.normal(size=len(x))
    split_and_score(tg.GP(K.Linear(), mean=0.0, noise_variance=NOISE_STD**2), x, y)
    posterior, _ = timed("fit", lambda: tg.GP(K.Linear()).fit(x[:1_000_000], y[:1_000_000]))
    print(f"  {posterior.gp}")


def grid():
    random = np.random.default_rng(0)
    cells = np.stack(np.meshgrid(*[np.linspace(0, 1, 500)] * 2), -1).reshape(-1, 2)
    x = np.r_[random.permutation(cells), random.random((100_000, 2))]
    gp = tg.GP(K.Matern(0.1, columns=0) * K.Matern(0.1, columns=1), noise_variance=NOISE_STD**2)
    split_and_score(gp, x, smooth_field(x))
    timed("likelihood and gradient", lambda: gp.log_marginal_likelihood(cells, smooth_field(cells)).backward())


def evenly_spaced():
    x = np.arange(1_000_000.0)
    y = np.sin(x / 30) + NOISE_STD * np.random.default_rng(0).normal(size=len(x))
    posterior, _ = timed("condition", lambda: tg.GP(K.Matern(50.0), noise_variance=NOISE_STD**2).condition(x, y))
    mean, _ = timed("1,000,000 means between the rows", lambda: posterior.mean(x + 0.5))
    print(f"  {posterior.report}\n  RMSE against the function {tg.metrics.rmse(np.sin((x + 0.5) / 30), mean):.4f}")


def vecchia():
    seconds = []
    for rows in (100_000, 1_000_000):
        x = np.random.default_rng(0).random((rows + 10_000, 2))
        gp = tg.GP(K.Matern(0.1), noise_variance=NOISE_STD**2)
        seconds.append(split_and_score(gp, x, smooth_field(x), 10_000, approximation="vecchia"))
        print(f"  peak memory after {rows:,} rows {format_bytes(peak_memory())}")
    print(f"  ratio {seconds[1] / seconds[0]:.1f}")


CASES = {
    "compact": lambda: compact(100_000, 100_000, against_scipy=True),
    "compact-million": lambda: compact(1_000_000, 100_000),
    "compact-million-fit": lambda: compact_fit(1_000_000, 100_000),
    "linear": linear,
    "grid": grid,
    "evenly-spaced": evenly_spaced,
    "vecchia": vecchia,
}


def main(names):
    if unknown := set(names) - set(CASES):
        sys.exit(f"Unknown cases {sorted(unknown)}. Valid: {', '.join(CASES)}.")
    if len(names) == 1:
        print(names[0], flush=True)
        tg.GP(noise_variance=1.0).condition([0.0, 1.0], [0.0, 1.0])  # Loads the library outside the timings.
        CASES[names[0]]()
        print(f"  peak memory {format_bytes(peak_memory())}")
    else:
        for name in names or CASES:
            subprocess.run([sys.executable, __file__, name], check=True)


if __name__ == "__main__":
    main(sys.argv[1:])
