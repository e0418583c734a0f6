"""The preconditioner P = F Fᵀ + (U Uᵀ)⁻¹: low rank for what all rows share, and sparse for what neighbours share.

Groups of nearby rows share their neighbours, so the sparse part is built by large matrix multiplies. On half of SARCOS,
Vecchia's factor with 100 neighbours a row was built in a quarter of the time, but took 229 iterations to this one's 53.
A rank of 3√n in place of 7√n was a fifth quicker there, but on all of SARCOS took 112 iterations for 70, and a fifth
longer.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchgp.operators import neighbourhoods
from torchgp.operators.covariance import Tiles
from torchgp.operators.distances import Index
from torchgp.operators.groups import RowGroups, bisect, group_count, places
from torchgp.operators.pivoted import pivoted_cholesky
from torchgp.runtime.blas import flush
from torchgp.runtime.cholesky import cholesky, whiten
from torchgp.runtime.devices import tile_size
from torchgp.runtime.memory import allocate, chunk_rows, chunks, spans
from torchgp.runtime.progress import bar
from torchgp.runtime.randomness import Random
from torchgp.solvers.system import System

# float32 disturbs a block by about 1e-5 of its entries, which must stay well below the noise.
_REMAINDER_OVER_NOISE = 1000
_FLOAT32_WIDTH = 512
"""Narrower blocks take no time in either precision."""


def _group_size(neighbours: int) -> int:
    return max(4, neighbours // 2)


def block_shape(rows: int, neighbours: int) -> tuple[int, int]:
    """The rows in a group, and in a group with its neighbours."""
    if not neighbours:
        return 1, 1
    size = -(-rows // group_count(rows, _group_size(neighbours)))
    return size, min(size + neighbours, rows)


def preconditioner_bytes(rows: int, rank: int, neighbours: int) -> float:
    """The peak while it is built: F and its Gram matrix, U, and one block with its part of F."""
    width = block_shape(rows, neighbours)[1]
    return 8 * rows * (rank + width + 8) + 16 * rank**2 + 8 * width * (4 * width + rank)


def _local_rows(system: System) -> Tensor:
    """This rank's rows. Neighbours are sought within a rank, so each gets a compact part of the space."""
    if system.ranks.size == 1:
        return torch.arange(system.rows, device=system.device)
    order = bisect(places(system.kernel, system.x), group_count(system.rows, 256)).flatten()
    return order[order >= 0][system.ranks.share(system.rows)]


def _regress(tiles: Tiles, members: Tensor, noise: Tensor, shared: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """Some groups' columns of U, and their rows of V, from their members' `shared` rows of F."""
    weights = neighbourhoods.group_weights(neighbourhoods.factorise(tiles, members, noise, shared), size)
    return weights, weights.mT @ shared


def _regress_in_float32(
    tiles: Tiles, members: Tensor, noise: Tensor, shared: Tensor, size: int, leading: int
) -> tuple[Tensor, Tensor]:
    """The same, with only the first `leading` columns of F in float64. The rest is in units of the noise."""
    unit = noise.min().item()
    first = shared[..., :leading]
    rest = allocate(members.numel(), shared.shape[2] - leading, torch.float32, shared.device)
    rest = rest.unflatten(0, members.shape)
    flush(torch.mul(shared[..., leading:], unit**-0.5, out=rest), out=rest)

    def remainder(rows: Index, columns: Index) -> Tensor:
        tile = tiles(rows, columns).baddbmm_(first[:, rows], first[:, columns].mT, beta=1 / unit, alpha=-1 / unit)
        return flush(tile.float())

    weights, whitened = _regress(remainder, members, (noise / unit).float(), rest, size)
    weights = weights.double().mul_(unit**-0.5)
    return weights, torch.cat([weights.mT @ first, whitened], -1)


def _gram(matrix: Tensor) -> Tensor:
    """The lower triangle of matrixᵀ matrix."""
    gram = matrix.new_zeros(matrix.shape[1], matrix.shape[1])
    for strip in spans(len(gram), tile_size(matrix.device) // 2):
        gram[strip, : strip.stop].addmm_(matrix[:, strip].T, matrix[:, : strip.stop])
    return gram


class Preconditioner:
    """P near A = K + diag(noise), with P⁻¹ = U (I − V C⁻¹ Vᵀ) Uᵀ, where V = Uᵀ F and C = I + Vᵀ V.

    F is a partial Cholesky factor of K. U is a sparse inverse Cholesky factor of A − F Fᵀ, in which each group of
    nearby rows depends on its nearest rows in earlier groups. Each rank holds only its `local` rows of U and V.

    If `mixed`, U and V may be worked out partly in float32. P is defined by them as they stand, so it stays exact.

    Attributes:
        members: (G, M), each group's neighbours and then its g own rows, as places in `local`.
        weights: (G, M, g), the group's columns of U. They are 0 for padding.
        slots: Where each of the `local` rows is among the G · g rows of the groups.
    """

    def __init__(self, system: System, noise: Tensor, rank: int, neighbours: int, mixed: bool = False) -> None:
        self.ranks = system.ranks
        self.rows = system.rows
        self.local = _local_rows(system)
        random = Random(system.seed, system.device)
        self.low_rank, _, complete = pivoted_cholesky(
            system.kernel, system.x, rank, random, noise, self.local, self.ranks
        )
        self.rank = self.low_rank.shape[1]
        self.neighbours = 0 if complete else neighbours
        x = system.x[self.local]
        noise = noise[self.local]
        if self.neighbours:
            self._fit_groups(system, x, noise, mixed)
        else:
            self.slots = torch.arange(len(x), device=x.device)
            remainder = (system.kernel.diagonal(x) - self.low_rank.norm(dim=1).square()).clamp(min=0)
            self.members = self.slots[:, None]
            self.weights = (remainder + noise).rsqrt()[:, None, None]
            self.low_rank *= self.weights[:, 0]
        core = self.ranks.sum(_gram(self.low_rank))
        core.diagonal().add_(1)
        self.core = cholesky(core, "The covariance matrix")
        pivots = self.weights[:, -self.weights.shape[2] :].diagonal(dim1=1, dim2=2).flatten()[self.slots]
        self.log_determinant = 2 * (self.core.diagonal().log().sum() - self.ranks.sum(pivots.log().sum())).item()

    def _fit_groups(self, system: System, x: Tensor, noise: Tensor, mixed: bool) -> None:
        """Find U, and overwrite F with V. Groups need only earlier rows of F, so the work runs from the last one."""
        grouped = RowGroups(system.kernel, x, _group_size(self.neighbours))
        count, size = grouped.groups.shape
        numbers = torch.arange(count, device=x.device)
        members = torch.cat(
            [grouped.members(numbers[span], self.neighbours) for span in chunks(count, 16 * self.neighbours, x.device)]
        )
        width = members.shape[1]
        tiles = system.tiles(x, x)
        self.members = members.clamp(min=0)
        self.slots = grouped.groups.flatten().argsort()[-len(x) :]
        self.weights = allocate(count, width * size, torch.float64, x.device).unflatten(1, (width, size))
        leading = self._float64_columns(system.kernel.diagonal(x), noise) if mixed and width >= _FLOAT32_WIDTH else None
        with bar("Preconditioner", count, system.progress if len(x) > 5000 else False, "group") as shown:
            for span in reversed(neighbourhoods.batches(count, width, x.device, self.rank)):
                index = self.members[span]
                present = members[span, -size:] >= 0
                shared = allocate(index.numel(), self.rank, torch.float64, x.device)
                shared = torch.index_select(self.low_rank, 0, index.flatten(), out=shared).unflatten(0, index.shape)
                given = neighbourhoods.among(tiles, members[span]), members[span], noise[index], shared, size
                weights, whitened = _regress(*given) if leading is None else _regress_in_float32(*given, leading)
                torch.mul(weights, present[:, None], out=self.weights[span])
                self.low_rank.index_copy_(0, index[:, -size:][present], whitened[present])
                shown.update(len(index))

    def _float64_columns(self, diagonal: Tensor, noise: Tensor) -> int | None:
        """How many columns of F leave so little of K that float32 can do the rest; None if no number does."""
        for columns in spans(self.rank + 1, 64):
            if (diagonal <= _REMAINDER_OVER_NOISE * noise).all():
                return columns.start if noise.max() < 1e10 * noise.min() else None
            diagonal = diagonal - self.low_rank[:, columns].norm(dim=1).square()
        return None

    def _batches(self, columns: int) -> list[slice]:
        return chunks(len(self.members), self.members.shape[1] * columns / 2, self.local.device)

    def _lower(self, vectors: Tensor) -> Tensor:
        """Uᵀ vectors."""
        parts = [(vectors[self.members[span]].mT @ self.weights[span]).mT for span in self._batches(vectors.shape[1])]
        return torch.cat(parts).flatten(0, 1)[self.slots]

    def _in_groups(self, vectors: Tensor) -> Tensor:
        count, _, size = self.weights.shape
        padded = vectors.new_zeros(count * size, vectors.shape[1]).index_copy_(0, self.slots, vectors)
        return padded.unflatten(0, (count, size))

    def _upper(self, vectors: Tensor) -> Tensor:
        """U vectors."""
        grouped = self._in_groups(vectors)
        product = vectors.new_zeros(vectors.shape)
        for span in self._batches(vectors.shape[1]):
            terms = (grouped[span].mT @ self.weights[span].mT).mT  # For few columns, twice as fast as untransposed.
            product.index_add_(0, self.members[span].flatten(), terms.flatten(0, 1))
        return product

    def __call__(self, vectors: Tensor) -> Tensor:
        """P⁻¹ vectors."""
        whitened = self._lower(vectors[self.local])
        if self.rank:
            shared = self.ranks.sum((whitened.T @ self.low_rank).T)
            half = torch.linalg.solve_triangular(self.core, shared, upper=False)
            whitened.addmm_(self.low_rank, torch.linalg.solve_triangular(self.core.T, half, upper=True), alpha=-1)
        return self.ranks.assemble(self._upper(whitened), self.local, self.rows)

    def probes(self, count: int, random: Random) -> Tensor:
        """`count` random columns whose covariance is P: U⁻ᵀ (s + V s') for random signs s and s'."""
        whitened = random.signs(self.rows, count)[self.local].addmm_(self.low_rank, random.signs(self.rank, count))
        if not self.neighbours:
            return self.ranks.assemble(whitened / self.weights[:, 0], self.local, self.rows)
        probes = torch.zeros_like(whitened)
        size = self.weights.shape[2]
        for members, weights, target in zip(self.members, self.weights, self._in_groups(whitened), strict=True):
            # Padding has a zero on the diagonal and zeros beside it, so with a one there it comes out as 0.
            corner = weights[-size:].T + (weights[-size:].diagonal() == 0).diag()
            rest = target - weights[:-size].T @ probes[members[:-size]]
            probes.index_add_(0, members[-size:], torch.linalg.solve_triangular(corner, rest, upper=False))
        return self.ranks.assemble(probes, self.local, self.rows)

    def inverse_root(self) -> Tensor:
        """W (n, rank), with P⁻¹ = U Uᵀ − W Wᵀ."""
        root = self.core.new_zeros(self.rows, self.rank)
        for columns in spans(self.rank, max(128, chunk_rows(self.rows, self.local.device))):
            root[self.local, columns] = self._upper(self.low_rank[:, columns])
        for rows in chunks(self.rows, min(self.rank, 256), self.local.device):
            root[rows] = whiten(self.core, root[rows])
        return self.ranks.sum(root)

    def sparse_terms(self) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """This rank's part of U Uᵀ, as terms for `KernelOperator.gradient`."""
        width = self.members.shape[1]
        device = self.local.device
        for span in neighbourhoods.batches(len(self.members), width, device, 3 * width + 64):
            index = self.local[self.members[span]]
            weights = self.weights[span]
            for strip in spans(width, tile_size(device) // 2):
                entries = weights[:, strip] @ weights[:, : strip.stop].mT
                entries[..., : strip.start] *= 2  # They stand for their mirror images too.
                yield index[:, strip], index[:, : strip.stop], entries

    def sparse_diagonal(self) -> Tensor:
        """The diagonal of U Uᵀ."""
        squares = self.weights.norm(dim=2).square().flatten()
        return self.ranks.sum(squares.new_zeros(self.rows).index_add_(0, self.local[self.members].flatten(), squares))
