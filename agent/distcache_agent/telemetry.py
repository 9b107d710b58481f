"""Turns a switch's request count into the load figure that its replies carry."""

from __future__ import annotations

import math

from distcache_agent.bfrt import Session

TICKS_PER_OCTAVE = 2048
SMOOTHING = 0.5
"""The weight of the newest period. Smoothing damps the loop between load and client leaves."""
NEGLIGIBLE_TICKS = 32


def load_figure(requests_per_s: float) -> int:
    """Logarithmic, so that one jitter and one rate of ageing suit every scale of load."""
    return round(TICKS_PER_OCTAVE * math.log2(1 + requests_per_s))


class Telemetry:
    def __init__(self, session: Session) -> None:
        self.requests = 0
        self.requests_per_s = 0.0
        self._session = session
        self._counted_at: float | None = None
        self._stamped: tuple[int, int] | None = None

    def update(self, switch_id: int, now: float) -> None:
        requests = self._session.counter("telemetry.requests").read([0])[0].packets
        if self._counted_at is not None and now > self._counted_at:
            rate = max(requests - self.requests, 0) / (now - self._counted_at)
            self.requests_per_s += SMOOTHING * (rate - self.requests_per_s)
        self.requests, self._counted_at = requests, now
        load = load_figure(self.requests_per_s)
        old_id, old_load = self._stamped or (None, 0)
        if old_id != switch_id or abs(load - old_load) > NEGLIGIBLE_TICKS:
            self._session.table("telemetry.figure").set_default(
                "stamp", {"id": switch_id, "load": load}
            )
            self._stamped = switch_id, load
