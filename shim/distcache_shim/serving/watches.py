"""WATCH for clients that all share one connection to the store. No I/O and no clock."""

from __future__ import annotations

from collections.abc import Iterable
from struct import Struct

_BUCKETS = 1 << 18
_MARK = Struct("!QQ?")
"""The shim's incarnation, its count of writes, and whether the key existed."""


class Watches:
    """The client keeps a mark for each key that it watches; the shim keeps nothing for it.

    Keys share buckets, so a write to another key can fail a transaction, as WATCH allows for.
    """

    def __init__(self, incarnation: int) -> None:
        self.writes = 0
        self.table = bytearray(8 * _BUCKETS)
        """The number of each bucket's last write. The lane puts its own in."""
        self._incarnation = incarnation
        self._last_writes = memoryview(self.table).cast("Q")
        self._last_unbounded = 0

    def note_write(self, key_ids: Iterable[bytes], unbounded: bool = False) -> None:
        """To be called as the write is handed to the store."""
        self.writes += 1
        for key_id in key_ids:
            self._last_writes[_bucket(key_id)] = self.writes
        if unbounded:
            self._last_unbounded = self.writes

    def mark(self, writes: int, exists: bool) -> bytes:
        return _MARK.pack(self._incarnation, writes, exists)

    def unwritten(self, key_id: bytes, mark: bytes) -> bool:
        if len(mark) != _MARK.size:
            return False
        incarnation, writes, _ = _MARK.unpack(mark)
        last = max(self._last_writes[_bucket(key_id)], self._last_unbounded)
        return bool(incarnation == self._incarnation and last <= writes)

    @staticmethod
    def existed(mark: bytes) -> bool:
        return mark.endswith(b"\1")


def _bucket(key_id: bytes) -> int:
    return int.from_bytes(key_id[-3:]) % _BUCKETS
