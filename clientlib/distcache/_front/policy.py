"""Which keys are to be cached. No I/O and no clock: time is counted in reads."""

from __future__ import annotations

from collections.abc import Callable
from math import inf
from operator import attrgetter

from distcache._front.ranking import Ranking, Tracked

MARGIN = 4
"""The coldest quarter of the lines is what a key that is not cached competes with."""
REGRETS_TO_DECAY = 8
SORT_READS_PER_LINE = 2
HALF_LIFE_READS_PER_LINE = 1024
"""The longest half-life, which a steady workload has."""
LEAST_HALF_LIFE_READS = 1 << 14
FIRST_RATIO, LEAST_RATIO, MOST_RATIO = 8, 2, 32
"""Tracked keys, the cached ones included, for each line."""
MAX_TRACKED = 1 << 17
BARRED_READS_PER_LINE = 16
RATIO_NEWCOMERS = 2048
FEWEST_READS_PER_STAY, MOST_READS_PER_STAY = 1.5, 6.0
_MAX_WEIGHT = 2.0**500


class Policy:
    """Caches the hottest of the keys that a space-saving tracker follows.

    policy = Policy(lines=512, max_bytes=1 << 20, evicted=values.pop)
    if policy.read(key_id):
        ...  # the key has a line: serve its value, or fetch one and call `resized`

    A short half-life suits keys that come in bursts, and a long one steady popularity. So hotness
    is halved whenever the keys just refused have drawn more reads than as many marginal lines.
    """

    def __init__(self, lines: int, max_bytes: int, evicted: Callable[[bytes], object]) -> None:
        self.lines = lines
        self.ratio = FIRST_RATIO
        self.held_bytes = 0
        self.decays = 0
        self._max_bytes = max_bytes
        self._evicted = evicted
        self._cached = Ranking()
        self._waiting = Ranking()
        self._room = self.tracker_size - lines
        self._weight = 1.0
        """What a read adds. Doubling it halves all hotness so far."""
        self._floor = 0.0
        """The rank of the last key that left the tracker."""
        self._reads = self._sort_at = self._decayed_at = 0
        self._margin = 1
        self._refusals = self._regrets = 0
        self._newcomers = self._marginal_reads = 0

    @property
    def tracker_size(self) -> int:
        return min(self.ratio * self.lines, MAX_TRACKED)

    @property
    def is_full(self) -> bool:
        """Whether all lines are in use, which the cap in bytes may prevent."""
        return len(self._cached.members) >= self.lines

    def read(self, key_id: bytes) -> bool:
        """Notes a read, and returns whether the key now has a line."""
        self._reads += 1
        if self._reads >= self._sort_at:
            self._review()
        if key := self._cached.members.get(key_id):
            key.hotness += self._weight
            if key.is_marginal:
                self._marginal_reads += 1
                self._regrets -= self._regrets > 0
            return True
        key = self._waiting.members.get(key_id)
        if key is None:
            self._newcomers += 1
            key = Tracked(key_id)
            key.hotness = self._weight
            self._track(key)
        else:
            if self._refusals - key.refusal < self._margin:
                self._regrets += 1
                if self._regrets >= REGRETS_TO_DECAY:
                    self._decay()
            key.refusal = -inf
            key.hotness += self._weight
        return self._admit(key)

    def write(self, key_id: bytes) -> None:
        """A key that is not tracked stays so: it would be the first to leave."""
        ranking = self._cached if key_id in self._cached.members else self._waiting
        if key := ranking.members.get(key_id):
            key.hotness -= self._weight
            ranking.cooled(key)
            if ranking is self._cached and key.hotness <= 0:
                self._evict(key)

    def resized(self, key_id: bytes, value_bytes: int) -> None:
        """Notes the size of a line's value. Colder lines make room, if that is enough."""
        cached = self._cached
        key = cached.members.get(key_id)
        if key is None:
            return
        self.held_bytes += value_bytes - key.value_bytes
        key.value_bytes = value_bytes
        excess = self.held_bytes - self._max_bytes
        colder: list[Tracked] = []
        while excess > 0 and (coldest := cached.coldest()) is not key:
            cached.remove(coldest)
            colder.append(coldest)
            excess -= coldest.value_bytes
        for other in colder:
            cached.add(other)
        if excess > 0:
            key.barred_until = self._reads + max(BARRED_READS_PER_LINE * self.lines, 1024)
            colder = [key]
        for other in colder:
            self._evict(other)

    def resize(self, lines: int) -> None:
        self.lines = lines
        while len(self._cached.members) > lines:
            self._evict(self._cached.coldest())
        self._set_ratio(self.ratio)

    def _admit(self, key: Tracked) -> bool:
        cached = self._cached
        if key.hotness <= 0 or self._reads < key.barred_until:
            return False
        is_full = self.is_full
        if (is_full or self._is_short_of_bytes()) and key.hotness <= cached.coldest().hotness:
            key.refusal = self._refusals = self._refusals + 1
            return False
        self._waiting.remove(key)
        if is_full:
            self._evict(cached.coldest())
        key.credit, key.is_marginal = 0.0, False
        cached.add(key)
        return True

    def _is_short_of_bytes(self) -> bool:
        """Whether one more value of the mean size would not fit, and little room is left."""
        held, most = self.held_bytes, self._max_bytes
        return held > 0 and most - held < min(held / len(self._cached.members), most / 8)

    def _evict(self, key: Tracked) -> None:
        self._cached.remove(key)
        self.held_bytes -= key.value_bytes
        key.value_bytes = 0
        self._track(key)
        self._evicted(key.key_id)

    def _track(self, key: Tracked) -> None:
        """Space-saving: the key takes the place, and the rank, of the coldest."""
        waiting = self._waiting
        if len(waiting.members) >= self._room:
            coldest = waiting.coldest()
            waiting.remove(coldest)
            self._floor = max(self._floor, coldest.hotness + coldest.credit)
        key.credit = self._floor
        waiting.add(key)

    def _decay(self) -> None:
        self.decays += 1
        self._regrets, self._decayed_at = 0, self._reads
        self._weight *= 2
        if self._weight > _MAX_WEIGHT:
            factor, self._weight = 1 / self._weight, 1.0
            self._floor *= factor
            self._cached.scale(factor)
            self._waiting.scale(factor)

    def _review(self) -> None:
        self._sort_at = self._reads + max(SORT_READS_PER_LINE * self.lines, 64)
        half_life = max(HALF_LIFE_READS_PER_LINE * self.lines, LEAST_HALF_LIFE_READS)
        if self._reads - self._decayed_at >= half_life:
            self._decay()
        if self._newcomers >= max(self._room, RATIO_NEWCOMERS):
            self._review_ratio()
        keys = sorted(self._cached.members.values(), key=attrgetter("hotness"))
        self._margin = max(len(keys) // MARGIN, 1)
        for place, key in enumerate(keys):
            key.is_marginal = place < self._margin

    def _review_ratio(self) -> None:
        """A key that deserves a line should be read again before newcomers push it out."""
        reads_per_stay = self._marginal_reads / self._margin * self._room / self._newcomers
        self._newcomers = self._marginal_reads = 0
        if reads_per_stay < FEWEST_READS_PER_STAY:
            self._set_ratio(min(2 * self.ratio, MOST_RATIO))
        elif reads_per_stay > MOST_READS_PER_STAY:
            self._set_ratio(max(self.ratio // 2, LEAST_RATIO))

    def _set_ratio(self, ratio: int) -> None:
        self.ratio = ratio
        self._room = self.tracker_size - self.lines
        while len(self._waiting.members) > self._room:
            self._waiting.remove(self._waiting.coldest())
