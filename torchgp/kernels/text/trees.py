"""A kernel on ordered, labelled trees, which are written as strings in brackets."""

import functools
import re
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgp.errors import InputError
from torchgp.hyperparameter import Value
from torchgp.inputs import decode_text
from torchgp.kernels.text.counting import COMPLEX_STEP, Matches, TextKernel, catalogued, ranges

Node = tuple[tuple[str, ...], tuple[int, ...], int]
"""A production (a label, then its children's), how far back each child lies (0 for a leaf), and a height."""

_TREES_A_STRIP = 64


class Subtree(TextKernel):
    """k = variance · Σ_t decay^size(t) n_t(x) n_t(x'), over tree fragments t (book, section 4.4.1; Collins and Duffy).

    A row is a tree such as "(S (NP the dog) (VP barks))". A fragment is a connected set of bracketed nodes, each with
    the labels of all its children, and its size is the number of those nodes.

    Args:
        decay: Above 0 and at most 1; it trains, and unset it is 0.5.
    """

    def __init__(self, decay: Value = None, **options: Any) -> None:
        super().__init__(**options)
        self.declare_decay(decay)

    def check_inputs(self, x: Tensor) -> None:
        for row, string in enumerate(decode_text(x.flatten(0, -2))):
            if not _parse(string):
                raise InputError(f"Row {row} of x is not one tree in brackets, as '(S (NP a) b)' is: {string!r:.80}.")

    def matches(self, codes: np.ndarray) -> Matches:
        return _Forest([_parse(string) for string in decode_text(torch.from_numpy(codes))], self.decay.item())


@functools.lru_cache(maxsize=2**14)
def _parse(string: str) -> tuple[Node, ...]:
    """The bracketed nodes, children first; none if the string is not one tree."""
    nodes: list[Node] = []
    # The members of each open bracket: a label, and a node's place or None for a bare word.
    stack: list[list[tuple[str, int | None]]] = [[]]
    for token in re.findall(r"[()]|[^\s()]+", string):
        if token == "(":
            stack.append([])
        elif token != ")":
            stack[-1].append((token, None))
        elif len(stack) == 1 or not stack[-1] or stack[-1][0][1] is not None:
            return ()
        else:
            labels, places = zip(*stack.pop(), strict=True)
            height = max((nodes[place][2] + 1 for place in places if place is not None), default=0)
            nodes.append((labels, tuple(0 if place is None else len(nodes) - place for place in places[1:]), height))
            stack[-1].append((labels[0], len(nodes) - 1))
    return tuple(nodes) if len(stack) == len(stack[0]) == 1 else ()


class _Forest:
    """Runs C(a, b) = decay · Π_j (1 + C(a_j, b_j)) upwards, for all pairs of nodes with the same production at once."""

    def __init__(self, trees: list[tuple[Node, ...]], decay: float) -> None:
        nodes = [node for tree in trees for node in tree]
        _, self.productions = catalogued(node[0] for node in nodes)
        self.heights, self.arities = np.array([(node[2], len(node[1])) for node in nodes], int).reshape(-1, 2).T
        self.steps_back = np.array([step for node in nodes for step in node[1]], int)
        self.sizes = np.array(list(map(len, trees)))
        self.decay = decay
        self.first_nodes, self.first_children = (np.cumsum(counts) - counts for counts in (self.sizes, self.arities))

    def _nodes(self, trees: np.ndarray, blocks: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The trees' nodes; for each, its tree's place, and a key that those it is compared with share."""
        nodes = ranges(self.first_nodes[trees], self.sizes[trees])
        places = np.repeat(np.arange(len(trees)), self.sizes[trees])
        return nodes, places, blocks[places] * len(self.productions) + self.productions[nodes]

    def __call__(self, rows: np.ndarray, columns: np.ndarray, slope: bool) -> tuple[np.ndarray, np.ndarray | None]:
        width = columns.shape[1]
        decay = complex(self.decay, COMPLEX_STEP) if slope else self.decay
        right, right_places, right_keys = self._nodes(columns.ravel(), np.arange(columns.size) // width)
        order = np.argsort(right_keys, kind="stable")
        sorted_keys = right_keys[order]
        ranks = np.argsort(order) - np.searchsorted(sorted_keys, right_keys)
        total = np.zeros((rows.size, width), type(decay))
        for first in range(0, rows.size, _TREES_A_STRIP):
            strip = np.arange(first, min(first + _TREES_A_STRIP, rows.size))
            left, left_places, left_keys = self._nodes(rows.ravel()[strip], strip // rows.shape[1])
            starts = np.searchsorted(sorted_keys, left_keys)
            partners = np.searchsorted(sorted_keys, left_keys, side="right") - starts
            offsets = np.cumsum(partners) - partners
            common = np.full(partners.sum(), decay)
            a = np.repeat(np.arange(len(left)), partners)
            b = order[ranges(starts, partners)]
            for height in range(1, self.heights[left].max(initial=0) + 1):
                level = self.heights[left] == height
                pairs = ranges(offsets[level], partners[level])
                child = 0
                while len(pairs := pairs[self.arities[left[a[pairs]]] > child]):
                    i = a[pairs]
                    j = b[pairs]
                    below_i = i - self.steps_back[self.first_children[left[i]] + child]
                    below_j = j - self.steps_back[self.first_children[right[j]] + child]
                    same = (below_i != i) & (below_j != j) & (left_keys[below_i] == right_keys[below_j])
                    common[pairs[same]] *= 1 + common[offsets[below_i[same]] + ranks[below_j[same]]]
                    child += 1
            np.add.at(total, (first + left_places[a], right_places[b] % width), common)
        return np.ascontiguousarray(total.real), total.imag / COMPLEX_STEP if slope else None
