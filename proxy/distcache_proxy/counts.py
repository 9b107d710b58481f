"""A proxy's figures, in memory that its processes share. Each process writes only its own row."""

from __future__ import annotations

import mmap
import os
from enum import IntEnum, auto
from time import monotonic

_BYTES = 8
_ROW = 32
"""Whole cache lines, so that no two processes write to one."""


class Count(IntEnum):
    """A place in a row. The loop in C knows those up to EXPRESS_COMMANDS by number."""

    # Who answered, in the order of `wire.Layer`.
    SERVER = 0
    SPINE = auto()
    LEAF = auto()
    COMMANDS = auto()
    SHARED = auto()
    """GETs that took the answer to another's datagram."""
    SHARED_HITS = auto()
    """Those of them for which that answer was a switch's."""
    EXPRESS_READS = auto()
    EXPRESS_COMMANDS = auto()

    ERROR_UNAVAILABLE = auto()
    ERROR_UNKNOWN = auto()
    ERROR_PARTIAL = auto()
    ERROR_CROSSSLOT = auto()
    ERROR_WRONGPASS = auto()
    ERROR_NOAUTH = auto()
    ERROR_OTHER = auto()

    # Connections that the proxy ended, by the limit that they met.
    DROPPED_CONNECTIONS = auto()
    DROPPED_MEMORY = auto()
    DROPPED_STALLED = auto()

    CONNECTIONS = auto()
    ENDED = auto()
    """How many of the connections that a worker was handed are over."""
    BUFFERED_BYTES = auto()
    LARGEST_BUFFER_BYTES = auto()
    """What the connection that holds the most holds."""
    CHORES = auto()
    """It rises for as long as the process serves."""


ERRORS = {c.name.removeprefix("ERROR_"): c for c in Count if c.name.startswith("ERROR_")}
DROPS = {c.name.removeprefix("DROPPED_").lower(): c for c in Count if c.name.startswith("DROPPED_")}


class Board:
    """It must be made before the processes fork."""

    def __init__(self, processes: int) -> None:
        self.process_id, self.started_at = os.getpid(), monotonic()
        cells = memoryview(mmap.mmap(-1, processes * _ROW * _BYTES)).cast("q")
        self.rows = [cells[at : at + _ROW] for at in range(0, len(cells), _ROW)]

    def total(self, *counts: Count) -> int:
        return sum(row[count] for row in self.rows for count in counts)

    def most(self, count: Count) -> int:
        return max(row[count] for row in self.rows)
