"""Functions of a row that kernels are built on: the user's own, and small ready networks."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchgp.errors import InputError
from torchgp.hyperparameter import Value
from torchgp.inputs import check_count
from torchgp.kernels.formula import spread
from torchgp.kernels.stationary.radial import leading_directions
from torchgp.parameters import Parametrized, hyperparameters_of
from torchgp.priors import Normal
from torchgp.runtime.memory import chunk_rows
from torchgp.runtime.randomness import Random
from torchgp.user_code import call

Function = Callable[[Tensor], Tensor] | nn.Module

_WEIGHT_STEP = 0.3


class MLP(Parametrized):
    """A linear map plus a tanh network, to warp inputs with. It takes its number of inputs from the data.

    `fit` standardises the inputs and starts from the linear map alone. The weights have a standard normal prior, unless
    `priors` gives them another.

    Args:
        outputs: The number of output columns. With None there is one for each input, and the linear map is the
            identity; otherwise it trains, from the directions in which the targets change most.
        hidden: The widths of the hidden layers. With none, it is a learnt linear map.
        seed: For the starting weights.
        weights: All layers' weights and biases in one list, as `settings()` gives them.
        centre: Subtracted from the inputs; it does not train.
        scale: Divides the centred inputs; it does not train.
    """

    _unprinted = ("weights", "centre", "scale", "seed")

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
        self.outputs = outputs
        self.seed = seed
        self.hidden = tuple(hidden) if isinstance(hidden, list | tuple) else (hidden,)
        for width in self.hidden:
            check_count("A hidden layer's width", width)
        if outputs is not None:
            check_count("outputs", outputs)
        check_count("seed", seed, 0)
        self.declare("weights", weights, shape="any", sign="any", default=0.0)
        self.declare("centre", centre, shape="columns", sign="any", default=0.0)
        self.declare("scale", scale, shape="columns")
        self.hyperparameters["weights"].default_prior = Normal(0.0, 1.0)
        for name in ("centre", "scale"):
            self.hyperparameters[name].hold()

    def forward(self, x: Tensor) -> Tensor:
        """From rows (n, D) to (n, outputs)."""
        standard = self._standardised(x)
        *layers, projection = self._layers(x, projected=self.outputs is not None)
        linear = standard if self.outputs is None else standard @ projection / math.sqrt(x.shape[-1])
        return linear + network(standard, layers)

    def suggest_start(self, x: Tensor, y: Tensor) -> None:
        centre, scale, weights = (self.hyperparameters[name] for name in ("centre", "scale", "weights"))
        if centre.unset and scale.unset and (weights.unset or centre.suggested):
            self.centre = x.mean(0)
            self.scale = spread(x)
        if weights.unset:  # They may be an earlier fit's.
            weights.restart(weights.start.new_zeros(()))
        self(x[:1])
        start = self.weights.detach().clone()
        if self.outputs is not None and not isinstance(self, PositiveMLP):
            # A random projection to few columns would lose the signal, and training does not find it again.
            directions = leading_directions(x, y, min(self.outputs, x.shape[1])) * math.sqrt(x.shape[1])
            start[-x.shape[1] * self.outputs :].view(x.shape[1], -1)[:, : directions.shape[1]] = directions
        weights.suggest(start, _WEIGHT_STEP)

    def _standardised(self, x: Tensor) -> Tensor:
        for name, parameter in self.hyperparameters.items():
            if parameter.shape == "columns" and parameter.raw.shape not in ((), x.shape[-1:]):
                raise InputError(f"{self!r} has {len(parameter.raw)} values of {name}, but {x.shape[-1]} input(s).")
        return (x - self.centre) / self.scale

    def _layers(self, x: Tensor, projected: bool = False) -> list[Tensor]:
        """The hidden layers with their biases on top, the output layer, and the projection, which may be empty."""
        widths = [x.shape[-1], *self.hidden, self.outputs or x.shape[-1]]
        shapes = [*layer_shapes(widths), (widths[0] if projected else 0, widths[-1])]
        sizes = list(map(math.prod, shapes))
        weights = self.hyperparameters["weights"]
        if weights.raw.shape != (sum(sizes),):
            if not weights.unset:
                raise InputError(f"{self!r} has {weights.raw.numel()} weights; {widths[0]} input(s) need {sum(sizes)}.")
            weights.restart(first_weights(shapes, -2, Random(self.seed, weights.raw.device)))
        return list(map(Tensor.reshape, weights.value.to(x.device).split(sizes), shapes))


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
        return network(self._standardised(x), self._layers(x)[:-1]).exp() * self.level


def layer_shapes(widths: Sequence[int]) -> list[tuple[int, int]]:
    """Of the hidden layers, with their biases on top, and of the output layer."""
    return [*((fan_in + 1, fan_out) for fan_in, fan_out in itertools.pairwise(widths[:-1])), (widths[-2], widths[-1])]


def first_weights(shapes: Sequence[tuple[int, int]], output_layer: int, random: Random) -> Tensor:
    """Standard normal, but for an output layer of 0, so that the network starts as nothing."""
    sizes = list(map(math.prod, shapes))
    start = random.normal(sum(sizes))
    start.split(sizes)[output_layer].zero_()
    return start


def network(values: Tensor, layers: list[Tensor]) -> Tensor:
    """Layers divide by the root of their fan-in, so that one step size and one prior suit all weights."""
    for layer in layers[:-1]:
        values = torch.tanh(values @ layer[1:] / math.sqrt(values.shape[-1]) + layer[0])
    return values @ layers[-1] / math.sqrt(values.shape[-1])


def trained_weights(kernel: nn.Module) -> int:
    """How many weights train in its networks: an `MLP`'s, and every parameter that is no hyperparameter."""
    named = {hyperparameter.raw for hyperparameter in hyperparameters_of(kernel).values()}
    named -= {part.hyperparameters["weights"].raw for part in kernel.modules() if isinstance(part, MLP)}
    return sum(tensor.numel() for tensor in kernel.parameters() if tensor.requires_grad and tensor not in named)


def check_function(name: str, function: Any) -> Function:
    if not callable(function) or isinstance(function, type):
        raise InputError(f"{name} must be an nn.Module or a function of rows, not {function!r}.")
    return function


def start_function(function: Function, x: Tensor, y: Tensor) -> None:
    if isinstance(function, MLP):
        function.suggest_start(x, y)


def call_on_rows(function: Function, *rows: Tensor) -> Tensor:
    """`function` of `rows` (..., D), as float64 with at least one trailing dimension."""
    flat = tuple(argument.flatten(0, -2) for argument in rows)
    values = call(function, *flat)
    if not isinstance(values, Tensor) or values.shape[:1] != (len(flat[0]),):
        found = f"shape {tuple(values.shape)}" if isinstance(values, Tensor) else f"a {type(values).__name__}"
        raise InputError(
            f"A kernel's function must return a tensor with a row for each of {len(flat[0])}, not {found}."
        )
    return values.double().reshape(*rows[0].shape[:-1], *(values.shape[1:] or (1,)))


def check_values(
    name: str, function: Callable[[Tensor], Tensor], x: Tensor, check: Callable[[Tensor], Any] | None = None
) -> None:
    """Refuse a `function` that is not finite on the rows. Any further `check` sees its values, some at a time."""
    for rows in x.detach().flatten(0, -2).split(chunk_rows(128, x.device)):
        try:
            with torch.no_grad():
                values = function(rows)
        except (RuntimeError, IndexError) as error:
            raise InputError(f"{name} fails on rows of {x.shape[-1]} column(s): {error}") from error
        finite = values.isfinite().flatten(1).all(1)
        if not finite.all():
            raise InputError(f"{name} is not finite at x = {rows[~finite][0].tolist()}.")
        if check is not None:
            check(values)
