"""Loading a posterior. docs/model-files.md describes the format; nothing in it is pickled or run."""

import sys
from dataclasses import replace
from typing import Any

import torch

from torchgp.errors import InputError, TorchGPError
from torchgp.io.spec import Classes, from_spec
from torchgp.io.stored_schema import stored_schema
from torchgp.posterior.calibration import Calibration
from torchgp.posterior.export.compiled import Compiled
from torchgp.posterior.format_1 import with_mended_means, with_short_grams
from torchgp.posterior.mixture import Mixture
from torchgp.posterior.posterior import Posterior
from torchgp.posterior.stored import Tensors, Values, predicts_as_saved, restore
from torchgp.records import Choice
from torchgp.runtime.devices import Device, resolve_device
from torchgp.runtime.memory import parse_bytes
from torchgp.storage.atomic import PathLike
from torchgp.storage.container import damaged, interpreting, read_container
from torchgp.storage.sections import under
from torchgp.tables.schema import Schema


def load(
    path: PathLike, *, device: Device = None, memory_limit: float | str | None = None, classes: Classes = ()
) -> Any:
    """Open a model file. Means are ready at once; the first variance factorises, unless the factor was saved.

    It gives a `Posterior`; or, if a compiled posterior wrote the file, that one as it was.

    Args:
        device: Where the model goes, whichever device it was saved from. The default is a GPU if there is one.
            Predictions come back on the device of their inputs, wherever the model is.
        memory_limit: As for `GP.condition`.
        classes: Your own parts of the model, which no file can hold: kernel and module classes, functions, or ready
            modules that get the saved weights. Give a list, or a mapping from each part's name or path.
    """
    description, tensors = read_container(path)
    posterior, _ = _opened(path, description, tensors, device, memory_limit, classes)
    if "compiled" not in description:
        return posterior
    state = {name: tensor.clone() for name, tensor in under("compiled", tensors).items()}
    return Compiled.restore(posterior, description["compiled"], state)


def load_with_schema(
    path: PathLike, *, device: Device = None, memory_limit: float | str | None = None
) -> tuple[Posterior, Schema]:
    """`load`, and how to read a table for the model."""
    description, tensors = read_container(path)
    if "compiled" in description:
        raise InputError(f"{path} holds a compiled posterior, which only torchgp.load opens.")
    return _opened(path, description, tensors, device, memory_limit, classes=())


def _opened(
    path: PathLike, description: Values, tensors: Tensors, device: Device, memory: float | str | None, classes: Classes
) -> tuple[Posterior, Schema]:
    place = resolve_device("auto" if device is None else device)
    limit = None if memory is None else parse_bytes(memory)
    # Only the factor stays mapped; the rest must not depend on the file staying as it is. Windows would not let a
    # mapped file be replaced, so there nothing stays.
    mapped = sys.platform != "win32"
    tensors = {name: tensor if mapped and ".factor." in name else tensor.clone() for name, tensor in tensors.items()}
    schema = stored_schema(path, description)
    heaviest = _posterior(path, description, tensors, schema, place, limit, classes)
    mixture = description.get("mixture")
    if mixture is None:
        return heaviest, schema
    with interpreting(path):
        others = [
            _posterior(path, member, under(f"member.{number}", tensors), schema, place, limit, classes)
            for number, member in enumerate(mixture["members"], 1)
        ]
        choice = mixture["choice"] and Choice.from_json(mixture["choice"])
        calibration = Calibration.from_spec(mixture["calibration"])
        return Mixture([heaviest, *others], mixture["weights"], calibration, choice), schema


def _posterior(
    path: PathLike,
    description: Values,
    tensors: Tensors,
    schema: Schema,
    place: torch.device,
    limit: float | None,
    classes: Classes,
) -> Posterior:
    try:
        models = [from_spec(spec, classes=classes) for spec in description["models"]]
        values = description["posterior"]
        restored = restore(models, values, with_short_grams(values, tensors), place, limit)
        same = predicts_as_saved(restored, tensors["probe"])
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except (TorchGPError, MemoryError):
        raise
    except (LookupError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        if classes:
            raise InputError(f"{path} does not fit the classes that were supplied: {error}") from error
        raise damaged(path, f"its parts do not fit together ({error!r})") from error
    state = with_mended_means(restored, tensors)
    if not same and state.groups == restored.groups:  # Means that had to be mended were rounding error.
        cause = "A supplied class or function differs from the one" if classes else "Try the version of torchgp"
        raise InputError(f"{path} does not predict as it did when it was saved. {cause} that it was saved with.")
    if schema.layout and state.dataset.outputs == list(range(len(schema.targets))):  # Pictures take the file's names.
        state = replace(state, dataset=replace(state.dataset, titles=schema.targets))
    return Posterior(state)
