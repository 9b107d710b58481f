"""The shim's side of one entry in one switch: its versions, and the end of its lease."""

from __future__ import annotations

from distcache_core import wire
from distcache_core.wire import Op, Place, Update
from distcache_shim.effects import LONG_AGO, NEVER

FIRST_RESEND_S = 0.025
LAST_RESEND_S = 0.2
MAX_VERSION = 0xFFFFFFFF
SILENT_LEASES = 3
"""After this many leases with no acknowledgement an entry is given up."""

Clock = tuple[int, float]
"""A reading of a switch's clock, and a time of ours that is no earlier than it."""


class Entry:
    """At most one update is in flight, and each has a higher version than the one before.

    The switch applies an update only under the right ticket and if it has seen no later one. So
    once the latest is acknowledged, no earlier one can change anything, however late it comes.
    """

    def __init__(self, address: str, place: Place, now: float) -> None:
        self.address = address
        self.place = place
        self.version = 0
        self.clock: Clock | None = None
        self.lease_end = LONG_AGO
        """From this time on the shim's clock, the switch is sure not to serve under the entry."""
        self.granted_until = LONG_AGO
        self.resend_at = NEVER
        self.silent_since = now
        """When the update in flight, or the first of those that it replaced, was sent."""
        self.in_flight: Update | None = None
        self._resend_s = FIRST_RESEND_S

    @property
    def worn_out(self) -> bool:
        """Only the version for a last invalidation is left; the agent must make a new entry."""
        return self.version >= MAX_VERSION - 1

    def is_unreachable(self, lease_s: float, now: float) -> bool:
        is_silent = self.in_flight is not None and now - self.silent_since > SILENT_LEASES * lease_s
        return is_silent and self.lease_end <= now

    def resend(self, now: float) -> Update | None:
        if now < self.resend_at:
            return None
        self._resend_s = min(2 * self._resend_s, LAST_RESEND_S)
        self.resend_at = now + self._resend_s
        return self.in_flight

    def answers(self, ack: Update) -> bool:
        return self.in_flight is not None and ack.version == self.version

    def accepted(self, ticks: int, now: float) -> None:
        assert self.in_flight is not None
        if not self.in_flight.time:
            self.lease_end = LONG_AGO
        self.clock, self.in_flight, self.resend_at = (ticks, now), None, NEVER

    def _grant(self, until: float, clock: Clock) -> int:
        """The time for an update that is about to be issued."""
        ticks, read_by = clock
        ticks += int((until - read_by) * (1 - wire.CLOCK_DRIFT) / wire.TICK_S)
        self.lease_end, self.granted_until = max(self.lease_end, until), until
        # No lease reaches across the clock's wrap; the next one starts from the new clock.
        return min(ticks, wire.MAX_TICK)

    def _next(
        self, op: Op, arrays: int = 0, piece: bytes = b"", ticks: int = 0, size: int = 0
    ) -> Update:
        ticket, entry, slot, _, home_port = self.place
        place = Place(ticket, entry, slot, arrays, home_port)
        return Update(op, place, self.version + 1, ticks, size, piece)

    def _issue(self, update: Update, now: float) -> Update:
        if self.in_flight is None:
            self.silent_since = now
        self.version, self.in_flight = update.version, update
        self._resend_s, self.resend_at = FIRST_RESEND_S, now + FIRST_RESEND_S
        return update
