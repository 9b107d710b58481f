"""The most that any split of the reads could carry, by maximum flow."""

from __future__ import annotations

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import maximum_flow

from distcache_lab.simulator.demand import Demand
from distcache_lab.simulator.layout import add_by
from distcache_lab.simulator.workload import Floats, Ints

_UNITS = 1 << 30
"""All that is sent, in SciPy's whole numbers."""
_PRECISION = 5e-4


def best_throughput(demand: Demand, switch_capacity: float) -> float:
    """In servers. Each read may go to any copy of its key, and other requests cross any spine.

    source -> reads that spines hold -> spine -----------> sink
                       |-> server (unless the leaf holds them) -> leaf -> sink

    `demand` is in packets. A flow cannot shrink on its way, so a long value that only a spine
    holds is charged to its server by packets too, which errs on the low side.
    """
    layout, units = demand.layout, _UNITS / demand.total
    spines, leaves, servers = layout.nowhere, len(layout.leaves), len(layout.servers)
    first_leaf, first_server = 2 + spines, 2 + spines + leaves
    first_group = first_server + servers

    # Streams with the same choices are one group. A spread key's are one, with all its choices.
    spread = np.isin(demand.key, demand.key[demand.pinned & demand.in_spine])
    streams = np.flatnonzero(demand.in_spine | (spread & demand.in_leaf))
    fallback = np.where(demand.in_leaf, first_leaf + demand.leaf, first_server + demand.server)
    kinds = np.where(demand.pinned, -1 - demand.key, demand.spine * first_group + fallback)
    _, firsts, group = np.unique(kinds[streams], return_index=True, return_inverse=True)
    reads = demand.reads[streams]
    supply = np.floor(add_by(group, reads, len(firsts)) * units)
    groups = first_group + np.arange(len(firsts))
    held = demand.in_spine[streams]
    choices = np.unique([groups[group[held]], 2 + demand.spine[streams[held]]], axis=1)
    leaf_base = demand.leaf_whole - add_by(demand.leaf[streams], reads, leaves)

    def carries(throughput: float) -> bool:
        def room(capacity: float, base: Floats) -> Floats:
            return np.ceil(np.clip(capacity / throughput - base, 0, demand.total) * units)

        edges: list[tuple[Ints | int, Ints | int, Floats | int]] = [
            (0, groups, supply),
            (choices[0], choices[1], _UNITS),
            (groups, fallback[streams[firsts]], _UNITS),
            (2 + np.arange(spines), 1, room(switch_capacity, np.zeros(spines))),
            (first_leaf + np.arange(leaves), 1, room(switch_capacity, leaf_base)),
            (
                first_server + np.arange(servers),
                first_leaf + layout.leaf_of_server,
                room(1, demand.server_base),
            ),
        ]
        tails, heads, sizes = np.hstack([np.broadcast_arrays(*edge) for edge in edges]).astype(
            np.int32
        )
        nodes = first_group + len(groups)
        graph = coo_array((sizes, (tails, heads)), shape=(nodes, nodes)).tocsr()
        return bool(maximum_flow(graph, 0, 1).flow_value >= supply.sum())

    busiest = max(demand.server_base.max(), leaf_base.max() / switch_capacity, 1e-18)
    high = float(min(1 / busiest, switch_capacity * (spines or 1) / demand.total))
    if carries(high):
        return high
    low = high / 2
    while not carries(low):
        low, high = low / 2, low
    while high - low > _PRECISION * high:
        middle = (low + high) / 2
        low, high = (middle, high) if carries(middle) else (low, middle)
    return low
