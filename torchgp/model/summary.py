"""A model in a few readable lines, for summaries, reports and notebooks."""

import itertools
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

from torchgp.hyperparameter import Hyperparameter
from torchgp.kernels import Kernel
from torchgp.model.model import GPModel
from torchgp.parameters import Parametrized

_TABLES = (
    *("knots", "slopes", "rises", "levels", "weights", "loadings", "straight_below", "straight_above"),
    *("output_covariance", "noise_correlation", "centre", "scale"),
)
"""Hyperparameters that mean nothing as a list of numbers."""


class Listed(NamedTuple):
    """A hyperparameter that is worth showing.

    Attributes:
        path: As Python reaches it from the model, such as "kernel.lengthscale".
        label: In words, such as "Matern lengthscale".
        columns: The names of its entries, if it has one for each of several inputs or outputs.
    """

    hyperparameter: Hyperparameter
    path: str
    label: str
    columns: Sequence[str]

    def paths(self) -> list[str]:
        """One for each entry."""
        if self.hyperparameter.raw.numel() == 1:
            return [self.path]
        places = itertools.product(*map(range, self.hyperparameter.raw.shape))
        entries = self.columns or [", ".join(map(str, place)) for place in places]
        return [f"{self.path}[{entry}]" for entry in entries]


def outline(kernel: Any) -> str:
    """The kernel's structure, without its numbers."""
    inner = [part for part in kernel.children() if isinstance(part, Kernel)]
    parts = [outline(part) for part in inner or kernel.parts()]
    name = type(kernel).__name__
    if name == "Sum":
        return " + ".join(parts)
    if name == "Product":
        return " × ".join(f"({part})" if " + " in part else part for part in parts)
    return f"{name}({', '.join(parts)})" if parts else name


def listed_hyperparameters(model: GPModel, inputs: Sequence[str], targets: Sequence[str]) -> list[Listed]:
    """`model` must be a private copy, since its kernel is told the names of its `inputs`."""
    model.kernel.name_inputs(tuple(inputs))
    owners = {
        path: part for path, part in model.named_modules() if isinstance(part, Parametrized) and part.hyperparameters
    }
    totals = Counter(type(owner) for owner in owners.values())
    seen = Counter[type]()
    listed = []
    for path, owner in owners.items():
        kind = type(owner)
        seen[kind] += 1
        title = f"{kind.__name__} {seen[kind]}" if totals[kind] > 1 else kind.__name__
        names = targets if owner in (model, model.transform) else _input_names(owner)
        for name, hyperparameter in owner.hyperparameters.items():
            if name in _TABLES or (name == "output_scale" and not hyperparameter.raw.ndim):
                continue
            if hyperparameter is model.noise_level and model.likelihood.discrete:
                continue
            words = name.replace("_", " ")
            by_column = (
                hyperparameter.shape == "columns" and len(names) > 1 and hyperparameter.raw.shape == (len(names),)
            )
            listed.append(
                Listed(
                    hyperparameter,
                    path=f"{path}.{name}" if path else name,
                    label=f"{title} {words}" if path else words,
                    columns=names if by_column else (),
                )
            )
    return listed


def _input_names(owner: Parametrized) -> list[str]:
    if not isinstance(owner, Kernel) or owner.input_names is None:
        return []
    return [owner.input_names[place] for place in owner.positions(len(owner.input_names))]


def labelled_values(model: GPModel, inputs: Sequence[str], targets: Sequence[str]) -> dict[str, Any]:
    """The `listed_hyperparameters` by their labels. One with a value for each column is a dictionary."""
    values = {}
    for entry in listed_hyperparameters(model, inputs, targets):
        value = entry.hyperparameter.value.tolist()
        values[entry.label] = dict(zip(entry.columns, value, strict=True)) if entry.columns else value
    return values
