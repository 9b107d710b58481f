"""Decides how many keys a switch may take in, and how hot they must be. No I/O and no clock.

Making a copy costs about as much as ten reads that miss in a batch. The agent spends on that only
what its hits save, and a fiftieth of what its misses cost. The less credit it has, the
hotter a key must be. So a cache that gains nothing falls silent, and still takes a key that
draws a large share of the misses.

Costs are in units of one insertion. They are ratios, which hold on slow machines and fast ones.
"""

from __future__ import annotations

import math

from distcache_agent.cache_tables import MAX_THRESHOLD
from distcache_agent.hit_share import HitShare
from distcache_core.fabric import Tuning

PERIOD_S = 1.0

READ_COST, ROUND_COST = 0.04, 0.6
"""A miss costs the first, and a share of its shim's round with the store."""
PART_COST = 0.004
"""What a hit saves less for each further part, which is another packet each way."""
ROUNDS_REMEMBERED = 4
REPORT_COST, ESTIMATE_COST, EVICTION_COST, WRITE_COST = 0.05, 1.0, 1.0, 1.0
CALL_COST = 10.0
"""A call on a shim or on the driver, however little it carries."""
HIT_SHARE, MISS_SHARE = 1.0, 0.02
SPARING_HIT_SHARE = 0.02
"""At a spine, whose hits would mostly have been a leaf's, in a cache that is full, and while hot
sets are fleeting."""
CREDIT_PER_S = 10.0
FIRST_CREDIT, AMPLE_CREDIT, MOST_DEBT = 128.0, 1024.0, 384.0
LEAST_SHARE, CREDIT_PER_HALVING = 1 / 256, 80.0
"""With no credit, a key must draw this share of the switch's misses."""
SURE_REPORTS = 8
"""So many keys at a time are taken whatever the credit. The threshold sees that they are hot."""
TOLERATED_WASTE = 64
"""Reports in a period that may lead to no copy, beside one for each copy and each 200 misses."""

WINDOW_MISSES = 1 << 15
"""The sketch counts until it has seen so many. With more, its cells would not tell keys apart."""
LONGEST_WINDOW_S = 60.0


class Admission:
    def __init__(self, now: float) -> None:
        self.tuning = Tuning()
        self.is_leaf = True
        self.reads_per_hit = 1
        """2 if the key's other switch answers about as many reads."""
        self.is_full = False
        self.keeping_is_free = True
        """Whether a copy costs its shim nothing while it is not written."""
        self.reads_per_round = 8.0
        self.parts_per_read = 1.0
        self.credit = FIRST_CREDIT
        self.hit_share = HitShare()
        self.window_began_at = now
        self._totals: tuple[int, int] | None = None
        self._window_misses = self._misses = self._inserted = self._wasted = 0
        self._last_misses = self._pending = self._rounds_noted = 0
        self._raised_to, self._was_raised = 0, False

    @property
    def threshold(self) -> int:
        threshold = self.tuning.hot_threshold
        # The last of an old hot set took many seconds to find, and a new one's should not.
        if self.hit_share.has_slumped or (self._seeks_lukewarm and self.credit >= AMPLE_CREDIT):
            threshold = (threshold + 1) // 2 if threshold > 2 else threshold
        return min(max(threshold, self._raised_to, self._affordable), MAX_THRESHOLD)

    @property
    def read_cost(self) -> float:
        """That of a miss, at its shim."""
        return READ_COST + ROUND_COST / self.reads_per_round

    @property
    def _affordable(self) -> int:
        """A power of two, since each new threshold takes a call."""
        misses = max(self._window_misses + self._last_misses, self._misses)
        halvings = (self.credit - self._pending) / CREDIT_PER_HALVING
        return 1 << int(misses * LEAST_SHARE * 0.5 ** max(halvings, -3)).bit_length() >> 1

    @property
    def _share_of_savings(self) -> float:
        is_sparing = not self.is_leaf or (self.is_full and not self.hit_share.has_slumped)
        return SPARING_HIT_SHARE if is_sparing or self.hit_share.is_fleeting else HIT_SHARE

    @property
    def _seeks_lukewarm(self) -> bool:
        """Not on a spine, which is for the hottest keys; nor against the operator's word."""
        is_default = self.tuning.hot_threshold <= Tuning.hot_threshold
        return self.is_leaf and self.keeping_is_free and is_default

    def window_s(self, now: float) -> float:
        return max(now - self.window_began_at, PERIOD_S)

    def note_counts(self, requests: int, hits: int, now: float) -> None:
        """Takes the switch's totals."""
        (old_requests, old_hits), self._totals = self._totals or (requests, hits), (requests, hits)
        new_hits = max(hits - old_hits, 0)
        misses = max(requests - old_requests - new_hits, 0)
        self._misses += misses
        if self.hit_share.update(requests, hits, now) and self.hit_share.has_slumped:
            self._window_misses = WINDOW_MISSES
        if self.hit_share.is_fleeting:
            self.credit = min(self.credit, FIRST_CREDIT)
        reads = new_hits / self.parts_per_read
        saved = reads * self.read_cost - (new_hits - reads) * PART_COST
        saved *= self.reads_per_hit * self._share_of_savings
        self.spend(-saved - misses * MISS_SHARE * self.is_leaf * self.read_cost)

    def note_round(self, reads: float) -> None:
        """Takes a shim's word on how many requests share its rounds with the store."""
        self._rounds_noted = min(self._rounds_noted + 1, ROUNDS_REMEMBERED)
        self.reads_per_round += (max(reads, 1) - self.reads_per_round) / self._rounds_noted

    def note_writes(self, count: float) -> None:
        """Those to cached keys, which take back what the hits have saved."""
        self.spend(count * WRITE_COST * self._share_of_savings)

    def spend(self, cost: float) -> None:
        """A hot set that has paid well may be replaced whole."""
        most = max(2 * self.tuning.cache_entries, 2 * AMPLE_CREDIT)
        self.credit = min(max(self.credit - cost, -MOST_DEBT), most)

    def start_afresh(self) -> None:
        self.credit, self.hit_share = FIRST_CREDIT, HitShare()

    def takes_report(self, pending: int) -> bool:
        """`pending` keys have been taken, and not paid for yet."""
        self.spend(REPORT_COST)
        self._pending = pending
        if not (is_taken := pending < SURE_REPORTS or self.credit + MOST_DEBT >= pending + 1):
            self.note_outcome(0, 1)
        return is_taken

    def affords_parts(self, reads: int | None, parts: int, unpaid: int) -> bool:
        """A view in several parts must have been read as often as so many keys, if its shim says
        how often. `unpaid` further parts have just been given to hotter ones.

        The shim does not say once it is cached, and only then does a spine take it: a read that is
        aimed at a leaf without it costs the server a packet for each part.
        """
        is_hot = reads is None or (self.is_leaf and reads >= parts * self.tuning.hot_threshold)
        return is_hot and (unpaid < SURE_REPORTS or self.credit + MOST_DEBT >= unpaid + parts)

    def note_outcome(self, inserted: int, wasted: int, further_parts: int = 0) -> None:
        self.spend(inserted + further_parts)
        self._pending = max(self._pending - inserted - wasted, 0)
        self._inserted += inserted
        self._wasted += wasted
        if self._wasted > self._tolerated_waste() and not self._was_raised:
            self._raised_to, self._was_raised = math.ceil(1.5 * self.threshold), True

    def end_period(self, idle: bool, now: float) -> bool:
        """Returns whether the sketch is to begin a new window."""
        self.spend(-CREDIT_PER_S * PERIOD_S * (self.credit < FIRST_CREDIT))
        if self._wasted > 4 * self._tolerated_waste():
            self._raised_to = 2 * self.threshold
        elif not self._was_raised and 2 * self._wasted < self._tolerated_waste():
            self._raised_to = 0 if idle else self._raised_to * 3 // 4
        self._window_misses += self._misses
        self._last_misses = self._misses
        self._misses = self._inserted = self._wasted = self._pending = 0
        self._was_raised = False
        is_long = self._window_misses >= WINDOW_MISSES or self.window_s(now) >= LONGEST_WINDOW_S
        if is_over := idle or is_long or not self._seeks_lukewarm:
            self.window_began_at, self._window_misses = now, 0
        return is_over

    def _tolerated_waste(self) -> int:
        return TOLERATED_WASTE + self._inserted + self._misses // 200


def least_likely(count: int) -> float:
    """The mean that would give this count by luck only seldom."""
    return (math.sqrt(max(count, 1)) - 1) ** 2
