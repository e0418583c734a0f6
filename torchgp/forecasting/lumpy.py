"""Lumpy demand: mostly zeros, with orders that nothing foretells.

Each row says little of the rate. A fit that follows its own rate, as those of other counts do, takes a run of zeros for
a vast fall of it, and its means then run wild. So the variances are found once, at the series' average.
"""

import torch

from torchgp.forecasting.counts import CountFit, linearised
from torchgp.forecasting.design import Design
from torchgp.forecasting.fits import Fit
from torchgp.forecasting.terms import NEXT_TO_NOTHING
from torchgp.forecasting.variances import LogPrior, maximise

_FEWEST_ORDERS = 2
# Counts that are smaller than this, on average, are mere rare events.
_LEAST_ORDER = 2.5
_LEAST_UNFORESEEN = 0.5
"""As a share of the variance. A season of zeros, or those before a launch, leave less."""
_CALMING = 1.0
"""Off the terms' log variances. The priors were set on series whose changes are less often noise."""


def is_lumpy(plain: Fit) -> bool:
    y = plain.design.series.y
    orders = y[y != 0]
    if not _FEWEST_ORDERS <= len(orders) < len(y) / 2 or y.min() < 0:
        return False
    if not y.frac().any() and orders.mean() < _LEAST_ORDER:
        return False
    return bool(plain.left_out_mean_square() > _LEAST_UNFORESEEN * y.var())


def lumpy_counts(design: Design) -> CountFit:
    y = design.series.y
    centre = y.mean().log().item()
    prior = _relative_prior(design).first(len(design.terms) + 1)
    samples = zip(design.samples, design.sample_grams, strict=True)
    blocks = [linearised(y[rows], grams, torch.full_like(y[rows], centre), centre) for rows, grams in samples]
    return CountFit(design, centre, prior, maximise(blocks, prior, prior.mean))


def lumpy_amounts(plain: Fit) -> Fit:
    """The same model with Gaussian noise, for what are no counts."""
    relative = _relative_prior(plain.design)
    prior = relative._replace(mean=relative.mean + 2 * plain.design.series.y.mean().log())
    return plain.under(prior, prior.mean)


def _relative_prior(design: Design) -> LogPrior:
    """For y over its average. The noise is one constant, since one that varies would vanish among the zeros."""
    y = design.series.y
    logs = (y + y.mean() / 2).log()
    prior = design.prior(logs - logs.mean(), logs.var().item(), {"local noise": NEXT_TO_NOTHING})
    mean = prior.mean - _CALMING
    mean[len(design.terms)] = (y.var() / y.mean().square()).log()
    return prior._replace(mean=mean)
