"""What a run notes about itself: the time of each stage, its warnings, and the software that it ran on."""

import os
import platform
import subprocess
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import metadata
from pathlib import Path
from typing import Any

from torchgp.errors import TorchGPWarning
from torchgp.version import VERSION


class Stopwatch:
    """Seconds by stage."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.seconds[name] = self.seconds.get(name, 0.0) + time.perf_counter() - start


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Yield a list that fills with torchgp's warnings, which are still shown as they happen."""
    messages: list[str] = []
    with warnings.catch_warnings():
        show = warnings.showwarning

        def collect(message: Any, category: type[Warning], *args: Any, **kwargs: Any) -> None:
            if issubclass(category, TorchGPWarning) and str(message) not in messages:
                messages.append(str(message))
            show(message, category, *args, **kwargs)

        warnings.showwarning = collect
        yield messages


def describe_device(name: str) -> str:
    """The device that a name such as "auto" stands for here: "cpu", or "cuda:0 (NVIDIA H100)"."""
    import torch

    from torchgp.runtime.devices import resolve_device

    device = resolve_device(name)
    return f"{device} ({torch.cuda.get_device_name(device)})" if device.type == "cuda" else str(device)


def git_state(config: Path) -> dict[str, Any] | None:
    """The `commit` of the repository that holds this file, and whether the file is `modified`; None outside one."""

    def git(*words: str) -> bytes | None:
        try:
            done = subprocess.run(["git", *words], cwd=config.resolve().parent, capture_output=True, check=True)
        except (OSError, subprocess.CalledProcessError):
            return None
        return done.stdout

    commit = git("rev-parse", "--verify", "HEAD")
    if commit is None:
        return None
    # `git status` would run the programs that a repository's own settings name.
    committed = git("cat-file", "blob", f"HEAD:./{config.resolve().name}") or b""
    return {"commit": commit.decode().strip(), "modified": committed.splitlines() != config.read_bytes().splitlines()}


def versions() -> dict[str, Any]:
    """The software and the machine."""
    import torch

    libraries = {name: metadata.version(name) for name in ("torch", "linear_operator", "numpy", "scipy")}
    machine = {"platform": platform.platform(), "cores": os.cpu_count(), "threads": torch.get_num_threads()}
    return {"torchgp": VERSION, "python": platform.python_version(), **libraries, **machine}
