"""Successes out of a number of trials, and two classes, with a logit link."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from scipy import special
from torch import Tensor

from torchgp.data.dataset import Dataset
from torchgp.data.labels import Labels, as_classes, two_labels, values_of
from torchgp.data.row_values import TRIALS, Given
from torchgp.errors import InputError
from torchgp.gaussian.moments import Moments
from torchgp.inputs import Data
from torchgp.likelihoods.count_distribution import CountDistribution, on_host
from torchgp.likelihoods.counts import Counts
from torchgp.likelihoods.distribution import PredictiveMoments
from torchgp.likelihoods.quadrature import LogConcave, Logistic, across_step
from torchgp.runtime.memory import chunks
from torchgp.runtime.randomness import Random


class Binomial(Counts):
    """y ~ Binomial(trials, σ(f)), with the logistic function σ. Without `trials` it classifies (book, chapter 3).

    Inference is by expectation propagation, and so approximate.

    Args:
        labels: The two values of y that stand for 0 and 1. If y has two values of its own, they are sorted for this.
    """

    size_name = TRIALS
    _learnt = ("labels",)

    def __init__(self, labels: Sequence[str | float] | None = None) -> None:
        super().__init__()
        if labels is not None and (isinstance(labels, str) or len(labels) != 2 or labels[0] == labels[1]):
            raise InputError(f"labels must be two different values, for 0 and for 1, not {labels!r}.")
        self.labels = None if labels is None else tuple(labels)
        self._labels_were_found = False

    def labels_of(self, y: Data, given: Given) -> Labels | None:
        """Those that were found in earlier targets give way to targets that they do not suit."""
        if self.labels is not None and not self._labels_were_found:
            return self.labels
        if given.get(TRIALS) is not None:
            return None
        if self.labels is None:
            return two_labels(y)
        values = values_of(y)
        are_classes = isinstance(self.labels[0], str) and values <= {0, 1}
        return self.labels if are_classes or values <= set(self.labels) else two_labels(y)

    def adopt_labels(self, labels: Labels | None) -> None:
        if labels != self.labels:
            self.labels = labels
            self._labels_were_found = True

    def check_targets(self, dataset: Dataset) -> None:
        super().check_targets(dataset)
        sizes = self.sizes(dataset.row_data, dataset.y)
        if self.labels is not None and not isinstance(self.labels[0], str) and (sizes > 1).any():
            raise InputError(f"This model reads y as the labels {list(self.labels)}, so it cannot be out of trials.")
        rule = "It cannot exceed its trials." if TRIALS in dataset.row_data else "Without trials, it must be 0 or 1."
        self._refuse_targets(dataset, dataset.y > sizes, rule)

    def law(self, f: Moments, size: Tensor) -> CountDistribution:
        return BinomialLogitNormal(f.mean, f.variance, f.variance, size, self.labels)

    def response(self, f: Tensor) -> Tensor:
        return BinomialLogitNormal.response(f)

    def link(self, counts: Tensor, size: Tensor) -> Tensor:
        return (counts / (size - counts)).log()

    def pooled(self, counts: Tensor, size: Tensor) -> tuple[Tensor, Tensor]:
        """Half a count of the rarer outcome."""
        share = (counts + 0.5) / (size + 1)
        trials = 0.5 / share.minimum(1 - share)
        return share * trials, trials


@dataclass(frozen=True, eq=False)
class BinomialLogitNormal(CountDistribution):
    labels: Labels | None

    @staticmethod
    def response(f: Tensor) -> Tensor:
        return f.sigmoid()

    @property
    def most(self) -> Tensor:
        return self.size

    def numeric_targets(self, y: Data) -> Data:
        return as_classes(y, self.labels)

    def moments(self) -> PredictiveMoments:
        parts = []
        for rows in chunks(len(self.mean), 512 * self.mean[:1].numel(), self.mean.device):
            f = Moments(self.mean[rows], self.variance[rows].clamp(max=1e12))
            parts.append(across_step(self.response, f, torch.zeros_like(f.mean), torch.ones_like(f.mean)))
        share, variance = map(torch.cat, zip(*parts, strict=True))
        within = (share * (1 - share) - variance).clamp(min=0)
        between = self.size.square() * variance
        return PredictiveMoments(self.size * share, between, between + self.size * within)

    def log_likelihood(self, y: Tensor) -> LogConcave:
        failures = self.size - y
        constant = (self.size + 1).lgamma() - (y + 1).lgamma() - (failures + 1).lgamma()
        return Logistic(y, failures, torch.zeros_like(y), constant)

    def cdf_given(self, f: Tensor, y: Tensor) -> Tensor:
        return on_host(special.betainc, self.size - y, y + 1, (-f).sigmoid())

    def counts_given(self, f: Tensor, random: Random) -> Tensor:
        return on_host(random.host.binomial, self.size.long(), f.sigmoid())
