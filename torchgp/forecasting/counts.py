"""The additive model for small counts, as the logarithm of a negative binomial's mean μ.

The variances come from penalised quasi-likelihood (Breslow and Clayton, 1993). At the present f, a count stands for the
Gaussian observation f + (y − μ) / μ, whose noise variance is 1 / μ + dispersion. The posterior is the likelihood's own.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchgp import kernels as K
from torchgp.forecasting.design import Design
from torchgp.forecasting.fits import Fit, kernel_of
from torchgp.forecasting.series import Series
from torchgp.forecasting.variances import Block, LogPrior, Optimum, maximise
from torchgp.gp import GP
from torchgp.likelihoods.negative_binomial import NegativeBinomial

_LARGEST_MEDIAN = 20
# A count beyond so many times the typical one is a mistake, which only the Gaussian variants can set aside.
_LARGEST_RATIO = 25
_LEAST_SCATTER = 0.5
_CONSTANT_VARIANCE = 4.0
_MOST_ROUNDS = 10
_SETTLED = 0.02
_MOST_STEPS_AHEAD = 100
_MOST_EXCESS = 0.5
"""In deviations of the counts."""


def are_counts(series: Series) -> bool:
    y = series.y
    return bool(series.known_noise_variance is None and y.min() >= 0 and y.any() and not y.frac().any())


def are_small(plain: Fit) -> bool:
    """Of counts. They must also scatter about the `plain` fit at least half as much as Poisson's would."""
    y = plain.design.series.y
    if y.median() > _LARGEST_MEDIAN or y.max() > _LARGEST_RATIO * y[y > 0].median():
        return False
    return bool(plain.left_out_mean_square() > _LEAST_SCATTER * y.mean())


@dataclass(frozen=True, eq=False)
class CountFit:
    """The terms' most probable variances, and last the dispersion."""

    design: Design
    centre: float
    prior: LogPrior
    optimum: Optimum

    @classmethod
    def of(cls, design: Design) -> "CountFit":
        y = design.series.y
        centre = y.mean().log().item()
        logs = (y + y.mean() / 2).log()
        # The noise is one constant.
        prior = design.prior(logs - logs.mean(), logs.var().item()).first(len(design.terms) + 1)
        latents = [((y[rows] + y.mean()) / 2).log() for rows in design.samples]
        start = prior.mean
        for _ in range(_MOST_ROUNDS):
            samples = zip(design.samples, design.sample_grams, latents, strict=True)
            optimum = maximise([linearised(y[rows], grams, f, centre) for rows, grams, f in samples], prior, start)
            start = optimum.log_variances
            moves = []
            for f, solved in zip(latents, optimum.solved, strict=True):
                fitted = centre + solved.block.y - ((-f).exp() + start[-1].exp()) * solved.weights
                moves.append((fitted - f).clamp(-1, 1))
            latents = [f + move for f, move in zip(latents, moves, strict=True)]
            if torch.cat(moves).abs().max() < _SETTLED:
                break
        return cls(design, centre, prior, optimum)

    def runs_away(self) -> bool:
        """Whether doubt alone would lift its forecasts far.

        Where f has the variance v, μ's mean is exp(v / 2) times its median. A run of zeros beside large counts, as at
        a product's launch, is a vast step in f, and makes v grow very fast.
        """
        series = self.design.series
        past = series.x[self.design.samples[0]]
        steps = min(_MOST_STEPS_AHEAD, round(series.span / series.step / 2))
        coming = past[-steps:].clone()
        coming[:, series.time] = series.times[-1] + series.step * torch.arange(1, len(coming) + 1)
        variances = self.optimum.log_variances.exp()[:-1]
        cross = _CONSTANT_VARIANCE + torch.tensordot(variances, self.design.grams(coming, past), 1)
        solved = self.optimum.solved[0]
        explained = (cross @ solved.inverse * cross).sum(1)
        variance = _CONSTANT_VARIANCE + variances @ self.design.diagonals(coming) - explained
        excess = (self.centre + cross @ solved.weights).exp() * (variance / 2).expm1()
        return not excess.mean() <= _MOST_EXCESS * series.y.std()

    def gp(self) -> GP:
        variances = self.optimum.log_variances.exp()
        kernel = kernel_of(self.design, variances, self.prior, [K.Constant(_CONSTANT_VARIANCE, fixed=["variance"])])
        return GP(kernel, mean=self.centre, likelihood=NegativeBinomial(variances[-1].item()))


def linearised(y: Tensor, grams: Tensor, f: Tensor, centre: float) -> Block:
    inverse_means = (-f).exp()
    fixed = _CONSTANT_VARIANCE + torch.diag(inverse_means)
    return Block(grams, torch.ones_like(y)[None], fixed, f + y * inverse_means - 1 - centre)
