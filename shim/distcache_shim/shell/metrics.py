"""The shim's status as Prometheus metrics."""

from __future__ import annotations

from collections.abc import Iterator

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from distcache_core.metrics import labelled_counter
from distcache_core.shim_api import ShimStatus

# A count must be exported as 0 before its first step, or Prometheus does not see that step.
_WATCHED_EVENTS = (
    "changes_behind",
    "copies_unreachable",
    "invalidations",
    "refused_busy",
    "keys_moved_in",
    "leftovers_purged",
    "replica_reads",
)
_REFUSALS = "READONLY", "OOM", "MISCONF", "NOREPLICAS", "PAUSED"


def metrics_of(status: ShimStatus) -> Iterator[Metric]:
    events = dict.fromkeys(_WATCHED_EVENTS, 0) | status.events
    yield GaugeMetricFamily("distcache_shim_healthy", "1 while it serves.", status.healthy)
    yield GaugeMetricFamily("distcache_shim_map_version", "The map in use.", status.map_version)
    yield GaugeMetricFamily(
        "distcache_shim_cached_keys", "Keys with a copy in a switch.", status.cached_keys
    )
    yield GaugeMetricFamily(
        "distcache_shim_replicated_keys",
        "Its keys that other servers help to answer.",
        status.replicated_keys,
    )
    yield GaugeMetricFamily(
        "distcache_shim_replicas", "Other servers' values that it holds.", status.replicas
    )
    yield GaugeMetricFamily(
        "distcache_shim_leftover_keys",
        "Keys in its store that are not its server's, and that it has left alone.",
        status.leftovers.kept,
    )
    refusing = GaugeMetricFamily(
        "distcache_shim_store_refuses_writes", "1 for the cause, while it does.", labels=["cause"]
    )
    for cause in _REFUSALS:
        refusing.add_metric([cause], status.store_refusal.startswith(cause))
    yield refusing
    for load in ("reads", "writes"):
        yield CounterMetricFamily(
            f"distcache_shim_{load}",
            f"Clients' {load} that it carried out.",
            events.pop(load, 0),
        )
    yield labelled_counter(
        "distcache_shim_events", "Coherence steps and refusals.", "event", events
    )
