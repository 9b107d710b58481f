"""The cached values, and when each may be served. No I/O and no clock."""

from __future__ import annotations

from collections.abc import Collection, Hashable
from dataclasses import dataclass
from enum import Enum, auto
from math import inf
from typing import NamedTuple

from distcache._errors import DataError
from distcache._front.policy import Policy
from distcache._front.sizing import LEAST_LINES, Servers, Sizing
from distcache_core.wire import CLOCK_DRIFT

MAX_SIZE = 1 << 16
DEFAULT_MAX_BYTES = 64 << 20
FILL_PATIENCE_S = 0.25
"""For so long after a fill was asked for, other reads of its key take the plain way."""
DOUBT_S = 60.0
"""How long a key stays out after a write that may yet take effect: four of the longest leases."""
MAX_DOUBTS = 4096


@dataclass(frozen=True)
class Limits:
    max_staleness_s: float
    size: int | None = None
    target_imbalance: float | None = None
    max_bytes: int = DEFAULT_MAX_BYTES

    def __post_init__(self) -> None:
        size, target, age_s = self.size, self.target_imbalance, self.max_staleness_s
        if (size is None) == (target is None):
            raise DataError("give a front cache either a size or a target_imbalance")
        if size is not None and not (type(size) is int and 1 <= size <= MAX_SIZE):
            raise DataError(f"a front cache's size must be 1 to {MAX_SIZE} keys, not {size!r}")
        if target is not None and not _is_above(target, 1):
            raise DataError(f"target_imbalance must be a number above 1, not {target!r}")
        if not _is_above(age_s, 0):
            raise DataError(f"max_staleness must be a positive number of seconds, not {age_s!r}")
        if type(self.max_bytes) is not int or self.max_bytes < 1:
            raise DataError(f"max_bytes must be a positive whole number, not {self.max_bytes!r}")


class Miss(Enum):
    PLAIN = auto()
    """Read the key as if there were no front cache."""


@dataclass(slots=True, eq=False)
class _Line:
    generation: int
    value: bytes | None = None
    read_at: float = -inf
    """When the value was asked for."""
    fresh_until: float = -inf
    asked_at: float = -inf
    """When the fill that is under way began."""
    wanted_until: float = inf
    """Until when a read is worth a fill. A fill passes the switches by, so after one that served
    nothing, the next waits for two reads that one fill would have served."""


class Ticket(NamedTuple):
    """Leave to fill a line. A write puts a new line in its place, which voids the ticket."""

    key_id: bytes
    line: _Line
    issued_at: float


class Doubts:
    """The keys with a write whose outcome is unknown. What is read of them may change at once."""

    def __init__(self) -> None:
        self._all_until = -inf
        self._until: dict[bytes, float] = {}

    def add(self, key_ids: Collection[bytes] | None, now: float) -> None:
        until = self._until
        while until and until[oldest := next(iter(until))] <= now:
            del until[oldest]
        if key_ids is None or len(until) + len(key_ids) > MAX_DOUBTS:
            self._all_until = now + DOUBT_S
            return
        for key_id in key_ids:
            until.pop(key_id, None)
            until[key_id] = now + DOUBT_S

    def cover(self, key_id: bytes, now: float) -> bool:
        return now < self._all_until or now < self._until.get(key_id, -inf)


class Store:
    """Keys are known by their ids, so a long key takes no more room than a short one.

    store.note_read(key_id)
    found = store.find(key_id, now)
    if isinstance(found, Ticket):
        store.fill(found, *value_and_ttl_from_the_shim)
    """

    def __init__(self, limits: Limits, servers: Servers, doubts: Doubts | None = None) -> None:
        self.hits = self.fills = 0
        self.doubts = doubts or Doubts()
        self._lines: dict[bytes, _Line] = {}
        self.policy = Policy(limits.size or LEAST_LINES, limits.max_bytes, self._drop)
        self.sizing = Sizing(limits.target_imbalance, servers) if limits.target_imbalance else None
        self._max_staleness_s = limits.max_staleness_s
        self._generation = 0

    def note_read(self, key_id: bytes) -> None:
        """Once for each read, before `find`."""
        policy = self.policy
        if sizing := self.sizing:
            if not sizing.reads_left:
                policy.resize(sizing.review(self.hits, policy.is_full))
            sizing.reads_left -= 1
        if policy.read(key_id) and key_id not in self._lines:
            self._lines[key_id] = _Line(self._generation)

    def note_answer(self, server: Hashable) -> None:
        """For each read that a server answered. What a switch answers loads no server."""
        if self.sizing:
            self.sizing.loads[server] += 1

    def find(self, key_id: bytes, now: float) -> bytes | Ticket | Miss | None:
        """The value, None for a key that is known to be missing, or how to get it."""
        line = self._lines.get(key_id)
        if line is None:
            return Miss.PLAIN
        if line.generation != self._generation:
            line = self._renew(key_id, line)
        if now < line.fresh_until:
            self.hits += 1
            line.wanted_until = inf
            return line.value
        if self._wants_fill(key_id, line, now):
            line.asked_at, line.wanted_until = now, -inf
            return Ticket(key_id, line, now)
        line.wanted_until = now + self._max_staleness_s
        return Miss.PLAIN

    def is_light(self, key_id: bytes, now: float, most_bytes: int) -> bool:
        """Whether `find` would give neither a ticket nor a larger value."""
        line = self._lines.get(key_id)
        if line is None:
            return True
        if line.generation != self._generation:
            line = self._renew(key_id, line)
        if now < line.fresh_until:
            return len(line.value or b"") <= most_bytes
        return not self._wants_fill(key_id, line, now)

    def fill(self, ticket: Ticket, value: bytes | None, ttl_s: float) -> None:
        """The value and what was left of its TTL, read in one step since the ticket's issue."""
        key_id, line, issued_at = ticket
        if self._lines.get(key_id) is not line or issued_at < line.read_at:
            return
        self.fills += 1
        line.value, line.read_at, line.asked_at = value, issued_at, -inf
        line.fresh_until = issued_at + min(self._max_staleness_s, ttl_s * (1 - CLOCK_DRIFT))
        self.policy.resized(key_id, len(value or b""))

    def note_write(self, key_ids: Collection[bytes] | None, now: float, settled: bool) -> None:
        """When a write has ended in any way, before its caller hears of it. None is any key.

        It is not `settled` if it may yet take effect.
        """
        if key_ids is None:
            self._generation += 1
        for key_id in key_ids or ():
            if line := self._lines.get(key_id):
                self._renew(key_id, line)
            self.policy.resized(key_id, 0)
            self.policy.write(key_id)
        if not settled:
            self.doubts.add(key_ids, now)

    def _wants_fill(self, key_id: bytes, line: _Line, now: float) -> bool:
        may = line.asked_at + FILL_PATIENCE_S <= now < line.wanted_until
        return may and not self.doubts.cover(key_id, now)

    def _renew(self, key_id: bytes, old: _Line) -> _Line:
        wanted_until = inf if old.wanted_until == inf else -inf
        line = self._lines[key_id] = _Line(self._generation, wanted_until=wanted_until)
        return line

    def _drop(self, key_id: bytes) -> None:
        self._lines.pop(key_id, None)


def _is_above(number: object, least: float) -> bool:
    return isinstance(number, int | float) and not isinstance(number, bool) and least < number < inf
