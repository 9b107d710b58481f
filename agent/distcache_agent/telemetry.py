"""Turns a switch's request count into the load figure that its replies carry."""

from __future__ import annotations

import math

from distcache_agent.bfrt import Session

TICKS_PER_OCTAVE = 2048
JITTER_TICKS = 512
"""A switch with 8% less load than the other gets all of the reads that they share."""
SMOOTHING = 1 / 16
"""The weight of the newest period. With so little jitter, more would make the reads swing."""
RECENT_SMOOTHING = 0.5
MOST_LAG = 3.0
"""The smoothed rate is held within this factor of the recent one, so it follows a large change."""
NEGLIGIBLE_TICKS = 4
NEGLIGIBLE_PER_S = 0.01


def load_figure(requests_per_s: float) -> int:
    """Logarithmic, so that one jitter and one rate of ageing suit every scale of load."""
    return round(TICKS_PER_OCTAVE * math.log2(1 + requests_per_s))


class Load:
    """A switch's smoothed rate of requests. No I/O and no clock."""

    def __init__(self) -> None:
        self.recent_per_s = 0.0
        self.figure = 0
        self._smoothed_per_s: float | None = None

    def add_period(self, requests_per_s: float) -> None:
        if self._smoothed_per_s is None:
            self._smoothed_per_s = self.recent_per_s = requests_per_s
        self.recent_per_s += RECENT_SMOOTHING * (requests_per_s - self.recent_per_s)
        smoothed = self._smoothed_per_s + SMOOTHING * (requests_per_s - self._smoothed_per_s)
        least, most = self.recent_per_s / MOST_LAG, self.recent_per_s * MOST_LAG
        self._smoothed_per_s = min(max(smoothed, least), most)
        figure = load_figure(self._smoothed_per_s)
        if abs(figure - self.figure) > NEGLIGIBLE_TICKS:
            self.figure = figure


class Telemetry:
    def __init__(self, session: Session) -> None:
        self.requests = 0
        self.load = Load()
        self._session = session
        self._counted_at: float | None = None
        self._stamped: tuple[int, int] | None = None

    @property
    def is_at_rest(self) -> bool:
        """Whether requests have been absent until the figure has nothing left to lose."""
        return self.load.recent_per_s < NEGLIGIBLE_PER_S

    def update(self, switch_id: int, now: float) -> None:
        requests = self._session.counter("telemetry.requests").read([0])[0].packets
        if self._counted_at is not None and now > self._counted_at:
            self.load.add_period(max(requests - self.requests, 0) / (now - self._counted_at))
        self.requests, self._counted_at = requests, now
        if self._stamped != (switch_id, self.load.figure):
            self._session.table("telemetry.figure").set_default(
                "stamp", {"id": switch_id, "load": self.load.figure}
            )
            self._stamped = switch_id, self.load.figure
