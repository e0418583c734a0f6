"""Sums of functions of few columns each (book, section 4.2.4)."""

import operator
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from torchgp.errors import InputError
from torchgp.hyperparameter import Hyperparameter, Value
from torchgp.inputs import check_count
from torchgp.kernels.abilities import random_functions
from torchgp.kernels.base import Kernel, check_part
from torchgp.kernels.formula import check_shapes, seen_columns, spread
from torchgp.kernels.random_functions import Functions, Tails, waves
from torchgp.kernels.starting import Amplitudes, amplitudes, overall_amplitude, own_variance, redundant, start_from
from torchgp.kernels.stationary.radial import Radial, centred, is_radial
from torchgp.operators.covariance import Tiles
from torchgp.operators.distances import ALL, NEGLIGIBLE_EXPONENT, SquaredDistances
from torchgp.operators.fused.choice import symbol
from torchgp.operators.fused.symbols import Symbol, Tape
from torchgp.runtime.randomness import Random

Entries = TypeVar("Entries", bound=Tensor | Symbol)


def _interactions(terms: Iterable[Entries], order: int) -> list[Entries]:
    """The sums of all products of 1, 2, …, `order` different terms, by a recurrence that never subtracts."""
    sums: list[Entries] = []
    for term in terms:
        grown = [term, *(operator.mul(term, lower) for lower in sums[: order - 1])]
        sums = [*map(operator.add, sums, grown), *grown[len(sums) :]]
    return sums


def _column_coordinates(radial: Radial, x: Tensor) -> tuple[Tensor, ...]:
    return radial.unit_coordinates(radial.select(x)).split(1, -1)


class _Interactions(Kernel):
    has_variance = False  # There is one for each order.
    batched = True
    order = 1

    def __init__(self, kernel: Kernel | Sequence[Kernel], *, variance: Value = None, **options: Any) -> None:
        super().__init__(**options)
        if is_radial(kernel) and kernel.axis_aligned:
            self.kernel: Radial | nn.ModuleList = kernel
        elif isinstance(kernel, list | tuple) and kernel:
            self.kernel = nn.ModuleList(check_part(self, part) for part in kernel)
        else:
            raise InputError(
                f"{type(self).__name__} takes one radial kernel with plain lengthscales, or a list with a kernel for "
                f"each column, not {kernel!r}."
            )
        self.declare("variance", variance, shape="any")

    @cached_property
    def stationary(self) -> bool:  # type: ignore[override]
        return all(part.stationary for part in self._kernels())

    def _kernels(self) -> list[Kernel]:
        return [self.kernel] if isinstance(self.kernel, Radial) else list(self.kernel)  # type: ignore[arg-type]

    def _views(self, x: Tensor) -> list[tuple[Kernel, Tensor]]:
        """Each kernel with its rows. In a list, a kernel that names no columns gets the one at its own place."""
        if isinstance(self.kernel, Radial):
            return [(self.kernel, x)]
        return [(part, x if part.columns else x[..., place, None]) for place, part in enumerate(self._kernels())]

    def _term_tiles(self, x1: Tensor, x2: Tensor) -> list[Tiles]:
        if not isinstance(radial := self.kernel, Radial):
            return [part.tiles(a, b) for (part, a), (_, b) in zip(self._views(x1), self._views(x2), strict=True)]
        a, b = (_column_coordinates(radial, x) for x in centred(x1, x2))
        profile = radial.unit_profile(1)
        variance = radial.variance
        cap = radial.horizon(NEGLIGIBLE_EXPONENT[torch.float64] / self.order)

        def along(distances: SquaredDistances) -> Tiles:
            return lambda rows, columns: profile(distances(rows, columns, cap)) * variance

        return [along(SquaredDistances(*pair, torch.float64)) for pair in zip(a, b, strict=True)]

    def _weighted(self, terms: Iterable[Entries], weights: Tensor) -> Entries:
        first, *others = map(operator.mul, _interactions(terms, self.order), weights.expand(self.order))
        return sum(others, first)

    def unit_tiles(self, x1: Tensor, x2: Tensor, dtype: torch.dtype) -> Tiles:
        terms = self._term_tiles(x1, x2)
        variance = self.variance
        return lambda rows, columns: self._weighted((term(rows, columns) for term in terms), variance)

    def unit_symbol(self, x1: Tensor, x2: Tensor, tape: Tape) -> Symbol:
        if isinstance(radial := self.kernel, Radial):
            a, b = (_column_coordinates(radial, x) for x in centred(x1, x2))
            variance = tape.symbol(radial.variance)
            terms = [radial.profile_symbol(*pair, tape) * variance for pair in zip(a, b, strict=True)]
        else:
            terms = [
                symbol(part, a, b, tape) for (part, a), (_, b) in zip(self._views(x1), self._views(x2), strict=True)
            ]
        return self._weighted(terms, self.variance)

    def unit_coordinates(self, x: Tensor) -> Tensor | None:
        known = [found for part, rows in self._views(x) if (found := part.coordinates(rows)) is not None]
        return torch.cat(known, -1) if known else None

    def unit_random_functions(self, x: Tensor, count: int, random: Random) -> Functions | None:
        # Products of different sets of independent functions are uncorrelated, so the same recurrence serves.
        if not isinstance(radial := self.kernel, Radial):
            functions = [random_functions(part, rows, count, random) for part, rows in self._views(x)]
            return lambda rows: self._weighted(
                (f(view) for f, (_, view) in zip(functions, self._views(rows), strict=True)), self.variance.sqrt()
            )
        origin = x.detach().mean(0)
        functions = []
        for _ in radial.positions(x.shape[-1]):
            tails = Tails(random, count)
            if (frequencies := radial.draw_frequencies(count, 1, tails)) is None:
                return None
            functions.append(waves(frequencies, lambda column: column, random, tails.weights()))

        def values(rows: Tensor) -> Tensor:
            columns = _column_coordinates(radial, rows - origin)
            terms = (f(column) * radial.variance.sqrt() for f, column in zip(functions, columns, strict=True))
            return self._weighted(terms, self.variance.sqrt())

        return values

    def learn_inputs(self, x: Tensor) -> None:
        self.check_inputs(x)
        for part, rows in self._views(x):
            part.adapt(rows)

    def name_inputs(self, names: tuple[str, ...] | None) -> None:
        super().name_inputs(names)
        if names is not None:
            seen = tuple(seen_columns(self, names))
            for part in self._kernels():
                if part.columns:
                    part.name_inputs(seen)

    def check_inputs(self, x: Tensor) -> None:
        name = type(self).__name__
        kernels = self._kernels()
        if self.variance.shape not in ((), (self.order,)):
            raise InputError(f"{name}'s variance must be one number, or one for each of its {self.order} order(s).")
        unplaced = [place for place, part in enumerate(kernels) if not part.columns]
        too_few = len(unplaced) == len(kernels) < x.shape[-1]
        if not isinstance(self.kernel, Radial) and (too_few or max(unplaced, default=0) >= x.shape[-1]):
            raise InputError(f"{name} has {len(kernels)} kernel(s) but sees {x.shape[-1]} column(s).")

    def validate(self, x: Tensor, widen: bool = False) -> None:
        super().validate(x, widen)
        if isinstance(self.kernel, Radial):  # Its distances are over one column, however many there are.
            check_shapes(self.kernel, self.kernel.select(self.select(x)), widen)
        else:
            for part, rows in self._views(self.select(x)):
                part.validate(rows, widen)

    def start_parts(self, x: Tensor, y: Tensor, variance: float | None) -> None:
        if isinstance(self.kernel, Radial):
            self.kernel.suggest_lengthscale(spread(self.kernel.select(x)))
        for part, rows in self._views(x):
            start_from(part, rows, y, None)
        terms = (term(ALL, ALL).detach() for term in self._term_tiles(x[:, None], x[:, None]))
        sizes = [total.mean().item() or 1.0 for total in _interactions(terms, self.order)]
        shares = [(variance or 1.0) / (len(sizes) * size) for size in sizes]
        self.hyperparameters["variance"].suggest(x.new_tensor(shares + shares[-1:] * (self.order - len(shares))))

    def amplitudes(self) -> Amplitudes | None:
        return own_variance(self)

    def spares(self) -> list[Hyperparameter]:
        held = [parameter for part in self._kernels() for parameter in redundant(part)]
        free = (
            self.amplitudes()
            and self.variance.numel() == self.order
            and all(amplitudes(part) for part in self._kernels())
        )
        return held + (overall_amplitude(self._kernels()[0]) if free else [])

    def differentiability(self) -> float:
        return min(part.differentiability() for part in self._kernels())


class Additive(_Interactions):
    """k = variance · Σ_d k_d(x_d, x'_d): a sum of independent functions of one column each.

    Args:
        kernel: One radial kernel, which is applied to each column with that column's lengthscale; or a list with any
            kernel for each column. A kernel in the list that has `columns` sees those instead.
    """


class ANOVA(_Interactions):
    """k = Σ_r variance_r · Σ_{d₁ < … < d_r} k_{d₁} ⋯ k_{d_r}, for r = 1 … order. An entry costs O(order · D).

    Args:
        kernel: As for `Additive`.
        order: The most columns that interact.
        variance: One number, or one for each order. Unset means one for each.
    """

    def __init__(self, kernel: Kernel | Sequence[Kernel], order: int = 2, **options: Any) -> None:
        super().__init__(kernel, **options)
        check_count("order", order)
        self.order = int(order)
        variance = self.hyperparameters["variance"]
        if variance.unset:
            variance.restart(variance.start.repeat(self.order))
