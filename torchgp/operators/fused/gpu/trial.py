"""The first use of a formula on a GPU: each of its Triton loops is compared with torch, on a small input."""

import copy
import itertools
import operator
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from torchgp.operators.distances import ALL
from torchgp.operators.fused.gpu.tiles import TritonTiles
from torchgp.operators.fused.program import Program
from torchgp.runtime import engines
from torchgp.runtime.devices import ordinary_tensors
from torchgp.runtime.progress import warn
from torchgp.runtime.randomness import Random

_ROWS = 71  # More than one block, and no multiple of one.
_TOLERANCES = {torch.float32: 1e-4, torch.float64: 1e-10}
_PAIRINGS: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "dot": operator.mul,
    "squared_distance": lambda a, b: (a - b).square(),
    "absolute_distance": lambda a, b: (a - b).abs(),
}
_OPERATIONS: dict[str, Callable[..., Tensor]] = {
    name: getattr(torch, name) for name in ("add", "multiply", "divide", "greater", "where", "sqrt", "exp2", "log1p")
}
_faults: dict[tuple[Program, torch.dtype, torch.device, bytes], str] = {}


def fault_at_first_use(tiles: TritonTiles) -> str:
    """Why these loops must not be used; empty if they may. A fault warns once."""
    # The numbers of coordinates decide which branches of the compiled code run.
    key = tiles.program, tiles.a.dtype, tiles.a.device, tiles.edges.tobytes()
    if key not in _faults:
        with engines.recording():  # The trial is no part of the job's record.
            _faults[key] = fault = _fault(tiles)
        if fault:
            warn(f"On {tiles.a.device}, {fault}. torch's own operations are used instead, which is slower.")
    return _faults[key]


@ordinary_tensors()
def _fault(tiles: TritonTiles) -> str:
    try:
        for name, found, expected in _results(tiles):
            error = (found - expected).norm().item()
            size = expected.norm().item()
            if not error <= _TOLERANCES[tiles.a.dtype] * size:
                return f"Triton's {name} differs from torch's by {error:.1e} in {size:.1e}"
    except torch.OutOfMemoryError:
        raise
    except Exception as error:  # A compiler, a driver or a C toolchain can each fail in its own way.
        return f"Triton failed ({type(error).__name__}: {str(error).strip()[-200:]})"
    return ""


def _results(tiles: TritonTiles) -> Iterator[tuple[str, Tensor, Tensor]]:
    """On made-up rows that lie close together, since the job's own entries may be nearly all 0."""
    small = copy.copy(tiles)
    random = Random(0, tiles.a.device)
    depth = tiles.a.shape[-1]
    small.a = small.b = tiles.arranged((random.uniform(_ROWS, depth) / depth**0.5).to(tiles.a.dtype))
    small.dtype = small.a.dtype
    weights = random.uniform(_ROWS, _ROWS)
    a, b = (small.a.to(torch.float64, copy=True).requires_grad_() for _ in range(2))
    with torch.enable_grad():
        spans = itertools.starmap(slice, itertools.pairwise(tiles.edges.tolist()))
        kinds = zip(tiles.program.pairings, spans, strict=True)
        pairings = [_PAIRINGS[kind](a[:, None, span], b[:, span]).sum(-1) for kind, span in kinds]
    operations: dict[str, Any] = _OPERATIONS | {
        "constant": a.new_tensor,
        "parameter": tiles.parameters.double().__getitem__,
        "pairing": lambda place: pairings[place].detach(),
    }
    (matrix,) = tiles.program.run(operations, {})
    yield "tile", small(ALL, ALL), matrix
    for vectors in (weights[:, :1], weights[:, :3]):
        yield "product", small.multiply(vectors, symmetric=True), matrix @ vectors
    slopes = [slope * weights for slope in tiles.program.derivatives().run(operations, {})]
    on_parameters = (slope.sum() for slope in slopes[len(pairings) :])
    with torch.enable_grad():
        total = torch.stack([(slope * pairing).sum() for slope, pairing in zip(slopes, pairings, strict=False)]).sum()
    on_a, on_b, found = small.gradient([(ALL, ALL, weights)])
    yield "gradient", torch.cat([on_a, on_b]), torch.cat(torch.autograd.grad(total, [a, b]))
    yield "gradient", found, torch.cat([a.new_empty(0), *(part[None] for part in on_parameters)])
