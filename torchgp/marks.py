"""What people write for a missing value, in lower case."""

MISSING_MARKS = frozenset({"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "-nan", "nat", "null", "\\n", "?"})
# Among categories these can be real values.
MISSING_NUMBER_MARKS = MISSING_MARKS | {"none", "missing", "-", "--", "–", "—", "."}
