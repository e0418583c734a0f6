"""Increasing functions g of the targets. The GP models g(y), and the likelihood gains Σ log g'(y)."""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection
from typing import Any, Self

import torch
from torch import Tensor

from torchgp.errors import InputError
from torchgp.hyperparameter import Value
from torchgp.inputs import Data, as_numbers
from torchgp.kernels.formula import spread
from torchgp.parameters import Parametrized, snapshot
from torchgp.priors import LogNormal, Normal

__all__ = ["BoxCox", "Log", "SinhArcsinh"]

# Far from the data an inverse may overflow. Up to here its square, and so a variance, is still finite.
_LARGEST_EXPONENT = 340.0
_FAR = 1e300
WILD = 5.0
"""Under a logarithm, a mean is wild above this many times both the largest target and its own median."""
_POWERS = (0.1, 0.25, 0.5, 0.75, 1.0, 1.5)

Outputs = list[int] | None


def _as_float64(given: Data) -> Tensor:
    is_ready = isinstance(given, Tensor) and given.dtype == torch.float64
    return given if is_ready else as_numbers(given, "y")


def _finite(end: Value) -> Tensor | None:
    return None if end is None else as_numbers(end, "The end of a transform's bend").clamp(-_FAR, _FAR)


class Transform(Parametrized, ABC):
    """Each hyperparameter is one number, or one for each column of y. Methods may be told which `outputs` they see.

    Args:
        straight_below: With `straight_above`, in y's units. Beyond them g goes on as its tangent, so that a wide
            prediction has no huge mean. `fit` puts an unset end a little beyond the targets, unless g's domain ends on
            that side or some targets are censored there. At an infinite end g goes on bending. So it does at one that
            is still unset, but the `mean` then stops a few times the targets' range beyond them and its own median.
    """

    def __init__(self, *, straight_below: Value = None, straight_above: Value = None, **options: Any) -> None:
        super().__init__(**options)
        self.declare("straight_below", _finite(straight_below), shape="columns", sign="any", default=-_FAR)
        self.declare("straight_above", _finite(straight_above), shape="columns", sign="any", default=_FAR)
        self.hyperparameters["straight_below"].hold()
        self.hyperparameters["straight_above"].hold()

    @property
    def straightened(self) -> bool:
        return bool((self.straight_below > -_FAR).any() or (self.straight_above < _FAR).any())

    @abstractmethod
    def _forward(self, y: Tensor, **values: Tensor) -> Tensor: ...

    @abstractmethod
    def _inverse(self, z: Tensor, **values: Tensor) -> Tensor: ...

    @abstractmethod
    def _log_slope(self, y: Tensor, **values: Tensor) -> Tensor: ...

    def _lowest(self, **values: Tensor) -> Tensor | float:
        return -math.inf

    def _ends(self, low: Tensor, high: Tensor) -> dict[str, Tensor]:
        """For targets between these."""
        width = (high - low).where(high > low, 1 + high.abs())
        return {"straight_below": low - width, "straight_above": high + width}

    def _starts(self, y: Tensor) -> dict[str, Tensor]:
        """Values for one output's targets (n,)."""
        return self._ends(*y.aminmax())

    def _at(self, outputs: Outputs, device: torch.device) -> dict[str, Tensor]:
        values = {name: parameter.value.to(device) for name, parameter in self.hyperparameters.items()}
        return {name: value[outputs] if value.ndim and outputs else value for name, value in values.items()}

    def forward(self, y: Data, outputs: Outputs = None) -> Tensor:
        """g(y), elementwise."""
        y = _as_float64(y)
        values = self._at(outputs, y.device)
        if not self.straightened:
            return self._forward(y, **values)
        bent = y.clamp(values["straight_below"], values["straight_above"])
        return self._forward(bent, **values) + (y - bent) * self._log_slope(bent, **values).exp()

    def inverse(self, z: Data, outputs: Outputs = None) -> Tensor:
        """The y with g(y) = z, elementwise."""
        z = _as_float64(z)
        values = self._at(outputs, z.device)
        y = self._inverse(z, **values)
        lowest = self._lowest(**values)
        inside = 0.0 if isinstance(lowest, float) else lowest + 1 + lowest.abs()
        for end, beyond in (values["straight_below"], torch.lt), (values["straight_above"], torch.gt):
            is_used = (end.abs() < _FAR) & (end > lowest)
            if is_used.any():  # No branch may depend on z, which an export could not record.
                knot = end.where(is_used, inside)
                tangent = knot + (z - self._forward(knot, **values)) * (-self._log_slope(knot, **values)).exp()
                y = tangent.where(beyond(y, end), y)
        return y

    def log_slope(self, y: Data, outputs: Outputs = None) -> Tensor:
        """log g'(y), elementwise."""
        y = _as_float64(y)
        values = self._at(outputs, y.device)
        return self._log_slope(y.clamp(values["straight_below"], values["straight_above"]), **values)

    def lowest(self, y: Tensor, outputs: Outputs = None) -> Tensor:
        """For each of these targets, the value that it must exceed."""
        values = self._at(outputs, y.device)
        lowest = torch.zeros_like(y) + self._lowest(**values)
        return lowest.masked_fill(values["straight_below"] > lowest, -math.inf)

    @torch.no_grad()
    def check(self, y: Tensor) -> None:
        """Refuse targets (n, T) that do not suit it, by their row."""
        columns = y.shape[1]
        for name, parameter in self.hyperparameters.items():
            if parameter.raw.shape not in ((), (columns,)):
                raise InputError(f"{self!r} has {len(parameter.raw)} values of {name}, but y has {columns} column(s).")
        if (self.straight_below >= self.straight_above).any():
            raise InputError(f"{self!r} needs straight_below to be less than straight_above.")
        lowest = self.lowest(y)
        outside = (y <= lowest).nonzero()
        if len(outside):
            row, column = outside[0].tolist()
            where = f"row {row}, column {column}" if columns > 1 else f"row {row}"
            if len(outside) > 1:
                where += f" (and {len(outside) - 1} more)"
            raise InputError(
                f"y is {y[row, column]:g} at {where}, but {type(self).__name__} needs targets above "
                f"{lowest[row, column]:g}. Give it a shift, or use transforms.SinhArcsinh, which takes any number."
            )

    @torch.no_grad()
    def start(self, y: Tensor, outputs: list[int], open_ends: Collection[str] = ()) -> None:
        """Give unset hyperparameters values from the targets (n, T) of these outputs, in which NaN is a gap."""
        starts = [
            self.only(output)._starts(targets[~targets.isnan()]) for output, targets in zip(outputs, y.T, strict=True)
        ]
        for name in (name for name in starts[0] if name not in open_ends):
            parameter = self.hyperparameters[name]
            value = torch.stack([start[name] for start in starts]).squeeze(0)
            if parameter.held and parameter.unset:
                parameter.assign(value)
            parameter.suggest(value)

    def unset_ends(self) -> list[str]:
        """The names of those that `fit` would set."""
        zero = self.straight_above.new_zeros(())
        return [name for name in self._ends(zero, zero) if self.hyperparameters[name].unset]

    def held_back(self, mean: Tensor, low: Tensor, high: Tensor, ends: Collection[str]) -> Tensor:
        """The `mean`, within a few times as far beyond `low` and `high` as these `ends` would lie."""
        for name, end in self._ends(low, high).items():
            if name == "straight_above" and name in ends:
                mean = mean.minimum(high + (WILD - 1) * (end - high))
            if name == "straight_below" and name in ends:
                mean = mean.maximum(low + (WILD - 1) * (end - low))
        return mean

    def only(self, output: int) -> Self:
        """A copy for one output alone."""
        copy = snapshot(self)
        for parameter in copy.hyperparameters.values():
            if parameter.raw.ndim:
                parameter.restart(parameter.value[output].detach())
        return copy


class _Positive(Transform):
    def __init__(self, *, shift: Value = None, **options: Any) -> None:
        super().__init__(**options)
        self.declare("shift", shift, shape="columns", sign="any", default=0.0)
        self.hyperparameters["shift"].hold()  # The likelihood has no maximum in it.

    def _lowest(self, **values: Tensor) -> Tensor:
        return 0 - values["shift"]

    def _ends(self, low: Tensor, high: Tensor) -> dict[str, Tensor]:
        """It bends all the way down, so that no prediction leaves the domain."""
        return {"straight_above": 2 * high + self.shift.to(high.device)}


class Log(_Positive):
    """g(y) = log(y + shift), for targets whose errors are in proportion to their size. Predictions are log-normal.

    Args:
        shift: In y's units, 0 by default. Every y + shift must be positive. It does not train.
    """

    def _forward(self, y: Tensor, **values: Tensor) -> Tensor:
        return (y + values["shift"]).log()

    def _inverse(self, z: Tensor, **values: Tensor) -> Tensor:
        return z.clamp(max=_LARGEST_EXPONENT).exp() - values["shift"]

    def _log_slope(self, y: Tensor, **values: Tensor) -> Tensor:
        return -self._forward(y, **values)


class BoxCox(_Positive):
    """g(y) = (u^power − 1) / power, with u = (y + shift) / scale: from the logarithm at power 0 to a line at 1.

    What the GP puts below −1 / power stands for the lowest y. A negative power would give y no finite mean.

    Args:
        power: At least 0. It trains, unless it is 0.
        scale: In y's units. It does not train; unset, `fit` takes the geometric mean.
        shift: As for `Log`.
    """

    def __init__(self, power: Value = None, *, scale: Value = None, **options: Any) -> None:
        super().__init__(**options)
        self.declare("power", power, shape="columns", sign="non-negative")
        self.declare("scale", scale, shape="columns")
        self.hyperparameters["scale"].hold()

    def _logs(self, y: Tensor, values: dict[str, Tensor]) -> Tensor:
        return ((y + values["shift"]) / values["scale"]).log()

    def _forward(self, y: Tensor, **values: Tensor) -> Tensor:
        power = values["power"].clamp(min=1e-100)
        return (power * self._logs(y, values)).expm1() / power

    def _inverse(self, z: Tensor, **values: Tensor) -> Tensor:
        power = values["power"].clamp(min=1e-100)
        inside = power * z > -1
        logs = (power * z).where(inside, 0).log1p() / power
        shifted = values["scale"] * logs.clamp(max=_LARGEST_EXPONENT).exp()
        return shifted.where(inside, 0.0) - values["shift"]

    def _log_slope(self, y: Tensor, **values: Tensor) -> Tensor:
        return (values["power"] - 1) * self._logs(y, values) - values["scale"].log()

    def _starts(self, y: Tensor) -> dict[str, Tensor]:
        """The power at which the targets, taken as independent, are most like a Gaussian."""
        logs = (y + self.shift)[y + self.shift > 0].log()  # Any others lie on the tangent.
        powers = y.new_tensor(_POWERS)
        spreads = (((logs - logs.mean())[:, None] * powers).expm1() / powers).std(0, correction=0)
        return super()._starts(y) | {"scale": logs.mean().exp(), "power": powers[spreads.argmin()]}


class SinhArcsinh(Transform):
    """g(y) = sinh(tail · asinh((y − centre) / scale) − skew), for skewed or long-tailed targets of either sign.

    `skew` and `tail` train, each under a weak prior around 0 and 1, where g is a line.

    Args:
        skew: Positive for a long right side.
        tail: Below 1 for tails that are longer than a Gaussian's.
        centre: With `scale`, in y's units. They do not train; unset, `fit` takes the median and the spread.
    """

    def __init__(
        self, skew: Value = None, tail: Value = None, *, centre: Value = None, scale: Value = None, **options: Any
    ) -> None:
        super().__init__(**options)
        self.declare("skew", skew, shape="columns", sign="any", default=0.0)
        self.declare("tail", tail, shape="columns")
        self.declare("centre", centre, shape="columns", sign="any", default=0.0)
        self.declare("scale", scale, shape="columns")
        self.hyperparameters["skew"].default_prior = Normal(0.0, 1.0)
        self.hyperparameters["tail"].default_prior = LogNormal(1.0, 0.5)
        for name in ("centre", "scale"):
            self.hyperparameters[name].hold()

    def _stretched(self, y: Tensor, values: dict[str, Tensor]) -> Tensor:
        return ((y - values["centre"]) / values["scale"]).asinh()

    def _forward(self, y: Tensor, **values: Tensor) -> Tensor:
        return (values["tail"] * self._stretched(y, values) - values["skew"]).sinh()

    def _inverse(self, z: Tensor, **values: Tensor) -> Tensor:
        stretched = ((z.asinh() + values["skew"]) / values["tail"]).clamp(-_LARGEST_EXPONENT, _LARGEST_EXPONENT)
        return values["centre"] + values["scale"] * stretched.sinh()

    def _log_slope(self, y: Tensor, **values: Tensor) -> Tensor:
        stretched = self._stretched(y, values)
        inner = values["tail"] * stretched - values["skew"]
        return inner.logaddexp(-inner) - stretched.logaddexp(-stretched) + (values["tail"] / values["scale"]).log()

    def _starts(self, y: Tensor) -> dict[str, Tensor]:
        # Half the spread, so that much of the data lies where g can bend.
        scale = spread(y[:, None])[0] / 2
        line = {"skew": y.new_zeros(()), "tail": y.new_ones(())}
        return super()._starts(y) | line | {"centre": y.median(), "scale": scale}
