"""A kernel of transformed inputs (book, section 4.2.3)."""

from typing import Any

import torch
from torch import Tensor

from torchgp.hyperparameter import Hyperparameter
from torchgp.kernels.abilities import features, random_functions
from torchgp.kernels.base import Kernel, check_part
from torchgp.kernels.formula import Formula
from torchgp.kernels.networks import MLP, Function, call_on_rows, check_function, check_values, start_function
from torchgp.kernels.random_functions import Functions
from torchgp.kernels.starting import Amplitudes, amplitudes, redundant, start_from
from torchgp.operators.covariance import Against
from torchgp.operators.fused.choice import symbol
from torchgp.operators.fused.symbols import Symbol, Tape
from torchgp.runtime.randomness import Random


class OnNewInputs(Kernel):
    """kernel(u(x), u(x')), for the u that a subclass defines."""

    has_variance = False
    batched = True

    def __init__(self, kernel: Kernel, **options: Any) -> None:
        super().__init__(**options)
        self.kernel = check_part(self, kernel)

    def new_inputs(self, x: Tensor) -> Tensor:
        """u(x), from rows (..., n, D) to (..., n, E)."""
        raise NotImplementedError

    def start_inputs(self, x: Tensor, y: Tensor) -> None:
        """Give u's own hyperparameters their starting values."""

    def unit_against(self, x2: Tensor, dtype: torch.dtype) -> Against:
        warped = self.new_inputs(x2)
        against = self.kernel.against(warped, dtype)
        return lambda x1: against(warped if x1 is x2 else self.new_inputs(x1))

    def unit_symbol(self, x1: Tensor, x2: Tensor, tape: Tape) -> Symbol:
        warped = self.new_inputs(x2)
        return symbol(self.kernel, warped if x1 is x2 else self.new_inputs(x1), warped, tape)

    def unit_diagonal(self, x: Tensor) -> Tensor:
        return self.kernel.diagonal(self.new_inputs(x))

    def unit_coordinates(self, x: Tensor) -> Tensor | None:
        return self.kernel.coordinates(self.new_inputs(x))

    def unit_features(self, x: Tensor) -> Tensor:
        return features(self.kernel, self.new_inputs(x))

    def unit_random_functions(self, x: Tensor, count: int, random: Random) -> Functions:
        functions = random_functions(self.kernel, self.new_inputs(x), count, random)
        return lambda rows: functions(self.new_inputs(rows))

    def learn_inputs(self, x: Tensor) -> None:
        for part in self.parts():
            part.adapt(x)
        if any(type(part).learn_inputs is not Kernel.learn_inputs for part in _kernels_in(self.kernel)):
            self.kernel.adapt(self.new_inputs(x).detach())

    def validate(self, x: Tensor, widen: bool = False) -> None:
        super().validate(x, widen)
        check_values("The warp", self.new_inputs, self.select(x), lambda rows: self.kernel.validate(rows, widen))

    def start_parts(self, x: Tensor, y: Tensor, variance: float | None) -> None:
        for part in self.parts():
            start_from(part, x, y, None)
        self.start_inputs(x, y)
        start_from(self.kernel, self.new_inputs(x).detach(), y, variance)

    def amplitudes(self) -> Amplitudes | None:
        return amplitudes(self.kernel)

    def spares(self) -> list[Hyperparameter]:
        return redundant(self.kernel)

    def differentiability(self) -> float:
        """That of `kernel`; the warp is taken to be smooth."""
        return min(part.differentiability() for part in (self.kernel, *self.parts()))


class Warped(OnNewInputs):
    """k(x, x') = kernel(u(x), u(x')) (book, section 4.2.3). With a network for u it is a deep kernel.

    Args:
        kernel: It sees the columns of u.
        warp: u, from rows (n, D) to (n, E): any `nn.Module`, whose parameters train, or a function. A kernel with
            finite features, such as `Fisher`, stands for those features. The default is `MLP()`.
    """

    def __init__(self, kernel: Kernel, warp: Function | None = None, **options: Any) -> None:
        super().__init__(kernel, **options)
        self.warp = MLP() if warp is None else check_function("warp", warp)
        self.takes_text = getattr(warp, "takes_text", False)

    def parts(self) -> list[Formula]:
        return [self.warp] if isinstance(self.warp, Kernel) else []

    def new_inputs(self, x: Tensor) -> Tensor:
        if isinstance(self.warp, Kernel):
            return features(self.warp, x)
        return call_on_rows(self.warp, x).flatten(x.ndim - 1)

    def start_inputs(self, x: Tensor, y: Tensor) -> None:
        start_function(self.warp, x, y)


def _kernels_in(kernel: Kernel) -> list[Kernel]:
    return [part for part in kernel.modules() if isinstance(part, Kernel)]
