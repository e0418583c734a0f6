"""Draws docs/images/surrogates.png from the example in docs/surrogates.md."""

import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from matplotlib import pyplot

import torchgp as tg

DOCS = Path(__file__).parents[1] / "docs"

names = {}
exec(re.search(r"```python\n(.*?)```", (DOCS / "surrogates.md").read_text(encoding="utf-8"), re.DOTALL)[1], names)
with warnings.catch_warnings(action="ignore"):
    alone = tg.GP().fit(names["design"][:8], names["y"].detach())
posteriors = {
    "8 runs": alone,
    "with their gradients": names["with_slopes"],
    "with 60 cheap runs": names["with_cheap_runs"],
}
rows = pd.DataFrame({"stiffness": np.linspace(10, 120, 200), "damping": 1.0, "mass": 1.0})

figure, (*panels, bars) = pyplot.subplots(1, 4, figsize=(12, 3), layout="constrained")
for axes, (title, posterior) in zip(panels, posteriors.items(), strict=True):
    prediction = posterior.predict(rows)
    axes.fill_between(rows.stiffness, *prediction.interval(), alpha=0.25, linewidth=0, label="95%")
    axes.plot(rows.stiffness, prediction.mean, label="surrogate")
    axes.plot(rows.stiffness, names["swing"](torch.tensor(rows.to_numpy())), "k--", linewidth=1, label="simulator")
    axes.set(title=title, xlabel="stiffness, at damping 1 and mass 1", ylim=(-1.4, 1.4))
panels[0].set_ylabel("swing")
panels[-1].legend(frameon=False, fontsize="small", loc="upper right")

indices = names["indices"]
for kind, offset, colour in ("first_order", -0.18, "C0"), ("total", 0.18, "C1"):
    errors = [indices[kind] - indices[f"{kind}_lower"], indices[f"{kind}_upper"] - indices[kind]]
    bars.barh(np.arange(3) + offset, indices[kind], 0.36, xerr=errors, color=colour, label=kind.replace("_", " "))
bars.set_yticks(range(3), indices.index)
bars.set(title="Sobol's indices", xlabel="share of the variance", ylim=(2.6, -0.6))
bars.legend(frameon=False, loc="lower right")
figure.savefig(DOCS / "images" / "surrogates.png", dpi=90)
