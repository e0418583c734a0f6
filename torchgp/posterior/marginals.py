"""Predictions row by row, with exact variances or with fast ones."""

from collections.abc import Callable
from functools import partial

from torch import Tensor

from torchgp.data.dataset import thinned
from torchgp.data.row_values import Given
from torchgp.errors import Option, unknown_name
from torchgp.gaussian.moments import Moments
from torchgp.inputs import Data, as_noise
from torchgp.likelihoods.distribution import Normal
from torchgp.posterior.new_rows import read_uncertain_rows, read_values
from torchgp.posterior.prediction import Prediction
from torchgp.posterior.state import PosteriorState
from torchgp.runtime.autograd import is_followed

_FEW_ROWS = 16


def predict(state: PosteriorState, x: Data, variance: str, known_noise_variance: Data, given: Given) -> Prediction:
    """`Posterior.predict`."""
    if variance not in ("exact", "fast"):
        raise unknown_name("variance", variance, ("exact", "fast"))
    rows, added_variance = read_uncertain_rows(state, x)
    law = law_at(state, rows, known_noise_variance, given)
    smooth = is_followed(rows)
    fast = variance == "fast" and not smooth and any(group.has_variance_bound for group in state.groups)
    if not fast:
        _announce_exact(state, len(rows))
    marginals = partial(state.marginals, smooth=smooth, fast=fast)
    f = Moments.unpack(state.map_rows(marginals, rows, divide=fast or state.solving_ranks.size == 1))
    measure_gap = _gap_measure(state, rows, f.variance) if fast else None
    if added_variance is not None:
        f = Moments(f.mean, f.variance + added_variance)
    return Prediction.of(law(f), measure_gap)


def law_at(
    state: PosteriorState, rows: Tensor, known_noise_variance: Data, given: Given
) -> Callable[[Moments], Normal]:
    """From f's moments at these rows to y's distribution. What the user gave is checked now, before any solve."""
    known = None if known_noise_variance is None else as_noise(known_noise_variance, len(rows), rows.device)
    return partial(state.distribution, x=rows, known_variance=known, row_data=read_values(state, rows, given))


def _announce_exact(state: PosteriorState, rows: int) -> None:
    """Give notice if so many will take long."""
    if rows > _FEW_ROWS:
        seconds = rows * sum(group.variance_seconds for group in state.groups)
        quicker = f"{Option('variance', 'fast')}, or the mean alone"
        state.groups[0].latent.system.announce(f"{rows:,} exact variances", seconds, quicker)


def _gap_measure(state: PosteriorState, x: Tensor, bounds: Tensor) -> Callable[[], float] | None:
    """A function that gives the median of bound / exact − 1, on a few of the rows. None if there are none."""
    if not len(x):
        return None
    x = thinned(x, _FEW_ROWS).clone()
    bounds = thinned(bounds, _FEW_ROWS).clone()

    def measure() -> float:
        exact = Moments.unpack(state.map_rows(state.marginals, x)).variance
        return (bounds / exact.clamp(min=1e-300) - 1).median().clamp(min=0).item()

    return measure
