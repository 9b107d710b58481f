"""Lets the loop in `_lane.c` serve the plain requests, and books what it has done."""

from __future__ import annotations

from socket import inet_aton
from threading import Lock
from time import monotonic
from typing import NamedTuple, cast

from distcache_core import wire
from distcache_core.wire import Status
from distcache_shim.effects import Address, Datagram
from distcache_shim.logic import Logic
from distcache_shim.receipts import Receipt
from distcache_shim.recents import Sighting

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

    def __init__(self, logic: Logic, lock: Lock, descriptors: tuple[int, int, int]) -> None:
        """The descriptors are the datagram socket's, and two that end a run when readable."""
        self._requests, self._parts = logic.requests, (parts := logic.parts)
        self._workspace = bytearray(_lane.WORKSPACE_BYTES)
        self._reads: list[Sighting] = []
        self._writes: list[tuple[bytes, bytes, int]] = []
        self._receipts = _new_receipts()
        self._tables = (
            *(self._workspace, *descriptors, lock, parts.hasher.keyed, self._revoke),
            *(parts.ownership.states, parts.coherence.lines, logic.requests.reads.oversized),
            *(parts.receipts.by_name, self._reads, self._writes, parts.incarnation),
        )

    def prepare(self, store: int | None, now: float) -> bool:
        """Whether it may run. It knows nothing of a shim that is starting or overloaded."""
        parts = self._parts
        if store is None or now < parts.gate.open_at or parts.gate.is_full:
            return False
        self._workspace[0] = True
        self._store = store
        self._terms = (
            self._receipts,
            parts.receipts.horizon_us,
            parts.answers.owner_block(wire.NO_SPAN, now),
            parts.ownership.own_spans,
            parts.gate.max_value_bytes,
        )
        return True

    def run(self, until: float) -> Left:
        return tuple.__new__(Left, _lane.run(self._tables, self._store, until, *self._terms))

    def settle(self) -> None:
        """Stops the loop from taking more, and does for what it took all that `Requests` would."""
        self._workspace[0] = False
        if count := len(self._reads):
            self._requests.reads.book(self._reads[:count], monotonic())
            del self._reads[:count]
        if self._writes:
            now = monotonic()
            for receipt in self._receipts:
                receipt.taken_us = self._parts.receipts.stamp_us(now)
            self._receipts = _new_receipts()
            self._requests.commands.book(self._writes, now)
            self._writes.clear()

    def _revoke(self, key_id: bytes, most: int) -> bytes | None:
        """Takes a cached key out of service, as for a write. Returns each invalidation behind its
        switch's address, for the loop to send; or None if the write is to be left to the Python.

        The key is fetched again only after the run, and so after the write.
        """
        coherence, effects = self._parts.coherence, self._parts.effects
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
