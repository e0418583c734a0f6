"""The candidates for a table, and when each is tried. docs/reference-auto.md lists them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchgp.automatic.kernels import WIDE, Kernels
from torchgp.automatic.table import SMALL_COUNT, Table
from torchgp.data.targets import fences, target_range, target_variance
from torchgp.gp import GP
from torchgp.likelihoods import Binomial, NegativeBinomial
from torchgp.noise import StudentT, Varying
from torchgp.parameters import snapshot
from torchgp.transforms import BoxCox, SinhArcsinh, Transform

DEFAULT = "default"
LINEAR = "linear"
HEAVY_TAILS = "smooth + steps, heavy tails"

_CORRELATED_TARGETS = 8000
_DENSE_LINEAR_ROWS = 3000
_SEARCHED_CELLS = 20_000
_ROTATED_ROWS = 100
_VARYING_SIZE_ROWS = 300
_LARGE_ROWS = 10_000
# A network is tried only where the default leaves under this share of the variance unexplained.
_NETWORK_NOISE = 0.05
# A transform would make a spike of a value that this share of the targets have.
_COMMON_VALUE = 0.15
_FEW_VALUES = 25
# In standard errors. A needless candidate only costs time, so little evidence will do.
_EVIDENT = 2.5
_HEAVY_KURTOSIS = 5.0


@dataclass(frozen=True)
class Recipe:
    """How a candidate is made.

    Attributes:
        searched: Whether it starts by the search and descent of `fit`. The others take a set number of steps.
        effort: A factor on those steps.
        joint: Whether it is one model of all outputs, however unlike they are.
        source: The candidate whose trained model it takes, in place of building and training its own.
    """

    name: str
    build: Callable[[Kernels], GP]
    searched: bool = False
    effort: float = 1.0
    joint: bool = False
    source: str | None = None


class Signs(NamedTuple):
    """What the default's leave-one-out errors show.

    Attributes:
        uneven: Whether they are skewed, or their size goes with the mean or with a feature.
        unexplained: The mean square of its errors at held-out rows, over the targets' variance.
    """

    uneven: bool = True
    skewed: bool = True
    heavy_tailed: bool = True
    unexplained: float = 1.0

    @classmethod
    def of(cls, x: Tensor, y: Tensor, means: Tensor, is_large: bool) -> "Signs":
        """From some rows of one output. On a large table heavy tails take many solves, and must be worth them."""
        errors = y - means
        z = (errors - errors.mean()) / errors.std().clamp(min=1e-300)
        root = len(z) ** 0.5
        drivers = _standard_ranks(torch.column_stack([means, x]))
        correlations = _standard_ranks(z.abs()[:, None]).T @ drivers / len(z)
        is_skewed = z.pow(3).mean().abs() * root / 6**0.5 > _EVIDENT
        # Noise that grows with the mean would pass for heavy tails.
        parts = errors[means.argsort()].tensor_split(min(4, 1 + len(z) // 40))
        local = torch.cat([part / part.abs().median().clamp(min=1e-150) for part in parts])
        kurtosis = (local.pow(4).mean() / local.square().mean().square()).minimum(z.pow(4).mean())
        return cls(
            uneven=bool(is_skewed or correlations.abs().max() * root > _EVIDENT),
            skewed=bool(is_skewed),
            heavy_tailed=bool(kurtosis > _HEAVY_KURTOSIS * (2 if is_large else 1)),
        )


def _standard_ranks(values: Tensor) -> Tensor:
    ordered = values.T.sort().values.contiguous()
    sides = (torch.searchsorted(ordered, values.T.contiguous(), right=right) for right in (False, True))
    ranks = torch.add(*sides).T.double()
    return (ranks - ranks.mean(0)) / ranks.std(0).clamp(min=1e-300)


def first_recipes(table: Table) -> list[Recipe]:
    """They are tried on every table."""
    with_effects = table.rows <= _DENSE_LINEAR_ROWS
    # A search costs a likelihood for each lengthscale.
    searched = len(table.measured) * table.rows <= _SEARCHED_CELLS or len(table.measured) <= WIDE
    recipes = [Recipe(DEFAULT, lambda kernels: GP(kernels.plain()), searched)]
    if all(len(output.y.unique()) > 1 for output in table.counted.each_output()):
        recipes.append(Recipe(LINEAR, lambda kernels: GP(kernels.straight(with_effects)), effort=0.6))
    return recipes


def further_recipes(table: Table, signs: Signs) -> list[Recipe]:
    """The most promising first."""
    dataset = table.counted
    if not table.measured or len(first_recipes(table)) == 1:
        return []
    rows = table.rows
    features = len(table.measured)
    is_single = len(dataset.outputs) == 1
    varying = rows >= _VARYING_SIZE_ROWS
    with_effects = rows <= _DENSE_LINEAR_ROWS
    support = table.support
    has_gross_targets = (dataset.y - dataset.y.clamp(*fences(dataset.y))).nan_to_num().any()
    is_uneven = signs.uneven and len(dataset.y.nan_to_num().unique()) > _FEW_VALUES

    def uneven(kernels: Kernels) -> dict[str, Any]:
        """Noise is a function of every feature, which is too many on a wide table."""
        if not is_uneven:
            return {}
        noise = Varying(hidden=[16] if varying else []) if dataset.x.shape[1] <= WIDE else None
        return {"noise": noise, "transform": _transform_for(table, kernels.dataset.outputs)}

    recipes = []
    # On a large table a model of counts takes many solves, which only small counts repay.
    with_counts = support.whole and (rows < _LARGE_ROWS or dataset.y.nanmedian() <= SMALL_COUNT)
    if with_counts:
        kind = NegativeBinomial if support.highest is None else Binomial
        link = "counts" if support.highest is None else "0 and 1"

        def line(kernels: Kernels) -> GP:
            return GP(kernels.straight(with_effects), likelihood=kind())

        recipes.append(Recipe(f"linear, {link}", line, effort=0.5))
        recipes.append(Recipe(f"smooth + steps, {link}", lambda kernels: GP(kernels.steps(False), likelihood=kind())))
    if is_single and (has_gross_targets or (signs.heavy_tailed and support.lowest is None)):
        recipes.append(Recipe(HEAVY_TAILS, lambda kernels: GP(kernels.steps(False), noise=StudentT())))
        if signs.skewed and not has_gross_targets:
            recipes.append(Recipe("smooth + steps, two populations", _with_gaussian_noise, source=HEAVY_TAILS))
    if not is_single and dataset.y.numel() <= _CORRELATED_TARGETS:
        recipes.append(Recipe("correlated outputs", _correlated, searched=True, joint=True))
    recipes.append(Recipe("smooth + steps", lambda kernels: GP(kernels.steps(False))))
    if is_uneven and not with_counts:
        recipes.append(Recipe("smooth + steps, uneven", lambda kernels: GP(kernels.steps(varying), **uneven(kernels))))
    if features > 1 and rows >= _ROTATED_ROWS:

        def rotated(kernels: Kernels) -> GP:
            return GP(kernels.rotated(varying, with_effects), **uneven(kernels))

        recipes.append(Recipe("rotated + rough", rotated))
    if 2 < features <= WIDE and rows >= _LARGE_ROWS and signs.unexplained < _NETWORK_NOISE:
        recipes.append(Recipe("network + rough", lambda kernels: GP(kernels.network(), noise=Varying()), effort=2.5))
    return recipes


@torch.no_grad()
def _with_gaussian_noise(kernels: Kernels) -> GP:
    """Heavy tails learn the kernel from the main population. Gaussian noise lets the other one count in the mean."""
    assert kernels.source is not None
    gp = snapshot(kernels.source.gp)
    errors = kernels.dataset.y[:, 0] - kernels.source.mean(kernels.dataset.x)
    gp.noise = None
    gp.noise_variance = gp.noise_variance + (errors - errors.nanmean()).square().nanmean()
    return gp


def _correlated(kernels: Kernels) -> GP:
    """The spreads stay apart from the covariance, since added variances are measured beside them."""
    spreads = target_variance(kernels.dataset.y).sqrt()
    is_unweighted = kernels.table.dataset.sample_weight is None  # Correlated noise takes no weights.
    return GP(
        kernels.plain(), output_scale=spreads / spreads[0], output_covariance=True, noise_correlation=is_unweighted
    )


def _transform_for(table: Table, outputs: list[int]) -> Transform | None:
    """It is straight beyond the targets, so that no mean is wild, and so that `update` takes any number."""
    for output in table.counted.columns(outputs).each_output():
        if output.y.unique(return_counts=True)[1].max() > max(2, _COMMON_VALUE * len(output.y)):
            return None
    low, high = (end.squeeze() for end in target_range(table.counted.columns(outputs).y))
    if (low > 0).all():
        return BoxCox(straight_below=low / 2, straight_above=high)
    return SinhArcsinh(straight_below=low, straight_above=high)
