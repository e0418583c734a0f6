"""Plain-text tables for the terminal."""

from collections.abc import Mapping, Sequence
from typing import Any

from torchgp.experiment.report.page import BASELINES, METRICS, show, situation_table


def print_table(rows: Sequence[Sequence[Any]]) -> None:
    """Print aligned columns."""
    texts = [[_printable(show(cell)) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*texts, strict=True)]
    for row in texts:
        print("  ".join(text.ljust(width) for text, width in zip(row, widths, strict=True)).rstrip())


def _printable(text: str) -> str:
    """Control characters in users' text are shown as escapes, so a terminal cannot obey them."""
    return "".join(character if character.isprintable() else repr(character)[1:-1] for character in text)


def print_metrics(metrics: Mapping[str, Any]) -> None:
    """A row for the model, for each of several targets, and for the baselines. Then one for each situation."""
    parts = [("GP", metrics), *((f"  {name}", scores) for name, scores in metrics.get("targets", {}).items())]
    parts += [(name, metrics[key]) for key, name in BASELINES.items() if key in metrics]
    rows = [[label, *(scores[key] for key in METRICS)] for label, scores in parts]
    print_table([["", *(name for name, _ in METRICS.values())], *rows])
    for table in situation_table(metrics):
        print()
        print_table([table.header, *table.rows])
