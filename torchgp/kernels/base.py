"""The base class of all kernels."""

from collections.abc import Callable
from numbers import Real
from typing import Any

from torch import Tensor

from torchgp.errors import InputError
from torchgp.inputs import Data, as_inputs, device_of
from torchgp.kernels import abilities
from torchgp.kernels.formula import Formula, known_order, named_rows
from torchgp.kernels.structure import operator_for
from torchgp.operators.tiled import KernelOperator
from torchgp.parameters import meeting

ALGEBRA: dict[str, Callable[[Any, Any], "Kernel"]] = {}
"""What `+`, `*` and `**` build. Those kernels extend `Kernel`, so their own module enters them."""


class Kernel(Formula):
    """A covariance function, k(x, x') = variance · evaluate(x[columns], x'[columns]).

    A new kernel overrides `evaluate`, and calls `declare` in its constructor for each hyperparameter. Methods that
    begin with `unit_` see the chosen columns only, and leave out the variance; they are there to be overridden for
    speed. Their namesakes without the prefix are what operators call.
    `kernels.abilities` has the optional ones.

    Args:
        variance: The factor in front, in y's units squared.
        columns: The input columns that the kernel sees, by position or by a data frame's names. None is all.
        fixed: The names of hyperparameters that do not train.
        bounds: (low, high) for any hyperparameter, by name.
        priors: A density from `torchgp.priors` for any hyperparameter, by name.
    """

    def forward(self, x1: Data, x2: Data = None) -> KernelOperator:
        """The lazy matrix k(x1, x2), or k(x1, x1). Later changes to the kernel or the inputs do not reach it."""
        names = known_order(self, x1)
        first = named_rows(self, x1)
        second = None if x2 is None else as_inputs(x2, device_of(x1), text=self.takes_text, names=names)
        if second is not None and not self.takes_text and second.shape[1] != first.shape[1]:
            raise InputError(f"x1 has {first.shape[1]} column(s) but x2 has {second.shape[1]}.")
        with meeting(self, first.device):
            self.adapt(first)
            for x in (first,) if second is None else (first, second):
                self.validate(x)
        return operator_for(self, first, second)

    def features(self, x: Tensor) -> Tensor:
        """φ(x), rows x features, with k(x, x') = φ(x) · φ(x') (book, 2.12), for a kernel that has finitely many."""
        return abilities.features(self, x)

    def _combine(self, sign: str, other: Any, swap: bool = False) -> "Kernel":
        if not isinstance(other, Kernel | Real) and not (isinstance(other, Tensor) and other.ndim == 0):
            return NotImplemented
        if sign == "+" and not isinstance(other, Kernel) and other == 0:  # Where the built-in `sum` starts.
            return self
        return ALGEBRA[sign](other, self) if swap else ALGEBRA[sign](self, other)

    def __add__(self, other: "Kernel | float") -> "Kernel":
        return self._combine("+", other)

    def __radd__(self, other: float) -> "Kernel":
        return self._combine("+", other, swap=True)

    def __mul__(self, other: "Kernel | float") -> "Kernel":
        return self._combine("*", other)

    def __rmul__(self, other: float) -> "Kernel":
        return self._combine("*", other, swap=True)

    def __pow__(self, exponent: int) -> "Kernel":
        return ALGEBRA["**"](self, exponent)


def check_part(owner: Kernel, kernel: Any, *, text: bool = False) -> Kernel:
    """`kernel`, if it is one that `owner` can be built on; `text` admits kernels on strings."""
    if not isinstance(kernel, Kernel) or (kernel.takes_text and not text):
        raise InputError(f"{type(owner).__name__} takes a kernel{'' if text else ' on numbers'}, not {kernel!r}.")
    return kernel
