"""Draws docs/images/posterior.png from simulated data."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import torchgp as tg
from torchgp import kernels as K

generator = np.random.default_rng(3)
x = np.r_[generator.uniform(0, 4.5, 60), generator.uniform(6.5, 9, 35)]
y = 0.4 * x + np.sin(0.9 * x) + 0.6 * np.sin(2 * np.pi * x) + generator.normal(0, 0.15, len(x))
grid = np.linspace(0, 12, 900)

posterior = tg.GP(K.Matern() + K.Periodic(period=1, fixed=["period"])).fit(x, y)
prediction = posterior.predict(grid)

figure, axes = plt.subplots(figsize=(9, 3), layout="constrained")
axes.fill_between(grid, *prediction.interval(0.95), color="#cfe0f3", label="95% interval")
axes.plot(
    grid, posterior.sample_functions(3, seed=0)(grid).T, color="#7fa6d1", linewidth=0.6, label=["samples", "", ""]
)
axes.plot(grid, prediction.mean, color="#174a87", label="mean")
axes.plot(x, y, ".", color="black", markersize=4, label="simulated data")
axes.set(xlim=(0, 12), xlabel="x", ylabel="y", title="A Matern trend plus a periodic term, fitted to 95 rows")
axes.spines[["top", "right"]].set_visible(False)
axes.legend(loc="upper left", frameon=False, ncols=4)
figure.savefig(Path(__file__).parents[1] / "docs/images/posterior.png", dpi=110)
