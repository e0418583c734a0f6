"""Named tensors, in sections that share a prefix."""

from torch import Tensor

Tensors = dict[str, Tensor]


def under(prefix: str, tensors: Tensors) -> Tensors:
    """Those whose names start with `prefix` and a dot, without it."""
    return {name.removeprefix(f"{prefix}."): one for name, one in tensors.items() if name.startswith(f"{prefix}.")}
