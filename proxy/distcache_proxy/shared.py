"""What all of a proxy's connections have in common, and what it reports of itself."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Iterator
from importlib.metadata import version
from itertools import count
from time import monotonic
from typing import TYPE_CHECKING

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from distcache_core.metrics import labelled_counter
from distcache_proxy.express import IS_BUILT, Express
from distcache_proxy.fleet import Fleet
from distcache_proxy.front import Front
from distcache_proxy.reads import Reads
from distcache_proxy.routing import Router
from distcache_proxy.settings import Settings

if TYPE_CHECKING:
    from distcache_proxy.connection import Connection

ERROR_CODES = (b"UNAVAILABLE", b"UNKNOWN", b"PARTIAL", b"CROSSSLOT", b"WRONGPASS", b"NOAUTH")


class Shared:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.fleet = Fleet(settings.config, settings.timeout_s)
        self.reads = Reads(self.fleet)
        front = settings.front_cache
        self.front = Front(front, self.fleet, self.reads) if front else None
        self.express = Express(self.fleet) if IS_BUILT and not front else None
        self.router = Router(self.fleet, self.reads, self.front)
        self.connections: set[Connection] = set()
        self.connection_ids = count(1)
        self.commands = 0
        self.buffered_bytes = 0
        self.errors = Counter(dict.fromkeys([*(c.decode() for c in ERROR_CODES), "other"], 0))
        self.dropped = Counter(dict.fromkeys(("connections", "memory", "stalled"), 0))
        """Connections that the proxy ended, by the limit that they met."""
        self._release = version("distcache")
        self._started_at = monotonic()

    def note_error(self, reply: bytes) -> None:
        code = reply[1:16].partition(b" ")[0]
        self.errors[code.decode() if code in ERROR_CODES else "other"] += 1

    def health(self) -> tuple[bool, str]:
        """Healthy while any shard answers: another proxy would do no better for the rest."""
        if self.fleet.table is None:
            return False, f"The fabric has not been reached: {self.fleet.trouble}."
        up, total = self._shards()
        return up > 0, f"{up} of {total} shards answer."

    def info(self) -> dict[str, dict[str, object]]:
        server, spine, leaf = self.fleet.tally
        up, total = self._shards()
        return {
            "Server": {
                "redis_version": self.fleet.version.decode(),
                "redis_mode": "standalone",
                "distcache_version": self._release,
                "process_id": os.getpid(),
                "uptime_in_seconds": int(monotonic() - self._started_at),
            },
            "Clients": {
                "connected_clients": len(self.connections),
                "maxclients": self.settings.max_connections,
                "blocked_clients": 0,
            },
            "Persistence": {"loading": 0},
            "Stats": {
                "total_commands_processed": self._all_commands(),
                "total_error_replies": self.errors.total(),
                "rejected_connections": self.dropped["connections"],
            },
            "Replication": {"role": "master", "connected_slaves": 0},
            "Cluster": {"cluster_enabled": 0},
            "Distcache": {
                "shards": total,
                "shards_up": up,
                "switch_hits": spine + leaf,
                "server_replies": server,
                "front_hits": self.front.store.hits if self.front else 0,
                "shared_reads": self.reads.shared,
                "express_reads": self.express.answered if self.express else 0,
                "buffered_bytes": self.buffered_bytes,
            },
        }

    def metrics(self) -> Iterator[Metric]:
        up, total = self._shards()
        for name, meaning, value in (
            ("healthy", "1 while any shard answers.", self.health()[0]),
            ("connections", "Open connections.", len(self.connections)),
            ("shards", "The fabric's shards.", total),
            ("shards_up", "Shards that answered the last probe.", up),
            ("buffered_bytes", "Requests and unread replies held.", self.buffered_bytes),
        ):
            yield GaugeMetricFamily(f"distcache_proxy_{name}", meaning, value)
        yield CounterMetricFamily(
            "distcache_proxy_commands", "Commands read.", self._all_commands()
        )
        sources = dict(zip(("server", "spine", "leaf"), self.fleet.tally, strict=True))
        sources["shared"] = self.reads.shared
        if self.front:
            sources["front"] = self.front.store.hits
            yield from self.front.metrics()
        yield labelled_counter("distcache_proxy_answers", "Who answered.", "source", sources)
        yield labelled_counter("distcache_proxy_errors", "Error replies.", "code", self.errors)
        yield labelled_counter(
            "distcache_proxy_dropped", "Connections ended at a limit.", "limit", self.dropped
        )

    def _all_commands(self) -> int:
        return self.commands + (self.express.answered if self.express else 0)

    def _shards(self) -> tuple[int, int]:
        shards = self.fleet.shards
        return sum(not shard.trouble for shard in shards), len(shards)
