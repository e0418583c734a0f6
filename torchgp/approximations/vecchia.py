"""Vecchia's approximation: each target depends on its nearest earlier rows, and not on all of them."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, cast

import torch
from scipy.sparse import csr_array
from scipy.sparse.linalg import spsolve_triangular
from torch import Tensor

from torchgp.approximations.local import LocalMean, LocalRegressions, least_jitter, random_order
from torchgp.approximations.selection import kept_in_training
from torchgp.errors import Option
from torchgp.inputs import check_count
from torchgp.operators import neighbourhoods
from torchgp.operators.functionals import Functionals
from torchgp.operators.neighbours import ordered_members
from torchgp.operators.pullback import Gradients
from torchgp.operators.structured import ENTRY_FLOPS
from torchgp.runtime.memory import allocate, chunk_rows, chunks
from torchgp.runtime.progress import bar
from torchgp.solvers.base import Cost, CovarianceKind, Factorization, Moments, Report, Solution, Solver
from torchgp.solvers.posterior_mean import PosteriorMean
from torchgp.solvers.system import System


@dataclass(frozen=True)
class Vecchia(Solver):
    """p(y) ≈ Π p(yᵢ | the nearest rows before i, in a random order) (Vecchia, 1988): O(n m³) flops, O(n m) memory.

    It suits rough functions of a few columns, such as spatial data. A prediction is the exact posterior given some
    of the training rows, so its variance is never below that of the exact GP.

    Args:
        neighbours: For each training row, in the likelihood.
        prediction_neighbours: For each predicted row; None is four times `neighbours`. About half are the nearest
            rows. The rest are the nearest in ever thinner samples, so that they reach across gaps in the data.
    """

    name: ClassVar[str] = "vecchia"
    approximate: ClassVar[bool] = True
    takes_features: ClassVar[bool] = True
    quicker: ClassVar[str] = "a smaller approximation"

    neighbours: int = 30
    prediction_neighbours: int | None = None

    def __post_init__(self) -> None:
        check_count("neighbours", self.neighbours)
        if self.prediction_neighbours is not None:
            check_count("prediction_neighbours", self.prediction_neighbours)

    @property
    def local_rows(self) -> int:
        """`prediction_neighbours`, with its default settled."""
        return self.prediction_neighbours or 4 * self.neighbours

    def cost(self, system: System) -> Cost:
        n = system.rows
        m = min(self.neighbours + 1, system.rows)
        flops = n * (m**3 + 2e4 * m)
        entries = 4 * n * m**2
        local = min(self.local_rows, n)
        seconds = system.seconds(flops, entries) * (4 if system.gradient else 1)
        seconds += system.variances * system.seconds(2 * local**3, 3 * local**2)
        memory = n * (m * (64 if system.gradient else 24) + 100) + 40 * m**2
        return Cost(seconds, memory, size=4 * (flops + ENTRY_FLOPS * entries))

    def factorize(self, system: System) -> "SparsePrecision":
        job = f"Vecchia's approximation of {system.rows:,} rows"
        system.require(self.cost(system).memory, job, f"Use fewer neighbours, or raise {Option('memory_limit')}.")
        neighbours = min(self.neighbours, max(1, system.rows - 1))
        return SparsePrecision(system, neighbours, LocalRegressions(system, self.local_rows))

    def posterior_mean(self, system: System, tensors: dict[str, Tensor]) -> PosteriorMean:
        return LocalMean(LocalRegressions(system, self.local_rows), tensors["targets"])


class SparsePrecision(Factorization):
    """A⁻¹ = Σ uᵢ uᵢᵀ, where uᵢ · y is the i-th row's standardised error given its neighbours.

    `members` holds each row's neighbours and then itself, in no set order, and `innovations` the entries of its uᵢ.
    """

    def __init__(self, system: System, neighbours: int, predictor: LocalRegressions) -> None:
        details: dict[str, float] = {"neighbours": neighbours, "prediction_neighbours": predictor.count}
        super().__init__(system, Report(Vecchia.name, jitter=least_jitter(system), details=details))
        self.predictor = predictor
        self.order = random_order(system)
        self.members = kept_in_training(
            system, lambda: ordered_members(system.kernel, system.x, self.order, neighbours)
        )
        self.innovations = allocate(system.rows, neighbours + 1, torch.float64, system.device)
        regressions = neighbourhoods.regressions(system.kernel, system.x, self.noise, neighbours + 1)
        with bar("Neighbourhoods", system.rows, system.progress if system.rows > 50_000 else False, "row") as shown:
            for rows in regressions.batches(*self.members.shape):
                self.innovations[rows] = regressions.weights(self.members[rows])[..., 0]
                shown.update(rows.stop - rows.start)

    def _terms(self, columns: int) -> Iterator[tuple[Tensor, Tensor]]:
        for rows in chunks(self.system.rows, 2 * columns * self.members.shape[1], self.system.device):
            yield self.members[rows].clamp(min=0), self.innovations[rows, :, None]

    def solve(self, rhs: Tensor) -> Tensor:
        rhs = rhs.contiguous()
        solution = rhs.new_zeros(rhs.shape)
        for index, innovations in self._terms(rhs.shape[1]):
            parts = (innovations * neighbourhoods.errors(innovations, index, rhs)[:, None]).flatten(0, 1)
            solution.scatter_add_(0, index.reshape(-1, 1).expand_as(parts), parts)
        return solution

    def log_determinant(self) -> tuple[float, float]:
        return -2 * self.innovations[:, -1].log().sum().item(), 0.0

    def inverse_diagonal(self) -> Tensor:
        diagonal = torch.zeros_like(self.system.noise)
        for index, innovations in self._terms(1):
            diagonal.index_add_(0, index.flatten(), innovations.square().flatten())
        return diagonal

    def residual(self, weights: Tensor, posterior_mean: PosteriorMean, rhs: Tensor) -> float:
        """A is defined by its inverse, so a solve is a product, and leaves no residual."""
        return 0.0

    def fit(self, rhs: Tensor) -> Solution:
        return super().fit(rhs)._replace(posterior_mean=LocalMean(self.predictor, rhs))

    def _batch_rows(self, asked: Functionals) -> int:
        # The regressions take their own. Sets are cut from one joint covariance, whose cost is quadratic.
        return chunk_rows(8192 if asked.together else 1, self.system.device)

    def _moments(self, asked: Functionals, posterior_mean: PosteriorMean, kind: CovarianceKind) -> Moments:
        mean, variance = self.predictor.moments(asked.x, posterior_mean.tensors()["targets"])
        if kind != "covariance":
            return mean, variance
        covariance = self.predictor.covariance(asked.x)
        if asked.together:
            covariance = covariance.view(asked.shape(True)[:2] * 2).diagonal(dim1=0, dim2=2).movedim(-1, 0)
        return mean, covariance

    def _multiply(self, vectors: Tensor) -> Tensor:
        """A vectors, by two triangular solves on the host."""
        place = self.order.argsort()
        in_order = place[self.members[:, -1]].argsort()
        members = self.members[in_order]
        present = members >= 0
        starts = torch.nn.functional.pad(present.sum(1).cumsum(0), (1, 0))
        parts = self.innovations[in_order][present], place[members[present]].int(), starts.int()
        lower = csr_array(tuple(part.cpu().numpy() for part in parts), shape=(len(place), len(place)))
        errors = spsolve_triangular(lower.T, vectors[self.order].cpu().numpy(), lower=False)
        return torch.from_numpy(spsolve_triangular(lower, errors)).to(place.device)[place]

    def gradient(self, left: Tensor, right: Tensor, weight: float) -> tuple[Gradients, Tensor]:
        """d(A⁻¹) = −A⁻¹ dA A⁻¹."""
        left, right = self._multiply(torch.cat([-left, right], 1)).tensor_split(2, 1)
        return self.inverse_gradient(left, right, weight)

    def inverse_gradient(self, left: Tensor, right: Tensor, weight: float) -> tuple[Gradients, Tensor]:
        """The sum is Σ (uᵢ · left) (uᵢ · right) − 2 weight Σ log uᵢᵢ."""
        pullback = self.system.operator.pullback()
        noise = pullback.follow(self.noise)
        vectors = torch.cat([left, right], 1)
        with torch.enable_grad():
            regressions = neighbourhoods.regressions(self.system.kernel, pullback.x1, noise, self.members.shape[1])
            batches = regressions.batches(*self.members.shape)

        def terms(rows: slice) -> Tensor:
            members = self.members[rows]
            innovations = regressions.weights(members, known=self.innovations[rows, :, None])
            of_left, of_right = neighbourhoods.errors(innovations, members, vectors).tensor_split(2, 1)
            return (of_left * of_right).sum() - 2 * weight * innovations[:, -1].log().sum()

        for rows in batches:
            pullback.add(vectors.new_ones(()), functools.partial(terms, rows))
        *on_operator, on_noise = pullback.gradients()
        return tuple(on_operator), cast(Tensor, on_noise)
