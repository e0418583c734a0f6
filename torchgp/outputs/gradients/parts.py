"""The kernel, mean and noise of values and derivatives. They share the user's hyperparameters.

Channel c is divided by `units`[c], which is 1 for the values, so that a solver's tolerance holds for them all.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchgp.gaussian.mean import as_mean
from torchgp.kernels import Kernel, Sum
from torchgp.kernels.formula import Formula
from torchgp.likelihoods.gaussian import Gaussian
from torchgp.operators.coregionalized import output_numbers
from torchgp.parameters import Parametrized
from torchgp.runtime.memory import chunks

# About how many numbers autograd holds for each column of a pair of rows.
_GRAPH_WIDTH = 4


def in_channels(x: Tensor, channels: range) -> Tensor:
    """Each of the rows (m, D) in each of these channels: (m · channels, D + 1)."""
    numbers = torch.arange(channels.start, channels.stop, dtype=x.dtype, device=x.device)
    columns = [x[:, None].expand(-1, len(channels), -1), numbers[:, None].expand(len(x), -1, 1)]
    return torch.cat(columns, 2).flatten(0, 1)


def _channels(rows: Tensor) -> Tensor:
    return output_numbers(rows[..., -1]).clamp(0, rows.shape[-1] - 1)


def _weights(rows: Tensor, units: Tensor) -> Tensor:
    """(..., D + 1): each row's functional, as weights on the value and on the derivatives."""
    return units.to(rows.device).reciprocal().diag()[_channels(rows)]


def observed(function: Callable[[Tensor], Tensor], rows: Tensor, units: Tensor) -> Tensor:
    """(m, k): a function from inputs to (m, k), or its derivative, as each row's channel says."""
    values = function(rows[:, :-1])
    if not _channels(rows).any():
        return values
    with torch.inference_mode(False):
        weights = _weights(rows.clone(), units)
        inputs = rows[:, :-1].clone() if values.requires_grad else rows[:, :-1].detach().clone()
        _, slopes = torch.autograd.functional.jvp(function, inputs, weights[:, 1:], create_graph=values.requires_grad)
    return weights[:, :1] * values + slopes


class Differentiated(Kernel):
    """The covariance of the rows' functionals under a `kernel` on `len(units)` − 1 inputs."""

    has_variance = False
    batched = takes_any_row = True
    units: Tensor

    def __init__(self, kernel: Formula, units: Tensor) -> None:
        super().__init__()
        self.kernel = Sum([kernel], columns=range(len(units) - 1))
        self.register_buffer("units", units)

    def parts(self) -> list[Formula]:
        return [self.kernel]

    def evaluate(self, x1: Tensor, x2: Tensor) -> Tensor:
        """The channels of one input follow each other in `x2`, and one backward pass gives them all."""
        channels = _channels(x2)
        if not (channels.any() or _channels(x1).any()) or not x1.numel() or not x2.numel():
            return self.kernel.dense(x1, x2)
        inputs = x2[..., :-1]
        is_new = torch.ones_like(channels, dtype=torch.bool)
        if x2.ndim == 2 and not x2.requires_grad:
            is_new[1:] = (inputs[1:] != inputs[:-1]).any(1)
            inputs = inputs[is_new]
        count = len(self.units) if channels.any() else 1
        places = ((is_new.cumsum(-1) - 1) * count + channels)[..., None, :]
        tiles = []
        for rows in chunks(x1.shape[-2], _GRAPH_WIDTH * inputs.numel(), x1.device):
            table = self._table(x1[..., rows, :], inputs, count).flatten(-2)
            tiles.append(table.gather(-1, places.expand(*table.shape[:-1], -1)))
        return torch.cat(tiles, -2) / self.units.to(x2.device)[channels][..., None, :]

    def _table(self, rows: Tensor, inputs: Tensor, count: int) -> Tensor:
        """(..., n, m, count): the covariance of the `rows` with the first so many channels of the `inputs`.

        Each pair gets its own copy of its two inputs, so the gradient of the sum holds every pair's derivatives.
        """
        sources = rows, inputs, *self.parameters()
        followed = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in sources)
        with torch.inference_mode(False), torch.enable_grad():
            pairs = torch.broadcast_tensors(rows[..., :, None, None, :-1], inputs[..., None, :, None, :])
            first, second = (side.clone().requires_grad_() for side in pairs)
            table = self.kernel.dense(first, second)[..., 0]
            if _channels(rows).any():
                weights = _weights(rows.clone(), self.units)[..., None, :]
                table = (torch.cat([table, _slopes(table, first, True)], -1) * weights).sum(-1, keepdim=True)
            if count > 1:
                table = torch.cat([table, _slopes(table, second, followed)], -1)
        return table if followed else table.detach()


def _slopes(values: Tensor, side: Tensor, followed: bool) -> Tensor:
    if not values.requires_grad:
        return torch.zeros_like(side[..., 0, :])
    return torch.autograd.grad(values.sum(), side, create_graph=followed, materialize_grads=True)[0][..., 0, :]


class DifferentiatedMean(Parametrized):
    """The user's mean of one `output`, which has a constant `centre`: its values, or its basis."""

    centre: Tensor
    units: Tensor

    def __init__(self, given: Any, output: int, centre: Tensor, units: Tensor) -> None:
        super().__init__()
        self.given = given
        self.output = output
        self.register_buffer("centre", centre)
        self.register_buffer("units", units)

    def forward(self, rows: Tensor) -> Tensor:
        if not as_mean(self.given).varies:
            return self.centre.to(rows.device) * _weights(rows, self.units)[:, :1]
        return observed(self._at_inputs, rows, self.units)

    def _at_inputs(self, x: Tensor) -> Any:
        mean = as_mean(self.given)
        basis = mean.basis(x)
        return mean.offset(x, [self.output]) if basis is None else basis


class ChannelNoise(Gaussian):
    """Each channel has one of the `variances`. That of the values has the user's `shape`."""

    def __init__(self, variances: Tensor, shape: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.variances = variances
        self.shape = shape

    def noise_shape(self, x: Tensor) -> Tensor:
        channels = _channels(x)
        return self.variances.to(x.device)[channels] * self.shape(x[..., :-1]).where(channels == 0, 1.0)
