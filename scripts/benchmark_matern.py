"""Times a 4,000-row Matern matrix at nu = 0.8 against scikit-learn's, and compares their entries.

python scripts/benchmark_matern.py
"""

import time

import numpy as np
import torch
from sklearn.gaussian_process.kernels import Matern

from torchgp import kernels as K


def timed(build):
    began = time.perf_counter()
    return build(), time.perf_counter() - began


if __name__ == "__main__":
    print(f"{torch.get_num_threads()} threads; one run each, the first with the making of torchgp's table.")
    for columns in (1, 5, 21):
        x, lengthscale = np.random.default_rng(0).normal(size=(4000, columns)), columns**0.5
        ours, seconds = timed(lambda: K.Matern(lengthscale, nu=0.8)(x).to_dense().detach().numpy())  # noqa: B023
        theirs, their_seconds = timed(lambda: Matern(lengthscale, nu=0.8)(x))  # noqa: B023
        print(
            f"{columns} column(s): torchgp {seconds:.2f} s, scikit-learn {their_seconds:.2f} s, "
            f"{their_seconds / seconds:.1f} times faster; largest difference {abs(ours - theirs).max():.1e}"
        )
