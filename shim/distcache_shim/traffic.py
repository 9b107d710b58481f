"""What the shim was asked for: counts, each token's load, and the names of recent keys.

Switches report only ids, so the names are needed to cache anything. No I/O and no clock.
"""

from __future__ import annotations

import math
from array import array
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from distcache_shim.balance import Salts

GENERATION_KEYS = 1 << 15
GENERATION_KEY_BYTES = 8 << 20
WRITE_MEMORY_S = 1.0
LEAST_ROUNDS = 32


@dataclass(slots=True)
class Recent:
    """A key, or a command's view of one."""

    key: bytes
    value_bytes: int = 0
    first_tries: int = 0
    """Reads of it, less clients' retries. A switch counts those too."""
    question: bytes = b""
    key_id: bytes = b""
    """Only a view has these two."""
    salts: Salts | None = None
    _writes: float = 0.0
    _written_at: float = 0.0

    def note_write(self, now: float, value_bytes: int) -> None:
        self._writes = (self._writes and self.writes_per_s(now)) + 1 / WRITE_MEMORY_S
        self._written_at, self.value_bytes = now, value_bytes

    def writes_per_s(self, now: float) -> float:
        return self._writes and self._writes * math.exp((self._written_at - now) / WRITE_MEMORY_S)


Sighting = tuple[bytes, bytes, int, int, bytes, bytes]
"""A read: the id of its key or view, and then as in `Recent`."""


class Recents:
    """Two generations: when the young one is full, the old one is forgotten whole.

    Most keys are seen once, and for those the sighting itself is kept.
    """

    def __init__(self) -> None:
        self._young: dict[bytes, Recent | Sighting] = {}
        self._old: dict[bytes, Recent | Sighting] = {}
        self._young_bytes = 0

    @property
    def generations(self) -> tuple[Mapping[bytes, object], Mapping[bytes, object]]:
        """By key id, for the lane to look in."""
        return self._young, self._old

    def find(self, key_id: bytes) -> Recent | None:
        found = self._young.get(key_id) or self._old.get(key_id)
        return Recent(*found[1:]) if isinstance(found, tuple) else found

    def touch(self, key_id: bytes, key: bytes) -> Recent:
        recent = self._young.get(key_id)
        if type(recent) is not Recent:
            is_new = recent is None
            recent = self._young[key_id] = self.find(key_id) or Recent(key)
            self._young_bytes += is_new * (len(key) + len(recent.question))
            self._age()
        return recent

    def note_reads(self, sightings: Iterable[Sighting]) -> list[tuple[Sighting, Recent]]:
        """Returns those of keys and views that had been seen before."""
        young, old, known, size = self._young, self._old, [], 0
        for sighting in sightings:
            if (key_id := sighting[0]) in young or key_id in old:
                known.append(sighting)
            else:
                young[key_id] = sighting
                size += len(sighting[1]) + len(sighting[4])
        self._young_bytes += size
        self._age()
        pairs = [(sighting, self.touch(*sighting[:2])) for sighting in known]
        for (_, key, value_bytes, is_first_try, question, key_id), recent in pairs:
            recent.value_bytes = value_bytes
            recent.first_tries += is_first_try
            if question:
                recent.question, recent.key_id = question, key_id
                # Writes are counted only for keys that are here.
                self.touch(key_id, key)
        return pairs

    def _age(self) -> None:
        if len(self._young) >= GENERATION_KEYS or self._young_bytes >= GENERATION_KEY_BYTES:
            self._old, self._young, self._young_bytes = self._young, {}, 0


class Traffic:
    def __init__(self, loads: array[float]) -> None:
        self.loads = loads
        """The cost of all requests so far, by token."""
        self.events: Counter[str] = Counter()
        self.recents = Recents()
        self.rounds = 0
        """With the store, for requests."""
        self._counted, self._per_round = (0, 0), 1.0

    def requests_per_round(self) -> float:
        """Since it was last worked out."""
        counted = self.events["reads"] + self.events["writes"], self.rounds
        requests, rounds = (new - old for new, old in zip(counted, self._counted, strict=True))
        if rounds >= LEAST_ROUNDS:
            self._counted, self._per_round = counted, requests / rounds
        return self._per_round

    def note_load(self, kind: str, token: int) -> None:
        self.events[kind] += 1
        self.loads[token] += 1
