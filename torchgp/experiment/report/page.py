"""One self-contained HTML page. Every string passes through `escape` here or in charts.py, so text stays text."""

from collections.abc import Iterable, Mapping, Sequence
from html import escape
from importlib import resources
from typing import Any

from torchgp.storage.atomic import PathLike, write_text

METRICS = {
    "smse": ("SMSE", "Squared error over the target's variance: 0 is perfect, 1 is guessing the mean."),
    "msll": ("MSLL", "Log loss, less that of guessing the mean: 0 is no better, and lower is better."),
    "rmse": ("RMSE", "The typical error, in the target's units."),
    "crps": ("CRPS", "The error of the whole predictive distribution, in the target's units."),
    "log_density": ("Log density", "Of the true values, as a mean natural logarithm: higher is better."),
    "coverage95": ("95% coverage", "The share of true values inside their 95% interval: near 0.95 is right."),
}

_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"


def show(value: Any) -> str:
    """A value as a person wants to read it."""
    if isinstance(value, float):
        return "undefined" if value != value else f"{value:.0f}" if 1e4 <= abs(value) < 1e9 else f"{value:.4g}"
    if isinstance(value, list | tuple):
        return ", ".join(map(show, value[:50])) + (", …" if len(value) > 50 else "")
    if isinstance(value, dict):
        return ", ".join(f"{key} {show(item)}" for key, item in value.items())
    return "none" if value is None else f"{value:,}" if type(value) is int else str(value)


def table(rows: Iterable[Sequence[Any]], header: Sequence[str] = ()) -> str:
    """A table whose first column names the rows."""
    head = "".join(f"<th>{escape(name)}</th>" for name in header)
    body = "".join(
        f"<tr><th>{escape(show(name))}</th>{''.join(f'<td>{escape(show(cell))}</td>' for cell in cells)}</tr>"
        for name, *cells in rows
    )
    return f'<div class="scroll"><table><tr>{head}</tr>{body}</table></div>' if header else f"<table>{body}</table>"


def figure(title: str, svg: str, caption: str, wide: bool = False) -> str:
    heading = f"<h3>{escape(title)}</h3>"
    return f'<figure class="{"wide" * wide}">{heading}{svg}<figcaption>{escape(caption)}</figcaption></figure>'


def facts(title: str, values: Mapping[str, Any]) -> str:
    """A panel of names and values."""
    rows = [(name.replace("_", " "), value) for name, value in values.items() if value not in (None, "", [], (), {})]
    return panel(title, table(rows))


def panel(title: str, body: str) -> str:
    return f"<div><h3>{escape(title)}</h3>{body}</div>"


def section(title: str, note: str, body: str, panels: Sequence[str] = ()) -> str:
    return f'<h2>{escape(title)}</h2><p>{escape(note)}</p>{body}<div class="panels">{"".join(panels)}</div>'


def subsection(title: str, note: str, body: str) -> str:
    return f"<h3>{escape(title)}</h3><p>{escape(note)}</p>{body}"


def folded(title: str, text: str) -> str:
    return f"<details><summary>{escape(title)}</summary><pre>{escape(text)}</pre></details>"


def folded_table(title: str, rows: Iterable[Sequence[Any]], header: Sequence[str]) -> str:
    return f"<details><summary>{escape(title)}</summary>{table(rows, header)}</details>"


def metrics_table(columns: Mapping[str, Mapping[str, Any]]) -> str:
    """A row for each metric with its meaning, and a column for each entry of `columns`."""
    rows = [[name, *(scores[key] for scores in columns.values()), meaning] for key, (name, meaning) in METRICS.items()]
    return f'<div class="metrics">{table(rows, ["", *columns, ""])}</div>'


def write_report(
    path: PathLike, title: str, sections: Sequence[str], warnings: Sequence[str], versions: Any, config: str = ""
) -> None:
    """Write the page around `sections`, which the functions above have made."""
    style = resources.files(__package__).joinpath("report.css").read_text(encoding="utf-8")
    parts = [
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{escape(title)}</title><style>{style}</style></head><body><h1>{escape(title)}</h1>",
        *(f'<p class="warning">{escape(warning)}</p>' for warning in warnings),
        *sections,
        folded("Config", config) if config else "",
        f"<footer>{escape(show(versions))}</footer></body></html>\n",
    ]
    write_text(path, "\n".join(parts))
