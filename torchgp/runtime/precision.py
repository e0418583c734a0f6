"""Keeping TF32, bfloat16 and autocast out of float32 products, and leaving the user's switches as they were."""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any

import torch

_backends: Any = torch.backends
# Each switch, and then those that it follows while it is "none". Reading one gives the value that holds, not its own.
_CHAINS = {"cuda": (_backends.cuda.matmul, _backends.cudnn, _backends), "cpu": (_backends.mkldnn.matmul, _backends)}


def _own_value(switch: Any, *followed: Any) -> str:
    """A switch that changes with the one above it has "none" for its value."""
    if not followed or switch.fp32_precision == "none":
        return switch.fp32_precision
    above = _own_value(*followed)
    followed[0].fp32_precision = "ieee"
    first = switch.fp32_precision
    followed[0].fp32_precision = "tf32"
    second = switch.fp32_precision
    followed[0].fp32_precision = above
    return first if first == second else "none"


class _Override:
    """The switches are the whole process's. The first thread in turns them off, and the last one out restores them."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.holders = 0
        self.undo = contextlib.ExitStack()

    def __enter__(self) -> None:
        with self.lock:
            self.holders += 1
            if self.holders > 1:
                return
            for chain in _CHAINS.values():
                self.undo.callback(setattr, chain[0], "fp32_precision", _own_value(*chain))
                chain[0].fp32_precision = "ieee"
            # torch has an older switch too, and raises when that is read while the two disagree.
            self.undo.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
            torch.set_float32_matmul_precision("highest")

    def __exit__(self, *failure: object) -> None:
        with self.lock:
            if self.holders == 1:
                self.undo.close()
            self.holders -= 1


_override = _Override()


def _multiplies_exactly(device: torch.device) -> bool:
    """By the user's own choice. Another thread's override may end at any time."""
    with _override.lock:
        return not _override.holders and _CHAINS[device.type][0].fp32_precision in ("ieee", "none")


def in_full_precision(device: torch.device) -> bool:
    return _multiplies_exactly(device) and not torch.is_autocast_enabled(device.type)


@contextlib.contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    with contextlib.ExitStack() as guards:
        if not _multiplies_exactly(device):
            guards.enter_context(_override)
        if torch.is_autocast_enabled(device.type):
            guards.enter_context(torch.autocast(device.type, enabled=False))
        yield
