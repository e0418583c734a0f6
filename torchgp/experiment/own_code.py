"""A user's own kernels and means, which a config names by their import paths. Only `--allow-code` leads here."""

import hashlib
import inspect
import pkgutil
import sys
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torchgp.errors import InputError


@dataclass(frozen=True)
class Importer:
    """Finds a dotted name in the `folders`, or else on Python's path.

    Attributes:
        digests: Of the source file of each name that it found, so that changed code makes a new member.
    """

    folders: tuple[str, ...]
    digests: dict[str, str] = field(default_factory=dict)

    def __call__(self, name: str) -> Any:
        added = [folder for folder in self.folders if folder not in sys.path]
        sys.path[:0] = added
        try:
            found = pkgutil.resolve_name(name)
        except Exception as error:  # Importing runs the user's module, which may raise anything.
            raise InputError(f"Cannot import {name}: {type(error).__name__}: {error}") from error
        finally:
            for folder in added:
                sys.path.remove(folder)
        if not callable(found):
            raise InputError(f"{name} is neither a class nor a function.")
        source = getattr(inspect.getmodule(found), "__file__", None)
        if source is not None:
            self.digests[name] = hashlib.sha256(Path(source).read_bytes()).hexdigest()
        return found
