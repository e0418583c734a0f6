"""What people write for a missing value, in lower case, and for a category."""

import re
import unicodedata

MISSING_MARKS = frozenset({"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "-nan", "nat", "null", "\\n", "?"})
# Among categories these can be real values.
MISSING_NUMBER_MARKS = MISSING_MARKS | {"none", "missing", "-", "--", "–", "—", "."}
# What fills the width of an empty field. Under a header it may be a rule, so it counts only in the rows of data.
FILLERS = frozenset(sign * width for sign in "-–—*._" for width in range(1, 17))

_FLAGGED = re.compile(r"(?:[<>]=?|[≤≥~≈])?\s*(?P<number>[-+−]?[.,]?\d[\d.,eE+-]*)\s*[*#†‡]{0,3}")
FLAG_SIGNS = re.compile(r"[<>≤≥~≈*#†‡]")
LIMIT_SIGNS = tuple("<>≤≥")


def without_flag(cell: str) -> str:
    """The number in 14.2*, which points to a note, or in <0.01, which gives a limit. Any other cell as it is."""
    match = _FLAGGED.fullmatch(cell.strip()) if FLAG_SIGNS.search(cell) else None
    return match["number"] if match else cell


def label_of(cell: str, marks: frozenset[str] = MISSING_MARKS) -> str | None:
    """The name of a category, the same from a file and from a data frame; None if it is missing."""
    label = re.sub(r"^(-?\d+)\.0$", r"\1", " ".join(unicodedata.normalize("NFC", cell).split()))
    # Na is sodium, and NA is missing.
    return None if label.casefold() in marks and label != "Na" else label
