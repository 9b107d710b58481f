"""What a fabric would gain on a workload, and how large its caches should be."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from distcache_core import views
from distcache_core.fabric import MAX_CACHE_ENTRIES, Fabric
from distcache_lab.simulator.experiments import saturate
from distcache_lab.simulator.settings import MAX_ENTRIES, Mechanism, Settings
from distcache_lab.simulator.workload import SERVER_ONLY, Workload, keys_to_list

TOFINO_RATE = 1e9
SOFTWARE_RATE = 1e6
SIZES = (10, 100, 1000, 10_000)
ENOUGH = 0.95
"""The size to choose is the least that gives this much of the best throughput."""
LEAST_GAIN = 1.1
SPOILING_SHARE = 0.5
"""When so much of the hot keys' traffic cannot be cached for one cause, the plan names it."""


@dataclass(frozen=True)
class Size:
    cache_entries: int
    """In each switch."""
    hit_share: float
    throughput: float
    """In servers."""
    requests_per_s: float
    gain: float
    """Over no cache."""
    bottleneck: str


@dataclass(frozen=True)
class Plan:
    """The first five are for the fabric as its file has it."""

    hit_share: float
    throughput: float
    requests_per_s: float
    gain: float
    bottleneck: str
    recommended_cache_entries: int
    """For each switch; 0 when caching gains too little."""
    too_write_heavy: bool
    values_too_large: bool
    write_share: float
    sizes: list[Size]
    advice: list[str]


def keys_needed(fabric: Fabric) -> int:
    return keys_to_list(max(_sizes(fabric)) * _caching_switches(fabric), fabric)


def plan(
    fabric: Fabric,
    workload: Workload,
    server_rate: float,
    switch_rate: float | None,
    copy_cost: float,
) -> Plan:
    tuning, switches = fabric.tuning, _caching_switches(fabric)
    engines = {s.engine for s in fabric.switches.values() if s.role != "client_leaf"}
    switch_rate = switch_rate or (TOFINO_RATE if engines == {"tofino"} else SOFTWARE_RATE)
    sizes: list[Size] = []
    for entries in (0, *_sizes(fabric)):
        mechanism: Mechanism = "adaptive" if tuning.adaptive_copies else "distcache"
        mechanism = mechanism if entries else "nocache"
        settings = Settings(mechanism, entries * switches, server_rate, switch_rate, copy_cost)
        listed = keys_to_list(settings.cache_size, fabric)
        result = saturate(fabric, workload.hottest(listed), settings)
        gain = result.throughput / sizes[0].throughput if sizes else 1.0
        rate = result.throughput * server_rate
        sizes.append(
            Size(entries, result.hit_share, result.throughput, rate, gain, result.bottleneck)
        )
    given = [size for size in sizes if size.cache_entries <= tuning.cache_entries][-1]
    best = max(size.gain for size in sizes)
    chosen = next(size for size in sizes if size.gain >= ENOUGH * best)
    chosen = chosen if best >= LEAST_GAIN else sizes[0]

    hot = workload.hottest(given.cache_entries * switches)
    asked = hot.reads + hot.writes
    total = max(float(asked.sum()), 1e-300)
    is_written = hot.invalidations > tuning.max_write_share * (hot.reads + hot.invalidations)
    written = float(asked[is_written].sum()) / total
    unanswered = float(asked[hot.value_bytes == SERVER_ONLY].sum()) / total
    parts = hot.entries(tuning.max_cached_bytes)
    large = float(asked[parts == 0].sum()) / total - unanswered
    in_parts = float(hot.reads[parts > 1].sum()) / total
    write_share = float(np.sum(workload.writes)) + workload.other_writes
    too_write_heavy = written >= SPOILING_SHARE

    advice = [
        f"With cache_entries at {given.cache_entries}, switches answer {given.hit_share:.1%} of "
        f"requests, and the fabric carries {given.requests_per_s:,.0f} a second: "
        f"{given.gain:.2f} times as many as with no cache.",
        f"The bottleneck is {given.bottleneck}, if a server takes {server_rate:,.0f} requests a "
        f"second and a switch {switch_rate:,.0f}.",
    ]
    if given.cache_entries != tuning.cache_entries:
        advice.append(f"The file's {tuning.cache_entries} entries are too many to simulate here.")
    if chosen.cache_entries:
        advice.append(
            f"Choose cache_entries: {chosen.cache_entries}, the least of these that comes within "
            f"{1 - ENOUGH:.0%} of the best."
        )
    else:
        advice.append(f"No cache size gains {LEAST_GAIN - 1:.0%} on this workload.")
    if too_write_heavy:
        advice.append(
            f"The workload is too write-heavy: {written:.0%} of the hot keys' requests are for "
            f"keys with over {tuning.max_write_share:.0%} writes (max_write_share), which are "
            "not cached."
        )
    elif given.bottleneck in fabric.servers and write_share > 0:
        advice.append(
            f"{write_share:.1%} of requests are writes, and each goes to its key's server."
        )
    if large >= SPOILING_SHARE:
        advice.append(
            f"The values are too large: {large:.0%} of the hot keys' requests are for values or "
            f"replies of over {tuning.max_cached_bytes} bytes (max_cached_bytes), which no switch "
            "holds."
        )
    if in_parts >= SPOILING_SHARE:
        mean = np.average(parts[parts > 1], weights=hot.reads[parts > 1])
        advice.append(
            f"{in_parts:.0%} of the hot keys' requests read values or replies that a switch "
            f"holds in parts. On average one takes {mean:.1f} entries, and as many packets a hit."
        )
    if unanswered >= SPOILING_SHARE:
        advice.append(
            f"{unanswered:.0%} of the hot keys' requests are reads that no switch answers: those "
            "in scripts and transactions, those that combine keys or depend on chance or the "
            f"clock, and those that do not repeat or are beyond a key's {views.MAX_VIEWS} views."
        )
    return Plan(
        *(given.hit_share, given.throughput, given.requests_per_s, given.gain, given.bottleneck),
        recommended_cache_entries=chosen.cache_entries,
        too_write_heavy=too_write_heavy,
        values_too_large=large >= SPOILING_SHARE,
        write_share=write_share,
        sizes=sizes,
        advice=advice,
    )


def _caching_switches(fabric: Fabric) -> int:
    return len(fabric.named("spine")) + len(fabric.racks)


def _sizes(fabric: Fabric) -> list[int]:
    most = min(MAX_ENTRIES // _caching_switches(fabric), MAX_CACHE_ENTRIES)
    return sorted({min(size, most) for size in (*SIZES, fabric.tuning.cache_entries)})
