"""The peers' Redis servers: one on each of the lab's servers, set up as the lab's own stores are.

They are processes of their own, so that what a peer writes is no work for a shim.
"""

from __future__ import annotations

import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import redis

from distcache_lab.bench.results import BenchError
from distcache_lab.network.daemons import LOG_OF_COMMANDS
from distcache_lab.network.lab import Lab
from distcache_lab.network.tools import tool

SHARD_PORT = 6382
CLUSTER_SLOTS = 16384
START_TIMEOUT_S = 30.0


@contextmanager
def shards(lab: Lab, folder: Path, *flags: str) -> Iterator[dict[str, Any]]:
    """Yields a connection to each, by its address in the fabric."""
    with ExitStack() as stack:
        found = {}
        for name, server in lab.fabric.servers.items():
            (state := folder / name).mkdir()
            command = [tool("redis-server"), "--bind", server.address, "--port", str(SHARD_PORT)]
            command += ["--protected-mode", "no", "--dir", str(state), *LOG_OF_COMMANDS, *flags]
            process = stack.enter_context(lab.popen(command, name, stdout=subprocess.DEVNULL))
            stack.callback(process.kill)
            found[server.address] = stack.enter_context(redis.Redis(server.address, SHARD_PORT))
        _await(
            "the peer's Redis servers do not start", lambda: all(s.ping() for s in found.values())
        )
        yield found


@contextmanager
def redis_cluster(lab: Lab, folder: Path) -> Iterator[Any]:
    """Yields a cluster client. Every server is a primary, with an even share of the slots."""
    with shards(lab, folder, "--cluster-enabled", "yes") as nodes:
        first = next(iter(nodes))
        for number, node in enumerate(nodes.values()):
            start, end = (CLUSTER_SLOTS * n // len(nodes) for n in (number, number + 1))
            node.execute_command("CLUSTER", "ADDSLOTS", *range(start, end))
            node.execute_command("CLUSTER", "MEET", first, SHARD_PORT)

        def is_formed() -> bool:
            states = (node.execute_command("CLUSTER INFO") for node in nodes.values())
            return all(state["cluster_state"] == "ok" for state in states)

        _await("the Redis Cluster does not form", is_formed)
        with redis.RedisCluster(first, SHARD_PORT) as client:
            yield client


def _await(failure: str, is_done: Callable[[], bool]) -> None:
    deadline = time.monotonic() + START_TIMEOUT_S
    while time.monotonic() < deadline:
        with suppress(redis.ConnectionError):
            if is_done():
                return
        time.sleep(0.05)
    raise BenchError(failure)
