"""What one input column holds, and which features it becomes. docs/auto.md has the features of each kind."""

import math
from collections.abc import Mapping
from dataclasses import MISSING, dataclass, fields
from enum import Enum, auto
from typing import Any, Literal

import numpy as np

from torchgp.errors import InputError, unknown_name
from torchgp.tables.cells.column import Spelling

Kind = Literal["number", "date", "time", "category", "words", "text"]
"""Dates are days since 1970, and times are days. Words are looked for in a cell. Text goes to a string kernel."""

CYCLES = {1.0: "day", 7.0: "week", 365.2425: "year"}

Variance = float | tuple[float, ...]
"""A variance of f in the kernel's units: one for all outputs, or one for each."""


class NewCategory(Enum):
    """What is done with a category that training never saw."""

    REFUSE = auto()
    AVERAGE_PREDICTIONS = auto()
    """A command does this in place of refusing, when it is allowed to. No model keeps it."""
    AVERAGE_FEATURES = auto()
    NEW_CODE = auto()


# A spec names a category's rule as its kind.
_RULES_IN_SPECS = {
    "indicators": NewCategory.REFUSE,
    "category": NewCategory.AVERAGE_FEATURES,
    "code": NewCategory.NEW_CODE,
}
_KINDS_IN_SPECS = ("number", "date", "time", *_RULES_IN_SPECS, "words", "text")


@dataclass(frozen=True)
class Column:
    """One input.

    Attributes:
        levels: A category's labels, with "" for a gap; or the words that are looked for.
        fill: What a gap among numbers, dates or times is taken as.
        gaps: Whether training had such gaps, so that an indicator marks them.
        reach: The lowest and highest value that the kernel sees; beyond them it sees the edge.
        seen: The lowest and highest training value, beyond which a row's variance grows. Unset, they are the reach.
        added_variance: The variance of f that comes from not knowing this input.
        cycles: In days, the periods whose phase is a pair of features.
        spelling: How the training table wrote it.
        clock_moves: Pairs of a time and a step, in days. The feature is the value plus the steps of earlier times.
    """

    name: str
    kind: Kind = "number"
    levels: tuple[str, ...] = ()
    new_category: NewCategory | None = None
    fill: float = 0.0
    gaps: bool = False
    reach: tuple[float, ...] = ()
    added_variance: Variance = 0.0
    cycles: tuple[float, ...] = ()
    spelling: Spelling = Spelling()  # noqa: RUF009
    seen: tuple[float, ...] = ()
    clock_moves: tuple[tuple[float, float], ...] = ()

    def __post_init__(self) -> None:
        for key, ends in {"reach": self.reach, "seen": self.seen}.items():
            if ends and not (len(ends) == 2 and ends[0] < ends[1]):
                raise InputError(f"The {key} of {self.name!r} must be [low, high], not {list(ends)}.")
        if not math.isfinite(self.fill) or not all(days > 0 for days in self.cycles):
            raise InputError(f"The fill of {self.name!r} must be finite, and its cycles positive.")

    @classmethod
    def from_spec(cls, spec: Mapping[str, Any]) -> "Column":
        """The inverse of `spec`."""
        keywords = dict(spec)
        kind = keywords.pop("kind", "number")
        if kind not in _KINDS_IN_SPECS:
            raise unknown_name("kind of input", kind, _KINDS_IN_SPECS)
        spelling = {field.name: keywords.pop(field.name) for field in fields(Spelling) if field.name in keywords}
        return cls(
            kind="category" if kind in _RULES_IN_SPECS else kind,
            new_category=_RULES_IN_SPECS.get(kind),
            levels=tuple(map(str, keywords.pop("levels", ()))),
            reach=tuple(map(float, keywords.pop("reach", ()))),
            seen=tuple(map(float, keywords.pop("seen", ()))),
            cycles=tuple(map(float, keywords.pop("cycles", ()))),
            clock_moves=tuple((float(day), float(step)) for day, step in keywords.pop("clock_moves", ())),
            added_variance=as_variance(keywords.pop("doubt", 0.0)),
            spelling=Spelling(**spelling),
            **keywords,
        )

    def spec(self) -> dict[str, Any]:
        """As plain data, without what is at its default."""
        spec = changed_fields(self)
        spec.pop("spelling", None)
        if spec.pop("new_category", None):
            spec["kind"] = next(kind for kind, rule in _RULES_IN_SPECS.items() if rule is self.new_category)
        if "added_variance" in spec:
            spec["doubt"] = spec.pop("added_variance")
        return spec | changed_fields(self.spelling)

    @property
    def numeric(self) -> bool:
        return self.kind in ("number", "date", "time")

    @property
    def plain(self) -> bool:
        """Whether its one feature is its own value."""
        return self.numeric and not self.cycles and not self.gaps

    @property
    def one_hot(self) -> bool:
        """Whether its features are an indicator for each level, and cannot stand for any other value."""
        return self.new_category in (NewCategory.REFUSE, NewCategory.AVERAGE_PREDICTIONS)

    @property
    def takes_gaps(self) -> bool:
        """Whether a row that lacks it can be used."""
        if self.numeric:
            return self.gaps or bool(self.reach)
        return "" in self.levels if self.one_hot else self.kind != "text"

    @property
    def indicated_levels(self) -> range:
        """The levels that have an indicator. Where features are averaged, the first of two needs none."""
        if self.new_category is NewCategory.AVERAGE_FEATURES and len(self.levels) == 2:
            return range(1, 2)
        return range(len(self.levels))

    @property
    def features(self) -> list[str]:
        if self.kind == "words":
            return [f"{self.name} has {word}" for word in self.levels]
        if self.kind == "category" and self.new_category is not NewCategory.NEW_CODE:
            return [f"{self.name}={self.levels[level]}" for level in self.indicated_levels]
        phases = [f"{self.name} {wave} {CYCLES.get(days, days)}" for days in self.cycles for wave in ("cos", "sin")]
        gap_indicator = [f"{self.name} is missing"] if self.gaps else []
        return [self.name, *phases, *gap_indicator]


def as_variance(given: Any) -> Variance:
    values = np.asarray(given, dtype=float)
    if values.ndim > 1 or not values.size or not (np.isfinite(values) & (values >= 0)).all():
        raise InputError(f"A doubt must be a finite variance, or a list with one for each output, not {given!r}.")
    return values.item() if values.size == 1 else tuple(values.tolist())


def changed_fields(record: Any) -> dict[str, Any]:
    """The fields of a dataclass that are not at their defaults."""
    return {
        field.name: getattr(record, field.name)
        for field in fields(record)
        if field.default is MISSING or getattr(record, field.name) != field.default
    }
