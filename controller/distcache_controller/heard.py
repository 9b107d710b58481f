"""The last heartbeat of each node, and what those of the shims allow."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from math import inf

from distcache_core.controller_api import ShimReport, StoreFacts, SwitchReport
from distcache_core.fabric import Fabric


@dataclass(frozen=True)
class Heard:
    at: float
    applied_version: int
    report: SwitchReport | None
    shim: ShimReport | None = None


@dataclass(frozen=True)
class Shims:
    """What the leader can say of the servers at one moment."""

    fabric: Fabric
    heard: Mapping[str, Heard]
    now: float
    listening_since: float = -inf

    @property
    def fresh_s(self) -> float:
        """Three heartbeats. Shims send fewer as there are more of them."""
        return 3 * min(max(len(self.fabric.servers) / 200, 1.0), 5.0)

    def is_heard(self, name: str) -> bool:
        return name in self.heard and self.now - self.heard[name].at <= self.fresh_s

    def report(self, name: str) -> ShimReport | None:
        return self.heard[name].shim if self.is_heard(name) else None

    def store(self, name: str) -> StoreFacts | None:
        return report.store if (report := self.report(name)) else None

    def outdated(self) -> list[str]:
        """Those of a release that can neither move keys nor read a map with moves."""
        mute = [n for n in self.fabric.servers if self.is_heard(n) and not self.report(n)]
        return [name for name in mute if self.heard[name].applied_version]

    def unfit(self, name: str) -> str | None:
        """Why a server can neither give keys nor take them."""
        if not self.is_heard(name):
            return f"the shim of {name} is not heard from"
        if not self.report(name) and not self.heard[name].applied_version:
            return f"the shim of {name} has no map that it can use"
        if not self.report(name):
            return f"the shim of {name} is of a release that cannot move keys"
        if not (store := self.store(name)):
            return f"the store of {name} does not answer"
        return store.obstacle and f"on {name}, {store.obstacle.rstrip('.')}"

    def mismatch(self, source: str, target: str, target_has_tokens: bool) -> str | None:
        """Why keys cannot go from one to the other now."""
        if cause := self.unfit(source) or self.unfit(target):
            return cause
        giver, taker = self.store(source), self.store(target)
        assert giver is not None and taker is not None
        kind, other = (self.fabric.servers[name].store.kind for name in (source, target))
        if kind != other:
            return f"the store of {source} is {kind}, and that of {target} is {other}"
        if kind == "redis" and taker.version[:2] < giver.version[:2]:
            older, newer = (".".join(map(str, store.version[:2])) for store in (taker, giver))
            return f"Redis {older} on {target} cannot read what Redis {newer} on {source} dumps"
        if taker.keys and not target_has_tokens:
            return f"the store of {target} is not empty, and its old keys would be served. Empty it"
        return None
