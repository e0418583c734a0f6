"""Devices and their memory: which one to use, how much of it is free, and how large a tile it likes."""

import contextlib
import math
import re
import sys
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import torch
from torch import Tensor

from torchgp.errors import InputError

Device = torch.device | str | None
CPU = torch.device("cpu")

# The rest is left to the caller's own arrays and to the allocator's slack.
_USABLE_SHARE = 0.8
_halvings = ContextVar("halvings", default=0)
_CGROUP_FILES = (
    ("memory.max", "memory.current", "inactive_file"),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
)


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


def parse_bytes(size: float | str) -> int:
    """The bytes in a number, or in text such as "2GB" (2·10⁹) or "512 MiB" (2²⁹)."""
    match = re.fullmatch(r"\s*(\d+\.?\d*(?:e[+-]?\d+)?|\.\d+)\s*(?:([kmgt])(i?))?b?\s*", str(size).lower())
    if match:
        number, prefix, binary = match.groups()
        count = float(number) * (1024 if binary else 1000) ** " kmgt".index(prefix or " ")
        if 1 <= count < math.inf:
            return int(count)
    raise InputError(f"memory_limit must be a positive size such as '2GB', '512MiB' or a byte count, not {size!r}.")


def format_bytes(count: float) -> str:
    power = min(4, int(math.log10(max(count, 1)) // 3))
    return f"{count / 1000**power:.3g} {('B', 'kB', 'MB', 'GB', 'TB')[power]}"


def cgroup_headroom(root: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")) -> float:
    """The bytes left under the tightest cgroup (v1 or v2) above this process; infinite where there is none."""
    folders = {root, root / "memory"}
    with contextlib.suppress(OSError):
        for line in membership.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                own = Path(path.lstrip("/"))
                folders |= {root / ("memory" if controllers else "") / level for level in (own, *own.parents)}
    headroom = math.inf
    for folder in folders:
        for limit_file, usage_file, cache_key in _CGROUP_FILES:
            with contextlib.suppress(OSError, ValueError):  # No such file, or the limit is "max".
                free = int((folder / limit_file).read_text()) - int((folder / usage_file).read_text())
                with contextlib.suppress(OSError):  # Idle file cache counts as used, but is given back on demand.
                    statistics = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
                    free += int(statistics.get(cache_key, 0))
                headroom = min(headroom, free)
    return headroom


def available_memory(device: torch.device) -> int:
    """The bytes that could be allocated on `device` now."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    return int(min(psutil.virtual_memory().available, cgroup_headroom()))


def memory_budget(device: torch.device, limit: float | str | None = None, sharers: int = 1) -> int:
    """The bytes that a solver may plan with: `limit`, but never more than a safe share of what is free."""
    usable = int(_USABLE_SHARE * available_memory(device) / sharers)
    return usable if limit is None else min(usable, parse_bytes(limit))


def peak_memory() -> int:
    """The most bytes of host memory that this process has held."""
    with contextlib.suppress(OSError):  # Unlike getrusage, this figure does not start from the parent's.
        if match := re.search(r"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_text()):
            return 1024 * int(match[1])
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def tile_size(device: torch.device, dtype: torch.dtype = torch.float64) -> int:
    """Rows on a tile's side: few enough to stay in a CPU's cache, or enough to hide a GPU's launch times."""
    size = 4096 if device.type == "cuda" else 768 if dtype == torch.float32 else 512
    return size >> _halvings.get()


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
def full_precision(device: torch.device) -> Iterator[None]:
    """Keep TF32, bfloat16 and autocast out of float32 products inside the block, then restore the user's choice."""
    backends: dict[str, Any] = {"cuda": torch.backends.cuda.matmul, "cpu": torch.backends.mkldnn.matmul}  # type: ignore[attr-defined]
    with contextlib.ExitStack() as restore:
        if backends[device.type].fp32_precision not in ("ieee", "none"):
            for backend in backends.values():
                restore.callback(setattr, backend, "fp32_precision", backend.fp32_precision)
            # torch has an older switch too, and raises when it is read while the two disagree.
            with contextlib.suppress(RuntimeError):
                restore.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
                torch.set_float32_matmul_precision("highest")
            backends[device.type].fp32_precision = "ieee"
        if torch.is_autocast_enabled(device.type):
            restore.enter_context(torch.autocast(device.type, enabled=False))
        yield


@contextlib.contextmanager
def ordinary_tensors() -> Iterator[None]:
    """Treat `torch.inference_mode` as `no_grad`. Its own tensors can never be differentiated, and some of ours are."""
    if not torch.is_inference_mode_enabled():
        yield
        return
    with torch.inference_mode(False), torch.no_grad():
        yield


def multiply_rate(device: torch.device, dtype: torch.dtype) -> float:
    """Nominal flops a second. They are constants, not timings, so that the same call always gets the same plan."""
    if device.type == "cuda":
        # Most GPUs outside data centres run float64 at 1/32 or 1/64 of their float32 rate.
        return 1e13 if dtype == torch.float32 else 3e11
    return 2e11 if dtype == torch.float32 else 1e11


def allocate(rows: int, columns: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """An uninitialised matrix. On a CPU NumPy makes it, as it asks for huge pages, which are quicker to touch."""
    if device.type == "cpu":
        return torch.from_numpy(np.empty((rows, columns), dtype=f"f{dtype.itemsize}"))
    return torch.empty(rows, columns, dtype=dtype, device=device)


def spans(count: int, size: int, start: int = 0) -> Iterator[slice]:
    """Consecutive slices of at most `size` that cover `start` to `count`."""
    return (slice(first, min(first + size, count)) for first in range(start, count, size))


class Random:
    """A private random stream. It draws on the host, so that one seed gives the same numbers on every device."""

    def __init__(self, seed: int | None, device: torch.device) -> None:
        if seed is not None and (not isinstance(seed, int | np.integer) or seed < 0):
            raise InputError(f"seed must be a whole number of at least 0, not {seed!r}.")
        self.host = np.random.default_rng(seed)
        self.device = device

    def _send(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(values).to(self.device)

    def normal(self, *shape: int) -> Tensor:
        return self._send(self.host.standard_normal(shape))

    def uniform(self, *shape: int) -> Tensor:
        return self._send(self.host.random(shape))

    def signs(self, *shape: int) -> Tensor:
        return self._send(self.host.integers(2, size=shape) * 2.0 - 1)

    def subset(self, count: int, size: int) -> Tensor:
        """At most `size` of the indices below `count`, without repeats, in random order."""
        return self._send(self.host.choice(count, min(size, count), replace=False))
