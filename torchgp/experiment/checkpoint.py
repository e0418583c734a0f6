"""The state of a member that is in training, from which an interrupted run goes on."""

import contextlib
from dataclasses import dataclass
from pathlib import Path

import torch
from safetensors import SafetensorError
from safetensors.torch import load, save
from torch import Tensor

from torchgp.runtime.ranks import Ranks
from torchgp.storage.atomic import replacing


@dataclass(frozen=True)
class Checkpoint:
    path: Path
    ranks: Ranks
    device: torch.device

    def save_training(self, state: dict[str, Tensor]) -> None:
        tensors = {name: tensor.detach().cpu().contiguous().clone() for name, tensor in state.items()}
        with replacing(self.path) as partial:
            partial.write_bytes(save(tensors))

    def load_training(self) -> dict[str, Tensor] | None:
        """Ranks must make the same calls, so none resumes unless all of them can read the file."""
        found = None
        with contextlib.suppress(OSError, ValueError, SafetensorError):
            found = load(self.path.read_bytes())
        return found if self.ranks.least(found is not None, self.device) else None
