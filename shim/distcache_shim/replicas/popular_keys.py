"""Chooses who answers each read of a popular key that is too large for the switches.

No I/O and no clock. What the key holds is known from `Coherence`, just as for a switch's copy.
"""

from __future__ import annotations

from dataclasses import dataclass
from random import Random

from distcache_shim.balance import Salts, salted_token
from distcache_shim.copies.coherence import Coherence
from distcache_shim.ownership import Ownership
from distcache_shim.traffic import Recent

MAX_VALUE_BYTES = 1 << 20
MAX_KEYS = 1024
MAX_BYTES = 32 << 20
LEAST_READS = 8
"""A key gets its moving average only after this many reads, so that most keys need none."""
READS_PER_WRITE = 10
"""A server must answer this many reads for each time that it has to fetch the value anew."""
LINGER_S = 3.0
SHUN_S = 2.0
REMEMBERED_READS = 4096


@dataclass
class _Room:
    size: int
    until: float


class Popular:
    def __init__(self, coherence: Coherence, ownership: Ownership, random: Random) -> None:
        self.reads_per_s = 0
        """The fabric's `replicate_above`."""
        self.reads_per_write = READS_PER_WRITE
        self._coherence = coherence
        self._ownership = ownership
        self._random = random
        self._rooms: dict[bytes, _Room] = {}
        self._bytes = 0
        self._passed: dict[int, str] = {}
        self._passed_before: dict[int, str] = {}
        self._shunned_until: dict[str, float] = {}

    def __len__(self) -> int:
        return len(self._rooms)

    def count(self, key_id: bytes, recent: Recent, now: float) -> int:
        """Counts a read, and returns its salt. A key that gets one has its value followed."""
        if recent.first_tries < LEAST_READS or recent.value_bytes > MAX_VALUE_BYTES:
            return 0
        if recent.salts is None:
            recent.salts = Salts(self._random)
        salt = recent.salts.pick(now, self.reads_per_s)
        if not salt or recent.writes_per_s(now) * self.reads_per_write > self.reads_per_s:
            return 0
        self._keep(key_id, recent, now)
        return salt

    def choose(
        self, request_id: int, key_id: bytes, recent: Recent, now: float
    ) -> tuple[int, str, bytes] | None:
        """Counts a read. Returns the salted token, its server's address and the value's digest;
        or None if the store is to answer."""
        if not (salt := self.count(key_id, recent, now)):
            return None
        token = salted_token(key_id, salt)
        address = self._ownership.address_of(token)
        digest = self._coherence.current_digest(key_id, now)
        if digest is None or self._shunned_until.get(address, now) > now:
            return None
        if len(self._passed) >= REMEMBERED_READS:
            self._passed_before, self._passed = self._passed, {}
        self._passed[request_id] = address
        return token, address, digest

    def note_retry(self, request_id: int, now: float) -> None:
        """A server that has left a read unanswered gets none for a while."""
        if address := self._passed.pop(request_id, None) or self._passed_before.pop(request_id, ""):
            self._shunned_until[address] = now + SHUN_S

    def trim(self, now: float) -> None:
        self._rooms = {key_id: room for key_id, room in self._rooms.items() if room.until > now}
        self._bytes = sum(room.size for room in self._rooms.values())
        self._shunned_until = {a: until for a, until in self._shunned_until.items() if until > now}

    def _keep(self, key_id: bytes, recent: Recent, now: float) -> None:
        room = self._rooms.get(key_id)
        if room and room.size >= recent.value_bytes and room.until > now + LINGER_S / 2:
            return
        size = min(2 * recent.value_bytes, MAX_VALUE_BYTES)
        grown = self._bytes + size - (room.size if room else 0)
        if grown <= MAX_BYTES and (room or len(self._rooms) < MAX_KEYS):
            self._rooms[key_id], self._bytes = _Room(size, now + LINGER_S), grown
            self._coherence.follow(recent.key, key_id, size, now + LINGER_S, now)
