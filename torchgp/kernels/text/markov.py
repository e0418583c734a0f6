"""A generative model of strings, for Fisher and TOP kernels."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchgp.errors import InputError
from torchgp.inputs import Data, check_count, check_positive, decode_text, encode_text
from torchgp.parameters import Parametrized


class MarkovChain(Parametrized):
    """p(x) = Π_i θ(x_i | the `order` characters before it) (book, section 4.4.2 and exercise 4.5.12).

    A string's first characters have shorter contexts of their own. All contexts that the examples lack share one
    distribution, and all characters that they lack share one symbol.

    Args:
        order: The length of a context.
        examples: The strings to estimate θ from. Without them, a `Fisher` kernel uses its training strings.
        smoothing: Added to every count.
        grams: With `counts` and `strings`, the estimate as `settings()` gives it: each context with its next
            character, how often that occurred, and in how many strings.
    """

    takes_text = True
    _learnt = _unprinted = ("grams", "counts", "strings")

    def __init__(
        self,
        order: int = 1,
        *,
        examples: Sequence[str] | None = None,
        smoothing: float = 1.0,
        grams: Sequence[str] = (),
        counts: Sequence[float] = (),
        strings: int | None = None,
    ) -> None:
        super().__init__()
        check_count("order", order, 0)
        check_positive("smoothing", smoothing)
        if strings is not None or grams:
            check_count("strings", strings)
        if len(grams) != len(counts) or not all(grams) or not all(0 <= count < np.inf for count in counts):
            raise InputError("grams must be strings that are not empty, and counts must hold a count for each.")
        self.order = int(order)
        self.smoothing = float(smoothing)
        self.grams = tuple(grams)
        self.counts = tuple(counts)
        self.strings = strings
        if examples is not None:
            self.learn_inputs(encode_text(examples))

    def _grams(self, string: str) -> list[str]:
        return [string[max(0, place - self.order) : place + 1] for place in range(len(string))]

    def learn_inputs(self, x: Tensor) -> None:
        if self.strings is None and len(x):
            seen = Counter(gram for string in decode_text(x) for gram in self._grams(string))
            self.grams = tuple(sorted(seen))
            self.strings = len(x)
            self.counts = tuple(seen[gram] for gram in self.grams)

    def _table(self, grams: Sequence[Sequence[str]], weights: Sequence[float] | None = None) -> np.ndarray:
        """For each list of grams, their counts as contexts x characters."""
        if self.strings is None:
            raise InputError("This MarkovChain has seen no strings yet. Give it examples=[...].")
        contexts, symbols = (
            {key: place for place, key in enumerate(sorted({gram[part] for gram in self.grams}))}
            for part in (slice(-1), slice(-1, None))
        )
        table = np.zeros((len(grams), len(contexts) + 1, len(symbols) + 1))
        places = [
            (row, contexts.get(gram[:-1], -1), symbols.get(gram[-1], -1))
            for row, row_grams in enumerate(grams)
            for gram in row_grams
        ]
        np.add.at(table, tuple(np.array(places, int).reshape(-1, 3).T), 1 if weights is None else weights)
        return table

    def _smoothed(self) -> np.ndarray:
        return self._table([self.grams], self.counts)[0] + self.smoothing

    def _observed(self, x: Data) -> tuple[Tensor, Tensor]:
        """Each string's counts, and θ."""
        codes = encode_text(x)
        smoothed = self._smoothed()
        counts = self._table([self._grams(string) for string in decode_text(codes)])
        theta = smoothed / smoothed.sum(1, keepdims=True)
        return torch.from_numpy(counts).to(codes.device), torch.from_numpy(theta).to(codes.device)

    def log_prob(self, x: Data) -> Tensor:
        """log p(x) for each string, given its length."""
        counts, theta = self._observed(x)
        return (counts * theta.log()).sum((1, 2))

    def scores(self, x: Data) -> Tensor:
        """n(context, character) / θ − n(context) for each string: the gradient of log p in unnormalised θ."""
        counts, theta = self._observed(x)
        return (counts / theta - counts.sum(2, keepdim=True)).flatten(1)

    def information(self) -> Tensor:
        """The diagonal E[n(context)] / θ. Scores are orthogonal to θ, so on them it acts as the Fisher information."""
        smoothed = self._smoothed()
        return torch.from_numpy(smoothed.sum(1, keepdims=True) ** 2 / (smoothed * self.strings)).flatten()
