"""When summer time begins or ends, a day's season may follow the sun, or the clock as people do."""

from dataclasses import replace
from datetime import tzinfo
from typing import NamedTuple

import pandas
import torch
from torch import Tensor

from torchgp.forecasting.series import Series
from torchgp.forecasting.variants import Forecaster
from torchgp.likelihoods.distribution import Normal
from torchgp.posterior.mixed import Support, mix

_LONGEST_STEP = 0.9
"""In days. Longer steps show no season of a day."""
_LEAST_WEIGHT = 0.02


class Forecast(NamedTuple):
    distribution: Normal
    outlier_count: int


def forecast_in_zone(series: Series, new_x: Tensor, zone: tzinfo | None) -> Forecast:
    """Where the `zone`'s clock is moved, both kinds of time are fitted, and mixed by their likelihoods."""
    forecaster = Forecaster.fit(series)
    by_sun = Forecast(forecaster.predict(new_x), len(forecaster.gross_outliers))
    if zone is None or series.step > _LONGEST_STEP:
        return by_sun
    x = torch.cat([series.x, new_x])
    moves = _clock_moves(x[:, series.time], zone)
    if not moves.any():
        return by_sun
    x[:, series.time] += moves
    past, coming = x.split([len(series), len(new_x)])
    local = Forecaster.fit(replace(series, x=past).in_order()) if moves[: len(series)].any() else forecaster
    by_clock = Forecast(local.predict(coming), len(local.gross_outliers))
    rows = sum(map(len, forecaster.design.samples))
    weights = (rows * x.new_tensor([forecaster.plain_log_density(), local.plain_log_density()])).softmax(0).tolist()
    likelier = by_sun if weights[0] >= weights[1] else by_clock
    if min(weights) < _LEAST_WEIGHT:
        return likelier
    support = forecaster.support if forecaster.support == local.support else Support()
    mixed = mix([by_sun.distribution, by_clock.distribution], weights, support=support)
    return Forecast(mixed, likelier.outlier_count)


def _clock_moves(days: Tensor, zone: tzinfo) -> Tensor:
    """In days, since the first of these times."""
    universal = pandas.to_datetime(days.numpy(), unit="D").round("ms")
    offsets = universal.tz_localize("UTC").tz_convert(zone).tz_localize(None) - universal
    return days.new_tensor(((offsets - offsets[0]) / pandas.Timedelta(days=1)).to_numpy())
