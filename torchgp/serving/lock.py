"""A lock that many readers hold together, or one writer alone."""

import threading
from typing import Any


class _Reading:
    def __init__(self, door: threading.Lock, room: threading.Lock) -> None:
        self._door = door
        self._room = room
        self._counting = threading.Lock()
        self._readers = 0

    def __enter__(self) -> None:
        with self._door, self._counting:
            if not self._readers:
                self._room.acquire()
            self._readers += 1

    def __exit__(self, *_: Any) -> None:
        with self._counting:
            self._readers -= 1
            if not self._readers:
                self._room.release()


class _Writing:
    def __init__(self, door: threading.Lock, room: threading.Lock) -> None:
        self._door = door
        self._room = room

    def __enter__(self) -> None:
        with self._door:
            self._room.acquire()

    def __exit__(self, *_: Any) -> None:
        self._room.release()


class ReadWriteLock:
    """Use `with lock.reading` or `with lock.writing`. A waiting writer holds the door, so it is never starved."""

    def __init__(self) -> None:
        door = threading.Lock()
        room = threading.Lock()
        self.reading = _Reading(door, room)
        self.writing = _Writing(door, room)
