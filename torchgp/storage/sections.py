"""Named tensors, in sections that share a prefix."""

from torch import Tensor

Tensors = dict[str, Tensor]


def under(prefix: str, tensors: Tensors) -> Tensors:
    """Those whose names start with `prefix` and a dot, without it."""
    start = f"{prefix}."
    return {name.removeprefix(start): tensor for name, tensor in tensors.items() if name.startswith(start)}
