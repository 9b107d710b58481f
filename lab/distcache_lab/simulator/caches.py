"""The contents of every switch, as the agent's own policy decides them."""

from __future__ import annotations

import heapq
from dataclasses import replace
from random import Random

import numpy as np

from distcache_agent.census import REPORTED_KEYS, traffic_of
from distcache_agent.policy import HOTTER_BY, Policy
from distcache_core.controller_api import Traffic
from distcache_core.fabric import Tuning
from distcache_core.wire import MAX_CACHED_BYTES
from distcache_lab.simulator.layout import Layout
from distcache_lab.simulator.workload import Flags, Floats, Ints

_HOTTEST = 12


class Layer:
    """The caches of the spines, or of the storage leaves. Chip memory is taken to be enough."""

    def __init__(self, layout: Layout, entries: list[int], tuning: Tuning) -> None:
        self._layout = layout
        self._tuning = tuning
        self.policies = [
            Policy(size, size, size, replace(tuning, cache_entries=size), Random(0))
            for size in entries
        ]
        self._held: list[Ints] = [np.zeros(0, np.int64) for _ in entries]

    def holds(self, switch: Ints, key: Ints) -> Flags:
        """For each pair, whether the switch has the key."""
        keys = len(self._layout.key_numbers)
        held = [number * keys + held for number, held in enumerate(self._held)]
        return np.isin(switch * keys + key, np.concatenate([*held, np.zeros(0, np.int64)]))

    def review(
        self, switch: Ints, key: Ints, reads: Floats, offered: float, now: float, whole: bool
    ) -> None:
        """One pass of each agent. `reads` is the share of requests that ask `switch` for `key`.

        Unless `whole`, an agent looks only at its hottest keys, as one with a large cache does.
        """
        order = np.lexsort((-reads, switch))
        edges = np.searchsorted(switch[order], np.arange(len(self.policies) + 1))
        for number in range(len(self.policies)):
            asked = order[edges[number] : edges[number + 1]]
            held = set(self._held[number].tolist())
            if held and (gone := held.difference(key[asked].tolist())):
                policy, key_ids = self.policies[number], self._layout.workload.key_ids
                for lost in sorted(gone):
                    policy.evict(policy.residents[key_ids[lost]], "remapped")
            asked = asked if whole else asked[:_HOTTEST]
            self._review(number, key[asked], reads[asked] * offered, offered, now)

    def rescale(self, factor: float) -> None:
        for policy in self.policies:
            for resident in policy.residents.values():
                resident.reads_per_s *= factor
                resident.writes_per_s *= factor

    def traffic(self, number: int, requests_per_s: float) -> Traffic:
        residents, spread = self.policies[number].residents, self._layout.map.extra_copies
        hot = heapq.nlargest(REPORTED_KEYS, residents.values(), key=lambda r: r.reads_per_s)
        hot += [residents[key_id] for key_id in map(bytes.fromhex, spread) if key_id in residents]
        return traffic_of(requests_per_s, sum(r.reads_per_s for r in residents.values()), hot)

    def _review(self, number: int, keys: Ints, reads: Floats, offered: float, now: float) -> None:
        policy, workload = self.policies[number], self._layout.workload
        writes = workload.writes[keys] * offered
        resident = np.isin(keys, self._held[number], kind="table")
        for key, read, written in _rows(keys, reads, writes, resident):
            entry = policy.residents[workload.key_ids[key]]
            entry.writes_per_s = written
            policy.measure(entry, (entry.count or 0) + round(read * (now - entry.counted_at)), now)
            if policy.has_turned_write_heavy(entry):
                policy.evict(entry, "write_heavy")
        reported = ~resident & (reads >= self._tuning.hot_threshold)
        reported &= workload.value_bytes[keys] <= MAX_CACHED_BYTES
        if policy.full:
            coldest = policy.coldest()
            reported &= reads > (HOTTER_BY * coldest.reads_per_s if coldest else np.inf)
        for key, read, written in _rows(keys, reads, writes, reported):
            if not policy.is_write_heavy(read, written):
                size = int(workload.value_bytes[key])
                if not (admitted := policy.admit(workload.key_ids[key], "", 0, size, read, now)):
                    break
                admitted.writes_per_s = written
        policy.evicted.clear()
        numbers = self._layout.key_numbers
        self._held[number] = np.fromiter(map(numbers.__getitem__, policy.residents), np.int64)


def _rows(keys: Ints, reads: Floats, writes: Floats, which: Flags) -> zip[tuple[int, float, float]]:
    return zip(keys[which].tolist(), reads[which].tolist(), writes[which].tolist(), strict=True)
