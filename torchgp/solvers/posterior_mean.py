"""Posterior means. They need no factor, so a saved model has them at once."""

from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import torch
from torch import Tensor

from torchgp.operators.functionals import Functionals
from torchgp.operators.low_rank import FeatureMap
from torchgp.runtime.devices import tile_size
from torchgp.runtime.memory import chunks
from torchgp.solvers.system import System


class PosteriorMean(Protocol):
    """k(·, X) A⁻¹ rhs (book, 2.25) for each column of some rhs, in a solver's own stable form."""

    def __call__(self, asked: Functionals) -> Tensor: ...

    @property
    def width(self) -> int:
        """The numbers that one functional takes."""

    def tensors(self) -> dict[str, Tensor]:
        """What `Solver.posterior_mean` makes it from. All but "centres" have a column for each of rhs."""


@runtime_checkable
class Expansion(Protocol):
    """A posterior mean that is `design(x) @ matrix` in plain tensor operations, and so can be exported."""

    @property
    def matrix(self) -> Tensor: ...

    def design(self, x: Tensor) -> Tensor: ...


@dataclass(frozen=True)
class KernelMean:
    """k(·, centres) · matrix. The centres are the training rows unless they are given."""

    system: System
    matrix: Tensor
    centres: Tensor | None = None

    def __call__(self, asked: Functionals) -> Tensor:
        system = self.system
        if self.centres is None and asked.pointwise and (asked.traced or system.in_one_tile(asked)):
            return system.cross(asked) @ self.matrix
        if self.centres is None and asked.pointwise:
            return system.against(asked).product(self.matrix)
        centres = system.x if self.centres is None else self.centres
        is_large = len(asked.x) * self.width > tile_size(system.device) ** 2
        if is_large and type(asked) is Functionals and not asked.traced:
            return system.operator.between(asked.x, centres).product(self.matrix)
        parts = map(asked.at, chunks(len(asked.x), self.width * asked.width, system.device))
        return torch.cat([part.cross(system.kernel, centres) @ self.matrix for part in parts])

    @property
    def width(self) -> int:
        return len(self.matrix)

    def tensors(self) -> dict[str, Tensor]:
        return {"weights": self.matrix} | ({} if self.centres is None else {"centres": self.centres})

    def design(self, x: Tensor) -> Tensor:
        return self.system.kernel.dense(x, self.system.x if self.centres is None else self.centres)


@dataclass(frozen=True)
class FeatureMean:
    """φ(·) · matrix (book, 2.11)."""

    features: FeatureMap
    matrix: Tensor

    def __call__(self, asked: Functionals) -> Tensor:
        return torch.cat(
            [asked.at(rows).features(self.features) @ self.matrix for rows in self.features.chunks(asked.x)]
        )

    @property
    def width(self) -> int:
        return len(self.matrix)

    def tensors(self) -> dict[str, Tensor]:
        return {"coefficients": self.matrix}

    def design(self, x: Tensor) -> Tensor:
        return self.features.features(x)
