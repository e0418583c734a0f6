"""Random numbers that never touch a global generator."""

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchgp.errors import InputError


class Random:
    """A private random stream. It draws on the host, so that one seed gives the same numbers on every device."""

    def __init__(self, seed: int | None, device: torch.device) -> None:
        if seed is not None and (not isinstance(seed, int | np.integer) or seed < 0):
            raise InputError(f"seed must be a whole number of at least 0, not {seed!r}.")
        self.host = np.random.default_rng(seed)
        self.device = device

    def send(self, values: np.ndarray) -> Tensor:
        """Numbers from the host, on the stream's device."""
        return torch.from_numpy(values).to(self.device)

    def normal(self, *shape: int) -> Tensor:
        return self.send(self.host.standard_normal(shape))

    def uniform(self, *shape: int) -> Tensor:
        return self.send(self.host.random(shape))

    def signs(self, *shape: int) -> Tensor:
        return self.send(self.host.integers(2, size=shape) * 2.0 - 1)

    def subset(self, count: int, size: int) -> Tensor:
        """At most `size` of the indices below `count`, without repeats, in random order."""
        return self.send(self.host.choice(count, min(size, count), replace=False))

    def shares(self, count: int) -> np.ndarray:
        """Probabilities of being exceeded, in (0, 1], from which a long-tailed variable is drawn by inversion."""
        return 1 - self.host.random(count)

    def in_any_direction(self, lengths: np.ndarray, dimensions: int) -> Tensor:
        directions = torch.nn.functional.normalize(self.normal(len(lengths), dimensions), dim=1)
        return directions * self.send(lengths)[:, None]

    def normal_rows(self, count: int, dimensions: int) -> Tensor:
        """Standard normal vectors, with lengths drawn from `shares`."""
        return self.in_any_direction(np.sqrt(2 * special.gammainccinv(dimensions / 2, self.shares(count))), dimensions)
