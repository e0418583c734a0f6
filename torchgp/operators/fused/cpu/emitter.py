"""Python's own syntax for writing LLVM code: running a function with these objects emits it.

A `for` over `Emitter.range` becomes a loop in the code, and a `for` over a list is unrolled. Vectors are explicit,
because LLVM neither keeps a block of sums in registers nor vectorises the C library's `exp`.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

from llvmlite import ir
from numba.core import cgutils

INTEGER = ir.IntType(64)
_LANE = ir.IntType(32)


class Value:
    """An integer, a real number, or a vector of either. A Python number beside it takes its type."""

    def __init__(self, builder: ir.IRBuilder, raw: ir.Value) -> None:
        self.builder = builder
        self.raw = raw
        self.element = getattr(raw.type, "element", raw.type)
        self.real = not isinstance(self.element, ir.IntType)

    def _new(self, raw: ir.Value) -> "Value":
        return Value(self.builder, raw)

    def like(self, other: "Value | float") -> "Value":
        if isinstance(other, Value):
            return other
        constant = self.element(float(other) if self.real else other)
        kind = self.raw.type
        return self._new(kind([constant] * kind.count) if isinstance(kind, ir.VectorType) else constant)

    def _binary(self, whole: str, real: str, other: "Value | float") -> "Value":
        # "contract" allows fused multiply-adds, and no other change to the arithmetic.
        flags = ("contract",) if self.real else ()
        return self._new(
            getattr(self.builder, real if self.real else whole)(self.raw, self.like(other).raw, flags=flags)
        )

    def __add__(self, other: "Value | float") -> "Value":
        return self._binary("add", "fadd", other)

    def __sub__(self, other: "Value | float") -> "Value":
        return self._binary("sub", "fsub", other)

    def __mul__(self, other: "Value | float") -> "Value":
        return self._binary("mul", "fmul", other)

    def __truediv__(self, other: "Value | float") -> "Value":
        return self._binary("udiv", "fdiv", other)

    def __and__(self, mask: int) -> "Value":
        return self._new(self.builder.and_(self.raw, self.like(mask).raw))

    def __lshift__(self, count: int) -> "Value":
        return self._new(self.builder.shl(self.raw, self.like(count).raw))

    def __rshift__(self, count: int) -> "Value":
        return self._new(self.builder.ashr(self.raw, self.like(count).raw))

    def __gt__(self, other: "Value | float") -> "Value":
        compare = self.builder.fcmp_ordered if self.real else self.builder.icmp_signed
        return self._new(compare(">", self.raw, self.like(other).raw))

    def __lt__(self, other: "Value | float") -> "Value":
        return self.like(other) > self

    def choose(self, then: "Value", otherwise: "Value | float") -> "Value":
        return self._new(self.builder.select(self.raw, then.raw, then.like(otherwise).raw))

    def at_most(self, other: "Value | float") -> "Value":
        return (self < other).choose(self, other)

    # For vectors of reals, and the vectors of their bits.

    @property
    def width(self) -> int:
        """The bits of one number."""
        return 32 if self.element in (ir.FloatType(), _LANE) else 64

    def reinterpreted(self) -> "Value":
        """The same bits as integers, or as reals."""
        element = ir.IntType(self.width) if self.real else real_type(self.width)
        return self._new(self.builder.bitcast(self.raw, ir.VectorType(element, self.raw.type.count)))

    def sqrt(self) -> "Value":
        return self._intrinsic("sqrt")

    def __abs__(self) -> "Value":
        return self._intrinsic("fabs")

    def _intrinsic(self, operation: str) -> "Value":
        kind = self.raw.type
        name = f"llvm.{operation}.v{kind.count}f{self.width}"
        function = cgutils.get_or_insert_function(self.builder.module, ir.FunctionType(kind, [kind]), name)
        return self._new(self.builder.call(function, [self.raw]))

    def shuffled(self, lanes: Sequence[int]) -> "Value":
        return self._new(self.builder.shuffle_vector(self.raw, self.raw, ir.VectorType(_LANE, len(lanes))(list(lanes))))

    def total(self) -> "Value":
        """The sum of the lanes."""
        count = self.raw.type.count
        if count == 1:
            return self._new(self.builder.extract_element(self.raw, _LANE(0)))
        return (self.shuffled(range(count // 2)) + self.shuffled(range(count // 2, count))).total()


class InStep:
    """Several vectors as one `Value`. Each operation is emitted for all of them before the next.

    A profile is one long chain of dependent steps, and a processor looks too few steps ahead to overlap whole chains.
    """

    def __init__(self, values: Sequence[Value]) -> None:
        self.values = values
        self.width = values[0].width

    def _for_all(self, name: str, *others: Any) -> "InStep":
        columns = [other.values if isinstance(other, InStep) else [other] * len(self.values) for other in others]
        return InStep([getattr(value, name)(*rest) for value, *rest in zip(self.values, *columns, strict=True)])

    def __getattr__(self, name: str) -> Any:
        return functools.partial(self._for_all, name)


for _name in ("add", "sub", "mul", "truediv", "lshift", "rshift", "gt", "lt"):
    setattr(InStep, f"__{_name}__", functools.partialmethod(InStep._for_all, f"__{_name}__"))


def real_type(bits: int) -> ir.Type:
    return ir.FloatType() if bits == 32 else ir.DoubleType()


class Pointer:
    """Memory that holds items of one type: numbers, or whole vectors."""

    def __init__(self, builder: ir.IRBuilder, raw: ir.Value, item: ir.Type) -> None:
        self.builder = builder
        self.item = item
        self.raw = builder.bitcast(raw, item.as_pointer())

    def __add__(self, count: Value | int) -> "Pointer":
        offset = count.raw if isinstance(count, Value) else INTEGER(count)
        return Pointer(self.builder, self.builder.gep(self.raw, [offset], inbounds=True), self.item)

    def __getitem__(self, place: Value | int) -> Value:
        return Value(self.builder, self.builder.load((self + place).raw, align=4))

    def __setitem__(self, place: Value | int, value: Value) -> None:
        self.builder.store(value.raw, (self + place).raw, align=4)

    def holding(self, item: ir.Type) -> "Pointer":
        return Pointer(self.builder, self.raw, item)

    def claim(self) -> Value:
        """Add one to this integer, which threads share, and return what it was."""
        return Value(self.builder, self.builder.atomic_rmw("add", self.raw, INTEGER(1), "monotonic"))


class Emitter:
    """Control flow, for code on vectors of `lanes` reals of `bits` each."""

    def __init__(self, builder: ir.IRBuilder, bits: int, lanes: int) -> None:
        self.builder = builder
        self.lanes = lanes
        self.number = real_type(bits)
        self.vector = ir.VectorType(self.number, lanes)
        self.zero, self.zeros = (Value(builder, kind(None)) for kind in (self.number, self.vector))

    def integer(self, value: Value | int) -> Value:
        return value if isinstance(value, Value) else Value(self.builder, INTEGER(value))

    def pointer(self, address: Value, item: ir.Type | None = None) -> Pointer:
        item = item or self.number
        return Pointer(self.builder, self.builder.inttoptr(address.raw, item.as_pointer()), item)

    def broadcast(self, number: Value) -> Value:
        first = self.builder.insert_element(self.zeros.raw, number.raw, _LANE(0))
        return Value(self.builder, first).shuffled([0] * self.lanes)

    def slots(self, count: int) -> Pointer:
        """Vectors on the stack."""
        return Pointer(self.builder, cgutils.alloca_once(self.builder, ir.ArrayType(self.vector, count)), self.vector)

    def registers(self, count: int) -> Pointer:
        """Vectors of zeros that may change inside a loop. LLVM keeps them in registers."""
        slots = self.slots(count)
        for place in range(count):
            slots[place] = self.zeros
        return slots

    def range(self, stop: Value | int, start: Value | int = 0, step: int = 1) -> Iterator[Value]:
        limits = (self.integer(limit).raw for limit in (start, stop, step))
        with cgutils.for_range_slice(self.builder, *limits) as (index, _):
            yield Value(self.builder, index)

    def claims(self, counter: Pointer, count: Value) -> Iterator[Value]:
        """The numbers below `count` that this thread is the first to ask for."""
        with cgutils.for_range(self.builder, count.raw) as loop:
            number = counter.claim()
            with self.when(number > count - 1):
                loop.do_break()
            yield number

    def when(self, condition: Value) -> Any:
        return self.builder.if_then(condition.raw)
