"""A posterior as an ONNX file."""

import importlib
import json

from torchgp.errors import InputError
from torchgp.posterior.export.graph import OUTPUTS, graph_of
from torchgp.posterior.export.predictor import checked_predictor
from torchgp.posterior.export.stand_ins import Servable
from torchgp.runtime.memory import format_bytes
from torchgp.storage.atomic import PathLike, replacing
from torchgp.version import VERSION

# A protocol buffer holds 2 GiB, and the nodes need some of that.
_MOST_BYTES = 2**31 - 2**24


def write_onnx(posterior: Servable, path: PathLike, variance: bool) -> None:
    """Write atomically."""
    try:
        backend = importlib.import_module("torchgp.circuits.onnx_backend")
    except ImportError as error:
        raise InputError(f"Writing ONNX needs onnx ({error}). Run: pip install 'torchgp[onnx]'") from error
    graph = graph_of(posterior, variance)
    if graph.foreign:
        raise InputError(
            f"The model cannot be written in ONNX: in {graph.foreign.called}, torch's {graph.foreign.name} has no form "
            "there. predictor() takes it."
        )
    size = sum(array.nbytes for array in graph.arrays)
    if size > _MOST_BYTES:
        raise InputError(
            f"The model takes {format_bytes(size)}, and an ONNX file holds 2 GB. Use inducing points; or leave the "
            "variances out, unless the mean needs them for a transform or a link."
        )
    inputs = checked_predictor(posterior, graph).inputs
    names = OUTPUTS if variance else OUTPUTS[:1]
    model = backend.onnx_model(graph.plan, graph.arrays, len(inputs), names, graph.shape)
    model.producer_name = "torchgp"
    model.producer_version = VERSION
    dataset = posterior._state.dataset
    targets = list(dataset.titles or dataset.target_names or dataset.outputs)
    for key, value in {"inputs": inputs, "targets": targets}.items():
        model.metadata_props.add(key=key, value=json.dumps(value, ensure_ascii=False))
    with replacing(path) as partial:
        partial.write_bytes(model.SerializeToString())
