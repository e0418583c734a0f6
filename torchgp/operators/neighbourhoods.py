"""Many small Gaussian regressions at once: each row given a few neighbours.

`members` is an index tensor (B, m + 1): the neighbours of a row, padded with -1, and then the row itself.
"""

import torch
from torch import Tensor

from torchgp.errors import NumericalError
from torchgp.operators.tiled import Tiles
from torchgp.runtime.devices import tile_size

_JITTERS = (1e-12, 1e-10, 1e-8, 1e-6)


def batch_size(members: int, device: torch.device, width: int = 0) -> int:
    """How many neighbourhoods to take at a time, if each member also carries `width` numbers."""
    return max(1, 4 * tile_size(device) ** 2 // (members * (members + width)))


def covariance_blocks(tiles: Tiles, noise: Tensor, members: Tensor) -> Tensor:
    """Each neighbourhood's covariance, noise included. Padding repeats the row itself until `factorise` masks it."""
    index = without_padding(members)
    blocks = tiles(index, index)
    blocks.diagonal(dim1=-2, dim2=-1).add_(noise[index])
    return blocks


def without_padding(members: Tensor) -> Tensor:
    return members.where(members >= 0, members[:, -1:])


def factorise(blocks: Tensor, members: Tensor, diagonal: Tensor | None = None) -> Tensor:
    """The blocks' lower Cholesky factors, with padding made independent of the rest; `blocks` is overwritten.

    A block that is singular to rounding gets jitter, as a share of `diagonal` (B, m + 1), by default its own.
    """
    own = blocks.diagonal(dim1=-2, dim2=-1)
    diagonal = (own if diagonal is None else diagonal).clamp(min=1e-300)
    present = members >= 0
    if not present.all():
        blocks.mul_(present[:, :, None] & present[:, None, :])
        own.add_(diagonal * ~present)
    factors, failures = torch.linalg.cholesky_ex(blocks)
    for jitter in (*_JITTERS, None):
        pivots = factors.diagonal(dim1=-2, dim2=-1).square()
        failed = ((failures != 0) | ~(pivots > 1e-14 * diagonal).all(-1)).nonzero()[:, 0]
        if not len(failed):
            return factors
        if jitter is not None:
            retried = blocks[failed] + torch.diag_embed(jitter * diagonal[failed])
            factors[failed], failures[failed] = torch.linalg.cholesky_ex(retried)
    raise NumericalError("A neighbourhood's covariance is not finite and positive definite, even with jitter.")


def group_weights(factors: Tensor, count: int) -> Tensor:
    """`innovation_weights` for each of the last `count` members, given all members before it: (B, m + count, count)."""
    last = torch.zeros_like(factors[..., :count])
    last.diagonal(count - factors.shape[-1], -2, -1).fill_(1)
    return torch.linalg.solve_triangular(factors.mT, last, upper=True)


def innovation_weights(factors: Tensor) -> Tensor:
    """u (B, m + 1), such that u · y is the last row's error given its neighbours, over that error's deviation.

    So u[:, -1] is 1 / deviation, and the u are the columns of a sparse U with U Uᵀ near A⁻¹ (Vecchia's factor).
    """
    return group_weights(factors, 1)[..., 0]
