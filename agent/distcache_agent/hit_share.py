"""Notices that the hot set has changed, by a slump in a switch's hit share. No I/O."""

from __future__ import annotations

import math

SLUMP_BELOW = 0.75
RECOVERED_AT = 0.97
"""Both as a part of the usual share."""
RISE_S, FALL_S = 1.0, 15.0
"""How soon the usual share follows a higher one, and a lower one."""
LEAST_REQUESTS = 16
LEAST_USUAL_SHARE = 0.05
"""Under this there was no hot set to lose."""


class HitShare:
    def __init__(self) -> None:
        self.has_slumped = False
        self._usual = 0.0
        self._last: tuple[int, int, float] | None = None

    def update(self, requests: int, hits: int, now: float) -> bool:
        """Takes totals. Returns whether a slump has begun or ended."""
        old_requests, old_hits, then = self._last = self._last or (requests, hits, now)
        if requests - old_requests < LEAST_REQUESTS:
            return False
        self._last = requests, hits, now
        share = min((hits - old_hits) / (requests - old_requests), 1.0)
        had_slumped = self.has_slumped
        limit = self._usual * (RECOVERED_AT if had_slumped else SLUMP_BELOW)
        self.has_slumped = self._usual >= LEAST_USUAL_SHARE and share < limit
        memory_s = RISE_S if share > self._usual else FALL_S
        self._usual += (1 - math.exp((then - now) / memory_s)) * (share - self._usual)
        return self.has_slumped != had_slumped
