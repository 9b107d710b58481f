"""What a shim keeps for each key that has copies, and the timers of those keys."""

from __future__ import annotations

import heapq
from collections.abc import Callable, Iterator, Mapping
from itertools import count

from distcache_core import wire
from distcache_shim.copies.copy import NOTHING, Copy, Nothing
from distcache_shim.effects import LONG_AGO, NEVER
from distcache_shim.stores.base import Fetched, Outcome

UPKEEP_PER_TURN = 48
"""Keys that one `on_time` fills, renews or sends again for. The shell reads more datagrams than
that between two calls, so acknowledgements never pile up and draw yet more sending. A shim that
cannot keep up lets leases lapse, and goes on serving."""
SPARE_TIMERS = 1024


class Line:
    """A key that has copies in switches, or replicas on other servers."""

    def __init__(self, key: bytes, key_id: bytes) -> None:
        self.key = key
        self.key_id = key_id
        self.value_bytes: int | None = None
        """The size at the last fetch."""
        self.copies: list[Copy] = []
        self.value: bytes | Nothing | None = NOTHING
        """What the copies may be serving."""
        self.good_until = LONG_AGO
        """How long that value lasts, unless the key is changed."""
        self.blocked: list[Callable[[], None]] = []
        """What waits for every copy to stop serving."""
        self.generation = 0
        """Counts revocations, so that a fetch that one overtook is not believed."""
        self.fetching = False
        self.fetch_at = LONG_AGO
        self.wake_at = NEVER
        self.followed_until = LONG_AGO
        """Until then its value is kept known for the replicas' sake, with or without copies."""
        self.max_value_bytes = wire.MAX_CACHED_BYTES
        self.digest: bytes | None = None
        self.given_up = False

    def differs_from(self, outcome: Outcome, now: float) -> bool:
        """Whether a switch may serve another value than was just fetched, or serve it too long."""
        if self.value is NOTHING:
            return False
        if not isinstance(outcome, Fetched) or self.value != outcome.value:
            return True
        return now + outcome.ttl_s < self.good_until


class Timers:
    def __init__(self, lines: Mapping[bytes, Line]) -> None:
        self._lines = lines
        self._upkeep: list[tuple[float, int, Line]] = []
        self._urgent: list[tuple[float, int, Line]] = []
        """Those of keys that something waits for. No amount of upkeep delays them."""
        self._sequence = count()

    @property
    def wake_at(self) -> float:
        upkeep_at = self._upkeep[0][0] if self._upkeep else NEVER
        return min(upkeep_at, self._urgent[0][0]) if self._urgent else upkeep_at

    def set(self, line: Line, at: float) -> None:
        """Unless the line's is set for earlier."""
        if at < line.wake_at:
            line.wake_at = at
            timers = self._urgent if line.blocked else self._upkeep
            heapq.heappush(timers, (at, next(self._sequence), line))

    def due(self, now: float) -> Iterator[Line]:
        for timers, allowance in ((self._urgent, NEVER), (self._upkeep, UPKEEP_PER_TURN)):
            while allowance and timers and timers[0][0] <= now:
                at, _, line = heapq.heappop(timers)
                if at == line.wake_at:
                    line.wake_at = NEVER
                    allowance -= 1
                    yield line
        # Each write leaves a timer behind that is minutes off.
        if len(self._upkeep) > 2 * len(self._lines) + SPARE_TIMERS:
            waiting = [line for line in self._lines.values() if line.wake_at != NEVER]
            self._upkeep = [(line.wake_at, next(self._sequence), line) for line in waiting]
            heapq.heapify(self._upkeep)
