"""A whole posterior as one circuit, for the exports."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchgp.circuits.batched import Plan, plan
from torchgp.circuits.circuit import Foreign
from torchgp.circuits.recorder import Recorder
from torchgp.circuits.recording import record
from torchgp.errors import InputError
from torchgp.posterior.export.columns import Columns, columns_of
from torchgp.posterior.export.stand_ins import Expanded, Servable, StandIns, refusing, standing_in
from torchgp.runtime.randomness import Random

OUTPUTS = "mean", "variance", "observed_variance"
_CHECKED_ROWS = 16
_TOLERANCE = 1e-3


class Graph(NamedTuple):
    """From x (m, columns) to the first of `OUTPUTS`, or to all of them.

    Attributes:
        shape: Of a result in each row: (), or (outputs,).
        rows: Some valid rows of x.
    """

    plan: Plan
    arrays: list[Any]
    shape: tuple[int, ...]
    columns: Columns
    rows: Tensor
    foreign: Foreign | None


@torch.no_grad()
def graph_of(posterior: Servable, variance: bool) -> Graph:
    """Variances need a dense matrix of 8 n² bytes. Means do not, unless there is a transform or a link."""
    states = [member._state for member in posterior.members]
    columns = columns_of(states)
    stand_ins = []
    for state in states:
        needs_variance = variance or not state.likelihood.linear
        latents = [Expanded.of(group.latent, needs_variance) for group in state.groups]
        stand_ins.append(StandIns(columns.encoder(state.models[0].encoding), latents))
    served = standing_in(posterior, stand_ins, checks_rows=False)
    rows = columns.to_exported(columns.numbers(checked_rows(posterior, columns))).to(states[0].device)

    def predict(recorder: Recorder) -> list[Tensor]:
        numbers = columns.from_exported(recorder.input(rows[:1]))
        if not variance:
            return [served.mean(numbers)]
        prediction = served.predict(numbers)
        return [getattr(prediction, name) for name in OUTPUTS]

    with refusing("exported"):
        circuit = record(predict).unchecked()
    return Graph(*plan(circuit), circuit.outputs[0].shape[1:], columns, rows, circuit.foreign)


def checked_rows(posterior: Servable, columns: Columns) -> Any:
    """A table of some training rows, and of rows between them."""
    x = posterior._state.dataset.x
    first, second = (x[Random(seed, x.device).subset(len(x), min(len(x), _CHECKED_ROWS))] for seed in (0, 1))
    has_levels = (x == x.round()).all(0)
    return columns.table(torch.cat([first, first.lerp(second, 0.3).where(~has_levels, second)]))


@torch.no_grad()
def require_agreement(posterior: Servable, columns: Columns, answer: Callable[[Any], Sequence[Any]], job: str) -> None:
    """A record misses what a function takes from other rows, or from chance. So compare it with the posterior.

    `answer` maps a table to the mean, and may add the variance and the observed variance.
    """
    table = checked_rows(posterior, columns)
    y = posterior._state.dataset.y.cpu()
    tolerance = _TOLERANCE * ((y - y.nanmean(0)).nan_to_num().abs().max().item() or 1.0)
    mean, *variances = (torch.as_tensor(values).cpu() for values in answer(table))
    agrees = torch.allclose(mean, posterior.mean(table).cpu(), rtol=1e-6, atol=tolerance)
    if agrees and variances:
        expected = posterior.predict(table).observed_variance.cpu()
        agrees = torch.allclose(variances[-1], expected, rtol=0.02, atol=tolerance**2)
    if not agrees:
        raise InputError(
            f"The model cannot be {job}: the result would not predict as it does. Its kernel or its mean may depend on "
            "chance or on other rows, or be computed outside torch."
        )
