"""What every solver is given."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchgp.errors import MemoryLimitError, NumericalError, Option
from torchgp.operators.covariance import Against, Covariance, Tiles
from torchgp.operators.distances import ALL
from torchgp.operators.functionals import Functionals
from torchgp.operators.fused.choice import fuse, fused_flops, quickest_tiles
from torchgp.operators.low_rank import Split
from torchgp.operators.structured import ENTRY_FLOPS
from torchgp.operators.tiled import KernelOperator, fill
from torchgp.runtime.devices import entry_rate, expected_seconds, multiply_rate, tile_size
from torchgp.runtime.memory import allocate, chunk_rows, format_bytes, surviving_oom
from torchgp.runtime.progress import LONG_JOB_SECONDS, announce
from torchgp.runtime.ranks import ALONE, Ranks

Kept = TypeVar("Kept")


@dataclass
class Carryover:
    """What a training step leaves for the next: its budget, whether its likelihood was estimated, and warm starts."""

    budget: int = 0
    estimated: bool = False
    _slots: dict[type, Any] = field(default_factory=dict)

    def slot(self, kind: type[Kept]) -> Kept:
        """A solver's own record, which is a new `kind()` at the first step."""
        return self._slots.setdefault(kind, kind())


@dataclass(frozen=True)
class System:
    """The matrix A = K + diag(noise), and the terms on which it is to be solved.

    Attributes:
        budget: The bytes that a solver may hold.
        gradient: Whether it is factorised for one likelihood and its gradient, rather than for predictions.
        variances: How many exact variances to expect, when solvers are compared.
        ranks: The processes that all make the same calls.
        carryover: None outside training.
        split: The operator as a rest plus finite features, if it is such a sum.
    """

    operator: KernelOperator
    noise: Tensor
    budget: int
    gradient: bool = False
    variances: int = 0
    seed: int = 0
    progress: bool | None = None
    ranks: Ranks = ALONE
    carryover: Carryover | None = None
    split: Split | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_against"}

    @cached_property
    def rows(self) -> int:
        return len(self.noise)

    @cached_property
    def device(self) -> torch.device:
        return self.noise.device

    @property
    def kernel(self) -> Covariance:
        return self.operator.kernel

    @property
    def x(self) -> Tensor:
        return self.operator.x1

    @cached_property
    def diagonal(self) -> Tensor:
        """The diagonal of A, which jitter is relative to. Where it is 0, the mean of the rest stands in."""
        with torch.no_grad():
            diagonal = self.kernel.diagonal(self.x) + self.noise
        if not (diagonal.isfinite() & (diagonal >= 0)).all():
            raise NumericalError("The kernel gives a negative or non-finite variance. Check its hyperparameters.")
        return diagonal.where(diagonal > 0, diagonal.mean().item() or 1.0)

    def in_one_tile(self, asked: Functionals) -> bool:
        """Whether their covariance with the targets is no larger than a tile."""
        return 0 < asked.x.shape[0] * self.rows <= tile_size(self.device) ** 2

    @cached_property
    def _against(self) -> Against:
        with torch.no_grad():
            return self.kernel.against(self.x)

    def tiles(self, x1: Tensor, x2: Tensor) -> Tiles:
        """k(x1, x2), as a step in solving this system: by the fused loops if the whole matrix would get them."""
        return quickest_tiles(self.kernel, x1, x2, entries=self.rows**2)

    def cross(self, asked: Functionals) -> Tensor:
        """Their covariance with the targets, as a new (m, n) tensor.

        For plain values the work on X is kept, since for a few rows it is nearly all the work.
        """
        if type(asked) is not Functionals or asked.traced:
            return asked.cross(self.kernel, self.x)
        if self.in_one_tile(asked):
            return self._against(asked.x)(ALL, ALL)
        tiles = fuse(self.kernel, asked.x, self.x) or self._against(asked.x)
        return fill(tiles, allocate(len(asked.x), self.rows, torch.float64, self.device))

    def against(self, asked: Functionals) -> KernelOperator:
        """`cross` as a lazy matrix, with as much structure as it keeps, for functionals that are pointwise."""
        kernel = asked.seen(self.kernel)
        return (self.operator if kernel is self.kernel else self.operator.of_part(kernel)).against(asked.x)

    def chunk_rows(self, width: float) -> int:
        """How many rows to take for one pass over a factor, if each holds `width` numbers for each training row."""
        return chunk_rows(width * self.rows, self.device, self.budget)

    def surviving_oom(self, work: Callable[[], Kept]) -> Kept:
        """For work that all the ranks do."""
        return surviving_oom(self.device, work, self.budget, self.ranks)

    def may_grow(self, earlier: "System", added: float, whole: float) -> bool:
        """Whether a factor may grow by these bytes. This budget leaves out what is held; the earlier one did not."""
        return added <= self.budget and whole <= max(self.budget, earlier.budget)

    @cached_property
    def entry_flops(self) -> float:
        """The flops that one entry of the kernel counts for, at the device's `entry_rate`."""
        return fused_flops(self.kernel, self.x) or ENTRY_FLOPS + 2 * self.x.shape[1]

    def seconds(self, flops: float = 0, entries: float = 0, dtype: torch.dtype = torch.float64) -> float:
        """The nominal time for `flops` in matrix multiplies, and for evaluating `entries` of the kernel."""
        return flops / multiply_rate(self.device, dtype) + entries * self.entry_flops / entry_rate(self.device, dtype)

    def announce(self, job: str, nominal: float, quicker: str) -> None:
        """Give notice of a long job, from its nominal seconds."""
        if nominal > LONG_JOB_SECONDS / 10:
            announce(job, expected_seconds(nominal, self.device), quicker)

    def require(self, size: float, job: str, remedy: str = "") -> None:
        """Refuse a `job` that needs `size` bytes, if the budget has fewer."""
        if size > self.budget:
            remedy = remedy or f"Raise {Option('memory_limit')}."
            raise MemoryLimitError(
                f"{job} needs {format_bytes(size)}, but {format_bytes(self.budget)} are available. {remedy}"
            )
