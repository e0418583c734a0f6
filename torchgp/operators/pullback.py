"""Gradients from weights on a kernel's entries, one piece at a time, so that no graph outgrows a tile."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchgp.operators.covariance import Source
from torchgp.operators.distances import Index, take
from torchgp.runtime.context import ContextFunction

Gradients = tuple[Tensor | None, ...]


class Pullback:
    """Adds up the gradient of Σ weights ∘ f, over any functions f of an operator's inputs and kernel."""

    def __init__(self, x1: Tensor, x2: Tensor, source: Source) -> None:
        self.x1, self.x2 = (x.detach().requires_grad_(x.requires_grad) for x in (x1, x2))
        self.leaves = [self.x1, self.x2, *source.leaves]
        self.totals = {place: torch.zeros_like(leaf) for place, leaf in enumerate(self.leaves) if leaf.requires_grad}
        if self.totals:
            source.check(x1.requires_grad or x2.requires_grad)

    def follow(self, tensor: Tensor) -> Tensor:
        """A further leaf with the value of `tensor`. Its gradient comes last."""
        self.totals[len(self.leaves)] = torch.zeros_like(tensor)
        self.leaves.append(tensor.detach().requires_grad_())
        return self.leaves[-1]

    def add(self, weights: Tensor, function: Callable[..., Tensor], *arguments: Tensor | tuple[Tensor, Index]) -> None:
        """Each argument is a tensor of rows, or a tensor and which of its rows to take.

        A function without arguments works from rows that were prepared once, so its graph is kept for the next.
        """
        if not self.totals:
            return
        with torch.enable_grad():
            rows = (take(*item) if isinstance(item, tuple) else item for item in arguments)
            total = _Weighted.apply(function(*rows), weights.detach())
        self._add(total, keep_graph=not arguments)

    def add_prepared(self, prepared: Sequence[Tensor], weights: Sequence[Tensor]) -> None:
        """For tensors that were made from the leaves already."""
        with torch.enable_grad():
            self._add(torch.stack(list(map(_Weighted.apply, prepared, weights))).sum(), keep_graph=False)

    def add_found(self, gradients: Mapping[Tensor, Tensor | None]) -> None:
        """Gradients that another operator has worked out, by leaf."""
        for place, so_far in self.totals.items():
            if (part := gradients.get(self.leaves[place])) is not None:
                so_far += part

    def _add(self, total: Tensor, keep_graph: bool) -> None:
        if total.requires_grad:
            wanted = [self.leaves[place] for place in self.totals]
            parts = torch.autograd.grad(total, wanted, retain_graph=keep_graph, allow_unused=True)
            for so_far, part in zip(self.totals.values(), parts, strict=True):
                if part is not None:
                    so_far += part

    def gradients(self) -> Gradients:
        """One for each tensor of the operator's `representation()`."""
        return tuple(self.totals.get(place) for place in range(len(self.leaves)))


class _Weighted(ContextFunction):
    """A zero with the gradient of Σ weights ∘ tile. Handing weights to autograd itself makes torch import SymPy."""

    @staticmethod
    def forward(ctx: Any, tile: Tensor, weights: Tensor) -> Tensor:
        ctx.weights = weights
        return tile.new_zeros(())

    @staticmethod
    def backward(ctx: Any, on_total: Tensor) -> tuple[Tensor, None]:
        return ctx.weights, None
