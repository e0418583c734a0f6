"""A kernel's formula as data. The torch code of a profile runs on a `Symbol`, and a `Tape` records its steps."""

import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

PairingKind = Literal["squared_distance", "absolute_distance", "dot"]
Step = tuple[Any, ...]
"""An operation and the numbers of the steps that it reads. A "constant" has its value, and a "pairing" or a "parameter"
its place on the tape. A "curve" is (value, argument, slope): the value, whose derivative is stated."""
LEAVES = ("constant", "pairing", "parameter")

# torch's `exp` goes through MKL, which takes three times as long as `exp2` on AMD's processors.
LOG2_E = math.log2(math.e)

_MANY_COLUMNS = 8
_NEAR_ORIGIN = {torch.float32: 30.0, torch.float64: 1e3}
"""The largest |b|² at which a squared distance is taken as |a|² + |b|² − 2 a·b."""


class Pairing(NamedTuple):
    """A sum over the columns of the float64 coordinates `a` (..., n, d) and `b` (..., m, d), for each pair of rows."""

    kind: PairingKind
    a: Tensor
    b: Tensor


class Tape:
    """Steps from pairings and scalar parameters to a kernel's entry in `dtype`. Equal steps are kept once.

    A `direct` tape takes all distances from differences, so a row has the same coordinates on both sides of a pairing.
    """

    def __init__(self, dtype: torch.dtype, direct: bool = False) -> None:
        self.dtype = dtype
        self.direct = direct
        self.numbers: dict[Step, int] = {}
        self.pairings: list[Pairing] = []
        self.parameters: list[Tensor] = []

    def record(self, *step: Any) -> "Symbol":
        return Symbol(self, self.numbers.setdefault(step, len(self.numbers)))

    def pairing(self, kind: PairingKind, a: Tensor, b: Tensor) -> "Symbol":
        self.pairings.append(Pairing(kind, a, b))
        return self.record("pairing", len(self.pairings) - 1)

    def squared_distance(self, a: Tensor, b: Tensor, smooth: bool) -> "Symbol":
        """A `smooth` profile bears the rounding of |a|² + |b|² − 2 a·b, which takes half the operations."""
        if smooth and not self.direct and b.shape[-1] >= _MANY_COLUMNS and b.numel():
            on_a, on_b = (side.norm(dim=-1, keepdim=True).square() for side in (a, b))
            if on_b.max() <= _NEAR_ORIGIN[self.dtype]:
                a = torch.cat([a, on_a, on_a**0], -1)
                b = torch.cat([b, on_b**0 / -2, on_b / -2], -1).mul_(-2)
                distance = self.pairing("dot", a, b)
                return distance.clamp(min=0).with_slope(distance, 1)
        return self.pairing("squared_distance", a, b)

    def symbol(self, value: "Operand") -> "Symbol":
        """A number is compiled in. A tensor is passed at each call, and gets a gradient."""
        if isinstance(value, Symbol):
            return value
        if not isinstance(value, Tensor):
            return self.record("constant", float(value))
        self.parameters.append(value)
        return self.record("parameter", len(self.parameters) - 1)

    def apply(self, operation: str, *operands: "Operand") -> "Symbol":
        return self.record(operation, *(self.symbol(operand).number for operand in operands))


def _in_place(method: Callable[..., "Symbol"]) -> Callable[..., "Symbol"]:
    def overwrite(self: "Symbol", *arguments: Any, **options: Any) -> "Symbol":
        self.number = method(self, *arguments, **options).number
        return self

    return overwrite


class Symbol:
    """One entry of a tile, with those methods of a tensor that profiles use."""

    requires_grad = False

    def __init__(self, tape: Tape, number: int) -> None:
        self.tape = tape
        self.number = number
        self.dtype = tape.dtype

    def clone(self) -> "Symbol":
        return Symbol(self.tape, self.number)

    def __add__(self, other: "Operand") -> "Symbol":
        return self.tape.apply("add", self, other)

    def __mul__(self, other: "Operand") -> "Symbol":
        return self.tape.apply("multiply", self, other)

    def __truediv__(self, other: "Operand") -> "Symbol":
        return self.tape.apply("divide", self, other) if isinstance(other, Symbol) else self * (1 / other)

    def __neg__(self) -> "Symbol":
        return self * -1

    def __pow__(self, exponent: int) -> "Symbol":
        if exponent < 2:
            return self.clone() if exponent else self.tape.symbol(1)
        even = (self ** (exponent // 2)).square()
        return even * self if exponent % 2 else even

    def __gt__(self, other: "Operand") -> "Symbol":
        return self.tape.apply("greater", self, other)

    def __lt__(self, other: "Operand") -> "Symbol":
        return self.tape.apply("greater", other, self)

    def square(self) -> "Symbol":
        return self * self

    def addcmul(self, first: "Symbol", second: "Symbol", *, value: float) -> "Symbol":
        return self + first * value * second

    def sqrt(self) -> "Symbol":
        return self.tape.apply("sqrt", self)

    def exp2(self) -> "Symbol":
        return self.tape.apply("exp2", self)

    def log1p(self) -> "Symbol":
        return self.tape.apply("log1p", self)

    def where(self, condition: "Symbol", other: "Operand") -> "Symbol":
        return self.tape.apply("where", condition, self, other)

    def clamp(self, min: float = -math.inf, max: float = math.inf) -> "Symbol":
        raised = self.where(self > min, min) if min > -math.inf else self.clone()
        return raised.where(raised < max, max) if max < math.inf else raised

    def with_slope(self, argument: "Symbol", slope: "Operand") -> "Symbol":
        """This value as a function of `argument` alone, with the derivative `slope`."""
        return self.tape.apply("curve", self, argument, slope)

    __radd__ = __add__
    __rmul__ = __mul__
    add_ = _in_place(__add__)
    mul_ = _in_place(__mul__)
    neg_ = _in_place(__neg__)
    addcmul_ = _in_place(addcmul)
    sqrt_ = _in_place(sqrt)
    exp2_ = _in_place(exp2)
    clamp_ = _in_place(clamp)


Operand = Symbol | Tensor | float
