"""`torchgp run`: every member of a config, and the files that sum them up."""

import json
import logging
import os
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from torchgp.errors import TorchGPError
from torchgp.experiment.claiming import Claim, Destination, claim_folder
from torchgp.experiment.comparison import Comparison
from torchgp.experiment.comparison_page import comparison_section
from torchgp.experiment.config import Config
from torchgp.experiment.folder import RunFolder
from torchgp.experiment.members import make_plan
from torchgp.experiment.record import describe_device, git_state
from torchgp.experiment.report import page
from torchgp.experiment.stored_runs import read_members
from torchgp.experiment.task import Status, Task, on_first_rank, run_task, write_records
from torchgp.experiment.tracking import Tracker
from torchgp.experiment.workers import Crash, Workers
from torchgp.runtime.memory import peak_memory
from torchgp.runtime.progress import warn
from torchgp.version import VERSION

logger = logging.getLogger("torchgp")

# A page with more models than this leaves each one's pictures to its own report.
_MOST_SECTIONS = 12
_CRASH = "Its process died, perhaps for lack of memory."


@dataclass(frozen=True)
class Run:
    """What came of a run.

    Attributes:
        metrics: The contents of metrics.json.
        comparison: None for a lone member.
        statuses: Of this config's members. The folder may hold more.
    """

    path: Path
    metrics: dict[str, Any]
    comparison: Comparison | None
    statuses: list[Status]


def run_experiment(
    config: Config,
    destination: Destination,
    *,
    source: Path | None = None,
    allow_code: bool = False,
    workers: Workers | None = None,
    group: Any = None,
) -> Run:
    """Run those of the config's members that are not finished, and sum up the folder.

    Args:
        source: The config's own file, which is never overwritten.
        allow_code: Whether a spec may name the user's own code, beside that file or in the current folder.
        workers: Without them, members run here, one after another.
        group: A `torch.distributed` group, all of whose ranks make the same call. Only the first writes.
    """
    started = time.perf_counter()
    beside = [] if source is None else [source]
    code_folders = (*(str(path.resolve().parent) for path in beside), os.getcwd()) if allow_code else None
    plan = make_plan(config, code_folders)
    data_files = {file for member in plan.members for file in member.config.data.files}
    destination = replace(destination, inputs=[*beside, *data_files])
    trackers: list[Tracker] = []
    if config.tracking:
        on_first_rank(group, lambda: trackers.append(Tracker(config.name)))
    logger.info("Device: %s.", describe_device(config.device))
    with ExitStack() as held:
        claim = on_first_rank(group, lambda: claim_folder(plan, destination, held))
        git = None if source is None else git_state(source)
        tasks = _tasks(claim, git)
        statuses = []
        for task, status in _run_all(tasks, workers, group):
            statuses.append(status)
            if group is None or group.rank() == 0:
                _announce(task, status, f"{len(statuses)} of {len(tasks)}", trackers, shows_warnings=bool(workers))
        if claim.plan.is_sweep:
            metrics, comparison = on_first_rank(group, lambda: _sum_up(claim, git, time.perf_counter() - started))
        else:
            metrics = on_first_rank(group, lambda: json.loads((claim.folder.path / "metrics.json").read_bytes()))
            comparison = None
    return Run(claim.folder.path, metrics, comparison, statuses)


def _tasks(claim: Claim, git: dict[str, Any] | None) -> list[Task]:
    """Members that come to the same thing are one task."""
    plan = claim.plan
    folder = RunFolder(claim.folder.path.absolute())
    tasks: dict[str, Task] = {}
    for member, entry in zip(plan.members, claim.entries, strict=True):
        resolved = plan.resolved
        if plan.is_sweep:
            heading = {"name": f"{plan.config.name}: {member}", "data": member.settings["data"]}
            resolved = heading | member.settings | heading | {"seed": member.seed, "repeats": 1}
        tasks.setdefault(member.digest, Task(member, folder, entry, resolved, git, plan.is_sweep))
    return list(tasks.values())


def _run_all(tasks: Sequence[Task], workers: Workers | None, group: Any) -> Iterator[tuple[Task, Status]]:
    """A member that another process is running is left until last, and then waited for."""
    finished = on_first_rank(group, lambda: [task.folder.is_finished(task.entry) for task in tasks])
    waiting = []
    for task, is_finished in zip(tasks, finished, strict=True):
        if is_finished:
            yield task, Status.KEPT
        else:
            waiting.append(task)
    if len(waiting) < len(tasks):
        logger.info("Kept %d of %d member(s), which were finished already.", len(tasks) - len(waiting), len(tasks))
    while waiting:
        busy = []
        for task, status in _run_once(waiting, workers, group):
            if status is Status.BUSY:
                busy.append(replace(task, waits=True))
            else:
                yield task, status
        if busy:
            logger.info("Waiting for %d member(s) that another process is running.", len(busy))
        waiting = busy


def _run_once(tasks: Sequence[Task], workers: Workers | None, group: Any) -> Iterator[tuple[Task, Status]]:
    if workers is None:
        for task in tasks:
            yield task, run_task(task, group=group)
        return
    for number, status in workers.map(run_task, tasks):
        task = tasks[number]
        if isinstance(status, Crash):
            if not task.in_sweep:
                raise TorchGPError(_CRASH)
            task.fail(_CRASH)
            status = Status.FAILED
        yield task, status


def _announce(task: Task, status: Status, count: str, trackers: list[Tracker], shows_warnings: bool) -> None:
    outcome = task.folder.outcome(task.entry)
    if outcome is None:
        return
    if shows_warnings or status is Status.KEPT:
        for message in outcome.metrics.get("warnings", ()):
            warn(message)
    if status is Status.FAILED:
        logger.error("Member %s failed: %s. %s", count, task.member, outcome.error)
    elif status is Status.FINISHED and task.in_sweep:
        logger.info("Member %s: %s. RMSE %s.", count, task.member, page.show(outcome.metrics["rmse"]))
    for tracker in trackers:
        tracker.log(task.member, outcome, task.path)


def _sum_up(claim: Claim, git: dict[str, Any] | None, seconds: float) -> tuple[dict[str, Any], Comparison]:
    """Over all the members in the folder, this config's first. Two processes take turns, so the later has them all."""
    folder = claim.folder
    plan = claim.plan
    with folder.lock("index"):
        index = folder.read_index()
        assert index is not None
        claimed = {entry.digest for entry in claim.entries}
        entries = [*claim.entries, *(entry for entry in index.entries if entry.digest not in claimed)]
        settings = index.settings | {member.variant_digest: member.settings for member in plan.members}
        variants = read_members(folder, entries, settings)
        comparison = Comparison.of(variants)
        fits = list({fit.folder: fit.metrics for variant in variants for fit in variant.fits}.values())
        metrics = _sweep_metrics(comparison, fits, seconds)
        metrics |= {"device": describe_device(plan.config.device), "version": VERSION, "git": git}
        by_folder = {entry.folder: entry for entry in entries}
        sections = [comparison_section(comparison)]
        if len(variants) <= _MOST_SECTIONS:
            sections += [folder.section(by_folder[variant.fits[0].folder]) for variant in variants if variant.fits]
        comparison.write_csv(folder.path / "comparison.csv")
        write_records(folder.path, plan.resolved, metrics, sections)
    return metrics, comparison


def _sweep_metrics(comparison: Comparison, fits: list[dict[str, Any]], seconds: float) -> dict[str, Any]:
    """The top level has the means of the first model."""
    models = comparison.summaries()
    metrics = dict(models[comparison.reference]["mean"])
    metrics |= {key: models[name]["mean"] for key, name in page.BASELINES.items() if name in models}
    stages: Counter[str] = Counter()
    for fit in fits:
        stages.update(fit["seconds"])
    return metrics | {
        "models": models,
        "failed": comparison.failures,
        "seconds": {stage: value for stage, value in stages.items() if stage != "total"} | {"total": seconds},
        "peak_memory_bytes": max([peak_memory(), *(fit.get("peak_memory_bytes", 0) for fit in fits)]),
        "warnings": list(dict.fromkeys(message for fit in fits for message in fit["warnings"])),
        "interrupted": False,
    }
