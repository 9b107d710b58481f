"""Prints the figures of docs/controller.md: `python tests/controller/measure.py 2>/dev/null`."""

import os
import sys
import tempfile
import time
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from distcache_controller.remap import Remapper, first_map
from distcache_core.fabric import Etcd
from distcache_core.map_codec import encode_map
from support.control_plane import Cluster, EtcdProcess, free_ports, make_fabric

TRIALS = 5
IDLE_S = 10


def show(what, values, unit="s"):
    print(f"{what}: {min(values):.2f} to {max(values):.2f} {unit}", flush=True)


def remap():
    failed = replace(first_map(make_fabric(128, 128, grace_s=0.0)), dead=("spine5",))
    for _ in range(TRIALS):
        began = time.monotonic()
        encode_map(Remapper().step(failed, 0.0)[0])
        yield time.monotonic() - began


def cpu_s(process):
    user, system = Path(f"/proc/{process.pid}/stat").read_text().split()[13:15]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


def idle(cluster):
    before = {process: cpu_s(process) for process in cluster.processes.values()}
    time.sleep(IDLE_S)
    return [100 * (cpu_s(process) - used) / IDLE_S for process, used in before.items()]


def failover(cluster, nodes, lose, restore):
    """From the leader's loss until every node acts on a map that the next leader wrote."""
    for _ in range(TRIALS):
        leader, enabled = cluster.leader(), cluster.client.get_map().cache_enabled
        began = time.monotonic()
        lose(leader)
        version = cluster.client.set_cache(not enabled).version
        for node in nodes:
            assert node.follower.wait_for_map(30, version)
        yield time.monotonic() - began
        restore(leader)
        time.sleep(1.1)


def main():
    show("remap of 128 spines and 128 racks", list(remap()))
    for backend in ("paxos", "etcd"):
        with ExitStack() as stack:
            directory = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            fabric = make_fabric(ports=free_ports(6))
            if backend == "etcd":
                stack.callback((etcd := EtcdProcess(directory)).stop)
                fabric = replace(fabric, etcd=Etcd((etcd.url,)))
            cluster = stack.enter_context(Cluster(directory, fabric))
            cluster.start()
            nodes = [cluster.node(name) for name in (*fabric.switches, *fabric.servers)]
            nodes[-1].wait()
            show(f"{backend}, idle replica", idle(cluster), "% of a core")
            killed = failover(cluster, nodes, cluster.kill, cluster.start)
            show(f"{backend}, leader killed", list(killed))
            frozen = failover(cluster, nodes, cluster.freeze, cluster.thaw)
            show(f"{backend}, leader frozen", list(frozen))
            print(f"{backend}, maps with a dead switch:", sum(bool(m.dead) for m in nodes[0].maps))


if __name__ == "__main__":
    main()
