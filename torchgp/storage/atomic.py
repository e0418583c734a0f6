"""Writing a file so that it is either whole or as it was before, whenever the process dies."""

import errno
import glob
import json
import math
import os
import re
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil

from torchgp.errors import InputError

PathLike = str | os.PathLike[str]

FULL_DISK = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def check_destination(path: PathLike, inputs: Iterable[PathLike] = ()) -> None:
    """Refuse, before any work is done, a path that cannot be written or that is one of `inputs`."""
    path = Path(path)
    if path.exists():
        if not path.is_file():
            raise InputError(f"Cannot write {path}: it is {'a folder' if path.is_dir() else 'not a regular file'}.")
        if any(os.path.exists(source) and path.samefile(source) for source in inputs):
            raise InputError(f"Writing {path} would overwrite an input. Choose another output.")
    folder = next(parent for parent in path.resolve().parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"Cannot write {path}: {folder} is not a folder that you may write to.")


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a hidden path to write to, which takes the place of `path` only if the block succeeds."""
    check_destination(path)
    path = Path(path).resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    prefix = f".{path.name[:50]}."
    _remove_abandoned(path.parent, prefix)
    partial = path.with_name(f"{prefix}{os.getpid()}-{secrets.token_hex(4)}.partial")
    try:
        partial.touch()
        # Some writers swap in a private file of their own, so the mode is set afterwards.
        mode = (path if path.exists() else partial).stat().st_mode
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.chmod(mode)
        partial.replace(path)
    except OSError as error:
        if error.errno not in FULL_DISK:
            raise
        raise OSError(error.errno, os.strerror(error.errno), str(path)) from error
    finally:
        partial.unlink(missing_ok=True)


def _remove_abandoned(folder: Path, prefix: str) -> None:
    """A process that is killed outright cannot remove its partial file, so the next writer does."""
    for partial in folder.glob(f"{glob.escape(prefix)}*.partial"):
        owner = re.fullmatch(r"(\d{1,9})-[0-9a-f]{8}\.partial", partial.name.removeprefix(prefix))
        if owner and not psutil.pid_exists(int(owner[1])):
            with suppress(OSError):
                partial.unlink()


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 text atomically."""
    with replacing(path) as partial:
        partial.write_text(text, encoding="utf-8", errors="replace")


def write_json(path: PathLike, value: Any) -> None:
    """Write JSON atomically."""
    write_text(path, to_json(value) + "\n")


def to_json(value: Any) -> str:
    """Indented JSON. It has no NaN or infinity, so they become null."""
    return json.dumps(_finite(value), indent=2, default=str)


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def require_file(path: Path) -> None:
    """Raise an InputError unless `path` is a regular file with something in it."""
    if not path.exists():
        raise InputError(f"{path} does not exist.")
    if not path.is_file():
        raise InputError(f"{path} is {'a folder' if path.is_dir() else 'a pipe or a device'}, not a file.")
    if path.stat().st_size == 0:
        raise InputError(f"{path} is empty.")
