"""Values that this server answers reads with for other servers. No I/O and no clock.

Every such read has passed the key's home server, which named the value by its digest. So a value
here is never out of date: once the key changes, it is no longer asked for.
"""

from __future__ import annotations

from collections import OrderedDict
from dataclasses import dataclass

from distcache_core import peer_api
from distcache_core.errors import Error
from distcache_core.wire import digest_of
from distcache_shim.effects import CALL_TIMEOUT_S, Effects

MAX_VALUES = 4096
MAX_BYTES = 32 << 20
MAX_FETCHES = 16
MAX_PROMISES = 4096
IDLE_S = 30.0


@dataclass
class _Replica:
    digest: bytes
    value: bytes
    used_at: float


class Replicas:
    def __init__(self, effects: Effects) -> None:
        self._effects = effects
        self._by_key: OrderedDict[bytes, _Replica] = OrderedDict()
        self._bytes = 0
        self._fetching: set[bytes] = set()
        self._promises: OrderedDict[tuple[int, bytes], bytes] = OrderedDict()

    def __len__(self) -> int:
        return len(self._by_key)

    def find(self, key_id: bytes, digest: bytes | None, now: float) -> bytes | None:
        replica = self._by_key.get(key_id)
        if replica is None or replica.digest != digest:
            return None
        replica.used_at = now
        self._by_key.move_to_end(key_id)
        return replica.value

    def fetch(self, key_id: bytes, home: str) -> None:
        def given(answer: peer_api.ValueGiven | Error, now: float) -> None:
            self._fetching.remove(key_id)
            if not isinstance(answer, Error) and answer.value is not None:
                self._forget(key_id)
                self._by_key[key_id] = _Replica(digest_of(answer.value), answer.value, now)
                self._bytes += len(answer.value)
                self.trim(now)

        if key_id not in self._fetching and len(self._fetching) < MAX_FETCHES:
            self._fetching.add(key_id)
            wanted = peer_api.ValueWanted(key_id)
            self._effects.call(home, peer_api.GIVE_VALUE, wanted, CALL_TIMEOUT_S, given)

    def promise(self, request_id: int, key_id: bytes, digest: bytes) -> None:
        """Keeps the home server's word for a read that is to come again over a stream."""
        self._promises[request_id, key_id] = digest
        if len(self._promises) > MAX_PROMISES:
            self._promises.popitem(last=False)

    def redeem(self, request_id: int, key_id: bytes, now: float) -> bytes | None:
        return self.find(key_id, self._promises.pop((request_id, key_id), None), now)

    def trim(self, now: float) -> None:
        while self._by_key:
            key_id, oldest = next(iter(self._by_key.items()))
            fits = len(self) <= MAX_VALUES and self._bytes <= MAX_BYTES
            if fits and oldest.used_at > now - IDLE_S:
                return
            self._forget(key_id)

    def _forget(self, key_id: bytes) -> None:
        if replica := self._by_key.pop(key_id, None):
            self._bytes -= len(replica.value)
