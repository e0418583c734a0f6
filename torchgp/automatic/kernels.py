"""The kernels of the candidates, with their starting values."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchgp import kernels as K
from torchgp.automatic.table import Table
from torchgp.data.dataset import Dataset
from torchgp.gp import GP
from torchgp.kernels.formula import spread
from torchgp.parameters import hyperparameters_of
from torchgp.posterior.posterior import Posterior
from torchgp.priors import Normal
from torchgp.runtime.randomness import Random

WIDE = 40
"""Of more features, the rich candidates are linear in all but so many."""
_MOST_RANK = 8
_ALL_ROTATED_ROWS = 2000
# Two columns are close if their difference has under this share of the spread of either, and more than a rounding.
_CLOSE = 0.1
_ROUNDING = 1e-6
_MOST_DIFFERENCES = 4
_COMPARED_ROWS = 400
_MOST_GROUP_SLOPES = 6
# In the logarithm of a slope's variance.
_SLOPES_APART = 2.0


@dataclass(frozen=True)
class _ScaledNormal:
    scale: Tensor

    def log_prob(self, value: Tensor) -> Tensor:
        return -(value / self.scale.to(value.device)).square() / 2


@dataclass(frozen=True)
class _Alike:
    """Each column's share of a linear term is log-normal about a common one, which lies between ridge and ARD."""

    spreads: Tensor

    def log_prob(self, value: Tensor) -> Tensor:
        logs = (value * self.spreads.to(value.device).square()).log()
        return -((logs - logs.mean()) / _SLOPES_APART).square() / 2


@dataclass(frozen=True)
class Kernels:
    """Kernels for these training rows. `default` and `linear` are those candidates, if they have trained.

    `source` is a recipe's source, given these rows.
    """

    table: Table
    dataset: Dataset
    seed: int
    default: GP | None = None
    linear: GP | None = None
    source: Posterior | None = None

    def plain(self) -> K.Kernel:
        """That of `GP()`, with a factor for each code."""
        factors = [K.Categorical(rank=0, columns=code) for code in self.table.codes]
        if not factors:
            return K.Matern()
        return K.Product([K.Matern(columns=self.table.measured), *factors] if self.table.measured else factors)

    def straight(self, with_effects: bool) -> K.Kernel:
        terms = [self._line(self._inputs)] if self._inputs else []
        return K.Sum([*terms, *(self._effects() if with_effects or not terms else [])])

    def steps(self, varying: bool) -> K.Kernel:
        is_rotated = self.table.rows >= _ALL_ROTATED_ROWS and len(self.curved) > 1
        smooth = K.Matern(nu=1.5, rank=self._rank) if is_rotated else K.Matern()
        return self._rich([smooth, K.Manhattan()], varying, with_effects=True)

    def rotated(self, varying: bool, with_effects: bool) -> K.Kernel:
        return self._rich([K.Matern(rank=self._rank), K.Matern(nu=0.5)], varying, with_effects)

    def network(self) -> K.Kernel:
        deep = K.Warped(K.Matern(), K.MLP(len(self.curved), hidden=[128], seed=self.seed))
        return K.Sum([_with_varying_size(deep), _with_varying_size(K.Matern(nu=0.5))], columns=self.curved)

    def _rich(self, terms: list[K.Kernel], varying: bool, with_effects: bool) -> K.Kernel:
        """A sum on warped columns. Its line carries a trend on beyond the rows.

        The line sees no difference of columns, which a gap or a typo in one of them would take far out of range.
        """
        curved = [_with_varying_size(K.Sum(terms))] if varying else terms
        inner = K.Sum([*curved, self._line(self.curved, places=list(range(len(self.curved))))])
        warped: K.Kernel
        if self._close_pairs:
            warped = K.Warped(K.ColumnWarp(inner, continued=True), _fixed_map(self._widening), columns=self.curved)
        else:
            warped = K.ColumnWarp(inner, columns=self.curved, continued=True)
        others = [column for column in self._inputs if column not in self.curved]
        return K.Sum([warped, *([self._line(others)] if others else []), *(self._effects() if with_effects else [])])

    def _line(self, columns: list[int], places: list[int] | None = None) -> K.Linear:
        """Inside a kernel that has chosen the `columns`, they are at these `places`."""
        return K.Linear(origin=self.dataset.x[:, columns].mean(0), columns=places or columns)

    def _effects(self) -> list[K.Kernel]:
        """A level for each code, a random walk in time, and what each group has of its own."""
        table = self.table
        terms: list[K.Kernel] = [_same(code) for code in table.codes if [code] != table.group]
        if table.time:
            terms.append(K.Matern(nu=0.5, columns=table.time))
        if not table.group:
            return terms
        within: list[K.Kernel] = [K.Constant()]
        if table.time:
            # Lines through either end of the times let a group's level and slope be correlated either way.
            ends = self.dataset.x[:, table.time].aminmax(dim=0)
            within += [K.Linear(origin=end, columns=table.time) for end in ends]
            within.append(K.Matern(nu=1.5, columns=table.time))
        elif 0 < len(self._varying_within_groups) <= _MOST_GROUP_SLOPES:
            within.append(self._line(self._varying_within_groups))
        return [*terms, K.Product([K.Sum(within), _same(table.group)])]

    @cached_property
    def _inputs(self) -> list[int]:
        """The measured features, less a number that only names a group."""
        table = self.table
        is_name = len(table.group) == 1 and len(table.measured) > 1
        return [column for column in table.measured if not (is_name and [column] == table.group)]

    @cached_property
    def _varying_within_groups(self) -> list[int]:
        x = self.dataset.x
        groups = x[:, self.table.group].unique(dim=0, return_inverse=True)[1]
        one_row_each = torch.zeros_like(x).index_copy(0, groups, x)
        varies = (x != one_row_each[groups]).any(0).tolist()
        return [column for column in self._inputs if varies[column]]

    @cached_property
    def curved(self) -> list[int]:
        """The features that the nonlinear terms see: all, or those that the default or the line leans on most."""
        if len(self._inputs) <= WIDE:
            return self._inputs
        spreads = _spreads(self.dataset.x[:, self._inputs])
        sizes = [spreads / self._found_lengthscales(self._inputs)]
        if self.linear is not None:
            sizes.append(spreads * _first(self.linear, K.Linear).variance.detach().sqrt())
        varies = self.dataset.x[:, self._inputs].std(0) > 0
        ranks = torch.stack([(-size * varies).argsort().argsort() for size in sizes]).amin(0)
        return sorted(self._inputs[place] for place in ranks.argsort(stable=True)[:WIDE].tolist())

    @property
    def _rank(self) -> int:
        return min(len(self.curved), _MOST_RANK)

    @cached_property
    def _close_pairs(self) -> list[list[int]]:
        """Places in `curved` of two columns that nearly coincide, as the start and the end of a trip do.

        Their difference is too small beside either for any lengthscale or loading to find it.
        """
        x = self.dataset.x[Random(self.seed, self.dataset.x.device).subset(len(self.dataset.x), _COMPARED_ROWS)]
        x = x[:, self.curved]
        pairs = torch.combinations(torch.arange(x.shape[1], device=x.device))
        if not len(pairs):
            return []
        shares = _middle_range(x[:, pairs[:, 0]] - x[:, pairs[:, 1]]) / _middle_range(x)[pairs].amin(1)
        is_close = (shares > _ROUNDING) & (shares < _CLOSE)
        most = min(_MOST_DIFFERENCES, WIDE - len(self.curved))
        return pairs[is_close][shares[is_close].argsort(stable=True)[:most]].tolist()

    @cached_property
    def _widening(self) -> Tensor:
        """The matrix that takes the `curved` features to themselves, and then the differences of `_close_pairs`."""
        identity = torch.eye(len(self.curved), dtype=self.dataset.x.dtype, device=self.dataset.x.device)
        differences = [identity[first] - identity[second] for first, second in self._close_pairs]
        return torch.column_stack([identity, *differences])

    def _found_lengthscales(self, columns: list[int]) -> Tensor:
        """The default's, or else the natural ones."""
        if self.default is None:
            return _spreads(self.dataset.x[:, columns]) * math.sqrt(len(columns))
        found = _first(self.default, K.Matern).lengthscale.detach().expand(len(self.table.measured))
        return found[[self.table.measured.index(column) for column in columns]]

    # Starting values, once the model has met the data.

    @torch.no_grad()
    def start(self, gp: GP) -> None:
        for part in gp.kernel.modules():
            if isinstance(part, K.Matern) and part.hyperparameters["lengthscale"].raw.numel() > WIDE:
                lengthscale = part.hyperparameters["lengthscale"]
                lengthscale.hints.natural = math.sqrt(2 * WIDE) * _spreads(self.dataset.x[:, self.table.measured])
                lengthscale.restart(lengthscale.hints.natural)
            elif isinstance(part, K.Linear):
                _start_line(part)
            elif isinstance(part, K.ColumnWarp):
                self._start_ranges(part)

    def _start_ranges(self, warp: K.ColumnWarp) -> None:
        """From the columns' spreads, and as far from there as the default found each column to matter."""
        spreads = _spreads(warp.new_inputs(self.dataset.x[:, self.curved] @ self._widening))
        count = len(spreads)
        smooth = 1.5 * math.sqrt(count) * spreads
        found = torch.cat([self._found_lengthscales(self.curved), smooth[len(self.curved) :]])
        relative = (found / smooth).clamp(1e-3, 4)
        for term in warp.kernel.modules():
            if not isinstance(term, K.Matern | K.Manhattan):
                continue
            lengthscale = term.hyperparameters["lengthscale"]
            if term.differentiability() > 0:
                lengthscale.hints.natural = smooth
                lengthscale.restart(smooth * relative.sqrt().minimum(2 * relative))
            else:
                natural = spreads * (count if isinstance(term, K.Manhattan) else math.sqrt(count))
                lengthscale.hints.natural = natural
                lengthscale.restart(natural * relative.clamp(min=0.05).sqrt())
            loadings = term._declared("loadings")
            if loadings is not None:
                unit = 1 / spreads[:, None] / math.sqrt(count)
                loadings.restart(0.3 * unit * Random(self.seed, spreads.device).normal(*loadings.raw.shape))
                loadings.unit = unit / 2
                loadings.default_prior = _ScaledNormal(0.35 * unit)


def _same(columns: int | Sequence[int]) -> K.Categorical:
    """1 for rows that agree in these columns, and otherwise next to 0. At exactly 0 it has no compiled loops."""
    return K.Categorical(rank=0, shared=1e-6, fixed=["shared"], columns=columns)


def _fixed_map(matrix: Tensor) -> K.MLP:
    """x @ matrix. Without hidden layers, a network is the sum of two linear maps over the root of its inputs' count."""
    inputs, outputs = matrix.shape
    weights = torch.cat([torch.zeros_like(matrix), math.sqrt(inputs) * matrix]).flatten()
    return K.MLP(outputs, hidden=[], weights=weights, centre=0.0, scale=1.0, fixed=["weights"])


def _with_varying_size(kernel: K.Kernel) -> K.Kernel:
    rescaled = K.Rescaled(kernel)
    hyperparameters_of(rescaled)["scale.weights"].default_prior = Normal(0.0, 0.5)
    return rescaled


def _start_line(line: K.Linear) -> None:
    variance = line.hyperparameters["variance"]
    rows = variance.hints.rows
    if rows is not None and rows.shape[1] > 1:
        spreads = _spreads(rows)
        total = line.unit_diagonal(rows).mean()
        variance.restart(total.where(total > 0, 1.0) / (rows.var(0) / spreads.square()).sum().clamp(min=1) / spreads**2)
        variance.default_prior = _Alike(spreads)


def _spreads(x: Tensor) -> Tensor:
    """A rare level's indicator counts as any other."""
    low, high = x.aminmax(dim=0)
    return spread(x).where(((x > low) & (x < high)).any(0) | (low == high), 0.7 * (high - low))


def _middle_range(x: Tensor) -> Tensor:
    """Between each column's quartiles."""
    return x.quantile(x.new_tensor([0.25, 0.75]), dim=0).diff(dim=0)[0]


def _first(gp: GP, kind: type[K.Kernel]) -> K.Kernel:
    return next(part for part in gp.kernel.modules() if isinstance(part, kind))
