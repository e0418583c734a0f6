"""One self-contained HTML page, from report.html. Autoescape keeps text as text."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jinja2

from torchgp.storage.atomic import PathLike, write_text

METRICS = {
    "smse": ("SMSE", "Squared error over the target's variance: 0 is perfect, 1 is guessing the mean."),
    "msll": ("MSLL", "Log loss, less that of guessing the mean: 0 is no better, and lower is better."),
    "rmse": ("RMSE", "The typical error, in the target's units."),
    "crps": ("CRPS", "The error of the whole predictive distribution, in the target's units."),
    "log_density": ("Log density", "Of the true values, as a mean natural logarithm: higher is better."),
    "coverage95": ("95% coverage", "The share of true values inside their 95% interval: near 0.95 is right."),
}
BASELINES = {"baseline": "linear regression", "naive": "seasonal naive"}


@dataclass(frozen=True)
class Picture:
    title: str
    caption: str
    svg: str = ""
    wide: bool = False


@dataclass(frozen=True)
class Table:
    """Its first column names the rows. The row at the place `marked` stands out."""

    rows: Sequence[Sequence[Any]]
    header: Sequence[str] = ()
    title: str = ""
    wide: bool = False
    marked: int | None = None


def show(value: Any) -> str:
    """A value as a person wants to read it."""
    if isinstance(value, float):
        if math.isnan(value):
            return "undefined"
        return f"{value:.0f}" if 1e4 <= abs(value) < 1e9 else f"{value:.4g}"
    if isinstance(value, list | tuple):
        return ", ".join(map(show, value[:50])) + (", …" if len(value) > 50 else "")
    if isinstance(value, dict):
        return ", ".join(f"{key} {show(item)}" for key, item in value.items())
    if type(value) is int:
        return f"{value:,}"
    return "none" if value is None else str(value)


def shortened(text: str, length: int) -> str:
    return text if len(text) <= length else text[: length - 1] + "…"


def situation_title(name: str, scores: Mapping[str, Any]) -> str:
    """Such as "new groups (site)"."""
    return f"{name} ({', '.join(scores['columns'])})" if scores.get("columns") else name


def situation_table(metrics: Mapping[str, Any]) -> list[Table]:
    """The scores in each situation, unless there is only one."""
    situations = metrics.get("situations", {})
    rows = [[situation_title(name, scores), *(scores[key] for key in METRICS)] for name, scores in situations.items()]
    header = ["Situation", *(name for name, _ in METRICS.values())]
    return [Table(rows, header, wide=True)] if len(rows) > 1 else []


@functools.cache
def _macros() -> Any:
    loader = jinja2.PackageLoader(__package__, ".")
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters["show"] = show
    return environment.get_template("report.html").module


def section(title: str, note: str, summary: Table, **more: Any) -> str:
    """HTML, which a run's checkpoint can store. report.html lists the other keywords."""
    return str(_macros().section(title, note, summary, **more))


def write_report(
    path: PathLike, title: str, sections: Sequence[str], warnings: Sequence[str], versions: Any, config: str = ""
) -> None:
    """Write the page around `sections`, which `section` has made."""
    write_text(path, str(_macros().page(title, sections, warnings, versions, config)))
