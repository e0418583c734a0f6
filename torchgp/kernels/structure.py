"""Chooses the operator that shows a kernel's structure on given inputs."""

from typing import TYPE_CHECKING

from torch import Tensor

from torchgp.operators.tiled import KernelOperator, Source
from torchgp.parameters import snapshot

if TYPE_CHECKING:
    from torchgp.kernels.base import Kernel


def operator_for(kernel: "Kernel", x1: Tensor, x2: Tensor | None) -> KernelOperator:
    parameters = [parameter.to(x1.device) for parameter in kernel.parameters()]
    source = Source(snapshot(kernel, x1.device))
    return KernelOperator(x1, x1 if x2 is None else x2, *parameters, source=source, symmetric=x2 is None)
