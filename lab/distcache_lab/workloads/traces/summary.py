"""How a workload was read and what it held, so that a misreading shows."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import islice

from distcache_lab.workloads.request import Request
from distcache_lab.workloads.traces.reading import Reading

MAX_COUNTED_KEYS = 5_000_000


class Summary:
    def __init__(self, reading: Reading) -> None:
        self.reading = reading
        self.verbs = {"get": 0, "set": 0, "delete": 0}
        self.keys = 0
        """Distinct ones, up to MAX_COUNTED_KEYS."""
        self._server_reads = 0
        self._limit: int | None = None

    @property
    def requests(self) -> int:
        return sum(self.verbs.values())

    def counted(self, requests: Iterable[Request], limit: int | None) -> Iterator[Request]:
        """Passes on the first `limit` requests, and counts them."""
        self._limit = limit
        seen: set[int] = set()
        for request in islice(requests, limit):
            self.verbs[request.verb] += 1
            self._server_reads += request.needs_server
            if self.keys < MAX_COUNTED_KEYS:
                seen.add(hash(request.key))
                self.keys = len(seen)
            yield request

    def notes(self) -> list[str]:
        notes = [f"{text}: {count:,}" for text, count in self.reading.remarks.items()]
        if self._server_reads:
            notes.append(f"reads that no switch answers: {self._server_reads:,}")
        if self.requests == self._limit:
            notes.append(f"reading stopped at the limit of {self._limit:,} requests")
        if self.keys == MAX_COUNTED_KEYS:
            notes.append(f"keys were counted only up to {self.keys:,}")
        elif self.keys == self.requests > 1:
            notes.append("no key comes twice; if more than the key was taken for it, see --columns")
        return notes

    def text(self) -> str:
        reading = self.reading
        layers = "".join(f", in {name}" for name in reversed(reading.compressions))
        verbs = ", ".join(f"{count:,} {verb}" for verb, count in self.verbs.items())
        first = (
            f"Read {reading.name} as {reading.layout}{layers}: {self.requests:,} requests "
            f"({verbs}) of {self.keys:,} distinct keys."
        )
        return "\n  ".join([first, *self.notes()])

    def fields(self) -> dict[str, object]:
        return {
            "layout": self.reading.layout,
            "compression": self.reading.compressions,
            "requests": self.requests,
            **self.verbs,
            "distinct_keys": self.keys,
            "notes": self.notes(),
        }
