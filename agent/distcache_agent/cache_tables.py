"""The cache's entries, counters and sketch in the switch, and the order in which they change."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress

from distcache_agent.bfrt import BatchError, Code, Entry, Session
from distcache_agent.bfrt.arrays import Register
from distcache_core import views
from distcache_core.bfrt.schema import SchemaError
from distcache_core.fabric import pipe_of
from distcache_core.keys import ID_BYTES
from distcache_core.wire import Place

SKETCH_ROWS = 4
BLOOM_ROWS = 3
MAX_THRESHOLD = 1 << 16

Placed = tuple[bytes, Place]


class CacheTables:
    def __init__(self, session: Session, pipes: int) -> None:
        self._session = session
        self._pipes = pipes
        self._keys = session.table("lookup.keys")
        self._guards = session.register("coherence.guards")
        self._leases = session.register("coherence.leases")
        self._sketch = [session.register(f"sketch{row}.counts") for row in range(SKETCH_ROWS)]
        self._bloom = [session.register(f"bloom{row}.bits") for row in range(BLOOM_ROWS)]
        self._shared: Register | None = None
        with suppress(SchemaError):
            self._shared = session.register("coherence.shared_leases")
        self.keys = self._keys.size
        self.entries = self._guards.size
        self.slots = session.register("array0.word0.words").size
        self.shared_leases = min(self._shared.size, self.entries // 2) if self._shared else 0
        """In each pipe, so many entries at the start are theirs. The first release's program has
        none."""

    def found(self) -> list[list[Placed]]:
        """The entries of each key or view. A view's tickets rise with its parts."""
        alike = defaultdict(list)
        for entry in self._keys.entries():
            key_id = entry.key[0].to_bytes(ID_BYTES)
            place = Place(*(entry.data[field] for field in Place._fields))
            alike[views.common_to_parts(key_id), place.home_port].append((key_id, place))
        found = []
        for parts in alike.values():
            parts.sort(key=lambda part: part[1].ticket)
            ids = [key_id for key_id, _ in parts]
            is_view = ids == [views.id_of_part(ids[0], number) for number in range(len(ids))]
            found += [parts] if is_view else [[part] for part in parts]
        return found

    def tickets(self, entries: Collection[int], pipe: int) -> dict[int, int]:
        return {at: guard["ticket"] for at, guard in self._guards.read(entries, pipe=pipe).items()}

    def install_lease(self, place: Place) -> None:
        """The ticket goes first, so that no earlier tenant can renew it once it is erased."""
        assert self._shared is not None
        pipe = pipe_of(place.home_port)
        self._guards.write({place.entry: {"ticket": place.ticket, "version": 0}}, pipe=pipe)
        self._shared.write({place.entry: 0}, pipe=pipe)

    def install(self, placed: Sequence[Placed]) -> list[int]:
        """Makes empty entries. Returns the positions of those that the key table had no room for.

        The last tenant's lease is erased before the new ticket lets a read reach it.
        """
        entries = [
            Entry(_key(key_id), "found", {**place._asdict(), "value_bytes": place.capacity})
            for key_id, place in placed
        ]
        try:
            with self._session.together():
                for pipe, places in _by_pipe(placed).items():
                    self._leases.write({place.entry: 0 for place in places}, pipe=pipe)
                    guards = {p.entry: {"ticket": p.ticket, "version": 0} for p in places}
                    self._guards.write(guards, pipe=pipe)
                self._keys.upsert(entries)
        except BatchError as error:
            if any(failure.code != Code.RESOURCE_EXHAUSTED for failure in error.failures.values()):
                raise
            return list(error.failures)
        return []

    def remove(self, placed: Collection[Placed]) -> None:
        """The ticket goes first. If the agent died between the steps the other way round, its
        successor would give away slots that a shim can still fill."""
        with self._session.together():
            for pipe, places in _by_pipe(placed).items():
                ended = {place.entry: {"ticket": 0, "version": 0} for place in places}
                self._guards.write(ended, pipe=pipe)
                # `install` does so too, but would go on to give out a ticket if that were refused.
                self._leases.write(dict.fromkeys(ended, 0), pipe=pipe)
            self._keys.delete(_key(key_id) for key_id, _ in placed)

    def read_counts(self, key_ids: Iterable[bytes]) -> dict[bytes, int]:
        counts = self._keys.counters(_key(key_id) for key_id in key_ids)
        return {key[0].to_bytes(ID_BYTES): count.packets for key, count in counts.items()}

    def hits(self) -> int:
        return sum(c.packets for c in self._session.table("hit_reply.sessions").counters().values())

    def reported(self) -> list[bytes]:
        return [digest.fields["key_id"].to_bytes(ID_BYTES) for digest in self._session.digests()]

    def misses(self, key_ids: Collection[bytes]) -> dict[bytes, int]:
        """The sketch's estimate of each key's misses since the last reset, over all pipes."""
        totals = dict.fromkeys(key_ids, 0)
        indices = {
            key_id: [int.from_bytes(key_id) >> 16 * row & 0xFFFF for row in range(SKETCH_ROWS)]
            for key_id in key_ids
        }
        for pipe in range(self._pipes):
            rows = [
                register.read({cells[row] for cells in indices.values()}, pipe=pipe)
                for row, register in enumerate(self._sketch)
            ]
            for key_id, cells in indices.items():
                totals[key_id] += min(row[cell] for row, cell in zip(rows, cells, strict=True))
        return totals

    def reset_detector(self, misses_too: bool = True) -> None:
        """The sketch goes first, or every key over the threshold would be reported again."""
        with self._session.together():
            for register in (*self._sketch * misses_too, *self._bloom):
                register.clear()

    def set_threshold(self, misses: int) -> None:
        """Has the switch report a key at this many misses."""
        limit = min(misses, MAX_THRESHOLD) - 1
        self._session.table("hot_threshold").set_default("set_limit", {"misses": limit})


def _key(key_id: bytes) -> tuple[int]:
    return (int.from_bytes(key_id),)


def _by_pipe(placed: Iterable[Placed]) -> dict[int, list[Place]]:
    by_pipe = defaultdict(list)
    for _, place in placed:
        by_pipe[pipe_of(place.home_port)].append(place)
    return by_pipe
