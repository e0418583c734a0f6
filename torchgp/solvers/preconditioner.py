"""The preconditioner P = F Fᵀ + (U Uᵀ)⁻¹: low rank for what all rows share, and sparse for what neighbours share."""

import warnings
from collections.abc import Iterator

import numpy as np
import scipy.sparse
import torch
from scipy.sparse.linalg import spsolve_triangular
from torch import Tensor

from torchgp.devices import Random, allocate, spans
from torchgp.operators import conditionals
from torchgp.operators.distances import ALL
from torchgp.operators.neighbours import NeighbourSearch
from torchgp.progress import bar
from torchgp.solvers.base import System

_PIVOT_BLOCK = 128
_ROW_BLOCK = 4096


def preconditioner_bytes(rows: float, rank: int, neighbours: int) -> float:
    """The peak while it is built: the factor, its Gram matrix, and the sparse factor in both directions."""
    return 8 * rows * rank + 24 * rank**2 + 48 * rows * (neighbours + 1)


def _own_rows(system: System, random: Random) -> Tensor:
    """This rank's rows, in random order. Neighbours are sought within a rank, so each gets one slab of the space."""
    order = random.subset(system.rows, system.rows)
    coordinates = system.kernel.coordinates(system.x) if system.team.size > 1 else None
    if coordinates is None or not coordinates.shape[1]:
        return order[system.team.share(system.rows)]
    places = coordinates[order, coordinates.var(0).argmax()].argsort(stable=True)
    return order[places[system.team.share(system.rows)].sort().values]


def _pivoted_factor(system: System, noise: Tensor, own: Tensor, rank: int, random: Random) -> tuple[Tensor, bool]:
    """This rank's rows of F, by blocked randomly pivoted Cholesky, and whether F Fᵀ leaves nothing beside the noise."""
    team, x = system.team, system.x[own]
    factor, used = allocate(len(own), rank, torch.float64, system.device), 0
    remainder = system.kernel.diagonal(x).clone()
    rounding = 1e-13 * system.kernel.diagonal(system.x)
    place = own.new_full((system.rows,), -1).index_copy_(0, own, torch.arange(len(own), device=own.device))
    while True:
        weights = (team.assemble(remainder, own, system.rows) - rounding).clamp_(min=0).div_(noise)
        if weights.sum() < 0.1:
            return factor[:, :used], True
        if used == rank:
            return factor, False
        # The largest of weight / Exp(1) are a weighted sample without repeats.
        count = min(_PIVOT_BLOCK, rank - used, int(weights.count_nonzero()))
        pivots = (weights / -random.uniform(system.rows).log()).topk(count).indices
        known = team.sum(factor[place[pivots], :used] * (place[pivots] >= 0)[:, None])
        core = system.kernel.dense(system.x[pivots], system.x[pivots]).addmm_(known, known.T, alpha=-1)
        values, vectors = torch.linalg.eigh(core)
        keep = values > (1e-10 * values[-1]).clamp(min=rounding[pivots].max())
        if not keep.any():
            return factor[:, :used], False
        root, tiles = vectors[:, keep] * values[keep].rsqrt(), system.kernel.tiles(x, system.x[pivots])
        for rows in spans(len(own), _ROW_BLOCK):
            columns = tiles(rows, ALL).addmm_(factor[rows, :used], known.T, alpha=-1) @ root
            factor[rows, used : used + root.shape[1]] = columns
            remainder[rows] -= columns.square_().sum(1)
        used += root.shape[1]


def _to_torch(matrix: scipy.sparse.csr_array, device: torch.device) -> Tensor:
    parts = (torch.from_numpy(part).to(device) for part in (matrix.indptr, matrix.indices, matrix.data))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        return torch.sparse_csr_tensor(*parts, size=matrix.shape, device=device, check_invariants=False)  # type: ignore[call-arg]


class Preconditioner:
    """P near A = K + diag(noise), with P⁻¹ = U (I − V C⁻¹ Vᵀ) Uᵀ, where V = Uᵀ F and C = I + Vᵀ V.

    F is a partial Cholesky factor of K. U is a sparse inverse Cholesky factor of A − F Fᵀ, in which each row depends
    on its nearest earlier rows, in a random order. Each rank holds only its `own` rows of U and V.
    """

    def __init__(self, system: System, noise: Tensor, rank: int, neighbours: int) -> None:
        random = Random(system.seed, system.device)
        self.team, self.rows = system.team, system.rows
        self.own = _own_rows(system, random)
        self.low_rank, complete = _pivoted_factor(system, noise, self.own, rank, random)
        self.rank, self.neighbours = self.low_rank.shape[1], 0 if complete else neighbours
        self._fit_sparse_factor(system, noise)
        core = self.team.sum(self.low_rank.T @ self.low_rank)
        core.diagonal().add_(1)
        self.core = torch.linalg.cholesky(core)
        sparse_part = self.team.sum(self.weights[:, -1].log().sum())
        self.log_determinant = 2 * (self.core.diagonal().log().sum() - sparse_part).item()

    def _fit_sparse_factor(self, system: System, noise: Tensor) -> None:
        """Find U, and overwrite F with V. Rows need only earlier rows of F, so the work runs from the last one."""
        x, noise, diagonal = system.x[self.own], noise[self.own], system.diagonal[self.own]
        self.members = torch.arange(len(x), device=x.device)[:, None]
        if self.neighbours:
            nearest = NeighbourSearch(system.kernel, x).before(self.members[:, 0], self.neighbours)
            self.members = torch.cat([nearest, self.members], 1)
        self.weights = noise.new_empty(self.members.shape)
        tiles = system.kernel.tiles(x, x)
        batch = conditionals.batch_size(self.neighbours + 1, x.device, self.rank)
        with bar("Preconditioner", len(x), system.progress if len(x) > 5000 else False, "row") as shown:
            for rows in reversed(list(spans(len(x), batch))):
                members = self.members[rows]
                index = conditionals.without_padding(members)
                shared = self.low_rank.index_select(0, index.flatten()).unflatten(0, index.shape)
                blocks = conditionals.covariance_blocks(tiles, noise, members).baddbmm_(shared, shared.mT, alpha=-1)
                self.weights[rows] = conditionals.innovation_weights(
                    conditionals.factorise(blocks, members, diagonal[index])
                )
                self.low_rank[rows] = (self.weights[rows, None] @ shared)[:, 0]
                shown.update(len(members))
        lower = self._host_factor()
        self.lower, self.upper = _to_torch(lower, x.device), _to_torch(lower.T.tocsr(), x.device)

    def _host_factor(self) -> scipy.sparse.csr_array:
        """Uᵀ, which is lower triangular."""
        members, present = self.members.cpu().numpy(), (self.members >= 0).cpu().numpy()
        index = np.int32 if present.size < 2**31 else np.int64
        starts = np.append(0, present.sum(1).cumsum()).astype(index)
        entries = self.weights.cpu().numpy()[present], members[present].astype(index), starts
        lower = scipy.sparse.csr_array(entries, shape=(len(members), len(members)))
        lower.sort_indices()
        return lower

    def __call__(self, vectors: Tensor) -> Tensor:
        """P⁻¹ vectors."""
        whitened = self.lower @ vectors[self.own]
        if self.rank:
            shared = self.team.sum((whitened.T @ self.low_rank).T)
            half = torch.linalg.solve_triangular(self.core, shared, upper=False)
            whitened.addmm_(self.low_rank, torch.linalg.solve_triangular(self.core.T, half, upper=True), alpha=-1)
        return self.team.assemble(self.upper @ whitened, self.own, self.rows)

    def probes(self, count: int, random: Random) -> Tensor:
        """`count` random columns whose covariance is P."""
        whitened = random.signs(self.rows, count)[self.own].addmm_(self.low_rank, random.signs(self.rank, count))
        probes = spsolve_triangular(self._host_factor(), whitened.cpu().numpy(), overwrite_A=True)
        return self.team.assemble(torch.from_numpy(probes).to(whitened.device), self.own, self.rows)

    def inverse_root(self) -> Tensor:
        """W (n, rank), with P⁻¹ = U Uᵀ − W Wᵀ."""
        root = self.core.new_zeros(self.rows, self.rank)
        for columns in spans(self.rank, _PIVOT_BLOCK):
            root[self.own, columns] = self.upper @ self.low_rank[:, columns].contiguous()
        for rows in spans(self.rows, _ROW_BLOCK):
            root[rows] = torch.linalg.solve_triangular(self.core.T, root[rows], upper=True, left=False)
        return self.team.sum(root)

    def sparse_terms(self) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """This rank's part of U Uᵀ, as terms for `KernelOperator.gradient`."""
        for rows in spans(len(self.own), conditionals.batch_size(self.neighbours + 1, self.own.device)):
            index, weights = self.own[conditionals.without_padding(self.members[rows])], self.weights[rows]
            yield index, index, weights[:, :, None] * weights[:, None, :]

    def sparse_diagonal(self) -> Tensor:
        """The diagonal of U Uᵀ."""
        index = self.own[conditionals.without_padding(self.members)].flatten()
        return self.team.sum(self.weights.new_zeros(self.rows).index_add_(0, index, self.weights.square().flatten()))
