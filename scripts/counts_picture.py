"""Draws docs/images/counts.png from the first example in docs/counts.md."""

import re
from pathlib import Path

import numpy as np
from matplotlib import pyplot

DOCS = Path(__file__).parents[1] / "docs"

names = {}
exec(re.search(r"```python\n(.*?)```", (DOCS / "counts.md").read_text(encoding="utf-8"), re.DOTALL)[1], names)
posterior = names["posterior"]
people = names["people"]
side = np.linspace(0, 100, 80)
grid = np.stack(np.meshgrid(side, side), -1).reshape(-1, 2)
rates = 1000 * posterior.mean(grid).reshape(80, 80)
chances = 1 - posterior.latent.predict(grid).cdf(np.log(0.0015)).reshape(80, 80)
true_rates = 1000 * names["true_rate"](grid).reshape(80, 80)

figure, (raw, fitted, risk) = pyplot.subplots(1, 3, figsize=(12, 3.7), layout="constrained", sharey=True)
scale = {"vmin": 0, "vmax": 3, "cmap": "YlOrRd"}
raw.scatter(*names["places"].T, people / 80, 1000 * names["cases"] / people, edgecolors="0.4", linewidths=0.4, **scale)
figure.colorbar(fitted.pcolormesh(side, side, rates, shading="gouraud", **scale), extend="max", label="cases in 1,000")
figure.colorbar(risk.pcolormesh(side, side, chances, shading="gouraud", vmin=0, vmax=1, cmap="Blues"))
risk.contour(side, side, true_rates, [1.5], colors="C1", linestyles="dashed")
titles = "Raw rates; a dot's area is its population", "Posterior mean of the rate", "P(rate > 1.5); dashed: the truth"
for axes, title in zip((raw, fitted, risk), titles, strict=True):
    axes.set(title=title, xlim=(0, 100), ylim=(0, 100), xlabel="km east", aspect="equal")
raw.set_ylabel("km north")
figure.savefig(DOCS / "images" / "counts.png", dpi=90)
