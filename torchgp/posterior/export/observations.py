"""How the rows that a user observes become those of a group's latent problem."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgp.data.dataset import Dataset
from torchgp.outputs.base import GroupPosterior
from torchgp.outputs.coregionalized.posterior import CoregionalizedPosterior
from torchgp.outputs.shared import SharedPosterior


class LatentRows(NamedTuple):
    """The P that stand for one row: inputs (P, D), targets (P, T), and their noise variance (P,) at a scale of 1."""

    x: Tensor
    y: Tensor
    noise: Tensor


class _InUnitsOfF(NamedTuple):
    """A row's `PseudoObservations`, each (T,), for a group's outputs."""

    y: Tensor
    noise_scales: Tensor
    known_variance: Tensor


class Observations(ABC):
    """Each row of the user's stands for P latent rows, with T targets each.

    Attributes:
        places: (P, T), the column of y that each latent target comes from.
        present: (n, P), the latent rows that the training rows have, which stand in this order.
    """

    places: np.ndarray
    present: np.ndarray

    @abstractmethod
    def latent_rows(self, new: Dataset, number: Tensor) -> LatentRows:
        """For one `new` row, whose `number` (1,) is no other row's."""


def _in_units_of_f(group: GroupPosterior, new: Dataset) -> _InUnitsOfF:
    ones = new.x.new_ones(1)
    given = 0 * ones if new.known_noise_variance is None else new.known_noise_variance
    plain = replace(new, known_noise_variance=None)
    observed = [group.model.likelihood.pseudo_observations(plain.columns([output])) for output in group.outputs]
    scales = [ones if output.noise_scales is None else output.noise_scales for output in observed]
    known = [given if output.known_variance is None else given + output.known_variance for output in observed]
    return _InUnitsOfF(torch.cat([output.y[0] for output in observed]), torch.cat(scales), torch.cat(known))


class _Shared(Observations):
    def __init__(self, group: SharedPosterior, training: Dataset) -> None:
        self._group = group
        self.places = np.array([training.places(group.outputs)])
        self.present = training.present(group.outputs[0])[:, None].cpu().numpy()

    def latent_rows(self, new: Dataset, number: Tensor) -> LatentRows:
        problem = self._group.latent.problem
        y, scales, known_variance = _in_units_of_f(self._group, new)
        noise = problem.noise.at_inputs(new.x) * scales[0] + known_variance[0] / problem.scales[0].square()
        return LatentRows(new.x, y[None], noise)


class _Stacked(Observations):
    def __init__(self, group: CoregionalizedPosterior, training: Dataset) -> None:
        self._group = group
        self.places = np.arange(len(group.outputs))[:, None]
        self.present = group.stack.present.cpu().numpy()

    def latent_rows(self, new: Dataset, number: Tensor) -> LatentRows:
        stack = self._group.stack
        pairs = stack.pairs(new.x, number)
        y, scales, known_variance = _in_units_of_f(self._group, new)
        noise = self._group.latent.problem.noise.at_inputs(pairs) * scales + known_variance / stack.units.square()
        return LatentRows(pairs, (y / stack.units)[:, None], noise)


def observations_of(group: GroupPosterior, training: Dataset) -> Observations | None:
    """None for a layout whose rows cannot come and go one by one."""
    if type(group) is SharedPosterior:
        return _Shared(group, training)
    if type(group) is CoregionalizedPosterior and group.outputs == group.dataset.outputs:
        return _Stacked(group, training)
    return None
