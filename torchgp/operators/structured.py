"""What the operators with structure share."""

from typing import Any, ClassVar, Generic, Self, TypeVar

from torch import Tensor

from torchgp.operators.tiled import KernelOperator

Layout = TypeVar("Layout")

ENTRY_FLOPS = 250
"""The multiply flops that take as long as one kernel entry in a tile."""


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

    def product_seconds(self) -> float:
        """The nominal time of a product with one column."""
        raise NotImplementedError

    @property
    def inputs_need_gradient(self) -> bool:
        return self.x1.requires_grad or self.x2.requires_grad
