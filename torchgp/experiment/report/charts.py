"""matplotlib figures as inline SVG. None belongs to pyplot, and the user's matplotlib settings do not reach them."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib.style
from matplotlib.figure import Figure

from torchgp.experiment.report.page import Picture, shortened

# The colours read on a light page and on a dark one. report.css gives the text its colour and its font.
_STYLE: dict[Any, Any] = {
    "axes.prop_cycle": "cycler(color=['#3585d6', '#e8731f', '#808894'])",
    "axes.axisbelow": True,
    "axes.edgecolor": "none",
    "axes.formatter.useoffset": False,
    "axes.grid": True,
    "axes.labelpad": 10,
    "font.size": 12,
    "grid.color": "#80889440",
    "lines.linewidth": 1.8,
    "svg.fonttype": "none",
    "text.parse_math": False,
    "xtick.major.size": 0,
    "ytick.major.size": 0,
}
GUIDE: dict[str, Any] = {"color": "C2", "dashes": (5, 4), "linewidth": 1}


@contextmanager
def report_style() -> Iterator[None]:
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")  # The browser draws the text.
        yield


def new_axes(xlabel: str = "", ylabel: str = "", width: float = 6.4, height: float = 4.4) -> Any:
    return Figure((width, height), layout="constrained").add_subplot(xlabel=xlabel, ylabel=ylabel)


def mark(axes: Any, x: Any, label: str, line: int = 0) -> None:
    """A dashed upright line, with a label on the roomier side, on this `line` from the top."""
    axes.axvline(x, **GUIDE)
    low, high = axes.get_xlim()
    side = "left" if axes.convert_xunits(x) < low + 0.75 * (high - low) else "right"
    gap = 5 if side == "left" else -5
    axes.annotate(label, (x, 1), (gap, -14 * (line + 1)), ("data", "axes fraction"), "offset points", ha=side)


def picture(axes: Any, title: str, caption: str) -> Picture:
    for label in axes.xaxis.label, axes.yaxis.label:
        label.set_text(shortened(label.get_text(), 40))
    document = io.StringIO()
    metadata = dict.fromkeys(["Creator", "Date", "Format", "Type"])
    try:
        axes.figure.savefig(document, format="svg", dpi=100, transparent=True, metadata=metadata)
    except (ValueError, OverflowError) as error:  # An axis past the year 9999, say, must not cost the user the results.
        return Picture(title, f"Not drawn: {error}")
    svg = document.getvalue()
    return Picture(title, caption, svg[svg.index("<svg") :], wide=axes.figure.get_figwidth() > 10)
