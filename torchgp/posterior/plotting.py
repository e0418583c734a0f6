"""`Posterior.plot`: a curve for one input, maps for two, and slices for more."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib import pyplot
from matplotlib.figure import Figure

from torchgp.errors import InputError
from torchgp.posterior import drawing
from torchgp.posterior.drawing import InputAxis, of_output
from torchgp.posterior.input_columns import position_of
from torchgp.posterior.overview import Overview
from torchgp.posterior.prediction import Prediction

_CURVE_POINTS = 600
_SLICE_POINTS = 80
_MOST_SLICES = 12


class _Slice(NamedTuple):
    along: InputAxis
    grid: np.ndarray
    prediction: Prediction


def plot(
    gp: Any, overview: Overview, predict: Callable[..., Prediction], inputs: Any, outputs: Any, beyond: float
) -> Figure:
    """The figure belongs to pyplot, so that `pyplot.show` and notebooks show it."""
    columns = _input_axes(gp, overview)
    names = overview.target_names
    shown = range(len(columns)) if inputs is None else _positions(inputs, [axis.name for axis in columns], "input")
    drawn = range(min(len(names), drawing.MOST_OUTPUTS)) if outputs is None else _positions(outputs, names, "output")
    variance = drawing.variance_for(len(overview.x))
    typical_row = np.array([_typical(axis) for axis in columns], dtype=object)
    if all(axis.numeric for axis in columns):
        typical_row = typical_row.astype(float)

    def predict_along(places: Sequence[int], points: np.ndarray) -> Prediction:
        rows = np.tile(typical_row, (len(points), 1))
        rows[:, places] = points
        return predict(rows, variance=variance)

    notes = ["Variances are the fast upper bounds."] if variance == "fast" else []
    if overview.sized:
        notes.append("For one trial, or an exposure of 1.")
    if outputs is None and len(drawn) < len(names):
        notes.append(f"The first {len(drawn)} outputs.")
    is_map = len(shown) == 2 and all(columns[place].numeric for place in shown)
    if is_map:
        across, up = (columns[place] for place in shown)
        points = drawing.map_points(across, up, beyond)
        prediction = predict_along(shown, points)
        figure = pyplot.figure(figsize=(10, 4 * len(drawn)), layout="constrained")
        for pair, output in zip(figure.subplots(len(drawn), 2, squeeze=False), drawn, strict=True):
            drawing.draw_maps(pair, across, up, points, prediction, output)
            pair[0].set_title(f"mean of {names[output]}")
            pair[1].set_title("its standard deviation")
    else:
        slices = []
        for place in shown:
            grid = columns[place].grid(_CURVE_POINTS if len(shown) == 1 else _SLICE_POINTS, beyond)
            slices.append(_Slice(columns[place], grid, predict_along([place], grid[:, None])))
        if inputs is None and len(slices) > _MOST_SLICES:
            notes.append(f"The {_MOST_SLICES} of {len(slices)} inputs along which the mean moves most.")
            slices.sort(key=lambda piece: -np.ptp(of_output(piece.prediction.mean, drawn[0])))
            del slices[_MOST_SLICES:]
        figure = _slices(overview, slices, drawn, with_rows=len(columns) == 1)
    if len(columns) > (2 if is_map else 1):
        notes.append("The other inputs are at their median, or their commonest value.")
    if notes:
        figure.supxlabel(" ".join(notes), fontsize="small")
    return figure


def _input_axes(gp: Any, overview: Overview) -> list[InputAxis]:
    if gp.kernel.takes_text:
        raise InputError("Strings have no axis to be drawn along. Plot leave_one_out() against the targets instead.")
    return InputAxis.each_of(overview.x, overview.feature_names, gp.encoding)


def _positions(given: Any, names: Sequence[str], what: str) -> list[int]:
    listed = [given] if isinstance(given, str | int) else list(given)
    return [position_of(name, names, what) for name in listed or [None]]


def _typical(axis: InputAxis) -> Any:
    """A value that occurs, which a median between two codes would not."""
    return np.nanquantile(axis.values.astype(float), 0.5, method="lower") if axis.numeric else axis.grid(1)[0]


def _slices(overview: Overview, slices: list[_Slice], outputs: Sequence[int], with_rows: bool) -> Figure:
    """Each output's panels share their vertical axis."""
    width = 3 if len(slices) in (5, 6, 9) else min(len(slices), 4)
    height = len(outputs) * math.ceil(len(slices) / width)
    size = (8, 1 + 3 * height) if len(slices) == 1 else (3 * width + 1, 0.8 + 2.5 * height)
    figure, grid = pyplot.subplots(height, width, figsize=size, squeeze=False, layout="constrained")
    for panels, output in zip(grid.reshape(len(outputs), -1), outputs, strict=True):
        for axes, piece in zip(panels, slices, strict=False):
            axes.sharey(panels[0])
            drawing.draw_curve(axes, piece.along, piece.grid, piece.prediction, output, overview.sized)
            if with_rows:
                x = piece.along.shown(piece.along.values)
                drawing.draw_dots(axes, x, of_output(overview.y, output), 2.5, color="0.25", label="training rows")
        for axes in panels[::width]:
            axes.set_ylabel(overview.target_names[output])
        for axes in panels[len(slices) :]:
            axes.remove()
    handles = max((axes.get_legend_handles_labels()[0] for axes in figure.axes), key=len)
    figure.legend(handles=handles, loc="outside upper center", ncols=4, frameon=False, fontsize="small")
    return figure
