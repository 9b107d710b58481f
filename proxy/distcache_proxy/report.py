"""What a proxy tells of itself, over all of its workers: INFO, metrics and health."""

from __future__ import annotations

import os
import struct
from collections.abc import Iterator, Set
from contextlib import AbstractContextManager, closing, nullcontext
from importlib.metadata import version
from time import monotonic
from typing import cast

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from distcache_core.metrics import export, labelled_counter
from distcache_core.monitoring import MonitoringServer
from distcache_proxy.census import SECTIONS, Census, Sections
from distcache_proxy.counts import DROPS, ERRORS, Board, Count
from distcache_proxy.fleet import Fleet
from distcache_proxy.front import Front
from distcache_proxy.settings import Settings

_SOURCES = Count.SERVER, Count.SPINE, Count.LEAF, Count.SHARED
_SWITCH_HITS = Count.SPINE, Count.LEAF, Count.SHARED_HITS
_TITLES = "Server Clients Memory Persistence Stats Replication CPU Cluster Distcache Keyspace"
_DAY_S = 86400


class Report:
    """The shards are told of as this process's own probes find them."""

    def __init__(self, settings: Settings, board: Board, fleet: Fleet, front: Front | None) -> None:
        self._settings = settings
        self._board = board
        self._fleet = fleet
        self._front = front
        self._census = Census(fleet)
        self._release = version("distcache")

    def published(self) -> AbstractContextManager[object]:
        """Serves `/metrics` and `/healthz`, if the settings ask for that."""
        if not self._settings.metrics:
            return nullcontext()
        export(self.metrics)
        return closing(MonitoringServer(self._settings.metrics, self.health))

    def health(self) -> tuple[bool, str]:
        """Healthy while any shard answers: another proxy would do no better for the rest."""
        if self._fleet.table is None:
            return False, f"The fabric has not been reached: {self._fleet.trouble}."
        up, total = self._shards()
        return up > 0, f"{up} of {total} shards answer."

    async def info(self, asked: Set[bytes]) -> str:
        """The text of the sections that are named, in upper case. None means all."""
        whole = not asked or asked & {b"ALL", b"DEFAULT", b"EVERYTHING"}
        titles = [title for title in _TITLES.split() if whole or title.upper().encode() in asked]
        stores = {} if SECTIONS.isdisjoint(titles) else await self._census.take()
        own = self._own_sections()
        if stores:
            # The stores never saw these reads.
            hits = self._board.total(*_SWITCH_HITS) + (self._front.store.hits if self._front else 0)
            own["Stats"]["keyspace_hits"] = hits + cast("int", stores["Stats"]["keyspace_hits"])
        texts = []
        for title in titles:
            fields = stores.get(title, {}) | own.get(title, {})
            lines = [f"# {title}", *(f"{name}:{value}" for name, value in fields.items()), ""]
            texts.append("\r\n".join(lines))
        return "\r\n".join(texts)

    def _own_sections(self) -> Sections:
        total, (up, shards) = self._board.total, self._shards()
        system, uptime_s = os.uname(), int(monotonic() - self._board.started_at)
        return {
            "Server": {
                "redis_version": self._fleet.version.decode(),
                "redis_mode": "standalone",
                "distcache_version": self._release,
                "os": f"{system.sysname} {system.release} {system.machine}",
                "arch_bits": 8 * struct.calcsize("P"),
                "tcp_port": self._settings.listen[0].port if self._settings.listen else 0,
                "process_id": self._board.process_id,
                "uptime_in_seconds": uptime_s,
                "uptime_in_days": uptime_s // _DAY_S,
            },
            "Clients": {
                "connected_clients": total(Count.CONNECTIONS),
                "maxclients": self._settings.max_connections,
                "blocked_clients": 0,
            },
            "Persistence": {"loading": 0},
            "Stats": {
                "total_connections_received": total(Count.CONNECTIONS, Count.ENDED),
                "total_commands_processed": total(Count.COMMANDS),
                "total_error_replies": total(*ERRORS.values()),
                "rejected_connections": total(Count.DROPPED_CONNECTIONS),
            },
            "Replication": {"role": "master", "connected_slaves": 0},
            "Cluster": {"cluster_enabled": 0},
            "Distcache": {
                "shards": shards,
                "shards_up": up,
                "switch_hits": total(*_SWITCH_HITS),
                "server_replies": total(Count.SERVER),
                "front_hits": self._front.store.hits if self._front else 0,
                "shared_reads": total(Count.SHARED),
                "express_reads": total(Count.EXPRESS_READS),
                "express_commands": total(Count.EXPRESS_COMMANDS),
                "buffered_bytes": total(Count.BUFFERED_BYTES),
                "workers": self._settings.workers,
            },
        }

    def metrics(self) -> Iterator[Metric]:
        total, (up, shards) = self._board.total, self._shards()
        for name, meaning, value in (
            ("healthy", "1 while any shard answers.", self.health()[0]),
            ("connections", "Open connections.", total(Count.CONNECTIONS)),
            ("shards", "The fabric's shards.", shards),
            ("shards_up", "Shards that answered the last probe.", up),
            ("buffered_bytes", "Requests and unread replies held.", total(Count.BUFFERED_BYTES)),
        ):
            yield GaugeMetricFamily(f"distcache_proxy_{name}", meaning, value)
        yield CounterMetricFamily(
            "distcache_proxy_commands", "Commands read.", total(Count.COMMANDS)
        )
        sources = {source.name.lower(): total(source) for source in _SOURCES}
        if self._front:
            sources["front"] = self._front.store.hits
            yield from self._front.metrics()
        yield labelled_counter("distcache_proxy_answers", "Who answered.", "source", sources)
        errors = {code: total(count) for code, count in ERRORS.items()}
        errors["other"] = errors.pop("OTHER")
        yield labelled_counter("distcache_proxy_errors", "Error replies.", "code", errors)
        drops = {limit: total(count) for limit, count in DROPS.items()}
        yield labelled_counter(
            "distcache_proxy_dropped", "Connections ended at a limit.", "limit", drops
        )

    def _shards(self) -> tuple[int, int]:
        shards = self._fleet.shards
        return sum(not shard.trouble for shard in shards), len(shards)
