"""torch's indexing, where it does more than move numbers: the places depend on the row, or numbers are added up."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor


def _places(tensor: Tensor) -> Tensor:
    """Of its numbers, once it is flattened."""
    return torch.arange(tensor.numel(), device=tensor.device).view(tensor.shape)


@dataclass(frozen=True)
class Indexing:
    """`follows` tells whether a tensor depends on the row, and `look_up` reads a flattened table at such places."""

    follows: Callable[[Tensor], bool]
    look_up: Callable[[Tensor, Tensor], Tensor]

    def rewrites(self) -> dict[str, Callable[..., Any]]:
        """As in `REWRITES`."""
        return {
            "index": self._index,
            "index_select": lambda x, dim, places: self._index(x, [*[None] * (dim % x.ndim), places]),
            "embedding": lambda x, places, *_: self._index(x, [places]),
            "gather": self._gather,
            "index_put": self._put,
            "_index_put_impl": self._put,
            "index_add": lambda x, dim, places, y, alpha=1: self._added(
                x, _places(x).index_select(dim, places), alpha * y
            ),
            "scatter_add": self._scatter_add,
        }

    def _index(self, table: Tensor, indices: Sequence[Tensor | None]) -> Tensor:
        numbers = _places(table)
        given = [dim for dim, index in enumerate(indices) if index is not None]
        places = torch.ops.aten.index(
            numbers, [None if index is None else torch.zeros_like(index) for index in indices]
        )
        # The indices' dimensions stand where they did if they are adjacent, and otherwise first.
        before = given[0] if given[-1] - given[0] < len(given) else 0
        after = table.ndim - len(given) - before
        for dim, index in enumerate(indices):
            if index is not None:
                index = index.where(index >= 0, index + table.shape[dim])
                places = places + index.reshape([*index.shape, *[1] * after]) * numbers.stride(dim)
        return self.look_up(table, places)

    def _gather(self, table: Tensor, dim: int, index: Tensor, **_: Any) -> Tensor:
        numbers = _places(table)
        return self.look_up(table, numbers.gather(dim, torch.zeros_like(index)) + index * numbers.stride(dim))

    def _put(self, tensor: Tensor, indices: Sequence[Any], values: Tensor, accumulate: bool = False, *_: Any) -> Any:
        if accumulate:
            return self._added(tensor, torch.ops.aten.index(_places(tensor), indices), values)
        mask = indices[0]
        if len(indices) > 1 or mask.dtype != torch.bool or values.numel() > 1:
            return NotImplemented
        return torch.where(mask.reshape([*mask.shape, *[1] * (tensor.ndim - mask.ndim)]), values.reshape(()), tensor)

    def _scatter_add(self, tensor: Tensor, dim: int, index: Tensor, values: Tensor) -> Any:
        return self._added(tensor, _places(tensor).gather(dim, index), values[tuple(map(slice, index.shape))])

    def _added(self, tensor: Tensor, places: Tensor, values: Tensor) -> Any:
        """With the `values` added at these places of the flattened tensor. Each gathers its own, and sums them."""
        if self.follows(places):
            return NotImplemented
        terms = torch.nn.functional.pad(values.expand(places.shape).flatten(), (0, 1))
        targets, order = places.flatten().sort()
        turns = torch.arange(len(targets), device=targets.device) - torch.searchsorted(targets, targets)
        sources = order.new_full((tensor.numel(), int(turns.max()) + 1), len(order))
        sources[targets, turns] = order
        return tensor + terms[sources].sum(1).view(tensor.shape)
