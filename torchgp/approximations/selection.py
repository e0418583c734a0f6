"""The discrete choices that approximations make: inducing points, and how long training keeps a choice."""

from collections.abc import Callable

import torch
from scipy.linalg.lapack import dpstrf
from torch import Tensor

from torchgp.operators.tiled import Covariance, fill
from torchgp.runtime.memory import allocate
from torchgp.runtime.randomness import Random
from torchgp.solvers.base import System

_STEPS_KEPT = 25


def kept_in_training(system: System, name: str, choose: Callable[[], Tensor]) -> Tensor:
    """A choice that depends on the hyperparameters. Training renews it only now and then, as they drift."""
    if system.memory is None:
        return choose()
    uses, choice = system.memory.get(name, (0, None))
    if uses % _STEPS_KEPT == 0:
        choice = choose()
    system.memory[name] = uses + 1, choice
    return choice


def candidate_count(rows: int, count: int) -> int:
    return min(rows, max(4 * count, 4096))


def pivoted_rows(kernel: Covariance, x: Tensor, count: int, random: Random) -> Tensor:
    """`count` of the rows, each one much unexplained by those before it: blocked, randomly pivoted Cholesky."""
    factor = allocate(len(x), count, torch.float64, x.device)
    remainder = kernel.diagonal(x).clone()
    rounding, block = 1e-11 * remainder.max().item(), min(128, max(4, count // 8))
    chosen = torch.empty(0, dtype=torch.long, device=x.device)
    while len(chosen) < count:
        used = len(chosen)
        # Propose twice the rows that are needed, in proportion to their variance, and keep the better half.
        proposed = (remainder / -random.uniform(len(x)).log()).topk(min(2 * block, len(x) - used)).indices
        known = factor[proposed, :used]
        core = kernel.dense(x[proposed], x[proposed]).addmm_(known, known.T, alpha=-1)
        if not core.diagonal().max() > rounding:
            break
        root, pivots, rank, _ = dpstrf(core.cpu().numpy(), tol=rounding, lower=True)
        kept = min(rank, block, count - used)
        rows = proposed[torch.from_numpy(pivots[:kept] - 1).to(x.device)]
        columns = fill(kernel.tiles(x, x[rows]), factor.new_empty(len(x), kept))
        columns.addmm_(factor[:, :used], factor[rows, :used].T, alpha=-1)
        upper = torch.from_numpy(root[:kept, :kept]).to(x.device).T
        factor[:, used : used + kept] = columns = torch.linalg.solve_triangular(upper, columns, upper=True, left=False)
        remainder.sub_(columns.square_().sum(1)).index_fill_(0, rows, -torch.inf)
        chosen = torch.cat([chosen, rows])
    # The kernel may need no more now, but training can shorten its range.
    return torch.cat([chosen, remainder.isfinite().nonzero()[: count - len(chosen), 0]])
