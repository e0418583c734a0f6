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
from torchgp.errors import InputError, check_names, located, unknown_name
from torchgp.gp import GP
from torchgp.io.expression import parse_expression
from torchgp.model.description import CUSTOM, KEYWORD_FAMILIES, family_of, members_of, name_of
from torchgp.parameters import constructor_keywords

MAX_DEPTH = 24
MAX_PARTS = 1_000

Classes = Iterable[Any] | Mapping[str, Any]
Rename = Callable[[Any], list[Any]]
Importer = Callable[[str], Any]

# At these keys a mapping must have a `type`. Elsewhere it may be a mapping of settings.
_PATH_OF_A_PART = re.compile(r"(^|\.)(kernel|kernels\.\d+|mean|noise|likelihood|transform|encoding)$")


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
    with located(path):
        kind, keywords = _type_and_keywords(spec)
        for name, options in choices.items():
            if str(kind).casefold().replace("_", "-") in (name.casefold(), options.__name__.casefold()):
                return dataclass_from_spec(keywords, options)
        raise unknown_name(path.split(".")[-1], kind, choices)


def dataclass_from_spec(keywords: Any, options: type) -> Any:
    """An options object, whose keys are its own fields."""
    if not isinstance(keywords, dict):
        raise InputError(f"Expected keys and values, not {keywords!r:.80}.")
    check_names("key", keywords, [field.name for field in dataclasses.fields(options) if field.init])
    return _construct(options, keywords)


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
        with located(path):
            name, keywords = _type_and_keywords(spec)
            if name == CUSTOM:
                found = self._supplied(str(keywords.get("name")), keywords.get("settings"), path)
                keywords = keywords.get("settings") or {}
            elif isinstance(name, str) and "." in name:
                found = self._imported(name, keywords, family)
            else:
                found = _built_in(name, keywords, family)
        return self._instance(found, keywords, family, path, depth) if isinstance(found, type) else deepcopy(found)

    def _instance(self, cls: type, keywords: dict[str, Any], family: str, path: str, depth: int) -> Any:
        built = {}
        for key, item in keywords.items():
            inner_family = family_of(key, family)
            takes_part = key in KEYWORD_FAMILIES or inner_family != family or _takes_module(cls, key)
            built[key] = self._value(item, inner_family, f"{path}.{key}".lstrip("."), depth + 1, takes_part)
        columns = built.get("columns")
        if self.rename_column and isinstance(columns, str | list):
            listed = [columns] if isinstance(columns, str) else columns
            built["columns"] = [new for old in listed for new in self.rename_column(old)]
        with located(path):
            if cls in (kernels.Sum, kernels.Product) and isinstance(built.get("kernels"), list):
                built["kernels"] = [
                    _construct(kernels.Constant, {"variance": item}) if isinstance(item, int | float) else item
                    for item in built["kernels"]
                ]
            return _construct(cls, built)

    def _value(self, item: Any, family: str, path: str, depth: int, takes_part: bool) -> Any:
        if isinstance(item, list):
            return [self._value(entry, family, f"{path}.{at}", depth, takes_part) for at, entry in enumerate(item)]
        if isinstance(item, dict) and item.get("type") == "float":
            with located(path):
                return _construct(lambda value: float(value), {"value": item.get("value")})
        if isinstance(item, dict) and "type" not in item and not _PATH_OF_A_PART.search(path):
            return {key: self._value(entry, family, f"{path}.{key}", depth, takes_part) for key, entry in item.items()}
        if isinstance(item, dict) or (isinstance(item, str) and takes_part):
            return self.part(item, family, path, depth)
        return item

    def _imported(self, name: str, keywords: dict[str, Any], family: str) -> Any:
        if self.importer is None:
            raise InputError(
                f"Unknown {family} {name!r}. Code from outside torchgp is not allowed in a file, unless it is a config "
                "that you trust and run with --allow-code."
            )
        found = self.importer(name)
        if keywords and not isinstance(found, type):
            raise InputError(f"{name} is not a class, so it takes no settings.")
        return found

    def _supplied(self, name: str, settings: Any, path: str) -> Any:
        found = self.supplied.get(path, self.supplied.get(name))
        if found is None:
            needed = "its class" if settings is not None else "the same function, or a module built like it"
            raise InputError(
                f"{name} is not part of torchgp, and no file can bring code with it. "
                f"Supply {needed} in Python: torchgp.load(path, classes=[...])."
            )
        return found


def _built_in(name: Any, keywords: dict[str, Any], family: str) -> type:
    """The class of this name, if it can be built from these keywords."""
    members = {"GP": GP} if family == "model" else members_of(family)
    if not isinstance(name, str) or name not in members:
        raise unknown_name(family, name, members)
    cls = members[name]
    if cls in (kernels.Kernel, kernels.Radial) or inspect.isabstract(cls):
        raise InputError(f"{name} is a base class. Name a {family} built on it.")
    defaults = constructor_keywords(cls)
    check_names(f"{name} keyword", keywords, defaults)
    for key, default in defaults.items():
        if default is inspect.Parameter.empty and key not in keywords:
            raise InputError(f"{name} needs the keyword {key!r}.")
    return cls


def _type_and_keywords(spec: Any) -> tuple[Any, dict[str, Any]]:
    if isinstance(spec, str):
        spec = parse_expression(spec)
    if not isinstance(spec, dict) or "type" not in spec:
        raise InputError(f"Expected a name, or keys and values that include 'type'; not {spec!r:.80}.")
    return spec["type"], {key: item for key, item in spec.items() if key != "type"}


def _takes_module(cls: type, keyword: str) -> bool:
    """Whether a string given for `keyword` is an expression, rather than a word such as a column's name."""
    for base in cls.__mro__:
        parameters = inspect.signature(vars(base).get("__init__", object.__init__)).parameters
        if keyword in parameters:
            annotation = str(parameters[keyword].annotation)
            return bool(re.search(r"Module|Callable|kernels\.", annotation)) and not re.search(r"\bstr\b", annotation)
    return False


def _construct(cls: Callable[..., Any], keywords: dict[str, Any]) -> Any:
    try:
        return cls(**keywords)
    except InputError:
        raise
    except (TypeError, ValueError, AttributeError, OverflowError) as error:
        reason = str(error).replace(".__init__()", "").rstrip(".")
        raise InputError(f"{name_of(cls)} cannot be built from these settings: {reason}.") from error
