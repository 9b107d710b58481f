"""Where a map puts a workload: each key's server, and the spines that its reads may be aimed at."""

from __future__ import annotations

from collections import Counter

import numpy as np

from distcache_agent.entries import lanes
from distcache_core.fabric_map import LANES, FabricMap
from distcache_core.keys import PARTITIONS, TOKENS, partition_of, token_of
from distcache_lab.simulator.workload import Floats, Ints, Workload


class Layout:
    """Nodes are numbered in the fabric's order. Spine number `nowhere` stands for no spine.

    A key's reads are one *stream* or, if it has extra copies, one for each switch that has lanes.
    """

    def __init__(self, fabric_map: FabricMap, workload: Workload) -> None:
        fabric = fabric_map.fabric
        self.workload = workload
        self.entries: Ints = workload.entries(fabric.tuning.max_cached_bytes)
        """For each key, how many it takes in a switch; 0 if none can hold it."""
        self.spines = fabric.named("spine")
        self.leaves = [rack.leaf for rack in fabric.racks.values()]
        self.servers = list(fabric.servers)
        self.nowhere = len(self.spines)
        racks = {name: number for number, name in enumerate(fabric.racks)}
        self.leaf_of_server: Ints = np.array([racks[s.rack] for s in fabric.servers.values()])
        numbers = {name: number for number, name in enumerate(self.servers)}
        owners = np.repeat(
            [numbers[part.server] for part in fabric_map.ranges],
            [part.last - part.first + 1 for part in fabric_map.ranges],
        )
        self.server_shares: Floats = np.bincount(owners, minlength=len(numbers)) / TOKENS
        self.server_of_key: Ints = owners[np.fromiter(map(token_of, workload.key_ids), np.int64)]
        self.leaf_of_key: Ints = self.leaf_of_server[self.server_of_key]
        self.key_numbers = {key_id: number for number, key_id in enumerate(workload.key_ids)}
        self._partition_of_key = np.fromiter(map(partition_of, workload.key_ids), np.int64)
        self.use(fabric_map)

    def use(self, fabric_map: FabricMap) -> None:
        self.map = fabric_map
        askable = fabric_map.spines_in_service()
        by_id = np.full(256, self.nowhere)
        for name in askable:
            by_id[fabric_map.switch_ids[name]] = self.spines.index(name)
        homes = by_id[np.frombuffer(fabric_map.partitions, np.uint8)]
        self.spine_shares: Floats = np.bincount(homes, minlength=self.nowhere + 1) / PARTITIONS
        whole = np.ones(len(self.key_numbers), dtype=bool)
        keys, spines, parts = [], [], []
        for key in fabric_map.extra_copies:
            key_id = bytes.fromhex(key)
            whole[self.key_numbers[key_id]] = False
            for spine_id, count in Counter(lanes(fabric_map, key_id, askable)).items():
                keys.append(self.key_numbers[key_id])
                spines.append(by_id[spine_id])
                parts.append(count / LANES)
        # For each stream: its key, its spine, its leaf, its reads, and whether it has no choice.
        self.key: Ints = np.concatenate([np.flatnonzero(whole), np.array(keys, np.int64)])
        self.spine: Ints = np.concatenate(
            [homes[self._partition_of_key[whole]], np.array(spines, np.int64)]
        )
        self.leaf: Ints = self.leaf_of_key[self.key]
        self.pinned = ~whole[self.key]
        self.reads: Floats = self.workload.reads[self.key]
        self.reads[self.pinned] *= parts


def add_by(index: Ints, weights: Floats, length: int) -> Floats:
    """The sum of the weights at each index."""
    return np.bincount(index, weights, length).astype(np.float64, copy=False)
