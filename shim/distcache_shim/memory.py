"""A set of bounded size, for what is cheap to find out again."""

from __future__ import annotations

GENERATION = 1 << 16


class Memory:
    """Keeps at least the last `GENERATION` names, and forgets its older half when it is full."""

    def __init__(self) -> None:
        self._young: set[bytes] = set()
        self._old: set[bytes] = set()

    def add(self, name: bytes) -> None:
        if len(self._young) >= GENERATION:
            self._old, self._young = self._young, set()
        self._young.add(name)

    def __contains__(self, name: bytes) -> bool:
        return name in self._young or name in self._old
