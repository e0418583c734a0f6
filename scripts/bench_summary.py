"""How often the 95% intervals of `summary()` hold the true lengthscale and noise, over seeded simulations.

python scripts/bench_summary.py [coverage]
"""

import sys
import warnings

import numpy as np
from harness import run_parts, show
from scipy.spatial.distance import cdist

import torchgp as tg

SEEDS = range(1000, 1200)
ROWS = 100


def simulate(seed):
    """x, y and the true values, for Matern 5/2 of unit variance on the unit interval."""
    random = np.random.default_rng(seed)
    lengthscale = random.uniform(0.08, 0.3)
    noise_variance = random.uniform(0.05, 0.3) ** 2
    x = random.random((ROWS, 1))
    distances = np.sqrt(5) * cdist(x, x) / lengthscale
    covariance = (1 + distances + distances**2 / 3) * np.exp(-distances) + noise_variance * np.eye(ROWS)
    y = np.linalg.cholesky(covariance) @ random.normal(size=ROWS)
    return x, y, {"lengthscale": lengthscale, "noise_variance": noise_variance}


def coverage():
    held = {"lengthscale": [], "noise_variance": []}
    for seed in SEEDS:
        x, y, truth = simulate(seed)
        summary = tg.GP().fit(x, y).summary()
        for name, value in truth.items():
            (interval,) = summary[summary.index.str.contains(name)].itertuples()
            held[name].append(interval.lower <= value <= interval.upper)
    show(f"{len(SEEDS)} default fits", lengthscale=np.mean(held["lengthscale"]), noise=np.mean(held["noise_variance"]))


if __name__ == "__main__":
    warnings.simplefilter("ignore", tg.TorchGPWarning)
    run_parts({"coverage": coverage}, sys.argv[1:])
