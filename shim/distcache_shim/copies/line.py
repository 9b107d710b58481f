"""What a shim keeps for each key that has copies, and the timers of those keys."""

from __future__ import annotations

import heapq
from collections.abc import Callable, Iterator, Mapping
from itertools import count

from distcache_core import views, wire
from distcache_shim.copies.copy import Copy
from distcache_shim.copies.readings import Reading
from distcache_shim.copies.view import NOTHING, Answer, View
from distcache_shim.effects import LONG_AGO, NEVER

UPKEEP_PER_TURN = 48
"""Keys that one `on_time` fills, renews or sends again for. The shell reads more datagrams than
that between two calls, so acknowledgements never pile up and draw yet more sending. A shim that
cannot keep up lets leases lapse, and goes on serving."""
SPARE_TIMERS = 1024


class Line:
    """A key that has copies in switches, or replicas on other servers.

    Its views go out of service together, and are fetched together.
    """

    def __init__(self, key: bytes, key_id: bytes) -> None:
        self.key = key
        self.key_id = key_id
        self.views: dict[bytes, View] = {}
        self.copies: list[Copy] = []
        self.is_known = False
        """Whether any view has an answer."""
        self.good_until = LONG_AGO
        """How long the answers last, unless the key is changed."""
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

    @property
    def value(self) -> Answer:
        """What its own view may be serving."""
        own = self.views.get(self.key_id)
        return own.answer if own else NOTHING

    @property
    def questions(self) -> list[bytes]:
        return list(dict.fromkeys([view.question for view in self.views.values()]))

    def size_of(self, question: bytes) -> int | None:
        """That of the answer at the last fetch."""
        sizes = (view.size for view in self.views.values() if view.question == question)
        return next((size for size in sizes if size is not None), None)

    def forget_answers(self) -> None:
        self.is_known, self.digest = False, None
        for view in self.views.values():
            view.answer = NOTHING

    def agrees_with(self, question: bytes, answer: Answer) -> bool | None:
        """Whether switches may be serving just that answer; None if they serve none to it."""
        for view in self.views.values():
            if view.question == question and view.answer is not NOTHING:
                return view.answer == answer
        return None

    def differs_from(self, reading: Reading, now: float) -> bool:
        """Whether a switch may serve another answer than was just fetched, or serve it too long."""
        if not self.is_known:
            return False
        for view in self.views.values():
            if view.answer is not NOTHING and view.answer != reading.answers.get(
                view.question, NOTHING
            ):
                return True
        return now + reading.ttl_s < self.good_until

    def take(self, reading: Reading, id_of: views.IdOf) -> bool:
        """For one that does not differ. Returns False if a view has come since it was asked for."""
        is_whole = True
        for view in self.views.values():
            if view.question in reading.answers:
                view.take(reading.answers[view.question], self.max_value_bytes, id_of)
                self.is_known |= view.answer is not NOTHING
            else:
                is_whole = False
        return is_whole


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
