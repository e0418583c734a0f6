"""Hyperparameters that read and write in the user's units, and train in units of their own."""

import copy
import functools
import inspect
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, TypeVar

import torch
from torch import Tensor, nn

from torchgp.errors import InputError, unknown_name
from torchgp.inputs import as_numbers
from torchgp.runtime.devices import CPU, ordinary_tensors

Value = float | Sequence[Any] | Tensor | None
Bounds = Mapping[str, Sequence[float | None]]
Shape = Literal["scalar", "columns", "any"]
Sign = Literal["positive", "non-negative", "any"]
AnyModule = TypeVar("AnyModule", bound=nn.Module)


class Hyperparameter(nn.Module):
    """A value written as `start · exp(unit · raw)`, or as `start + unit · raw` if it may be negative.

    Only `raw` trains. It is zero whenever the value is set, so a value reads back exactly as it was given, and an
    optimiser's steps do not depend on the data's units. A non-negative value that is set to 0 stays there.

    `shape="columns"` means one shared number, or one for each input column; `"any"` allows any array.
    """

    start: Tensor
    unit: Tensor

    def __init__(self, name: str, shape: Shape, sign: Sign, low: float, high: float, prior: Any) -> None:
        super().__init__()
        self.name, self.shape, self.sign, self.low, self.high, self.prior = name, shape, sign, low, high, prior
        self.given = False
        self.raw = nn.Parameter(torch.zeros((), dtype=torch.float64, device=CPU))
        self.register_buffer("start", torch.ones((), dtype=torch.float64, device=CPU))
        self.register_buffer("unit", torch.ones((), dtype=torch.float64, device=CPU))

    @property
    def value(self) -> Tensor:
        step = self.unit * self.raw.double()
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
        return self.raw.requires_grad and (self.sign == "any" or bool(self.start.any()))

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
        if ((values < self.low) | (values > self.high)).any():
            raise InputError(f"{self.name} must lie in [{self.low:g}, {self.high:g}], but it is {values.tolist()}.")
        self.restart(values)
        self.given = True

    @ordinary_tensors()
    def suggest(self, value: Tensor | float, unit: Tensor | float | None = None) -> None:
        """Start from `value`, found from the data, unless set or fixed. `unit` scales an optimiser's steps."""
        if self.unset and self.raw.requires_grad:
            self.restart(as_numbers(value, self.name, self.raw.device).detach())
            self.given = True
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
        return torch.tensor(self.given, device=CPU)

    def set_extra_state(self, state: Tensor) -> None:
        self.given = bool(state)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        # A fresh kernel does not know yet how many columns the stored one saw.
        for name in ("raw", "start", "unit"):
            own, stored = getattr(self, name), state_dict.get(prefix + name)
            if stored is not None and stored.shape != own.shape:
                own.data = own.new_zeros(stored.shape)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


class Parametrized(nn.Module):
    """A module whose hyperparameters are attributes: `kernel.lengthscale` reads one, and assignment sets it.

    `fixed` names those that do not train, `bounds` maps a name to (low, high), with None for no bound, and `priors`
    maps a name to an object with a `log_prob` method.
    """

    def __init__(
        self, *, fixed: Iterable[str] = (), bounds: Bounds | None = None, priors: Mapping[str, Any] | None = None
    ) -> None:
        super().__init__()
        try:
            self.fixed = (fixed,) if isinstance(fixed, str) else tuple(fixed)
            self.bounds = {name: tuple(pair) for name, pair in dict(bounds or {}).items()}
            self.priors = dict(priors or {})
        except (TypeError, ValueError):
            raise InputError(
                "fixed is a list of names, bounds maps names to (low, high), and priors maps names to densities."
            ) from None
        self.hyperparameters: dict[str, Hyperparameter] = nn.ModuleDict()  # type: ignore[assignment]

    def __init_subclass__(cls) -> None:
        if "__init__" not in vars(cls):
            return
        construct = cls.__init__

        # Only when the outermost constructor ends are all the names declared.
        @functools.wraps(construct)
        def construct_and_check(self: "Parametrized", *args: Any, **kwargs: Any) -> None:
            construct(self, *args, **kwargs)
            if type(self).__init__ is construct_and_check:
                for name in (*self.fixed, *self.bounds, *self.priors):
                    if name not in self.hyperparameters:
                        raise unknown_name(f"{type(self).__name__} hyperparameter", name, self.hyperparameters)

        cls.__init__ = construct_and_check  # type: ignore[method-assign]

    @ordinary_tensors()
    def declare(
        self,
        name: str,
        value: Value,
        *,
        shape: Shape = "scalar",
        sign: Sign = "positive",
        default: float = 1.0,
        limits: tuple[float, float] = (-math.inf, math.inf),
    ) -> None:
        """Add a hyperparameter. None leaves it unset, at `default`; `limits` is the range in which it is valid."""
        pair = self.bounds.get(name, (None, None))
        if len(pair) != 2 or not all(end is None or isinstance(end, int | float) for end in pair):
            raise InputError(f"The bounds of {name} must be two numbers, (low, high), not {list(pair)}.")
        low = limits[0] if pair[0] is None else max(limits[0], pair[0])
        high = limits[1] if pair[1] is None else min(limits[1], pair[1])
        if not low < high or (sign != "any" and high <= 0):
            raise InputError(f"The bounds of {name}, {list(pair)}, leave no valid value.")
        if name in self.priors and not hasattr(self.priors[name], "log_prob"):
            raise InputError(f"The prior of {name} needs a log_prob method; see torchgp.priors.")
        parameter = Hyperparameter(name, shape, sign, low, high, self.priors.get(name))
        parameter.raw.requires_grad_(name not in self.fixed)
        if value is None:
            parameter.restart(parameter.start * default)
        else:
            parameter.assign(value)
        self.hyperparameters[name] = parameter

    def _declared(self, name: str) -> Hyperparameter | None:
        table = vars(self).get("_modules", {}).get("hyperparameters")
        return None if table is None else table._modules.get(name)

    def __getattr__(self, name: str) -> Any:
        parameter = self._declared(name)
        return super().__getattr__(name) if parameter is None else parameter.value

    def __setattr__(self, name: str, value: Any) -> None:
        parameter = self._declared(name)
        if parameter is None:
            super().__setattr__(name, value)
        else:
            parameter.assign(value)

    def settings(self) -> dict[str, Any]:
        """The constructor's keywords at the present values, defaults left out: `type(m)(**m.settings())` equals `m`."""
        settings = {}
        for name, default in constructor_keywords(type(self)).items():
            parameter = self._declared(name)
            if parameter is None:
                value = getattr(self, name, default)
                value = list(value) if isinstance(value, tuple | nn.ModuleList) else value
            else:
                value = None if parameter.unset else parameter.value.tolist()
            empty = isinstance(value, list | dict) and not value and not default
            if not empty and value is not None and not (isinstance(value, bool | str) and value == default):
                settings[name] = value
        return settings

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{key}={_brief(value)}' for key, value in self.settings().items())})"


def _brief(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_brief, value))}]"
    return f"{value:.4g}" if isinstance(value, float) else repr(value)


def constructor_keywords(cls: type) -> dict[str, Any]:
    """The keywords that `cls` takes and their defaults, following `**options` into its base classes."""
    keywords: dict[str, Any] = {}
    for base in cls.__mro__:
        if "__init__" in vars(base):
            arguments = list(inspect.signature(vars(base)["__init__"]).parameters.values())[1:]
            for argument in arguments:
                if argument.kind not in (argument.VAR_KEYWORD, argument.VAR_POSITIONAL):
                    keywords.setdefault(argument.name, argument.default)
            if not any(argument.kind is argument.VAR_KEYWORD for argument in arguments):
                break
    return keywords


def hyperparameters_of(module: nn.Module) -> dict[str, Hyperparameter]:
    """Every hyperparameter in `module`, once each, by a path such as "kernel.kernels.0.lengthscale"."""
    found = ((path, part) for path, part in module.named_modules() if isinstance(part, Hyperparameter))
    return {path.replace("hyperparameters.", ""): part for path, part in found}


@ordinary_tensors()
def snapshot(module: AnyModule, device: torch.device | None = None) -> AnyModule:
    """A copy of `module` that later changes do not reach, outside any autograd graph, with dropout and the like off."""
    copies: dict[int, Any] = {
        id(parameter): nn.Parameter(parameter.detach().clone(), parameter.requires_grad)
        for parameter in module.parameters()
    }
    duplicate = copy.deepcopy(module, copies).eval()
    return duplicate if device is None else duplicate.to(device)
