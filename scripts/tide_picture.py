"""Draws docs/images/tide.png from the output folder of `torchgp run configs/tide.yaml`."""

import os
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

import torchgp as tg

readings = pd.read_csv(Path(os.environ["TORCHGP_DATA"], "series/tide.csv.gz"))
held_out = len(pd.read_csv(Path(sys.argv[1], "predictions.csv")))
cut = readings.day.iloc[-held_out]
shown = readings[readings.day > cut - 2]
prediction = tg.load(Path(sys.argv[1], "model.tgp")).predict(shown.day)
mean, (low, high) = prediction.mean.numpy(), (end.numpy() for end in prediction.interval(0.95))

figure, (top, bottom) = plt.subplots(2, figsize=(9, 4.4), sharex=True, height_ratios=[2, 1], layout="constrained")
for axes, less in (top, 0), (bottom, mean):
    axes.fill_between(shown.day, low - less, high - less, color="#cfe0f3", label="95% interval")
    axes.plot(shown.day, mean - less, color="#174a87", linewidth=1, label="mean")
    axes.plot(shown.day[::3], (shown.depth - less)[::3], ".", color="black", markersize=1.5, label="readings")
    axes.axvline(cut, color="grey", linestyle="--", linewidth=1)
    axes.spines[["top", "right"]].set_visible(False)
top.set(ylabel="depth, m", title="The tide at Chichester Bar: right of the dashed line is a forecast")
bottom.set(xlabel="day", ylabel="less the mean, m", xlim=(shown.day.min(), shown.day.max()))
figure.legend(*top.get_legend_handles_labels(), loc="outside lower center", frameon=False, ncols=3, markerscale=4)
figure.savefig(Path(__file__).parents[1] / "docs/images/tide.png", dpi=110)
