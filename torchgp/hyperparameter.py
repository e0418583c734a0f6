"""One hyperparameter: it reads and writes in the user's units, and trains in units of its own."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, Protocol, runtime_checkable

import torch
from torch import Tensor, nn

from torchgp.errors import InputError
from torchgp.inputs import as_numbers
from torchgp.runtime.devices import CPU, ordinary_tensors

Value = float | Sequence[Any] | Tensor | None
Shape = Literal["scalar", "columns", "any"]
Sign = Literal["positive", "non-negative", "any"]

_STATE_BITS = {"given": 1, "suggested": 2, "trained": 4}


@runtime_checkable
class Density(Protocol):
    def log_prob(self, value: Tensor) -> Tensor: ...


class Guess(NamedTuple):
    """A period to try, where NaN leaves a column as it is; its `unit`; and values of `others` that go with it."""

    value: Tensor
    unit: Tensor
    others: "dict[Hyperparameter, Tensor]"


@dataclass
class Hints:
    """What a kernel found in the data, for the search for a start.

    Attributes:
        natural: The value on the data's own scale.
        rows: The training rows, in the columns that a per-column value belongs to.
        far: The value that lets a trend reach data which lie far from the origin, if they do.
        periods: Periods to try.
        floor: The least that training may take each entry of a positive value to.
    """

    natural: Tensor | None = None
    rows: Tensor | None = None
    far: Tensor | None = None
    periods: list[Guess] = field(default_factory=list)
    floor: Tensor | None = None


class Hyperparameter(nn.Module):
    """A value written as `start · exp(unit · raw)`, or as `start + unit · raw` if it may be negative.

    Only `raw` trains. It is zero whenever the value is set, so a value reads back exactly as it was given, and an
    optimiser's steps do not depend on the data's units. A non-negative value that is set to 0 stays there.

    `shape="columns"` means one shared number, or one for each input column; `"any"` allows any array.

    Its settings live here and nowhere else. It does not train if the user has `fixed` it or its owner has `held` it.
    It is valid within `limits`, and `bounds` narrow those to `low` and `high`. A value that is `given` was either the
    user's or `suggested` by the data, and may have been `trained` since.
    """

    start: Tensor
    unit: Tensor

    def __init__(
        self, name: str, shape: Shape, sign: Sign, limits: tuple[float, float] = (-math.inf, math.inf)
    ) -> None:
        super().__init__()
        self.name = name
        self.shape = shape
        self.sign = sign
        self.limits = limits
        self.low, self.high = limits
        self.bounds: tuple[float | None, ...] | None = None
        self.prior: Any = None
        self.default_prior: Any = None
        self.given = self.suggested = self.trained = self.fixed = self.held = False
        self.hints = Hints()
        self.raw = nn.Parameter(torch.zeros((), dtype=torch.float64, device=CPU))
        self.register_buffer("start", torch.ones((), dtype=torch.float64, device=CPU))
        self.register_buffer("unit", torch.ones((), dtype=torch.float64, device=CPU))

    def fix(self, fixed: bool) -> None:
        if fixed != self.fixed:
            self.fixed = fixed
            self.hold(self.held)

    def hold(self, held: bool = True) -> None:
        self.held = held
        self.raw.requires_grad_(not (self.fixed or held))

    def set_bounds(self, bounds: Any) -> None:
        """(low, high), with None for no bound; or None for neither."""
        given = (None, None) if bounds is None else bounds
        pair = tuple(given) if isinstance(given, Iterable) else (given,)
        if len(pair) != 2 or not all(end is None or isinstance(end, int | float) for end in pair):
            raise InputError(f"The bounds of {self.name} must be two numbers, (low, high), not {list(pair)}.")
        low = self.limits[0] if pair[0] is None else max(self.limits[0], pair[0])
        high = self.limits[1] if pair[1] is None else min(self.limits[1], pair[1])
        if not low < high or (self.sign != "any" and high <= 0):
            raise InputError(f"The bounds of {self.name}, {list(pair)}, leave no valid value.")
        value = self.value.detach()
        if not self.unset:
            self._check_within(value, low, high)
        self.bounds = None if bounds is None else pair
        self.low = low
        self.high = high
        self.given = not self.unset
        self.restart(value)

    def set_prior(self, prior: Any) -> None:
        if prior is not None and not isinstance(prior, Density):
            raise InputError(f"The prior of {self.name} needs a log_prob method; see torchgp.priors.")
        self.prior = prior

    def _check_within(self, values: Tensor, low: float, high: float) -> None:
        if ((values < low) | (values > high)).any():
            raise InputError(f"{self.name} must lie in [{low:g}, {high:g}], but it is {values.tolist()}.")

    @property
    def density(self) -> Density | None:
        return self.default_prior if self.prior is None else self.prior

    @property
    def moving(self) -> Tensor:
        """`raw`, cut off from autograd if it must not train, whatever `requires_grad_` has said since."""
        return (self.raw.detach() if self.fixed or self.held else self.raw).double()

    @property
    def value(self) -> Tensor:
        step = self.unit * self.moving
        value = self.start + step if self.sign == "any" else self.start * step.exp()
        if self.bounded:
            # The gradient passes the clamp, so that an optimiser can leave a bound again.
            value = value.detach().clamp(self.low, self.high) + (value - value.detach())
        return value

    @property
    def bounded(self) -> bool:
        return self.low > -math.inf or self.high < math.inf

    @property
    def trainable(self) -> bool:
        return self.moving.requires_grad and (self.sign == "any" or bool(self.start.any()))

    @property
    def unset(self) -> bool:
        """Whether neither the user nor an optimiser has given it a value."""
        return not self.given and not self.raw.any()

    def assign(self, value: Value) -> None:
        """Set the value, after checking it."""
        values = as_numbers(value, self.name, self.raw.device).detach()
        if values.ndim > {"scalar": 0, "columns": 1, "any": math.inf}[self.shape] or not values.numel():
            expected = "one number" if self.shape == "scalar" else "a number or a list of numbers"
            raise InputError(f"{self.name} must be {expected}, not {values.tolist()}.")
        signed = {"positive": values > 0, "non-negative": values >= 0, "any": values.isfinite()}[self.sign]
        if not (signed & values.isfinite()).all():
            rule = "finite" if self.sign == "any" else f"finite and {self.sign}"
            raise InputError(f"{self.name} must be {rule}, not {values.tolist()}.")
        self._check_within(values, self.low, self.high)
        self.restart(values)
        self.given = True
        self.suggested = False
        self.trained = False

    @ordinary_tensors()
    def suggest(self, value: Tensor | float, unit: Tensor | float | None = None) -> None:
        """Start from `value`, found from the data, unless set or fixed. `unit` scales an optimiser's steps."""
        natural = as_numbers(value, self.name, self.raw.device).detach()
        self.hints.natural = natural.mean() if self.shape == "scalar" else natural
        if self.unset and self.moving.requires_grad:
            self.restart(self.hints.natural)
            self.given = self.suggested = True
        if unit is not None:
            self.restart(self.value.detach())
            self.unit = as_numbers(unit, self.name, self.raw.device).detach()

    @ordinary_tensors()
    def restart(self, value: Tensor) -> None:
        """Move to `value`, within the bounds. `raw` stays the same object, so optimisers keep hold of it."""
        self.start = value.clamp(self.low, self.high)
        self.raw.data = torch.zeros_like(value)
        self.raw.grad = None
        if self.unit.ndim and self.unit.shape != value.shape:
            self.unit = self.unit.min()

    def raw_at(self, value: float) -> Tensor:
        """The `raw` that gives `value`."""
        if self.sign == "any":
            return (value - self.start) / self.unit
        return (max(value, 0) / self.start).log().nan_to_num(0.0, math.inf, -math.inf) / self.unit

    def get_extra_state(self) -> Tensor:
        return torch.tensor(sum(bit for name, bit in _STATE_BITS.items() if getattr(self, name)), device=CPU)

    def set_extra_state(self, state: Tensor) -> None:
        for name, bit in _STATE_BITS.items():
            setattr(self, name, bool(int(state) & bit))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        # A fresh kernel does not know yet how many columns the stored one saw.
        for name in ("raw", "start", "unit"):
            present = getattr(self, name)
            stored = state_dict.get(prefix + name)
            if stored is not None and stored.shape != present.shape:
                present.data = present.new_zeros(stored.shape)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
