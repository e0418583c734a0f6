"""A sparse Cholesky factor made of dense blocks, so that nearly all of the work is matrix multiplies."""

import heapq

import numpy as np
import torch
from torch import Tensor

from torchgp.operators.jitter import SMALLEST_PIVOT
from torchgp.runtime.blas import flush
from torchgp.runtime.cholesky import try_cholesky, whiten
from torchgp.runtime.memory import allocate
from torchgp.runtime.progress import bar
from torchgp.solvers.sparse.dissection import Dissection


def _scatter_add_(block: Tensor, rows: Tensor, columns: Tensor, values: Tensor) -> None:
    """block[rows x columns] += values."""
    block.view(-1).scatter_add_(0, (rows[:, None] * block.shape[1] + columns).view(-1), values.reshape(-1))


class Multifrontal:
    """L, with L Lᵀ a matrix of unit diagonal in elimination order. Each front holds its columns of L, as two blocks."""

    def __init__(self, tree: Dissection, device: torch.device) -> None:
        self.tree = tree
        self.fronts = tree.fronts
        self.device = device
        self.slots = self.send(tree.slots)
        self.boundaries = self._send_each([front.boundary for front in self.fronts])
        self.in_parent = self._send_each([front.in_parent for front in self.fronts])
        sizes = [front.size * front.width for front in self.fronts]
        # One allocation, so that the blocks which come and go cannot fragment the memory.
        panels = allocate(1, sum(sizes), torch.float64, device)[0].split(sizes)
        self.blocks = [
            panel.view(front.width, front.size).split([front.size, len(front.boundary)])
            for front, panel in zip(self.fronts, panels, strict=True)
        ]
        self._stops = np.array([front.eliminated.stop for front in self.fronts])
        self.log_determinant = 0.0

    def send(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(values).to(self.device)

    def _send_each(self, arrays: list[np.ndarray]) -> tuple[Tensor, ...]:
        return self.send(np.concatenate(arrays)).split([len(array) for array in arrays])

    def factorise(self, values: Tensor, progress: bool | None) -> bool:
        """Factorise the matrix with these `values` of the tree's triangle; false if it is not positive definite."""
        updates: dict[int, Tensor] = {}
        pivots = values.new_empty(len(self.tree.order))
        with bar("Factorising", len(pivots), progress if len(pivots) > 50_000 else False, "row") as shown:
            for number, (front, (square, below)) in enumerate(zip(self.fronts, self.blocks, strict=True)):
                # Only the lower triangle of a block means anything.
                block = values.new_zeros(front.width, front.width)
                size = front.size
                block.view(-1).index_copy_(0, self.slots[front.entries], values[front.entries])
                for child in front.children:
                    _scatter_add_(block, self.in_parent[child], self.in_parent[child], updates.pop(child))
                root, failure = try_cholesky(block[:size, :size])
                pivots[front.eliminated] = root.diagonal().masked_fill(failure, 0)
                square.copy_(flush(root))
                below.copy_(flush(whiten(square, block[size:, :size])))
                updates[number] = torch.addmm(block[size:, size:], below, below.T, alpha=-1)
                shown.update(size)
        self.log_determinant = 2 * pivots.log().sum().item()
        return bool((pivots.square() > SMALLEST_PIVOT).all())

    def solve_(self, rhs: Tensor) -> Tensor:
        """rhs ← (L Lᵀ)⁻¹ rhs."""
        steps = list(zip(self.fronts, self.blocks, self.boundaries, strict=True))
        for front, (square, below), boundary in steps:
            part = flush(torch.linalg.solve_triangular(square, rhs[front.eliminated], upper=False))
            rhs[front.eliminated] = part
            rhs.index_add_(0, boundary, below @ part, alpha=-1)
        for front, (square, below), boundary in reversed(steps):
            part = torch.addmm(rhs[front.eliminated], below.T, rhs.index_select(0, boundary), alpha=-1)
            rhs[front.eliminated] = flush(torch.linalg.solve_triangular(square.T, part, upper=True))
        return rhs

    def selected_inverse(self) -> Tensor:
        """The inverse at the entries of the tree's triangle, by Takahashi's recurrence from the root down."""
        selected = torch.empty(len(self.slots), dtype=torch.float64, device=self.device)
        known = {len(self.fronts) - 1: selected.new_empty(0, 0)}
        for number in reversed(range(len(self.fronts))):
            front = self.fronts[number]
            square, below = self.blocks[number]
            block = selected.new_empty(front.width, front.width)
            size = front.size
            block[size:, size:] = outer = known.pop(number)
            reduced = flush(torch.linalg.solve_triangular(square, below, upper=False, left=False))
            block[size:, :size] = mixed = flush(outer @ reduced).neg_()
            block[:size, size:] = mixed.T
            block[:size, :size] = flush(torch.cholesky_inverse(square).addmm_(reduced.T, mixed, alpha=-1))
            selected[front.entries] = block.view(-1)[self.slots[front.entries]]
            for child in front.children:
                inside = self.in_parent[child]
                known[child] = block.index_select(0, inside).gather(1, inside.expand(len(inside), -1))
        return selected

    def quadratic_forms(self, vectors: np.ndarray, places: np.ndarray, values: Tensor, negligible: Tensor) -> Tensor:
        """‖L⁻¹ v‖² for sparse vectors v, given as entries: of which vector, at which place, with which value.

        A vector only meets the fronts between its entries and the root, and leaves once the norm of what remains of
        it is below its `negligible`.
        """
        by_place = np.argsort(places)
        vectors = vectors[by_place]
        places = places[by_place]
        values = values[self.send(by_place)]
        ends = np.searchsorted(places, self._stops)
        starts = np.append(0, ends[:-1])
        waiting = np.flatnonzero(ends > starts).tolist()  # Sorted, and so a heap.
        forms = torch.zeros_like(negligible)
        rests = dict[int, tuple[np.ndarray, Tensor]]()
        while waiting:
            number = heapq.heappop(waiting)
            if waiting and waiting[0] == number:
                continue
            front = self.fronts[number]
            square, below = self.blocks[number]
            span = slice(starts[number], ends[number])
            arriving = {child: rests.pop(child) for child in front.children if child in rests}
            here = np.unique(np.concatenate([vectors[span], *(passed_on for passed_on, _ in arriving.values())]))
            block = values.new_zeros(len(here), front.width)
            slots = np.searchsorted(here, vectors[span]) * front.width + places[span] - front.eliminated.start
            block.view(-1).index_copy_(0, self.send(slots), values[span])
            for child, (passed_on, rest) in arriving.items():
                _scatter_add_(block, self.send(np.searchsorted(here, passed_on)), self.in_parent[child], rest)
            whitened = flush(whiten(square, block[:, : front.size]))
            rest = torch.addmm(block[:, front.size :], whitened, below.T, alpha=-1)
            sent = self.send(here)
            forms.index_add_(0, sent, whitened.square_().sum(1))
            going_on = (rest.norm(dim=1) > negligible[sent]).cpu().numpy()
            if going_on.any():
                rests[number] = here[going_on], rest if going_on.all() else rest[self.send(going_on)]
                heapq.heappush(waiting, front.parent)
        return forms
