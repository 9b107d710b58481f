"""Lets the loop in `_lane.c` serve the plain requests, and books what it has done."""

from __future__ import annotations

from socket import inet_aton
from threading import Lock
from time import monotonic
from typing import NamedTuple, cast

from distcache_core import wire
from distcache_core.wire import Status
from distcache_shim.effects import Address, Datagram, Effects
from distcache_shim.serving.receipts import Receipt
from distcache_shim.shim import Shim
from distcache_shim.traffic import Sighting

try:
    from distcache_shim import _lane
except ImportError:
    IS_BUILT = False
else:
    IS_BUILT = True


class Left(NamedTuple):
    """What the loop leaves to the Python."""

    others: list[Datagram]
    """Those that it has not touched."""
    unanswered: list[Datagram]
    """Those whose commands it has sent to the store."""
    replies: bytes
    """What it has read of their replies."""
    error: int
    """The errno with which the store's connection failed, or 0."""


class Lane:
    """All but `run` is to be called with the lock held, and `settle` whenever that is taken."""

    def __init__(
        self, shim: Shim, effects: Effects, lock: Lock, descriptors: tuple[int, int, int]
    ) -> None:
        """The descriptors are the datagram socket's, and two that end a run when readable."""
        self._shim, self._effects = shim, effects
        self._workspace = bytearray(_lane.WORKSPACE_BYTES)
        self._reads: list[Sighting] = []
        self._writes: list[tuple[bytes, bytes, int]] = []
        self._receipts = _new_receipts()
        self._tables = (
            *(self._workspace, *descriptors, lock, shim.ownership.hasher.keyed, self._revoke),
            *(shim.ownership.states, shim.coherence.lines, shim.reads.oversized),
            *(shim.receipts.by_name, self._reads, self._writes, shim.answers.incarnation),
        )

    def prepare(self, store: int | None, now: float) -> bool:
        """Whether it may run. It knows nothing of a shim that is starting or overloaded."""
        shim = self._shim
        if store is None or now < shim.gate.open_at or shim.gate.is_full:
            return False
        self._workspace[0] = True
        self._store = store
        self._terms = (
            self._receipts,
            shim.receipts.horizon_us,
            shim.answers.owner_block(wire.NO_SPAN, now),
            shim.ownership.own_spans,
            shim.gate.max_value_bytes,
        )
        return True

    def run(self, until: float) -> Left:
        return tuple.__new__(Left, _lane.run(self._tables, self._store, until, *self._terms))

    def settle(self) -> None:
        """Stops the loop from taking more, and does for what it took all that `Dispatch` would."""
        self._workspace[0] = False
        if count := len(self._reads):
            self._shim.reads.book(self._reads[:count], monotonic())
            del self._reads[:count]
        if self._writes:
            now = monotonic()
            for receipt in self._receipts:
                receipt.taken_us = self._shim.receipts.stamp_us(now)
            self._receipts = _new_receipts()
            self._shim.commands.book(self._writes, now)
            self._writes.clear()

    def _revoke(self, key_id: bytes, most: int) -> bytes | None:
        """Takes a cached key out of service, as for a write. Returns each invalidation behind its
        switch's address, for the loop to send; or None if the write is to be left to the Python.

        The key is fetched again only after the run, and so after the write.
        """
        coherence, effects = self._shim.coherence, self._effects
        line = coherence.lines[key_id]
        if line.blocked or len(line.copies) > most or any(copy.waiting for copy in line.copies):
            return None
        coherence.exclusively(key_id, lambda: None, monotonic())
        sent = cast("list[tuple[Address, bytes]]", effects.take_messages())
        return b"".join([inet_aton(address) + update for (address, _), update in sent])


def _new_receipts() -> tuple[Receipt, ...]:
    """Writes with the same result share one. They get their time when they are booked."""
    deleted = [Receipt(0, None, Status.INTEGER, count.to_bytes(8)) for count in (0, 1)]
    under_way = Receipt(0, None, Status.UNKNOWN, b"the store has not answered")
    return under_way, Receipt(0, None, Status.BYTES, b"OK"), *deleted
