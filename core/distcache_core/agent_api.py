"""The operator's calls on agents."""

from __future__ import annotations

from dataclasses import dataclass, field

from distcache_core.rpc import Empty, Method


@dataclass(frozen=True)
class AgentStatus:
    healthy: bool
    sentence: str
    map_version: int = 0
    ports_down: tuple[str, ...] = ()
    cached_keys: int = 0
    requests: int = 0
    """Requests that the switch's cache was asked, since the program was loaded."""
    hits: int = 0
    """Reads that it answered, since the agent last connected."""
    requests_per_s: float = 0.0
    drops: dict[str, int] = field(default_factory=dict)
    """Packets that the program dropped, by reason."""
    events: dict[str, int] = field(default_factory=dict)
    """Insertions, and evictions and rejections by reason, since the agent last connected."""


@dataclass(frozen=True)
class Hottest:
    count: int


@dataclass(frozen=True)
class KeyIds:
    key_ids: tuple[bytes, ...]


@dataclass(frozen=True)
class CacheEntry:
    key_id: bytes
    server: str
    ticket: int
    """By this the key's shim knows the copy."""
    pipe: int
    reads_per_s: float
    parts: int = 1
    """How many entries it takes."""


@dataclass(frozen=True)
class CacheEntries:
    entries: tuple[CacheEntry, ...]


AGENT_STATUS = Method("Agent/Status", Empty, AgentStatus, ("operator",))
HOTTEST = Method("Agent/Hottest", Hottest, CacheEntries, ("operator",))
FIND = Method("Agent/Find", KeyIds, CacheEntries, ("operator",))
EVICT = Method("Agent/Evict", KeyIds, CacheEntries, ("operator",))
"""Answers with the entries that it took out."""
