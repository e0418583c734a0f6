"""Curves, maps and rows on matplotlib axes. `Posterior.plot` and the report both draw with these."""

from typing import Any, Literal

import numpy as np
from matplotlib.dates import ConciseDateFormatter
from torch import Tensor

from torchgp.posterior.input_columns import InputColumn
from torchgp.posterior.prediction import Prediction

MOST_DOTS = 2000
MOST_OUTPUTS = 8
_MAP_SIDE = 60
_MOST_LEVELS = 12
_MOST_VECTOR_DOTS = 500
# Above this many training rows, exact variances would cost more than a picture is worth.
_EXACT_VARIANCE_ROWS = 5000
_MICROSECONDS_A_DAY = 864e8


class InputAxis(InputColumn):
    """An input that is drawn along."""

    def grid(self, count: int, beyond: float = 0) -> np.ndarray:
        """Points over its range, and a share `beyond` it; or its labels, the commonest first."""
        if not self.numeric:
            labels, counts = np.unique(self.values.astype(str), return_counts=True)
            return labels[np.argsort(-counts, kind="stable")[:_MOST_LEVELS]].astype(object)
        low = np.nanmin(self.values.astype(float))
        high = np.nanmax(self.values.astype(float))
        if low == high:
            return low + np.linspace(-0.05, 0.05, count) * (abs(low) or 1)
        return np.linspace(low, high + beyond * (high - low), count)

    def shown(self, values: np.ndarray) -> np.ndarray:
        """In the form that matplotlib draws."""
        if self.kind == "date":
            return (values.astype(float) * _MICROSECONDS_A_DAY).astype("datetime64[us]")
        if self.kind == "time":
            return 24 * values.astype(float)
        return values.astype(float) if self.numeric else np.where(values == "", "(missing)", values)

    def label(self, axis: Any) -> None:
        axis.set_label_text(f"{self.name} (hours)" if self.kind == "time" else self.name)
        if self.kind == "date":
            axis.set_major_formatter(ConciseDateFormatter(axis.get_major_locator()))


def variance_for(training_rows: int) -> Literal["exact", "fast"]:
    return "exact" if training_rows <= _EXACT_VARIANCE_ROWS else "fast"


def sample_rows(count: int, most: int = MOST_DOTS) -> np.ndarray:
    """At most so many row numbers, in order, and the same on every call."""
    return np.sort(np.random.default_rng(0).choice(count, min(count, most), replace=False))


def of_output(values: Tensor, output: int) -> np.ndarray:
    return values.detach().cpu().numpy().reshape(len(values), -1)[:, output]


def map_points(across: InputAxis, up: InputAxis, beyond: float = 0) -> np.ndarray:
    """Rows x 2, in the order that `draw_maps` takes them."""
    return np.stack(np.meshgrid(across.grid(_MAP_SIDE, beyond), up.grid(_MAP_SIDE, beyond)), axis=-1).reshape(-1, 2)


def draw_curve(axes: Any, along: InputAxis, grid: np.ndarray, prediction: Prediction, output: int, sized: bool) -> None:
    """The mean, with the 95% bands of an observation and of f. Counts that are `sized` have only the second."""
    x = along.shown(grid)
    bands = (True, 0.15, "95% of new observations"), (False, 0.3, "95% for the function")
    for observed, alpha, label in bands[1:] if sized else bands:
        low, high = (of_output(end, output) for end in prediction.interval(observed=observed))
        if along.numeric:
            axes.fill_between(x, low, high, color="C0", alpha=alpha, linewidth=0, label=label)
        else:
            axes.vlines(x, low, high, color="C0", alpha=alpha, linewidth=10)
    if along.numeric:
        axes.plot(x, of_output(prediction.mean, output), color="C0", label="mean")
    else:
        axes.plot(x, of_output(prediction.mean, output), "o", color="C0")
        axes.set_xlim(-0.5, len(x) - 0.5)
        axes.tick_params("x", labelrotation=90 if len(x) > 4 else 0)
    along.label(axes.xaxis)


def draw_dots(axes: Any, x: np.ndarray, y: np.ndarray, size: float, **style: Any) -> None:
    rows = sample_rows(len(x))
    axes.plot(x[rows], y[rows], "o", ms=size, mew=0, zorder=1.5, rasterized=len(rows) > _MOST_VECTOR_DOTS, **style)


def draw_maps(pair: Any, across: InputAxis, up: InputAxis, points: np.ndarray, found: Prediction, output: int) -> None:
    """On a `pair` of axes, the mean, and the standard deviation with the training rows."""
    x = across.shown(points[:_MAP_SIDE, 0])
    y = up.shown(points[::_MAP_SIDE, 1])
    for axes, values in zip(pair, (found.mean, found.std), strict=True):
        image = of_output(values, output).reshape(_MAP_SIDE, _MAP_SIDE)
        axes.figure.colorbar(axes.pcolormesh(x, y, image, shading="gouraud", rasterized=True))
        across.label(axes.xaxis)
        up.label(axes.yaxis)
    draw_dots(pair[1], across.shown(across.values), up.shown(up.values), 2, color="white")
