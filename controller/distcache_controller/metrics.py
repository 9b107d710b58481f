"""The controller's metrics, read from the replica at each scrape."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from distcache_controller.replica import Replica
from distcache_controller.service import Service
from distcache_core.fabric_map import FabricMap
from distcache_core.keys import TOKENS

_PREFIX = "distcache_controller_"


class Metrics(Collector):
    def __init__(self, service: Service) -> None:
        self._service = service

    def collect(self) -> list[Metric]:
        with self._service.inspect() as (replica, now):
            found = list(_of_replica(replica, now))
            if replica.map and replica.election.leading:
                found += _of_fabric(replica, replica.map, now)
                found += _of_moves(replica, replica.map, now)
        return found


def _gauge(name: str, help: str, value: float) -> Metric:
    return GaugeMetricFamily(_PREFIX + name, help, value)


def _gauges(name: str, help: str, label: str, values: Mapping[str, float]) -> Metric:
    family = GaugeMetricFamily(_PREFIX + name, help, labels=[label])
    for key, value in values.items():
        family.add_metric([key], value)
    return family


def _of_replica(replica: Replica, now: float) -> Iterator[Metric]:
    election, version = replica.election, replica.map.version if replica.map else 0
    yield _gauge("is_leader", "1 on the replica that leads.", election.leading)
    yield _gauge("has_leader", "1 while a leader is heard.", election.leader(now) is not None)
    yield _gauge("term", "Grows with each election.", election.term)
    yield _gauge("voting", "0 on a replica not yet admitted.", replica.is_voting(replica.name))
    yield _gauge("store_up", "0 when the last use of the store failed.", not replica.trouble)
    yield _gauge("map_version", "The newest map on this replica.", version)


def _of_fabric(replica: Replica, current: FabricMap, now: float) -> Iterator[Metric]:
    """What only the leader reports, so that a sum over replicas counts each thing once."""
    fabric, heard, backers = current.fabric, replica.heard, replica.election.backers(now)
    spines = fabric.named("spine")
    up = {name: name in backers for name in fabric.controllers}
    dead = {name: name in current.dead for name in fabric.switches}
    drained = {name: name in current.drained for name in spines}
    shares = {name: current.partitions.count(current.switch_ids[name]) for name in spines}
    silences = {name: now - last.at for name, last in heard.items()}
    applied = {name: last.applied_version for name, last in heard.items()}
    yield _gauges("replica_up", "1 for a replica that answers the leader.", "replica", up)
    yield _gauges("switch_dead", "1 for a switch that the map has as dead.", "switch", dead)
    yield _gauges("spine_drained", "1 for a drained spine.", "switch", drained)
    yield _gauges("spine_partitions", "Partitions that a spine caches.", "switch", shares)
    yield _gauges("node_silence_seconds", "Since a node was last heard.", "node", silences)
    yield _gauges("node_applied_version", "The map that a node acts on.", "node", applied)
    yield _gauge("broken_links", "Links that the map has as broken.", len(current.broken_links))
    yield _gauge("ownership_disputed", "1 while a node's map stops moves.", bool(replica.dispute))
    yield _gauge("cache_enabled", "0 when the cache is turned off.", current.cache_enabled)


def _of_moves(replica: Replica, current: FabricMap, now: float) -> Iterator[Metric]:
    moves = replica.mover.status(current, replica.heard, now)
    idle_s = max((status.idle_s for status in moves), default=0.0)
    shares = {name: count / TOKENS for name, count in current.token_counts().items()}
    yield _gauges("server_token_share", "A server's part of the tokens.", "server", shares)
    yield _gauge("moves_under_way", "Moves of keys that have begun.", len(current.moves))
    yield _gauge("moves_planned", "Moves of keys yet to begin.", len(current.planned))
    yield _gauge("move_idle_seconds", "The longest that a move has been held up.", idle_s)
    yield CounterMetricFamily(
        _PREFIX + "moves_finished", "Moves that ended under this leader.", replica.mover.finished
    )
