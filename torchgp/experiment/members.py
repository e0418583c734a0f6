"""The members of a run: one fit for each variant, seed and fold, known by a digest of all that decides its result."""

import contextlib
import functools
import hashlib
import json
import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torchgp.errors import InputError, TorchGPError
from torchgp.experiment.config import ArmData, Config, DataConfig, SarcosData
from torchgp.experiment.data import sarcos
from torchgp.experiment.grid import Variant, expand
from torchgp.experiment.model import ConfiguredModel
from torchgp.experiment.own_code import Importer
from torchgp.io.expression import parse_expression
from torchgp.runtime.devices import resolve_device
from torchgp.runtime.memory import parse_bytes
from torchgp.storage.atomic import require_file
from torchgp.version import VERSION

logger = logging.getLogger("torchgp")

# These say where and how often a model runs, and not what comes of it.
_CIRCUMSTANCES = {"name", "device", "memory_limit", "tracking", "repeats", "models", "grid"}
_SPECS = ("kernel", "mean", "noise", "transform", "likelihood")


@dataclass(frozen=True)
class Member:
    """One fit. It can be sent to another process.

    Attributes:
        settings: The variant's config as plain data, with the defaults written out.
        variant_digest: Of the settings, the data, any code of the user's, and torchgp's version.
        importer: It holds to the user's code as that was when the run began; None if such code is not allowed.
    """

    variant: Variant
    settings: dict[str, Any]
    seed: int
    fold: int
    data_digest: str
    variant_digest: str
    digest: str
    importer: Importer | None

    @property
    def config(self) -> Config:
        return self.variant.config

    @property
    def place(self) -> str:
        """Among its variant's members."""
        return f"seed{self.seed}-fold{self.fold + 1}" if self.config.data.folds else f"seed{self.seed}"

    def __str__(self) -> str:
        return f"{self.variant.label}, {self.place}"


@dataclass(frozen=True)
class Plan:
    """All that a config asks for.

    Attributes:
        members: A whole comparison for one seed and fold comes before the next.
        study: A digest of what is left without the grid, the models and the repeats.
        resolved: The config as plain data that runs again as it is.
        version: That of torchgp in the digests.
    """

    config: Config
    members: tuple[Member, ...]
    study: str
    resolved: dict[str, Any]
    version: str

    @property
    def is_sweep(self) -> bool:
        return len(self.members) > 1 or bool(self.config.grid)


def make_plan(config: Config, code_folders: tuple[str, ...] | None = None, version: str | None = None) -> Plan:
    """A variant that cannot be built is named at once, and fails in its turn. If none can, that is an error.

    `version` is that which began the run, if it is an earlier one.
    """
    version = version or VERSION
    members = []
    errors = []
    variants = expand(config)
    resolved = config.model_dump(mode="json")
    for variant in variants:
        resolve_device(variant.config.device)
        if variant.config.memory_limit is not None:
            parse_bytes(variant.config.memory_limit)
        importer = None if code_folders is None else Importer(code_folders)
        options: dict[str, Any] = {}
        data = ""
        try:
            options = ConfiguredModel(variant.config, variant.path, importer).resolved_options()
            data = data_digest(variant.config.data)
        except TorchGPError as error:
            errors.append((variant, error))
        if not config.grid:  # A grid's keys would meet settings that the user never wrote.
            (resolved["models"][variant.label] if config.models else resolved).update(options)
        members += _members_of(variant, options, data, importer, version)
    if len(errors) == len(variants):
        raise errors[0][1]
    for variant, fault in errors:
        logger.warning("%s will fail: %s", variant.label, fault)
    members.sort(key=lambda member: (member.seed - member.config.seed, member.fold))
    data_digests = sorted({member.data_digest for member in members if member.config.data.files})
    study = digest_of(config.model_dump(exclude=_CIRCUMSTANCES), data_digests, version)
    return Plan(config, tuple(members), study, {key: resolved[key] for key in ("name", "data", *resolved)}, version)


def _members_of(
    variant: Variant, options: dict[str, Any], data: str, importer: Importer | None, version: str
) -> list[Member]:
    config = variant.config
    settings = with_parsed_specs(config.model_dump(mode="json") | options)
    varied = {key: value for key, value in variant.point.items() if key in _CIRCUMSTANCES - {"repeats"}}
    deciding = with_parsed_specs(config.model_dump(exclude=_CIRCUMSTANCES) | options) | varied
    for key in ("path", "test_path"):  # The digest stands for the files, wherever they are.
        deciding["data"].pop(key, None)
    first_seed = deciding.pop("seed")
    shared = digest_of(deciding, data, importer.digests if importer else {}, version)
    variant_digest = digest_of(shared, first_seed)
    return [
        Member(variant, settings, seed, fold, data, variant_digest, digest_of(shared, seed, fold), importer)
        for seed in range(first_seed, first_seed + config.repeats)
        for fold in range(config.data.folds or 1)
    ]


def with_parsed_specs(settings: dict[str, Any]) -> dict[str, Any]:
    """With each expression as its mapping, so that both ways to write a model are one."""
    parsed = dict(settings)
    for key in _SPECS:
        if isinstance(parsed.get(key), str):
            with contextlib.suppress(InputError):
                parsed[key] = parse_expression(parsed[key])
    return parsed


def digest_of(*values: Any) -> str:
    """Of plain data, whatever the order of its keys."""
    plain = json.loads(json.dumps(values, default=str))
    return hashlib.sha256(json.dumps(plain, sort_keys=True).encode()).hexdigest()[:32]


def data_digest(config: DataConfig) -> str:
    """The SHA-256 of the data's file; of several files, that of their digests; of a simulation, that of its keys."""
    if isinstance(config, ArmData):
        return hashlib.sha256(config.model_dump_json().encode()).hexdigest()
    paths: Sequence[Path] = sarcos.files() if isinstance(config, SarcosData) else list(map(Path, config.files))
    digests = []
    for path in paths:
        require_file(path)
        status = path.stat()
        digests.append(_file_digest(path, (status.st_size, status.st_mtime_ns, status.st_ctime_ns)))
    return digests[0] if len(digests) == 1 else hashlib.sha256("".join(digests).encode()).hexdigest()


@functools.lru_cache(maxsize=256)
def _file_digest(path: Path, stamp: tuple[int, ...]) -> str:
    """A changed file has another `stamp`, and so is read again."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
