"""The schema of an experiment's YAML file. docs/configs.md describes every key.

Kernels, means, solvers and training options stay plain data here: their own classes check them when they are built.
"""

import datetime
import os
import re
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, SerializeAsAny, ValidationError, model_validator

from torchgp.errors import InputError, check_names, unknown_name
from torchgp.io.expression import parse_expression
from torchgp.io.yaml_file import parse_yaml, read_yaml
from torchgp.tables.options import TableOptions


def _as_names(value: Any) -> Any:
    """One name stands for a list of one, and YAML reads a column called 2020 as a number."""
    items = value if isinstance(value, list | tuple) else [value]
    return [str(item) if type(item) in (int, float) else item for item in items]


Names = Annotated[list[str], BeforeValidator(_as_names)]
Count = Annotated[int, Field(ge=1)]


class Section(BaseModel):
    """A mapping that knows its keys."""

    model_config = ConfigDict(extra="forbid", frozen=True, coerce_numbers_to_str=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, values: Any) -> Any:
        if not isinstance(values, dict):
            return values
        check_names("key", values, cls.model_fields)
        return {key: value for key, value in values.items() if not cls._means_default(key, value)}

    @classmethod
    def _means_default(cls, key: str, value: Any) -> bool:
        """A key with nothing after it does. So does "none", as tables print that, unless it could be a name."""
        if value in ("none", "None"):
            return cls.model_fields[key].default is None and not _KEEPS_THE_WORD_NONE.fullmatch(key)
        return value is None or (key, value) == ("noise", "Gaussian")


class DataConfig(Section):
    source: str
    target: Annotated[Names, Field(min_length=1)]
    folds: Annotated[int, Field(ge=2)] | None = None
    max_rows: Count | None = None
    max_test_rows: Count | None = None
    overlap: Literal["together", "keep", "drop_from_training", "drop_from_test"] = "together"

    @property
    def files(self) -> list[str]:
        """Those that the config names."""
        return []


class ArmData(DataConfig):
    source: Literal["arm"] = "arm"
    target: Annotated[Names, Field(min_length=1)] = ["torque2"]
    rows: Count = 12_000
    test_rows: Count = 2_000
    links: Annotated[int, Field(ge=1, le=32)] = 4
    noise_std: Annotated[float, Field(ge=0)] = 0.3


class SarcosData(DataConfig):
    source: Literal["sarcos"] = "sarcos"
    target: Annotated[Names, Field(min_length=1)] = ["torque1"]
    split: Literal["leak-free", "published", "trajectory"] = "leak-free"


def _known_options(values: Any) -> Any:
    if not isinstance(values, dict):
        return values
    check_names("key", values, [field.name for field in fields(TableOptions)])
    return {**values, "missing": _as_names(values["missing"])} if "missing" in values else values


class TableData(DataConfig):
    source: Literal["table"] = "table"
    path: str
    test_path: str | None = None
    test_sheet: str | None = None
    test_skip_lines: str | None = None
    split: Literal["auto", "random", "chronological", "groups", "blocks"] = "auto"
    test_fraction: Annotated[float, Field(gt=0, lt=1)] = 0.2
    order_by: str | None = None
    groups: Names | None = None
    places: Names | None = None
    inputs: Names | None = None
    ignore: Names = []
    categorical: Names = []
    numeric: Names = []
    allow_unseen: bool = False
    noise_column: str | None = None
    noise_std_column: str | None = None
    exposure_column: Names | None = None
    trials_column: Names | None = None
    censored_column: Names | None = None
    weight_column: Names | None = None
    gradient_column: Names | None = None
    format: Annotated[TableOptions, BeforeValidator(_known_options)] = TableOptions()

    @property
    def files(self) -> list[str]:
        return [self.path, self.test_path] if self.test_path else [self.path]

    @model_validator(mode="after")
    def _one_way_to_split(self) -> "TableData":
        stated = self.order_by, self.groups, self.places
        if self.test_path and not self.folds and (self.split not in ("auto", "random") or any(stated)):
            raise InputError("test_path gives the test rows, so leave out split, order_by, groups and places.")
        for key, split in {"order_by": "chronological", "groups": "groups", "places": "blocks"}.items():
            if getattr(self, key) and self.split not in ("auto", split):
                raise InputError(f"{key} needs split: {split}, or auto.")
        return self


_SOURCES: dict[str, type[DataConfig]] = {"table": TableData, "arm": ArmData, "sarcos": SarcosData}


def _choose_source(values: Any) -> Any:
    if not isinstance(values, dict):
        return values
    source = values.get("source") or "table"
    if not isinstance(source, str) or source not in _SOURCES:
        raise unknown_name("source", source, _SOURCES)
    return _SOURCES[source].model_validate(values)


class Forecast(Section):
    until: float | datetime.datetime
    points: Annotated[int, Field(ge=2, le=1_000_000)] = 500


class ModelConfig(Section):
    """The keys that describe one model."""

    auto: bool = False
    time_limit: Annotated[float, Field(gt=0)] | None = None
    kernel: Any = None
    mean: Any = None
    noise_variance: Any = None
    noise: Any = None
    likelihood: Any = None
    transform: Any = None
    output_scale: Any = None
    output_covariance: Any = None
    output_rank: int | None = None
    noise_correlation: Any = None
    fidelity_factors: Any = None
    gradient_noise_variance: Any = None
    integrate_mean: bool | None = None
    weight_unit: float | None = None
    encoding: Any = None
    mixture: dict[str, Any] | None = None
    fixed: Names = []
    bounds: dict[str, Any] = {}
    priors: dict[str, Any] = {}
    training: Any = True
    solver: Any = "auto"
    approximation: Any = None
    outputs: Literal["auto", "shared", "independent", "correlated", "fidelities"] = "auto"
    variance: Literal["exact", "fast"] = "exact"


def with_dotted_keys(grid: Any) -> Any:
    """`kernel: {nu: [...]}` is `kernel.nu: [...]`."""
    if not isinstance(grid, dict):
        return grid
    flat: dict[str, Any] = {}
    for key, values in grid.items():
        if isinstance(values, dict):
            flat |= {f"{key}.{inner}": items for inner, items in with_dotted_keys(values).items()}
        elif values is not None:
            flat[str(key)] = values
    return flat


class Config(ModelConfig):
    """A whole experiment."""

    name: str = "experiment"
    data: Annotated[SerializeAsAny[DataConfig], BeforeValidator(_choose_source)]
    seed: Annotated[int, Field(ge=0, lt=2**62)] = 0
    device: str = "auto"
    memory_limit: int | str | None = None
    baseline: bool = True
    repeats: Annotated[int, Field(ge=1, le=10_000)] = 1
    models: dict[str, ModelConfig] = {}
    grid: Annotated[dict[str, Annotated[list[Any], Field(min_length=1)]], BeforeValidator(with_dotted_keys)] = {}
    tracking: Literal["mlflow"] | None = None
    forecast: Forecast | None = None
    save_model: bool = True
    save_factor: bool = False

    @model_validator(mode="before")
    @classmethod
    def _inherit_model_keys(cls, values: Any) -> Any:
        """Each compared model starts from the model keys at the top level."""
        if not isinstance(values, dict) or not isinstance(values.get("models"), dict):
            return values
        shared = {key: value for key, value in values.items() if key in ModelConfig.model_fields}
        models = {
            str(name): {**shared, **(keys or {})} if isinstance(keys, dict | None) else keys
            for name, keys in values["models"].items()
        }
        return {**values, "models": models}


# An installed package has no configs/ folder, so these two need no file.
_BUILT_IN = {
    "arm": {"name": "Simulated arm", "data": {"source": "arm"}, "kernel": {"type": "Matern", "nu": 2.5}},
    "sarcos": {"name": "SARCOS", "data": {"source": "sarcos"}, "kernel": {"type": "Matern", "nu": 1.5}},
}

PATH_KEYS = ("data.path", "data.test_path")
# Titles, columns' names and reading options, in whose values a comma is only a comma.
_COLUMN_KEYS = r"target|inputs|ignore|categorical|numeric|groups|places|order_by|\w+_column"
_HOLDS_COMMAS = re.compile(rf"name|data\.(format\..*|test_sheet|test_skip_lines|{_COLUMN_KEYS})")
# Finished runs are found by their keys, among which may be `approximation: none`.
_KEEPS_THE_WORD_NONE = re.compile(rf"approximation|test_path|test_sheet|{_COLUMN_KEYS}")

SectionT = TypeVar("SectionT", bound=Section)


def validate(section: type[SectionT], values: Any, source: str) -> SectionT:
    """Check `values`, and turn the first fault into a message that names `source` and the key."""
    try:
        return section.model_validate(values)
    except ValidationError as error:
        fault = error.errors()[0]
        key = ".".join(str(part) for part in fault["loc"] if part not in ("float", "int"))
        if fault["type"] == "value_error":
            problem = str(fault["ctx"]["error"])
        elif fault["type"] == "missing":
            problem = "This key is required."
        else:
            is_mapping = fault["type"] in ("model_type", "dict_type", "dataclass_type")
            problem = f"{'Expected keys and values' if is_mapping else fault['msg']}, not {fault['input']!r:.80}."
        raise InputError(": ".join(part for part in (source, key, problem) if part)) from None


def load_config(path: str | os.PathLike[str], overrides: Sequence[str] = ()) -> Config:
    """Read a YAML file, apply `KEY=VALUE` overrides, check the result and make its paths absolute."""
    path = Path(path)
    if not path.exists() and path.stem in _BUILT_IN and str(path) != path.stem:
        raise InputError(f"{path} does not exist. Outside a checkout, use `torchgp run {path.stem}`.")
    values = _BUILT_IN[str(path)] if str(path) in _BUILT_IN and not path.is_file() else read_yaml(path)
    if not isinstance(values, dict):
        raise InputError(f"{path} is not a config: expected keys and values, such as 'data:' and 'kernel:'.")
    # A path in the file starts at the file's folder, and one typed in an override at the current folder.
    values = _with_absolute_paths({"name": path.stem, **values}, path.parent)
    for override in overrides:
        key, equals, text = override.partition("=")
        if not equals or not all(key.split(".")):
            raise InputError(f"{override!r} is not an override. Write KEY=VALUE, such as solver=cg or kernel.nu=1.5.")
        values = _overridden(values, key.strip(), text)
    config = validate(Config, _with_absolute_paths(values, Path()), str(path))
    for file in config.data.files:
        variable = re.search(r"\$\{?(\w+)", file)
        if variable and not os.path.exists(file):
            raise InputError(f"{path} reads {file}, but the environment variable {variable[1]} is not set.")
    return config


def _overridden(values: dict[str, Any], key: str, text: str) -> dict[str, Any]:
    """Several values with commas between them become an axis of the grid, and one value takes an axis's place."""

    def parse(text: str) -> Any:
        # YAML would stumble over a lone comma, or over the colons in an expression.
        return text if re.fullmatch(r"[^\w~]|[\w.]+\(.*", text) else parse_yaml(text, f"The override {key}")

    grid = with_dotted_keys(values.get("grid") or {})
    if key == "grid" or not isinstance(grid, dict):
        return with_override(values, key, parse(text))
    axis = key.removeprefix("grid.")
    is_one_value = _HOLDS_COMMAS.fullmatch(key) or (key in PATH_KEYS and os.path.isfile(text))
    texts = [text] if is_one_value else _split_at_commas(text)
    # At the top level the value would be lost to a model's own key, or to the grid's value for its whole section.
    is_of_a_model = bool(values.get("models")) and key.split(".")[0] in ("models", *ModelConfig.model_fields)
    stays_in_grid = (key in grid and is_of_a_model) or any(key.startswith(f"{other}.") for other in grid)
    if len(texts) > 1 or stays_in_grid:
        return {**values, "grid": grid | {axis: list(map(parse, texts))}}
    if axis != key:
        return {**values, "grid": grid | {axis: parse(text)}}
    grid.pop(key, None)
    return with_override({**values, "grid": grid}, key, parse(text))


def _split_at_commas(text: str) -> list[str]:
    """Those outside brackets and quotes."""
    parts = [""]
    depth = 0
    for token in re.findall(r"""'[^']*'|"[^"]*"|.""", text, re.DOTALL):
        depth += {"(": 1, "[": 1, "{": 1, ")": -1, "]": -1, "}": -1}.get(token, 0)
        if token == "," and depth == 0:
            parts.append("")
        else:
            parts[-1] += token
    return [part.strip() for part in parts] if all(parts) else [text]


def with_override(values: dict[str, Any], key: str, value: Any) -> dict[str, Any]:
    """A copy, with this value at a dotted key. The settings of a kernel that is not given are the default one's."""
    if key.startswith("kernel.") and values.get("kernel") is None:
        values = {**values, "kernel": "Matern"}
    return _with_value(values, key.split("."), value, key)


def _with_absolute_paths(values: dict[str, Any], folder: Path) -> dict[str, Any]:
    def absolute(given: Any) -> Any:
        if not isinstance(given, str):
            return given
        file = os.path.expanduser(os.path.expandvars(given))
        # An environment variable that holds a relative path starts at the current folder.
        start = Path() if given.startswith("$") else folder
        return file if file.startswith("$") else os.path.abspath(start / file)

    def at(key: str, value: Any) -> Any:
        if key == "data" and isinstance(value, dict):
            return {name: at(f"data.{name}", item) for name, item in value.items()}
        return absolute(value) if key in PATH_KEYS else value

    values = {key: at(key, value) for key, value in values.items()}
    grid = with_dotted_keys(values.get("grid"))
    if isinstance(grid, dict):
        lists = {key: items for key, items in grid.items() if isinstance(items, list)}
        values["grid"] = grid | {key: [at(key, item) for item in items] for key, items in lists.items()}
    return values


def _with_value(container: Any, keys: list[str], value: Any, override: str) -> Any:
    """A copy of `container` with one value replaced. Copying leaves alone whatever shares it by a YAML alias."""
    if not keys:
        return value
    key, *rest = keys
    if isinstance(container, str):
        container = parse_expression(container)
    if isinstance(container, list):
        if not key.isdecimal() or int(key) >= len(container):
            raise InputError(f"The override {override}: {key!r} is not a position in a list of {len(container)}.")
        index = int(key)
        return [*container[:index], _with_value(container[index], rest, value, override), *container[index + 1 :]]
    mapping = container if isinstance(container, dict) else {}
    return {**mapping, key: _with_value(mapping.get(key), rest, value, override)}
