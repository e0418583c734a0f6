"""What training asks of a kernel: starting values, and which of its hyperparameters set its size."""

from typing import Protocol, runtime_checkable

from torch import Tensor

from torchgp.hyperparameter import Hyperparameter
from torchgp.kernels.abilities import can
from torchgp.kernels.formula import Formula, still_holds

Amplitudes = list[tuple[Hyperparameter, float]]


@runtime_checkable
class StartsParts(Protocol):
    def start_parts(self, x: Tensor, y: Tensor, variance: float | None) -> None: ...


def start_from(kernel: Formula, x: Tensor, y: Tensor, variance: float | None) -> None:
    """Give unset hyperparameters values from the data, so that k(x, x) is about `variance`, or 1 if None."""
    x = kernel.select(x)
    kernel.suggest_start(x, y)
    for parameter in kernel.hyperparameters.values():
        parameter.hints.rows = x.detach()
    starter = kernel  # The type checker takes it for the protocol alone.
    if can(starter, StartsParts):
        starter.start_parts(x, y, variance)
    else:
        for part in kernel.parts():
            start_from(part, x, y, None if kernel.has_variance else variance)
    if kernel.has_variance:
        typical = kernel.unit_diagonal(x).mean().item()
        kernel.hyperparameters["variance"].suggest((variance or 1.0) / (typical if typical > 0 else 1.0))


@runtime_checkable
class HasAmplitudes(Protocol):
    def amplitudes(self) -> Amplitudes | None: ...


def amplitudes(kernel: Formula) -> Amplitudes | None:
    """Pairs (θ, p) such that multiplying each θ by cᵖ multiplies the kernel by c; None if a θ is fixed."""
    if not kernel.has_variance and not still_holds(kernel, "has_variance"):
        return None
    if can(kernel, HasAmplitudes):
        return kernel.amplitudes()
    if kernel.has_variance:
        return own_variance(kernel)
    return amplitudes(kernel.parts()[0]) if len(kernel.parts()) == 1 else None


def own_variance(kernel: Formula) -> Amplitudes | None:
    variance = kernel.hyperparameters["variance"]
    return [(variance, 1.0)] if variance.trainable else None


def overall_amplitude(kernel: Formula) -> list[Hyperparameter]:
    """One number that can be held still, at no loss, when something else sets the kernel's size; or none."""
    return [parameter for parameter, _ in amplitudes(kernel) or () if parameter.raw.numel() == 1][:1]


@runtime_checkable
class HasSpares(Protocol):
    def spares(self) -> list[Hyperparameter]:
        """Its share of `redundant`, beyond that of its `parts`."""


def redundant(kernel: Formula) -> list[Hyperparameter]:
    """Amplitudes that training holds still, because another one does the same."""
    inner = [parameter for part in kernel.parts() for parameter in redundant(part)]
    return inner + kernel.spares() if can(kernel, HasSpares) else inner
