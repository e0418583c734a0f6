"""Sharing work among the ranks of a `torch.distributed` process group."""

import contextlib
import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, NoReturn, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from torchgp.errors import ConvergenceError, InputError, MemoryLimitError, NumericalError, TorchGPError
from torchgp.runtime.devices import tile_size

Item = TypeVar("Item")

# Failures, from the one that is easiest to recover from. All ranks raise the gravest.
_KINDS: tuple[type[Exception], ...] = (
    *(torch.OutOfMemoryError, torch.linalg.LinAlgError, NumericalError, ConvergenceError),
    *(MemoryLimitError, InputError, TorchGPError),
)
# The purposes of a roll call. That of a collective is its size.
_ENTERING = -1
_LEAVING = -2
_TOLD_BYTES = 1000


@dataclass(frozen=True)
class Ranks:
    """A process group, whose ranks hold the same data and make the same calls. One alone communicates nothing."""

    group: Any = None
    rank: int = 0
    size: int = 1
    _blocks: list[Exception | None] = field(default_factory=list, compare=False)
    """For each open `together`, the failure that the ranks have agreed on."""

    @classmethod
    def of(cls, group: Any) -> "Ranks":
        if group is None:
            return ALONE
        if not dist.is_available() or not isinstance(group, dist.ProcessGroup):
            raise InputError(f"group must be a torch.distributed process group that has this rank, not {group!r}.")
        return cls(group, dist.get_rank(group), dist.get_world_size(group))

    def sharers(self, device: torch.device) -> int:
        """How many ranks draw on this one's memory. Unless `torchrun` says otherwise, all count as on one host."""
        return min(self.size, int(os.environ.get("LOCAL_WORLD_SIZE", self.size))) if device.type == "cpu" else 1

    def share(self, count: int) -> slice:
        """This rank's part of `count` rows."""
        return slice(count * self.rank // self.size, count * (self.rank + 1) // self.size)

    def deal(self, items: Iterable[Item]) -> Iterator[Item]:
        """This rank's items, dealt in turn."""
        return islice(items, self.rank, None, self.size)

    def sum(self, values: Tensor) -> Tensor:
        """The sum over the ranks; `values` may be overwritten."""
        return values if self.size == 1 else self._reduce(values.contiguous(), dist.ReduceOp.SUM)

    def least(self, value: float, device: torch.device) -> float:
        if self.size == 1:
            return value
        return self._reduce(torch.tensor([value], dtype=torch.float64, device=device), dist.ReduceOp.MIN).item()

    def assemble(self, part: Tensor, rows: slice | Tensor, count: int) -> Tensor:
        """The `count` rows of which each rank holds the `part` at its `rows`."""
        whole = part.new_zeros(count, *part.shape[1:])
        whole[rows] = part
        return self.sum(whole)

    @contextlib.contextmanager
    def together(self, device: torch.device) -> Iterator[None]:
        """If the block raises on any rank, it raises the same kind of error on all, so they can act on it alike.

        A roll call comes at both its ends, and before each collective. A rank that fails goes to the next one at once.
        """
        if self.size == 1:
            yield
            return
        self._roll_call(device, _ENTERING)
        self._blocks.append(None)
        try:
            try:
                yield
            except Exception as error:
                if self._blocks[-1] is not None:  # The others know.
                    raise
                self._roll_call(device, _LEAVING, error)
            self._roll_call(device, _LEAVING)
        finally:
            self._blocks.pop()

    def _roll_call(self, device: torch.device, purpose: int, error: Exception | None = None) -> None:
        """Raise unless all ranks are well, and have come for the same `purpose` with the same tiles."""
        if self._blocks and (known := self._blocks[-1]) is not None:
            raise known
        gravity = 0 if error is None else max(place for place, kind in enumerate(_KINDS, 1) if _is(error, kind))
        signature = purpose, tile_size(device)
        negated = [-number for number in signature]  # So that one maximum gives the minima too.
        answer = torch.tensor([gravity * self.size + self.rank, *signature, *negated], device=device)
        gravest, *extremes = self._collective(answer, dist.ReduceOp.MAX).tolist()
        if gravest >= self.size:
            self._raise_failure(device, gravest // self.size, gravest % self.size, error)
        if extremes[:2] != [-number for number in extremes[2:]]:
            self._abandon("the ranks are out of step. All must hold the same data, and make the same calls.")

    def _raise_failure(self, device: torch.device, gravity: int, rank: int, error: Exception | None) -> NoReturn:
        text = f"{type(error).__name__}: {error}".encode()[:_TOLD_BYTES] if rank == self.rank else b""
        sent = torch.tensor(list(text.ljust(_TOLD_BYTES, b"\0")), dtype=torch.int32, device=device)
        told = bytes(self._collective(sent, dist.ReduceOp.MAX).tolist()).rstrip(b"\0").decode(errors="replace")
        if error is None or not _is(error, _KINDS[gravity - 1]):
            error = _KINDS[gravity - 1](f"Rank {rank} failed with {told}")
        if self._blocks:  # A stand-in is kept, since the error itself would hold on to the failed attempt's memory.
            self._blocks[-1] = _KINDS[gravity - 1](str(error))
        try:
            raise error
        finally:
            del error

    def _abandon(self, why: str) -> NoReturn:
        """No further roll call could succeed."""
        message = f"On rank {self.rank}, {why}"
        self._blocks[:] = [TorchGPError(message)] * len(self._blocks)
        raise TorchGPError(message)

    def _reduce(self, values: Tensor, operation: Any) -> Tensor:
        self._roll_call(values.device, values.nbytes)
        return self._collective(values, operation)

    def _collective(self, values: Tensor, operation: Any) -> Tensor:
        try:
            dist.all_reduce(values, operation, self.group)
        except RuntimeError as error:
            if re.search(r"timed out|timeout", str(error), re.IGNORECASE):
                self._abandon("the process group's timeout ran out: another rank is stuck, or far behind.")
            if re.search(r"connection (closed|reset)|broken pipe|remote process exited", str(error), re.IGNORECASE):
                self._abandon("the process lost contact with another rank, which has probably died.")
            self._abandon(f"a collective failed: {error}")
        return values


def _is(error: Exception, kind: type[Exception]) -> bool:
    """The last of the `_KINDS` stands for all that are none of the others."""
    return not isinstance(error, _KINDS[:-1]) if kind is _KINDS[-1] else isinstance(error, kind)


ALONE = Ranks()
