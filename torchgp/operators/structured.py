"""What the operators with structure share."""

from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Generic, Self, TypeVar

import torch
from torch import Tensor

from torchgp.operators.distances import ALL, Index, take
from torchgp.operators.tiled import Gradients, KernelOperator
from torchgp.runtime.memory import spans

Layout = TypeVar("Layout")

ENTRY_FLOPS = 250
"""The multiply flops that take as long as one kernel entry in a tile."""


def block_rows(width: int) -> int:
    """The rows of a tall matrix that are streamed at a time: a few megabytes, but enough to multiply fast."""
    return max(1024, 2**19 // max(1, width))


def row_blocks(rows: int, width: int) -> Iterator[slice]:
    return spans(rows, block_rows(width))


class StructuredOperator(KernelOperator, Generic[Layout]):
    """A kernel matrix with a faster product than tiles give.

    `linear_operator` rebuilds an operator from its arguments at every call. All the copies share one `layout`, so
    that is where the structure, and whatever is stored of it, lives.
    """

    structure: ClassVar[str]

    def __init__(self, x1: Tensor, x2: Tensor, *parameters: Tensor, layout: Layout, **options: Any) -> None:
        super().__init__(x1, x2, *parameters, layout=layout, **options)
        self.layout = layout

    def laid_out(self, x1: Tensor, x2: Tensor, layout: Layout) -> Self:
        return type(self)(x1, x2, *self.live_parameters, source=self.source, symmetric=False, layout=layout)

    @property
    def inputs_need_gradient(self) -> bool:
        return self.x1.requires_grad or self.x2.requires_grad


class Pullback:
    """Adds up the gradient of Σ weights ∘ f, over any functions f of an operator's inputs and kernel."""

    def __init__(self, operator: KernelOperator) -> None:
        self.x1, self.x2 = (x.detach().requires_grad_(x.requires_grad) for x in (operator.x1, operator.x2))
        self.leaves = [self.x1, self.x2, *operator.kernel.parameters()]
        self.totals = {place: torch.zeros_like(leaf) for place, leaf in enumerate(self.leaves) if leaf.requires_grad}

    def add(self, weights: Tensor, function: Callable[..., Tensor], *arguments: Tensor | tuple[Tensor, Index]) -> None:
        """Each argument is a tensor of rows, or a tensor and which of its rows to take."""
        if not self.totals:
            return
        with torch.enable_grad():
            values = function(*(take(*(item if isinstance(item, tuple) else (item, ALL))) for item in arguments))
        if values.requires_grad:
            parts = torch.autograd.grad(
                values, [self.leaves[place] for place in self.totals], weights, allow_unused=True
            )
            for total, part in zip(self.totals.values(), parts, strict=True):
                if part is not None:
                    total += part

    def gradients(self) -> Gradients:
        """One for each tensor of the operator's `representation()`."""
        return tuple(self.totals.get(place) for place in range(len(self.leaves)))
