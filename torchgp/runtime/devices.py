"""Devices: which one to use, how large a tile it likes, and how fast it multiplies."""

import contextlib
import functools
import math
import re
import time
from collections.abc import Iterator
from contextvars import ContextVar
from typing import NamedTuple

import torch

from torchgp.errors import InputError, Option

Device = torch.device | str | None
CPU = torch.device("cpu")

SMALLEST_TILE = 64
_CHEAP_STEP_SECONDS = 0.3
"""The nominal time of the largest exact training step on a CPU, which has 3,100 rows."""


class Rates(NamedTuple):
    """Nominal flops a second: in matrix multiplies of either precision, and in the float64 arithmetic of entries."""

    float32: float
    float64: float
    float64_entries: float


_CPU_RATES = Rates(2e11, 1e11, 1e11)
# About three quarters of NVIDIA's published peaks, by compute capability. Tensor cores serve float64 multiplies from
# the A100 on, but not a kernel's formula.
_QUICK_IN_FLOAT64 = {
    (6, 0): Rates(8e12, 4e12, 4e12),  # P100
    (7, 0): Rates(1.2e13, 6e12, 6e12),  # V100
    (8, 0): Rates(1.5e13, 1.5e13, 7e12),  # A100
    (9, 0): Rates(5e13, 5e13, 2.5e13),  # H100 and H200
    (10, 0): Rates(5.6e13, 2.8e13, 2.8e13),  # B200
}
_OTHER_GPU_RATES = Rates(1e13, 1e13 / 32, 1e13 / 32)
# These have the H100's compute capability, but only 1e12 flops a second in float64.
_SLOW_IN_FLOAT64 = re.compile(r"\b(H800|H20)\b")

_halvings = ContextVar("halvings", default=0)


def resolve_device(device: Device, default: torch.device = CPU) -> torch.device:
    """The device that "auto", "cpu", "cuda" or "cuda:N" names; None is `default`. An absent device is an error."""
    if device is None:
        return default
    if device == "auto":
        device = "cuda" if torch.cuda.is_available() else "cpu"
    if not re.fullmatch(r"cpu(:0)?|cuda(:\d+)?", str(device)):
        raise InputError(f"device must be 'auto', 'cpu', 'cuda' or 'cuda:N', not {str(device)!r}.")
    chosen = torch.device(device)
    if chosen.type == "cpu":
        return CPU
    count = torch.cuda.device_count() if torch.cuda.is_available() else 0
    if (chosen.index or 0) >= count:
        why = f"this machine has {count} CUDA device(s)" if torch.version.cuda else "this build of torch has no CUDA"
        raise InputError(f"Device {str(device)!r} is not available: {why}. Use {Option('device', 'cpu')} or 'auto'.")
    return torch.device("cuda", torch.cuda.current_device() if chosen.index is None else chosen.index)


def workable(device: torch.device) -> torch.device:
    """`device`, if torchgp can work there. Tensors from any other, such as MPS, go to the host."""
    return device if device.type in ("cpu", "cuda", "meta") else CPU


def tile_size(device: torch.device, dtype: torch.dtype = torch.float64) -> int:
    """Rows on a tile's side: few enough to stay in a CPU's cache, or enough to hide a GPU's launch times."""
    size = 4096 if device.type == "cuda" else 768 if dtype == torch.float32 else 512
    return max(size >> _halvings.get(), SMALLEST_TILE)


@contextlib.contextmanager
def shrunken_tiles(halvings: int) -> Iterator[None]:
    """Halve the tiles' side this many times, for this thread's work inside the block."""
    token = _halvings.set(_halvings.get() + halvings)
    try:
        yield
    finally:
        _halvings.reset(token)


def waits_on_values(device: torch.device) -> bool:
    """Whether reading a value makes the host wait for the work that is queued."""
    return device.type != "cpu"


def release_cache(device: torch.device) -> None:
    if device.type == "cuda":
        torch.cuda.empty_cache()


@contextlib.contextmanager
def ordinary_tensors() -> Iterator[None]:
    """Treat `torch.inference_mode` as `no_grad`. Its own tensors can never be differentiated, and some of ours are."""
    if not torch.is_inference_mode_enabled():
        yield
        return
    with torch.inference_mode(False), torch.no_grad():
        yield


def _rates(device: torch.device) -> Rates:
    """They are constants, so that no choice of solver or objective depends on a timing."""
    if device.type != "cuda":
        return _CPU_RATES
    if _SLOW_IN_FLOAT64.search(torch.cuda.get_device_name(device)):
        return _OTHER_GPU_RATES
    return _QUICK_IN_FLOAT64.get(torch.cuda.get_device_capability(device), _OTHER_GPU_RATES)


def multiply_rate(device: torch.device, dtype: torch.dtype) -> float:
    """Nominal flops a second in a large matrix multiply."""
    rates = _rates(device)
    return rates.float32 if dtype == torch.float32 else rates.float64


def entry_rate(device: torch.device, dtype: torch.dtype) -> float:
    """Nominal flops a second in work that is no matrix multiply, such as a kernel's entries."""
    rates = _rates(device)
    return rates.float32 if dtype == torch.float32 else rates.float64_entries


def has_fast_float64(device: torch.device) -> bool:
    """Whether it is a GPU that is built for float64. Others run it at 1/32 of their float32 rate, or less."""
    return device.type == "cuda" and _rates(device) is not _OTHER_GPU_RATES


def cheap_dense_rows(device: torch.device) -> int:
    """Up to how many rows a dense likelihood and its gradient, n³ flops, are cheap on a GPU with fast float64; else 0.

    The step's 4n² bytes may take a quarter of the card. Its whole memory counts, since what is free varies by run.
    """
    if not has_fast_float64(device):
        return 0
    by_time = math.cbrt(_CHEAP_STEP_SECONDS * multiply_rate(device, torch.float64))
    by_memory = math.sqrt(torch.cuda.mem_get_info(device)[1] / 16)
    return 1000 * int(min(by_time, by_memory) / 1000)


def expected_seconds(nominal: float, device: torch.device) -> float:
    """A nominal time, on this CPU with its present threads. It is for telling the user, and never for choosing."""
    return nominal if nominal < 1 or device.type != "cpu" else nominal * _pace(torch.get_num_threads())


@functools.cache
def _pace(threads: int) -> float:
    """How many times slower than nominal a multiply is, from about 50 ms of them."""
    square = torch.ones(768, 768, dtype=torch.float64, device=CPU)
    least = math.inf
    for _ in range(5):
        began = time.perf_counter()
        square @ square
        least = min(least, time.perf_counter() - began)
    return least * multiply_rate(CPU, torch.float64) / (2 * len(square) ** 3)
