"""Functions of a row that kernels are built on: the user's own, and small ready networks."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchgp.devices import Random
from torchgp.errors import InputError
from torchgp.inputs import check_count
from torchgp.kernels.base import repr_without, spread
from torchgp.parameters import Parametrized, Value

Function = Callable[[Tensor], Tensor] | nn.Module

_WEIGHT_STEP = 0.3
_ROWS_A_CHECK = 8192


class MLP(Parametrized):
    """A tanh network to warp inputs with. It takes its number of inputs from the data, and `fit` standardises them.

    Args:
        outputs: The number of output columns. With None there is one for each input, to which the network's result is
            added, so that training starts from the unwarped kernel.
        hidden: The widths of the hidden layers.
        seed: For the starting weights.
        weights: All layers' weights and biases in one list, as `settings()` gives them.
        centre: Subtracted from the inputs; it does not train.
        scale: Divides the centred inputs; it does not train.
    """

    def __init__(
        self,
        outputs: int | None = None,
        *,
        hidden: Sequence[int] | int = (16,),
        seed: int = 0,
        weights: Value = None,
        centre: Value = None,
        scale: Value = None,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        self.outputs, self.seed = outputs, seed
        self.hidden = tuple(hidden) if isinstance(hidden, list | tuple) else (hidden,)
        for width in self.hidden:
            check_count("A hidden layer's width", width)
        check_count("outputs", 1 if outputs is None else outputs)
        check_count("seed", seed, 0)
        self.declare("weights", weights, shape="any", sign="any", default=0.0)
        self.declare("centre", centre, shape="columns", sign="any", default=0.0)
        self.declare("scale", scale, shape="columns")
        for name in ("centre", "scale"):
            self.hyperparameters[name].raw.requires_grad_(False)

    def forward(self, x: Tensor) -> Tensor:
        """From rows (n, D) to (n, outputs)."""
        standard = self._standardised(x)
        if self.outputs is None:
            return standard + self._network(standard, start_at_zero=True)
        return self._network(standard, start_at_zero=False)

    def suggest_start(self, x: Tensor) -> None:
        centre, scale, weights = (self.hyperparameters[name] for name in ("centre", "scale", "weights"))
        if weights.unset and centre.unset and scale.unset:
            self.centre, self.scale = x.mean(0), spread(x)
        self(x[:1])
        weights.suggest(self.weights.detach(), _WEIGHT_STEP)

    def _standardised(self, x: Tensor) -> Tensor:
        for name, parameter in self.hyperparameters.items():
            if parameter.shape == "columns" and parameter.raw.shape not in ((), x.shape[-1:]):
                raise InputError(f"{self!r} has {len(parameter.raw)} values of {name}, but {x.shape[-1]} input(s).")
        return (x - self.centre) / self.scale

    def _network(self, values: Tensor, start_at_zero: bool) -> Tensor:
        """Layers divide by the root of their fan-in, so that one step size suits all weights. The last has no bias."""
        widths = [values.shape[-1], *self.hidden, self.outputs or values.shape[-1]]
        sizes = [(fan_in + 1) * fan_out for fan_in, fan_out in itertools.pairwise(widths[:-1])]
        sizes.append(widths[-2] * widths[-1])
        weights = self.hyperparameters["weights"]
        if weights.raw.shape != (sum(sizes),):
            if not weights.unset:
                raise InputError(f"{self!r} has {weights.raw.numel()} weights; {widths[0]} input(s) need {sum(sizes)}.")
            start = Random(self.seed, weights.raw.device).normal(sum(sizes))
            start[-sizes[-1] :] *= not start_at_zero
            weights.restart(start)
        *layers, last = weights.value.to(values.device).split(sizes)
        for layer in layers:
            matrix = layer.reshape(values.shape[-1] + 1, -1)
            values = torch.tanh(values @ matrix[1:] / math.sqrt(values.shape[-1]) + matrix[0])
        return values @ last.reshape(widths[-2:]) / math.sqrt(widths[-2])

    def __repr__(self) -> str:
        return repr_without(self, "weights", "centre", "scale", "seed")


class PositiveMLP(MLP):
    """level · exp(network(x)): a lengthscale or an amplitude that varies with x. It starts as the constant `level`.

    Args:
        level: A number, or one for each input column.
        outputs: 1 for one network output that all columns share; None for one a column. The rest is as for `MLP`.
    """

    def __init__(self, level: Value = None, *, outputs: int | None = None, **options: Any) -> None:
        super().__init__(outputs, **options)
        self.declare("level", level, shape="columns")

    def forward(self, x: Tensor) -> Tensor:
        return self._network(self._standardised(x), start_at_zero=True).exp() * self.level


def check_function(name: str, function: Any) -> Function:
    if not callable(function) or isinstance(function, type):
        raise InputError(f"{name} must be an nn.Module or a function of rows, not {function!r}.")
    return function


def start_function(function: Function, x: Tensor) -> None:
    if isinstance(function, MLP):
        function.suggest_start(x)


def call_on_rows(function: Function, *rows: Tensor) -> Tensor:
    """`function` of `rows` (..., D), as float64 with at least one trailing dimension."""
    flat = tuple(each.flatten(0, -2) for each in rows)
    values = _call_module(function, flat) if isinstance(function, nn.Module) else function(*flat)
    if not isinstance(values, Tensor) or values.shape[:1] != (len(flat[0]),):
        found = f"shape {tuple(values.shape)}" if isinstance(values, Tensor) else f"a {type(values).__name__}"
        raise InputError(
            f"A kernel's function must return a tensor with a row for each of {len(flat[0])}, not {found}."
        )
    return values.double().reshape(*rows[0].shape[:-1], *(values.shape[1:] or (1,)))


def _call_module(module: nn.Module, rows: tuple[Tensor, ...]) -> Any:
    """In float64 and in evaluation mode, so that a row's value depends neither on chance nor on the other rows."""
    training = [part for part in module.modules() if part.training]
    tensors = itertools.chain(module.named_parameters(), module.named_buffers())
    cast = {name: each.double() for name, each in tensors if each.is_floating_point() and each.dtype != torch.float64}
    for part in training:
        part.training = False
    try:
        return torch.func.functional_call(module, cast, rows) if cast else module(*rows)
    finally:
        for part in training:
            part.training = True


def checked_values(name: str, function: Callable[[Tensor], Tensor], x: Tensor, check: Callable[[Tensor], Any]) -> None:
    """Run `check` on `function` of the rows, some at a time, after checking that it is finite on them."""
    for rows in x.detach().flatten(0, -2).split(_ROWS_A_CHECK):
        try:
            with torch.no_grad():
                values = function(rows)
        except (RuntimeError, IndexError) as error:
            raise InputError(f"{name} fails on rows of {x.shape[-1]} column(s): {error}") from error
        if not (finite := values.isfinite().flatten(1).all(1)).all():
            raise InputError(f"{name} is not finite at x = {rows[~finite][0].tolist()}.")
        check(values)
