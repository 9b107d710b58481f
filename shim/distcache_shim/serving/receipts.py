"""The commands that the shim has taken, so that a repeat is answered and not applied again."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from itertools import islice

from distcache_core.wire import Query, Status

MAX_RECEIPTS = 1 << 17
FORGOTTEN_TOGETHER = 1 / 64
"""As a share of all. There may be that much more than the most."""
MAX_PAYLOAD_BYTES = 32 << 20
SMALL_PAYLOAD_BYTES = 16
"""These do not count, and nor does the text of an outcome that is not known."""
MAX_BEQUEST = 1 << 13
MAX_BEQUEST_BYTES = 4 << 20

Bequest = tuple[bytes, int, bytes]


Receipt = tuple[int, int, bytes]
"""When the command was taken, and its status and payload."""
UNANSWERED = Status.UNKNOWN, b"the store has not answered"


class Receipts:
    """Forgets the oldest first, and knows up to when it may have forgotten something."""

    def __init__(self, started_at: float) -> None:
        self.horizon_us = 0
        """Every command taken after this time is still here."""
        self.started_at = started_at
        self.by_name: dict[bytes, Receipt] = {}
        """The lane adds its own."""
        self._payload_bytes = 0

    def stamp_us(self, now: float) -> int:
        return int((now - self.started_at) * 1e6) + 1

    def find(self, name: bytes) -> Receipt | None:
        return self.by_name.get(name)

    def open(self, name: bytes, now: float) -> None:
        self.by_name[name] = self.stamp_us(now), *UNANSWERED
        self.trim()

    def settle(self, name: bytes, status: int, payload: bytes) -> None:
        if receipt := self.by_name.get(name):
            self.by_name[name] = receipt[0], status, payload
            self.trim(_weight(status, payload))

    def void(self, name: bytes) -> None:
        """The command never reached the store, so a repeat is to be taken as new."""
        self.by_name.pop(name, None)

    def bequeath(
        self, moves: Callable[[bytes], bool], now: float
    ) -> tuple[tuple[Bequest, ...], float]:
        """The latest for the key ids that move, and for how many seconds back they are all."""
        found: list[Bequest] = []
        size, horizon_us = 0, self.horizon_us
        for name, (taken_us, status, payload) in reversed(self.by_name.items()):
            if moves(name[8:]):
                size += len(payload)
                if len(found) == MAX_BEQUEST or size > MAX_BEQUEST_BYTES:
                    horizon_us = max(horizon_us, taken_us)
                    break
                found.append((name, int(status), payload))
        return tuple(reversed(found)), max(self.stamp_us(now) - horizon_us - 1, 0) / 1e6

    def inherit(self, receipts: Iterable[Bequest], memory_s: float, now: float) -> None:
        """Takes what another shim has bequeathed. What that had forgotten, this one now has."""
        stamp_us = self.stamp_us(now)
        self.horizon_us = max(self.horizon_us, stamp_us - int(memory_s * 1e6) - 1)
        for name, status, payload in receipts:
            if name not in self.by_name:
                self.by_name[name] = stamp_us, status, payload
                self._payload_bytes += _weight(status, payload)
        self.trim()

    def trim(self, added_bytes: int = 0) -> None:
        self._payload_bytes += added_bytes
        by_name = self.by_name
        if len(by_name) > MAX_RECEIPTS * (1 + FORGOTTEN_TOGETHER):
            self._forget(len(by_name) - MAX_RECEIPTS)
        # The last one stays whatever its size: its client is about to fetch it over a stream.
        while self._payload_bytes > MAX_PAYLOAD_BYTES and len(by_name) > 1:
            self._forget(max(int(len(by_name) * FORGOTTEN_TOGETHER), 1))

    def _forget(self, count: int) -> None:
        oldest = list(map(self.by_name.pop, list(islice(self.by_name, count))))
        self.horizon_us = max(self.horizon_us, max(oldest)[0])
        if self._payload_bytes:
            self._payload_bytes -= sum([_weight(status, payload) for _, status, payload in oldest])


def _weight(status: int, payload: bytes) -> int:
    return len(payload) if len(payload) > SMALL_PAYLOAD_BYTES and status != Status.UNKNOWN else 0


def name_of(query: Query) -> bytes:
    return query.request_id.to_bytes(8) + query.key_id
