"""Reading what runs of any format have left in their folders, in order to compare them."""

import hashlib
import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas

from torchgp.errors import InputError
from torchgp.experiment.config import Config, validate
from torchgp.experiment.folder import Entry, RunFolder
from torchgp.experiment.grid import expand
from torchgp.experiment.members import with_parsed_specs
from torchgp.io.yaml_file import read_yaml


@dataclass(frozen=True)
class StoredFit:
    """One member's `metrics`. Its files are in `run` / `folder`. Fits with equal `test_rows` can be paired."""

    run: Path
    folder: str
    metrics: dict[str, Any]
    test_rows: str | None
    has_rows: bool = True

    def rows(self) -> pandas.DataFrame | None:
        """Its predictions.csv."""
        return _read_predictions(self.run / self.folder) if self.has_rows else None


@dataclass(frozen=True)
class StoredVariant:
    """The finished `fits` of one model, and the error of each that failed, by its folder."""

    label: str
    settings: dict[str, Any]
    fits: list[StoredFit] = field(default_factory=list)
    errors: dict[str, str] = field(default_factory=dict)


def read_run(path: Path) -> list[StoredVariant]:
    """Of a run that has ended, or as far as it has come."""
    folder = RunFolder(path)
    index = folder.read_index() if path.is_dir() else None
    if index is not None:
        return read_members(folder, index.entries, index.settings)
    if not (path / "metrics.json").is_file() or not (path / "config.yaml").is_file():
        problem = "holds no metrics.json and config.yaml" if path.exists() else "does not exist"
        raise InputError(f"{path} {problem}. Give the folders that `torchgp run` wrote.")
    try:
        return _read_without_index(path)
    except InputError:
        raise
    except (ValueError, LookupError, TypeError) as error:
        raise InputError(f"{path / 'metrics.json'} is damaged ({error!r}).") from None


def read_members(folder: RunFolder, entries: Iterable[Entry], settings: Mapping[str, Any]) -> list[StoredVariant]:
    """`settings` are each variant's, by its digest."""
    variants: dict[str, StoredVariant] = {}
    for entry in entries:
        variant = variants.setdefault(entry.label, StoredVariant(entry.label, settings[entry.variant]))
        outcome = folder.outcome(entry)
        if outcome is not None and outcome.error is not None:
            variant.errors[entry.folder] = outcome.error
        elif outcome is not None:
            variant.fits.append(StoredFit(folder.path, entry.folder, outcome.metrics, outcome.test_rows))
    return [variant for variant in variants.values() if variant.fits or variant.errors]


def _read_without_index(path: Path) -> list[StoredVariant]:
    """A run of format 1 or 2, or one member's own folder."""
    metrics = json.loads((path / "metrics.json").read_bytes())
    if metrics.get("interrupted"):
        raise InputError(f"The run in {path} was interrupted. Run it again to finish it.")
    variants = []
    for variant in expand(validate(Config, read_yaml(path / "config.yaml"), str(path / "config.yaml"))):
        summaries = metrics["models"].get(variant.label, {"fits": []})["fits"] if "models" in metrics else [{}]
        fits = []
        for folder in (summary.get("folder", ".") for summary in summaries):
            scores = json.loads((path / folder / "metrics.json").read_bytes())
            fits.append(StoredFit(path, folder, scores, digest_of_test_rows(path / folder)))
        variants.append(StoredVariant(variant.label, with_parsed_specs(variant.config.model_dump(mode="json")), fits))
    return [variant for variant in variants if variant.fits]


def _read_predictions(folder: Path) -> pandas.DataFrame | None:
    path = folder / "predictions.csv"
    return pandas.read_csv(path) if path.is_file() else None


def digest_of_test_rows(folder: Path) -> str | None:
    """Of the lines and the true values in a fit's predictions.csv."""
    rows = _read_predictions(folder)
    if rows is None:
        return None
    names = [name for name in rows if name in ("line", "true") or name.endswith("_true")]
    return hashlib.sha256(np.nan_to_num(rows[names].to_numpy(float)).tobytes()).hexdigest()[:32]
