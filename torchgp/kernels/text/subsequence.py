"""A kernel on strings that matches characters in order, with gaps between them."""

from typing import Any, NamedTuple

import numpy as np

from torchgp.errors import MemoryLimitError
from torchgp.hyperparameter import Value
from torchgp.inputs import PADDING, check_count
from torchgp.kernels.text.counting import COMPLEX_STEP, Features, Matches, TextKernel, extended, ranges, tally
from torchgp.runtime.devices import CPU
from torchgp.runtime.memory import format_bytes, memory_budget

_BYTES_A_NODE = 200


class _Level(NamedTuple):
    """The distinct subsequences of one length in each string, sorted by their last letter."""

    letters: np.ndarray
    parents: np.ndarray
    features: np.ndarray


class Subsequence(TextKernel):
    """k = variance · Σ_u φ_u(x) φ_u(x') over all u of length `k` (book, section 4.4.1; the kernel of Lodhi et al.).

    φ_u(x) adds decay^span over the ways in which u occurs in x in order, where span counts the characters from the
    first to the last. The cost is linear in a string's length, and grows as its distinct characters to the power k.

    Args:
        decay: Above 0 and at most 1; it trains, and unset it is 0.5.
    """

    def __init__(self, k: int = 3, *, decay: Value = None, **options: Any) -> None:
        super().__init__(**options)
        check_count("k", k)
        self.k = int(k)
        self.declare_decay(decay)

    def matches(self, codes: np.ndarray) -> Matches:
        # A letter is a character of one string, so each string has a trie of its own.
        strings, places = np.nonzero(codes != PADDING)
        letters = np.full(codes.shape, -1)
        letters[strings, places] = extended(strings, codes[strings, places])
        owners, symbols = np.zeros((2, letters.max() + 1), dtype=np.int64)
        owners[letters[strings, places]] = strings
        symbols[letters[strings, places]] = codes[strings, places]
        levels = _tries(letters, owners, symbols, self.k)
        totals = _scan(letters, levels, complex(self.decay.item(), COMPLEX_STEP))
        place = owners[levels[-1].letters], levels[-1].features, len(codes)
        return Features(tally(*place, totals.real), slopes=tally(*place, totals.imag / COMPLEX_STEP))


def _tries(letters: np.ndarray, owners: np.ndarray, symbols: np.ndarray, depth: int) -> list[_Level]:
    count, width = letters.shape
    strings, places = np.nonzero(letters >= 0)
    occurrences = np.append(np.sort(letters[strings, places] * width + places), len(owners) * width)
    alphabets = np.searchsorted(owners, np.arange(count + 1))
    strings = np.arange(count)
    ends = np.full(count, -1)
    features = np.zeros(count, dtype=np.int64)
    levels = []
    for _ in range(depth):
        sizes = np.diff(alphabets)[strings]
        if sizes.sum() > 2**20 and _BYTES_A_NODE * sizes.sum() > memory_budget(CPU):
            raise MemoryLimitError(
                f"The subsequences of length {depth} in these strings need over "
                f"{format_bytes(_BYTES_A_NODE * sizes.sum())}. Use a smaller k, or Substring."
            )
        parents = np.repeat(np.arange(len(strings)), sizes)
        added = ranges(alphabets[strings], sizes)
        following = occurrences[np.searchsorted(occurrences, added * width + ends[parents] + 1)]
        found = np.flatnonzero(following // width == added)
        found = found[np.argsort(added[found], kind="stable")]
        parents = parents[found]
        added = added[found]
        ends = following[found] % width
        strings = owners[added]
        features = extended(features[parents], symbols[added])
        levels.append(_Level(added, parents, features))
    return levels


def _scan(letters: np.ndarray, levels: list[_Level], decay: complex) -> np.ndarray:
    """φ for the last level, from one pass along all the strings at once. A sum decays only when it is next read."""
    powers = np.cumprod(np.append(1, np.full(letters.shape[1], decay)))
    sums = [np.zeros(len(level.letters), complex) for level in levels]
    times = [np.zeros(len(level.letters), int) for level in levels]
    bounds = [np.searchsorted(level.letters, np.arange(letters.max() + 2)) for level in levels]
    for place, column in enumerate(letters.T):
        read = column[column >= 0]
        for depth in reversed(range(len(levels))):
            nodes = ranges(bounds[depth][read], bounds[depth][read + 1] - bounds[depth][read])
            parents = levels[depth].parents[nodes]
            arriving = sums[depth - 1][parents] * powers[place - times[depth - 1][parents]] if depth else decay
            if depth < len(levels) - 1:
                sums[depth][nodes] *= powers[place - times[depth][nodes]]
                times[depth][nodes] = place
            sums[depth][nodes] += arriving
    return sums[-1]
