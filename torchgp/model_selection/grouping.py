"""The columns that say which subject, station or batch a row belongs to. docs/reference-auto.md has the rules."""

import itertools
from dataclasses import dataclass

import numpy as np

from torchgp.model_selection.row_table import RowTable, labels_of
from torchgp.tables.suspects import words_of

_GROUP_WORDS = {"id", "uid", "subject", "subj", "patient", "participant", "person", "individual", "animal", "user"}
_GROUP_WORDS |= {"customer", "site", "station", "sensor", "device", "machine", "batch", "lot", "plot", "school"}
_GROUP_WORDS |= {"hospital", "clinic", "store", "firm", "household", "family", "cluster", "group", "series", "unit"}
_NUMBERING_WORDS = {"no", "nr", "num", "number", "code", "name", "key", "#"}

_FEWEST_GROUPS = 5
_FEWEST_UNNAMED_LEVELS = 10
_REPEATING_SHARE = 0.9
_MOST_PAIRED_COLUMNS = 12
# Two columns belong to a group if rows agree in both so many times as often as chance would have it. A correlation
# alone gives 1 / √(1 − r²), so columns that are more closely correlated than this are one quantity.
_AGREEMENT_BEYOND_CHANCE = 4.0
_ONE_QUANTITY = 0.95
# And of the rows that agree in the finer column, this share agree in the other.
_AGREEMENT_CARRIED = 0.25
# The share of the levels' variance that their neighbours must leave unexplained. It is 1 for arbitrary numbers.
_ROUGH_SHARE = 0.35
# The least share of the targets' remaining variance that those effects must have.
_EFFECT_SHARE = 0.15
_MOST_REGRESSORS = 50


@dataclass(frozen=True, eq=False)
class _Levels:
    """A partition of the rows, by their values in some `columns`."""

    columns: tuple[int, ...]
    labels: np.ndarray
    sizes: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, columns: tuple[int, ...]) -> "_Levels":
        labels = labels_of(values[:, column] for column in columns)
        return cls(columns, labels, np.bincount(labels))

    @property
    def agreement(self) -> float:
        """The probability that two different rows share a level."""
        count = len(self.labels)
        return float(np.sum(self.sizes * (self.sizes - 1.0)) / (count * (count - 1.0)))

    @property
    def could_be_groups(self) -> bool:
        """Several levels, none of which holds half the rows, and most rows have company."""
        half = len(self.labels) / 2
        return len(self.sizes) >= _FEWEST_GROUPS and self.sizes.max() < half < self.sizes[self.sizes > 1].sum()

    @property
    def nearly_all_repeat(self) -> bool:
        """Rounded measurements repeat too, but leave many rows alone in their tails."""
        return self.could_be_groups and self.sizes[self.sizes > 1].sum() >= _REPEATING_SHARE * len(self.labels)

    def means(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.labels, values) / self.sizes

    def variance_within(self, values: np.ndarray) -> float:
        deviations = values - self.means(values)[self.labels]
        return float(deviations @ deviations / (len(values) - len(self.sizes)))


def find_groups(table: RowTable, rows: np.ndarray, places: tuple[int, ...], times: list[int]) -> tuple[int, ...]:
    """The columns that together identify a group; none if the table has no groups.

    Args:
        rows: One of each set of copies.
        times: Columns that tell the time or the season. Rows share those without being a group.
    """
    values = table.values[rows]
    columns = [column for column in table.of_kind("number", "category") if column not in times]
    singles = [_Levels.of(values, (column,)) for column in columns]
    singles = [levels for levels in singles if levels.could_be_groups]
    numbers = [levels for levels in singles if table.kinds[levels.columns[0]] == "number"]
    texts = [levels for levels in singles if levels not in numbers]

    candidates = [levels for levels in singles if _is_named_a_group(table, levels.columns[0])]
    if places and (stations := _Levels.of(values, places)).nearly_all_repeat:
        candidates.append(stations)
    if not candidates and not singles:
        return ()
    residuals = None if table.y is None else _residuals(table, rows, table.y[rows])
    if not candidates:
        many = [levels for levels in numbers if len(levels.sizes) >= _FEWEST_UNNAMED_LEVELS]
        many = [levels for levels in many if levels.nearly_all_repeat]
        candidates = [levels for levels in texts if len(levels.sizes) >= _FEWEST_UNNAMED_LEVELS]
        candidates += _pairs_that_repeat_together(numbers, values)
        if residuals is not None and len(table.names) > 1:
            candidates += [levels for levels in many if _is_arbitrary(levels, values, residuals)]
    if not candidates:
        return _replicated_design(singles, values)
    if residuals is None:
        return max(candidates, key=lambda levels: len(levels.sizes)).columns
    return min(candidates, key=lambda levels: levels.variance_within(residuals)).columns


def _is_named_a_group(table: RowTable, column: int) -> bool:
    """`subject`, `pig_id` and `batch no` are; `unit price` and `lot area` are not."""
    words = [word for word in words_of(table.names[column]) if word not in _NUMBERING_WORDS]
    if not table.named or not words or np.any(np.nan_to_num(table.values[:, column]) % 1):
        return False
    return words[-1] in ("id", "uid") or words[0] == "id" or _GROUP_WORDS.issuperset(words)


def _pairs_that_repeat_together(numbers: list[_Levels], values: np.ndarray) -> list[_Levels]:
    """Such as a station's coordinates, or a subject's age and weight. A grid's columns combine freely instead."""
    finest = sorted(numbers, key=lambda levels: levels.agreement)[:_MOST_PAIRED_COLUMNS]
    pairs = []
    for first, second in itertools.combinations(finest, 2):
        both = _Levels.of(values, tuple(sorted(first.columns + second.columns)))
        least = first.agreement * max(_AGREEMENT_BEYOND_CHANCE * second.agreement, _AGREEMENT_CARRIED)
        if both.nearly_all_repeat and both.agreement >= least and not are_one_quantity(values[:, both.columns]):
            pairs.append(both)
    return pairs


def _replicated_design(singles: list[_Levels], values: np.ndarray) -> tuple[int, ...]:
    """All the columns, if whole rows of inputs are run again and again, among many settings that never occur."""
    if len(singles) < 3:
        return ()
    settings = _Levels.of(values, tuple(range(values.shape[1])))
    by_chance = np.prod([_Levels.of(values, (column,)).agreement for column in settings.columns])
    is_sparse = settings.agreement >= _AGREEMENT_BEYOND_CHANCE**2 * by_chance
    return settings.columns if settings.nearly_all_repeat and is_sparse else ()


def are_one_quantity(pair: np.ndarray) -> bool:
    """Whether two columns, (n, 2), rise and fall together, as a length and a weight do."""
    first, second = _standard_ranks(pair).T
    return bool(abs(np.mean(first * second)) > _ONE_QUANTITY)


def _is_arbitrary(levels: _Levels, values: np.ndarray, residuals: np.ndarray) -> bool:
    """Whether each value of a column has an effect of its own, of which the next values know nothing.

    That tells a subject's number from an age or a dose. Each level's mean is compared with the line through its two
    neighbours. The misses must exceed what noise explains, and be nearly as large as the effects themselves.
    """
    positions = values[np.unique(levels.labels, return_index=True)[1], levels.columns[0]]
    order = np.argsort(positions)[: np.isfinite(positions).sum()]
    steps = np.diff(positions[order])
    if np.any(positions[order] % 1) and np.allclose(steps, steps[0], rtol=0.01):  # An axis of a grid.
        return False
    means = levels.means(residuals)
    variances = np.maximum(levels.variance_within(residuals), levels.means(residuals**2) - means**2)
    noise = (variances / levels.sizes)[order]
    means = means[order]
    right = steps[:-1] / (steps[:-1] + steps[1:])
    left = 1 - right
    squared_misses = (means[1:-1] - left * means[:-2] - right * means[2:]) ** 2
    from_noise = noise[1:-1] + left**2 * noise[:-2] + right**2 * noise[2:]
    gains = 1 + left**2 + right**2
    rough_variance = np.average((squared_misses - from_noise) / gains, weights=levels.sizes[order][1:-1])
    least_variance = max(_ROUGH_SHARE * (means.var() - noise.mean()), _EFFECT_SHARE * residuals.var())
    # Noise alone puts 16% of the misses beyond √2 deviations. A count is not swayed by one step or kink.
    count = len(squared_misses)
    beyond_noise = np.sum(squared_misses > 2 * from_noise)
    is_significant = beyond_noise > 0.16 * count + 1.3 * np.sqrt(count)
    return bool(is_significant and rough_variance > least_variance)


def _residuals(table: RowTable, rows: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The fullest target, less its linear trend in the numeric columns. Ranks keep outliers and skew out of it."""
    target = _standard_ranks(y[:, [np.isnan(y).sum(axis=0).argmin()]])[:, 0]
    columns = table.of_kind("number", "date")[: min(_MOST_REGRESSORS, len(rows) // 5)]
    regressors = _standard_ranks(table.values[:, columns][rows])
    return target - regressors @ np.linalg.lstsq(regressors, target, rcond=None)[0]


def _standard_ranks(values: np.ndarray) -> np.ndarray:
    """Each column's ranks, with mean 0 and variance 1. A gap, and a constant column, are 0."""
    import pandas

    ranks = pandas.DataFrame(values).rank()
    return ((ranks - ranks.mean()) / ranks.std(ddof=0)).fillna(0.0).to_numpy(float)
