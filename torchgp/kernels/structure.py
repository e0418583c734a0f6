"""Chooses the operator that shows a kernel's structure on given inputs. It runs at every training step."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import torch
from torch import Tensor

from torchgp.errors import InputError
from torchgp.kernels.abilities import column_groups, feature_count, split, supports
from torchgp.kernels.formula import Formula
from torchgp.operators.coregionalized import CoregionalizedOperator, KernelOnPairs, OutputPairs
from torchgp.operators.covariance import Source
from torchgp.operators.kronecker import KroneckerOperator, find_grid
from torchgp.operators.low_rank import FeatureMap, LowRankOperator, Split
from torchgp.operators.pattern import Pattern
from torchgp.operators.sparse import SparseOperator, Sparsity
from torchgp.operators.states import StateForm
from torchgp.operators.tiled import KernelOperator
from torchgp.operators.toeplitz import ToeplitzOperator, find_lattice
from torchgp.parameters import hyperparameters_of, snapshot
from torchgp.runtime.devices import ordinary_tensors
from torchgp.runtime.randomness import Random
from torchgp.user_code import holds_user_code, is_built_in, require_slope_in_x, slope_is_right

FEWEST_ROWS = 32
"""Below this, looking for structure takes longer than ignoring it."""
MOST_FEATURES = 4096
HIGHEST_DENSITY = 0.25
DOMINANT = 1e4
"""Features whose variance is this many times the rest's would cost a factorisation of the sum four digits."""
_MOST_DOMINANT = 256


def operator_for(kernel: Formula, x1: Tensor, x2: Tensor | None = None, *, private: bool = True) -> KernelOperator:
    """`Kernel.forward`, for inputs that are checked already.

    It holds a `private` copy of the kernel, unless the caller is done with it before the kernel changes.
    """
    live = [parameter.to(x1.device) for parameter in kernel.parameters()]
    kernel = snapshot(kernel, x1.device) if private else kernel
    check = functools.partial(require_gradients, kernel, (x1 if x2 is None else x2).detach())
    return _operator(kernel, x1, x2, live, Source(kernel, tuple(kernel.parameters()), check))


def _operator(kernel: Formula, x1: Tensor, x2: Tensor | None, live: Sequence[Tensor], source: Source) -> KernelOperator:
    second = x1 if x2 is None else x2
    options: dict[str, Any] = {"source": replace(source, kernel=kernel), "symmetric": x2 is None}
    found = _structure(kernel, x1, second) if len(x1) and len(second) >= FEWEST_ROWS else None
    if found is None:
        return KernelOperator(x1, second, *live, **options)
    kind, layout = found
    return kind(x1, second, *live, layout=layout, **options)


def _feature_map(kernel: Formula, x: Tensor, most: int) -> FeatureMap | None:
    count = feature_count(kernel, x.shape[1])
    return None if count is None or count > most else FeatureMap(kernel, count)


def _structure(kernel: Formula, x1: Tensor, x2: Tensor) -> tuple[type[KernelOperator], Any] | None:
    """The first structure that applies, from the one that saves most."""
    pairs = OutputPairs.of(kernel, x2) if isinstance(kernel, KernelOnPairs) and x1 is x2 else None
    if pairs and pairs.complete:
        return CoregionalizedOperator, pairs
    if low_rank := _feature_map(kernel, x2, min(MOST_FEATURES, len(x2))):
        return LowRankOperator, low_rank
    if kernel.takes_text:
        return None
    groups = column_groups(kernel, list(range(x2.shape[1])))
    if len(groups) > 1 and x1 is x2 and (grid := find_grid(kernel, x2, groups)):
        return KroneckerOperator, grid
    if sparsity := _sparsity(kernel, x1, x2):
        return SparseOperator, sparsity
    seen = [column for group in groups for column in group]
    if kernel.stationary and len(seen) == 1 and (lattice := find_lattice(x1, x2, seen[0])):
        return ToeplitzOperator, lattice
    return None if pairs is None else (CoregionalizedOperator, pairs)


def _sparsity(kernel: Formula, x1: Tensor, x2: Tensor) -> Sparsity | None:
    compact, finite = split(kernel, x2.shape[1])
    if compact is None or (found := supports(compact, list(range(x2.shape[1])))) is None:
        return None
    low_rank = _feature_map(finite, x2, min(MOST_FEATURES, len(x2))) if finite else None
    if finite and not low_rank:
        return None
    pattern = Pattern(found, x2)
    density = pattern.density(x1)
    return None if density > HIGHEST_DENSITY else Sparsity(compact, low_rank, pattern, density)


@torch.no_grad()
def set_features_apart(operator: KernelOperator, noise: Tensor) -> Split | None:
    """K as a rest, with the structure that the features hide, plus Φ Φᵀ; None if it is no such sum."""
    kernel = cast(Formula, operator.kernel)
    x = operator.x1
    rest, finite = split(kernel, x.shape[1])
    if finite is None or (low_rank := _feature_map(finite, x, MOST_FEATURES)) is None:
        return None
    sample = slice(None, None, len(x) // 1000 + 1)
    others = noise[sample] + (0 if rest is None else rest.diagonal(x[sample]))
    dominant = low_rank.count <= _MOST_DOMINANT and bool(finite.diagonal(x[sample]).max() > DOMINANT * others.median())
    if rest is None and not (dominant and noise.min() > 0):
        return None
    return Split(_operator(rest or _Nothing(), x, None, operator.live_parameters, operator.source), low_rank, dominant)


class _Nothing(Formula):
    has_variance = False
    batched = True

    def evaluate(self, x1: Tensor, x2: Tensor) -> Tensor:
        return x1.new_zeros(*x1.shape[:-1], x2.shape[-2], dtype=torch.float64)

    def unit_states(self, columns: list[int]) -> StateForm:
        return StateForm.of_features(1, lambda x, _: x.new_zeros(len(x), 1), steady=True)


def _near_and_far(x: Tensor, random: Random) -> Tensor:
    """A few rows, with neighbours overall and in single columns: a short lengthscale shows only between those."""
    rows = x[random.subset(len(x), 8)]
    if not x.is_floating_point():
        return rows
    sizes = x.std(0, correction=0).clamp(min=1e-300)
    gaps = [((x - row) / sizes).norm(dim=1) for row in rows[:4]]
    gaps += [(x[:, column] - rows[column % len(rows), column]).abs() for column in range(min(x.shape[1], 16))]
    return torch.cat([rows, x[torch.stack([gap.where(gap > 0, torch.inf).argmin() for gap in gaps])]])


@ordinary_tensors()
def require_gradients(kernel: Formula, x: Tensor, in_x: bool) -> None:
    """Refuse a kernel whose user's code hides a hyperparameter from autograd, or with `in_x` the inputs."""
    if not len(x) or not holds_user_code(kernel):
        return
    random = Random(0, x.device)
    name = f"The kernel {type(kernel).__name__}"
    if in_x:
        require_slope_in_x(lambda rows: kernel.dense(rows[:4], rows[4:]), x, name)
    if all(is_built_in(type(part)) for part in kernel.modules() if isinstance(part, Formula)):
        return
    trial = snapshot(kernel)
    rows = _near_and_far(x.detach(), random)
    for path, parameter in hyperparameters_of(trial).items():
        direction = random.normal(*parameter.raw.shape)
        if parameter.trainable and not slope_is_right(lambda: trial.dense(rows, rows), parameter.raw, direction, 0.02):
            raise InputError(
                f"{name} uses {path} outside torch, so autograd misses its gradient. Write the kernel without "
                "detach, item or NumPy, or name that hyperparameter in fixed."
            )
