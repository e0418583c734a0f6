"""A model's trainable parameters as one vector, with its bounds and its prior."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchgp.hyperparameter import Hyperparameter
from torchgp.kernels.starting import redundant
from torchgp.model.model import GPModel
from torchgp.parameters import hyperparameters_of
from torchgp.runtime.devices import CPU

# No positive hyperparameter moves further than this factor, e^40, which keeps the arithmetic finite.
_LONGEST_WAY = 40.0
_MODULE_RATE = 0.1
_MOST_FOR_NEWTON = 500
_NUDGE = 1e-4


class _Limits(NamedTuple):
    """Of one tensor's entries: their bounds, and their factors on the learning rate."""

    low: Tensor
    high: Tensor
    rates: Tensor


class Variables:
    """What Adam moves. `noise_floor` is the least noise variance that training may reach.

    `more` are an objective's own tensors, which are logarithms.
    """

    def __init__(self, model: GPModel, noise_floor: float, more: Sequence[Tensor] = ()) -> None:
        held = {id(parameter.raw) for parameter in redundant(model.kernel)}
        named = hyperparameters_of(model)
        held |= {id(parameter.raw) for parameter in named.values() if not parameter.trainable}
        self.named = {name: parameter for name, parameter in named.items() if id(parameter.raw) not in held}
        self.tensors: list[Tensor] = [
            tensor for tensor in model.parameters() if tensor.requires_grad and id(tensor) not in held
        ]
        only_hyperparameters = len(self.named) == len(self.tensors)
        self.noise = model.noise_level
        self.noise_floor = noise_floor
        self.device = self.noise.raw.device
        self.tensors += more
        self.more = more
        self._set_limits()
        self.suit_newton = only_hyperparameters and len(self.rates) <= _MOST_FOR_NEWTON

    def _set_limits(self) -> None:
        """They are relative to the starts."""
        owners = {id(parameter.raw): parameter for parameter in self.named.values()}
        of_model = self.tensors[: len(self.tensors) - len(self.more)]
        limits = [self._limits(tensor, owners.get(id(tensor))) for tensor in of_model]
        for logs in self.more:
            limits.append(_Limits(torch.full_like(logs, -12), torch.full_like(logs, 1.5), torch.ones_like(logs)))
        self.low = self.flatten([limit.low for limit in limits])
        self.high = self.flatten([limit.high for limit in limits])
        self.rates = self.flatten([limit.rates for limit in limits])

    def _limits(self, tensor: Tensor, owner: Hyperparameter | None) -> _Limits:
        ones = torch.ones_like(tensor, dtype=torch.float64)
        if owner is None:
            return _Limits(-math.inf * ones, math.inf * ones, _MODULE_RATE * ones)
        low = owner.raw_at(self.least(owner))
        high = owner.raw_at(owner.high)
        if owner.sign != "any":
            low = low.maximum(-_LONGEST_WAY / owner.unit)
            high = high.minimum(_LONGEST_WAY / owner.unit)
        if owner.hints.floor is not None and owner.low == -math.inf:
            low = low.maximum(((owner.hints.floor / owner.start).log().nan_to_num(0.0) / owner.unit).clamp(max=0))
        if owner.name == "output_scale":  # The kernel's variance already scales the first output.
            ones[0] = 0
        return _Limits(low, high, ones)

    def least(self, owner: Hyperparameter) -> float:
        """Its lower bound. The noise has a floor, unless the user gave it a bound or started it lower."""
        if owner is self.noise and owner.low == -math.inf:
            return min(self.noise_floor, owner.start.item(), owner.high)
        return owner.low

    def flatten(self, tensors: Sequence[Tensor]) -> Tensor:
        empty = torch.empty(0, dtype=torch.float64, device=self.device)
        return torch.cat([empty, *(tensor.detach().double().flatten() for tensor in tensors)])

    def read(self) -> Tensor:
        return self.flatten(self.tensors)

    def clamp(self, vector: Tensor) -> Tensor:
        return vector.clamp(self.low, self.high)

    @torch.no_grad()
    def write(self, vector: Tensor) -> None:
        for tensor, part in zip(self.tensors, vector.split([tensor.numel() for tensor in self.tensors]), strict=True):
            tensor.copy_(part.view_as(tensor))

    def starts(self) -> dict[str, Tensor]:
        """What the vector is relative to, for a checkpoint."""
        return {
            f"{part}.{name}": getattr(parameter, part).to(CPU, copy=True)
            for name, parameter in self.named.items()
            for part in ("start", "unit")
        }

    def restore_starts(self, stored: Mapping[str, Tensor]) -> None:
        """Those of `starts` that are `stored`. An old checkpoint has none."""
        for name, parameter in self.named.items():
            start = stored.get(f"start.{name}")
            if start is not None and start.shape == parameter.start.shape:
                parameter.start = start.to(parameter.start)
                parameter.unit = stored[f"unit.{name}"].to(parameter.unit)
        self._set_limits()

    def nudged(self) -> Iterator[tuple[Tensor, Tensor]]:
        """For finite differences: each entry's tensor and a small step, while that entry alone has taken the step."""
        point = self.read()
        steps = torch.full_like(point, _NUDGE).where(point + _NUDGE <= self.high, -_NUDGE)
        owners = [tensor for tensor in self.tensors for _ in range(tensor.numel())]
        for tensor, move, step in zip(owners, steps.diag(), steps, strict=True):
            self.write(point + move)
            yield tensor, step
        self.write(point)

    def gradient(self, loss: Tensor) -> Tensor:
        return self.flatten(torch.autograd.grad(loss, self.tensors, materialize_grads=True))

    def log_prior(self) -> Tensor:
        parts = [
            parameter.density.log_prob(parameter.value).sum()
            for parameter in self.named.values()
            if parameter.density is not None
        ]
        return sum(parts, torch.zeros((), dtype=torch.float64, device=self.device))

    def mark_trained(self) -> None:
        for parameter in self.named.values():
            parameter.trained = True

    def on_bounds(self) -> list[tuple[str, str, float]]:
        """The name, the side and the bound of each hyperparameter that sits on one."""
        found = []
        for name, parameter in self.named.items():
            for side, bound in (("lower", self.least(parameter)), ("upper", parameter.high)):
                if math.isfinite(bound) and ((parameter.value - bound).abs() <= 1e-3 * abs(bound)).any():
                    found.append((name, side, bound))
        return found
