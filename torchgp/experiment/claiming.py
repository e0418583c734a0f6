"""Choosing the folder for a run, so that it reuses all that it can and destroys nothing."""

import functools
import glob
import itertools
import logging
import re
import secrets
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from torchgp.errors import InputError
from torchgp.experiment import earlier_runs
from torchgp.experiment.folder import FILES, SWEEP_FILES, Entry, Index, RunFolder, member_files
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
    def plan_as_begun(release_defaults: bool, version: str) -> Plan:
        if not release_defaults and version == plan.version:
            return plan
        config = earlier_runs.with_release_defaults(plan.config) if release_defaults else plan.config
        importer = plan.members[0].importer
        code_folders = None if importer is None else importer.folders
        return make_plan(config, code_folders, version)

    for folder in _candidates(destination):
        claim = _try(folder, plan, plan_as_begun, destination, held)
        if claim is not None:
            if destination.numbered and destination.resume:
                _copy_finished_members(claim, destination.path)
            return claim
    index = folder.read_index()
    has_run = any(folder.has_work(index, entry) for entry in index.entries) if index else _files_of_run(folder, None)
    names = [path.name for path in _in_the_way(folder, plan, index)]
    if names and not has_run:
        raise InputError(
            f"{destination.path} has files that this run would replace: {', '.join(names)}. Choose another --out, or "
            "pass --overwrite to remove them."
        )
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
    folder: RunFolder, plan: Plan, plan_as_begun: Callable[[bool, str], Plan], destination: Destination, held: ExitStack
) -> Claim | None:
    """None if the folder holds another run."""
    if folder.path.exists() and not folder.path.is_dir():
        raise InputError(f"{folder.path} is a file; the output must be a folder.")
    if not destination.numbered or destination.overwrite:
        _check_outputs(folder, plan, destination)
    stems = {} if folder.read_index() else earlier_runs.find_checkpoints(plan.config, folder.path)

    def holds_foreign_files(index: Index | None) -> bool:
        return not stems and bool(_in_the_way(folder, plan, index) or (index is None and _files_of_run(folder, None)))

    # A folder that is refused stays as it is. The index is read last, since another process may just have begun here.
    if not destination.overwrite and holds_foreign_files(None) and folder.read_index() is None:
        return None
    check_destination(folder.state / "index.json")
    folder.state.mkdir(parents=True, exist_ok=True)
    with folder.lock("index"):
        index = folder.read_index()
        in_use = folder.is_in_use()
        release_defaults = bool(stems) or (index is not None and index.release_defaults)
        # An unfinished run goes on under the digests that it began with. One that has ended is not this version's.
        begun_by = index.version if index and destination.resume and not folder.has_ended(index) else None
        chosen = plan_as_begun(release_defaults, begun_by or plan.version)
        kept = [entry for entry in index.entries if in_use or folder.has_work(index, entry)] if index else []
        is_another = holds_foreign_files(index) or (index is not None and _is_another(index, kept, chosen))
        if is_another and not destination.overwrite:
            return None
        if in_use and (is_another or not destination.resume):
            raise InputError(f"Another process is running in {folder.path}. Let it end, or choose another --out.")
        if is_another or (index and not kept and not stems):
            _check_outputs(folder, plan, destination)
            _erase_run(folder, plan, index, destination.inputs)
            index = None
            kept = []
            chosen = plan
            release_defaults = False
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


def _files_of_run(folder: RunFolder, index: Index | None) -> list[Path]:
    return folder.files_of(index) if index else earlier_runs.files_in(folder.path)


def _in_the_way(folder: RunFolder, plan: Plan, index: Index | None) -> list[Path]:
    """The files that the plan would replace, and that the index's run did not write."""
    names = SWEEP_FILES if plan.is_sweep else member_files(plan.members[0].settings)
    paths = [folder.path / name for name in names if name != "config.yaml" or not _has_own_config(folder, plan)]
    known = set(folder.files_of(index)) if index else set()
    return [path for path in paths if path.exists() and path not in known]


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


def _erase_run(folder: RunFolder, plan: Plan, index: Index | None, inputs: Sequence[PathLike]) -> None:
    """With the files in the plan's way. The index goes last, so that a run which dies here is still known."""
    paths = [*_files_of_run(folder, index), *_in_the_way(folder, plan, index)]
    sources = [source for source in map(Path, inputs) if source.exists()]
    # The new run may write into the same subfolders. What it writes at the top has been checked.
    for path in paths:
        if path.parent != folder.path:
            check_destination(path, sources)
    for entry in index.entries if index else ():
        folder.forget(entry)
    folder.remove([path for path in paths if not any(map(path.samefile, sources))])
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
            folder.remove([folder.path / entry.folder / "error.txt"])
    for member, entry in zip(plan.members, entries, strict=True):
        stem = stems.get((member.variant.label, member.seed, member.fold))
        if stem is not None and index is None:
            earlier_runs.adopt(folder, entry, stem)
    order = dict.fromkeys(entry.digest for entry in (*entries, *kept))
    settings = (index.settings if index else {}) | {member.variant_digest: member.settings for member in plan.members}
    settings = {entry.variant: settings[entry.variant] for entry in listed.values()}
    ordered = [listed[key] for key in order]
    folder.write_index(Index(plan.study, plan.is_sweep, ordered, settings, release_defaults, plan.version))
    if stems:
        logger.info("This run was begun by an earlier version, and goes on with its split: at random, copies and all.")
        folder.remove(stem.with_suffix(suffix) for stem in stems.values() for suffix in (".json", ".safetensors"))
    if plan.is_sweep:
        write_text(folder.path / "config.yaml", dump_yaml(plan.resolved))
    return Claim(folder, plan, entries)


def _entries(plan: Plan, earlier: list[Entry]) -> tuple[Entry, ...]:
    """A member keeps the subfolder that it has, and a variant's members stay together."""
    folders = {entry.digest: entry.folder for entry in earlier}
    parents = {entry.variant: Path(entry.folder).parent.name for entry in earlier}
    last = max((int(number) for name in parents.values() for number in re.findall(r"^\d+", name)), default=0)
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
