"""Running one member into its folder, in this process or in a worker."""

import functools
import time
import traceback
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from enum import Enum, auto
from pathlib import Path
from typing import Any, TypeVar

from filelock import Timeout

from torchgp.errors import InputError, TorchGPError
from torchgp.experiment.checkpoint import Checkpoint
from torchgp.experiment.config import ArmData, Config
from torchgp.experiment.data.sources import Source, load_source
from torchgp.experiment.folder import Entry, Outcome, RunFolder, member_files
from torchgp.experiment.members import Member, data_digest
from torchgp.experiment.model import ConfiguredModel
from torchgp.experiment.record import Stopwatch, collected_warnings, describe_device, versions
from torchgp.experiment.report import page
from torchgp.experiment.stored_runs import digest_of_test_rows
from torchgp.experiment.trial import Trial
from torchgp.experiment.workers import Share
from torchgp.io.yaml_file import dump_yaml
from torchgp.runtime.devices import resolve_device
from torchgp.runtime.memory import parse_bytes, peak_memory
from torchgp.runtime.progress import warn
from torchgp.runtime.ranks import Ranks
from torchgp.storage.atomic import FULL_DISK, write_json, write_text
from torchgp.tables.inference import Needs
from torchgp.version import VERSION

Result = TypeVar("Result")


class Status(Enum):
    FINISHED = auto()
    KEPT = auto()
    """It was finished already."""
    BUSY = auto()
    """Another process is running it."""
    FAILED = auto()
    INTERRUPTED = auto()


@dataclass(frozen=True)
class Task:
    """A member and its place.

    Attributes:
        resolved: The config that is written beside it.
        git: The state of the config's file.
        in_sweep: Whether an error is recorded, and not raised.
        waits: Whether to wait for another process that is running it.
    """

    member: Member
    folder: RunFolder
    entry: Entry
    resolved: dict[str, Any]
    git: dict[str, Any] | None
    in_sweep: bool
    waits: bool = False

    @property
    def path(self) -> Path:
        return self.folder.path / self.entry.folder

    def fail(self, message: str, details: str = "") -> None:
        write_text(self.path / "error.txt", details or f"{message}\n")
        self.folder.record(self.entry, Outcome(files=["error.txt"], error=message))


def on_first_rank(group: Any, work: Callable[[], Result]) -> Result:
    """Only the first rank touches the folder. The others get its answer, or its error."""
    if group is None:
        return work()
    import torch.distributed

    answer: list[Any] = [None, None]
    if group.rank() == 0:
        try:
            answer[0] = work()
        except (TorchGPError, OSError) as error:
            answer[1] = error
    torch.distributed.broadcast_object_list(answer, group=group, group_src=0)
    if answer[1] is not None:
        raise answer[1]
    return answer[0]


def run_task(task: Task, share: Share | None = None, group: Any = None) -> Status:
    """All ranks of a `group` make the same call."""
    if share is not None and not task.folder.state.is_dir():
        raise InputError(f"A worker cannot see {task.folder.path}. All must share the output folder and the data.")
    with ExitStack() as held:
        status = on_first_rank(group, functools.partial(_reserve, task, held))
        if status is not None:
            return status
        try:
            return _run(task, share, group)
        except Exception as error:
            is_ours = isinstance(error, TorchGPError)
            is_full_disk = isinstance(error, OSError) and error.errno in FULL_DISK
            # Ranks agree only on the errors that torchgp raises, and a plain one says that a rank is lost.
            ranks_differ = group is not None and (not is_ours or type(error) is TorchGPError)
            if not task.in_sweep or is_full_disk or ranks_differ:
                raise
            message = str(error) if is_ours else f"{type(error).__name__}: {error}"
            on_first_rank(group, functools.partial(task.fail, message, traceback.format_exc()))
            return Status.FAILED


def _reserve(task: Task, held: ExitStack) -> Status | None:
    """None if it is now this process's to run."""
    try:
        held.enter_context(task.folder.lock(task.entry.digest).acquire(timeout=-1 if task.waits else 0))
    except Timeout:
        return Status.BUSY
    return Status.KEPT if task.folder.is_finished(task.entry) else None


def _run(task: Task, share: Share | None, group: Any) -> Status:
    started = time.perf_counter()
    member = task.member
    config = _within_share(member.config, share)
    ranks = Ranks.of(group)
    model = ConfiguredModel(config, member.variant.path, member.importer)
    watch = Stopwatch()
    with collected_warnings() as warned:
        with watch.stage("data"):
            source = _source(member, model.needs)
        title = member.variant.label if task.in_sweep or member.variant.path else "Results"
        trial = Trial(config, title, model, source, member.seed, member.fold, watch, group)
        checkpoint = Checkpoint(task.folder.checkpoint(task.entry), ranks, resolve_device(config.device))
        result = trial.run(task.path, checkpoint, writes=ranks.rank == 0)
    if result.interrupted and task.in_sweep:
        raise KeyboardInterrupt
    metrics = result.metrics
    metrics["data"]["digest"] = member.data_digest
    metrics["seconds"] = watch.seconds | {"total": time.perf_counter() - started}
    metrics |= {"digest": member.digest, "version": VERSION, "git": task.git, "device": describe_device(config.device)}
    metrics |= {"peak_memory_bytes": peak_memory(), "warnings": warned, "interrupted": result.interrupted}
    on_first_rank(group, functools.partial(_write, task, metrics, result.section))
    return Status.INTERRUPTED if result.interrupted else Status.FINISHED


def _within_share(config: Config, share: Share | None) -> Config:
    limit = None if share is None else share.take(config.device)
    if limit is None or (config.memory_limit is not None and parse_bytes(config.memory_limit) <= limit):
        return config
    return config.model_copy(update={"memory_limit": limit})


def write_records(path: Path, resolved: dict[str, Any], metrics: dict[str, Any], sections: list[str]) -> None:
    """The files that both a member and a sweep have."""
    config = dump_yaml(resolved)
    machine = versions() | {"device": metrics["device"]}
    write_text(path / "config.yaml", config)
    write_json(path / "versions.json", machine | {"git": metrics["git"]})
    page.write_report(path / "report.html", resolved["name"], sections, metrics["warnings"], machine, config)
    write_json(path / "metrics.json", metrics)


def _write(task: Task, metrics: dict[str, Any], section: str) -> None:
    path = task.path
    write_records(path, task.resolved, metrics, [section])
    if not metrics["interrupted"]:
        if task.in_sweep:
            (path / "error.txt").unlink(missing_ok=True)
        if task.member.config.save_model:
            (path / "model.unfinished.tgp").unlink(missing_ok=True)
        files = [name for name in member_files(task.member.settings) if (path / name).is_file()]
        task.folder.record(task.entry, Outcome(metrics, files, digest_of_test_rows(path)), section)


@dataclass(frozen=True)
class _Reading:
    """A source, with the answers that its model gave on row counters, and the warnings."""

    key: Any
    source: Source
    answers: dict[tuple[str, int], bool]
    warned: list[str]


# A sweep's next member most often reads its data as the last one did.
_readings: deque[_Reading] = deque(maxlen=1)


def _source(member: Member, needs: Needs) -> Source:
    data = member.config.data
    if data_digest(data) != member.data_digest:
        raise InputError("The data have changed since the run began. Run it again, for the new data.")
    seed = member.seed if isinstance(data, ArmData) else None
    key = data, member.data_digest, needs, seed
    for last in _readings:
        if last.key == key and all(needs.asks_for(*asked) == answer for asked, answer in last.answers.items()):
            for message in last.warned:
                warn(message)
            return last.source
    answers: dict[tuple[str, int], bool] = {}

    def asks_for(name: str, inputs: int) -> bool:
        return answers.setdefault((name, inputs), needs.asks_for(name, inputs))

    with collected_warnings() as warned:
        source = load_source(data, member.seed, replace(needs, asks_for=asks_for))
    _readings.append(_Reading(key, source, answers, warned))
    return source
