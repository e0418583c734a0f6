"""The section of a page that compares models."""

import math
from typing import Any

from matplotlib.ticker import LogLocator, NullLocator

from torchgp.experiment.comparison import Comparison, Row
from torchgp.experiment.report import page
from torchgp.experiment.report.charts import GUIDE, new_axes, picture, report_style

_MOST_NAMED = 12


def comparison_section(comparison: Comparison) -> str:
    """As HTML."""
    header, *rows = comparison.table(with_keys=False)
    tables = []
    situations = comparison.situation_table()
    if situations:
        tables.append(page.Table(situations[1:], situations[0], "In each situation", wide=True))
    if comparison.keys:
        keys = [[row.variant.label, *(row.keys.get(key, "") for key in comparison.keys)] for row in comparison.rows]
        keys = [cells for cells in keys if any(cells[1:])]
        tables.append(page.Table(keys, ["Model", *comparison.keys], "The keys that differ", wide=True))
    if comparison.failures:
        failures = [list(failure.values()) for failure in comparison.failures]
        tables.append(page.Table(failures, ["Model", "Folder", "Error"], "Failed members", wide=True))
    drawn = [row for row in comparison.rows if row.seconds > 0 and 0 < row.mean["smse"] < math.inf]
    pictures = [error_against_time(drawn)] if drawn else []
    # A narrow column breaks before a ±, and not after it.
    rows = [[cell.replace("± ", "±\N{NO-BREAK SPACE}") for cell in cells] for cells in rows]
    summary = page.Table(rows, header, marked=comparison.best)
    return page.section("Comparison", comparison.note, summary, kind="compared", pictures=pictures, tables=tables)


@report_style()
def error_against_time(rows: list[Row]) -> page.Picture:
    axes = new_axes("seconds for one fit", "SMSE", width=13.2, height=5.5)
    axes.set(xscale="log", yscale="log")
    unbeaten: list[Row] = []
    for row in sorted(rows, key=lambda row: row.seconds):
        if not unbeaten or row.mean["smse"] < unbeaten[-1].mean["smse"]:
            unbeaten.append(row)
    axes.step([row.seconds for row in unbeaten], [row.mean["smse"] for row in unbeaten], where="post", **GUIDE)
    named = {row.variant.label for row in (rows if len(rows) <= _MOST_NAMED else unbeaten[-_MOST_NAMED:])}
    handles: list[tuple[Any, str]] = []
    for row in rows:
        error = row.std["smse"] / math.sqrt(len(row.variant.fits))
        style = {"color": "C2", "marker": ".", "alpha": 0.6}
        if row.variant.label in named:
            style = {"color": f"C{len(handles) % 2}", "marker": "osD^vP"[len(handles) // 2], "markersize": 8}
        dot = axes.errorbar(row.seconds, row.mean["smse"], error, linestyle="none", elinewidth=1, **style)
        if row.variant.label in named:
            handles.append((dot.lines[0], page.shortened(row.variant.label, 48)))
    axes.legend(*zip(*handles, strict=True), loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    for axis, (low, high) in ((axes.xaxis, axes.get_xlim()), (axes.yaxis, axes.get_ylim())):
        # The style has no mathematical text, which the labels of a logarithmic axis would use.
        axis.set_major_locator(LogLocator(subs=(1,) if high > 300 * low else (1, 2, 5)))
        axis.set_major_formatter("{x:.3g}")
        axis.set_minor_locator(NullLocator())
    caption = "Training, conditioning and prediction together. Bars are standard errors over a model's fits. "
    return picture(axes, "Error against time", caption + "No model lies below or to the left of the dashed line.")
