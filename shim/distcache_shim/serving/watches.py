"""WATCH for clients that all share one connection to the store. No I/O and no clock."""

from __future__ import annotations

from collections.abc import Iterable
from struct import Struct

_BUCKETS = 1 << 18
_MARK = Struct("!QQ?")
"""The shim's incarnation, its count of writes, and whether the key existed."""


class Watches:
    """The client keeps a mark for each key that it watches; the shim keeps nothing for it.

    Keys share buckets, and a write may change nothing. So a write only casts doubt on a mark, and
    the store is then asked whether it knows better.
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

    def is_ours(self, mark: bytes) -> bool:
        return len(mark) == _MARK.size and _MARK.unpack(mark)[0] == self._incarnation

    def doubted_since(self, key_id: bytes, mark: bytes) -> int | None:
        """The count of writes in a mark of ours, if one of the later ones may be to the key."""
        writes: int = _MARK.unpack(mark)[1]
        last = max(self._last_writes[_bucket(key_id)], self._last_unbounded)
        return writes if last > writes else None

    @staticmethod
    def existed(mark: bytes) -> bool:
        return mark.endswith(b"\1")


def _bucket(key_id: bytes) -> int:
    return int.from_bytes(key_id[-3:]) % _BUCKETS
