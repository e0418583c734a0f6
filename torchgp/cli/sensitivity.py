"""`torchgp sensitivity`."""

from argparse import Namespace
from typing import Any

import numpy as np

from torchgp.cli.display import print_table
from torchgp.errors import InputError, unknown_name
from torchgp.posterior.posterior import Posterior
from torchgp.storage.atomic import to_json
from torchgp.tables.cells.numbers import parse_number
from torchgp.tables.opening import read_whole
from torchgp.tables.schema import Schema
from torchgp.tables.table import Table, name_key
from torchgp.tables.typed import Positions, RowReader, TypedTable


def show_sensitivity(posterior: Posterior, schema: Schema, table: Table | None, arguments: Namespace) -> None:
    ranges = dict(_range(word, schema) for word in arguments.range)
    rows = None if table is None else _rows(posterior, schema, table)
    records = posterior.sensitivity(rows, ranges=ranges, seed=arguments.seed).reset_index().to_dict("records")
    if arguments.json:
        print(to_json(records))
        return
    names = [name for name in ("output", "input") if name in records[0]]
    lines = [[*names, "first order", "total", "relevance"]]
    for record in records:
        indices = (_with_interval(record, kind) for kind in ("first_order", "total"))
        lines.append([*(record[name] for name in names), *indices, f"{record['relevance']:.2f}"])
    print_table(lines)


def _with_interval(record: dict[Any, Any], kind: str) -> str:
    return f"{record[kind]:.3f} ({record[f'{kind}_lower']:.3f} to {record[f'{kind}_upper']:.3f})"


def _range(word: str, schema: Schema) -> tuple[int, list[Any]]:
    """An input's position, and its ends or labels."""
    name, _, values = word.rpartition("=")
    if not name:
        raise InputError(f"--range takes COLUMN=LOW,HIGH, not {word!r}.")
    keys = list(map(name_key, schema.input_names))
    if name_key(name) not in keys:
        raise unknown_name("input", name, schema.input_names)
    place = keys.index(name_key(name))
    parts = [part.strip() for part in values.split(",")]
    if schema.inputs[place].kind not in ("number", "time"):
        return place, parts
    numbers = [parse_number(part, ".") for part in parts]
    if None in numbers:
        raise InputError(f"--range needs two numbers for {name!r}, not {values!r}.")
    return place, numbers


def _rows(posterior: Posterior, schema: Schema, table: Table) -> TypedTable | np.ndarray:
    reader = RowReader(table, schema, Positions(schema.locate(table)))
    rows = reader.rows(read_whole(table))
    reader.report_new_categories()
    return rows.x if posterior.encoding is None else rows
