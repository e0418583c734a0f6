"""What held-out rows say of a model: its scores, and what each input is worth."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchgp.gp import GP
from torchgp.model.encoding import Encoding
from torchgp.model.observations import Observations
from torchgp.posterior.history import Candidate
from torchgp.posterior.posterior import Posterior
from torchgp.posterior.prediction import Prediction

# One wild row may cost this many nats more than a typical one, and no more.
_WORST_SURPRISE = 12.0
_DENSITY_WEIGHT = 0.25
_LEAST_DOUBT, _MOST_DOUBT = 0.01, 4.0


@dataclass(frozen=True)
class Errors:
    """For each held-out row and output, with NaN where there is no target. `normal` is Φ⁻¹ of the target's cdf."""

    error: Tensor
    crps: Tensor
    log_density: Tensor
    normal: Tensor

    @classmethod
    def of(cls, prediction: Prediction, y: Tensor) -> "Errors":
        y = y.reshape(prediction.mean.shape)
        normal = torch.special.ndtri(prediction.cdf(y).clamp(1e-12, 1 - 1e-12))
        parts = y - prediction.mean, prediction.crps(y), prediction.log_density(y), normal
        return cls(*(part.masked_fill(y.isnan(), math.nan).reshape(len(y), -1) for part in parts))

    @classmethod
    def joined(cls, parts: list["Errors"]) -> "Errors":
        return cls(*map(torch.cat, zip(*(vars(part).values() for part in parts), strict=True)))

    def candidate(self, name: str, seconds: float) -> Candidate:
        """The score is log RMSE + log CRPS − ¼ log density, so that it has no units and all outputs count alike."""
        rmse, crps = self.error.square().nanmean(0).sqrt(), self.crps.nanmean(0)
        density = self.log_density.maximum(self.log_density.nanmedian(0).values - _WORST_SURPRISE).nanmean(0)
        score = (rmse * crps).clamp(min=1e-300).log() - _DENSITY_WEIGHT * density
        coverage = (self.normal[~self.normal.isnan()].abs() <= 1.96).double().mean()
        values = (one.nanmean().item() for one in (score, rmse, crps, self.log_density.nanmean(0), coverage))
        return Candidate(name, *[*values, seconds])


@torch.no_grad()
def with_doubts(encoding: Encoding, gp: GP, fitted: Posterior, data: Observations) -> Encoding:
    """Each input's doubt is half the mean square by which the mean of f moves when that input is shuffled.

    `fitted` is `gp` given some of the `data`. Shuffled rows are what a typical value stands in for.
    """
    scales, apart = gp.outputs_part.scales(data.outputs), gp.transform is not None and data.known_noise is not None
    latents = [fitted.output(output).latent for output in data.outputs] if apart else [fitted.latent]
    y = data.y if gp.transform is None else gp.transform(data.y)
    variance = ((y - y.nanmean(0)) / scales).square().nanmean().item()
    x = data.x[:: -(-len(data.x) // max(40, min(200, 3000 // len(encoding.columns))))]
    mixed = x.repeat(1 + len(encoding.columns), 1, 1)
    for rows, span in zip(mixed[1:], encoding.spans(), strict=True):
        rows[:, span] = x.roll(len(x) // 2, 0)[:, span]
    means = torch.cat([one.mean(mixed.flatten(0, 1)).reshape(*mixed.shape[:2], -1) for one in latents], 2) / scales
    doubts = ((means[1:] - means[0]).square().mean((1, 2)) / 2).clamp(min=_LEAST_DOUBT * variance)
    # Where training saw gaps, or any level may be new, the kernel knows what they cost.
    columns = [
        replace(one, doubt=doubt) if one.reach or one.kind == "category" else one
        for one, doubt in zip(encoding.columns, doubts.tolist(), strict=True)
    ]
    return Encoding(columns, encoding.named, _MOST_DOUBT * variance)
