"""Lets the loop in `_lane.c` serve the plain requests, and books what it has done."""

from __future__ import annotations

from collections.abc import Collection
from struct import Struct
from threading import Lock
from time import monotonic
from typing import NamedTuple

from distcache_core import wire
from distcache_shim.effects import Datagram, Effects
from distcache_shim.shim import Shim
from distcache_shim.traffic import Sighting

try:
    from distcache_shim import _lane
except ImportError:
    IS_BUILT = False
else:
    IS_BUILT = True

_HEAD = Struct("=8xQQQQ")
"""The start of the workspace: whether the loop may go on, and its counts of rounds, reads, writes
and the bytes in receipts."""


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
    awaits_changes: bool
    """Whether it has left the reply to a PING unread, on the connection that names changes."""


class Lane:
    """All but `run` is to be called with the lock held, and `settle` whenever that is taken."""

    def __init__(
        self, shim: Shim, effects: Effects, lock: Lock, descriptors: tuple[int, int, int]
    ) -> None:
        """The descriptors are the datagram socket's, and two that end a run when readable."""
        self._shim, self._effects = shim, effects
        self._workspace = bytearray(_lane.WORKSPACE_BYTES)
        _lane.use_seed(self._workspace, shim.ownership.hasher.seed)
        self._reads: list[Sighting] = []
        self._writes: list[tuple[bytes, bytes, int]] = []
        self._revoked: list[bytes] = []
        self._booked = 0, 0, 0, 0
        self._tables = (
            *(self._workspace, *descriptors, lock),
            *(shim.ownership.states, shim.watches.table),
            *(shim.coherence.lines, shim.coherence.invalidations),
            *(shim.reads.oversized, shim.commands.scripts.judged),
            *(shim.receipts.by_name, shim.traffic.loads, self._reads, self._writes, self._revoked),
            *(shim.answers.incarnation, shim.receipts.started_at),
        )

    def prepare(
        self,
        store: tuple[int, int, int] | None,
        changes: tuple[int, Collection[bytes]] | None,
        now: float,
    ) -> bool:
        """Whether it may run. It knows nothing of a shim that is starting or overloaded.

        `store` is the connection's descriptor, with the version of RESP and the database that it
        has now.
        `changes` is the store's `changes_descriptor`; with it the loop takes reads of cached keys.
        """
        shim, table = self._shim, self._shim.commands.table
        if store is None or table is None or now < shim.gate.open_at or shim.gate.is_full:
            return False
        self._workspace[0] = True
        self._terms = (
            *store,
            *(changes if changes and shim.coherence.freshness.has_caught_up else (-1, ())),
            table.plain,
            *shim.traffic.recents.generations,
            shim.watches.writes + 1,
            shim.receipts.horizon_us,
            shim.answers.owner_block(wire.NO_SPAN, now),
            shim.ownership.own_spans,
            shim.gate.max_value_bytes,
            bool(shim.popular.reads_per_s),
        )
        return True

    def run(self, until: float) -> Left:
        return tuple.__new__(Left, _lane.run(self._tables, self._terms, until))

    def join(self, piece: bytes) -> bytes | None:
        """For a piece that the loop has not taken. Returns its request, once that is whole; which
        is empty if the piece is malformed."""
        return _lane.join(self._workspace, piece)

    def settle(self) -> None:
        """Stops the loop from taking more, and does for what it took all that `Dispatch` would."""
        self._workspace[0] = False
        shim, counts = self._shim, _HEAD.unpack_from(self._workspace)
        if self._revoked:
            self._book_invalidations()
        if counts == self._booked:
            return
        now = monotonic()
        rounds, reads, writes, payload_bytes = map(int.__sub__, counts, self._booked)
        self._booked = counts
        shim.traffic.events["reads"] += reads
        shim.traffic.rounds += rounds
        if self._reads:
            shim.reads.book(self._reads, now)
            self._reads.clear()
        if writes or payload_bytes:
            shim.commands.book(writes, self._writes, payload_bytes, now)
            self._writes.clear()

    def _book_invalidations(self) -> None:
        """The loop has sent them, or is about to. The keys are fetched again only after the run,
        and so after its writes."""
        messages, now = self._effects.messages, monotonic()
        before = len(messages)
        for key_id in self._revoked:
            self._shim.coherence.exclusively(key_id, lambda: None, now)
        del messages[before:]
        self._revoked.clear()
