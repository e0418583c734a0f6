"""`plot_forecast`: each series' latest values, and its forecast."""

import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas
from matplotlib import pyplot
from matplotlib.figure import Figure

from torchgp.errors import InputError
from torchgp.forecasting.long_table import Roles, as_floats, is_dated, read_frame
from torchgp.forecasting.many import COLUMNS
from torchgp.inputs import check_count
from torchgp.posterior.drawing import InputAxis

_HORIZONS_SHOWN = 5
_FEWEST_ROWS_SHOWN = 60


def plot_forecast(
    frame: pandas.DataFrame,
    forecasts: pandas.DataFrame,
    *,
    time: Hashable,
    target: Hashable,
    series: Hashable | Sequence[Hashable] | None = None,
    count: int = 12,
) -> Figure:
    """A matplotlib figure, with a panel for each of the first `count` series in the `forecasts`.

    A panel shows the rows of `frame` from about five horizons before the forecast on, so later rows may be among them.
    The other arguments are those that `forecast` was given.
    """
    check_count("count", count)
    roles = Roles.of(time, target, series)
    frame = read_frame(frame, roles, [*roles.keys, time, target], "The table")
    forecasts = read_frame(forecasts, roles, [*roles.keys, time, *COLUMNS], "The forecasts")
    if forecasts.empty:
        raise InputError("There are no forecasts to draw.")
    known = roles.rows_by_series(frame)
    coming = roles.rows_by_series(forecasts)
    shown = list(coming)[:count]
    width = min(len(shown), 2 if len(shown) <= 4 else 3)
    height = math.ceil(len(shown) / width)
    figure = pyplot.figure(figsize=(max(8, 4.6 * width), max(3.8, 2.6 * height)), layout="constrained")
    for place, key in enumerate(shown, 1):
        axes = figure.add_subplot(height, width, place)
        _draw(axes, frame.iloc[known.get(key, np.empty(0, int))], forecasts.iloc[coming[key]], roles)
        axes.set_title(" / ".join(map(str, key)), fontsize="medium", parse_math=False)
    figure.axes[0].legend(fontsize="small")
    figure.supylabel(str(target), fontsize="medium", parse_math=False)
    if len(shown) < len(coming):
        figure.suptitle(f"The first {len(shown)} of {len(coming):,} series", fontsize="medium")
    return figure


def _draw(axes: Any, known: pandas.DataFrame, coming: pandas.DataFrame, roles: Roles) -> None:
    known = known.sort_values(roles.time)
    times = as_floats(pandas.Index(known[roles.time]))
    index = pandas.Index(coming[roles.time])
    later = as_floats(index)
    axis = InputAxis(str(roles.time), "date" if is_dated(index) else "number", later)
    if getattr(index, "tz", None) is not None:
        axes.xaxis_date(index.tz)
    first = max(0, np.searchsorted(times, later[0]) - max(_FEWEST_ROWS_SHOWN, _HORIZONS_SHOWN * len(later)))
    values = known[roles.target].to_numpy(float, na_value=math.nan)
    axes.plot(axis.shown(times[first:]), values[first:], ".-", color="0.25", lw=0.8, ms=2.5, label="observed", zorder=3)
    at = axis.shown(later)
    axes.plot(at, coming["mean"], "o-", color="C0", ms=4 if len(later) == 1 else 0, label="forecast")
    axes.fill_between(at, coming["lower"], coming["upper"], color="C0", alpha=0.25, label="interval")
    axis.label(axes.xaxis)
