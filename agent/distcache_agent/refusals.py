"""Remembers the keys that were too large or too often written. No I/O and no clock.

The switch goes on reporting them, and asking their shims again every second would be waste.
"""

from __future__ import annotations

FIRST_PAUSE_S, LAST_PAUSE_S = 1.5, 12.0
MAX_KEYS = 8192


class Refusals:
    def __init__(self) -> None:
        self._by_key: dict[bytes, tuple[float, float]] = {}
        """When each may be considered again, and the pause that led there. The latest is last."""

    def add(self, key_id: bytes, now: float) -> None:
        until, pause_s = self._by_key.pop(key_id, (now, 0.0))
        is_again = now - until < LAST_PAUSE_S
        pause_s = min(max(2 * pause_s * is_again, FIRST_PAUSE_S), LAST_PAUSE_S)
        if len(self._by_key) >= MAX_KEYS:
            del self._by_key[next(iter(self._by_key))]
        self._by_key[key_id] = now + pause_s, pause_s

    def holds(self, key_id: bytes, now: float) -> bool:
        return key_id in self._by_key and now < self._by_key[key_id][0]
