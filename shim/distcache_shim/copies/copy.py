"""The shim's side of one copy of one key in one switch: its versions, fills and lease."""

from __future__ import annotations

from enum import Enum

from distcache_core import wire
from distcache_core.wire import Op, Place, Update
from distcache_shim.effects import LONG_AGO, NEVER

FIRST_RESEND_S = 0.025
LAST_RESEND_S = 0.2
MAX_VERSION = 0xFFFFFFFF


class Nothing(Enum):
    """No value is known. None cannot say so: it is the value of a key that does not exist."""

    NOTHING = 0


NOTHING = Nothing.NOTHING


class Copy:
    """At most one update is in flight, and each has a higher version than the one before.

    The switch applies an update only under the right ticket and if it has seen no later one. So
    once the latest is acknowledged, no earlier one can change anything, however late it comes.
    """

    def __init__(self, address: str, place: Place, now: float) -> None:
        self.address = address
        self.place = place
        self.version = 0
        self.lease_end = LONG_AGO
        """From this time on the shim's clock, the switch is sure not to serve the copy."""
        self.resend_at = NEVER
        self.silent_since = now
        """When the update in flight, or the first of those that it replaced, was sent."""
        self._in_flight: Update | None = None
        self._resend_s = FIRST_RESEND_S
        self._clock: tuple[int, float] | None = None
        """A reading of the switch's clock, and a time of ours that is no earlier than it."""
        self._content: bytes | Nothing | None = NOTHING
        self._pieces: list[tuple[Op, int, bytes]] = []
        """What has yet to be acknowledged before the switch holds all of the content."""
        self._granted_until = LONG_AGO

    @property
    def waiting(self) -> bool:
        return self._in_flight is not None

    @property
    def worn_out(self) -> bool:
        """Only the version for a last invalidation is left; the agent must make a new entry."""
        return self.version >= MAX_VERSION - 1

    def revoke(self, now: float) -> Update | None:
        """Forgets the content, and returns the invalidation to send if one is needed."""
        self._content, self._pieces, self._granted_until = NOTHING, [], LONG_AGO
        if self.lease_end <= now or (self._in_flight and not self._in_flight.time):
            return None
        return self._issue(Op.LEASE, now)

    def offer(self, value: bytes | None, until: float, now: float) -> Update | None:
        """The next update toward the switch serving `value` up to `until`, if there is one."""
        if self._in_flight or self._granted_until >= until or until <= now:
            return None
        if self._clock is None:
            return self._issue(Op.LEASE, now)
        if self._content != value:
            self._content = value
            self._pieces = wire.fill_pieces(value, self._arrays_for(value)) if value else []
        op, arrays, piece = self._pieces[0] if self._pieces else (Op.LEASE, 0, b"")
        if len(self._pieces) > 1:
            return self._issue(op, now, arrays, piece)
        ticks, read_by = self._clock
        ticks += int((until - read_by) * (1 - wire.CLOCK_DRIFT) / wire.TICK_S)
        self.lease_end = max(self.lease_end, until)
        self._granted_until = until
        length = wire.ABSENT if value is None else len(value)
        # No lease reaches across the clock's wrap; the next renewal starts from the new clock.
        return self._issue(op, now, arrays, piece, min(ticks, wire.MAX_TICK), length)

    def resend(self, now: float) -> Update | None:
        if now < self.resend_at:
            return None
        self._resend_s = min(2 * self._resend_s, LAST_RESEND_S)
        self.resend_at = now + self._resend_s
        return self._in_flight

    def answers(self, ack: Update) -> bool:
        return self._in_flight is not None and ack.version == self.version

    def accepted(self, ticks: int, now: float) -> None:
        assert self._in_flight is not None
        if not self._in_flight.time:
            self.lease_end = LONG_AGO
        if self._in_flight.piece and self._pieces:
            del self._pieces[0]
        self._clock = ticks, now
        self._in_flight, self.resend_at = None, NEVER

    def _arrays_for(self, value: bytes) -> int:
        """The lowest of the copy's arrays that hold the value; a short one needs one fill."""
        arrays = self.place.arrays
        while (arrays.bit_count() - 1) * wire.SLOT_BYTES >= len(value):
            arrays ^= 1 << arrays.bit_length() - 1
        return arrays

    def _issue(
        self, op: Op, now: float, arrays: int = 0, piece: bytes = b"", ticks: int = 0, size: int = 0
    ) -> Update:
        if self._in_flight is None:
            self.silent_since = now
        self.version += 1
        place = self.place._replace(arrays=arrays)
        self._in_flight = Update(op, place, self.version, ticks, size, piece)
        self._resend_s = FIRST_RESEND_S
        self.resend_at = now + FIRST_RESEND_S
        return self._in_flight
