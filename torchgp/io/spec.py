"""Building kernels, means, priors and options from a spec, which is the same in YAML and in model files.

A spec is `{"type": class name, **constructor keywords}`, or an expression that parses to one. Names are looked up in
the `__all__` of torchgp's own modules and nowhere else, so a file can never import or call anything of its choosing.
Only a caller that passes an `importer` lets a dotted name stand for other code.
"""

import dataclasses
import inspect
import re
from collections.abc import Callable, Iterable, Mapping
from copy import deepcopy
from typing import Any

from torchgp import kernels
from torchgp.errors import InputError, unknown_name
from torchgp.gp import GP
from torchgp.io.expression import parse_expression
from torchgp.model.description import CUSTOM, KEYWORD_FAMILIES, family_of, members_of, name_of
from torchgp.parameters import constructor_keywords

MAX_DEPTH = 24
MAX_PARTS = 1_000

Classes = Iterable[Any] | Mapping[str, Any]
Rename = Callable[[Any], list[Any]]
Importer = Callable[[str], Any]


def _label(path: str) -> str:
    return f"{path}: " if path else ""


def from_spec(
    spec: Any,
    family: str = "model",
    *,
    path: str = "",
    classes: Classes = (),
    rename_column: Rename | None = None,
    importer: Importer | None = None,
) -> Any:
    """Build what `spec` describes. Errors begin with the `path` of keys to the faulty part.

    `classes` supplies custom parts: classes, functions or ready instances, in a list or by name or path.
    `rename_column` gives the names that stand for each name in a kernel's `columns`.
    """
    return _Builder(classes, rename_column, importer).part(spec, family, path, 0)


def options_from_spec(spec: Any, choices: Mapping[str, type], path: str) -> Any:
    """A solver's or an approximation's options, from a name or from a mapping with `type`."""
    if isinstance(spec, str):  # In an expression, a name's hyphen would be a minus.
        spec = re.sub(r"^\s*[A-Za-z]+(-[A-Za-z]+)+", lambda name: name[0].replace("-", "_"), spec)
    spec = _as_mapping(spec, path)
    for name, options in choices.items():
        if str(spec["type"]).casefold().replace("_", "-") in (name.casefold(), options.__name__.casefold()):
            return dataclass_from_spec({key: item for key, item in spec.items() if key != "type"}, options, path)
    raise InputError(f"{_label(path)}{unknown_name(path.split('.')[-1], spec['type'], choices)}")


def dataclass_from_spec(keywords: Any, options: type, path: str) -> Any:
    """An options object, whose keys are its own fields."""
    if not isinstance(keywords, dict):
        raise InputError(f"{_label(path)}Expected keys and values, not {keywords!r:.80}.")
    _check_keywords(keywords, [field.name for field in dataclasses.fields(options) if field.init], path)
    return _construct(options, keywords, path)


class _Builder:
    def __init__(self, classes: Classes, rename_column: Rename | None, importer: Importer | None) -> None:
        self.importer = importer
        self.rename_column = rename_column
        listed = classes if isinstance(classes, list | tuple | set) else [classes]
        self.supplied = dict(classes) if isinstance(classes, Mapping) else {name_of(item): item for item in listed}
        self.parts = 0

    def part(self, spec: Any, family: str, path: str, depth: int) -> Any:
        self.parts += 1
        if depth > MAX_DEPTH or self.parts > MAX_PARTS:
            raise InputError(f"The {family} is too large: the limits are {MAX_DEPTH} levels and {MAX_PARTS:,} parts.")
        spec = _as_mapping(spec, path)
        name, keywords = spec["type"], {key: item for key, item in spec.items() if key != "type"}
        if name == CUSTOM:
            return self._custom(str(spec.get("name")), spec.get("settings"), family, path, depth)
        if isinstance(name, str) and "." in name:
            return self._imported(name, keywords, family, path, depth)
        members = {"GP": GP} if family == "model" else members_of(family)
        if not isinstance(name, str) or name not in members:
            raise InputError(f"{_label(path)}{unknown_name(family, name, members)}")
        cls = members[name]
        if cls in (kernels.Kernel, kernels.Radial) or inspect.isabstract(cls):
            raise InputError(f"{_label(path)}{name} is a base class. Name a {family} built on it.")
        _check_keywords(keywords, constructor_keywords(cls), path, f"{name} keyword")
        for key, default in constructor_keywords(cls).items():
            if default is inspect.Parameter.empty and key not in keywords:
                raise InputError(f"{_label(path)}{name} needs the keyword {key!r}.")
        return self._instance(cls, keywords, family, path, depth)

    def _instance(self, cls: type, keywords: dict[str, Any], family: str, path: str, depth: int) -> Any:
        built = {}
        for key, item in keywords.items():
            inner, where = family_of(key, family), f"{path}.{key}".lstrip(".")
            takes_part = key in KEYWORD_FAMILIES or inner != family or _takes_module(cls, key)
            built[key] = self._value(item, inner, where, depth + 1, takes_part)
        if self.rename_column and isinstance(columns := built.get("columns"), str | list):
            listed = [columns] if isinstance(columns, str) else columns
            built["columns"] = [new for old in listed for new in self.rename_column(old)]
        if cls in (kernels.Sum, kernels.Product) and isinstance(built.get("kernels"), list):
            built["kernels"] = [
                _construct(kernels.Constant, {"variance": item}, path) if isinstance(item, int | float) else item
                for item in built["kernels"]
            ]
        return _construct(cls, built, path)

    def _value(self, item: Any, family: str, path: str, depth: int, takes_part: bool) -> Any:
        if isinstance(item, list):
            return [self._value(each, family, f"{path}.{at}", depth, takes_part) for at, each in enumerate(item)]
        if isinstance(item, dict) and item.get("type") == "float":
            return _construct(lambda value: float(value), {"value": item.get("value")}, path)
        if (
            isinstance(item, dict)
            and "type" not in item
            and not re.search(r"(^|\.)(kernel|kernels\.\d+|mean|noise|likelihood|transform|encoding)$", path)
        ):
            return {key: self._value(each, family, f"{path}.{key}", depth, takes_part) for key, each in item.items()}
        if isinstance(item, dict) or (isinstance(item, str) and takes_part):
            return self.part(item, family, path, depth)
        return item

    def _imported(self, name: str, keywords: dict[str, Any], family: str, path: str, depth: int) -> Any:
        if self.importer is None:
            raise InputError(
                f"{_label(path)}Unknown {family} {name!r}. Code from outside torchgp is not allowed in a file, unless "
                "it is a config that you trust and run with --allow-code."
            )
        try:
            found = self.importer(name)
        except InputError as error:
            raise InputError(f"{_label(path)}{error}") from None
        if isinstance(found, type):
            return self._instance(found, keywords, family, path, depth)
        if keywords:
            raise InputError(f"{_label(path)}{name} is not a class, so it takes no settings.")
        return deepcopy(found)

    def _custom(self, name: str, settings: Any, family: str, path: str, depth: int) -> Any:
        supplied = self.supplied.get(path, self.supplied.get(name))
        if supplied is None:
            needed = "its class" if settings is not None else "the same function, or a module built like it"
            raise InputError(
                f"{_label(path)}{name} is not part of torchgp, and no file can bring code with it. "
                f"Supply {needed} in Python: torchgp.load(path, classes=[...])."
            )
        if isinstance(supplied, type):
            return self._instance(supplied, settings or {}, family, path, depth)
        return deepcopy(supplied)


def _as_mapping(spec: Any, path: str) -> dict[str, Any]:
    if isinstance(spec, str):
        try:
            return parse_expression(spec)
        except InputError as error:
            raise InputError(f"{_label(path)}{error}") from None
    if not isinstance(spec, dict) or "type" not in spec:
        raise InputError(f"{_label(path)}Expected a name, or keys and values that include 'type'; not {spec!r:.80}.")
    return spec


def _takes_module(cls: type, keyword: str) -> bool:
    """Whether a string given for `keyword` is an expression, rather than a word such as a column's name."""
    for base in cls.__mro__:
        if "__init__" in vars(base) and (found := inspect.signature(vars(base)["__init__"]).parameters.get(keyword)):
            annotation = str(found.annotation)
            return bool(re.search(r"Module|Callable|kernels\.", annotation)) and not re.search(r"\bstr\b", annotation)
    return False


def _check_keywords(keywords: Iterable[str], valid: Iterable[str], path: str, kind: str = "key") -> None:
    for key in keywords:
        if key not in valid:
            raise InputError(f"{_label(path)}{unknown_name(kind, key, valid)}")


def _construct(cls: Callable[..., Any], keywords: dict[str, Any], path: str) -> Any:
    try:
        return cls(**keywords)
    except InputError as error:
        raise InputError(f"{_label(path)}{error}") from None
    except (TypeError, ValueError, AttributeError, OverflowError) as error:
        reason = str(error).replace(".__init__()", "").rstrip(".")
        raise InputError(f"{_label(path)}{name_of(cls)} cannot be built from these settings: {reason}.") from error
