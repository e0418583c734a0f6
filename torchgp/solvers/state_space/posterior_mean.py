"""Means in a time that does not grow with the training rows."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchgp.operators.functionals import Functionals
from torchgp.runtime.memory import chunks
from torchgp.solvers.posterior_mean import KernelMean
from torchgp.solvers.state_space.chain import Chain

_PASSES = "earlier_sums", "later_sums"


@dataclass(frozen=True)
class StateSpaceMean(KernelMean):
    """k(·, X) · matrix, from running sums over the rows on either side."""

    chain: Chain = field(kw_only=True)

    @cached_property
    def _weights(self) -> np.ndarray:
        return self.chain.arrange(self.matrix)

    @cached_property
    def _marks(self) -> list[np.ndarray]:
        return self._sums([np.empty((0, 0, 0))] * 2, self.chain.marked)

    def _sums(self, marks: list[np.ndarray], wanted: np.ndarray) -> list[np.ndarray]:
        chain = self.chain
        sums = list(np.empty((2, len(wanted), len(self._weights), chain.form.size)))
        for name, ends, kept, out in zip(_PASSES, (chain.q, chain.p), marks, sums, strict=True):
            chain.run(name, ends, self._weights, kept, wanted, out)
        return sums

    def _at(self, asked: Functionals) -> Tensor:
        links = self.chain.links(asked)
        earlier, later = (self.chain.sent(sums)[links.places] for sums in self._sums(self._marks, links.wanted))
        return (earlier * links.before[:, None] + later * links.after[:, None]).sum(2)

    def __call__(self, asked: Functionals) -> Tensor:
        spans = chunks(len(asked.x), self.width * asked.width, self.system.device)
        return torch.cat([self._at(asked.at(rows)) for rows in spans])

    @property
    def width(self) -> int:
        return 4 * self.chain.form.size * self.matrix.shape[1] + 4 * len(self.chain.entries)
