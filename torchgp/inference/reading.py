"""From what the user gave to a `Dataset` that suits the model."""

from functools import partial

import torch

from torchgp.data.dataset import Dataset
from torchgp.data.encoding import TableEncoder
from torchgp.data.frames import converts_to_numbers
from torchgp.data.gradients import gradients_by_feature
from torchgp.data.labels import as_classes
from torchgp.data.row_values import CENSORED, GRADIENTS, Observed
from torchgp.data.safeguards import asks_for, refuse_marks, with_declared_gaps
from torchgp.errors import InputError, unknown_name
from torchgp.gaussian.settings import SolveSettings
from torchgp.inference.infer import AnyModel, check
from torchgp.inputs import Data, as_inputs, as_numbers, column_names
from torchgp.kernels.formula import known_order
from torchgp.model.model import GPModel
from torchgp.outputs import outputs_of
from torchgp.parameters import snapshot
from torchgp.runtime.progress import warn

_OUTPUTS = "auto", "shared", "independent", "correlated", "fidelities"


def reader_of(model: AnyModel, observed: Observed) -> AnyModel:
    """This model; or if it cannot read x's columns or y's labels, a copy that can."""
    encoding = _encoding_for(model, observed.x)
    labels = model.likelihood.labels_of(observed.y, observed.row_values)
    if encoding is model.encoding and labels == model.likelihood.labels:
        return model
    reader = snapshot(model)
    reader.encoding = encoding
    reader.likelihood.adopt_labels(labels)
    return reader


def adopt_reading(model: GPModel, reader: GPModel) -> None:
    """Take on the encoding and the labels of a `reader_of` some rows."""
    model.encoding = reader.encoding
    model.likelihood.adopt_labels(reader.likelihood.labels)


def _encoding_for(model: GPModel, x: Data) -> TableEncoder | None:
    """The model's own; or a new one, if it has none and `x` has dates, categories or a row counter."""
    if model.encoding is not None or model.kernel.takes_text:
        return model.encoding
    encoding = TableEncoder.if_needed(x, partial(asks_for, model))
    known_names = set(model.kernel.input_names or ())
    if encoding is not None and known_names and known_names == set(column_names(x) or ()) and converts_to_numbers(x):
        if set(encoding.features) == known_names:  # Whole numbers that look like dates.
            warn("The kernel has met these columns, so x is read as plain numbers. For dates, give GP an encoding.")
        return None
    return encoding


def _features(model: GPModel, encoding: TableEncoder | None, x: Data) -> tuple[Data, tuple[str, ...] | None]:
    """What the kernel is given, and the names of its columns."""
    if encoding is None:
        return x, known_order(model.kernel, x)
    return encoding.without_added_variance(x), encoding.features


def read(model: GPModel, observed: Observed, device: torch.device) -> Dataset:
    """Training rows, checked against the model."""
    features, names = _features(model, model.encoding, observed.x)
    dataset = read_encoded(model, observed, features, names, device)
    refuse_marks(observed.x, None if model.likelihood.discrete else observed.y, dataset, model.encoding)
    check(model, dataset)
    return dataset


def read_encoded(
    model: GPModel, observed: Observed, features: Data, names: tuple[str, ...] | None, device: torch.device
) -> Dataset:
    """Rows whose x has become these `features`, with their weights in the model's unit."""
    y = as_classes(observed.y, model.likelihood.labels)
    dataset = Dataset.read(features, y, observed.known_noise_variance, device, model.kernel.takes_text, names)
    given = dict(observed.row_values)
    if given[GRADIENTS] is not None:
        given[GRADIENTS] = gradients_by_feature(given[GRADIENTS], observed.x, dataset.names, model.encoding)
    model.likelihood.check_row_values(given)
    if given[CENSORED] is not None and model.layout != "shared":
        raise InputError("censored cannot go with outputs that are correlated. Let them be shared or independent.")
    dataset = with_declared_gaps(dataset, model.encoding).with_row_values(given)
    return dataset.with_row_data(model.in_weight_unit(dataset.row_data))


def read_for_fit(
    model: GPModel, observed: Observed, outputs: str, settings: SolveSettings, device: torch.device
) -> Dataset:
    """The model takes on the encoding and the layout of `outputs` only once nothing has been refused."""
    if outputs not in _OUTPUTS:
        raise unknown_name("outputs", outputs, _OUTPUTS)
    if outputs == "independent" and model.layout != "shared":
        raise InputError(f"This model has {model.mixing.name}, so its outputs cannot be independent.")
    trial = reader_of(model, observed)
    if outputs in ("correlated", "fidelities"):
        trial = snapshot(trial)
        _relate_outputs(trial, outputs, observed.y)
    dataset = read(trial, observed, device).detached()
    outputs_of(trial, dataset).check_settings(settings)
    dataset.warn_of_dropped_rows()
    adopt_reading(model, trial)
    model.output_names = dataset.target_names
    _relate_outputs(model, outputs, observed.y)
    return dataset


def _relate_outputs(model: GPModel, outputs: str, y: Data) -> None:
    if outputs == "correlated":
        model.correlate_outputs()
    if outputs == "fidelities":
        model.forget_output_scale()
        model.layer_fidelities(as_numbers(y, "y").shape[1:].numel())


def read_inputs(model: AnyModel, x: Data, device: torch.device) -> tuple[AnyModel, Dataset]:
    """A copy of the model that has adapted to these rows, and the rows with zeros for their targets."""
    features, names = _features(model, _encoding_for(model, x), x)
    inputs = as_inputs(features, device, text=model.kernel.takes_text, names=names)
    count = outputs_of(model).prior_count(model)
    y = inputs.new_zeros(len(inputs), count, dtype=torch.float64)
    adapted = snapshot(model, device)
    adapted.adapt(inputs.detach(), names)
    return adapted, Dataset(inputs, y, None, list(range(count)), flat=count == 1, names=names)
