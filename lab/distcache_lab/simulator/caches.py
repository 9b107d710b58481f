"""The contents of every switch, as the agent's own policy decides them."""

from __future__ import annotations

import heapq
from bisect import bisect_left
from dataclasses import replace
from random import Random

import numpy as np

from distcache_agent.census import REPORTED_KEYS, traffic_of
from distcache_agent.policy import HOTTER_BY, Policy, Resident
from distcache_core import views
from distcache_core.controller_api import Traffic
from distcache_core.fabric import Tuning
from distcache_lab.simulator.layout import Layout
from distcache_lab.simulator.workload import Flags, Floats, Ints, entry_sizes

_HOTTEST = 12


class Layer:
    """The caches of the spines, or of the storage leaves. Chip memory is taken to be enough.

    Each part of a long value is a resident with an even share of the value's reads and writes, so
    the policy ranks by reads per entry. The parts come and go together.
    """

    def __init__(self, layout: Layout, entries: list[int], tuning: Tuning) -> None:
        self._layout = layout
        self._tuning = tuning
        self.policies = [
            Policy(size, size, size, replace(tuning, cache_entries=size), Random(0))
            for size in entries
        ]
        self._held: list[Ints] = [np.zeros(0, np.int64) for _ in entries]
        self._key_of_part: dict[bytes, int] = {}
        """For the values of several parts that any of these switches has admitted."""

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
        order = np.lexsort((-reads / np.maximum(self._layout.entries[key], 1), switch))
        edges = np.searchsorted(switch[order], np.arange(len(self.policies) + 1))
        for number in range(len(self.policies)):
            asked = order[edges[number] : edges[number + 1]]
            held = set(self._held[number].tolist())
            if held and (gone := held.difference(key[asked].tolist())):
                for lost in sorted(gone):
                    self._evict(self.policies[number], lost, "remapped")
            asked = asked if whole else asked[:_HOTTEST]
            self._review(number, key[asked], reads[asked] * offered, offered, now)

    def rescale(self, factor: float) -> None:
        for policy in self.policies:
            for resident in policy.residents.values():
                resident.reads_per_s *= factor
                resident.writes_per_s *= factor

    def traffic(self, number: int, requests_per_s: float) -> Traffic:
        residents, spread = self.policies[number].residents, self._layout.map.extra_copies
        # A value of several parts gets no extra copies.
        short = (r for r in residents.values() if r.key_id not in self._key_of_part)
        hot = heapq.nlargest(REPORTED_KEYS, short, key=lambda r: r.reads_per_s)
        hot += [residents[key_id] for key_id in map(bytes.fromhex, spread) if key_id in residents]
        return traffic_of(requests_per_s, sum(r.reads_per_s for r in residents.values()), hot)

    def _review(self, number: int, keys: Ints, reads: Floats, offered: float, now: float) -> None:
        policy, workload = self.policies[number], self._layout.workload
        entries = self._layout.entries[keys]
        resident = np.isin(keys, self._held[number], kind="table")
        reported = ~resident & (reads >= self._tuning.hot_threshold) & (entries > 0)
        reads = reads / np.maximum(entries, 1)
        writes = workload.invalidations[keys] * offered / np.maximum(entries, 1)
        for key, read, written in _rows(keys, reads, writes, resident):
            for entry in self._parts(policy, key):
                entry.writes_per_s = written
                count = (entry.count or 0) + round(read * (now - entry.counted_at))
                policy.measure(entry, count, now)
            if policy.has_turned_write_heavy(entry):
                self._evict(policy, key, "write_heavy")
        if policy.full:
            coldest = policy.coldest()
            reported &= reads > (HOTTER_BY * coldest.reads_per_s if coldest else np.inf)
        # For each entry, the reads that it takes to win it. Those that are won are the first.
        bars = [0.0] * (policy.capacity - len(policy.residents))
        if (entries[reported] > 1).any():
            bars += sorted(HOTTER_BY * entry.reads_per_s for entry in policy.residents.values())
        won = 0
        for key, read, written in _rows(keys, reads, writes, reported):
            parts = int(self._layout.entries[key])
            # Nothing is evicted for a value that would not get all of its entries.
            lacks_room = parts > 1 and won + parts > bisect_left(bars, read)
            if lacks_room or policy.is_write_heavy(read, written):
                continue
            if not self._admit(policy, key, read, written, now):
                break
            won += parts
        policy.evicted.clear()
        numbers = self._layout.key_numbers
        firsts = (numbers[key_id] for key_id in policy.residents if key_id in numbers)
        self._held[number] = np.fromiter(firsts, np.int64)

    def _admit(self, policy: Policy, key: int, reads: float, writes: float, now: float) -> bool:
        workload = self._layout.workload
        is_command, size = bool(workload.is_command[key]), int(workload.value_bytes[key])
        sizes = entry_sizes(is_command, size, self._tuning.max_cached_bytes)
        for part, part_bytes in enumerate(sizes):
            part_id = views.id_of_part(workload.key_ids[key], part)
            if len(sizes) > 1:
                self._key_of_part[part_id] = key
            policy.evicted.clear()
            admitted = policy.admit(part_id, "", 0, part_bytes, reads, now)
            for victim in policy.evicted[:]:
                if victim.key_id in self._key_of_part:
                    self._evict(policy, self._key_of_part[victim.key_id], "colder")
            if not admitted:
                self._evict(policy, key, "colder")
                return False
            admitted.writes_per_s = writes
        return True

    def _evict(self, policy: Policy, key: int, reason: str) -> None:
        for part in self._parts(policy, key):
            policy.evict(part, reason)

    def _parts(self, policy: Policy, key: int) -> list[Resident]:
        key_id = self._layout.workload.key_ids[key]
        ids = [key_id]
        if key_id in self._key_of_part:
            ids += [views.id_of_part(key_id, n) for n in range(1, self._layout.entries[key])]
        return [policy.residents[part_id] for part_id in ids if part_id in policy.residents]


def _rows(keys: Ints, reads: Floats, writes: Floats, which: Flags) -> zip[tuple[int, float, float]]:
    return zip(keys[which].tolist(), reads[which].tolist(), writes[which].tolist(), strict=True)
