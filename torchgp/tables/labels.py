"""Labels such as "red" and "Red" may be a slip, or may differ as the genotypes "Aa" and "aa" do.

Training keeps them apart, which costs a slip little, and warns. A later label that is unknown takes its like's place.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping

import numpy as np

from torchgp.tables.cells.numbers import parse_number
from torchgp.tables.columns import Column
from torchgp.tables.table import name_key

Warn = Callable[[str], None]

_MOST_NAMED = 3


def _usual_spellings(labels: Iterable[str | None]) -> dict[str, str]:
    """For each word that is spelled more often in another way, that way."""
    counts = Counter(filter(None, labels))
    commonest: dict[str, str] = {}
    usual = {}
    for label in sorted(counts, key=lambda label: (-counts[label], label)):
        key = _key(label)
        if isinstance(key, str) and commonest.setdefault(key, label) != label:
            usual[label] = commonest[key]
    return usual


def spelling_problem(labels: Iterable[str | None], name: str) -> str | None:
    usual = _usual_spellings(labels)
    if not usual:
        return None
    advice = f"If that is a slip, write {_described(usual)}."
    return f"{name!r} has labels that are nearly alike. They stay apart. {advice}"


def matched_labels(labels: np.ndarray, column: Column, warn: Warn) -> np.ndarray:
    """Later labels, each as the one level that differs from it only in letter case, spaces or zeros, if any does."""
    unknown = set(labels) - set(column.levels) - {None}
    if not unknown:
        return labels
    alike: dict[str | float, list[str]] = {}
    for level in column.levels:
        alike.setdefault(_key(level), []).append(level)
    candidates = {label: alike.get(_key(label), []) for label in unknown}
    meanings = {label: levels[0] for label, levels in candidates.items() if len(levels) == 1}
    words = {label: meaning for label, meaning in meanings.items() if isinstance(_key(label), str)}
    if words:
        warn(f"in {column.name!r}, read {_described(words)}.")
    return np.array([meanings.get(label, label) for label in labels], dtype=object)


def _described(meanings: Mapping[str, str]) -> str:
    """Such as `'Red' as 'red'`."""
    named = ", ".join(f"{label!r:.40} as {meanings[label]!r:.40}" for label in sorted(meanings)[:_MOST_NAMED])
    return f"{named}, and {len(meanings) - _MOST_NAMED:,} more" if len(meanings) > _MOST_NAMED else named


def _key(label: str) -> str | float:
    """pandas reads the code 007 as 7. A float would confuse longer codes."""
    number = parse_number(label, ".") if len(label) <= 15 else None
    if number is not None:
        return number
    if label == "NA":  # It may be a gap or a region, while Na is sodium.
        return label
    return name_key(label).rstrip(".") or label
