"""The terms of a series' model, and the priors of their variances. docs/reference-forecasts.md describes them.

Each term has a fixed shape, and only its variance is learnt. A ladder of ranges does the work of one learnt range.
"""

import functools
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch

from torchgp import kernels as K
from torchgp.forecasting.series import Covariate, Series


class Share(NamedTuple):
    """The prior of a term's variance: the log of the share of the series that it explains is N(mean, std²).

    There are two such shares: of the series' variance, and of its changes from row to row. `of_variance` weighs the
    first one's logarithm, and the rest of 1 the second's.
    """

    mean: float
    std: float
    of_variance: float


# Set on the training parts of M3 monthly, tourism monthly and M4 hourly, by forecasts of their last horizon.
SHARES = {
    "line": Share(-3.5, 1.0, 0.95),
    "curve": Share(-3.2, 1.4, 0.9),
    "trend": Share(-5.1, 1.5, 1.0),
    "swings": Share(-5.2, 1.7, 0.75),
    "ripples": Share(-4.8, 1.8, 0.35),
    "random walk": Share(-2.2, 2.0, 0.35),
    "quick changes": Share(-3.4, 1.8, 0.3),
    "shape": Share(-3.8, 1.6, 0.5),
    "wave": Share(-5.0, 1.5, 0.7),
    "drifting shape": Share(-4.5, 1.4, 0.3),
    "drifting wave": Share(-6.1, 1.8, 0.5),
    "passing wave": Share(-4.8, 1.4, 0.3),
    "further shape": Share(-3.0, 2.1, 0.4),
    "further wave": Share(-4.0, 2.5, 0.4),
    "noise": Share(-2.4, 1.4, 0.05),
    "local noise": Share(-3.5, 1.8, 0.05),
    # Those series have no covariates. These priors are wide, so that the data decide.
    "effect": Share(-3.5, 2.5, 0.5),
    "detail of an effect": Share(-6.0, 2.5, 0.5),
}

NEXT_TO_NOTHING = Share(-7.0, 0.5, 0.0)
WALK_SHARES = {
    "line": Share(0.0, 1.0, 1.0),
    "random walk": Share(0.0, 1.0, 0.0),
    **dict.fromkeys(["swings", "ripples", "quick changes", "noise", "local noise"], NEXT_TO_NOTHING),
}
"""In place of those above, for a level that never comes back. Terms that do would take a part of its steps."""

WALK_SPANS = 5
"""The random walk is a Matern ½ of this range. Its moves over one span have about 2 / WALK_SPANS of its variance."""

_MOST_DETAILED_COVARIATES = 10
_MOST_FLAGS = 3
_FEWEST_VALUES_FOR_A_CURVE = 6


class Factor(NamedTuple):
    """A kernel's class and keywords, without its variance. None of them trains."""

    kind: type[K.Kernel]
    options: tuple[tuple[str, Any], ...]
    fixed: tuple[str, ...] = ()


@dataclass(frozen=True)
class Term:
    """A product of `factors`, of which the first has the variance."""

    name: str
    share: Share
    factors: tuple[Factor, ...]

    def kernel(self, variance: float, prior: Any = None) -> K.Kernel:
        first, *others = self.factors
        kernels = [first.kind(**dict(first.options), fixed=first.fixed, variance=variance, priors={"variance": prior})]
        for factor in others:
            options: dict[str, Any] = {"variance": 1.0} | dict(factor.options)
            kernels.append(factor.kind(**options, fixed=[*factor.fixed, "variance"]))
        return functools.reduce(operator.mul, kernels)

    def unit_kernel(self) -> K.Kernel:
        """Series of one length share it, since building kernels takes longer than fitting them. Do not change it."""
        return _unit_kernel(self)


@functools.lru_cache(maxsize=1024)
def _unit_kernel(term: Term) -> K.Kernel:
    return term.kernel(1.0)


def terms_of(series: Series, periods: Sequence[float]) -> list[Term]:
    """All but the constant and the noise."""
    terms = _level_terms(series)
    for place, period in enumerate(periods):
        terms += _season_terms(series, period, periods[:place])
    return terms + _covariate_terms(series, periods)


def harmonics_shown(series: Series, period: float) -> int:
    """Higher ones would be aliases."""
    return max(1, round(period / series.step) // 2)


def _matern(series: Series, length: float, nu: float = 0.5) -> Factor:
    return Factor(K.Matern, (("lengthscale", length), ("nu", nu), ("columns", series.time)), ("lengthscale",))


def _harmonics(column: int, period: float, count: int, decay: float) -> Factor:
    options = ("period", period), ("count", count), ("decay", decay), ("columns", column)
    return Factor(K.Harmonics, options, ("period", "decay"))


def _linear(series: Series, columns: Sequence[int]) -> Factor:
    origin = series.x[:, list(columns)].mean(0)
    return Factor(K.Linear, (("columns", tuple(columns)), ("origin", tuple(origin.tolist()))))


def _level_terms(series: Series) -> list[Term]:
    def between(power: float) -> float:
        """From one step at 0 to the whole span at 1, evenly in the logarithm."""
        return series.step * (series.span / series.step) ** power

    factors = {
        "line": _linear(series, [series.time]),
        "curve": _matern(series, 2 * series.span, 2.5),
        "trend": _matern(series, between(0.85), 1.5),
        "swings": _matern(series, between(0.6), 1.5),
        "ripples": _matern(series, between(0.3), 1.5),
        "random walk": _matern(series, WALK_SPANS * series.span),
        "quick changes": _matern(series, 2 * series.step),
    }
    return [Term(name, SHARES[name], (factor,)) for name, factor in factors.items()]


def _season_terms(series: Series, period: float, earlier: Sequence[float]) -> list[Term]:
    """Each harmonic costs the state-space solver two states, so only the first season has every term."""

    def season(most_harmonics: int, decay: float, lasting_cycles: float) -> tuple[Factor, Factor]:
        count = min(most_harmonics, harmonics_shown(series, period))
        return _harmonics(series.time, period, count, decay), _matern(series, lasting_cycles * period)

    if earlier:
        # A week has to reshape each of its days.
        holds_few_cycles = any(round(period / other, 2) in range(2, 8) for other in earlier)
        shape = season(49, 0.5, 30) if holds_few_cycles else season(12, 2, 30)
        products = {"further shape": shape, "further wave": season(2, 3, 2)}
    else:
        products = {
            "shape": season(26, 1, 200),
            "wave": season(6, 4, 200),
            "drifting shape": season(12, 0.5, 10),
            "drifting wave": season(6, 4, 10),
            "passing wave": season(6, 3, 1.5),
        }
    return [Term(f"{name} of period {period:.6g}", SHARES[name], factors) for name, factors in products.items()]


def _covariate_terms(series: Series, periods: Sequence[float]) -> list[Term]:
    """The covariates that go most with y have terms of their own, and any others share one."""
    varying = [covariate for covariate in series.covariates if _varying_columns(series, covariate)]
    ranked = sorted(varying, key=lambda covariate: (not covariate.coded, -_correlation(series, covariate)))
    detailed = ranked[:_MOST_DETAILED_COVARIATES]
    terms = [term for covariate in varying if covariate in detailed for term in _effect_terms(series, covariate)]
    flags = [covariate for covariate in detailed if _value_count(series, covariate) == 2]
    if periods:
        terms += [_flag_season(series, covariate, periods[0]) for covariate in flags[:_MOST_FLAGS]]
    others = [column for covariate in ranked[len(detailed) :] for column in _varying_columns(series, covariate)]
    if others:
        slopes = _linear(series, others)
        variances = "variance", tuple((1 / series.x[:, others].var(0)).tolist())
        factors = Factor(K.Constant, ()), slopes._replace(options=(*slopes.options, variances))
        terms.append(Term("other covariates", SHARES["effect"], factors))
    return terms


def _effect_terms(series: Series, covariate: Covariate) -> list[Term]:
    name = covariate.name
    columns = _varying_columns(series, covariate)
    if covariate.coded:
        options = ("columns", tuple(columns)), ("rank", 0), ("shared", 0.0)
        return [Term(name, SHARES["effect"], (Factor(K.Categorical, options, ("shared",)),))]
    detail = SHARES["detail of an effect"]
    slope = _linear(series, columns)
    terms = [Term(name, SHARES["effect"], (slope,))]
    terms.append(Term(f"drift of {name}", detail, (slope, _matern(series, series.span))))
    values = series.x[:, columns[0]]
    if len(values.unique()) >= _FEWEST_VALUES_FOR_A_CURVE:
        # A few waves that are longer than the range make a smooth curve, which has a state, and stays bounded.
        period = 3 * (values.max() - values.min()).item()
        terms.append(Term(f"curve of {name}", detail, (_harmonics(columns[0], period, 4, 2),)))
    return terms


def _flag_season(series: Series, flag: Covariate, period: float) -> Term:
    """A holiday changes the shape of its day."""
    shape = _harmonics(series.time, period, min(8, harmonics_shown(series, period)), 1)
    factors = shape, _linear(series, _varying_columns(series, flag))
    return Term(f"season of {flag.name}", SHARES["detail of an effect"], factors)


def _varying_columns(series: Series, covariate: Covariate) -> list[int]:
    return [column for column in covariate.columns if (series.x[:, column] != series.x[0, column]).any()]


def _value_count(series: Series, covariate: Covariate) -> int:
    if covariate.coded:
        return 0
    return max(len(series.x[:, column].unique()) for column in covariate.columns) + len(covariate.columns) - 1


def _correlation(series: Series, covariate: Covariate) -> float:
    values = torch.cat([series.y[None], series.x[:, _varying_columns(series, covariate)].T])
    return torch.corrcoef(values)[0, 1:].nan_to_num().abs().max().item()
