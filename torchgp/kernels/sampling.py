"""Prior samples as functions, which can be evaluated anywhere at a cost linear in the rows.

A kernel supplies independent random functions that have mean zero and exactly its covariance, but need not be
Gaussian, such as one cosine of a random frequency. Sums and products of these have the covariance of the sum and the
product of the kernels, and an average of many is a Gaussian sample by the central limit theorem (book, 4.27).
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchgp.devices import Random, spans, tile_size

Functions = Callable[[Tensor], Tensor]
"""From rows (m, D) to the values (count, m) of `count` functions."""

_FUNCTIONS_A_GROUP = 8192


def sent(values: np.ndarray, random: Random) -> Tensor:
    return torch.from_numpy(values).to(random.device)


def weighted_features(features: Callable[[Tensor], Tensor], width: int, count: int, random: Random) -> Functions:
    """Exact samples w · φ(x), with standard normal weights."""
    weights = random.normal(count, width)
    return lambda rows: weights @ features(rows).T


def waves(frequencies: Tensor, coordinates: Callable[[Tensor], Tensor], random: Random) -> Functions:
    """√2 cos(ω · u(x) + b), for `frequencies` ω (count, D) in radians and uniform phases b (book, 4.5)."""
    phases = 2 * math.pi * random.uniform(len(frequencies), 1)
    return lambda rows: math.sqrt(2) * torch.addmm(phases, frequencies, coordinates(rows).T).cos()


def averaged(draw: Callable[[int], Functions], count: int, terms: int) -> Functions:
    """`count` samples, each the normalised sum of `terms` functions of its own from `draw`."""
    sizes = [span.stop - span.start for span in spans(count, max(1, _FUNCTIONS_A_GROUP // terms))]
    groups = [(size, draw(size * terms)) for size in sizes]

    def values(rows: Tensor) -> Tensor:
        samples = rows.new_empty(count, len(rows))
        for span in spans(len(rows), tile_size(rows.device) // 8):
            samples[:, span] = torch.cat([group(rows[span]).reshape(size, terms, -1).sum(1) for size, group in groups])
        return samples / math.sqrt(terms)

    return values
