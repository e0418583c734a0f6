"""The kernel, noise and mean of correlated outputs, as those of one output on cells. See `operators.cells`.

They share the user's hyperparameters. `outputs` are the numbers of the columns of y that the cells are from, and
`factors` (T,) take each one's deviations to the cells' units.
"""

import math
from typing import Any, cast

import torch
from torch import Tensor

from torchgp.hyperparameter import Hyperparameter
from torchgp.kernels import Constant, Kernel, Product, Sum
from torchgp.kernels.combinators.algebra import combined_like, terms_of
from torchgp.kernels.formula import Formula
from torchgp.kernels.structure import operator_for, set_features_apart
from torchgp.model.mean import as_mean
from torchgp.model.model import Model
from torchgp.model.noise_models import Noise
from torchgp.model.output_matrix import OutputMatrix
from torchgp.operators.cells import Component, OnCells, output_numbers
from torchgp.operators.covariance import Covariance, Tiles
from torchgp.operators.distances import Index, take
from torchgp.operators.fused.symbols import Symbol, Tape
from torchgp.operators.tiled import KernelOperator
from torchgp.parameters import Parametrized


class BetweenOutputs(Kernel):
    """B[s, t], on the column of output numbers. `term` picks one of several matrices."""

    has_variance = False
    batched = takes_any_row = True
    derivatives = math.inf
    factors: Tensor

    def __init__(self, matrix: OutputMatrix, term: int, outputs: list[int], factors: Tensor, column: int) -> None:
        super().__init__(columns=column)
        self.matrix, self.term, self.outputs = matrix, term, outputs
        self.register_buffer("factors", factors)

    def root(self) -> Tensor:
        root = self.matrix.root
        return (root[self.term] if root.ndim == 3 else root)[self.outputs] * self.factors[:, None]

    def unit_features(self, x: Tensor) -> Tensor:
        return self.root()[output_numbers(x[..., 0]).clamp(0, len(self.outputs) - 1)]

    def unit_feature_count(self, dimensions: int) -> int:
        return self.matrix.start.shape[-1]

    def unit_tiles(self, x1: Tensor, x2: Tensor, dtype: torch.dtype) -> Tiles:
        a, b = self.unit_features(x1), self.unit_features(x2)
        return lambda rows, columns: take(a, rows) @ take(b, columns).mT

    def unit_diagonal(self, x: Tensor) -> Tensor:
        return self.unit_features(x).square().sum(-1)

    def unit_symbol(self, x1: Tensor, x2: Tensor, tape: Tape) -> Symbol:
        return tape.pairing("dot", self.unit_features(x1), self.unit_features(x2))


class CellNoise(Noise):
    """A row's noise is h(x) · Σ. Solvers take its `own` part as a diagonal, and the rest as a term of the kernel.

    The own part is the largest multiple of Σ's diagonal that leaves the rest positive semidefinite.
    """

    factors: Tensor

    def __init__(self, model: Model, outputs: list[int], factors: Tensor, dimensions: int, silent: bool) -> None:
        super().__init__()
        self.level: Hyperparameter = model.noise_part.level
        self.correlation = model._declared("noise_correlation")
        self.varying, self.outputs, self.dimensions = model.noise, outputs, dimensions
        self.register_buffer("factors", factors * (not silent))

    def along(self, x: Tensor) -> Tensor:
        """h at rows (..., n, D)."""
        return x.new_ones(x.shape[:-1]) if self.varying is None else self.varying(x)

    def parts(self) -> tuple[Tensor, Tensor]:
        """The own variances (T,), and the shared covariance (T, T)."""
        level = self.level.value
        variances = (level[self.outputs] if level.ndim else level) * self.factors.square()
        if self.correlation is None:
            return variances, variances.new_zeros(len(variances), len(variances))
        correlation = self.correlation.value[self.outputs][:, self.outputs]
        share = torch.linalg.eigvalsh(correlation.detach())[0].clamp(min=0)
        deviations = variances.where(variances > 0, 1.0).sqrt() * (variances > 0)
        return share * variances, deviations.outer(deviations) * correlation - (share * variances).diag()

    def forward(self, x: Tensor) -> Tensor:
        own = self.parts()[0].to(x.device)
        return own[output_numbers(x[..., self.dimensions])] * self.along(x[..., : self.dimensions])


class SharedNoise(Kernel):
    """The noise that the cells of one training row share. A row numbered −1 is a new one, and has none."""

    has_variance = False
    batched = takes_any_row = True
    derivatives = math.inf

    def __init__(self, noise: CellNoise) -> None:
        super().__init__()
        self.noise = noise

    def _sides(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Indicators of each cell's output, at the size of its noise; and its row's number."""
        column, count = self.noise.dimensions, len(self.noise.outputs)
        rows, outputs = output_numbers(x[..., column + 1 :]), output_numbers(x[..., column, None])
        sizes = self.noise.along(x[..., :column]).sqrt()[..., None] * (rows >= 0)
        return sizes * (outputs == torch.arange(count, device=x.device)), rows

    def unit_tiles(self, x1: Tensor, x2: Tensor, dtype: torch.dtype) -> Tiles:
        (a, rows_a), (b, rows_b) = self._sides(x1), self._sides(x2)
        b = b @ self.noise.parts()[1]

        def tile(rows: Index, columns: Index) -> Tensor:
            return take(a, rows) @ take(b, columns).mT * (take(rows_a, rows) == take(rows_b, columns).mT)

        return tile

    def unit_diagonal(self, x: Tensor) -> Tensor:
        return self._sides(x)[0].square() @ self.noise.parts()[1].diagonal()


class CellKernel(Sum, OnCells):
    """Each term of the user's kernel times its B, in order, and then any shared noise."""

    def __init__(self, model: Model, noise: CellNoise, factors: Tensor) -> None:
        kernel, matrix = model.kernel, cast(OutputMatrix, model.hyperparameters["output_covariance"])
        terms = [combined_like(kernel, Sum, [term]) for term in kernel.parts()] if type(kernel) is Sum else [kernel]
        between = [BetweenOutputs(matrix, term, noise.outputs, factors, noise.dimensions) for term in range(len(terms))]
        inputs = [Sum([term], columns=range(noise.dimensions)) for term in terms]
        signal = [Product(pair) for pair in zip(inputs, between, strict=True)]
        super().__init__(signal if noise.correlation is None else [*signal, SharedNoise(noise)])
        self.count, self.dimensions = len(noise.outputs), noise.dimensions
        # In plain lists, so that each module has one place in the tree.
        self._pairs = list(zip(terms, between, strict=True)) if matrix.start.ndim == 3 else [(kernel, between[0])]
        self._noises, self._signal = [noise] * (noise.correlation is not None), signal

    def signal(self) -> Sum:
        return Sum(self._signal)

    def pairs(self) -> list[tuple[Covariance, Tensor]]:
        return [(kernel, between.root()) for kernel, between in self._pairs]

    def shared_noise(self, rows: Tensor) -> tuple[Tensor, Tensor] | None:
        return next(((noise.along(rows), noise.parts()[1]) for noise in self._noises), None)

    def matrix(self, kernel: Covariance, x1: Tensor, x2: Tensor | None) -> KernelOperator:
        return operator_for(cast(Formula, kernel), x1, x2, private=False)

    def component(self, x: Tensor, scale: float, noise: Tensor, trains: bool) -> Component:
        """The factor goes on each term, so that the terms keep their numbers."""
        kernel, factor = self._pairs[0][0], Constant(scale).to(x.device).requires_grad_(trains)
        terms = [Product([factor, term]) for term in terms_of(kernel)]
        scaled = combined_like(kernel, Sum, terms) if type(kernel) is Sum else terms[0]
        operator = operator_for(scaled, x, private=False)
        return Component(operator, set_features_apart(operator, noise), factor.hyperparameters["variance"].raw)


class CellMean(Parametrized):
    """The user's mean on cells, over their `units`: its values, or its basis with one copy for each output."""

    centres: Tensor
    units: Tensor

    def __init__(self, given: Any, outputs: list[int], centres: Tensor, units: Tensor, dimensions: int) -> None:
        super().__init__()
        self.given, self.outputs, self.dimensions = given, outputs, dimensions
        self.register_buffer("centres", centres)
        self.register_buffer("units", units)

    def forward(self, cells: Tensor) -> Tensor:
        mean, x, count = as_mean(self.given), cells[:, : self.dimensions], len(self.outputs)
        places = output_numbers(cells[:, self.dimensions, None]).clamp(0, count - 1)
        units, values = self.units.to(x.device)[places], self.centres.to(x.device)[places]
        if (basis := mean.basis(x)) is not None:
            own = places == torch.arange(count, device=x.device)
            return (own[:, :, None] * (basis / units)[:, None]).flatten(1)
        offset = mean.offset(x, self.outputs)
        return (values if offset is None else values + offset.expand(-1, count).gather(1, places)) / units
