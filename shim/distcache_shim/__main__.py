"""The shim daemon."""

from __future__ import annotations

import ctypes
import gc
import logging
import sys
from collections.abc import Iterator
from contextlib import closing
from functools import partial
from time import monotonic

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from distcache_core import daemon, peer_api, rpc
from distcache_core.follower import MapFollower
from distcache_core.identity import Identity
from distcache_core.map_codec import decode_map
from distcache_core.metrics import export, labelled_counter
from distcache_core.shim_api import (
    AUDIT,
    INQUIRE,
    PLACE,
    SHIM_STATUS,
    Audit,
    Holdings,
    Inquiry,
    Offer,
    Placement,
    ShimStatus,
    Taken,
)
from distcache_shim.lane import IS_BUILT
from distcache_shim.logic import PEER_METHODS
from distcache_shim.operator_calls import OperatorCalls
from distcache_shim.peers import Peers
from distcache_shim.server import ShimServer
from distcache_shim.stores import open_store

log = logging.getLogger(__name__)

# A count must be exported as 0 before its first step, or Prometheus does not see that step.
_WATCHED_EVENTS = (
    "changes_behind",
    "copies_unreachable",
    "invalidations",
    "refused_busy",
    "keys_moved_in",
    "replica_reads",
)


# glibc's names for two settings of its allocator.
M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3


def _return_large_blocks() -> None:
    """Left alone, glibc learns to keep freed tables of many megabytes, and the process creeps."""
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(M_MMAP_THRESHOLD, 1 << 20)
        mallopt(M_TRIM_THRESHOLD, 4 << 20)


def serve(host: daemon.Daemon) -> None:
    me = host.fabric.servers[host.name]
    _return_large_blocks()
    if not IS_BUILT:
        log.warning("This release was built without its C modules, and serves more slowly.")
    store = open_store(me.store, f"distcache-shim-{host.name}")
    shim = ShimServer(host.name, me.address, store, Peers(host.credentials))
    follower = MapFollower(
        host.fabric, host.credentials, host.state_dir, shim.use_map, shim_report=shim.report
    )
    operator = OperatorCalls(shim)

    def inquire(inquiry: Inquiry, caller: Identity) -> Offer:
        with shim.logic() as logic:
            now = monotonic()
            return operator.screen_offer(logic.insertions.inquire(caller.name, inquiry, now), now)

    def place(placement: Placement, caller: Identity) -> Taken:
        with shim.logic() as logic:
            now = monotonic()
            return logic.insertions.place(
                caller.name, operator.screen_placement(placement, now), now
            )

    def audit(_: Audit, caller: Identity) -> Holdings:
        with shim.logic() as logic:
            return logic.insertions.audit(caller.name, monotonic())

    def introduce(introduction: peer_api.Introduction, caller: Identity) -> rpc.Empty:
        follower.offer(decode_map(introduction.map), str(caller))
        return rpc.Empty()

    def health() -> tuple[bool, str]:
        status = shim.status()
        return status.healthy, status.sentence

    control = rpc.Server(me.control, host.credentials, workers=8)
    control.handle(INQUIRE, inquire)
    control.handle(PLACE, place)
    control.handle(AUDIT, audit)
    control.handle(SHIM_STATUS, lambda _, __: shim.status())
    control.handle(peer_api.INTRODUCE, introduce)
    for method in PEER_METHODS:
        control.handle(method, partial(shim.answer_peer, method))
    operator.attach(control)
    export(lambda: _metrics(shim.status()))
    with closing(shim), control, follower:
        shim.turn()
        host.health = health
        # Each request makes objects, and collections would keep going over the imported modules.
        gc.freeze()
        gc.set_threshold(20_000)
        host.ready()
        while host.running():
            shim.turn()


def _metrics(status: ShimStatus) -> Iterator[Metric]:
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
    for load in ("reads", "writes"):
        yield CounterMetricFamily(
            f"distcache_shim_{load}",
            f"Clients' {load} that it carried out.",
            events.pop(load, 0),
        )
    yield labelled_counter(
        "distcache_shim_events", "Coherence steps and refusals.", "event", events
    )


if __name__ == "__main__":
    sys.exit(daemon.run("shim", serve, "Serves one store's keys, and keeps switches coherent."))
