"""What every library's side of the race shares: the data, the limits, and the record of one fit."""

from typing import NamedTuple

import numpy as np
from harness import timed

from torchgp import metrics

TRAINING_SECONDS = 120  # A training that is scored as it goes ends here, converged or not.
FIT_SECONDS = 300  # Any other fit is killed here, with the dearer ones that would follow it.


class Data(NamedTuple):
    """The training rows are shuffled, so the first of them are a random subset."""

    x: np.ndarray
    y: np.ndarray
    x_test: np.ndarray
    y_test: np.ndarray

    def first(self, rows):
        return self._replace(x=self.x[:rows], y=self.y[:rows])

    def sizes(self, *counts):
        """Counts of rows, cut to what there is."""
        return sorted({min(count, len(self.x)) for count in counts})


def point(label, setting, data, predict, training=0.0, converged=True):
    """Times `predict`, which returns the test rows' means and variances, and adds the seconds of its `training`."""
    seconds, (mean, variance) = timed(predict)
    figures = {"seconds": training + seconds, "RMSE": metrics.rmse(data.y_test, mean), "log density": None}
    if (variance > 0).all():  # A peer's variances can be negative.
        figures["log density"] = metrics.log_predictive_density(data.y_test, mean, variance)
    return label, {"setting": setting, **figures, "converged": converged}
