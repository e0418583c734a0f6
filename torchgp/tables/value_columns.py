"""Columns that are neither inputs nor targets, such as exposures; and targets that are two labels."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from torchgp.errors import InputError
from torchgp.tables.reader import CellReader
from torchgp.tables.table import Block

VALUE_OPTIONS = {
    "exposure": "exposure_column",
    "trials": "trials_column",
    "censored": "censored_column",
    "sample_weight": "weight_column",
    "gradients": "gradient_column",
}
"""For each keyword of `GP.fit`, the option that names its column, or one for each target or input."""
SIZES = "exposure", "trials"
"""The keywords that say what a count is out of. A prediction takes them too."""
NEEDED_TO_SCORE = *SIZES, "censored"

ValueColumns = tuple[tuple[str, str], ...]
"""Pairs of a keyword and a column's name."""
ValuePositions = Mapping[str, Sequence[int]]
RowValues = Mapping[str, np.ndarray]
"""By keyword, rows x its columns."""
Classes = tuple[str | float, ...]


def named_by(options: Any) -> ValueColumns:
    """What a command's arguments or a config's data section name."""
    given = {keyword: getattr(options, option, None) or () for keyword, option in VALUE_OPTIONS.items()}
    return tuple((keyword, name) for keyword, names in given.items() for name in names)


def positions_of(columns: ValueColumns, find: Callable[[str], int]) -> ValuePositions:
    positions: dict[str, list[int]] = {}
    for keyword, name in columns:
        positions.setdefault(keyword, []).append(find(name))
    return positions


def rates(y: np.ndarray, values: RowValues) -> np.ndarray:
    """Counts over their exposure or their trials. Other targets stay as they are."""
    return y / next((values[keyword] for keyword in SIZES if keyword in values), 1)


def find_classes(reader: CellReader, block: Block, targets: Sequence[int]) -> Classes:
    """The targets' two labels, sorted. Empty if they are 0 and 1, or any other count of different numbers."""
    if all(reader.kind(block, position) != "words" for position in targets):
        numbers = np.concatenate([reader.values(block, position) for position in targets])
        found = np.unique(numbers[~np.isnan(numbers)]).tolist()
        return tuple(found) if len(found) == 2 and found != [0, 1] else ()
    labels = sorted({label for position in targets for label in reader.labels(block, position)} - {""})
    if len(labels) != 2:
        name = reader.table.names[targets[0]]
        raise InputError(
            f"{reader.table.path}: {name!r} needs two labels, but has {len(labels)}, such as {labels[:5]}."
        )
    return tuple(labels)


def read_target(reader: CellReader, block: Block, position: int, classes: Classes) -> np.ndarray:
    """Its numbers; or 0 and 1 for the two `classes`, if there are any. A gap is NaN."""
    if not classes:
        return reader.values(block, position)
    if isinstance(classes[0], str):
        cells = np.array(reader.labels(block, position, list(map(str, classes))), dtype=object)
        gaps = cells == ""
    else:
        cells = reader.values(block, position)
        gaps = np.isnan(cells)
    unknown = ~gaps & (cells != classes[0]) & (cells != classes[1])
    if unknown.any():
        row = int(unknown.argmax())
        problem = f"{cells.tolist()[row]!r} is neither {classes[0]!r} nor {classes[1]!r}."
        raise reader.table.bad_cell(block, row, position, problem)
    return np.where(gaps, np.nan, cells == classes[1])
