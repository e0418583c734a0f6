"""Kernels that count what two strings have in common (book, section 4.4.1). Their rows are plain `str`."""

import itertools
import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchgp.errors import InputError
from torchgp.hyperparameter import Value
from torchgp.inputs import PADDING, check_count, check_positive, decode_text
from torchgp.kernels.text.counting import (
    Features,
    Matches,
    TextKernel,
    catalogued,
    extended,
    numbered,
    substrings,
    tally,
)

_MOST_MASKS = 2000


class BagOfCharacters(TextKernel):
    """k = variance · Σ_c n_c(x) n_c(x'), where n_c counts the character c."""

    def matches(self, codes: np.ndarray) -> Matches:
        return Features(_counts(codes, 1))


class Spectrum(TextKernel):
    """k = variance · Σ_s n_s(x) n_s(x'), where n_s counts the substring s, over all s of length `k`."""

    def __init__(self, k: int = 3, **options: Any) -> None:
        super().__init__(**options)
        check_count("k", k)
        self.k = int(k)

    def matches(self, codes: np.ndarray) -> Matches:
        return Features(_counts(codes, self.k))


def _counts(codes: np.ndarray, length: int) -> sparse.csr_array:
    strings, windows = substrings(codes, length)
    return tally(strings, numbered(windows), len(codes))


class BagOfWords(TextKernel):
    """k = variance · Σ_w idf_w² n_w(x) n_w(x'), where n_w counts the word w. Whitespace parts words, and case counts.

    Args:
        tfidf: If False, every idf_w is 1. If True, it is 1 + log((1 + N) / (1 + N_w)), where N_w of the N training
            strings hold w. These weights are fixed on the first strings that the kernel is given.
        vocabulary: With `idf`, words and their weights, in place of those from the data.
        unseen_idf: The weight of any other word.
    """

    _unprinted = ("vocabulary", "idf", "unseen_idf")
    _learnt = _unprinted

    def __init__(
        self,
        *,
        tfidf: bool = False,
        vocabulary: Sequence[str] = (),
        idf: Sequence[float] = (),
        unseen_idf: float | None = None,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        if not isinstance(tfidf, bool):
            raise InputError(f"tfidf must be True or False, not {tfidf!r}.")
        if len(vocabulary) != len(idf) or not all(math.isfinite(weight) for weight in idf):
            raise InputError(
                f"idf must hold a finite weight for each of the {len(vocabulary)} words of the vocabulary."
            )
        if unseen_idf is not None:
            check_positive("unseen_idf", unseen_idf)
        self.tfidf = tfidf
        self.vocabulary = tuple(vocabulary)
        self.idf = tuple(idf)
        self.unseen_idf = unseen_idf

    @property
    def _awaits_data(self) -> bool:
        return self.tfidf and self.unseen_idf is None and not self.vocabulary

    def learn_inputs(self, x: Tensor) -> None:
        if self._awaits_data and len(x):
            holders = Counter(word for string in decode_text(x) for word in set(string.split()))
            self.vocabulary = tuple(sorted(holders))
            self.unseen_idf = 1 + math.log1p(len(x))
            self.idf = tuple(self.unseen_idf - math.log1p(holders[word]) for word in self.vocabulary)

    def matches(self, codes: np.ndarray) -> Matches:
        if self._awaits_data:
            raise InputError("BagOfWords has no IDF weights yet. Call its adapt(strings) with the training strings.")
        documents = [string.split() for string in decode_text(torch.from_numpy(codes))]
        distinct, words = catalogued(itertools.chain.from_iterable(documents))
        known = dict(zip(self.vocabulary, self.idf, strict=True))
        weights = np.array([known.get(word, self.unseen_idf or 1.0) for word in distinct], np.float64)
        strings = np.repeat(np.arange(len(codes)), list(map(len, documents)))
        return Features(tally(strings, words, len(codes), weights[words]))


class Substring(TextKernel):
    """k = variance · Σ_s decay^|s| n_s(x) n_s(x'), over all substrings s that are not empty (book, 4.45).

    Args:
        decay: Above 0 and at most 1; it trains, and unset it is 0.5.
        max_length: Leave out longer substrings. Without it, a passage of L characters that two strings share costs L².
    """

    def __init__(self, decay: Value = None, *, max_length: int | None = None, **options: Any) -> None:
        super().__init__(**options)
        if max_length is not None:
            check_count("max_length", max_length)
        self.max_length = max_length
        self.declare_decay(decay)

    def matches(self, codes: np.ndarray) -> Matches:
        """Grows the trie of all suffixes level by level, and leaves a branch as soon as one suffix is alone in it."""
        count = len(codes)
        longest = min(self.max_length or codes.shape[1], codes.shape[1])
        decay = self.decay.item()
        strings, starts = np.nonzero(codes != PADDING)
        room = np.minimum((codes != PADDING).sum(1)[strings] - starts, longest)
        numbers = np.zeros(len(strings), dtype=np.int64)
        levels: list[sparse.csr_array] = []
        # A substring that occurs once adds to its own string's k(x, x) alone. They are counted by length.
        lone_changes = np.zeros((count, longest + 1))
        while len(strings):
            numbers = extended(numbers, codes[strings, starts + len(levels)])
            lone = np.bincount(numbers)[numbers] == 1
            np.add.at(lone_changes, (strings[lone], len(levels)), 1)
            np.add.at(lone_changes, (strings[lone], room[lone]), -1)
            levels.append(tally(strings[~lone], numbers[~lone], count))
            going = ~lone & (room > len(levels))
            strings = strings[going]
            starts = starts[going]
            room = room[going]
            numbers = numbers[going]
        sizes = np.arange(1, longest + 1)
        lone_terms = lone_changes.cumsum(1)[:, :-1] * decay**sizes
        lone_features = np.sqrt(lone_terms.sum(1))
        shared = [level * decay ** (size / 2) for size, level in enumerate(levels, 1)]
        slopes = [level * (size / (2 * decay)) for size, level in enumerate(shared, 1)]
        lone_slopes = lone_terms @ sizes / (2 * decay * np.where(lone_features > 0, lone_features, 1))
        return Features(
            sparse.hstack([*shared, sparse.diags_array(lone_features, format="csr")], format="csr"),
            slopes=sparse.hstack([*slopes, sparse.diags_array(lone_slopes, format="csr")], format="csr"),
        )


class Mismatch(TextKernel):
    """k = variance · Σ_s m_s(x) m_s(x') over all s of length `k` from the alphabet (book, section 4.4.1).

    m_s(x) counts the substrings of x that differ from s in at most `mismatches` places.

    Args:
        alphabet: Every character that can occur. Unset, it is fixed on the first strings that the kernel is given.
    """

    _learnt = ("alphabet",)

    def __init__(self, k: int = 3, *, mismatches: int = 1, alphabet: str | None = None, **options: Any) -> None:
        super().__init__(**options)
        check_count("k", k)
        check_count("mismatches", mismatches, 0)
        if mismatches >= k or sum(math.comb(k, gaps) for gaps in range(2 * mismatches + 1)) > _MOST_MASKS:
            raise InputError(f"{mismatches} mismatches are too many for substrings of length {k}.")
        if alphabet is not None and not isinstance(alphabet, str):
            raise InputError(f"alphabet must be a str of all the characters, not {alphabet!r}.")
        self.k = int(k)
        self.mismatches = int(mismatches)
        self.alphabet = alphabet

    def learn_inputs(self, x: Tensor) -> None:
        if self.alphabet is None and len(x):
            self.alphabet = "".join(sorted(_characters(x)))

    def check_inputs(self, x: Tensor) -> None:
        if self.alphabet is not None and (strangers := _characters(x) - set(self.alphabet)):
            raise InputError(
                f"The character(s) {''.join(sorted(strangers))!r} are not in Mismatch's alphabet, {self.alphabet!r}. "
                "Give it an alphabet with every character that can occur."
            )

    def matches(self, codes: np.ndarray) -> Matches:
        """Two substrings' share depends only on their Hamming distance, so it is a sum of matches with gaps."""
        if self.alphabet is None:
            raise InputError("Mismatch has no alphabet yet. Give one, or call its adapt(strings).")
        strings, windows = substrings(codes, self.k)
        blocks = []
        weights = []
        for gaps, weight in _gap_weights(self.k, self.mismatches, len(set(self.alphabet))).items():
            for kept in itertools.combinations(range(self.k), self.k - gaps):
                blocks.append(tally(strings, numbered(windows[:, list(kept)]), len(codes)))
                weights.append(np.full(blocks[-1].shape[1], float(weight)))
        return Features(sparse.hstack(blocks, format="csr"), np.concatenate(weights))


def _characters(x: Tensor) -> set[str]:
    return {chr(code) for code in x.unique().tolist() if code != PADDING}


def _gap_weights(length: int, mismatches: int, symbols: int) -> dict[int, int]:
    """Weights by number of gaps, such that a pair's matches add up to the number of strings near both."""
    weights: dict[int, int] = {}
    for distance in range(min(2 * mismatches, length), -1, -1):
        # Such a string changes some of the places where the two agree; elsewhere it follows neither, or one of them.
        near_both = sum(
            math.comb(length - distance, changed)
            * (symbols - 1) ** changed
            * math.comb(distance, neither)
            * (symbols - 2) ** neither
            * math.comb(distance - neither, first)
            for changed, neither, first in itertools.product(range(mismatches + 1), repeat=3)
            if neither + first <= distance and changed + max(neither + first, distance - first) <= mismatches
        )
        counted = sum(weight * math.comb(length - distance, gaps - distance) for gaps, weight in weights.items())
        weights[distance] = near_both - counted
    return weights
