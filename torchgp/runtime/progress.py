"""What the user sees while waiting: progress bars, notices of long jobs, and warnings."""

import logging
import sys
import warnings
from pathlib import Path

from tqdm import tqdm

from torchgp.errors import TorchGPWarning

LONG_JOB_SECONDS = 60

logger = logging.getLogger("torchgp")


def bar(description: str, total: float | None, show: bool | None, unit: str = "it") -> tqdm:
    """A progress bar. With `show=None` it appears only on a terminal, and only once the job has taken a second."""
    hidden = not (sys.stderr is not None and sys.stderr.isatty()) if show is None else not show
    return tqdm(desc=description, total=total, unit=unit, disable=hidden, delay=0 if show else 1, leave=False)


def format_seconds(seconds: float) -> str:
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit}"
    return f"{seconds:.0f} s" if seconds >= 1 else "under 1 s"


def announce(job: str, seconds: float, quicker: str) -> None:
    """Before a long job, log how long it may take. Unless logging is configured, that goes to standard error."""
    if seconds >= LONG_JOB_SECONDS:
        logger.warning("%s will take roughly %s. Quicker: %s.", job, format_seconds(seconds), quicker)


def warn(message: str) -> None:
    """Raise a `TorchGPWarning` that points at the caller's own line."""
    frame = sys._getframe()
    level = 1
    package = str(Path(__file__).parents[1])
    while frame.f_back and (frame.f_code.co_filename.startswith(package) or "contextlib" in frame.f_code.co_filename):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, TorchGPWarning, stacklevel=level)
