"""Calling a user's function or module safely, and checking that autograd sees all that it does."""

import itertools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchgp.errors import InputError
from torchgp.hyperparameter import Hyperparameter
from torchgp.parameters import Parametrized, with_tensors
from torchgp.runtime.devices import ordinary_tensors
from torchgp.runtime.randomness import Random

_STEPS = tuple(10.0**-power for power in range(2, 9))


def is_built_in(kind: type) -> bool:
    return kind.__module__.startswith("torchgp.")


def holds_user_code(module: nn.Module) -> bool:
    parts = (part for part in module.modules() if not isinstance(part, nn.ModuleList | nn.ModuleDict))
    return any(not is_built_in(type(part)) or any(map(callable, vars(part).values())) for part in parts)


def call(function: Callable[..., Any], *rows: Tensor) -> Any:
    """`function` of copies of the rows, since it may work in place.

    A module runs in float64 and in evaluation mode, so that a row's value depends neither on chance nor on the other
    rows. A copy takes that form, as other threads may be using the module itself.
    """
    if isinstance(function, nn.Module):
        tensors = itertools.chain(function.parameters(), function.buffers())
        cast = {each: each.double() if each.is_floating_point() else each for each in tensors}
        modeless = Parametrized | Hyperparameter | nn.ModuleDict
        training = any(part.training and not isinstance(part, modeless) for part in function.modules())
        if training or any(own is not double for own, double in cast.items()):
            function = with_tensors(function, cast)
    return function(*(each.clone() for each in rows))


def slope_is_right(function: Callable[[], Tensor], leaf: Tensor, direction: Tensor, tolerance: float) -> bool:
    """Whether autograd's derivative of `function` along a `direction` of `leaf` matches a finite difference.

    Differences are central, or one-sided for a value that lies on a bound or a kink. `leaf` is moved, and moved back.
    """
    with torch.enable_grad():
        values = function()
        weights, gradient = Random(0, leaf.device).normal(*values.shape), torch.zeros_like(leaf)
        if values.requires_grad:
            (gradient,) = torch.autograd.grad((values * weights).sum(), leaf, materialize_grads=True)
    start, rounding = leaf.detach().clone(), 1e-15 * (values.detach() * weights).abs().sum()

    @torch.no_grad()
    def total(at: Tensor) -> Tensor:
        leaf.copy_(at)
        value = (function() * weights).sum()
        leaf.copy_(start)
        return value

    for (back, forth), step in itertools.product(((1, 1), (0, 1), (1, 0)), _STEPS):
        low, high = start - back * step * direction, start + forth * step * direction
        change, predicted = total(high) - total(low), (gradient * (high - low)).sum()
        # A step that changes next to nothing proves nothing, unless it is the longest.
        telling = step == _STEPS[0] or change.abs() > 100 * rounding or predicted.abs() > 100 * rounding
        if telling and (change - predicted).abs() <= tolerance * change.abs() + rounding:
            return True
    return False


@ordinary_tensors()
def require_slope_in_x(function: Callable[[Tensor], Tensor], x: Tensor, label: str) -> None:
    """Refuse a function of rows that autograd cannot follow. It is tried between rows of `x`, at several spacings."""
    random = Random(0, x.device)
    first, second = (x.detach()[random.subset(len(x), 4)] for _ in range(2))
    rows = torch.cat([first.lerp(second.roll(1, 0), 0.37 + shift) for shift in (0, 1e-3, 3e-2)])
    try:
        with torch.no_grad():
            if not function(rows).isfinite().all():
                return
    except (ValueError, LookupError):  # It takes only certain values, such as the codes of categories.
        return
    size = rows.std(0).where(rows.std(0) > 0, 1.0)
    try:
        right = slope_is_right(lambda: function(rows), rows.requires_grad_(), size * random.normal(*rows.shape), 0.02)
    except torch.OutOfMemoryError:
        raise
    except RuntimeError:  # It ran without autograd.
        right = False
    if not right:
        raise InputError(
            f"{label} is computed outside torch, at least in part, so autograd misses its slope in x. Write it with "
            "torch, without detach, item or NumPy."
        )
