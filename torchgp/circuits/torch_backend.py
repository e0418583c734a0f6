"""A circuit in torch's operations, which autograd and `torch.export` follow."""

import functools
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

from torchgp.circuits.circuit import Argument, Foreign, Step


@dataclass(frozen=True)
class TorchBackend:
    arrays: Sequence[Tensor]
    rows: Any

    def array(self, number: int) -> Tensor:
        return self.arrays[number]

    def take(self, value: Tensor, columns: Tensor) -> Tensor:
        return value.index_select(1, columns)

    def join(self, values: Sequence[Tensor]) -> Tensor:
        return torch.cat(list(values), 1)

    def repeat(self, constant: Tensor) -> Tensor:
        return constant.expand(self.rows, -1)

    def apply(self, step: Step, shapes: Sequence[tuple[int, ...]], operands: Sequence[Tensor], table: Any) -> Tensor:
        first = operands[0]
        match step.operation:
            case "lt" | "eq":
                return getattr(torch, step.operation)(*operands).double()
            case "where":
                return torch.where(first != 0, operands[1], operands[2])
            case "maximum":  # Unlike `maximum`, `clamp` has the whole slope at a tie.
                return first.clamp(min=operands[1])
            case "minimum":
                return first.clamp(max=operands[1])
            case "sum" | "amax":
                return getattr(torch, step.operation)(first.unflatten(1, shapes[0]), 2)
            case "matmul":
                return (first.unflatten(1, shapes[0]) @ table).flatten(1)
            case "distances":
                rows = first.unflatten(1, shapes[0])
                return torch.cdist(rows, table.T[None], compute_mode="donot_use_mm_for_euclid_dist").flatten(1)
            case "lookup":
                return table[first.nan_to_num(0.0).clamp(0, len(table) - 1).long()]
        if step.foreign:
            results = torch.vmap(functools.partial(_call, step.foreign, shapes))(*operands)
            return torch.cat(results, 1).double()
        return getattr(torch, step.operation)(*operands)


def _call(foreign: Foreign, shapes: Sequence[tuple[int, ...]], *operands: Tensor) -> list[Tensor]:
    def tensor(argument: Argument) -> Tensor:
        return operands[argument.place].reshape(shapes[argument.place]).to(argument.dtype)

    args, options = tree_map_only(Argument, tensor, foreign.arguments)
    results = operator.attrgetter(foreign.name)(torch.ops)(*args, **options)
    return [result.flatten() for result in tree_leaves(results)]
