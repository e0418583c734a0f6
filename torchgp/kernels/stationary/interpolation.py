"""Special functions at the speed of a few elementwise operations, on any device: piecewise polynomials."""

import functools

import numpy as np
import torch
from numpy.polynomial import chebyshev, polynomial
from torch import Tensor

_SAMPLES = 16
_PIECES = 32
_TERMS = 6


@functools.cache
def _refinement() -> np.ndarray:
    """The linear map from a unit interval's samples to the power coefficients of each of its pieces."""
    to_series = np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts1(_SAMPLES), _SAMPLES - 1))
    within = (chebyshev.chebpts2(_TERMS) + 1) / 2
    places = 2 * (np.arange(_PIECES)[:, None] + within) / _PIECES - 1
    values = chebyshev.chebvander(places, _SAMPLES - 1) @ to_series
    return np.linalg.solve(polynomial.polyvander(within, _TERMS - 1), values)


def sample_points(low: int, high: int) -> np.ndarray:
    """Chebyshev points, a row for each unit interval from `low` to `high`."""
    return np.arange(low, high)[:, None] + (chebyshev.chebpts1(_SAMPLES) + 1) / 2


class Table:
    """A function that is smooth on the scale of 1, to rounding, from its `samples` at `sample_points(low, high)`.

    Outside that range it is `below` or `above`. Each interval is cut into 32 quintics, so a value costs six look-ups.
    """

    def __init__(self, samples: np.ndarray, low: int, below: float, above: float) -> None:
        level = samples.mean(1, keepdims=True)
        coefficients = np.einsum("pts,is->tip", _refinement(), samples - level)
        coefficients[0] += level
        self.coefficients = np.pad(coefficients.reshape(_TERMS, -1), ((0, 0), (1, 1)))
        self.coefficients[0, [0, -1]] = below, above
        self.first = low * _PIECES - 1
        self.last = (low + len(samples)) * _PIECES
        self.copies: dict[tuple[torch.device, torch.dtype], Tensor] = {}

    def __call__(self, at: Tensor) -> Tensor:
        """The values at `at`, which is overwritten. NaN stays NaN."""
        key = at.device, at.dtype
        if key not in self.copies:
            self.copies[key] = torch.from_numpy(self.coefficients).to(*key)
        within = at.contiguous().mul_(_PIECES).clamp_(self.first, self.last)
        scratch = within.floor().nan_to_num_(self.first)
        within -= scratch
        pieces = scratch.int().sub_(self.first).view(-1)
        values = torch.empty_like(within)
        *lower, highest = self.copies[key]
        torch.index_select(highest, 0, pieces, out=values.view(-1))
        for coefficients in reversed(lower):
            torch.index_select(coefficients, 0, pieces, out=scratch.view(-1))
            torch.addcmul(scratch, values, within, out=values)
        return values
