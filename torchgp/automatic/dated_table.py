"""Telling a table with a date, such as house sales, from a series with covariates.

A series' model adds up the covariates' effects. Where they interact, even the plain default forecasts far better,
or else it explains what that model leaves over.
"""

import warnings
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchgp.automatic.selection import MODEL_FAILURES
from torchgp.data.dataset import Dataset
from torchgp.errors import TorchGPWarning
from torchgp.gaussian.settings import SolveSettings
from torchgp.gp import GP
from torchgp.model_selection.subsets import random_subset
from torchgp.records import Fold

_TRAINING_ROWS = 600
_CONDITIONING_ROWS = 2000
_FEWEST_ERRORS = 80
# A few forecasts' errors are alike, so a small gain is no evidence.
_CLEARLY_BETTER = 0.85


def default_is_better(
    dataset: Dataset, folds: Sequence[Fold], means: Sequence[Tensor], settings: SolveSettings
) -> bool:
    """Whether `GP()` has clearly smaller absolute errors than these `means` of the folds' test rows, in most folds.

    The `dataset` has the table's features. It trains on the first fold's rows, which in a forecast are the earliest.
    """

    def sample(rows: np.ndarray, count: int) -> Dataset:
        part = dataset.take(rows)
        return part.take(random_subset(part, count, settings.seed))

    ratios = []
    with warnings.catch_warnings(action="ignore", category=TorchGPWarning):
        try:
            gp = GP()
            first = sample(folds[0].train, _TRAINING_ROWS)
            gp.fit(first.x, first.y, outputs="shared", seed=settings.seed, progress=False)
            for fold, mean in zip(folds, means, strict=True):
                train = sample(fold.train, _CONDITIONING_ROWS)
                test = dataset.take(fold.test)
                posterior = gp.condition(train.x, train.y, progress=False)
                ratios.append(_error(posterior.mean(test.x), test) / _error(mean, test))
        except MODEL_FAILURES:  # A model that cannot be fitted is not better.
            return False
    by_fold = torch.stack(ratios).log().nanmean(1)
    return bool(by_fold.nanmean().exp() < _CLEARLY_BETTER and (by_fold < 0).sum() > len(folds) / 2)


def default_explains(errors: Dataset, settings: SolveSettings) -> bool:
    """Whether `GP()` predicts these leave-one-out errors from the covariates. A drift hides that in a forecast's."""
    rows = np.random.default_rng(settings.seed).permutation(len(errors.x))
    if len(rows) < _FEWEST_ERRORS:
        return False
    train, test = (errors.take(half) for half in np.array_split(rows, 2))
    with warnings.catch_warnings(action="ignore", category=TorchGPWarning):
        try:
            posterior = GP().fit(train.x, train.y, outputs="shared", seed=settings.seed, progress=False)
        except MODEL_FAILURES:
            return False
    ratios = _error(posterior.mean(test.x), test) / _error(torch.zeros_like(test.y), test)
    return bool(ratios.log().nanmean().exp() < _CLEARLY_BETTER)


def _error(mean: Tensor, test: Dataset) -> Tensor:
    """The mean absolute error of each output."""
    return (mean.reshape(test.y.shape).to(test.y) - test.y).abs().nanmean(0)
