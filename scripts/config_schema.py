"""Writes the JSON Schema of configs, from the classes that read them.

python scripts/config_schema.py
"""

import dataclasses
import inspect
import json
import typing
from pathlib import Path

from torchgp import kernels
from torchgp.approximations import APPROXIMATIONS
from torchgp.experiment.config import ArmData, Config, SarcosData, TableData
from torchgp.model.description import members_of
from torchgp.parameters import constructor_keywords
from torchgp.solvers import SOLVERS
from torchgp.training.options import Training

PATH = Path(__file__).parents[1] / "torchgp" / "experiment" / "config.schema.json"
FAMILIES = "kernel", "mean", "noise", "transform", "likelihood"
SOURCES = {"table": TableData, "arm": ArmData, "sarcos": SarcosData}
NULL = {"type": "null"}
_TYPES = {int: "integer", float: "number", bool: "boolean"}


def _ref(name):
    return {"$ref": f"#/$defs/{name}"}


def _keys(properties):
    return {"properties": properties, "additionalProperties": False}


def _when(key, value, then):
    return {"if": {"type": "object", "properties": {key: {"const": value}}, "required": [key]}, "then": then}


def _fields(options):
    """Of a dataclass of options."""
    hints = typing.get_type_hints(options)
    properties = {}
    for name in (field.name for field in dataclasses.fields(options) if field.init):
        properties[name] = {"type": _TYPES[hints[name]]} if hints[name] in _TYPES else {}
        if typing.get_origin(hints[name]) is typing.Literal:
            properties[name] = {"enum": list(typing.get_args(hints[name]))}
    return properties


def _spec(keywords_by_type):
    """An expression, or a mapping whose keys depend on its `type`. Any other type may be the user's own."""
    names = {"anyOf": [{"enum": list(keywords_by_type)}, {"type": "string"}]}
    return {
        "anyOf": [*names["anyOf"], {"type": ["object", "number", "null"]}],
        "properties": {"type": names},
        "required": ["type"],
        "allOf": [_when("type", name, _keys({"type": {}} | keywords)) for name, keywords in keywords_by_type.items()],
    }


def _family(family):
    parts = {"kernel": _ref("kernel"), "kernels": {"items": _ref("kernel")}}
    classes = members_of(family).items()
    bases = kernels.Kernel, kernels.Radial
    return _spec(
        {
            name: {keyword: parts.get(keyword, {}) for keyword in constructor_keywords(cls)}
            for name, cls in classes
            if cls not in bases and not inspect.isabstract(cls)
        }
    )


def _section(schema):
    """A config is looser than its classes: a key may be left empty, and a name may be a number or stand for a list."""
    properties = {}
    for key, value in schema["properties"].items():
        value = {word: item for word, item in value.items() if word != "title"}
        default = {"default": value.pop("default")} if "default" in value else {}
        ways = [way for way in value.get("anyOf", [value]) if way != NULL]
        if any(way == {"type": "string"} or way.get("items") == {"type": "string"} for way in ways):
            names = {"type": ["string", "number"]}
            ways = [names, *(way | {"items": names} if "items" in way else way for way in ways)]
        properties[key] = default | {"anyOf": [*ways, NULL]}
    return {"type": ["object", "null"], "required": schema.get("required", []), **_keys(properties)}


def config_schema():
    top = Config.model_json_schema()
    definitions = {name: _section(top["$defs"][name]) for name in ("ModelConfig", "Forecast")}
    definitions["Forecast"]["properties"]["until"] = {"type": ["number", "string"]}
    for name, source in SOURCES.items():
        definitions[name] = _section(source.model_json_schema())
    table_options = TableData.model_json_schema()["$defs"]["TableOptions"]["properties"]
    definitions["TableOptions"] = {"type": "object", **_keys({key: {} for key in table_options})}
    definitions |= {family: _family(family) for family in FAMILIES if family in Config.model_fields}
    for key, choices in {"solver": SOLVERS, "approximation": APPROXIMATIONS}.items():
        definitions[key] = _spec({name: _fields(options) for name, options in choices.items()})
    definitions["training"] = {"type": ["boolean", "object", "null"], **_keys(_fields(Training))}

    schema = _section(top)
    for section in schema, definitions["ModelConfig"]:
        section["properties"] |= {key: _ref(key) for key in definitions if key in section["properties"]}
    by_source = [_when("source", name, _ref(name)) for name in SOURCES]
    by_source.append({"if": {"required": ["source"]}, "else": _ref("table")})
    schema["properties"]["data"] = {
        "type": "object",
        "properties": {"source": {"enum": [*SOURCES]}},
        "allOf": by_source,
    }
    axis = {"type": ["array", "object", "null"], "minItems": 1}
    schema["properties"]["grid"] = {"type": ["object", "null"], "additionalProperties": axis}
    heading = {"$schema": "https://json-schema.org/draft/2020-12/schema", "title": "A torchgp config"}
    return heading | schema | {"$defs": definitions}


def as_text(schema):
    """One line for each key and each definition."""
    lines = []
    for key, value in schema.items():
        text = json.dumps(value)
        if key in ("properties", "$defs"):
            text = "{\n" + ",\n".join(f'  "{name}": {json.dumps(item)}' for name, item in value.items()) + "\n }"
        lines.append(f' "{key}": {text}')
    return "{\n" + ",\n".join(lines) + "\n}\n"


if __name__ == "__main__":
    PATH.write_text(as_text(config_schema()), encoding="utf-8")
