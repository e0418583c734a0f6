"""`torchgp inspect`: what a model file holds, or how a table is read. Neither needs torch."""

from pathlib import Path
from typing import Any

import numpy as np

from torchgp.cli.display import print_table
from torchgp.dates import format_days
from torchgp.experiment.report.page import show
from torchgp.io.tables import Block, Table, read_whole
from torchgp.io.tables.cells import CellReader
from torchgp.io.tables.schema import Schema
from torchgp.storage.atomic import to_json
from torchgp.storage.container import damaged, read_description, verify


def show_model(path: str, as_json: bool) -> None:
    description = read_description(path)
    verify(path, description)
    if as_json:
        print(to_json(description))
        return
    try:
        schema, state = Schema.from_json(description["columns"]), description["posterior"]
        report, has_factor = state["blocks"][0]["report"], any(".factor." in name for name in description["tensors"])
        rows: list[list[Any]] = [
            ["file", f"{Path(path).stat().st_size / 1e6:.3g} MB, by torchgp {description['torchgp_version']}"],
            ["targets", schema.targets],
            ["inputs", schema.summary() + ("" if schema.named else " (by position)")],
            ["training rows", description["tensors"]["x"]["shape"][0]],
            *(["model", _expression(spec)] for spec in description["models"]),
            *(
                [
                    "training",
                    f"{len(history['losses'])} steps, {history['objective']} objective; {history['stop_reason']}",
                ]
                for history in state["histories"]
            ),
            ["solver", f"{report['solver']}: {report['reason']}"],
            ["accuracy", {name: report[name] for name in ("precision", "residual", "jitter")}],
            ["ran on", {name: report.get(name, "torch") for name in ("loops", "blas")}],
            ["factor", "stored" if has_factor else "not stored; made for the first variance"],
        ]
    except (LookupError, TypeError) as error:
        raise damaged(path, f"its description is incomplete ({error!r})") from error
    print_table(rows)


def show_table(table: Table, as_json: bool) -> None:
    block, reader = read_whole(table), CellReader(table)
    columns = [_column_facts(reader, block, position) for position in range(table.width)]
    if as_json:
        print(to_json({"rows": len(block.lines), "columns": columns}))
        return
    print(f"{len(block.lines):,} rows" + ("" if table.header else ", and no header") + ".")
    print_table([list(columns[0]), *(list(facts.values()) for facts in columns)])


def _column_facts(reader: CellReader, block: Block, position: int) -> dict[str, Any]:
    kind = reader.kind(block, position)
    if kind in ("number", "date"):
        values = (reader.numbers if kind == "number" else reader.dates)(block, position)
        missing, spell = int(np.isnan(values).sum()), format_days if kind == "date" else "{:.10g}".format
        low, mean, high = (spell(float(find(values))) for find in (np.nanmin, np.nanmean, np.nanmax))
        summary = f"{low} to {high}, mean {mean}"
    else:
        labels = reader.labels(block, position)
        distinct, missing = sorted({label for label in labels if label is not None}), labels.count(None)
        summary = f"{len(distinct):,} different: {', '.join(label[:24] for label in distinct[:5])}"
        summary += ", ..." * (len(distinct) > 5)
    return {
        "column": reader.table.names[position],
        "holds": kind.replace("words", "text"),
        "missing": missing,
        "values": summary,
    }


def _expression(spec: Any) -> str:
    """A spec, shortened for reading."""
    if isinstance(spec, list):
        return f"[{', '.join(map(_expression, spec[:30]))}{', ...' * (len(spec) > 30)}]"
    if not isinstance(spec, dict):
        return show(spec)
    settings = {key: _expression(value) for key, value in spec.items() if key != "type"}
    if spec.get("type") in ("Sum", "Product") and len(settings) == 1:
        return f"({(' + ' if spec['type'] == 'Sum' else ' * ').join(map(_expression, spec['kernels']))})"
    return f"{spec.get('type', '')}({', '.join(f'{key}={value}' for key, value in settings.items())})"
