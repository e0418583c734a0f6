"""Going on with a run that was interrupted in format 1 or 2.

Its files are in `.checkpoint`, named by a digest of each fit's settings and rows. All that enters those names is part
of the stored format, and is written out here so that new keys and defaults do not reach it.
"""

import hashlib
import itertools
import json
import re
import shutil
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from torchgp.errors import TorchGPError, TorchGPWarning
from torchgp.experiment.config import Config, ModelConfig, TableData
from torchgp.experiment.data.sources import load_source
from torchgp.experiment.data.splits import Split, split_source
from torchgp.experiment.folder import FILES, Entry, Outcome, RunFolder
from torchgp.experiment.model import ConfiguredModel
from torchgp.experiment.stored_runs import digest_of_test_rows
from torchgp.storage.atomic import replacing

FOLDER = ".checkpoint"


class _Keys(NamedTuple):
    """Those of a config, in their order, and those that its `data` may have."""

    config: str
    data: str


_RUN_KEYS = "name data seed device memory_limit baseline repeats models forecast save_model save_factor"
_DATA_KEYS = (
    "source target folds max_rows max_test_rows overlap path test_path split test_fraction order_by inputs ignore "
    "categorical noise_column format rows test_rows links noise_std"
)
_FORMATS = (
    _Keys(
        f"kernel mean noise_variance fixed bounds priors training solver approximation outputs variance {_RUN_KEYS}",
        _DATA_KEYS,
    ),
    _Keys(
        "auto time_limit kernel mean noise_variance noise transform output_scale output_covariance output_rank "
        f"noise_correlation encoding fixed bounds priors training solver approximation outputs variance {_RUN_KEYS}",
        f"{_DATA_KEYS} numeric allow_unseen noise_std_column",
    ),
)

Stems = dict[tuple[str, int, int], Path]
"""For a model's name, a seed and a fold: the path of its files, less their suffix."""


def with_release_defaults(config: Config) -> Config:
    """Those formats split at random, and did not look for copies."""
    changes = {"overlap": "keep"} if config.data.overlap == "together" else {}
    if isinstance(config.data, TableData) and config.data.split == "auto":
        changes["split"] = "random"
    data = type(config.data).model_validate(config.data.model_dump(exclude_unset=True) | changes)
    return config.model_copy(update={"data": data})


def find_checkpoints(config: Config, out: Path) -> Stems:
    """Those in `out` that belong to this config and its data."""
    stored = {path.stem for path in (out / FOLDER).glob("*")}
    if not stored or config.grid:
        return {}
    try:
        with warnings.catch_warnings(action="ignore", category=TorchGPWarning):
            names = list(_names(with_release_defaults(config)))
    except TorchGPError:
        return {}
    return {fit: out / FOLDER / name for fit, name in names if name in stored}


def adopt(folder: RunFolder, entry: Entry, stem: Path) -> None:
    """Enter one fit's result, or the state of its training, as a member's."""
    try:
        result = json.loads(stem.with_suffix(".json").read_bytes())
    except (FileNotFoundError, ValueError):
        if stem.with_suffix(".safetensors").exists():
            with replacing(folder.checkpoint(entry)) as partial:
                shutil.copyfile(stem.with_suffix(".safetensors"), partial)
        return
    outcome = Outcome(result["metrics"], test_rows=digest_of_test_rows(folder.path / entry.folder))
    folder.record(entry, outcome, result["section"])


def files_in(out: Path) -> list[Path]:
    """What a run without an index has left there. Names alone could be the user's, so each folder must show a sign."""
    folders = [out] if _begins_with(out / "versions.json", rb'{\s*"torchgp"') else []
    for folder in out.glob("[1-9]*-*/seed[0-9]*/"):
        if _begins_with(folder / "predictions.csv", rb"line,") and not RunFolder(folder).state.exists():
            folders.append(folder)
    paths = [folder / name for folder in folders for name in FILES if name != "error.txt"]
    paths += [path for path in (out / FOLDER).glob("*") if re.fullmatch(r"[0-9a-f]{32}", path.stem)]
    return [path for path in paths if path.is_file()]


def _begins_with(path: Path, pattern: bytes) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return re.match(pattern, file.read(100)) is not None


def subfolder_name(position: int, label: str) -> str:
    """Of a model's fits, in every format."""
    return f"{position}-{re.sub(r'[^A-Za-z0-9_]+', '-', label)[:40]}"


def _names(config: Config) -> Iterator[tuple[tuple[str, int, int], str]]:
    """Each name that a fit's files may have."""
    models = {name: ConfiguredModel(keys) for name, keys in (config.models or {"GP": config}).items()}
    seeds = range(config.seed, config.seed + config.repeats)
    folds = range(config.data.folds or 1)

    def any_asks_for(column: str, inputs: int) -> bool:
        return any(model.needs.asks_for(column, inputs) for model in models.values())

    for (position, (name, model)), seed in itertools.product(enumerate(models.items(), 1), seeds):
        source = load_source(config.data, seed, replace(model.needs, asks_for=any_asks_for))
        for fold in folds:
            subfolder = Path()
            if len(models) * len(seeds) * len(folds) > 1:
                place = f"seed{seed}-fold{fold + 1}" if config.data.folds else f"seed{seed}"
                subfolder = Path(subfolder_name(position, name), place)
            split = split_source(source, config.data, seed, fold)
            for pair in _spellings(config, model.config):
                yield (name, seed, fold), _digest([*pair, str(subfolder), seed], split)


def _stored_keys(section: Any, mode: str, keys: _Keys) -> dict[str, Any] | None:
    """A config or a model's keys, as they were stored; None if it uses a key that they did not have."""
    known = keys.config.split()
    known_of_data = keys.data.split()
    changed = section.model_dump(exclude_defaults=True)
    if changed.keys() - {*known, "tracking"} or changed.get("data", {}).keys() - set(known_of_data):
        return None
    values = section.model_dump(mode=mode)
    values = {key: values[key] for key in known if key in values}
    if "data" in values:
        values["data"] = {key: value for key, value in values["data"].items() if key in known_of_data}
    return values


def _spellings(config: Config, model: ModelConfig) -> Iterator[tuple[dict[str, Any], dict[str, Any]]]:
    """The run's settings and the model's keys, in each form that may have been stored.

    The default of `outputs` was "shared". A lone model's keys include the device, as it was then given.
    """
    for known in _FORMATS:
        settings = _stored_keys(config, "json", known)
        keys = _stored_keys(model, "python", known)
        if settings is None or keys is None:
            continue
        for key in ("name", "models", "repeats", "device", "memory_limit"):
            del settings[key]
        for part in (settings, keys):
            part["outputs"] = "shared" if part["outputs"] == "auto" else part["outputs"]
        for device in {config.device, "auto", "cpu", "cuda"}:
            yield settings, keys | {"device": device} if "device" in keys else keys


def _digest(identity: list[Any], split: Split) -> str:
    digest = hashlib.sha256(json.dumps(identity, default=str).encode())
    for rows in (split.train, split.test):
        for array in (rows.one_hot(), rows.y, rows.known_noise_variance):
            if array is not None:
                digest.update(json.dumps(array.tolist()).encode() if array.dtype == object else array.tobytes())
    return digest.hexdigest()[:32]
