"""A user's own kernels and means, which a config names by their import paths. Only `--allow-code` leads here."""

import ast
import hashlib
import importlib
import inspect
import itertools
import pkgutil
import sys
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torchgp.errors import InputError

# A Dask worker outlives a run, and Python would go on using the modules that it imported for an earlier one.
_imported_sources: dict[str, bytes] = {}
# By name and digest, so that an edit in the middle of a run does not reach it.
_found: dict[tuple[str, str], Any] = {}


@dataclass(frozen=True)
class Importer:
    """Finds a dotted name in the `folders`, or else on Python's path.

    Attributes:
        digests: Of the source of each name that it found, so that changed code makes a new member. From then on it
            gives that code for the name, in any process, or raises.
    """

    folders: tuple[str, ...]
    digests: dict[str, str] = field(default_factory=dict)

    def __call__(self, name: str) -> Any:
        if (name, self.digests.get(name)) not in _found:
            try:
                found, sources = self._import(name)
            except Exception as error:  # Importing runs the user's module, which may raise anything.
                raise InputError(f"Cannot import {name}: {type(error).__name__}: {error}") from error
            if not callable(found):
                raise InputError(f"{name} is neither a class nor a function.")
            digest = hashlib.sha256(repr(sorted(sources.items())).encode()).hexdigest()
            if self.digests.setdefault(name, digest) != digest:
                raise InputError(f"The code of {name} has changed since the run began. Run it again, for the new code.")
            _found[name, digest] = found
        return _found[name, self.digests[name]]

    def _import(self, name: str) -> tuple[Any, dict[str, bytes]]:
        """What the name stands for, and the source of each module that bears on it."""
        sources = self._sources(name)
        if any(_imported_sources.get(module, source) != source for module, source in sources.items()):
            while _imported_sources:
                sys.modules.pop(_imported_sources.popitem()[0], None)
        _imported_sources.update(sources)
        added = [folder for folder in self.folders if folder not in sys.path]
        sys.path[:0] = added
        importlib.invalidate_caches()
        try:
            found = pkgutil.resolve_name(name)
        finally:
            for folder in added:
                sys.path.remove(folder)
        # A ready instance is defined where it is named, which need not be where its class is.
        for module in (*map(sys.modules.get, _with_parents(name)), inspect.getmodule(found)):
            file = getattr(module, "__file__", None)
            if module is not None and file:
                sources.setdefault(module.__name__, Path(file).read_bytes())
        return found, sources

    def _sources(self, name: str) -> dict[str, bytes]:
        """Of the modules in the `folders` that this name leads to, through any import statements."""
        sources: dict[str, bytes] = {}
        waiting = _with_parents(name)
        while waiting:
            module = waiting.pop()
            stems = [Path(folder, *module.split(".")) for folder in self.folders]
            paths = [path for stem in stems for path in (stem / "__init__.py", stem.with_suffix(".py"))]
            path = next(filter(Path.is_file, paths), None)
            if path is not None and module not in sources and module.split(".")[0] != "torchgp":
                sources[module] = path.read_bytes()
                package = module.split(".") if path.name == "__init__.py" else module.split(".")[:-1]
                for imported in _imports(ast.parse(sources[module], path), package):
                    waiting += _with_parents(imported)
        return sources


def _with_parents(name: str) -> list[str]:
    return list(itertools.accumulate(filter(None, name.split(".")), "{}.{}".format))


def _imports(tree: ast.AST, package: list[str]) -> Iterator[str]:
    """The full names that a module of this `package` imports, inside its functions too."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            start = package[: len(package) + 1 - node.level] if node.level else []
            yield from (".".join([*start, node.module or "", alias.name]) for alias in node.names)
