"""The shim daemon."""

from __future__ import annotations

import ctypes
import gc
import logging
import sys
from contextlib import closing

from distcache_core import daemon, rpc
from distcache_core.follower import MapFollower
from distcache_core.metrics import export
from distcache_shim.shell.calls import answer_calls
from distcache_shim.shell.lane import IS_BUILT
from distcache_shim.shell.metrics import metrics_of
from distcache_shim.shell.peers import Peers
from distcache_shim.shell.server import ShimServer
from distcache_shim.shell.store_record import StoreRecord

log = logging.getLogger(__name__)

SWITCH_INTERVAL_S = 0.00005
"""The longest that a thread at work on a move keeps the one that serves clients waiting."""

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
    sys.setswitchinterval(SWITCH_INTERVAL_S)
    peers, record = Peers(host.credentials), StoreRecord(host.state_dir)
    server = ShimServer(host.name, me.address, me.store, peers, record)
    follower = MapFollower(
        host.fabric, host.credentials, host.state_dir, server.use_map, shim_report=server.report
    )
    server.is_current = follower.is_current
    server.show_life = host.running

    def health() -> tuple[bool, str]:
        status = server.status()
        return status.healthy, status.sentence

    control = rpc.Server(me.control, host.credentials, workers=16)
    answer_calls(control, server, follower)
    export(lambda: metrics_of(server.status()))
    with closing(server), control, follower:
        server.turn()
        host.health = health
        # Each request makes objects, and collections would keep going over the imported modules.
        gc.freeze()
        gc.set_threshold(20_000)
        host.ready()
        while host.running():
            server.turn()


if __name__ == "__main__":
    sys.exit(daemon.run("shim", serve, "Serves one store's keys, and keeps switches coherent."))
