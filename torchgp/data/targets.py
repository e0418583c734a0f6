"""The size of each output's targets. All of these take y (n, T) with NaN for none, and give (T,)."""

import torch
from torch import Tensor


def target_range(y: Tensor) -> tuple[Tensor, Tensor]:
    return y.nan_to_num(torch.inf).amin(0), y.nan_to_num(-torch.inf).amax(0)


def target_variance(y: Tensor) -> Tensor:
    return (y - y.nanmean(0)).square().nanmean(0)


def fences(y: Tensor) -> tuple[Tensor, Tensor]:
    """Five times the range of the middle 80% beyond its ends. A target outside them is gross."""
    low, high = y.nanquantile(y.new_tensor([0.1, 0.9]), dim=0)
    margin = (5 * (high - low)).where(high > low, torch.inf)
    return low - margin, high + margin
