"""Autograd for work whose graph is too large to keep, and refusals where a derivative would be wrong."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchgp.errors import InputError
from torchgp.runtime.context import ContextFunction

Function = Callable[..., tuple[Tensor, ...]]
Guard = Callable[[Callable[[], Any]], Any]


@dataclass(frozen=True)
class _Plan:
    guard: Guard
    spans: Callable[[], list[slice]] | None = None


def is_followed(x: Tensor) -> bool:
    """Whether autograd is recording what is done with `x`, in reverse or in forward mode."""
    return (x.requires_grad and torch.is_grad_enabled()) or forward_ad.unpack_dual(x).tangent is not None


def is_plainly_followed(x: Tensor) -> bool:
    """Whether reverse mode alone follows `x`, outside any transform of `torch.func`."""
    return is_followed(x) and forward_ad.unpack_dual(x).tangent is None and torch.func.debug_unwrap(x) is x


def recomputed(
    function: Function, x: Tensor, guard: Guard, spans: Callable[[], list[slice]] | None = None
) -> tuple[Tensor, ...]:
    """`function(x)`, worked out with autograd off, and again with it on for each derivative.

    So the values are those of a plain call, and no graph is kept. If the function maps rows to rows, the graph is built
    for one of the `spans` of rows at a time. It serves derivatives of any order, and `torch.func`.
    Each derivative's work is run by the `guard`.
    """
    return _Recomputed.apply(function, _Plan(guard, spans), x)


def traced_gradients(
    results: Sequence[Tensor], leaves: Sequence[Tensor], weights: Sequence[Tensor]
) -> tuple[Tensor | None, ...]:
    """For a backward pass that will be differentiated again: the gradient for each leaf that requires one."""
    pairs = [pair for pair in zip(results, weights, strict=True) if pair[0].requires_grad]
    if not pairs:
        return (None,) * len(leaves)
    wanted = [leaf for leaf in leaves if leaf.requires_grad]
    results, weights = zip(*pairs, strict=True)
    parts = iter(torch.autograd.grad(results, wanted, weights, create_graph=True, allow_unused=True))
    return tuple(next(parts) if leaf.requires_grad else None for leaf in leaves)


def _pulled_back(function: Function, count: int) -> Function:
    """From `count` inputs of `function`, and then weights on its results, to the gradient for each input."""

    def pull(*arguments: Tensor) -> tuple[Tensor, ...]:
        keep_graph = torch.is_grad_enabled()
        with torch.enable_grad():
            inputs = [x if keep_graph and x.requires_grad else x.detach().requires_grad_() for x in arguments[:count]]
            pairs = [pair for pair in zip(function(*inputs), arguments[count:], strict=True) if pair[0].requires_grad]
            if not pairs:
                return tuple(map(torch.zeros_like, inputs))
            results, weights = zip(*pairs, strict=True)
            return torch.autograd.grad(results, inputs, weights, create_graph=keep_graph, materialize_grads=True)

    return pull


class _Recomputed(ContextFunction):
    @staticmethod
    def forward(function: Function, plan: _Plan, *inputs: Tensor) -> tuple[Tensor, ...]:
        return tuple(result.clone() for result in function(*(x.detach() if x.requires_grad else x for x in inputs)))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.function, ctx.plan, *tensors = inputs
        ctx.shapes = [result.shape for result in output]
        ctx.save_for_backward(*tensors)
        ctx.save_for_forward(*tensors)

    @staticmethod
    def _by_spans(ctx: Any, function: Function, *arguments: Tensor) -> tuple[Tensor, ...]:
        def guarded(*some: Tensor) -> tuple[Tensor, ...]:
            return ctx.plan.guard(lambda: function(*some))

        whole = _Plan(ctx.plan.guard)
        spans = [] if ctx.plan.spans is None else ctx.plan.spans()
        if len(spans) < 2:
            return _Recomputed.apply(guarded, whole, *arguments)
        parts = [_Recomputed.apply(guarded, whole, *(argument[span] for argument in arguments)) for span in spans]
        return tuple(map(torch.cat, zip(*parts, strict=True)))

    @staticmethod
    def backward(ctx: Any, *weights: Tensor) -> tuple[Tensor | None, ...]:
        inputs = ctx.saved_tensors
        return None, None, *_Recomputed._by_spans(ctx, _pulled_back(ctx.function, len(inputs)), *inputs, *weights)

    @staticmethod
    def jvp(ctx: Any, _function: None, _plan: None, *tangents: Tensor) -> tuple[Tensor, ...]:
        """The pull-back is linear in its weights, so its own pull-back in them pushes tangents forward."""
        inputs = ctx.saved_tensors
        count = len(tangents)
        zeros = [inputs[0].new_zeros(shape) for shape in ctx.shapes]
        twice = _pulled_back(_pulled_back(ctx.function, count), count + len(zeros))
        return _Recomputed._by_spans(ctx, twice, *inputs, *zeros, *tangents)[count:]

    @staticmethod
    def vmap(info: Any, dimensions: tuple[int | None, ...], *arguments: Any) -> tuple[tuple[Tensor, ...], Any]:
        def arguments_at(place: int) -> Iterator[Any]:
            return (a if at is None else a.select(at, place) for a, at in zip(arguments, dimensions, strict=True))

        results = [_Recomputed.apply(*arguments_at(place)) for place in range(info.batch_size)]
        return tuple(map(torch.stack, zip(*results, strict=True))), (0,) * len(results[0])


def without_derivative(value: Tensor, inputs: Iterable[Tensor], message: str) -> Tensor:
    """`value`, which depends on `inputs` in a way that autograd does not know: differentiating it raises `message`."""
    followed = [tensor for tensor in inputs if tensor.requires_grad]
    return _Refusal.apply(message, value.detach(), *followed) if followed and torch.is_grad_enabled() else value


def first_order_only(
    gradients: Iterable[Tensor | None], inputs: Sequence[Tensor], what: str
) -> tuple[Tensor | None, ...]:
    """For a backward pass. `once_differentiable` would take the second derivative in `inputs` for zero, silently."""
    message = f"{what} has no second derivatives."
    return tuple(None if part is None else without_derivative(part, inputs, message) for part in gradients)


class _Refusal(ContextFunction):
    @staticmethod
    def forward(ctx: Any, message: str, value: Tensor, *inputs: Tensor) -> Tensor:
        ctx.message = message
        return value.clone()

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> None:
        raise InputError(ctx.message)
