"""Which matrices get the fused loops. It depends on the kernel and the size alone, so one call gives one result."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any, Protocol, runtime_checkable

import torch
from torch import Tensor

from torchgp.operators.covariance import Covariance, Tiles
from torchgp.operators.distances import LARGEST_SQUARED_NORM
from torchgp.operators.fused.cpu.tiles import NumbaTiles
from torchgp.operators.fused.gpu.tiles import TritonTiles
from torchgp.operators.fused.gpu.trial import fault_at_first_use
from torchgp.operators.fused.symbols import Symbol, Tape
from torchgp.operators.fused.tiles import FusedTiles
from torchgp.runtime import engines
from torchgp.runtime.compiler import compiler_is_installed, missing_compiler
from torchgp.user_code import is_built_in

FEWEST_ENTRIES = 10**7
"""A smaller job is done before the compiler has been imported."""
_MOST_STEPS = 1500
# Once the compiler is there, a matrix this much smaller repays the tracing of its formula.
_PIECES = 64
# The loops do not pass on NaN, and their products of a few numbers must stay in range.
_LARGEST = {torch.float32: 1e10, torch.float64: 1e100}
_repeats = ContextVar("repeats", default=1)


@runtime_checkable
class HasSymbol(Protocol):
    def unit_symbol(self, x1: Tensor, x2: Tensor, tape: Tape) -> Symbol:
        """An entry of k(x1, x2), from pairings on the tape. It sees the chosen columns, and leaves out the variance."""


class NoSymbol(Exception):
    """Raised with the kernel that has none."""


def symbol(kernel: Any, x1: Tensor, x2: Tensor, tape: Tape) -> Symbol:
    """An entry of k(x1, x2). A user's subclass may have changed anything, so it has none."""
    if not is_built_in(type(kernel)) or not issubclass(type(kernel), HasSymbol):
        raise NoSymbol(kernel)
    second = kernel.select(x2)
    unit = kernel.unit_symbol(second if x1 is x2 else kernel.select(x1), second, tape)
    return unit * kernel.variance if kernel.has_variance else unit


def _suits(tape: Tape) -> bool:
    """Whether the tape's precision is enough for its numbers. The host waits for them once."""
    largest = _LARGEST[tape.dtype]
    sides = {id(side): side for pairing in tape.pairings for side in (pairing.a, pairing.b)}
    with torch.no_grad():
        norms = [side.norm(dim=-1).max() if side.numel() else side.new_ones(()) for side in sides.values()]
        numbers = torch.stack([*norms, *tape.parameters]).tolist()
    if not all(value == 0 or 1 / largest < abs(value) < largest for value in numbers[len(sides) :]):
        return False
    norm_of = dict(zip(sides, numbers, strict=False))
    for pairing in tape.pairings:
        a = norm_of[id(pairing.a)]
        b = norm_of[id(pairing.b)]
        if not (a < largest and b < largest and (pairing.kind != "dot" or min(a, b) > 1 / largest)):
            return False
        if tape.dtype == torch.float32 and pairing.kind != "dot" and b * b > LARGEST_SQUARED_NORM[torch.float32]:
            return False
    return True


def _entry(kernel: Covariance, x1: Tensor, x2: Tensor, dtype: torch.dtype, direct: bool = False) -> Symbol | str:
    """In `dtype` if that is accurate, and otherwise in float64; or why there is none."""
    for precision in dict.fromkeys([dtype, torch.float64]):
        tape = Tape(precision, direct)
        try:
            entry = symbol(kernel, x1, x2, tape)
        except NoSymbol as missing:
            return f"this {type(missing.args[0]).__name__} has no fused form"
        if not tape.pairings or len(tape.numbers) > _MOST_STEPS:
            return "the formula is too long to compile" if tape.pairings else "the kernel is constant"
        if _suits(tape):
            return entry
    return "the kernel's numbers are too large or too small"


@contextlib.contextmanager
def repeated(times: int) -> Iterator[None]:
    """Inside the block each matrix counts as so many, since it will be formed that often. With 0, none is fused."""
    token = _repeats.set(times)
    try:
        yield
    finally:
        _repeats.reset(token)


def in_pieces(entries: float) -> contextlib.AbstractContextManager[None]:
    """In the block, matrices are pieces of a job of so many entries. If it is large, all but tiny ones are fused."""
    return repeated(_repeats.get() * (_PIECES if entries >= FEWEST_ENTRIES else 1))


def _worth_it(x: Tensor, entries: float) -> bool:
    times = _repeats.get()
    return times != 0 and entries * times >= FEWEST_ENTRIES and x.is_floating_point()


def _engine(device: torch.device) -> tuple[type[FusedTiles], str]:
    """And the package that compiles for it."""
    return (NumbaTiles, "numba") if device.type == "cpu" else (TritonTiles, "triton")


def fuse(
    kernel: Covariance,
    x1: Tensor,
    x2: Tensor,
    dtype: torch.dtype = torch.float64,
    entries: float | None = None,
    direct: bool = False,
) -> FusedTiles | None:
    """The fused k(x1, x2), if there is one. `entries` are those of the whole job, if that is more than this matrix.

    `direct` is the `Tape`'s.
    """
    if not _worth_it(x2, x1.shape[:-1].numel() * x2.shape[-2] if entries is None else entries):
        return None
    entry = _entry(kernel, x1, x2, dtype, direct)
    kind, compiler = _engine(x2.device)
    fault = entry if isinstance(entry, str) else missing_compiler(compiler)
    if isinstance(entry, Symbol) and not fault:
        tiles = kind(entry, dtype)
        if isinstance(tiles, TritonTiles):
            fault = fault_at_first_use(tiles)
        if not fault:
            return tiles
    engines.current().unfused = fault
    return None


@torch.no_grad()
def fused_flops(kernel: Covariance, x: Tensor) -> float | None:
    """The multiply flops that take as long as one fused entry of k(x, x); None if it would not be fused."""
    kind, compiler = _engine(x.device)
    if not _worth_it(x, len(x) ** 2) or not compiler_is_installed(compiler):
        return None
    entry = _entry(kernel, x[:1], x[:1], torch.float64)
    return kind(entry, torch.float64).flops if isinstance(entry, Symbol) else None


@torch.no_grad()
def quickest_tiles(
    kernel: Covariance, x1: Tensor, x2: Tensor, dtype: torch.dtype = torch.float64, entries: float | None = None
) -> Tiles:
    """`kernel.tiles`, outside autograd."""
    return fuse(kernel, x1, x2, dtype, entries) or kernel.tiles(x1, x2, dtype)
