"""The rows that a latent posterior is given, as they come and go."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from torchgp.errors import MemoryLimitError, Option
from torchgp.runtime.memory import format_bytes
from torchgp.runtime.progress import warn
from torchgp.serving.prior import Prior
from torchgp.serving.rows import Rows, loops
from torchgp.serving.solution import Answer, Coefficients, Solution, factorize

# More rows than this, and than this share of all, come or go sooner by a new factorisation.
_FEW_CHANGES = 8
_SHARE_OF_CHANGES = 0.02
_SPARE_ROWS = 256


class Window(ABC):
    """Each row of the user's stands for `kinds` latent rows, in order.

    Attributes:
        averages: Whether the prior mean is the average of the targets, of each kind, that are held.
        centres: (kinds, T), how far that average has moved from the prior's offset.
    """

    batch = 32
    """The most rows of the user's to ask about at once."""

    def __init__(self, prior: Prior, kinds: int, averages: bool) -> None:
        self.prior = prior
        self.kinds = kinds
        self.averages = averages
        self.centres = np.zeros((kinds, prior.mean.shape[1]))

    def ask(self, x: np.ndarray, with_variance: bool) -> Answer:
        """At the latent rows `x`. The mean leaves out the `centres`."""
        described = self.prior.describe(x)
        return Answer(self.prior, self._solution(described, with_variance), described, with_variance)

    def require_room(self, count: int) -> None:  # noqa: B027
        """Refuse so many more rows, if they would not fit."""

    @abstractmethod
    def _solution(self, described: np.ndarray, with_variance: bool) -> Solution: ...

    @abstractmethod
    def advance(self, new: np.ndarray, oldest: float) -> str:
        """Take the `new` rows (m, fields), and forget the others of an age below `oldest`. Returns any warning."""

    def _recentre(self, sums: np.ndarray) -> None:
        """From the sums (kinds, 1 + T) of the rows' shares. A kind that has no rows is back at the prior's offset."""
        self.centres = sums[:, 1:] / np.maximum(sums[:, :1], 1e-300)

    def _centres_of(self, rows: Rows) -> np.ndarray:
        """(T, count), or (T, 1) for them all."""
        return self.centres.T if self.kinds == 1 else self.centres[rows.held[self.prior.fields.kind].astype(int)].T


class _AllRows(Window):
    """One solution, given every row that is held."""

    solution: Solution

    def __init__(self, prior: Prior, kinds: int, averages: bool, rows: np.ndarray) -> None:
        super().__init__(prior, kinds, averages)
        self.rows = Rows.of(rows)

    def _solution(self, described: np.ndarray, with_variance: bool) -> Solution:
        return self.solution

    @abstractmethod
    def solve(self, moved: bool) -> None:
        """Set the `solution`. The rows have `moved` if they are no longer those of the posterior."""

    def _follow_average(self, moved: bool) -> None:
        if self.averages and moved:
            fields = self.prior.fields
            held = self.rows.held
            self._recentre((held[fields.kind] == np.arange(self.kinds)[:, None]) @ held[fields.shares].T)


class InWeightSpace(_AllRows):
    """For a prior with no kernel beside its features. Only their coefficients are fitted, at O(n k²)."""

    def advance(self, new: np.ndarray, oldest: float) -> str:
        self.rows.drop_before(self.prior.fields.age, oldest)
        self.rows.append(new)
        self.solve(moved=True)
        return ""

    def solve(self, moved: bool) -> None:
        fields = self.prior.fields
        self._follow_average(moved)
        held = self.rows.held
        deviations = np.sqrt(held[fields.noise])
        targets = (held[fields.offset] - self._centres_of(self.rows)) / deviations
        coefficients = Coefficients.fit(self.prior.mean, self.prior.precision, targets, held[fields.basis] / deviations)
        no_basis = np.zeros((len(coefficients.mean), 0))
        self.solution = Solution(Rows(fields.size, 0), targets[:, :0], coefficients, np.zeros((0, 0)), no_basis)


class Factorized(_AllRows):
    """A dense Cholesky factor, which takes a row or loses the oldest in O(n²). The weights are solved for afresh.

    If the factor would not fit in `budget` bytes, there is none, and `solution` must be given its weights.

    Args:
        most: The rows that it will ever hold, if they are bounded.
    """

    def __init__(
        self, prior: Prior, kinds: int, averages: bool, rows: np.ndarray, jitter: float, budget: int, most: int | None
    ) -> None:
        super().__init__(prior, kinds, averages, rows)
        self.jitter = jitter
        self._budget = budget
        self._most = most
        self._upper = np.zeros((0, 0))
        self.has_factor = self._fits(len(rows))
        if most is not None:
            self._require_fit(most)
        warning = self._factorize() if self.has_factor else ""
        if warning:
            warn(warning)

    def _fits(self, rows: int) -> bool:
        """A new factor is made beside the old one."""
        return 16 * rows**2 <= self._budget

    def _require_fit(self, rows: int) -> None:
        if not self._fits(rows):
            raise MemoryLimitError(
                f"Exact variances and updates on {rows:,} rows need {format_bytes(16 * rows**2)}, but "
                f"{format_bytes(self._budget)} are available. Give compile neighbours or fewer max_rows, or raise "
                f"{Option('memory_limit')}."
            )

    def _solution(self, described: np.ndarray, with_variance: bool) -> Solution:
        if with_variance and not self.has_factor:
            self._require_fit(self.rows.count)
        return self.solution

    def require_room(self, count: int) -> None:
        self._require_fit(self._most or self.rows.count + count)

    def _with_room(self, upper: np.ndarray, size: int) -> np.ndarray:
        """`upper`'s first `size` rows and columns, in a matrix that can take all the rows and some more."""
        target = self._upper
        if len(target) < max(self.rows.count, self._most or 0):
            room = self._most or self.rows.count + max(_SPARE_ROWS, self.rows.count // 8)
            target = np.zeros((room, room))
        if target is not upper:
            target[:size, :size] = upper[:size, :size]
        return target

    def _factorize(self) -> str:
        """Returns any warning."""
        upper, self.jitter, warning = factorize(self.prior, self.rows, self.jitter)
        self._upper = self._with_room(upper, len(upper))
        return warning

    def _update(self, new: np.ndarray, dropped: int) -> bool:
        """Bring the factor up to date with the rows. Returns whether it is sound."""
        fields = self.prior.fields
        kept = self.rows.count - len(new)
        for size in range(kept + dropped, kept, -1):
            loops().drop_first(self._upper, size)
        self._upper = self._with_room(self._upper, kept)
        for place, row in enumerate(new):
            cross = self.prior.covariance.entries(row[None], self.rows, kept + place)
            loops().forward(self._upper, cross)
            diagonal = (row[fields.variance] + row[fields.noise]) * (1 + self.jitter)
            if not loops().extend(self._upper, cross[0], diagonal):
                return False
        return True

    def advance(self, new: np.ndarray, oldest: float) -> str:
        jitter = self.jitter
        dropped = self.rows.drop_before(self.prior.fields.age, oldest)
        self.rows.append(new)
        are_few = dropped + len(new) <= _FEW_CHANGES + _SHARE_OF_CHANGES * self.rows.count
        if not (are_few and self._update(new, dropped)):
            self._factorize()
        self.solve(moved=True)
        missed = self.solution.missed_rows(self.prior, self.jitter)
        if missed or self.jitter == jitter:
            return missed
        return f"With the new rows the covariance is singular to rounding, so {self.jitter:g} of its diagonal is added."

    def solve(self, moved: bool) -> None:
        self._follow_average(moved)
        self.solution = Solution.of(self.prior, self.rows, self._upper, self._centres_of(self.rows))


class Stratum(NamedTuple):
    """Some `rows` of one `kind`, of which each answer takes the nearest `neighbours`."""

    rows: Rows
    kind: int
    neighbours: int


class Nearest(Window):
    """Each answer is the exact posterior given some rows of each stratum, and these `coefficients` of the trend.

    It can `advance` if each kind is one stratum.
    """

    batch = 1

    def __init__(self, prior: Prior, averages: bool, strata: list[Stratum], coefficients: Coefficients) -> None:
        super().__init__(prior, strata[-1].kind + 1, averages)
        self._strata = strata
        self._coefficients = coefficients
        self._sums = np.array([stratum.rows.held[prior.fields.shares].sum(1) for stratum in strata])

    def advance(self, new: np.ndarray, oldest: float) -> str:
        fields = self.prior.fields
        for stratum in self._strata:
            rows = stratum.rows
            of_kind = new if self.kinds == 1 else new[new[:, fields.kind] == stratum.kind]
            if rows.drop_before(fields.age, oldest):  # Subtracting would leave a trace of a large target.
                self._sums[stratum.kind] = rows.held[fields.shares].sum(1)
            self._sums[stratum.kind] += of_kind[:, fields.shares].sum(0)
            rows.append(of_kind)
        if self.averages:
            self._recentre(self._sums)
        return ""

    def _search(self, stratum: Stratum, row: np.ndarray) -> np.ndarray:
        """Columns of the stratum's table. A kernel that has no coordinates goes by its absolute correlation."""
        fields = self.prior.fields
        rows = stratum.rows
        query = row[fields.search]
        if len(query):
            stop = rows.start + rows.count
            return loops().nearest(rows.table, fields.search.start, rows.start, stop, query, stratum.neighbours)
        cross = self.prior.covariance.entries(row[None], rows, rows.count)[0]
        closeness = np.abs(cross) / np.sqrt(np.maximum(rows.held[fields.variance], 1e-300))
        return rows.start + closeness.argsort(kind="stable")[-stratum.neighbours :]

    def _solution(self, described: np.ndarray, with_variance: bool) -> Solution:
        found = [self._search(stratum, described[stratum.kind]) for stratum in self._strata]
        rows = Rows(self.prior.fields.size, sum(map(len, found)))
        for stratum, columns in zip(self._strata, found, strict=True):
            loops().gather(stratum.rows.table, columns, rows.table, rows.count)
            rows.count += len(columns)
        factor = factorize(self.prior, rows, 0.0)
        solution = Solution.of(self.prior, rows, factor.upper, self._centres_of(rows), self._coefficients)
        warning = factor.warning or solution.missed_rows(self.prior, factor.jitter)
        if warning:
            warn(warning)
        return solution
