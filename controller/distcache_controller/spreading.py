"""Decides which keys get copies on more spines, and on which. No I/O and no clock.

Nobody tells the controller what a switch or a server can do. So it measures a key against an even
share of all requests: when a fabric is full, that is each node's capacity.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace

from distcache_core.controller_api import Traffic
from distcache_core.fabric_map import MAX_SPREAD_KEYS, SPINE_LANES, FabricMap
from distcache_core.keys import PARTITIONS, partition_of

OUTGROWN_SHARE = 0.3
"""Two choices balance no key with over half of a spine's share, and one near that only roughly."""
COPY_SHARE = 0.15
"""The most of a spine's share that one copy of a spread key is to carry."""
LEAST_READS_PER_S = 100.0
"""Below this a key burdens no switch, whatever its share."""
LEAST_SPINES = 3
"""With two, a key's reads already cross both: one answers, and the other leads to the leaf."""
COPY_COST = 0.5
"""What invalidating and refilling one copy is taken to cost a server, in requests."""
WRITING_SHARE = 0.5
"""The most of a server's share that the writes of one spread key may take."""
HEADROOM = 0.75
"""A key gets this much of the copies that its writes allow, so that it does not flap."""
GROW_S = 2.0
"""How long a key must need more spines, or be too much written for its own, before a change."""
COOL_S = 10.0
"""How long it must need at most half of them."""
PAUSE_S = 2.0
"""Between two changes. Every daemon has to fetch each new map."""


@dataclass(frozen=True)
class _Wish:
    reason: str
    since: float
    spines: int


class Spreader:
    """One leader's view. Each `step` must be given a map that has the previous one's changes."""

    def __init__(self) -> None:
        self._wishes: dict[str, _Wish] = {}
        self._changed_at = -math.inf

    def step(
        self, current: FabricMap, traffic: Mapping[str, Traffic], now: float
    ) -> tuple[FabricMap, list[str]]:
        """The map as it should be, from each caching switch's last report, and its sentences."""
        spines = current.spines_in_service()
        traffic = {name: report for name, report in traffic.items() if report.is_sound()}
        if not (
            current.fabric.tuning.adaptive_copies
            and current.cache_enabled
            and len(spines) >= LEAST_SPINES
        ):
            self._wishes.clear()
            if not current.extra_copies:
                return current, []
            return replace(current, extra_copies={}), ["No key has extra copies any more."]
        total, reads, writes = _add_up(current, traffic)
        holders = {key: _holders(current, key, spines) for key in {*current.extra_copies, *reads}}
        wishes = {}
        for key, held_by in holders.items():
            spread = key in current.extra_copies
            held = max(len(held_by), 1 + spread)
            wanted = _wanted(current, len(spines), held, total, reads[key], writes[key])
            if wanted:
                reason, count = wanted
                earlier = self._wishes.get(key)
                if earlier and earlier.reason == reason:
                    # A rate that is passing through is not acted on: the smaller step is.
                    count = min(count, earlier.spines, key=lambda n: abs(n - held))
                    wishes[key] = _Wish(reason, earlier.since, count)
                else:
                    wishes[key] = _Wish(reason, now, count)
        self._wishes = wishes
        if now - self._changed_at < PAUSE_S:
            return current, []

        due = {
            key: wish
            for key, wish in wishes.items()
            if now - wish.since >= (COOL_S if wish.reason == "has cooled" else GROW_S)
        }
        # What each spine would be asked if it took all that it could. Its measured load would
        # not do: the client leaves level that.
        rest = max(total - sum(reads.values()), 0) / PARTITIONS
        loads = {name: rest * current.partitions.count(current.switch_ids[name]) for name in spines}
        for key, held_by in holders.items():
            for name in held_by:
                loads[name] += reads[key] / (due[key].spines if key in due else len(held_by))
        extras, sentences = dict(current.extra_copies), []
        for key in sorted({*due, *extras}, key=lambda key: (-reads[key], key)):
            held_by, home = holders[key], _home(current, key, spines)
            if wish := due.get(key):
                if key not in extras and len(extras) >= MAX_SPREAD_KEYS:
                    continue
                held_by = _resize(current, held_by, home, wish.spines, reads[key], loads)
                del wishes[key]
                cause = f"{wish.reason}, at {reads[key]:.0f} reads and {writes[key]:.0f} writes"
                cause += " a second"
            elif set(extras.get(key, ())) - set(held_by):
                cause = "has lost a spine"
            else:
                continue
            others = tuple(sorted(name for name in held_by if name != home and len(held_by) > 1))
            if others:
                extras[key] = others
            else:
                extras.pop(key, None)
            if extras.get(key) != current.extra_copies.get(key):
                sentences.append(f"Key id {key} {cause}; its extra copies are now {len(others)}.")
        if not sentences:
            return current, []
        self._changed_at = now
        return replace(current, extra_copies=extras), sentences


def _add_up(
    current: FabricMap, traffic: Mapping[str, Traffic]
) -> tuple[float, dict[str, float], dict[str, float]]:
    """The fabric's requests a second, and each reported key's reads and writes."""
    total = 0.0
    reads: dict[str, float] = defaultdict(float)
    writes: dict[str, float] = defaultdict(float)
    for name, report in traffic.items():
        # A request ends at a spine that holds its key, or else reaches a storage leaf.
        is_spine = current.fabric.switches[name].role == "spine"
        total += report.cached_reads_per_s if is_spine else report.requests_per_s
        for hot in report.hot:
            key = hot.key_id.hex()
            reads[key] += hot.reads_per_s
            writes[key] = max(writes[key], hot.writes_per_s)
    return total, reads, writes


def _wanted(
    current: FabricMap, spines: int, held: int, total: float, reads: float, writes: float
) -> tuple[str, int] | None:
    """Why a key should be on another number of spines than the `held` that it is on, and that."""
    share = max(total, reads, 1.0) / spines
    # A key that is spread stays so until it is half as hot as it had to be.
    bar = max(OUTGROWN_SHARE * share, LEAST_READS_PER_S) / (2 if held > 1 else 1)
    needed = min(math.ceil(reads / (COPY_SHARE * share)), spines, SPINE_LANES) if reads > bar else 1
    affordable = math.inf
    if writes > 0:
        # Its server must keep up with every copy, the leaf's too, and no spine may find it
        # write-heavy on its own part of the reads.
        limit = current.fabric.tuning.max_write_share
        budget = WRITING_SHARE * total / len({part.server for part in current.ranges})
        by_server = (budget / writes - 1) / COPY_COST - 1
        by_spine = reads * limit / (writes * (1 - limit)) if limit < 1 else affordable
        affordable = min(affordable, by_server, by_spine)
    wanted = int(max(min(needed, HEADROOM * affordable), 1))
    if held > max(affordable, 1):
        return "is written too often", wanted
    if wanted > max(held, 1):
        return "has outgrown its switches", wanted
    if 2 * needed <= held:
        return "has cooled", needed
    return None


def _home(current: FabricMap, key: str, spines: list[str]) -> str | None:
    owner = current.partitions[partition_of(bytes.fromhex(key))]
    return next((name for name in spines if current.switch_ids[name] == owner), None)


def _holders(current: FabricMap, key: str, spines: list[str]) -> list[str]:
    """The spines in service that are to cache the key, its partition's first."""
    home = _home(current, key, spines)
    extra = [name for name in current.extra_copies.get(key, ()) if name in spines and name != home]
    return [home, *extra] if home else extra


def _resize(
    current: FabricMap,
    held_by: list[str],
    home: str | None,
    count: int,
    reads: float,
    loads: dict[str, float],
) -> list[str]:
    """Adds the least loaded spines or drops the most loaded, and books the change in `loads`."""

    def load(name: str) -> float:
        return loads[name] / current.fabric.switches[name].weight

    if count <= len(held_by):
        return sorted(held_by, key=lambda name: (name != home, load(name)))[:count]
    added = sorted((name for name in loads if name not in held_by), key=load)
    added = added[: count - len(held_by)]
    for name in added:
        loads[name] += reads / count
    return held_by + added
