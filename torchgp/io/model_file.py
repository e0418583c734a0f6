"""Saving and loading a posterior. docs/model-files.md describes the format; nothing in it is pickled or run."""

from dataclasses import asdict

import torch
from torch import Tensor

import torchgp
from torchgp.errors import InputError, TorchGPError
from torchgp.io.spec import Classes, from_spec, to_spec
from torchgp.io.tables.schema import Input, Schema
from torchgp.posterior.posterior import Posterior
from torchgp.posterior.state import export_state, restore_state
from torchgp.runtime.devices import Device, resolve_device
from torchgp.runtime.memory import parse_bytes
from torchgp.storage.atomic import PathLike
from torchgp.storage.container import damaged, read_container, write_container

_PROBE_ROWS = 8
# A share of the targets' size: far above another machine's rounding, and far below what other code would change.
_PROBE_TOLERANCE = 1e-3


def save(posterior: Posterior, path: PathLike, *, factor: bool = False, schema: Schema | None = None) -> None:
    """Write `posterior` to one file, atomically.

    Args:
        factor: Store a direct solver's factor too, so that variances need no factorisation after loading.
        schema: How the command line turns a table's columns into this model's inputs.
    """
    values, tensors = export_state(posterior, factor)
    for name, value in tensors.items():
        if not isinstance(value, Tensor):
            raise InputError(f"Cannot save {name}: a module's state must be tensors, not {type(value).__name__}.")
    description = {
        "torchgp_version": torchgp.__version__,
        "models": [to_spec(model) for model in posterior._models],
        "columns": asdict(schema or schema_of(posterior)),
        "posterior": values,
    }
    if posterior._settings.team.rank == 0:
        write_container(path, description, {**tensors, "probe": _probe(posterior)})


def load(
    path: PathLike, *, device: Device = None, memory_limit: float | str | None = None, classes: Classes = ()
) -> Posterior:
    """Open a model file. Means are ready at once; the first variance factorises, unless the factor was saved.

    Args:
        device: Where the model goes, whichever device it was saved from. The default is the CPU.
        memory_limit: As for `GP.condition`.
        classes: Your own parts of the model, which no file can hold: kernel and module classes, functions, or ready
            modules that get the saved weights. Give a list, or a mapping from each part's name or path.
    """
    return load_with_schema(path, device=device, memory_limit=memory_limit, classes=classes)[0]


def load_with_schema(
    path: PathLike, *, device: Device = None, memory_limit: float | str | None = None, classes: Classes = ()
) -> tuple[Posterior, Schema]:
    """`load`, and how to read a table for the model."""
    place, limit = resolve_device(device), None if memory_limit is None else parse_bytes(memory_limit)
    description, tensors = read_container(path)
    # Only the factor stays mapped; the rest must not depend on the file staying as it is.
    tensors = {name: tensor if ".factor." in name else tensor.clone() for name, tensor in tensors.items()}
    try:
        models = [from_spec(spec, classes=classes) for spec in description["models"]]
        posterior = restore_state(models, description["posterior"], tensors, place, limit)
        schema = Schema.from_json(description["columns"])
        size = tensors["y"] - tensors["y"].nanmean(0)
        allowed = _PROBE_TOLERANCE * size.nan_to_num().abs().amax(0) + 1e-9 * tensors["probe"].abs().amax(0) + 1e-12
        same = ((_probe(posterior).cpu() - tensors["probe"]).abs() <= allowed).all()
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except (TorchGPError, MemoryError):
        raise
    except (LookupError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        if classes:
            raise InputError(f"{path} does not fit the classes that were supplied: {error}") from error
        raise damaged(path, f"its parts do not fit together ({error!r})") from error
    if not same:
        cause = "A supplied class or function differs from the one" if classes else "Try the version of torchgp"
        raise InputError(f"{path} does not predict as it did when it was saved. {cause} that it was saved with.")
    return posterior, schema


def schema_of(posterior: Posterior) -> Schema:
    """The columns of a model that was fitted in Python: numbers or one text, under a data frame's names if any."""
    data, takes_text = posterior._data, posterior._models[0].kernel.takes_text
    names = data.names or [f"column{number + 1}" for number in range(1 if takes_text else data.x.shape[1])]
    inputs = tuple(Input(name, "text" if takes_text else "number") for name in names)
    targets = ("y",) if data.y.shape[1] == 1 else tuple(f"y{number + 1}" for number in range(data.y.shape[1]))
    return Schema(inputs, targets, named=data.names is not None)


@torch.no_grad()
def _probe(posterior: Posterior) -> Tensor:
    """Means at a few training rows, which show whether the loaded model is the saved one. No other rank takes part."""
    x = posterior._data.x
    rows = x[:: -(-len(x) // _PROBE_ROWS)]
    return posterior._gather(lambda block: block.mean_and_root(rows)[0]).reshape(len(rows), -1)
