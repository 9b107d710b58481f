"""How many lines an elastic cache is to have. No I/O and no clock."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection, Hashable
from math import log, sqrt

LEAST_LINES, MOST_LINES = 2, 1 << 14
EPOCH_READS_PER_LINE, LEAST_EPOCH_READS = 16, 4096
USELESS_HIT_SHARE = 0.002
FALLEN_QUALITY = 0.75
"""Lines that draw less than this part of the hits that they were added for are given up."""
LEAST_SAMPLE, MOST_SAMPLE = 1000, 100_000
"""Reads a server, before an imbalance near the target is believed."""

Servers = Callable[[], Collection[Hashable]]


class Sizing:
    """Doubles and halves toward a target ratio of the busiest server's reads to the idlest's.

    One epoch's counts are too noisy for a target such as 1.1, so they add up until they tell.
    """

    def __init__(self, target: float, servers: Servers) -> None:
        self.lines = LEAST_LINES
        self.imbalance = 0.0
        """As last counted, or 0."""
        self.reads_left = self._epoch_reads = LEAST_EPOCH_READS
        self.loads: Counter[Hashable] = Counter()
        """The reads that each server has answered since the last decision."""
        self._target = target
        self._servers = servers
        self._hits = 0
        self._warming = False
        self._quality = 0.0
        """Each line's share of the reads, when the cache last grew."""

    def review(self, hits: int, can_grow: bool) -> int:
        """Ends an epoch, given all hits so far, and returns the number of lines."""
        hit_share, self._hits = (hits - self._hits) / self._epoch_reads, hits
        servers = self._servers()
        if self._warming or not servers or any(server not in servers for server in self.loads):
            self._warming = False
            self.loads.clear()
        else:
            self._decide(hit_share, [self.loads[server] for server in servers], can_grow)
        self._epoch_reads = max(EPOCH_READS_PER_LINE * self.lines, LEAST_EPOCH_READS)
        self.reads_left = self._epoch_reads
        return self.lines

    def _decide(self, hit_share: float, loads: list[int], can_grow: bool) -> None:
        most, least, slack = max(loads), min(loads), self._target - 1
        self.imbalance = max(most, 1) / max(least, 1)
        quality = hit_share / self.lines
        self._quality = self._quality or quality
        # With this sample, chance alone spreads equal servers over about half of the slack.
        sample = min(max(16 * log(len(loads)) / slack**2, LEAST_SAMPLE), MOST_SAMPLE)
        sampled = sum(loads) >= sample * len(loads)
        doubt = 0 if sampled else 1 + sqrt(2 * log(len(loads)))
        over = most - doubt * sqrt(most) > self._target * (least + doubt * sqrt(least))
        if hit_share < USELESS_HIT_SHARE or (quality < FALLEN_QUALITY * self._quality and not over):
            self._resize(self.lines // 2)
        elif over:
            self._resize(2 * self.lines if can_grow else self.lines)
            self._warming, self._quality = True, 0.0
        elif sampled:
            self._resize(self.lines // 2 if self.imbalance < 1 + slack / 2 else self.lines)

    def _resize(self, lines: int) -> None:
        self.lines = min(max(lines, LEAST_LINES), MOST_LINES)
        self.loads.clear()
