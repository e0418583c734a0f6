"""Prior samples as functions, which can be evaluated anywhere at a cost linear in the rows.

A kernel supplies independent random functions that have mean zero and exactly its covariance, but need not be
Gaussian, such as one cosine of a random frequency. Sums and products of these have the covariance of the sum and the
product of the kernels, and an average of many is a Gaussian sample by the central limit theorem (book, 4.27).
"""

import functools
import math
from collections.abc import Callable

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchgp.runtime.devices import CPU
from torchgp.runtime.memory import chunk_rows, chunks, spans
from torchgp.runtime.randomness import Random

Functions = Callable[[Tensor], Tensor]
"""From rows (m, D) to the values (count, m) of `count` functions."""

_DEPTH = 30.0
_ROWS_A_PASS = 128
_HIGHEST_TABULATED = 400.0
_NODES = 512


class Tails(Random):
    """A stream for `count` functions that draws rare values often, and weights that keep the covariance exact.

    Given nearly noise-free data, what is left of the variance lies in frequencies that a plain draw seldom meets.
    """

    def __init__(self, random: Random, count: int) -> None:
        self.host = random.host
        self.device = random.device
        self.densities = np.ones(count)

    def shares(self, count: int) -> np.ndarray:
        """For each function, a probability of being exceeded: uniform for half of them, log-uniform for the rest."""
        drawn = 1 - self.host.random(count)
        plain = self.host.random(count) < 0.5
        shares = np.where(plain, drawn, np.exp(-_DEPTH * drawn))
        self.densities *= 0.5 + 0.5 * (shares >= math.exp(-_DEPTH)) / (_DEPTH * shares)
        return shares

    def weights(self) -> Tensor:
        return self.send(self.densities**-0.5)[:, None]


def joined(operation: Callable[[Tensor, Tensor], Tensor], functions: list[Functions]) -> Functions:
    return lambda rows: functools.reduce(operation, (function(rows) for function in functions))


def weighted_features(features: Callable[[Tensor], Tensor], width: int, count: int, random: Random) -> Functions:
    """Exact samples w · φ(x), with standard normal weights."""
    weights = random.normal(count, width)
    return lambda rows: weights @ features(rows).T


def waves(
    frequencies: Tensor, coordinates: Callable[[Tensor], Tensor], random: Random, heights: Tensor | float = 1.0
) -> Functions:
    """√2 cos(ω · u(x) + b), for `frequencies` ω (count, D) in radians and uniform phases b (book, 4.5)."""
    phases = random.uniform(len(frequencies), 1)
    cycles = frequencies / (2 * math.pi)
    amplitudes = math.sqrt(2) * heights

    def values(rows: Tensor) -> Tensor:
        # Whole turns are dropped, since the cosine of an angle from a spectrum's far tail is three times as slow.
        turns = torch.addmm(phases, cycles, coordinates(rows).T).frac_()
        return turns.mul_(2 * math.pi).cos_().mul_(amplitudes)

    return values


def centred_waves(
    frequencies: Tensor,
    coordinates: Callable[[Tensor], Tensor],
    x: Tensor,
    random: Random,
    heights: Tensor | float = 1.0,
) -> Functions:
    """`waves` of the rows less the mean of `x`, so that a large offset costs no digits."""
    origin = x.detach().mean(0)
    return waves(frequencies, lambda rows: coordinates(rows - origin), random, heights)


def compact_frequencies(profile: Callable[[Tensor], Tensor], count: int, dimensions: int, random: Random) -> Tensor:
    """Draws from the spectrum of a profile of r² that is 0 from 1 on, by inverting the distribution of |ω|."""
    r, lengths, kernel_to_shares = _radial_transform(dimensions)
    shares = kernel_to_shares @ profile(random.send(r**2)).detach().cpu().numpy()
    beyond = np.minimum.accumulate(1 - shares).clip(1e-15)
    # Past the table the tail is a power law, since the profile is a polynomial in r near 0.
    power = max(1.0, math.log2(np.interp(lengths[-1] / 2, lengths, beyond) / beyond[-1]))
    drawn = random.shares(count)
    sizes = np.interp(-drawn, -beyond, lengths) * np.maximum(1, beyond[-1] / drawn) ** (1 / power)
    return random.in_any_direction(sizes, dimensions)


@functools.lru_cache(maxsize=4)
def _radial_transform(dimensions: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes r, lengths w, and the matrix from k(r) to P(|ω| ≤ w): 4.8 integrated over a ball."""
    nodes, weights = special.roots_sh_legendre(_NODES)
    lengths = _HIGHEST_TABULATED * np.linspace(0, 1, 1001) ** 2
    half = dimensions / 2
    phases = lengths[:, None] * nodes
    return nodes, lengths, 2 * (phases / 2) ** half * special.jv(half, phases) * weights / (nodes * math.gamma(half))


def averaged(draw: Callable[[int], Functions], count: int, terms: int) -> Functions:
    """`count` samples, each the normalised sum of `terms` functions of its own from `draw`."""
    # Groups are sized for the host, so that a seed gives the same samples on any device.
    sizes = [span.stop - span.start for span in spans(count, chunk_rows(_ROWS_A_PASS * terms, CPU))]
    groups = [(size, draw(size * terms)) for size in sizes]

    def values(rows: Tensor) -> Tensor:
        samples = rows.new_empty(count, len(rows))
        for span in chunks(len(rows), 2 * max(sizes, default=1) * terms, rows.device):
            samples[:, span] = torch.cat([group(rows[span]).reshape(size, terms, -1).sum(1) for size, group in groups])
        return samples / math.sqrt(terms)

    return values
