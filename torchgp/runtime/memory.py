"""How much memory there is, and the one rule for how many rows to work on at a time."""

import contextlib
import math
import re
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

import numpy as np
import psutil
import torch
from torch import Tensor

from torchgp.errors import InputError, MemoryLimitError, Option
from torchgp.runtime.devices import SMALLEST_TILE, ordinary_tensors, release_cache, shrunken_tiles, tile_size
from torchgp.runtime.precision import full_precision, in_full_precision
from torchgp.runtime.ranks import ALONE, Ranks

MOST_MATRICES = 65_535
"""In one batched solve on a GPU, whose grids are no longer than this along their batch axis."""
# The rest is left to the caller's own arrays and to the allocator's slack.
USABLE_SHARE = 0.8
Result = TypeVar("Result")
_CGROUP_FILES = (
    ("memory.max", "memory.current", "inactive_file"),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
)


def parse_bytes(size: float | str) -> int:
    """The bytes in a number, or in text such as "2GB" (2·10⁹) or "512 MiB" (2²⁹)."""
    match = re.fullmatch(r"\s*(\d+\.?\d*(?:e[+-]?\d+)?|\.\d+)\s*(?:([kmgt])(i?))?b?\s*", str(size).lower())
    if match:
        number, prefix, binary = match.groups()
        count = float(number) * (1024 if binary else 1000) ** " kmgt".index(prefix or " ")
        if 1 <= count < math.inf:
            return int(count)
    option = Option("memory_limit")
    raise InputError(f"{option} must be a positive size such as '2GB', '512MiB' or a byte count, not {size!r}.")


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
                group = Path(path.lstrip("/"))
                folders |= {root / ("memory" if controllers else "") / level for level in (group, *group.parents)}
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
    """The bytes that a solver may plan with: `limit`, but never more than a safe share of what is free.

    A GPU's tiles are large, so a part is set aside for their temporaries.
    """
    usable = int(USABLE_SHARE * available_memory(device) / sharers)
    usable = usable if limit is None else min(usable, parse_bytes(limit))
    return usable if device.type == "cpu" else usable - min(usable // 5, _tile_bytes(tile_size(device)))


def _tile_bytes(size: int) -> int:
    """A backward pass holds about sixteen tiles."""
    return 16 * 8 * size**2


def peak_memory() -> int:
    """The most bytes of host memory that this process has held."""
    with contextlib.suppress(OSError):  # Unlike getrusage, this figure does not start from the parent's.
        if match := re.search(r"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_text()):
            return 1024 * int(match[1])
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def allocate(rows: int, columns: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """An uninitialised matrix. On a CPU NumPy makes it, as it asks for huge pages, which are quicker to touch."""
    if device.type == "cpu":
        return torch.from_numpy(np.empty((rows, columns), dtype=f"f{dtype.itemsize}"))
    return torch.empty(rows, columns, dtype=dtype, device=device)


def spans(count: int, size: int, start: int = 0) -> Iterator[slice]:
    """Consecutive slices of at most `size` that cover `start` to `count`."""
    return (slice(first, min(first + size, count)) for first in range(start, count, size))


def chunk_rows(width: float, device: torch.device, budget: int | None = None) -> int:
    """How many rows to work on at a time, if each takes `width` float64 numbers. Every chunk's size comes from here.

    A chunk is four tiles' worth, which stays in a CPU's cache and keeps a GPU busy. Work that reads a whole factor for
    each chunk gives its `budget`, and gets a tenth of that, up to the size at which multiplies run at their full rate.
    """
    numbers = 4 * tile_size(device) ** 2
    if budget is None:
        return max(1, int(numbers // max(1, width)))
    return max(1, min(2048, int(min(32 * numbers, budget // 80) // max(1, width))))


def chunks(count: int, width: float, device: torch.device, budget: int | None = None) -> list[slice]:
    """Spans of `chunk_rows` that cover `count` rows. No rows give one empty span, so results keep their shape."""
    return list(spans(count, chunk_rows(width, device, budget))) or [slice(0, 0)]


def in_batches(function: Callable[..., Tensor], *matrices: Tensor) -> Tensor:
    """`function` of batches (..., n, m) of one shape, of which a GPU's solvers take only so many in one call."""
    batch = matrices[0].shape[:-2]
    if matrices[0].is_cpu or batch.numel() <= MOST_MATRICES:
        return function(*matrices)
    pieces = [argument.flatten(0, -3).split(MOST_MATRICES) for argument in matrices]
    return torch.cat(list(map(function, *pieces))).unflatten(0, batch)


def surviving_oom(
    device: torch.device, work: Callable[[], Result], budget: float = math.inf, ranks: Ranks = ALONE
) -> Result:
    """Run `work` in full precision; whenever the device runs out of memory, run it again with smaller tiles.

    Tiles start small enough for their temporaries to take a quarter of the `budget`. All the `ranks` start again.
    """
    size = tile_size(device)
    first = 0
    while 4 * _tile_bytes(size >> first) > budget and size >> first > 2 * SMALLEST_TILE:
        first += 1
    for halvings in range(first, max(4, first + 2)):
        try:
            if not halvings and ranks.size == 1 and in_full_precision(device) and not torch.is_inference_mode_enabled():
                return work()  # The guards would be a tenth of the time of a prediction at one row.
            with ranks.together(device), shrunken_tiles(halvings), full_precision(device), ordinary_tensors():
                return work()
        except torch.OutOfMemoryError:
            pass  # Leaving the handler frees what the failed attempt held.
        release_cache(device)
    raise MemoryLimitError(f"Device {device} ran out of memory, even with small tiles. Lower {Option('memory_limit')}.")
