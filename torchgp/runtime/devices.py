"""Devices: which one to use, how large a tile it likes, and how fast it multiplies."""

import contextlib
import functools
import math
import re
import time
from collections.abc import Iterator
from contextvars import ContextVar

import torch

from torchgp.errors import InputError

Device = torch.device | str | None
CPU = torch.device("cpu")

SMALLEST_TILE = 64
# The compute capabilities of P100, V100, A100, H100 and B200. Other GPUs run float64 at 1/32 or less of float32.
_QUICK_IN_FLOAT64 = (6, 0), (7, 0), (8, 0), (9, 0), (10, 0)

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
        raise InputError(f"Device {str(device)!r} is not available: {why}. Use device='cpu' or 'auto'.")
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


def multiply_rate(device: torch.device, dtype: torch.dtype) -> float:
    """Nominal flops a second. They are constants, so that the choice of solver depends on no timing."""
    if device.type == "cuda":
        slower = 2 if torch.cuda.get_device_capability(device) in _QUICK_IN_FLOAT64 else 32
        return 1e13 if dtype == torch.float32 else 1e13 / slower
    return 2e11 if dtype == torch.float32 else 1e11


def expected_seconds(nominal: float, device: torch.device) -> float:
    """A nominal time, on this CPU with its present threads. It is for telling the user, and never for choosing."""
    return nominal if nominal < 1 or device.type != "cpu" else nominal * _pace(torch.get_num_threads())


@functools.cache
def _pace(threads: int) -> float:
    """How many times slower than nominal a multiply is, from about 50 ms of them."""
    square, least = torch.ones(768, 768, dtype=torch.float64, device=CPU), math.inf
    for _ in range(5):
        began = time.perf_counter()
        square @ square
        least = min(least, time.perf_counter() - began)
    return least * multiply_rate(CPU, torch.float64) / (2 * len(square) ** 3)
