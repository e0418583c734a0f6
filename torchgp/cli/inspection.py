"""`torchgp inspect`: what a model file holds, or how a table is read. Neither needs torch."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from torchgp.cli.display import print_table
from torchgp.experiment.report.page import show
from torchgp.io.stored_schema import stored_schema
from torchgp.storage.atomic import to_json
from torchgp.storage.container import interpreting, read_description, verify
from torchgp.tables.cells.clock import format_time
from torchgp.tables.cells.dates import format_days
from torchgp.tables.labels import spelling_problem
from torchgp.tables.opening import read_whole
from torchgp.tables.reader import CellReader
from torchgp.tables.schema import Schema
from torchgp.tables.table import BadCell, Block, Table

_FORMATTERS: dict[str, Callable[[float], str]] = {"number": "{:.10g}".format, "date": format_days, "time": format_time}


def show_model(path: str, as_json: bool) -> None:
    description = read_description(path)
    verify(path, description)
    schema = stored_schema(path, description)
    if as_json:
        inputs = [{"name": column.name, "kind": column.kind} for column in schema.inputs]
        print(to_json(description | {"columns": {"inputs": inputs, "targets": schema.targets}}))
        return
    with interpreting(path):
        print_table(_model_facts(path, description, schema))


def _model_facts(path: str, description: dict[str, Any], schema: Schema) -> list[list[Any]]:
    report = description["posterior"]["blocks"][0]["report"]
    has_factor = any(".factor." in name for name in description["tensors"])
    rows: list[list[Any]] = [
        ["file", f"{Path(path).stat().st_size / 1e6:.3g} MB, by torchgp {description['torchgp_version']}"],
        ["targets", schema.targets],
        ["inputs", schema.summary() + ("" if schema.named else " (by position)")],
    ]
    rows += [[keyword, f"the column {name!r}"] for keyword, name in schema.value_columns]
    conventions = _conventions(schema)
    if conventions:
        rows.append(["tables", conventions])
    rows.append(["training rows", description["tensors"]["x"]["shape"][0]])
    mixture = description.get("mixture", {})
    if mixture:
        rows.append(["mixture", "weights " + ", ".join(f"{weight:.2f}" for weight in mixture["weights"])])
    for spec in (spec for member in (description, *mixture.get("members", ())) for spec in member["models"]):
        rows.append(["model", _expression({key: part for key, part in spec.items() if key != "encoding"})])
    for history in description["posterior"]["histories"]:
        steps = len(history["losses"])
        rows.append(["training", f"{steps} steps, {history['objective']} objective; {history['stop_reason']}"])
    if any(".site_" in name for name in description["tensors"]):
        rows.append(["inference", "approximate: expectation propagation"])
    return [
        *rows,
        ["solver", f"{report['solver']}: {report['reason']}"],
        ["accuracy", {name: report[name] for name in ("precision", "residual", "jitter")}],
        ["ran on", {name: report.get(name, "torch") for name in ("loops", "blas")}],
        ["factor", "stored" if has_factor else "not stored; made for the first variance"],
    ]


def _conventions(schema: Schema) -> dict[str, list[str]]:
    """What the model takes later tables to be like."""
    found = {
        "decimal": {spelling.decimal for spelling in schema.spellings.values() if spelling.decimal},
        "date order": {spelling.date_order for spelling in schema.spellings.values() if spelling.date_order},
        "missing": set(schema.missing),
    }
    return {name: sorted(map(repr, values)) for name, values in found.items() if values}


def _expression(spec: Any) -> str:
    """A spec, shortened for reading."""
    if isinstance(spec, list):
        return f"[{', '.join(map(_expression, spec[:30]))}{', ...' if len(spec) > 30 else ''}]"
    if not isinstance(spec, dict):
        return show(spec)
    settings = {key: _expression(value) for key, value in spec.items() if key != "type"}
    if spec.get("type") in ("Sum", "Product") and len(settings) == 1:
        return f"({(' + ' if spec['type'] == 'Sum' else ' * ').join(map(_expression, spec['kernels']))})"
    return f"{spec.get('type', '')}({', '.join(f'{key}={value}' for key, value in settings.items())})"


@dataclass
class _ColumnFacts:
    column: str
    holds: str
    missing: int = 0
    values: str = ""
    problem: str | None = None


def show_table(table: Table, as_json: bool) -> None:
    block = read_whole(table, totals=True)
    reader = CellReader(table)
    columns = [_column_facts(reader, block, position) for position in range(table.width)]
    if as_json:
        print(to_json({"rows": len(block.lines), "columns": list(map(asdict, columns))}))
        return
    print(f"{len(block.lines):,} rows{'' if table.header else ', and no header'}.")
    rows = [
        [f"{facts.column} (!)" if facts.problem else facts.column, facts.holds, facts.missing, facts.values]
        for facts in columns
    ]
    print_table([["column", "holds", "missing", "values"], *rows])
    print_table([["(!)", facts.problem] for facts in columns if facts.problem])


def _column_facts(reader: CellReader, block: Block, position: int) -> _ColumnFacts:
    kind = reader.kind(block, position)
    facts = _ColumnFacts(reader.table.names[position], "text" if kind == "words" else kind)
    values = np.empty(0)
    if kind in _FORMATTERS:
        try:
            values = reader.values(block, position, kind)
        except BadCell as error:
            with suppress(BadCell):  # Some faults are those of the whole column.
                values = reader.values_or_gaps(block, position, kind)
            others = sum(reader.odd_cells(position).values()) - 1
            facts.problem = f"{error.problem} {others} more cell(s) are odd too." if others > 0 else error.problem
    if np.isnan(values).all():
        labels = reader.labels(block, position)
        facts.problem = facts.problem or spelling_problem(labels, facts.column)
        distinct = sorted(set(labels) - {""})
        shown = ", ".join(label[:24] for label in distinct[:5])
        more = ", ..." if len(distinct) > 5 else ""
        return replace(facts, missing=labels.count(""), values=f"{len(distinct):,} different: {shown}{more}")
    low, mean, high = (_FORMATTERS[kind](float(find(values))) for find in (np.nanmin, np.nanmean, np.nanmax))
    unit = reader.spelling(block, position).unit
    summary = f"{low} to {high}, mean {mean}" + (f", in {unit}" if unit else "")
    return replace(facts, missing=int(np.isnan(values).sum()), values=summary)
