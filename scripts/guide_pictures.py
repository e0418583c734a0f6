"""Draws the pictures of docs/noise-and-transforms.md, docs/outputs.md and docs/botorch.md, from simulated data."""

import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch
from botorch.acquisition import LogExpectedImprovement

import torchgp as tg
from torchgp.botorch import Model

FOLDER = Path(__file__).parents[1] / "docs" / "images"
DARK, LIGHT, SECOND = "#174a87", "#cfe0f3", "#d1590f"


def draw(axes, grid, prediction, truth, x, y, observed=True):
    axes.fill_between(grid, *prediction.interval(0.95, observed=observed), color=LIGHT, label="95% interval")
    axes.plot(grid, prediction.mean, color=DARK, label="mean")
    axes.plot(grid, truth, "--", color=SECOND, linewidth=1, label="truth")
    axes.plot(x, y, ".", color="black", markersize=4, label="data")


def save(figure, name):
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", frameon=False, ncols=4)
    figure.savefig(FOLDER / name, dpi=100)


def noise():
    random = np.random.default_rng(0)
    x = random.random(300)
    grid = np.linspace(0, 1, 300)
    wave = np.sin(6 * x)
    true_wave = np.sin(6 * grid)
    uneven = wave + (0.02 + 0.4 * x**2) * random.normal(size=300)
    spiked = wave + 0.05 * random.normal(size=300)
    spiked[::20] += 10
    skewed = np.exp(2 * wave + 0.3 * random.normal(size=300))
    true_skewed_mean = np.exp(2 * true_wave + 0.3**2 / 2)
    cases = [
        ("Heteroscedastic noise", uneven, true_wave, "noise", tg.noise.Varying()),
        ("Outliers", spiked, true_wave, "noise", tg.noise.StudentT()),
        ("A skewed target", skewed, true_skewed_mean, "transform", tg.transforms.BoxCox()),
    ]
    figure, panels = plt.subplots(2, 3, figsize=(11, 5), sharex=True, sharey="col", layout="constrained")
    for (above, below), (title, y, truth, keyword, remedy) in zip(panels.T, cases, strict=True):
        with warnings.catch_warnings(action="ignore", category=tg.TorchGPWarning):  # It is meant not to suit.
            default = tg.GP().fit(x, y)
        draw(above, grid, default.predict(grid), truth, x, y)
        above.set(title=f"{title}: the default", xlim=(0, 1))
        below.set_title(f"{keyword}={type(remedy).__name__}()")
        draw(below, grid, tg.GP(**{keyword: remedy}).fit(x, y).predict(grid), truth, x, y)
    save(figure, "noise.png")


def outputs():
    def truth(x):
        wave = np.sin(2 * x) + 0.5 * np.sin(5.3 * x)
        return np.c_[wave, 900 - 40 * wave + 8 * np.cos(1.5 * x)]

    x, grid = np.linspace(0, 10, 120), np.linspace(0, 10, 500)
    y = truth(x) + np.random.default_rng(0).normal(size=(120, 2)) * [0.1, 4]
    y[(x > 4) & (x < 7.5), 1] = np.nan
    together, apart = (tg.GP().fit(x, y, outputs=kind) for kind in ("correlated", "shared"))
    panels = {"First output": (together, 0), "Second, correlated": (together, 1), "Second, on its own": (apart, 1)}
    figure, each = plt.subplots(3, figsize=(9, 5.5), sharex=True, layout="constrained")
    for axes, (title, (posterior, output)) in zip(each, panels.items(), strict=True):
        draw(axes, grid, posterior.output(output).predict(grid), truth(grid)[:, output], x, y[:, output])
        axes.set(title=title, xlim=(0, 10))
    save(figure, "outputs.png")


def optimisation():
    def objective(x):
        return -((6 * x - 2) ** 2) * torch.sin(12 * x - 4)

    x, grid = (torch.linspace(0, 1, count, dtype=torch.float64) for count in (6, 500))
    figure, each = plt.subplots(2, 2, figsize=(9, 4.2), sharex=True, height_ratios=[3, 1], layout="constrained")
    columns = dict(zip((6, 9), each.T, strict=True))
    while len(x) <= 9:
        kernel = tg.kernels.Matern(priors={"lengthscale": tg.priors.LogNormal(0.25, 0.5)})
        posterior = tg.GP(kernel, noise_variance=0).fit(x, y := objective(x))
        improvement = LogExpectedImprovement(Model(posterior), y.max())(grid[:, None, None]).exp()
        if len(x) in columns:
            above, below = columns[len(x)]
            draw(above, grid, posterior.predict(grid), objective(grid), x, y, observed=False)
            above.set_title(f"After {len(x)} evaluations")
            below.fill_between(grid, improvement, color=DARK)
            below.set(xlim=(0, 1), xlabel="x", ylabel="expected\nimprovement")
        x = torch.cat([x, grid[improvement.argmax(), None]])
    save(figure, "botorch.png")


if __name__ == "__main__":
    noise()
    outputs()
    optimisation()
