"""A config's `models` and `grid`, crossed into variants that each describe one model."""

import itertools
import math
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from torchgp.errors import InputError, unknown_name
from torchgp.experiment.config import PATH_KEYS, Config, ModelConfig, validate, with_override

MOST_MEMBERS = 10_000


@dataclass(frozen=True)
class Variant:
    """One row of a comparison.

    Attributes:
        point: Its value of each of the grid's keys.
        config: Has no `models` and no `grid`.
        path: Where errors say that its model's keys are.
    """

    label: str
    point: dict[str, Any]
    config: Config
    path: str = ""

    @property
    def size(self) -> int:
        return self.config.repeats * (self.config.data.folds or 1)


def expand(config: Config) -> list[Variant]:
    """Each model at each point of the grid. A grid's key reaches a model after it has inherited the top level's."""
    for key in config.grid:
        first, *rest = key.split(".")
        if first in ("grid", "tracking") or (first == "models" and len(rest) < 2):
            raise InputError(f"grid: {key} cannot be varied.")
        if first == "models" and rest[0] not in config.models:
            raise InputError(f"grid: {key}: {unknown_name('model', rest[0], config.models)}")
    names = list(config.models) or [""]
    _check_size(config, sum(math.prod(map(len, _axes(config, name).values())) for name in names))
    variants = {variant.label: variant for name in names for variant in _variants_of(config, name)}
    _check_size(config, sum(variant.size for variant in variants.values()))
    return list(variants.values())


def _check_size(config: Config, count: int) -> None:
    if config.grid and count > MOST_MEMBERS:
        raise InputError(
            f"grid: It has at least {count:,} members, with the models, repeats and folds; the limit is "
            f"{MOST_MEMBERS:,}. Vary fewer keys at a time."
        )


def _axes(config: Config, name: str) -> dict[str, list[Any]]:
    """Those of the grid that bear on this model."""
    prefix = f"models.{name}."
    return {
        key.removeprefix(prefix): values
        for key, values in config.grid.items()
        if key.startswith(prefix) or not key.startswith("models.")
    }


def _variants_of(config: Config, name: str) -> Iterator[Variant]:
    shared = config.model_dump(exclude_unset=True, exclude={"models", "grid"})
    if name:
        shared = {key: value for key, value in shared.items() if key not in ModelConfig.model_fields}
        shared |= config.models[name].model_dump(exclude_unset=True)
    axes = _axes(config, name)
    for choice in itertools.product(*axes.values()):
        point = dict(zip(axes, choice, strict=True))
        words = [f"{key}={_shown(key, value, axes[key])}" for key, value in point.items()]
        label = ", ".join(filter(None, [name, *words])) or "GP"
        values = shared
        for key in sorted(point, key=lambda key: key.count(".")):  # A whole kernel comes before its settings.
            values = with_override(values, key, point[key])
        yield Variant(label, point, validate(Config, values, f"grid, at {label}"), name and f"models.{name}")


def _shown(key: str, value: Any, axis: list[Any]) -> str:
    if key in PATH_KEYS and len({os.path.basename(str(path)) for path in axis}) == len(axis):
        return os.path.basename(str(value))
    return as_expression(value)


def as_expression(value: Any) -> str:
    """A config's value on one line, with a spec as `Matern(nu=1.5)`."""
    if isinstance(value, Mapping) and value.keys() == {"type", "kernels"} and isinstance(value["kernels"], list):
        terms = list(map(as_expression, value["kernels"]))
        if value["type"] == "Sum":
            return " + ".join(terms)
        if value["type"] == "Product":
            return " * ".join(f"({term})" if " + " in term else term for term in terms)
    if isinstance(value, Mapping) and "type" in value:
        settings = ", ".join(f"{key}={as_expression(item)}" for key, item in value.items() if key != "type")
        return f"{value['type']}({settings})" if settings else str(value["type"])
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key}: {as_expression(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(as_expression, value)) + "]"
    return str(value).lower() if value is None or isinstance(value, bool) else str(value)
