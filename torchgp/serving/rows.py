"""A queue of rows, laid out for the loops."""

import functools
import importlib
from typing import Any

import numpy as np

from torchgp.operators.fused.cpu.job import OVERRUN

SEARCHED_TOGETHER = 4
"""The search for neighbours takes so many coordinates at a pass, so a row has a multiple of this."""


@functools.cache
def loops() -> Any:
    """Their module, which is compiled at its first use."""
    return importlib.import_module("torchgp.serving.loops")


class Rows:
    """Row i is column `start + i` of `table`, oldest first. Beyond the last there are `OVERRUN` finite numbers or more.

    Rows that leave only move the start. At the table's end the rest move back, which costs little for each row.
    """

    def __init__(self, fields: int, room: int) -> None:
        self.table = np.zeros((fields, room + OVERRUN))
        self.start = 0
        self.count = 0

    @classmethod
    def of(cls, rows: np.ndarray) -> "Rows":
        """From (count, fields)."""
        queue = cls(rows.shape[1], 0)
        queue.append(rows)
        return queue

    @property
    def held(self) -> np.ndarray:
        """(fields, count), a view."""
        return self.table[:, self.start : self.start + self.count]

    def append(self, rows: np.ndarray) -> None:
        """`rows` are (new, fields)."""
        total = self.count + len(rows)
        room = self.table.shape[1] - OVERRUN
        if self.start + total > room:
            table = self.table if 3 * total <= 2 * room else np.zeros((len(self.table), 2 * total + OVERRUN))
            table[:, : self.count] = self.held
            self.table = table
            self.start = 0
        self.table[:, self.start + self.count : self.start + total] = rows.T
        self.count = total

    def drop_before(self, field: int, first: float) -> int:
        """Let go of the rows whose rising `field` is below `first`. Returns how many they were."""
        if not self.count or self.table[field, self.start] >= first:
            return 0
        dropped = int(self.held[field].searchsorted(first))
        self.start += dropped
        self.count -= dropped
        return dropped
