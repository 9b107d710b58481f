"""The last heartbeat of each node, and what those of the shims allow."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from math import inf

from distcache_core.controller_api import MoveProgress, ShimReport, StoreFacts, SwitchReport
from distcache_core.fabric import Fabric
from distcache_core.fabric_map import Move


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

    def knows_databases(self, name: str) -> bool:
        """For a server or a switch."""
        report = self.is_heard(name) and (self.heard[name].shim or self.heard[name].report)
        return bool(report and report.knows_databases)

    def prepares(self, name: str) -> bool:
        """Whether it is of a release that prepares for a move, and can take one back."""
        return (report := self.report(name)) is not None and report.preparations is not None

    def preparation(self, name: str, move: Move) -> MoveProgress | None:
        report = self.report(name)
        told = (report and report.preparations) or ()
        return next((each.progress for each in told if each.move == move), None)

    def mismatch(self, source: str, target: str) -> str | None:
        """Why no key can go from one to the other now."""
        if cause := self.unfit(source) or self.unfit(target):
            return cause
        if cause := self._sharing(source) or self._sharing(target):
            return cause
        giver, taker = self.store(source), self.store(target)
        assert giver is not None and taker is not None
        kind, other = (self.fabric.servers[name].store.kind for name in (source, target))
        if kind != other:
            return f"the store of {source} is {kind}, and that of {target} is {other}"
        if kind == "redis" and taker.version[:2] < giver.version[:2]:
            older, newer = (".".join(map(str, store.version[:2])) for store in (taker, giver))
            return f"Redis {older} on {target} cannot read what Redis {newer} on {source} dumps"
        if taker.refusal:
            return f"the store of {target} refuses writes: {taker.refusal.rstrip('.')}"
        return None

    def obstacle(
        self, move: Move, token_counts: Mapping[str, int], begun: Iterable[Move]
    ) -> str | None:
        """Why a planned move must not begin now."""
        source, target = move.source, move.target
        if cause := self.mismatch(source, target):
            return cause
        giver, taker = self.store(source), self.store(target)
        assert giver is not None and taker is not None
        # A replica may lack the latest writes. And where the target may evict its ledger, the
        # source must delete each key that is written there.
        code = (giver.refusal or "").partition(" ")[0]
        if code == "READONLY" or (code not in ("", "OOM") and taker.evicts == "anything"):
            return f"the store of {source} refuses writes: {str(giver.refusal).rstrip('.')}"
        # The keys of a server that is still giving its last tokens away are the only ones.
        is_giving = any(each.source == target for each in begun)
        if taker.keys and not (token_counts[target] or is_giving):
            return (
                f"the store of {target} is not empty, and its keys would be lost. "
                f"Empty it, as `distcache purge {target}` does"
            )
        needed = giver.data_bytes * move.tokens // token_counts[source]
        are_caches = "nothing" not in (giver.evicts, taker.evicts)
        if taker.room_bytes is not None and needed > taker.room_bytes and not are_caches:
            return f"the store of {target} has no room for about {_size(needed)}. Raise its limit"
        return None

    def _sharing(self, name: str) -> str | None:
        store = self.store(name)
        if not (store and store.identity):
            is_awaited = self.prepares(name)
            return f"the store of {name} has yet to tell its identity" if is_awaited else None
        for other in self.fabric.servers:
            if other != name and (found := self.store(other)) and found.identity == store.identity:
                return f"{name} and {other} reach one and the same store. Give each its own"
        return None


def _size(count: int) -> str:
    """Coarse, so that the cause stays the same from one heartbeat to the next."""
    return f"{float(f'{count / 2**20:.2g}'):g} MiB"
