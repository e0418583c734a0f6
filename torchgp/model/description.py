"""A model as plain data, its spec. `io.spec` builds a model from that."""

import math
from typing import Any, Protocol, runtime_checkable

import numpy as np
from torch import Tensor, nn

from torchgp import kernels, likelihoods, means, noise, priors, transforms
from torchgp.data import encoding
from torchgp.user_code import is_built_in

# The type of a part whose code is the user's own. Such a part has a "name", and "settings" if it offers them.
CUSTOM = "custom"

# Kernels and means share names such as Polynomial, so the keyword above a part says which is meant.
_FAMILIES = {
    "kernel": kernels,
    "mean": means,
    "prior": priors,
    "noise": noise,
    "likelihood": likelihoods,
    "transform": transforms,
    "encoding": encoding,
}
KEYWORD_FAMILIES = {"kernel": "kernel", "kernels": "kernel", "priors": "prior"}


@runtime_checkable
class _HasSettings(Protocol):
    def settings(self) -> dict[str, Any]: ...


def members_of(family: str) -> dict[str, Any]:
    module = _FAMILIES[family]
    found = {name: getattr(module, name) for name in module.__all__}
    return {name: member for name, member in found.items() if isinstance(member, type)}


def family_of(keyword: str, parent: str) -> str:
    return keyword if parent == "model" and keyword in _FAMILIES else KEYWORD_FAMILIES.get(keyword, parent)


def to_spec(value: Any, family: str = "model") -> Any:
    """A GP, or a part of one from `family`, as data that JSON can hold."""
    if isinstance(value, Tensor | np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, float) and not math.isfinite(value):
        return {"type": "float", "value": str(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list | tuple | range | nn.ModuleList):
        return [to_spec(item, family) for item in value]
    if isinstance(value, dict):
        return {str(key): to_spec(item, family) for key, item in value.items()}
    name = name_of(value)
    settings = None
    if isinstance(value, _HasSettings) and not isinstance(value, type):
        settings = {key: to_spec(item, family_of(key, family)) for key, item in value.settings().items()}
    ours = is_built_in(type(value)) if family == "model" else members_of(family).get(name) is type(value)
    if settings is not None and ours:
        return {"type": name, **settings}
    return {"type": CUSTOM, "name": name, "settings": settings}


def name_of(value: Any) -> str:
    return getattr(value, "__name__", type(value).__name__)
