"""Modules whose hyperparameters are attributes, and copies of them."""

import contextlib
import copy
import functools
import inspect
import itertools
import json
import math
from collections.abc import Iterable, Iterator, Mapping, MutableMapping, Sequence
from typing import Any, ClassVar, Literal, TypeVar

import torch
from torch import Tensor, nn

from torchgp.errors import InputError, unknown_name
from torchgp.hyperparameter import Hyperparameter, Shape, Sign, Value
from torchgp.runtime.devices import CPU, ordinary_tensors

Bounds = Mapping[str, Sequence[float | None]]
AnyModule = TypeVar("AnyModule", bound=nn.Module)
LEARNT = "learnt_state"
_BLANKS = "blank_state"


class _Settings(MutableMapping[str, Any]):
    """The bounds or the priors of a module's hyperparameters, by name. Writing to it changes them."""

    def __init__(self, owner: "Parametrized", kind: Literal["bounds", "prior"]) -> None:
        self.owner = owner
        self.kind = kind

    def _entries(self) -> dict[str, Any]:
        settings = {name: getattr(parameter, self.kind) for name, parameter in self.owner.hyperparameters.items()}
        return {name: value for name, value in settings.items() if value is not None}

    def __getitem__(self, name: str) -> Any:
        return self._entries()[name]

    def __setitem__(self, name: str, value: Any) -> None:
        self.owner._check_names([name])
        parameter = self.owner.hyperparameters[name]
        (parameter.set_bounds if self.kind == "bounds" else parameter.set_prior)(value)

    def __delitem__(self, name: str) -> None:
        self[name] = None

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries())

    def __len__(self) -> int:
        return len(self._entries())

    def __repr__(self) -> str:
        return repr(self._entries())

    def replace(self, values: Mapping[str, Any] | None) -> None:
        values = dict(values or {})
        self.update(values | dict.fromkeys(self.keys() - values.keys()))


class Parametrized(nn.Module):
    """A module whose hyperparameters are attributes: `kernel.lengthscale` reads one, and assignment sets it.

    `fixed` names those that do not train, `bounds` maps a name to (low, high), with None for no bound, and `priors`
    maps a name to an object with a `log_prob` method. All three can be assigned later, too.
    """

    _learnt: ClassVar[tuple[str, ...]] = ()
    """Plain attributes that data may have settled, and that a `state_dict` therefore carries."""
    _unprinted: ClassVar[tuple[str, ...]] = ()
    """Settings that are too long for the `repr`."""

    def __init__(
        self, *, fixed: Iterable[str] = (), bounds: Bounds | None = None, priors: Mapping[str, Any] | None = None
    ) -> None:
        super().__init__()
        try:
            self._requested = _names(fixed), dict(bounds or {}), dict(priors or {})
        except (TypeError, ValueError):
            raise InputError(
                "fixed is a list of names, bounds maps names to (low, high), and priors maps names to densities."
            ) from None
        self.hyperparameters: dict[str, Hyperparameter] = nn.ModuleDict()  # type: ignore[assignment]
        # For each of the `_learnt` that a fit has settled, what it was before.
        self.blanks: dict[str, Any] = {}

    def __init_subclass__(cls) -> None:
        if "__init__" not in vars(cls):
            return
        construct = cls.__init__

        # Only when the outermost constructor ends are all the names declared.
        @functools.wraps(construct)
        def construct_and_check(self: "Parametrized", *args: Any, **kwargs: Any) -> None:
            construct(self, *args, **kwargs)
            if type(self).__init__ is construct_and_check:
                self._check_names(itertools.chain(*self._requested))
                self._requested = (), {}, {}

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
        self._adopt(Hyperparameter(name, shape, sign, limits), value, default)

    def _adopt(self, parameter: Hyperparameter, value: Value, default: float = 1.0) -> None:
        name = parameter.name
        fixed, bounds, priors = self._requested
        parameter.fix(name in fixed)
        parameter.set_prior(priors.get(name))
        if name in bounds:
            parameter.set_bounds(bounds[name])
        if value is None:
            parameter.restart(torch.full_like(parameter.start, default))
        else:
            parameter.assign(value)
        self.hyperparameters[name] = parameter

    @property
    def fixed(self) -> tuple[str, ...]:
        return tuple(name for name, parameter in self.hyperparameters.items() if parameter.fixed)

    @fixed.setter
    def fixed(self, names: Iterable[str]) -> None:
        names = _names(names)
        self._check_names(names)
        for name, parameter in self.hyperparameters.items():
            parameter.fix(name in names)

    @property
    def bounds(self) -> MutableMapping[str, Any]:
        return _Settings(self, "bounds")

    @bounds.setter
    def bounds(self, bounds: Bounds | None) -> None:
        _Settings(self, "bounds").replace(bounds)

    @property
    def priors(self) -> MutableMapping[str, Any]:
        return _Settings(self, "prior")

    @priors.setter
    def priors(self, priors: Mapping[str, Any] | None) -> None:
        _Settings(self, "prior").replace(priors)

    def _check_names(self, names: Iterable[str]) -> None:
        for name in names:
            if name not in self.hyperparameters:
                raise unknown_name(f"{type(self).__name__} hyperparameter", name, self.hyperparameters)

    def _declared(self, name: str) -> Hyperparameter | None:
        table = vars(self).get("_modules", {}).get("hyperparameters")
        return None if table is None else table._modules.get(name)

    def __getattr__(self, name: str) -> Any:
        parameter = self._declared(name)
        return super().__getattr__(name) if parameter is None else parameter.value

    def __setattr__(self, name: str, value: Any) -> None:
        parameter = self._declared(name)
        if parameter is None:
            vars(self).get("blanks", {}).pop(name, None)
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
                value = dict(value) if isinstance(value, _Settings) else value
            else:
                value = None if parameter.unset else parameter.value.tolist()
            empty = isinstance(value, list | dict) and not value and not default
            if not empty and value is not None and not (isinstance(value, bool | str) and value == default):
                settings[name] = value
        return settings

    def __repr__(self) -> str:
        shown = (f"{key}={_brief(value)}" for key, value in self.settings().items() if key not in self._unprinted)
        return f"{type(self).__name__}({', '.join(shown)})"

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        learnt = {name: getattr(self, name) for name in self._learnt if getattr(self, name) is not None}
        if learnt:
            destination[prefix + LEARNT] = _as_tensor(learnt)
        if self.blanks:
            destination[prefix + _BLANKS] = _as_tensor(self.blanks)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        for name, value in self._read_learnt(state_dict.pop(prefix + LEARNT, None)).items():
            setattr(self, name, value)
        self.blanks |= self._read_learnt(state_dict.pop(prefix + _BLANKS, None))
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def _read_learnt(self, stored: Tensor | None) -> dict[str, Any]:
        values = {} if stored is None else json.loads(bytes(stored.tolist()))
        known = {name: value for name, value in values.items() if name in self._learnt}
        return {name: tuple(value) if isinstance(value, list) else value for name, value in known.items()}


def _as_tensor(values: dict[str, Any]) -> Tensor:
    text = json.dumps(values, default=Tensor.tolist)
    return torch.tensor(list(text.encode()), dtype=torch.uint8, device=CPU)


def _names(fixed: Iterable[str]) -> tuple[str, ...]:
    return (fixed,) if isinstance(fixed, str) else tuple(fixed)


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


def with_tensors(module: AnyModule, tensors: Mapping[Tensor, Tensor]) -> AnyModule:
    """A copy of `module`, with dropout and the like off, in which these tensors stand in for its own."""
    return copy.deepcopy(module, {id(original): other for original, other in tensors.items()}).eval()


@ordinary_tensors()
def snapshot(module: AnyModule, device: torch.device | None = None) -> AnyModule:
    """A copy of `module` that later changes do not reach, outside any autograd graph."""
    copies = {tensor: nn.Parameter(tensor.detach().clone(), tensor.requires_grad) for tensor in module.parameters()}
    duplicate = with_tensors(module, copies)  # type: ignore[arg-type]
    return duplicate if device is None else duplicate.to(device)


def is_on(module: nn.Module, device: torch.device) -> bool:
    return all(tensor.device == device for tensor in (*module.parameters(), *module.buffers()))


def followed_to(module: AnyModule, device: torch.device) -> AnyModule:
    """`module` on `device`: itself, or else a copy whose gradients reach it."""
    if is_on(module, device):
        return module
    return with_tensors(module, {tensor: tensor.to(device) for tensor in (*module.parameters(), *module.buffers())})


def meeting(module: nn.Module, device: torch.device) -> contextlib.AbstractContextManager[None]:
    """For checks on rows that are on `device`, which may settle parts of `module`."""
    return contextlib.nullcontext() if is_on(module, device) else visiting(module, device)


@contextlib.contextmanager
def visiting(module: nn.Module, device: torch.device) -> Iterator[None]:
    """Inside the block `module` is on `device`, in evaluation mode. Then each of its parts is put back as it was."""

    def tensors_of(part: nn.Module) -> dict[str, Tensor]:
        return dict([*part.named_parameters(recurse=False), *part.named_buffers(recurse=False)])

    modes = {part: part.training for part in module.modules()}
    homes = {(part, name): tensor.device for part in modes for name, tensor in tensors_of(part).items()}
    try:
        module.to(device).eval()
        yield
    finally:
        for part in module.modules():
            part.training = modes.get(part, part.training)
            for name, tensor in tensors_of(part).items():
                home = homes.get((part, name), next(iter(homes.values())))
                if isinstance(tensor, nn.Parameter):
                    tensor.data = tensor.data.to(home)
                    tensor.grad = None if tensor.grad is None else tensor.grad.to(home)
                else:
                    part._buffers[name] = tensor.to(home)
