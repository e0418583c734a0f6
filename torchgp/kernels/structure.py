"""Chooses the operator that shows a kernel's structure on given inputs. It runs at every training step."""

from typing import Any, NamedTuple

from torch import Tensor

from torchgp.kernels.base import Kernel
from torchgp.kernels.combinators.algebra import Power, Product, Sum
from torchgp.kernels.nonstationary.dot_product import Constant
from torchgp.kernels.stationary.periodic import Periodic
from torchgp.kernels.stationary.radial import Radial, SquaredExponential
from torchgp.operators.kronecker import KroneckerOperator, find_grid
from torchgp.operators.low_rank import FeatureMap, LowRankOperator
from torchgp.operators.pattern import Ball, Pattern, Support
from torchgp.operators.sparse import SparseOperator, Sparsity
from torchgp.operators.tiled import KernelOperator, Source
from torchgp.operators.toeplitz import ToeplitzOperator, find_lattice
from torchgp.parameters import snapshot

FEWEST_ROWS = 32
"""Below this, looking for structure takes longer than ignoring it."""
MOST_FEATURES = 4096
HIGHEST_DENSITY = 0.25


def operator_for(kernel: Kernel, x1: Tensor, x2: Tensor | None) -> KernelOperator:
    parameters = [parameter.to(x1.device) for parameter in kernel.parameters()]
    frozen, second = snapshot(kernel, x1.device), x1 if x2 is None else x2
    options: dict[str, Any] = {"source": Source(frozen), "symmetric": x2 is None}
    if len(x1) and len(second) >= FEWEST_ROWS and (found := _structure(frozen, x1, second)):
        return found[0](x1, second, *parameters, layout=found[1], **options)
    return KernelOperator(x1, second, *parameters, **options)


def _structure(kernel: Kernel, x1: Tensor, x2: Tensor) -> tuple[type[KernelOperator], Any] | None:
    """The first structure that applies, from the one that saves most."""
    columns = list(range(x2.shape[1]))
    count = kernel.feature_count(len(columns))
    if count is not None and count <= min(MOST_FEATURES, len(x2)):
        return LowRankOperator, FeatureMap(kernel, count)
    if kernel.takes_text:
        return None
    groups = _separate_columns(kernel, columns)
    if len(groups) > 1 and x1 is x2 and (grid := find_grid(kernel, x2, groups)):
        return KroneckerOperator, grid
    if sparsity := _sparsity(kernel, x1, x2):
        return SparseOperator, sparsity
    seen = [column for group in groups for column in group]
    if kernel.stationary and len(seen) == 1 and (lattice := find_lattice(x1, x2, seen[0])):
        return ToeplitzOperator, lattice
    return None


def _seen(kernel: Kernel, columns: list[int]) -> list[int]:
    """Which of the data's columns a kernel sees, if it is given these."""
    return [columns[position] for position in kernel.positions(len(columns))]


def _operands(kernel: Kernel) -> list[Kernel]:
    """A sum's terms, or a product's or a power's factors."""
    if type(kernel) is Power:
        return kernel.parts() * kernel.exponent
    return kernel.parts() if type(kernel) in (Sum, Product) else []


def _separate_columns(kernel: Kernel, columns: list[int]) -> list[list[int]]:
    """The columns that the kernel depends on, in the smallest groups over which it is a product."""
    seen, operands = _seen(kernel, columns), _operands(kernel)
    if type(kernel) is Constant:
        return []
    if type(kernel) is Periodic or (type(kernel) is SquaredExponential and kernel.axis_aligned):
        return [[column] for column in seen]
    if not operands:
        return [seen]
    groups: list[set[int]] = []
    for group in (group for operand in operands for group in _separate_columns(operand, seen)):
        linked = [other for other in groups if type(kernel) is Sum or other.intersection(group)]
        groups = [*(other for other in groups if other not in linked), set(group).union(*linked)]
    return sorted(sorted(group) for group in groups)


class _Split(NamedTuple):
    """A kernel as a compact part, which is zero outside `supports`, plus a part with features."""

    compact: Kernel | None
    supports: list[Support]
    low_rank: Kernel | None


def _sparsity(kernel: Kernel, x1: Tensor, x2: Tensor) -> Sparsity | None:
    if not any(isinstance(part, Radial) and part.compact for part in kernel.modules()):
        return None
    split = _split(kernel, list(range(x2.shape[1])))
    if split is None or split.compact is None:
        return None
    count = 0 if split.low_rank is None else split.low_rank.feature_count(x2.shape[1]) or 0
    pattern = Pattern(split.supports, x2)
    if count > min(MOST_FEATURES, len(x2)) or (density := pattern.density(x1)) > HIGHEST_DENSITY:
        return None
    low_rank = None if split.low_rank is None else FeatureMap(split.low_rank, count)
    return Sparsity(split.compact, low_rank, pattern, density)


def _split(kernel: Kernel, columns: list[int]) -> _Split | None:
    """None if a part is neither. The new kernels are made of the old one's parts, and share their hyperparameters."""
    if kernel.feature_count(len(columns)) is not None:
        return _Split(None, [], kernel)
    if isinstance(kernel, Radial) and kernel.compact:
        return _Split(kernel, [(Ball(kernel.unit_coordinates, _seen(kernel, columns)),)], None)
    operands = _operands(kernel)
    each = [_split(operand, _seen(kernel, columns)) for operand in operands]
    splits = [split for split in each if split is not None]
    tapers = [split.supports for split in splits if split.low_rank is None]
    if tapers and type(kernel) is not Sum:
        return _Split(kernel, _intersection(tapers), None)
    if not operands or len(splits) < len(operands):
        return None
    supports = [support for split in splits for support in split.supports]
    low_ranks = [split.low_rank for split in splits if split.low_rank is not None]
    if type(kernel) is Sum:
        terms = [split.compact for split in splits if split.compact is not None]
        return _Split(_like(kernel, Sum, terms), supports, _like(kernel, Sum, low_ranks))
    # Π kᵢ − Π lᵢ = Σᵢ l₁ ⋯ lᵢ₋₁ sᵢ kᵢ₊₁ ⋯, where kᵢ = sᵢ + lᵢ.
    terms = [
        Product([*low_ranks[:place], split.compact, *operands[place + 1 :]])
        for place, split in enumerate(splits)
        if split.compact is not None
    ]
    return _Split(_like(kernel, Sum, terms), supports, _like(kernel, Product, low_ranks))


def _intersection(unions: list[list[Support]]) -> list[Support]:
    """A product's support. A factor with several supports is used only where no factor has just one."""
    balls = [ball for union in unions if len(union) == 1 for ball in union[0]]
    return [tuple(ball for place, ball in enumerate(balls) if ball not in balls[:place])] if balls else unions[0]


def _like(model: Kernel, kind: type[Sum | Product], parts: list[Kernel]) -> Kernel | None:
    """A combination of `parts` that sees the columns which `model` sees."""
    if not parts:
        return None
    combined = kind(parts, columns=model.columns)
    combined.input_names = model.input_names
    return combined
