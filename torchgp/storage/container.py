"""The bytes of a model file: one safetensors file, whose metadata holds a versioned JSON description and checksums."""

import json
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from safetensors import SafetensorError, safe_open

from torchgp.errors import InputError
from torchgp.storage.atomic import PathLike, replacing, require_file
from torchgp.storage.migration import to_format_3

if TYPE_CHECKING:
    from torch import Tensor

FORMAT = 3

_CHUNK_BYTES = 1 << 20


def write_container(path: PathLike, description: Mapping[str, Any], tensors: Mapping[str, "Tensor"]) -> None:
    """Write atomically."""
    from safetensors.torch import save_file

    # Column-major matrices keep their layout: that saves a copy, and rounding in a multiply depends on it.
    transposed = [name for name, tensor in tensors.items() if _is_column_major(tensor)]
    stored = {}
    storages = set()
    for name, tensor in tensors.items():
        stored[name] = (tensor.T if name in transposed else tensor).detach().cpu().contiguous()
        storage = stored[name].untyped_storage().data_ptr()
        if storage in storages:  # safetensors refuses tensors that share memory.
            stored[name] = stored[name].clone()
        storages.add(storage)
    fingerprints = {name: _fingerprint(tensor) for name, tensor in stored.items()}
    text = json.dumps({**description, "tensors": fingerprints, "transposed": transposed})
    metadata = {"torchgp_format": str(FORMAT), "description": text, "description_crc32": str(zlib.crc32(text.encode()))}
    with replacing(path) as partial:
        try:
            save_file(stored, partial, metadata)
        except SafetensorError as error:
            raise InputError(f"Cannot write {path}: {error}.") from error


def _is_column_major(tensor: "Tensor") -> bool:
    return tensor.ndim == 2 and not tensor.is_contiguous() and tensor.stride(0) == 1


def is_container(path: PathLike) -> bool:
    """Whether a file begins as a model file does, or is named like one."""
    require_file(Path(path))
    with Path(path).open("rb") as file:
        return file.read(24)[8:] == b'{"__metadata__":' or Path(path).suffix == ".tgp"


def read_description(path: PathLike) -> dict[str, Any]:
    """The checked description alone, in the present format. This needs no torch, and reads no tensor."""
    with _opened(path, "numpy") as file:
        return _description(path, file)


def read_container(path: PathLike) -> tuple[dict[str, Any], dict[str, "Tensor"]]:
    """The description and the tensors, all checked. The tensors are mapped from the file, copy-on-write."""
    with _opened(path, "pt") as file:
        description = _description(path, file)
        verify(path, description)
        tensors = {name: file.get_tensor(name) for name in description["tensors"]}
    transposed = description.get("transposed", ())
    return description, {name: tensor.T if name in transposed else tensor for name, tensor in tensors.items()}


def verify(path: PathLike, description: Mapping[str, Any]) -> None:
    """Check each tensor's type, shape and bytes against the description, in little memory and without torch."""
    with Path(path).open("rb") as file:
        start = 8 + int.from_bytes(file.read(8), "little")
        index = json.loads(file.read(start - 8))
        for name in sorted({*index, *description["tensors"]} - {"__metadata__"}):
            found = None
            if name in index:
                first, last = index[name]["data_offsets"]
                checksum = 0
                file.seek(start + first)
                for at in range(first, last, _CHUNK_BYTES):
                    checksum = zlib.crc32(file.read(min(_CHUNK_BYTES, last - at)), checksum)
                found = {"dtype": index[name]["dtype"], "shape": index[name]["shape"], "crc32": checksum}
            if found is None or found != description["tensors"].get(name):
                raise damaged(path, f"the tensor {name!r} does not match its checksum")


def damaged(path: PathLike, cause: object) -> InputError:
    return InputError(f"{path} is damaged or was altered: {cause}. Copy it again, or fit the model again.")


@contextmanager
def interpreting(path: PathLike) -> Iterator[None]:
    """Around code that looks into a file's description. What it cannot find there shows the file to be damaged."""
    try:
        yield
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise damaged(path, f"its description is incomplete ({error!r})") from error


def _opened(path: PathLike, framework: str) -> Any:
    require_file(Path(path))
    try:
        return safe_open(path, framework, device="cpu")
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error}.") from error
    except SafetensorError as error:
        if is_container(path):
            raise damaged(path, "it is truncated, or its index of tensors is broken") from error
        raise InputError(f"{path} is not a torchgp model file, or its beginning is damaged.") from error


def _description(path: PathLike, file: Any) -> dict[str, Any]:
    metadata = file.metadata() or {}
    if "torchgp_format" not in metadata:
        raise InputError(f"{path} is a safetensors file, but not a torchgp model.")
    version = metadata["torchgp_format"]
    text = metadata.get("description", "")
    if version.isdecimal() and len(version) < 10 and int(version) > FORMAT:
        raise InputError(f"{path} has the newer format {version}, and this torchgp reads up to {FORMAT}. Upgrade it.")
    checksum = str(zlib.crc32(text.encode()))
    if version not in map(str, range(1, FORMAT + 1)) or metadata.get("description_crc32") != checksum:
        raise damaged(path, "its description does not match its checksum")
    try:
        description = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise damaged(path, "its description is not JSON") from error
    if not isinstance(description, dict) or not isinstance(description.get("tensors"), dict):
        raise damaged(path, "its description lists no tensors")
    with interpreting(path):
        return to_format_3(description) if int(version) < 3 else description


def _fingerprint(tensor: "Tensor") -> dict[str, Any]:
    import torch
    from safetensors.torch import save

    flat = tensor.as_strided((tensor.numel(),), (1,))
    checksum = zlib.crc32(flat.view(torch.uint8).numpy().data) if tensor.numel() else 0
    # An empty tensor of the same type shows what safetensors calls that type.
    dtype = json.loads(save({"": tensor.new_empty(0)})[8:])[""]["dtype"]
    return {"dtype": dtype, "shape": list(tensor.shape), "crc32": checksum}
