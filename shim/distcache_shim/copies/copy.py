"""The shim's side of one copy in one switch, of a view or of a part: its fills, and its lease."""

from __future__ import annotations

from collections.abc import Sequence

from distcache_core import wire
from distcache_core.wire import Op, Place, Update
from distcache_shim.copies.entry import Entry
from distcache_shim.copies.shared_leases import SharedLease
from distcache_shim.copies.view import NOTHING, Answer, View
from distcache_shim.effects import LONG_AGO


class Copy(Entry):
    """With a shared lease its own is long. Without one, as under an agent of the first release,
    its own is short, and is renewed for it alone."""

    def __init__(
        self,
        address: str,
        places: Sequence[Place],
        part: int,
        view: View,
        shared: SharedLease | None,
        now: float,
    ) -> None:
        """`places` are those of all the view's parts in that switch."""
        super().__init__(address, places[part], now)
        self.view = view
        self.part = part
        self.capacities = tuple(place.capacity for place in places)
        self.shared = shared
        self.is_evicted = False
        """By its agent's word. It goes when the switch has confirmed that."""
        self._content: Answer = NOTHING
        self._pieces: list[tuple[Op, int, bytes]] = []
        """What has yet to be acknowledged before the switch holds all of the content."""

    @property
    def serves_until(self) -> float:
        """As things stand. Unlike `lease_end`, a renewal of the shared lease may put it off."""
        return min(self.lease_end, self.shared.lease_end) if self.shared else self.lease_end

    @property
    def holds_back_lease(self) -> bool:
        return self.shared is not None and self.place.ticket in self.shared.held_back

    @property
    def was_granted(self) -> bool:
        """Whether `revoke` sends an invalidation. It must not depend on the time: the lane sends
        those that were made ready earlier, and their versions must then be used up."""
        return self.lease_end > LONG_AGO

    @property
    def invalidation(self) -> Update:
        """What `revoke` would send next."""
        return self._next(Op.LEASE)

    def revoke(self, now: float) -> Update | None:
        """Forgets the content, and returns the invalidation to send if one is needed."""
        self._content, self._pieces, self.granted_until = NOTHING, [], LONG_AGO
        if not self.was_granted:
            return None
        if self.shared and self.lease_end > now:
            self.lease_end = min(self.lease_end, self.shared.hold_back(self.place.ticket, now))
        if self.in_flight and not self.in_flight.time:
            return None
        return self._issue(self.invalidation, now)

    def offer(self, value: bytes | None, until: float, now: float) -> Update | None:
        """The next update toward the switch serving `value` up to `until`, if there is one."""
        if self.in_flight or self.granted_until >= until or until <= now:
            return None
        if (clock := (self.shared or self).clock) is None:
            return None if self.shared else self._issue(self.invalidation, now)
        if self._content != value:
            self._content = value
            self._pieces = wire.fill_pieces(value, self._arrays_for(value)) if value else []
        op, arrays, piece = self._pieces[0] if self._pieces else (Op.LEASE, 0, b"")
        if len(self._pieces) > 1:
            return self._issue(self._next(op, arrays, piece), now)
        length = wire.ABSENT if value is None else len(value)
        return self._issue(self._next(op, arrays, piece, self._grant(until, clock), length), now)

    def accepted(self, ticks: int, now: float) -> None:
        assert self.in_flight is not None
        if self.in_flight.piece and self._pieces:
            del self._pieces[0]
        if self.shared and not self.in_flight.time:
            self.shared.held_back.pop(self.place.ticket, None)
        super().accepted(ticks, now)

    def _arrays_for(self, value: bytes) -> int:
        """The lowest of the copy's arrays that hold the value; a short one needs one fill."""
        arrays = self.place.arrays
        while (arrays.bit_count() - 1) * wire.SLOT_BYTES >= len(value):
            arrays ^= 1 << arrays.bit_length() - 1
        return arrays
