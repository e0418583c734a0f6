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
_TINY_STEPS = (3e-11, 1e-11, 3e-12, 1e-12)
_SIDES = ((1, 1), (0, 1), (1, 0))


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
        cast = {tensor: tensor.double() if tensor.is_floating_point() else tensor for tensor in tensors}
        modeless = Parametrized | Hyperparameter | nn.ModuleDict
        training = any(part.training and not isinstance(part, modeless) for part in function.modules())
        if training or any(original is not double for original, double in cast.items()):
            function = with_tensors(function, cast)
    return function(*(tensor.clone() for tensor in rows))


def slope_is_right(function: Callable[[], Tensor], leaf: Tensor, direction: Tensor, tolerance: float) -> bool:
    """Whether autograd's derivative of `function` along a `direction` of `leaf` matches a finite difference.

    Differences are central, or one-sided for a value that lies on a bound or a kink. `leaf` is moved, and moved back.
    """
    with torch.enable_grad():
        values = function()
        weights = Random(0, leaf.device).normal(*values.shape)
        gradient = torch.zeros_like(leaf)
        if values.requires_grad:
            (gradient,) = torch.autograd.grad((values * weights).sum(), leaf, materialize_grads=True)
    start = leaf.detach().clone()
    scale = (values.detach() * weights).abs().sum()
    rounding = 1e-15 * scale

    @torch.no_grad()
    def total(at: Tensor) -> Tensor:
        leaf.copy_(at)
        value = (function() * weights).sum()
        leaf.copy_(start)
        return value

    def compare(back: float, forth: float) -> tuple[Tensor, Tensor]:
        """The size of the change over a step, and how far autograd's is from it."""
        low = start - back * direction
        high = start + forth * direction
        change = total(high) - total(low)
        return change.abs(), (change - (gradient * (high - low)).sum()).abs()

    tried = []
    for (back, forth), step in itertools.product(_SIDES, _STEPS):
        change, error = compare(back * step, forth * step)
        if change > 100 * rounding and error <= tolerance * change + rounding:
            return True
        tried.append(torch.stack([change, error]))
    # Where terms cancel, as in |a|² + |b|² − 2 a · b, rounding is far above the last digit. Tiny steps show how far.
    noise = rounding + 4 * torch.stack([compare(step, step)[1] for step in _TINY_STEPS]).nan_to_num(0.0, 0.0).max()
    changes, errors = torch.stack(tried).view(len(_SIDES), len(_STEPS), 2).unbind(2)
    agrees = errors <= tolerance * changes + noise
    # Autograd rounds too, which shows as a faint slope where the function has next to none.
    faint = (errors > 10 * changes) & (errors <= 1e-4 * scale * errors.new_tensor(_STEPS))
    # A step that changes next to nothing proves nothing, unless no step on that side changes more.
    return bool((agrees & (changes > 10 * noise)).any() or ((errors <= 20 * noise) | faint).all(1).any())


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

    def is_right(at: Tensor) -> bool:
        try:
            return slope_is_right(lambda: function(at), at.requires_grad_(), size * random.normal(*at.shape), 0.02)
        except torch.OutOfMemoryError:
            raise
        except (RuntimeError, ValueError, LookupError):  # It ran without autograd, or left its domain.
            return False

    # Between two rows of one category lies that category's code, where the function may jump.
    if not (is_right(rows.clone()) or is_right(rows + 0.0137 * size)):
        raise InputError(
            f"{label} is computed outside torch, at least in part, so autograd misses its slope in x. Write it with "
            "torch, without detach, item or NumPy."
        )
