"""The stores' own INFO, added up over the shards."""

from __future__ import annotations

import asyncio
import re
from collections import Counter
from collections.abc import Collection
from time import monotonic

from distcache_core import resp
from distcache_core.wire import Commands
from distcache_proxy.fleet import Fleet
from distcache_proxy.jobs import each

WAIT_S = 1.0
"""A shard that takes longer is left out. Clients send INFO as they connect."""
SECTIONS = frozenset(("Memory", "Stats", "CPU", "Keyspace"))

Sections = dict[str, dict[str, object]]
Fields = dict[str, str]

_QUESTION = Commands([[b"INFO", *(title.encode() for title in sorted(SECTIONS))]])
_FIELD = re.compile(r"^(\w+):([^\r\n]*)", re.MULTILINE)
_NUMBER = re.compile(r"[0-9]{1,20}(\.[0-9]+)?")
_DATABASE = re.compile(r"keys=([0-9]+),expires=([0-9]+),avg_ttl=([0-9]+)")
_SIZES = ("used_memory", "used_memory_rss", "used_memory_peak", "used_memory_lua")
_MEMORY = (
    *_SIZES,
    *("used_memory_overhead", "used_memory_startup", "used_memory_dataset", "used_memory_scripts"),
    "lazyfree_pending_objects",
)
_STATS = ("expired_keys", "evicted_keys", "keyspace_hits", "keyspace_misses")
_CPU = ("used_cpu_sys", "used_cpu_user", "used_cpu_sys_children", "used_cpu_user_children")


class Census:
    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet
        self._lock = asyncio.Lock()
        self._begun_at = float("-inf")
        self._sections: Sections = {}
        self._latest: dict[int, Fields] = {}
        """What each shard last said, by its token."""

    async def take(self) -> Sections:
        """From a round of questions that began after this call. All who wait share the next round,
        so it takes at most twice WAIT_S."""
        called_at = monotonic()
        async with self._lock:
            if self._begun_at <= called_at:
                self._begun_at = monotonic()
                self._sections = await self._ask()
        return self._sections

    async def _ask(self) -> Sections:
        fleet, shards = self._fleet, self._fleet.shards
        asked = [shard for shard in shards if not shard.trouble]
        replies = await each(fleet.ask(shard, _QUESTION, WAIT_S) for shard in asked)
        fresh = {
            shard.token: dict(_FIELD.findall(resp.decode(reply).decode(errors="replace")))
            for shard, reply in zip(asked, replies, strict=True)
            if reply.startswith(b"$")
        }
        known = self._latest | fresh
        self._latest = {s.token: known[s.token] for s in shards if s.token in known}
        sections = add_up(fresh.values(), self._latest.values(), fleet.databases)
        sections["Stats"]["shards_not_counted"] = len(shards) - len(fresh)
        return sections


def add_up(fresh: Collection[Fields], latest: Collection[Fields], databases: int) -> Sections:
    """Counters come from the `latest`, which has silent shards too: one that fell would look to a
    monitor like a restart."""
    return {
        "Memory": _memory(fresh),
        "Stats": {name: int(_sum(latest, name)) for name in _STATS},
        "CPU": {name: f"{_sum(latest, name):.6f}" for name in _CPU},
        "Keyspace": _keyspace(fresh, databases),
    }


def _memory(stores: Collection[Fields]) -> dict[str, object]:
    stores = [store for store in stores if "used_memory" in store]
    if not stores:
        return {}
    sizes = {name: int(_sum(stores, name)) for name in _MEMORY}
    # One store without a limit leaves the fleet without one.
    is_limited = all(_sum([store], "maxmemory") for store in stores)
    sizes["maxmemory"] = int(_sum(stores, "maxmemory")) if is_limited else 0
    # Each shard may have the same ones.
    scripts = max(int(_sum([store], "number_of_cached_scripts")) for store in stores)
    policy, *others = {store.get("maxmemory_policy", "noeviction") for store in stores}
    return {
        **sizes,
        **{f"{name}_human": _human(sizes[name]) for name in (*_SIZES, "maxmemory")},
        "number_of_cached_scripts": scripts,
        "maxmemory_policy": "mixed" if others else policy,
        "mem_fragmentation_ratio": f"{sizes['used_memory_rss'] / (sizes['used_memory'] or 1):.2f}",
    }


def _keyspace(stores: Collection[Fields], databases: int) -> dict[str, object]:
    lines: dict[str, object] = {}
    for name in (f"db{number}" for number in range(databases)):
        sums = Counter[str]()
        for found in filter(None, (_DATABASE.match(store.get(name, "")) for store in stores)):
            keys, expires, ttl_ms = map(int, found.groups())
            sums.update(keys=keys, expires=expires, ttl_ms=expires * ttl_ms)
        if sums["keys"]:
            mean_ms = sums["ttl_ms"] // (sums["expires"] or 1)
            lines[name] = f"keys={sums['keys']},expires={sums['expires']},avg_ttl={mean_ms}"
    return lines


def _sum(stores: Collection[Fields], name: str) -> float:
    return sum(float(store[name]) for store in stores if _NUMBER.fullmatch(store.get(name, "")))


def _human(size: float) -> str:
    """As Redis writes it."""
    if size < 1024:
        return f"{size}B"
    for unit in "KMGTP":
        size /= 1024
        if size < 1024 or unit == "P":
            break
    return f"{size:.2f}{unit}"
