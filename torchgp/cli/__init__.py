"""The `torchgp` command. Heavy libraries load only once a command needs them, so `--help` answers at once."""

import logging
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from torchgp.cli.arguments import parse
from torchgp.cli.wording import in_command_terms
from torchgp.errors import TorchGPError, TorchGPWarning


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. A fault in the user's input is one message, without a traceback."""
    arguments = parse(sys.argv[1:] if argv is None else argv)
    reworded = str if arguments.command == "run" else in_command_terms
    try:
        with _terminal(reworded):
            from torchgp.cli import commands

            return getattr(commands, arguments.command)(arguments) or 0
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return 130
    except BrokenPipeError:  # The reader, such as `head`, has had enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (TorchGPError, OSError, MemoryError) as error:
        print(f"Error: {reworded(str(error) or 'out of memory.')}", file=sys.stderr)
        return 1


@contextmanager
def _terminal(reworded: Callable[[str], str]) -> Iterator[None]:
    """Show each warning once and as a plain line, show notices, and clean up on SIGTERM as on any exit."""
    shown = set()

    def show(message: Any, *_: Any, **__: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            print(f"Warning: {reworded(str(message))}", file=sys.stderr)

    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    logger, handler = logging.getLogger("torchgp"), logging.StreamHandler()
    level, is_main = logger.level, threading.current_thread() is threading.main_thread()
    previous = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number)) if is_main else None
    handler.format = lambda record: reworded(record.getMessage())  # type: ignore[method-assign]
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings(action="always", category=TorchGPWarning):
            warnings.showwarning = show
            yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
        if is_main:
            signal.signal(signal.SIGTERM, previous)
