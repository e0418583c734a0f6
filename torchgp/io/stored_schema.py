"""How the commands read tables for a saved model. This needs its file's description alone, and no torch."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from torchgp.storage.atomic import PathLike
from torchgp.storage.container import interpreting
from torchgp.tables.columns import Column
from torchgp.tables.schema import Schema, made_up_names


def stored_schema(path: PathLike, description: Mapping[str, Any]) -> Schema:
    """Its encoder's schema, or that of plain inputs. Targets that no file named are y, or y1, y2 and so on."""
    with interpreting(path):
        encoding = description["models"][0].get("encoding")
        schema = _plain_schema(description) if encoding is None else Schema.from_spec(encoding)
        outputs = description["posterior"]["outputs"]
        labels = description["models"][0].get("likelihood", {}).get("labels", ())
        schema = replace(schema, classes=schema.classes or tuple(labels))
        if schema.targets:
            return replace(schema, targets=tuple(schema.targets[output] for output in outputs))
    numbered = tuple(f"y{number}" for number in range(1, len(outputs) + 1))
    return replace(schema, targets=("y",) if len(outputs) == 1 else numbered)


def _plain_schema(description: Mapping[str, Any]) -> Schema:
    x = description["tensors"]["x"]
    names = description["posterior"].get("names")
    if x["dtype"] == "I32":  # Strings are stored as their code points.
        return Schema((Column((names or made_up_names(1))[0], "text"),), named=bool(names))
    return Schema(tuple(map(Column, names or made_up_names(x["shape"][1]))), named=bool(names))
