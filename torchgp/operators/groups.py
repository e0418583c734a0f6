"""Groups of nearby rows that share one set of neighbours.

Conditioning a few hundred rows together on a thousand others costs less than conditioning each on a hundred of its
own, because it is all large matrix multiplies, and it captures far more.
"""

import math

import torch
from torch import Tensor

from torchgp.operators.covariance import Covariance
from torchgp.operators.neighbours import NeighbourSearch, remoteness, smallest
from torchgp.runtime.memory import chunks
from torchgp.runtime.randomness import Random

# A group looks for its neighbours among this many times as many rows, in the groups with the nearest centres.
_CANDIDATES = 10
_OWN_NEIGHBOURS = 8


def places(kernel: Covariance | None, x: Tensor) -> Tensor:
    """A centred point for each row: the kernel's coordinates, or else the best stand-in."""
    points = None if kernel is None else kernel.coordinates(x)
    if points is None or not points.shape[1]:
        if kernel is None or x.is_floating_point():
            points = x / x.std(0, correction=0).clamp(min=1e-300)
        else:
            points = kernel.dense(x, x[:: len(x) // 32 + 1]) / kernel.diagonal(x).sqrt().clamp(min=1e-150)[:, None]
    return points - points.mean(0)


def group_count(rows: int, size: int) -> int:
    """The least power of two that leaves at most `size` rows a group, and at least two."""
    return 2 ** min(max(0, math.ceil(math.log2(rows / size))), max(0, rows.bit_length() - 2))


def bisect(points: Tensor, count: int) -> Tensor:
    """`count` equal groups of indices, by halving along principal axes. Each has its padding, -1, first."""
    rows = len(points)
    size = -(-len(points) // count)
    index = torch.arange(count * size, device=points.device)
    # Padding sits on rows from all over, so that it ends up spread among the groups.
    points = torch.cat([points, points[index[: len(index) - rows] * rows // max(1, len(index) - rows)]])
    for level in range(count.bit_length() - 1):
        index = index.reshape(2**level, -1)
        centred = points[index] - points[index].mean(1, keepdim=True)
        axis = centred.gather(1, centred.norm(dim=2).argmax(1)[:, None, None].expand(-1, 1, points.shape[1])).mT
        for _ in range(4):  # Power iteration, from the farthest point.
            axis = torch.nn.functional.normalize(centred.mT @ (centred @ axis), dim=1, eps=1e-300)
        index = index.gather(1, (centred @ axis)[..., 0].argsort(dim=1, stable=True))
    index = index.reshape(count, size)
    return index.where(index < rows, -1).sort(1).values


class RowGroups:
    """The rows of `x` in ordered `groups` (G, g) of at most about `size`.

    The order sweeps through the space, or with a `seed` is random, so that early groups have distant neighbours.
    """

    def __init__(self, kernel: Covariance, x: Tensor, size: int, seed: int | None = None) -> None:
        points = places(kernel, x)
        self.groups = bisect(points, group_count(len(x), size))
        if seed is not None:
            self.groups = self.groups[Random(seed, x.device).subset(len(self.groups), len(self.groups))]
        present = (self.groups >= 0)[..., None]
        self.centres = NeighbourSearch(None, (points[self.groups] * present).sum(1) / present.sum(1).clamp(min=1))
        self.remoteness = remoteness(kernel, x)

    def members(self, numbers: Tensor, count: int, surrounding: bool = False) -> Tensor:
        """For these groups, the `count` rows of earlier groups that are nearest to any member; then the members.

        The `surrounding` rows are those of all other groups, earlier or later.
        """
        members = self.groups[numbers]
        near = min(len(self.groups) - 1, -(-_CANDIDATES * count // members.shape[1]))
        if not near:
            return members
        if surrounding:
            others = self.centres.before(numbers, near + 1, limit=len(self.groups))
            others = others.masked_fill(others == numbers[:, None], -1)
        else:
            others = self.centres.before(numbers, near)
        candidates = self.groups[others].masked_fill_(others[..., None] < 0, -1).flatten(1)
        distances = torch.empty(candidates.shape, dtype=torch.float64, device=members.device)
        rows = members.where(members >= 0, members[:, -1:])
        for batch in chunks(len(members), candidates[0].numel() * members.shape[1], members.device):
            tile = self.remoteness(rows[batch], candidates[batch]).masked_fill_(candidates[batch, None] < 0, math.inf)
            # Each member's distances count against its own nearest ones, or the outlying members would get none.
            flat = tile.flatten(0, 1)
            reach = flat.gather(1, smallest(flat, min(_OWN_NEIGHBOURS, flat.shape[1]))[:, -1:])
            flat.div_(reach.nan_to_num(posinf=1.0).clamp(min=1e-30))
            distances[batch] = tile.amin(1)
        return torch.cat([candidates.gather(1, smallest(distances, min(count, candidates.shape[1]))), members], 1)
