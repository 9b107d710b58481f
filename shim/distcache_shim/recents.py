"""The keys that the shim was lately asked for. Switches report only ids; this has the names."""

from __future__ import annotations

import math
from dataclasses import dataclass

from distcache_shim.balance import Salts

GENERATION_KEYS = 1 << 15
GENERATION_KEY_BYTES = 8 << 20
WRITE_MEMORY_S = 1.0


@dataclass(slots=True)
class Recent:
    key: bytes
    value_bytes: int = 0
    first_tries: int = 0
    """Reads of it, less clients' retries. A switch counts those too."""
    salts: Salts | None = None
    _writes: float = 0.0
    _written_at: float = 0.0

    def note_write(self, now: float, value_bytes: int) -> None:
        self._writes = (self._writes and self.writes_per_s(now)) + 1 / WRITE_MEMORY_S
        self._written_at, self.value_bytes = now, value_bytes

    def writes_per_s(self, now: float) -> float:
        return self._writes and self._writes * math.exp((self._written_at - now) / WRITE_MEMORY_S)


class Recents:
    """Two generations: when the young one is full, the old one is forgotten whole."""

    def __init__(self) -> None:
        self._young: dict[bytes, Recent] = {}
        self._old: dict[bytes, Recent] = {}
        self._young_bytes = 0

    def find(self, key_id: bytes) -> Recent | None:
        return self._young.get(key_id) or self._old.get(key_id)

    def touch(self, key_id: bytes, key: bytes) -> Recent:
        recent = self._young.get(key_id)
        if recent is None:
            recent = self._old.get(key_id) or Recent(key)
            if len(self._young) >= GENERATION_KEYS or self._young_bytes >= GENERATION_KEY_BYTES:
                self._old, self._young, self._young_bytes = self._young, {}, 0
            self._young[key_id] = recent
            self._young_bytes += len(key)
        return recent
