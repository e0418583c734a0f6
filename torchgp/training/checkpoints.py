"""The state of a training, as named tensors that the user stores and gives back."""

import copy
from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from torchgp.runtime.devices import CPU
from torchgp.storage.sections import under

Checkpoint = Callable[[dict[str, Tensor]], None]
_FORMAT = 3


class Checkpoints:
    """`state` starts as what is resumed, and goes to the user's `callback` whenever it is saved.

    Attributes:
        old: Whether it is of format 1 or 2. Those hold each point relative to its start, but not the start. So the
            training takes the very steps that it took then, which lead to the same starts in the same order.
    """

    def __init__(self, callback: Checkpoint | None = None, resume: Mapping[str, Tensor] | None = None) -> None:
        self.callback = callback
        self.state = dict(resume or {"format": torch.tensor(_FORMAT, device=CPU)})
        self.old = "format" not in self.state

    def save(self, tensors: Mapping[str, Tensor]) -> None:
        """Add these to the state, or replace those of their names."""
        if self.callback is not None:
            self.state.update(tensors)
            self.callback(dict(self.state))

    def drop(self, name: str) -> None:
        """Take the section of this name out of the state."""
        self.state = {key: tensor for key, tensor in self.state.items() if not key.startswith(f"{name}.")}

    def section(self, name: str) -> "Checkpoints":
        """The part of the state that belongs to one of several trainings."""

        def save_section(tensors: dict[str, Tensor]) -> None:
            self.drop(name)
            self.save({f"{name}.{key}": tensor for key, tensor in tensors.items()})

        section = copy.copy(self)
        section.callback = None if self.callback is None else save_section
        section.state = under(name, self.state)
        return section
