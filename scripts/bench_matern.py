"""A 4,000-row Matern matrix at nu = 0.8, beside scikit-learn's. The first run also makes torchgp's polynomial.

python scripts/bench_matern.py
"""

import sys

import numpy as np
from harness import run_parts, show, timed
from sklearn.gaussian_process.kernels import Matern

from torchgp import kernels as K


def compare(columns):
    x, lengthscale = np.random.default_rng(0).normal(size=(4000, columns)), columns**0.5
    seconds, ours = timed(lambda: K.Matern(lengthscale, nu=0.8)(x).to_dense().detach().numpy())
    peer, theirs = timed(lambda: Matern(lengthscale, nu=0.8)(x))
    times = {"torchgp, seconds": seconds, "scikit-learn, seconds": peer}
    show(f"{columns} column{'s' * (columns > 1)}", **times, **{"largest difference": abs(ours - theirs).max()})


if __name__ == "__main__":
    run_parts({"matrix": lambda: [compare(columns) for columns in (1, 5, 21)]}, sys.argv[1:])
