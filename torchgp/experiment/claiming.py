"""Choosing the folder for a run, so that it reuses all that it can and destroys nothing."""

import functools
import glob
import itertools
import logging
import re
import secrets
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path

from torchgp.errors import InputError
from torchgp.experiment import earlier_runs
from torchgp.experiment.folder import FILES, Entry, Index, RunFolder
from torchgp.experiment.members import Plan, make_plan
from torchgp.io.yaml_file import dump_yaml
from torchgp.storage.atomic import PathLike, check_destination, write_text

logger = logging.getLogger("torchgp")


@dataclass(frozen=True)
class Destination:
    """Where a run should go.

    Attributes:
        numbered: If `path` holds another run, whether to try `path`-2, `path`-3 and so on. Finished members are then
            taken from all of those.
        overwrite: Whether to remove another run that `path` holds.
        resume: Whether to keep what is there of this run.
        inputs: Files that must not be written.
    """

    path: Path
    numbered: bool = False
    overwrite: bool = False
    resume: bool = True
    inputs: Sequence[PathLike] = ()


@dataclass(frozen=True)
class Claim:
    """The `plan` as it will run in this `folder`, with an entry for each of its members."""

    folder: RunFolder
    plan: Plan
    entries: tuple[Entry, ...]


def claim_folder(plan: Plan, destination: Destination, held: ExitStack) -> Claim:
    """Enter the plan in a folder's index. The folder counts as in use until `held` closes."""

    @functools.cache
    def release_plan() -> Plan:
        return make_plan(earlier_runs.with_release_defaults(plan.config), plan.members[0].code_folders)

    for folder in _candidates(destination):
        claim = _try(folder, plan, release_plan, destination, held)
        if claim is not None:
            if destination.numbered and destination.resume:
                _copy_finished_members(claim, destination.path)
            return claim
    raise InputError(
        f"{destination.path} holds another run, of another config, other data or another version. Choose another "
        "--out, or pass --overwrite to remove that run."
    )


def _candidates(destination: Destination) -> Iterator[RunFolder]:
    path = destination.path
    yield RunFolder(path)
    if destination.numbered:
        yield from (RunFolder(path.with_name(f"{path.name}-{number}")) for number in itertools.count(2))


def _try(
    folder: RunFolder, plan: Plan, release_plan: Callable[[], Plan], destination: Destination, held: ExitStack
) -> Claim | None:
    """None if the folder holds another run."""
    if folder.path.exists() and not folder.path.is_dir():
        raise InputError(f"{folder.path} is a file; the output must be a folder.")
    if not destination.numbered or destination.overwrite:
        _check_outputs(folder, plan, destination)
    stems = {} if folder.read_index() else earlier_runs.find_checkpoints(plan.config, folder.path)
    is_foreign = not stems and _has_results(folder, plan) and folder.read_index() is None
    if is_foreign and not destination.overwrite:
        return None
    check_destination(folder.state / "index.json")
    folder.state.mkdir(parents=True, exist_ok=True)
    with folder.lock("index"):
        index = folder.read_index()
        in_use = folder.is_in_use()
        release_defaults = bool(stems) or (index is not None and index.release_defaults)
        chosen = release_plan() if release_defaults else plan
        kept = [entry for entry in index.entries if in_use or folder.has_work(entry)] if index else []
        is_another = _is_another(index, kept, chosen) if index else is_foreign
        if is_another and not destination.overwrite:
            return None
        if in_use and (is_another or not destination.resume):
            raise InputError(f"Another process is running in {folder.path}. Let it end, or choose another --out.")
        if is_another or (index and not kept and not stems):
            _check_outputs(folder, plan, destination)
            _erase_run(folder, index, destination.inputs)
            index, kept, chosen, release_defaults = None, [], plan, False
        claim = _enter(folder, chosen, index, kept, release_defaults, stems)
        if not destination.resume:
            for entry in claim.entries:
                folder.forget(entry)
        held.enter_context(folder.lock(f"process-{secrets.token_hex(8)}"))
        return claim


def _check_outputs(folder: RunFolder, plan: Plan, destination: Destination) -> None:
    # Running a folder's own config.yaml again rewrites it with the same text.
    for name in FILES:
        if name != "config.yaml" or not _has_own_config(folder, plan):
            check_destination(folder.path / name, destination.inputs)


def _has_own_config(folder: RunFolder, plan: Plan) -> bool:
    path = folder.path / "config.yaml"
    return path.is_file() and path.read_bytes() == dump_yaml(plan.resolved).encode()


def _has_results(folder: RunFolder, plan: Plan) -> bool:
    """Whether it has files that a run would write, whoever wrote them."""
    names = [name for name in FILES if name != "config.yaml" or not _has_own_config(folder, plan)]
    patterns = [*names, f"{earlier_runs.FOLDER}/*", "[1-9]*-*/seed*/*"]
    return any(any(folder.path.glob(pattern)) for pattern in patterns)


def _is_another(index: Index, kept: list[Entry], plan: Plan) -> bool:
    """Sweeps of one study share a folder, unless one label would stand for two things."""
    if not kept:
        return False
    if not (index.is_sweep and plan.is_sweep):
        return index.is_sweep or plan.is_sweep or kept[0].digest != plan.members[0].digest
    variants = {member.variant.label: member.variant_digest for member in plan.members}
    if any(variants.get(entry.label, entry.variant) != entry.variant for entry in kept):
        return True
    return index.study != plan.study and set(variants.values()).isdisjoint(entry.variant for entry in kept)


def _erase_run(folder: RunFolder, index: Index | None, inputs: Sequence[PathLike]) -> None:
    """Only the files that runs write. The index goes last, so that a run which dies here is still known."""
    subfolders = [str(path.relative_to(folder.path)) for path in folder.path.glob("[1-9]*-*/seed*/")]
    for subfolder, name in itertools.product(subfolders, FILES):
        check_destination(folder.path / subfolder / name, inputs)
    for entry in index.entries if index else ():
        folder.forget(entry)
    for subfolder in subfolders:
        folder.erase(subfolder)
    for name in FILES:
        path = folder.path / name
        if path.exists() and not any(Path(source).exists() and path.samefile(source) for source in inputs):
            path.unlink()
    shutil.rmtree(folder.path / earlier_runs.FOLDER, ignore_errors=True)
    (folder.state / "index.json").unlink(missing_ok=True)


def _enter(
    folder: RunFolder,
    plan: Plan,
    index: Index | None,
    kept: list[Entry],
    release_defaults: bool,
    stems: earlier_runs.Stems,
) -> Claim:
    """Write an index of the plan's members and the `kept` ones. Other members have nothing to lose, and go."""
    earlier = index.entries if index else []
    entries = _entries(plan, earlier)
    listed = {entry.digest: entry for entry in (*kept, *reversed(entries))}
    for entry in earlier:
        if entry.digest not in listed:
            folder.forget(entry)
            folder.erase(entry.folder)
    for member, entry in zip(plan.members, entries, strict=True):
        stem = stems.get((member.variant.label, member.seed, member.fold))
        if stem is not None and index is None:
            earlier_runs.adopt(folder, entry, stem)
    order = dict.fromkeys(entry.digest for entry in (*entries, *kept))
    settings = (index.settings if index else {}) | {member.variant_digest: member.settings for member in plan.members}
    settings = {entry.variant: settings[entry.variant] for entry in listed.values()}
    folder.write_index(Index(plan.study, plan.is_sweep, [listed[key] for key in order], settings, release_defaults))
    if stems:
        logger.info("This run was begun by an earlier version, and goes on with its split: at random, copies and all.")
        for stem, suffix in itertools.product(stems.values(), (".json", ".safetensors")):
            stem.with_suffix(suffix).unlink(missing_ok=True)
        with suppress(OSError):
            (folder.path / earlier_runs.FOLDER).rmdir()
    if plan.is_sweep:
        write_text(folder.path / "config.yaml", dump_yaml(plan.resolved))
    return Claim(folder, plan, entries)


def _entries(plan: Plan, earlier: list[Entry]) -> tuple[Entry, ...]:
    """A member keeps the subfolder that it has, and a variant's members stay together."""
    folders = {entry.digest: entry.folder for entry in earlier}
    parents = {entry.variant: Path(entry.folder).parent.name for entry in earlier}
    last = max((int(number[0]) for name in parents.values() if (number := re.match(r"\d+", name))), default=0)
    labels = set()
    entries = []
    for member in plan.members:
        label = member.variant.label
        if label not in labels and (member.variant_digest not in parents or not earlier):
            last += 1
            parents.setdefault(member.variant_digest, earlier_runs.subfolder_name(last, label))
        labels.add(label)
        subfolder = f"{parents[member.variant_digest]}/{member.place}" if plan.is_sweep else "."
        entries.append(Entry(member.digest, member.variant_digest, label, folders.setdefault(member.digest, subfolder)))
    return tuple(entries)


def _copy_finished_members(claim: Claim, first: Path) -> None:
    """From the other folders of the same config file."""
    wanted = {entry.digest: entry for entry in claim.entries}
    for path in [first, *sorted(first.parent.glob(f"{glob.escape(first.name)}-[1-9]*"))]:
        other = RunFolder(path)
        index = None if other == claim.folder else other.read_index()
        for theirs in index.entries if index else ():
            entry = wanted.get(theirs.digest)
            if entry is not None and not claim.folder.is_finished(entry):
                with claim.folder.lock(entry.digest):
                    claim.folder.copy_from(other, theirs, entry)
