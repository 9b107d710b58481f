"""The fabric's load over an interval, from two readings of every daemon's counts."""

from __future__ import annotations

import time
from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any

from distcache_cli.fleet import Fleet, switch_state
from distcache_cli.output import key_text
from distcache_cli.subjects import describe, is_long_value, limit_of, obstacle, question_of
from distcache_core import views
from distcache_core.agent_api import AGENT_STATUS, FIND, HOTTEST, AgentStatus, Hottest, KeyIds
from distcache_core.databases import split_name
from distcache_core.fabric_map import FabricMap
from distcache_core.rpc import Empty, RpcError, Unavailable
from distcache_core.shim_api import DESCRIBE, SHIM_STATUS, Describe, KeyState, ShimStatus

Counts = dict[str, int]


@dataclass(frozen=True)
class _Reading:
    at: float
    counts: Counts
    """Empty when the daemon cannot count now."""
    cached_keys: int | None
    trouble: str | None


class LoadMeter:
    """Each `snapshot` covers the time since the last, or since the meter was made."""

    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet
        self._map: FabricMap | None = None
        self._refresh_map()
        self._earlier = self._read()
        if self._map is None and not any(reading.counts for reading in self._earlier.values()):
            raise Unavailable(
                f'nothing in fabric "{fleet.fabric.name}" answers. `distcache doctor` tells why.'
            )

    def snapshot(self, keys: int) -> dict[str, Any]:
        readings, fabric = self._read(), self._fleet.fabric
        rows = {name: _row(self._earlier.get(name), now) for name, now in readings.items()}
        self._earlier = readings
        switches = {
            name: {
                "role": fabric.switches[name].role,
                "state": switch_state(self._map, name),
                "requests_per_s": None,
                "hits_per_s": None,
                **rows[name],
            }
            for name in self._fleet.caches()
        }
        servers = {
            name: {"reads_per_s": None, "writes_per_s": None, **rows[name]}
            for name in fabric.servers
        }
        hits = sum(row["hits_per_s"] or 0 for row in switches.values())
        reads = hits + sum(row["reads_per_s"] or 0 for row in servers.values())
        hot, uncached = self._keys(keys, {name for name, row in rows.items() if row["trouble"]})
        snapshot = {
            "fabric": fabric.name,
            "time": round(time.time(), 3),
            "cache_enabled": self._map.cache_enabled if self._map else None,
            "reads_per_s": round(reads, 1),
            "writes_per_s": round(sum(row["writes_per_s"] or 0 for row in servers.values()), 1),
            "hit_share": round(hits / reads, 4) if reads else None,
            "switches": switches,
            "servers": servers,
            "hot_keys": hot,
            "hot_uncached_keys": uncached,
        }
        self._refresh_map()
        return snapshot

    def _refresh_map(self) -> None:
        """The load is worth seeing with no controller too."""
        try:
            version = self._fleet.controllers.status().version
            if version and (self._map is None or version != self._map.version):
                self._map = self._fleet.current_map()
        except Unavailable:
            self._map = None

    def _read(self) -> dict[str, _Reading]:
        fleet, readings = self._fleet, {}
        for answers in (
            fleet.ask_timed(AGENT_STATUS, dict.fromkeys(fleet.caches(), Empty())),
            fleet.ask_timed(SHIM_STATUS, dict.fromkeys(fleet.fabric.servers, Empty())),
        ):
            for name, (at, answer) in answers.items():
                readings[name] = _reading(at, answer)
        return readings

    def _keys(
        self, count: int, troubled: set[str]
    ) -> tuple[list[dict[str, Any]], list[dict[str, Any]]]:
        fleet = self._fleet
        caches = [name for name in fleet.caches() if name not in troubled]
        # A key's reads are split between its two copies, so both are asked about each candidate.
        candidates = {
            entry.key_id
            for answer in fleet.ask(caches, HOTTEST, Hottest(count)).values()
            if not isinstance(answer, RpcError)
            for entry in answer.entries
        }
        rates: dict[bytes, dict[str, float]] = defaultdict(dict)
        owners: dict[bytes, str] = {}
        parts: dict[bytes, int] = {}
        for switch, answer in fleet.ask(caches, FIND, KeyIds(tuple(candidates))).items():
            for entry in () if isinstance(answer, RpcError) else answer.entries:
                rates[entry.key_id][switch] = entry.reads_per_s
                owners[entry.key_id] = entry.server
                parts[entry.key_id] = max(entry.parts, parts.get(entry.key_id, 1))
        hottest = sorted(rates, key=lambda key_id: -sum(rates[key_id].values()))[:count]
        # A long value may be reported twice: under its key's id, and under its view's.
        questions = {
            server: Describe(tuple(k for k in hottest if owners[k] == server), uncached=2 * count)
            for server in fleet.fabric.servers
            if server not in troubled
        }
        states: dict[bytes, KeyState] = {}
        refused = {}
        for server, described in fleet.ask_each(DESCRIBE, questions).items():
            if not isinstance(described, RpcError):
                states |= {state.key_id: state for state in described.keys}
                refused[server] = described.uncached
        hot = [
            {
                **self._named(states.get(key_id, KeyState(key_id, None))),
                "server": owners[key_id],
                "reads_per_s": round(sum(rates[key_id].values()), 1),
                "switches": list(rates[key_id]),
                "parts": parts[key_id],
            }
            for key_id in hottest
        ]
        return hot, self._uncached(refused)[:count]

    def _uncached(self, refused: dict[str, tuple[KeyState, ...]]) -> list[dict[str, Any]]:
        """Takes each server's keys and views in turn, the longest refused first."""
        whole = {
            server: [s.key_id for s in states if is_long_value(s) and self._is_own(s)]
            for server, states in refused.items()
        }
        value_views, _ = describe(
            self._fleet,
            {server: list(map(views.id_of_value, ids)) for server, ids in whole.items()},
        )
        rows = []
        for server, states in refused.items():
            reported = {state.key_id for state in states}
            for rank, state in enumerate(states):
                view_id, limit = (
                    views.id_of_value(state.key_id),
                    self._fleet.fabric.tuning.max_cached_bytes,
                )
                if state.key_id not in whole[server]:
                    reason = obstacle(state, limit)
                elif view_id in reported:
                    continue
                else:
                    # No switch has asked for its view, so its writes are not what keeps it out.
                    limit = limit_of(value_views.get(view_id), limit)
                    reason = obstacle(replace(state, writes_per_s=0.0), limit) or (
                        f"it has {state.value_bytes} bytes and its readers ask for it whole, "
                        "as clients of the first release do"
                    )
                if reason:
                    rows.append((rank, {**self._named(state), "server": server, "reason": reason}))
        return [row for _, row in sorted(rows, key=lambda pair: pair[0])]

    def _key_id(self, state: KeyState) -> bytes:
        """Without the whole name, only the id that the switches have is known."""
        if state.name is None or state.key_bytes > len(state.name):
            return state.key_id
        return self._fleet.id_of(state.name)

    def _is_own(self, state: KeyState) -> bool:
        """A cut name gives no id to compare. But a value's view that is refused has an obstacle."""
        if state.name is not None and state.key_bytes > len(state.name):
            return not obstacle(state, self._fleet.fabric.tuning.max_cached_bytes)
        return not self._is_view(state)

    def _is_view(self, state: KeyState) -> bool:
        return bool(state.command) or self._key_id(state) != state.key_id

    def _named(self, state: KeyState) -> dict[str, Any]:
        name = database = None
        if state.name is not None:
            database, key = split_name(state.name)
            name = key_text(key) + ("..." if state.key_bytes > len(state.name) else "")
        return {
            "key": name,
            "database": database,
            "id": self._key_id(state).hex(),
            "view_id": state.key_id.hex() if self._is_view(state) else None,
            **question_of(state),
        }


def _reading(at: float, answer: AgentStatus | ShimStatus | RpcError) -> _Reading:
    if isinstance(answer, RpcError):
        return _Reading(at, {}, None, str(answer))
    trouble = None if answer.healthy else answer.sentence
    if not answer.map_version:
        return _Reading(at, {}, None, trouble)
    if isinstance(answer, AgentStatus):
        counts = {"requests": answer.requests, "hits": answer.hits}
    else:
        counts = {name: answer.events.get(name, 0) for name in ("reads", "writes")}
    return _Reading(at, counts, answer.cached_keys, trouble)


def _row(earlier: _Reading | None, now: _Reading) -> dict[str, Any]:
    """A count that fell was started anew, and gives no rate."""
    row: dict[str, Any] = {"cached_keys": now.cached_keys, "trouble": now.trouble}
    for name, count in now.counts.items():
        if earlier and name in earlier.counts and count >= earlier.counts[name]:
            row[f"{name}_per_s"] = round((count - earlier.counts[name]) / (now.at - earlier.at), 1)
    if "requests_per_s" in row and "hits_per_s" in row:
        # An agent's count of requests is up to load_period_s old, and its count of hits is fresh.
        row["requests_per_s"] = max(row["requests_per_s"], row["hits_per_s"])
    return row
