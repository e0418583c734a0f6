"""The Gaussian process as a linear smoother (book, section 2.6)."""

import torch
from torch import Tensor

from torchgp.errors import InputError
from torchgp.inputs import Data, as_inputs, check_positive
from torchgp.kernels import Kernel
from torchgp.parameters import snapshot

_FEWEST_POINTS = 2**12
_MOST_POINTS = 2**22
_TOLERANCE = 1e-5


@torch.no_grad()
def equivalent_kernel(kernel: Kernel, offsets: Data, *, noise_variance: float, density: float) -> Tensor:
    """h(r), the weight function in the limit of dense, evenly spread observations on an endless line.

    The mean at x is then about Σᵢ h(x − xᵢ) yᵢ / density. h is the inverse Fourier transform of
    S / (S + noise_variance / density), where S is the kernel's spectral density. It is computed to 1e-5 of its peak.

    Args:
        kernel: A stationary kernel, taken in one dimension.
        offsets: The values of r, in the units of x.
        density: Rows for each unit of x.
    """
    check_positive("noise_variance", noise_variance)
    check_positive("density", density)
    offsets = as_inputs(offsets)
    if not isinstance(kernel, Kernel) or not kernel.stationary or offsets.shape[1] != 1:
        raise InputError("The equivalent kernel needs a stationary kernel, and offsets in one dimension.")
    kernel = snapshot(kernel, offsets.device)
    kernel.validate(offsets)

    def on_circle(length: float, points: int) -> Tensor:
        """h at 0 and at the offsets, for observations around a circle."""
        steps = torch.arange(points, dtype=offsets.dtype, device=offsets.device)
        lags = steps.minimum(points - steps)[:, None] * (length / points)
        spectrum = torch.fft.rfft(kernel.dense(lags, lags[:1])[:, 0]).real.clamp(min=0) * (length / points)
        values = torch.fft.irfft(spectrum / (spectrum + noise_variance / density), points) * (points / length)
        places = torch.cat([lags[0], offsets[:, 0].abs()]) * (points / length)
        return values[places.long()].lerp(values[places.long() + 1], places.frac())

    length = 4 * max([1 / density, *offsets.abs().flatten().tolist()])
    points = _FEWEST_POINTS
    while points < _MOST_POINTS:
        values = on_circle(length, points)
        finer = on_circle(length, 2 * points)
        longer = on_circle(2 * length, 2 * points)
        coarse, short = ((other - values).abs().max().item() / values[0].item() for other in (finer, longer))
        if max(coarse, short) < _TOLERANCE:
            return finer[1:]
        length = length * (2 if short > coarse else 1)
        points = 2 * points
    raise InputError(f"The equivalent kernel of {kernel!r} does not settle. The kernel must decay with distance.")
