"""A record, for the report, of which code did a job's heavy work."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass


@dataclass
class Engines:
    """`unfused` says why a large matrix did not get the fused loops."""

    loops: str = "torch"
    unfused: str = ""


_record = ContextVar[Engines | None]("engines", default=None)


@contextlib.contextmanager
def recording() -> Iterator[Engines]:
    engines = Engines()
    token = _record.set(engines)
    try:
        yield engines
    finally:
        _record.reset(token)


def current() -> Engines:
    """This thread's record; a spare one if nobody is recording."""
    return _record.get() or Engines()
