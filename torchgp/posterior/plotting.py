"""Pictures of a posterior by matplotlib: a curve for one input, maps for two, and slices for more."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchgp.errors import InputError, unknown_name
from torchgp.posterior.parts import Parts
from torchgp.posterior.prediction import Prediction

_CURVE_POINTS, _SLICE_POINTS, _MAP_SIDE = 600, 80, 60
_MOST_DOTS, _MOST_SLICES, _MOST_LEVELS, _MOST_OUTPUTS = 2000, 12, 12, 8
_EXACT_VARIANCE_ROWS = 5000

Predict = Callable[[np.ndarray], Prediction]


@dataclass(frozen=True)
class _Input:
    """One column of the training rows, as `predict` takes it."""

    place: int
    name: str
    kind: str
    values: np.ndarray

    @property
    def numeric(self) -> bool:
        return self.kind in ("number", "date", "time")

    @functools.cached_property
    def levels(self) -> np.ndarray:
        """The commonest first."""
        found, counts = np.unique(self.values.astype(str), return_counts=True)
        return found[np.argsort(-counts, kind="stable")[:_MOST_LEVELS]].astype(object)

    @property
    def typical(self) -> Any:
        """A value that occurs, which a median between two codes would not."""
        return np.nanquantile(self.values.astype(float), 0.5, method="lower") if self.numeric else self.levels[0]

    def grid(self, count: int, beyond: float = 0) -> np.ndarray:
        if not self.numeric:
            return self.levels
        low, high = np.nanmin(values := self.values.astype(float)), np.nanmax(values)
        return np.linspace(low, high + beyond * (high - low), count)

    def shown(self, values: np.ndarray) -> np.ndarray:
        if self.kind == "date":
            return (values.astype(float) * 864e8).astype("timedelta64[us]") + np.datetime64(0, "us")
        return (
            values.astype(float) * (24 if self.kind == "time" else 1)
            if self.numeric
            else np.where(values == "", "(missing)", values)
        )

    def label(self, axis: Any) -> None:
        from matplotlib.dates import ConciseDateFormatter

        axis.set_label_text(self.name + " (hours)" * (self.kind == "time"))
        if self.kind == "date":
            axis.set_major_formatter(ConciseDateFormatter(axis.get_major_locator()))


def _column(values: Any, output: int) -> np.ndarray:
    return values.detach().cpu().numpy().reshape(len(values), -1)[:, output]


def _some(count: int) -> np.ndarray:
    return np.random.default_rng(0).permutation(count)[:_MOST_DOTS]


def _inputs(parts: Parts) -> list[_Input]:
    if parts.models[0].kernel.takes_text:
        raise InputError("Strings have no axis to be drawn along. Plot leave_one_out() against the targets instead.")
    encoding, x = parts.models[0].encoding, parts.data.x
    table = x.cpu().numpy() if encoding is None else encoding.decode(x)
    kinds = ["number"] * x.shape[1] if encoding is None else [column.kind for column in encoding.columns]
    return [_Input(place, name, kinds[place], table[:, place]) for place, name in enumerate(parts.input_names)]


def _chosen(given: Any, names: Sequence[str], what: str) -> list[int]:
    listed = [given] if isinstance(given, str | int) else list(given)
    for one in listed or [None]:
        if one not in names and one not in range(len(names)):
            raise unknown_name(what, one, names)
    return [names.index(one) if isinstance(one, str) else one for one in listed]


def _moved(inputs: list[_Input], values: dict[int, np.ndarray]) -> np.ndarray:
    """Rows that have these `values` in some inputs, and are typical in the rest."""
    kind = float if all(one.numeric for one in inputs) else object
    rows = np.tile(np.array([one.typical for one in inputs], dtype=kind), (len(next(iter(values.values()))), 1))
    for place, own in values.items():
        rows[:, place] = own
    return rows


def _draw_curve(axes: Any, along: _Input, grid: np.ndarray, prediction: Prediction, output: int) -> None:
    ends = prediction.mean, *prediction.interval(), *prediction.interval(observed=False)
    at, (mean, low, high, inner_low, inner_high) = along.shown(grid), (_column(end, output) for end in ends)
    if along.numeric:
        axes.fill_between(at, low, high, color="C0", alpha=0.15, linewidth=0, label="95% of new observations")
        axes.fill_between(at, inner_low, inner_high, color="C0", alpha=0.3, linewidth=0, label="95% for the function")
        axes.plot(at, mean, color="C0", label="mean")
    else:
        axes.vlines(at, low, high, color="C0", alpha=0.15, linewidth=10)
        axes.vlines(at, inner_low, inner_high, color="C0", alpha=0.3, linewidth=10)
        axes.plot(at, mean, "o", color="C0")
        axes.set_xlim(-0.5, len(at) - 0.5)
        axes.tick_params("x", labelrotation=45 * (len(at) > 4))
    along.label(axes.xaxis)


def _draw_maps(
    pair: Any, shown: list[_Input], grids: list[np.ndarray], prediction: Prediction, output: int, name: str
) -> None:
    titles, (across, up), rows = (f"mean of {name}", "its standard deviation"), shown, _some(len(shown[0].values))
    for axes, values, title in zip(pair, (prediction.mean, prediction.std), titles, strict=True):
        image = _column(values, output).reshape(_MAP_SIDE, _MAP_SIDE)
        axes.figure.colorbar(axes.pcolormesh(across.shown(grids[0]), up.shown(grids[1]), image, shading="gouraud"))
        axes.set_title(title)
        across.label(axes.xaxis)
        up.label(axes.yaxis)
    pair[1].plot(across.shown(across.values[rows]), up.shown(up.values[rows]), ".", color="white", markersize=2)


def plot(parts: Parts, predict: Callable[..., Prediction], inputs: Any, outputs: Any, beyond: float) -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("plot needs matplotlib: pip install 'torchgp[plot]'") from error
    every, names, fast = _inputs(parts), parts.target_names, len(parts.data.x) > _EXACT_VARIANCE_ROWS
    shown = every if inputs is None else [every[place] for place in _chosen(inputs, parts.input_names, "input")]
    drawn = range(min(len(names), _MOST_OUTPUTS)) if outputs is None else _chosen(outputs, names, "output")
    notes = ["Variances are the fast upper bounds."] * fast + [f"The first {len(drawn)} outputs."] * (
        outputs is None and len(drawn) < len(names)
    )

    def at(values: dict[int, np.ndarray]) -> Prediction:
        return predict(_moved(every, values), variance="fast" if fast else "exact")

    if maps := len(shown) == 2 and all(one.numeric for one in shown):
        figure, panels = pyplot.subplots(
            len(drawn), 2, figsize=(10, 4 * len(drawn)), squeeze=False, layout="constrained"
        )
        grids = [one.grid(_MAP_SIDE, beyond) for one in shown]
        prediction = at({one.place: mesh.ravel() for one, mesh in zip(shown, np.meshgrid(*grids), strict=True)})
        for pair, output in zip(panels, drawn, strict=True):
            _draw_maps(pair, shown, grids, prediction, output, names[output])
    else:
        grids = [one.grid(_CURVE_POINTS if len(shown) == 1 else _SLICE_POINTS, beyond) for one in shown]
        curves = [(one, grid, at({one.place: grid})) for one, grid in zip(shown, grids, strict=True)]
        if len(curves) > _MOST_SLICES and inputs is None:
            notes.append(f"The {_MOST_SLICES} of {len(curves)} inputs along which the mean moves most.")
            curves = sorted(curves, key=lambda curve: -np.ptp(_column(curve[2].mean, drawn[0])))[:_MOST_SLICES]
        figure = _draw_slices(pyplot, parts, curves, drawn, dots=len(every) == 1)
    if len(every) > 1 + maps:
        notes.append("The other inputs are at their median, or their commonest value.")
    if notes:
        figure.supxlabel(" ".join(notes), fontsize="small")
    return figure


def _draw_slices(pyplot: Any, parts: Parts, curves: list[Any], outputs: Sequence[int], dots: bool) -> Any:
    """Each output's panels share their vertical axis."""
    width = min(len(curves), 4 if len(curves) not in (5, 6, 9) else 3)
    height = -(-len(curves) // width)
    size = (8, 1 + 3 * len(outputs)) if len(curves) == 1 else (3 * width + 1, 0.8 + 2.5 * height * len(outputs))
    figure, panels = pyplot.subplots(height * len(outputs), width, figsize=size, squeeze=False, layout="constrained")
    for own, output in zip(panels.reshape(len(outputs), -1), outputs, strict=True):
        for place, (axes, (along, grid, prediction)) in enumerate(zip(own, curves, strict=False)):
            axes.sharey(own[0])
            _draw_curve(axes, along, grid, prediction, output)
            axes.set_ylabel(parts.target_names[output] * (place % width == 0))
            if dots:
                rows = _some(len(along.values))
                targets = _column(parts.data.y, output)[rows]
                axes.plot(
                    along.shown(along.values[rows]),
                    targets,
                    ".",
                    color="0.25",
                    markersize=3,
                    label="training rows",
                    zorder=1.5,
                )
        for axes in own[len(curves) :]:
            axes.remove()
    handles, labels = max((axes.get_legend_handles_labels() for axes in figure.axes), key=lambda pair: len(pair[0]))
    figure.legend(handles, labels, loc="outside upper center", ncols=4, frameon=False, fontsize="small")
    return figure
