"""A run's folder: which members it holds, and what came of each. docs/configs.md describes its files.

Every file is replaced atomically, and a member's outcome is written last, so a run may die at any moment. The locks
are the operating system's, which frees them when their process ends.
"""

import contextlib
import json
import shutil
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from filelock import BaseFileLock, FileLock, Timeout

from torchgp.errors import InputError
from torchgp.storage.atomic import replacing, write_json, write_text

FORMAT = 3
_RECORDS = ("config.yaml", "metrics.json", "versions.json", "report.html")
_FILES_BY_KEY = {
    "forecast": ("forecast.csv",),
    "auto": ("chosen.yaml",),
    "save_model": ("model.tgp", "model.unfinished.tgp"),
}
SWEEP_FILES = (*_RECORDS, "comparison.csv")
"""Those at the top of a sweep's folder."""
FILES = (*SWEEP_FILES, "predictions.csv", "error.txt", *(name for names in _FILES_BY_KEY.values() for name in names))
"""All that any run writes, at the top of its folder or for a member."""


def member_files(settings: Mapping[str, Any]) -> list[str]:
    """The results that a member with these settings writes. A file of any other name beside them is the user's."""
    optional = [name for key, names in _FILES_BY_KEY.items() if settings.get(key) for name in names]
    return [*_RECORDS, "predictions.csv", *optional]


@dataclass(frozen=True)
class Entry:
    """A member, as the index lists it. `folder` is relative to the run's, and is "." for a lone member."""

    digest: str
    variant: str
    label: str
    folder: str


@dataclass(frozen=True)
class Index:
    """What a folder holds.

    Attributes:
        study: See `Plan`.
        settings: For each variant, by its digest.
        release_defaults: Whether the run was begun in format 1 or 2, whose ways to split it keeps.
        version: That of torchgp in the digests.
    """

    study: str
    is_sweep: bool
    entries: list[Entry]
    settings: dict[str, dict[str, Any]]
    release_defaults: bool = False
    version: str | None = None


@dataclass(frozen=True)
class Outcome:
    """A member's `metrics` and the `files` that it wrote, or else its `error`. `test_rows` is a digest of those."""

    metrics: dict[str, Any] = field(default_factory=dict)
    files: list[str] = field(default_factory=list)
    test_rows: str | None = None
    error: str | None = None


@dataclass(frozen=True)
class RunFolder:
    path: Path

    @property
    def state(self) -> Path:
        return self.path / ".members"

    def lock(self, name: str) -> BaseFileLock:
        """Of the "index", of a member by its digest, or of a process that works here."""
        return FileLock(self.state / f"{name}.lock", thread_local=False)

    def is_in_use(self) -> bool:
        """Whether a process works here. Ask while holding the index's lock."""
        for path in self.state.glob("process-*.lock"):
            try:
                with self.lock(path.stem).acquire(timeout=0):
                    pass
            except Timeout:
                return True
            path.unlink(missing_ok=True)
        return False

    # The index.

    def read_index(self) -> Index | None:
        """None for a folder without one, which is new or of an earlier format."""
        path = self.state / "index.json"
        if not path.exists():
            return None
        try:
            values = json.loads(path.read_text(encoding="utf-8"))
            if values.pop("format") > FORMAT:
                raise InputError(f"{self.path} was written by a newer torchgp. Upgrade to open it.")
            index = Index(**values | {"entries": [Entry(**entry) for entry in values["entries"]]})
            for entry in index.entries:
                if not entry.digest.isalnum() or Path(entry.folder).anchor or ".." in Path(entry.folder).parts:
                    raise ValueError("a member lies outside the folder")
                if not isinstance(index.settings.get(entry.variant), dict):
                    raise ValueError("a member has no settings")
        except InputError:
            raise
        except (ValueError, LookupError, TypeError, AttributeError) as error:
            raise InputError(f"{path} is damaged ({error}). Move {self.path} aside, or choose another.") from None
        return index

    def write_index(self, index: Index) -> None:
        write_json(self.state / "index.json", {"format": FORMAT, **asdict(index)})

    # Members.

    def checkpoint(self, entry: Entry) -> Path:
        return self.state / f"{entry.digest}.safetensors"

    def outcome(self, entry: Entry) -> Outcome | None:
        """None if it has not ended, or if one of its files has gone since."""
        try:
            outcome = Outcome(**json.loads((self.state / f"{entry.digest}.json").read_text(encoding="utf-8")))
        except (FileNotFoundError, ValueError, TypeError):
            return None
        is_whole = all(name in FILES and (self.path / entry.folder / name).is_file() for name in outcome.files)
        return outcome if is_whole else None

    def is_finished(self, entry: Entry) -> bool:
        outcome = self.outcome(entry)
        return outcome is not None and outcome.error is None

    def has_ended(self, index: Index) -> bool:
        """Whether each member has finished or failed."""
        return all(self.outcome(entry) is not None for entry in index.entries)

    def results(self, index: Index, entry: Entry) -> list[Path]:
        """Those of its files that are there, whether or not it has finished."""
        paths = [self.path / entry.folder / name for name in member_files(index.settings[entry.variant])]
        return [path for path in paths if path.is_file()]

    def has_work(self, index: Index, entry: Entry) -> bool:
        """Whether anything of it would be lost."""
        return self.is_finished(entry) or self.checkpoint(entry).exists() or bool(self.results(index, entry))

    def files_of(self, index: Index) -> list[Path]:
        """All that its run has written outside `state`."""
        paths = [path for entry in index.entries for path in self.results(index, entry)]
        if index.is_sweep:
            paths += [self.path / name for name in SWEEP_FILES]
            paths += [self.path / entry.folder / "error.txt" for entry in index.entries]
        return [path for path in paths if path.is_file()]

    def section(self, entry: Entry) -> str:
        """Its part of a report, as HTML."""
        path = self.state / f"{entry.digest}.html"
        return path.read_text(encoding="utf-8") if path.exists() else ""

    def record(self, entry: Entry, outcome: Outcome, section: str = "") -> None:
        """With this a member has ended."""
        if section:
            write_text(self.state / f"{entry.digest}.html", section)
        write_json(self.state / f"{entry.digest}.json", asdict(outcome))
        if outcome.error is None:
            self.checkpoint(entry).unlink(missing_ok=True)

    def forget(self, entry: Entry) -> None:
        """So that it starts afresh. Its files stay until they are replaced."""
        for suffix in (".json", ".html", ".safetensors"):
            (self.state / f"{entry.digest}{suffix}").unlink(missing_ok=True)

    def copy_from(self, other: "RunFolder", theirs: Entry, entry: Entry) -> None:
        """Take over a member, if it is finished there."""
        outcome = other.outcome(theirs)
        if outcome is None or outcome.error is not None or not outcome.files:
            return
        for name in outcome.files:
            with replacing(self.path / entry.folder / name) as partial:
                shutil.copyfile(other.path / theirs.folder / name, partial)
        self.record(entry, outcome, other.section(theirs))

    def remove(self, paths: Iterable[Path]) -> None:
        """These files, and the subfolders that this leaves empty."""
        for path in paths:
            path.unlink(missing_ok=True)
            with contextlib.suppress(OSError):
                for folder in path.relative_to(self.path).parents[:-1]:
                    (self.path / folder).rmdir()
