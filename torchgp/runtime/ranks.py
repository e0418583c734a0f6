"""Sharing work among the ranks of a `torch.distributed` process group."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from torchgp.errors import InputError, TorchGPError

Item = TypeVar("Item")


@dataclass(frozen=True)
class Team:
    """Processes that hold the same data and make the same calls. A team of one communicates nothing."""

    group: Any = None
    rank: int = 0
    size: int = 1

    @classmethod
    def of(cls, group: Any) -> "Team":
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

    def _reduce(self, values: Tensor, operation: Any) -> Tensor:
        try:
            dist.all_reduce(values, operation, self.group)
        except RuntimeError as error:
            raise TorchGPError(
                f"Rank {self.rank} lost contact with another rank, which has died or fallen behind by more than the "
                "process group's timeout."
            ) from error
        return values


ALONE = Team()
