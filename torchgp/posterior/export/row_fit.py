"""A new row's pseudo-observation, where the likelihood is not Gaussian.

It is fitted against the posterior of f at that row, and then stays as it is, like those of the rows before it. That
is assumed density filtering. `Posterior.update` fits them all again.
"""

import math

import numpy as np
import torch

from torchgp.data.dataset import Dataset
from torchgp.gaussian.moments import Moments
from torchgp.likelihoods.base import Damping, Variational
from torchgp.outputs.base import GroupPosterior
from torchgp.serving.windows import Window

FITTED = 3
"""The numbers that a fit gives: the target, its noise variance at a scale of 1, and its weight in the average."""
_MOST_PASSES = 30
_TOLERANCE = 1e-3


class RowFit:
    """For a group of one output."""

    def __init__(self, group: GroupPosterior, variational: Variational) -> None:
        self._group = group
        self._variational = variational
        typical = group.latent.problem.noise.at_rows().median(0).indices[None]
        self._start = {name: group.dataset.row_data[name][typical] for name in variational.row_parameters}
        self._squared_scale = group.latent.problem.scales.square().item()

    @torch.no_grad()
    def __call__(self, window: Window, x: np.ndarray, y: float, known_variance: float) -> list[float]:
        """For the latent row `x` (1, D). A gap gives NaN."""
        if math.isnan(y):
            return [math.nan] * FITTED
        group = self._group
        tensor = group.dataset.y.new_tensor
        answer = window.ask(x, with_variance=True)
        cavity = Moments(tensor(answer.mean + window.centres), self._squared_scale * tensor(answer.variance)[:, None])
        known = None if group.dataset.known_noise_variance is None else tensor([known_variance])
        row = Dataset(tensor(x), tensor([[y]]), known, group.outputs, row_data=self._start)
        noise = group.latent.problem.noise.at_inputs(row.x)
        for _ in range(_MOST_PASSES):
            before = row
            row = self._variational.refine(before, cavity, self._squared_scale * noise, Damping())
            if self._variational.movement(before, row).max() < _TOLERANCE:
                break
        observed = group.model.likelihood.pseudo_observations(row)
        if observed.noise_scales is not None:
            noise = noise * observed.noise_scales
        if observed.known_variance is not None:
            noise = noise + observed.known_variance / self._squared_scale
        return [observed.y.item(), noise.item(), 1.0 if observed.weights is None else observed.weights.item()]
