"""Draws that are kept between two ends, and keep their mean and variance. Cutting them off alone would change both."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchgp.posterior.root_finding import root_between
from torchgp.runtime.memory import chunks

# A variance that needs more than this stretch is out of reach.
_GREATEST_STRETCH = 16.0
_TINY = 1e-100


def within_ends(draws: Tensor, mean: Tensor, atoms: Tensor, chances: Tensor, ends: tuple[float, float]) -> Tensor:
    """The draws, shifted, stretched and clamped so that they have this `mean` and their own variance.

    Where no stretch reaches that variance, they are only clamped, which keeps their quantiles. Autograd follows it.

    Args:
        draws: (count, ...).
        mean: (...), between the ends.
        atoms: (..., A), values that stand for the draws' distribution, with these `chances` (A,).
    """
    means = mean.flatten()
    centre = atoms @ chances
    atoms = (atoms - centre[..., None]).flatten(0, -2)
    locations = []
    stretches = []
    for rows in chunks(len(means), len(chances), mean.device):
        variable = _Clamped(means[rows], atoms[rows], chances, ends)
        stretch = variable.stretch()
        locations.append(variable.location(stretch))
        stretches.append(stretch)
    stretch = torch.cat(stretches).view_as(mean)
    moved = torch.cat(locations).view_as(mean) + stretch * (draws - centre)
    return moved.where(stretch < _GREATEST_STRETCH, draws).clamp(*ends)


@dataclass(frozen=True, eq=False)
class _Clamped:
    """clamp(location + stretch · atoms) at each of m rows, which is to have the `mean` and the atoms' variance."""

    mean: Tensor
    atoms: Tensor
    chances: Tensor
    ends: tuple[float, float]

    @property
    def _variance(self) -> Tensor:
        return self.atoms.square() @ self.chances

    def _errors(self, location: Tensor, stretch: Tensor) -> Tensor:
        return (location[:, None] + stretch[:, None] * self.atoms).clamp(*self.ends) - self.mean[:, None]

    def location(self, stretch: Tensor) -> Tensor:
        """At which the mean is right. By Scarf's bound it is within variance / (4 · room to an end) of the mean."""
        lowest, highest = self.ends
        with torch.no_grad():
            room_below = (self.mean - lowest).clamp(min=_TINY)
            room_above = (highest - self.mean).clamp(min=_TINY)
            variance = stretch.square() * self._variance
            unit = room_below.minimum(room_above).minimum(variance.sqrt() + _TINY)
            low = self.mean - variance / (4 * room_below)
            high = self.mean + variance / (4 * room_above)
        return root_between(lambda location: self._errors(location, stretch) @ self.chances / unit, low, high)

    def stretch(self) -> Tensor:
        """At which the variance is right too. Clamping never adds variance, so it is at least 1."""
        wanted = self._variance + _TINY

        def excess(stretch: Tensor) -> Tensor:
            variance = self._errors(self.location(stretch), stretch).square() @ self.chances
            return (variance + _TINY) / wanted - 1

        ones = torch.ones_like(self.mean)
        stretch = root_between(excess, ones, _GREATEST_STRETCH * ones)
        return stretch.where(stretch < _GREATEST_STRETCH, _GREATEST_STRETCH)
