"""Running members side by side through joblib, on this machine or on a Dask cluster.

It imports no torch, so that the workers can start while the command is still loading.
"""

import functools
import gc
import importlib
import logging
import math
import os
import tempfile
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import joblib
import psutil
from filelock import BaseFileLock, FileLock, Timeout
from joblib.externals.loky.process_executor import TerminatedWorkerError

from torchgp.errors import InputError, Option, TorchGPWarning, spelling_options

logger = logging.getLogger("torchgp")

_CONNECTION_SECONDS = 30
# Warning filters and matplotlib's style belong to the whole process, and a Dask worker may have several threads.
_one_at_a_time = threading.Lock()


class Crash:
    """In place of the result of a task whose process died."""


@dataclass(frozen=True)
class Share:
    """What one of `jobs` workers may use. On a cluster `slots` is None, and Dask says what a worker has.

    Attributes:
        host_memory: In bytes.
        slots: A folder of locks, by which the workers number themselves.
    """

    jobs: int
    host_memory: int | None = None
    slots: str | None = None

    def take(self, device: str) -> int | None:
        """Make this worker's GPU the current one, if `device` means any GPU. Returns its bytes of memory there."""
        import torch

        from torchgp.runtime.devices import resolve_device
        from torchgp.runtime.memory import USABLE_SHARE

        if self.slots is None:
            import distributed

            limit = distributed.get_worker().memory_manager.memory_limit
            return int(USABLE_SHARE * limit) if limit and resolve_device(device).type == "cpu" else None
        if device == "cpu" or not torch.cuda.is_available():
            return self.host_memory
        sharers = self.jobs
        if ":" not in device:
            gpus = torch.cuda.device_count()
            torch.cuda.set_device(_slot(self.slots)[0] % gpus)
            sharers = math.ceil(self.jobs / gpus)
        return int(USABLE_SHARE * torch.cuda.get_device_properties(resolve_device(device)).total_memory / sharers)


@functools.cache
def _slot(folder: str) -> tuple[int, BaseFileLock]:
    """The lowest number that no other worker has, and the lock that keeps it for the life of this one."""
    number = 0
    while True:
        lock = FileLock(Path(folder, f"{number}.lock"), thread_local=False)
        try:
            lock.acquire(timeout=0)
        except Timeout:
            number += 1
        else:
            return number, lock


class Workers:
    """So many `jobs` on this machine, or the workers of the Dask `scheduler` at this address. A context manager.

    Args:
        speller: How the workers' messages spell options.
    """

    def __init__(self, jobs: int, scheduler: str | None, speller: Callable[[Option], str]) -> None:
        self._jobs = jobs
        self._scheduler = scheduler
        self._speller = speller
        self._stack = ExitStack()
        self._starting: Iterator[None] = iter(())

    def __enter__(self) -> Self:
        if self._scheduler is not None:
            self._stack.enter_context(_connected(self._scheduler))
            self._stack.enter_context(joblib.parallel_config("dask", wait_for_workers_timeout=_CONNECTION_SECONDS))
            self._jobs = -1
            return self
        cores = joblib.cpu_count(only_physical_cores=True)
        asked = os.environ.get("OMP_NUM_THREADS", "")
        threads = min(cores // self._jobs, int(asked) if asked.isdecimal() else cores)
        self._slots = self._stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
        self._stack.enter_context(joblib.parallel_config("loky", inner_max_num_threads=max(1, threads)))
        # joblib replaces a worker whose memory has grown, which loses nothing.
        self._stack.enter_context(warnings.catch_warnings())
        warnings.filterwarnings("ignore", "A worker stopped while some jobs")
        self._starting = self._parallel(joblib.delayed(_start)(os.getpid()) for _ in range(self._jobs))
        return self

    def __exit__(self, *_: Any) -> None:
        with warnings.catch_warnings(action="ignore"):  # joblib would warn of results that nobody took.
            self._starting = iter(())
        self._stack.close()

    def _parallel(self, calls: Iterator[Any]) -> Any:
        options = {"batch_size": 1, "pre_dispatch": "all" if self._scheduler else "2*n_jobs", "max_nbytes": None}
        return joblib.Parallel(self._jobs, return_as="generator_unordered", **options)(calls)

    def map(self, function: Callable[[Any, Share], Any], tasks: Sequence[Any]) -> Iterator[tuple[int, Any]]:
        """Each task's position and result, as they end.

        A process that dies takes the others' tasks with it. Those then run alone, which shows the one to blame.
        """
        list(self._starting)
        share = self._share(len(tasks))
        parent = None if self._scheduler else os.getpid()
        waiting = dict(enumerate(tasks))
        suspects: list[int] = []
        while waiting:
            batch = [suspects.pop(0)] if suspects else list(waiting)
            call = joblib.delayed(_work)
            calls = [call(function, number, waiting[number], share, parent, self._speller) for number in batch]
            try:
                for number, result in self._parallel(iter(calls)):
                    del waiting[number]
                    yield number, result
            except self._deaths():
                if len(batch) == 1:
                    del waiting[batch[0]]
                    yield batch[0], Crash()
                else:
                    logger.warning("A worker died. The members that were running now run alone.")
                    suspects = list(waiting)[: max(2, joblib.effective_n_jobs(self._jobs))]

    def _deaths(self) -> type[BaseException]:
        return importlib.import_module("distributed").KilledWorker if self._scheduler else TerminatedWorkerError

    def _share(self, tasks: int) -> Share:
        from torchgp.runtime.devices import CPU
        from torchgp.runtime.memory import memory_budget

        if self._scheduler is not None:
            return Share(1)
        jobs = max(1, min(self._jobs, tasks))
        return Share(jobs, memory_budget(CPU, sharers=jobs), self._slots)


@contextmanager
def _connected(address: str) -> Iterator[None]:
    try:
        import distributed
    except ImportError:
        raise InputError("--scheduler needs Dask. Install it with: pip install 'torchgp[dask]'") from None
    try:
        client = distributed.Client(address, timeout=_CONNECTION_SECONDS)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        yield


def _start(parent: int) -> None:
    _end_with(parent)
    # The libraries' objects last as long as the worker, so the collector need not search them, now or at its end.
    gc.disable()
    importlib.import_module("torchgp.experiment.task")
    gc.freeze()
    gc.enable()


@functools.cache
def _end_with(parent: int) -> None:
    """A command that is killed outright cannot stop its workers, which would go on holding their members."""
    process = psutil.Process(parent)

    def watch() -> None:
        while process.is_running() and os.getppid() == first_parent:
            time.sleep(0.2)
        os._exit(1)

    first_parent = os.getppid()
    threading.Thread(target=watch, daemon=True).start()


def _work(
    function: Callable[[Any, Share], Any], number: int, task: Any, share: Share, parent: int | None, speller: Any
) -> tuple[int, Any]:
    if parent is not None:
        _end_with(parent)
    with _one_at_a_time, spelling_options(speller), warnings.catch_warnings(action="always", category=TorchGPWarning):
        warnings.showwarning = lambda *_, **__: None  # A member keeps its warnings, and the command shows them.
        return number, function(task, share)
