"""A latent posterior's prior, as the numbers that describe each row."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgp.circuits.machine import Machine
from torchgp.circuits.recording import record
from torchgp.gaussian.problem import GaussianProblem
from torchgp.kernels.formula import Formula
from torchgp.operators.low_rank import FeatureMap
from torchgp.serving.covariances import row_covariance
from torchgp.serving.rows import SEARCHED_TOGETHER


def as_array(tensor: Tensor) -> np.ndarray:
    """A copy on the host."""
    return np.array(tensor.detach().cpu().numpy(), dtype=np.float64, order="C")


class Fields(NamedTuple):
    """Where a row's numbers stand. A row that is asked about ends before `noise`.

    Attributes:
        coordinates: The kernel's.
        offset: The trend's, for each of the T columns of y. In a row that is held, the targets less that.
        basis: The trend's basis, then its directions that the first rows left unseen, then the kernel's features.
        search: Coordinates in which near means strongly correlated, the most varied first.
        variance: The kernel's.
        shares: The row's weight in the targets' average, and then that times each target less its offset.
        age: Rises from row to row of the user's.
        kind: Its place among the latent rows that stand for one of the user's.
    """

    coordinates: slice
    offset: slice
    basis: slice
    search: slice
    variance: int
    noise: int
    shares: slice
    age: int
    kind: int

    @property
    def size(self) -> int:
        return self.kind + 1


class Observed(NamedTuple):
    """Latent inputs (m, D) and targets (m, T); and for each row its noise at a scale of 1, and other `Fields`."""

    x: Tensor
    y: Tensor
    noise: Tensor
    weights: Tensor
    ages: Tensor
    kinds: Tensor


class Prior:
    """f(x) = offset(x) + basis(x) · γ + g(x), where g has the `kernel`, if there is one.

    Attributes:
        precision: (k,), of each entry of γ, which is 0 for a vague prior. `mean` is γ's prior mean, (k, T).
        trend_size: How many of the k belong to the trend, and not to the `features`.
        spreads: (T,), of the training targets.
    """

    def __init__(
        self, problem: GaussianProblem, kernel: Formula | None, features: FeatureMap | None, searched: bool = False
    ) -> None:
        self._problem = problem
        self._kernel = kernel
        self._features = features
        self.covariance = row_covariance(kernel, problem.x)
        self._search_order = None
        coordinates = kernel.coordinates(problem.x) if kernel is not None and searched else None
        if coordinates is not None and coordinates.shape[1]:
            self._search_order = (coordinates - coordinates.mean(0)).norm(dim=0).argsort(descending=True, stable=True)

        circuit = record(lambda recorder: self._described(recorder.input(problem.x[:1])))
        self.describe = Machine(circuit)
        of_kernel, offset, basis, search, variance = circuit.spans
        noise = variance.stop
        shares = slice(noise + 1, noise + 2 + problem.columns)
        self.fields = Fields(
            of_kernel, offset, basis, search, variance.start, noise, shares, age=shares.stop, kind=shares.stop + 1
        )

        self.spreads = as_array(problem.y.std(0, correction=0).maximum(1e-6 * problem.y.abs().amax(0)))
        trend = problem.trend
        count = basis.stop - basis.start
        self.trend_size = count - (features.count if features else 0)
        self.precision = np.zeros(count)
        self.precision[: trend.unknowns] = as_array(trend.precision)
        self.precision[self.trend_size :] = 1.0
        self.mean = np.zeros((count, problem.columns))
        self.mean[: trend.unknowns] = -as_array(trend.shift)

    def _described(self, x: Tensor) -> list[Tensor]:
        """The fields of rows that are asked about."""
        problem = self._problem
        kernel = self._kernel
        trend = problem.trend
        offset, *basis = trend.evaluate(x).tensor_split([problem.columns], 1)
        if trend.unseen.numel():  # Exactly 0 in most rows, so that rounding is never taken for a regressor.
            values = trend.mean.given(x)
            basis.append((values @ trend.unseen).where(trend.is_unseen(values)[:, None], 0.0))
        if self._features:
            basis.append(self._features.features(x))
        search = x[:, :0]
        variance = x.new_zeros(len(x))
        if kernel is not None:
            variance = kernel.diagonal(x)
            coordinates = None if self._search_order is None else kernel.coordinates(x)
            search = search if coordinates is None else coordinates[:, self._search_order]
            search = torch.nn.functional.pad(search, (0, -search.shape[1] % SEARCHED_TOGETHER))
        return [self.covariance.coordinates(x), offset, torch.cat(basis, 1), search, variance[:, None]]

    def held(self, observed: Observed) -> Tensor:
        """(m, fields), for a circuit."""
        x, y, noise, weights, ages, kinds = observed
        coordinates, offset, *others = self._described(x)
        residuals = y - offset
        shares = weights, weights[:, None] * residuals
        return torch.column_stack([coordinates, residuals, *others, noise, *shares, ages, kinds])

    def rows(self, observed: Observed) -> np.ndarray:
        """`held`, as the interpreter rounds it. So a row that is asked about is at a distance of 0 from itself."""
        circuit = record(lambda recorder: [self.held(Observed(*(recorder.input(part[:1]) for part in observed)))])
        return Machine(circuit.unchecked())(as_array(torch.column_stack(observed)))
