"""The kernel, noise and mean of the stacked output, on the (row, output) pairs of `operators.coregionalized`.

They share the user's hyperparameters. `outputs` are the numbers of the columns of y that were stacked, and `factors`
(T,) take each one's deviations to the stack's units.
"""

import math
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from torchgp.gaussian.mean import as_mean
from torchgp.kernels import Constant, Kernel, Product, Sum
from torchgp.kernels.combinators.algebra import combined_like, terms_of
from torchgp.kernels.formula import Formula
from torchgp.kernels.structure import operator_for, set_features_apart
from torchgp.likelihoods.gaussian import Gaussian
from torchgp.model.model import GPModel
from torchgp.model.output_matrix import Mixing
from torchgp.operators.coregionalized import Component, KernelOnPairs, output_numbers
from torchgp.operators.covariance import Covariance, Tiles
from torchgp.operators.distances import Index, take
from torchgp.operators.fused.symbols import Symbol, Tape
from torchgp.operators.tiled import KernelOperator
from torchgp.outputs.stacked import separate_terms
from torchgp.parameters import Parametrized


class BetweenOutputs(Kernel):
    """B[s, t], on the column of output numbers. `term` picks one of several matrices."""

    has_variance = False
    batched = takes_any_row = True
    derivatives = math.inf
    factors: Tensor

    def __init__(self, matrix: Mixing, term: int, outputs: list[int], factors: Tensor, column: int) -> None:
        super().__init__(columns=column)
        self.matrix = matrix
        self.term = term
        self.outputs = outputs
        self.register_buffer("factors", factors)

    def root(self) -> Tensor:
        root = self.matrix.root
        return (root[self.term] if root.ndim == 3 else root)[self.outputs] * self.factors[:, None]

    def unit_features(self, x: Tensor) -> Tensor:
        return self.root()[output_numbers(x[..., 0]).clamp(0, len(self.outputs) - 1)]

    def unit_feature_count(self, dimensions: int) -> int:
        return self.matrix.rank

    def unit_tiles(self, x1: Tensor, x2: Tensor, dtype: torch.dtype) -> Tiles:
        left = self.unit_features(x1)
        right = self.unit_features(x2)
        return lambda rows, columns: take(left, rows) @ take(right, columns).mT

    def unit_diagonal(self, x: Tensor) -> Tensor:
        return self.unit_features(x).square().sum(-1)

    def unit_symbol(self, x1: Tensor, x2: Tensor, tape: Tape) -> Symbol:
        return tape.pairing("dot", self.unit_features(x1), self.unit_features(x2))


class NoiseParts(NamedTuple):
    """Σ = diag(independent) + shared. The first is the largest multiple of Σ's diagonal that leaves the rest valid."""

    independent: Tensor
    shared: Tensor


class StackedNoise(Parametrized, Gaussian):
    """A row's noise is shape(x) · Σ. Solvers take Σ's independent part as a diagonal, and the rest as a kernel."""

    factors: Tensor

    def __init__(self, model: GPModel, outputs: list[int], factors: Tensor, dimensions: int) -> None:
        super().__init__()
        self.level = model.noise_level
        self.correlation = model._declared("noise_correlation")
        self.varying = model.noise
        self.outputs = outputs
        self.dimensions = dimensions
        self.register_buffer("factors", factors)

    def row_shape(self, x: Tensor) -> Tensor:
        """At the user's rows (..., n, D)."""
        return x.new_ones(x.shape[:-1]) if self.varying is None else self.varying.noise_shape(x)

    def parts(self) -> NoiseParts:
        level = self.level.value
        variances = (level[self.outputs] if level.ndim else level) * self.factors.square()
        if self.correlation is None:
            return NoiseParts(variances, variances.new_zeros(len(variances), len(variances)))
        correlation = self.correlation.value[self.outputs][:, self.outputs]
        independent = torch.linalg.eigvalsh(correlation.detach())[0].clamp(min=0) * variances
        deviations = variances.where(variances > 0, 1.0).sqrt().where(variances > 0, 0.0)
        return NoiseParts(independent, deviations.outer(deviations) * correlation - independent.diag())

    def noise_shape(self, x: Tensor) -> Tensor:
        independent = self.parts().independent.to(x.device)
        return independent[output_numbers(x[..., self.dimensions])] * self.row_shape(x[..., : self.dimensions])


class SharedNoise(Kernel):
    """The noise that the targets of one training row share. A row numbered −1 is a new one, and has none."""

    has_variance = False
    batched = takes_any_row = True
    derivatives = math.inf

    def __init__(self, noise: StackedNoise) -> None:
        super().__init__()
        self.noise = noise

    def _row_numbers(self, x: Tensor) -> Tensor:
        return output_numbers(x[..., self.noise.dimensions + 1 :])

    def _indicators(self, x: Tensor) -> Tensor:
        """Of each pair's output, at the size of its noise."""
        column = self.noise.dimensions
        sizes = self.noise.row_shape(x[..., :column]).sqrt()[..., None].where(self._row_numbers(x) >= 0, 0.0)
        outputs = torch.arange(len(self.noise.outputs), device=x.device)
        return torch.where(output_numbers(x[..., column, None]) == outputs, sizes, 0.0)

    def unit_tiles(self, x1: Tensor, x2: Tensor, dtype: torch.dtype) -> Tiles:
        left = self._indicators(x1)
        right = self._indicators(x2) @ self.noise.parts().shared
        left_rows = self._row_numbers(x1)
        right_rows = self._row_numbers(x2)

        def tile(rows: Index, columns: Index) -> Tensor:
            same_row = take(left_rows, rows) == take(right_rows, columns).mT
            return (take(left, rows) @ take(right, columns).mT).where(same_row, 0.0)

        return tile

    def unit_diagonal(self, x: Tensor) -> Tensor:
        return self._indicators(x).square() @ self.noise.parts().shared.diagonal()


class StackedKernel(Sum, KernelOnPairs):
    """Each term of the user's kernel times its B, in order, and then any shared noise."""

    def __init__(self, model: GPModel, noise: StackedNoise, factors: Tensor) -> None:
        kernel = model.kernel
        matrix = model.mixing
        terms = separate_terms(kernel)
        between = [BetweenOutputs(matrix, term, noise.outputs, factors, noise.dimensions) for term in range(len(terms))]
        on_inputs = [Sum([term], columns=range(noise.dimensions)) for term in terms]
        signal = [Product(pair) for pair in zip(on_inputs, between, strict=True)]
        shared_noises = [] if noise.correlation is None else [SharedNoise(noise)]
        super().__init__([*signal, *shared_noises])
        self.count = len(noise.outputs)
        self.dimensions = noise.dimensions
        # In plain lists, so that each module has one place in the tree.
        self._latent_kernels = list(zip(terms, between, strict=True)) if matrix.each_term else [(kernel, between[0])]
        self._signal = signal
        self._shared_noises = shared_noises

    def signal(self) -> Sum:
        return Sum(self._signal)

    def latent_kernels(self) -> list[tuple[Covariance, Tensor]]:
        return [(kernel, between.root()) for kernel, between in self._latent_kernels]

    def shared_noise(self, rows: Tensor) -> tuple[Tensor, Tensor] | None:
        if not self._shared_noises:
            return None
        noise = self._shared_noises[0].noise
        return noise.row_shape(rows), noise.parts().shared

    def matrix(self, kernel: Covariance, x1: Tensor, x2: Tensor | None) -> KernelOperator:
        return operator_for(cast(Formula, kernel), x1, x2, private=False)

    def component(self, x: Tensor, scale: float, noise: Tensor, trains: bool) -> Component:
        """The factor goes on each term, so that the terms keep their numbers."""
        kernel = self._latent_kernels[0][0]
        factor = Constant(scale).to(x.device).requires_grad_(trains)
        terms = [Product([factor, term]) for term in terms_of(kernel)]
        scaled = combined_like(kernel, Sum, terms) if type(kernel) is Sum else terms[0]
        operator = operator_for(scaled, x, private=False)
        return Component(operator, set_features_apart(operator, noise), factor.hyperparameters["variance"].raw)


class StackedMean(Parametrized):
    """The user's mean, over each output's `units`: its values, or its basis with one copy for each output."""

    centres: Tensor
    units: Tensor

    def __init__(self, given: Any, outputs: list[int], centres: Tensor, units: Tensor, dimensions: int) -> None:
        super().__init__()
        self.given = given
        self.outputs = outputs
        self.dimensions = dimensions
        self.register_buffer("centres", centres)
        self.register_buffer("units", units)

    def forward(self, pairs: Tensor) -> Tensor:
        mean = as_mean(self.given)
        count = len(self.outputs)
        x = pairs[:, : self.dimensions]
        places = output_numbers(pairs[:, self.dimensions, None]).clamp(0, count - 1)
        units = self.units.to(x.device)[places]
        basis = mean.basis(x)
        if basis is not None:
            is_own_output = places == torch.arange(count, device=x.device)
            return torch.where(is_own_output[:, :, None], (basis / units)[:, None], 0.0).flatten(1)
        values = self.centres.to(x.device)[places]
        offset = mean.offset(x, self.outputs)
        return (values if offset is None else values + offset.expand(-1, count).gather(1, places)) / units
