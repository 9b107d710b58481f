"""The checks that reads and writes share before they reach the store. No I/O and no clock."""

from __future__ import annotations

from collections.abc import Callable

from distcache_core.databases import out_of_range, split_name
from distcache_core.keys import MAX_KEY_BYTES
from distcache_core.wire import Status
from distcache_shim.serving.answers import Refusal

FOREIGN_SEED = "the key and its id disagree: the client's key_seed is another fabric's"
MAX_PENDING = 8192
MAX_PENDING_BYTES = 64 << 20


class Gate:
    """Each `check` and `reserve` raises `Refusal`."""

    def __init__(self, name: str, id_of: Callable[[bytes], bytes], open_at: float) -> None:
        self.open_at = open_at
        """Until then, copies that an earlier shim leased may still be served."""
        self.max_value_bytes = 0
        self.databases = 1
        self._name = name
        self._id_of = id_of
        self._pending = 0
        self._pending_bytes = 0

    @property
    def is_full(self) -> bool:
        return self._pending >= MAX_PENDING or self._pending_bytes >= MAX_PENDING_BYTES

    def check_open(self, now: float) -> None:
        if now < self.open_at:
            reason = f"{self._name} has just started, and waits for earlier leases to end"
            raise Refusal(Status.BUSY, reason)

    def check_key(self, name: bytes, key_id: bytes) -> None:
        database, key = split_name(name)
        if database >= self.databases:
            raise Refusal(Status.ERROR, out_of_range(self.databases))
        if len(key) > MAX_KEY_BYTES:
            raise Refusal(Status.ERROR, f"a key may have at most {MAX_KEY_BYTES} bytes")
        if self._id_of(name) != key_id:
            raise Refusal(Status.ERROR, FOREIGN_SEED)

    def check_value(self, value: bytes) -> None:
        if len(value) > self.max_value_bytes:
            raise Refusal(Status.ERROR, over_limit(len(value), self.max_value_bytes))

    def reserve(self, size: int) -> None:
        if self.is_full:
            raise Refusal(Status.BUSY, f"{self._name} is overloaded")
        self.charge(size)

    def charge(self, size: int) -> None:
        """`reserve`, for a request that is in the store already."""
        self._pending += 1
        self._pending_bytes += size

    def release(self, size: int) -> None:
        self._pending -= 1
        self._pending_bytes -= size


def over_limit(size: int, max_value_bytes: int) -> str:
    return f"a value of {size} bytes is over this fabric's max_value_bytes, {max_value_bytes}"
