"""Runs a prediction over many rows: in batches, across ranks, and between the host and a GPU."""

import contextlib
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torchgp.runtime.memory import chunks, surviving_oom
from torchgp.runtime.progress import bar
from torchgp.runtime.ranks import Team


def uploads(x: Tensor, batches: list[slice], device: torch.device) -> Iterator[Tensor]:
    """Each batch of `x` on `device`. From the host, the next one is copied while the GPU works on this one."""
    if not (device.type == "cuda" and x.device.type == "cpu"):
        yield from (x[rows].to(device) for rows in batches)
        return
    copies, work = torch.cuda.Stream(device), torch.cuda.current_stream(device)

    def send(rows: slice) -> Tensor:
        with torch.cuda.stream(copies):
            return x[rows].pin_memory().to(device, non_blocking=True)

    following = send(batches[0])
    for place in range(len(batches)):
        work.wait_stream(copies)
        batch = following
        batch.record_stream(work)  # Or the allocator could reuse it for the next copy while it is being read.
        with contextlib.suppress(IndexError):
            following = send(batches[place + 1])
        yield batch


def stream(
    function: Callable[[Tensor], Tensor], x: Tensor, device: torch.device, team: Team, progress: bool | None
) -> Tensor:
    """`function`, which maps rows to rows, on all of `x`. The result is where `x` is. Each rank takes a share."""

    def apply(batch: Tensor) -> Tensor:
        return surviving_oom(device, lambda: function(batch))

    with torch.no_grad():
        own = x.detach() if team.size == 1 else x.detach()[team.share(len(x))]
        batches = chunks(len(own), 32, device)
        if len(batches) == 1:
            result = apply(own.to(device))
        else:
            pinned = device.type == "cuda" and x.device.type == "cpu"
            with bar("Predicting", len(own), progress, "row") as shown:
                for rows, batch in zip(batches, uploads(own, batches, device), strict=True):
                    part = apply(batch)
                    if rows.start == 0:
                        shape = len(own), *part.shape[1:]
                        result = torch.empty(shape, dtype=part.dtype, device=x.device, pin_memory=pinned)
                    result[rows].copy_(part, non_blocking=pinned)
                    shown.update(len(part))
            if pinned:
                torch.cuda.current_stream(device).synchronize()
        if team.size > 1:
            result = team.assemble(result.to(device), team.share(len(x)), len(x))
        return result.to(x.device)
