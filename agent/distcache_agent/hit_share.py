"""Notices that the hot set has changed, by a slump in a switch's hit share. No I/O."""

from __future__ import annotations

import math

SLUMP_BELOW = 0.75
RECOVERED_AT = 0.97
"""Both as a part of the usual share."""
RISE_S, FALL_S = 1.0, 15.0
"""How soon the usual share follows a higher one, and a lower one."""
LEAST_REQUESTS, SURE_REQUESTS = 16, 256
"""A share is worked out of so many. With fewer than the second, a slump may be chance."""
LEAST_USUAL_SHARE = 0.05
"""Under this there was no hot set to lose."""
MOST_SLUMPS, SLUMP_MEMORY_S = 2.2, 8.0
"""With more slumps than this lately, hot sets pass before their copies have paid."""


class HitShare:
    def __init__(self) -> None:
        self._is_low = False
        self._usual = self._slumps = 0.0
        self._last: tuple[int, int, float] | None = None

    @property
    def is_fleeting(self) -> bool:
        return self._slumps > MOST_SLUMPS

    @property
    def has_slumped(self) -> bool:
        """Whether a new hot set is worth hurrying for."""
        return self._is_low and not self.is_fleeting

    def update(self, requests: int, hits: int, now: float) -> bool:
        """Takes totals. Returns whether a slump has begun or ended."""
        old_requests, old_hits, then = self._last = self._last or (requests, hits, now)
        if requests - old_requests < LEAST_REQUESTS:
            return False
        self._last = requests, hits, now
        share = min((hits - old_hits) / (requests - old_requests), 1.0)
        had_slumped, was_low = self.has_slumped, self._is_low
        limit = self._usual * (RECOVERED_AT if was_low else SLUMP_BELOW)
        self._is_low = self._usual >= LEAST_USUAL_SHARE and share < limit
        self._slumps *= math.exp((then - now) / SLUMP_MEMORY_S)
        self._slumps += self._is_low and not was_low and requests - old_requests >= SURE_REQUESTS
        memory_s = RISE_S if share > self._usual else FALL_S
        self._usual += (1 - math.exp((then - now) / memory_s)) * (share - self._usual)
        return self.has_slumped != had_slumped
