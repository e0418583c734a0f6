"""How a time limit is shared out."""

import math
import time

from torchgp.errors import Option
from torchgp.runtime.progress import format_seconds, warn


class TimeBudget:
    """The seconds that remain for training, once time is set aside for what must follow it.

    Attributes:
        conditioning_seconds: For one conditioning on all rows, of the slowest model so far.
        scoring_seconds: The longest that scoring has taken. The last checks take about as long.
    """

    def __init__(self, time_limit: float | None) -> None:
        self._began = time.monotonic()
        self._limit = time_limit or math.inf
        self.conditioning_seconds = 0.0
        self.scoring_seconds = 0.0

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._began

    @property
    def remaining(self) -> float:
        return self._limit - self.elapsed - self.conditioning_seconds - self.scoring_seconds

    def allows(self, seconds: float) -> bool:
        """Whether work that takes so long can be done, with a margin."""
        return self.remaining > 1.3 * seconds

    def deadline(self, share: float) -> float:
        """On the monotonic clock, for work that may take this share of what remains."""
        return time.monotonic() + share * self.remaining

    def warn_if_exceeded(self) -> None:
        elapsed = self.elapsed
        if elapsed > 1.2 * self._limit + 1:
            warn(
                f"auto took {format_seconds(elapsed)}, over its {Option('time_limit')}: it cannot do less than to try "
                f"the simplest models and condition on all rows. {Option('approximation', 'vecchia')} is quicker, and "
                "not exact."
            )
