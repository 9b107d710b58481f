"""Reads the entries' counters: a sample each second, whose size follows the traffic."""

from __future__ import annotations

import heapq
from collections import deque
from collections.abc import Iterable
from operator import attrgetter

from distcache_agent.admission import PERIOD_S
from distcache_agent.cache_tables import CacheTables
from distcache_agent.policy import Policy, Resident
from distcache_core.controller_api import HotKey, Traffic

MOST_COUNTERS = 4096
"""In one pass, so that it takes a bounded time."""
USUAL_PACE, HASTY_PACE = (32, 1000), (256, 200)
"""A pass reads so many counters, and one more for each so many requests."""
UNEXPLAINED = 1.5
"""With so many times the hits that the known rates account for, some key has turned hot."""
REPORTED_KEYS = 8
"""No more keys than this can each be an eighth of a switch's load."""
IDLE_S, COSTLY_IDLE_S = 600.0, 10.0
"""A key goes when it is found unread for so long; sooner, if its shim pays for keeping it."""

_RATE = attrgetter("reads_per_s")


def traffic_of(requests_per_s: float, hits_per_s: float, hot: Iterable[Resident]) -> Traffic:
    """What the controller is told. Extra copies would take only the first part of a long view."""
    whole = (resident for resident in dict.fromkeys(hot) if not resident.further)
    told = (HotKey(r.key_id, r.reads_per_s, r.writes_per_s) for r in whole)
    return Traffic(requests_per_s, hits_per_s, tuple(told))


class Census:
    def __init__(self, tables: CacheTables, policy: Policy) -> None:
        self.keeping_is_free = True
        self._tables = tables
        self._policy = policy
        self._turns: deque[Resident] = deque()
        self._newcomers: deque[Resident] = deque(maxlen=MOST_COUNTERS)
        self._hot: list[Resident] = []

    def welcome(self, residents: Iterable[Resident]) -> None:
        self._newcomers.extend(residents)

    def take(
        self, requests: int, hit_share: float, is_hasty: bool, watched: list[Resident], now: float
    ) -> list[Resident]:
        """One pass, after a period of so many requests. Returns the hottest keys.

        The `watched` are read in any case.
        """
        policy = self._policy
        is_hasty |= hit_share * requests > UNEXPLAINED * policy.packets_per_s * PERIOD_S
        least, requests_each = HASTY_PACE if is_hasty else USUAL_PACE
        count = least + requests // requests_each if requests else 0
        count = min(count, MOST_COUNTERS) if self.keeping_is_free else MOST_COUNTERS
        # The controller acts on the rates of the hottest, so those are read every time.
        hot = [resident for resident in self._hot if requests or resident.reads_per_s >= 1]
        sample = self._measure([*hot, *watched, *self._next(count)], now)
        self._hot = heapq.nlargest(REPORTED_KEYS, sample, key=_RATE)
        return self._hot

    def hottest(self, count: int, now: float) -> list[Resident]:
        """For the operator. Those that seem hottest are read again, and others may then."""
        residents = self._policy.residents.values()
        for _ in range(3):
            self.refresh(heapq.nlargest(min(2 * count, MOST_COUNTERS), residents, key=_RATE), now)
        return heapq.nlargest(count, filter(attrgetter("measured"), residents), key=_RATE)

    def refresh(self, residents: Iterable[Resident], now: float) -> None:
        self._measure([r for r in residents if now - r.counted_at > PERIOD_S], now)

    def _next(self, count: int) -> list[Resident]:
        """Up to half are keys that have never been read, the latest first."""
        new = [self._newcomers.pop() for _ in range(min(len(self._newcomers), count // 2))]
        count = min(count - len(new), len(self._policy.residents))
        if len(self._turns) < count:
            self._turns.extend(self._policy.residents.values())
        return new + [self._turns.popleft() for _ in range(count)]

    def _measure(self, residents: Iterable[Resident], now: float) -> list[Resident]:
        policy, idle_s = self._policy, IDLE_S if self.keeping_is_free else COSTLY_IDLE_S
        sample = [resident for resident in dict.fromkeys(residents) if policy.holds(resident)]
        counts = self._tables.read_counts(r.key_id for r in sample) if sample else {}
        for resident in sample:
            if resident.key_id not in counts:
                policy.evict(resident, "damaged")
                continue
            policy.measure(resident, counts[resident.key_id], now)
            if now - resident.last_read_at > idle_s:
                policy.evict(resident, "idle")
        return [resident for resident in sample if policy.holds(resident)]
