"""Decides from heartbeats which switches are dead and which links are broken."""

from __future__ import annotations

from dataclasses import dataclass, replace
from math import inf

from distcache_core.controller_api import SwitchReport
from distcache_core.fabric import Attachment, Fabric, Link
from distcache_core.fabric_map import FabricMap

SETTLE_S = 1.5
"""The time that agents get, beyond `dead_after_s`, to find a leader that is new or was deaf."""
FIRST_HOLD_S = 0.5
LONGEST_HOLD_S = 60.0
FORGIVE_S = 60.0
"""Each such time in service takes back one doubling of the hold."""


@dataclass
class _Heard:
    report: SwitchReport
    at: float
    ready_at: float = -inf
    """The last report that said ready."""
    ready_since: float = inf
    """The first of an unbroken run of them."""
    ports_down: frozenset[str] = frozenset()


class _Damper:
    """How long a switch or link must be well before it is taken back: twice as long each time."""

    def __init__(self) -> None:
        self._holds: dict[str | Link, float] = {}
        self._restored_at: dict[str | Link, float] = {}

    def failed(self, subject: str | Link, now: float) -> None:
        forgiven = (now - self._restored_at.pop(subject, now)) // FORGIVE_S
        doubled = 2 * self._holds.get(subject, 0.0) * 0.5**forgiven
        self._holds[subject] = min(max(doubled, FIRST_HOLD_S), LONGEST_HOLD_S)

    def restored(self, subject: str | Link, now: float) -> None:
        self._restored_at[subject] = now

    def hold_s(self, subject: str | Link) -> float:
        return self._holds.get(subject, FIRST_HOLD_S)


class Detector:
    """One leader's view, from the moment that it takes over. It reads no clock.

    Each `assess` must be given a map that has the previous one's findings.
    """

    def __init__(self, fabric: Fabric, now: float) -> None:
        self._heard: dict[str, _Heard] = {}
        self._newest = -inf
        self._listening_since = now
        self._damper = _Damper()
        self._up_since: dict[Link, float] = {}
        self._use(fabric)

    def hear(self, switch: str, report: SwitchReport, at: float) -> bool:
        """Takes a heartbeat, and says whether it has news."""
        known = self._heard.get(switch)
        if known and at < known.at:
            return False
        if self.is_deaf(at):
            self._listening_since = max(self._listening_since, at)
        self._newest = max(self._newest, at)
        heard = known or self._heard.setdefault(switch, _Heard(report, at))
        news = (report.ready, report.ports_down) != (heard.report.ready, heard.report.ports_down)
        if report.ready:
            if not heard.report.ready or at - heard.ready_at > self._fabric.tuning.dead_after_s:
                heard.ready_since = at
            heard.ready_at, heard.ports_down = at, frozenset(report.ports_down)
        heard.report, heard.at = report, at
        return news

    def is_deaf(self, now: float) -> bool:
        """When no switch at all is heard, the fault is more likely ours than theirs."""
        return now - self._newest > self._fabric.tuning.dead_after_s / 2

    def assess(self, current: FabricMap, now: float) -> tuple[FabricMap, list[str]]:
        """The map with `dead` and `broken_links` as they are now, and a sentence a change."""
        if current.fabric is not self._fabric:
            self._use(current.fabric)
        sentences: list[str] = []
        dead = self._dead(set(current.dead), now, sentences)
        broken = self._broken(set(current.broken_links), now, sentences)
        if not sentences:
            return current, []
        return replace(current, dead=dead, broken_links=broken), sentences

    def _use(self, fabric: Fabric) -> None:
        self._fabric = fabric
        self._links = {(e.switch, e.port): link for link in fabric.links for e in (link.a, link.b)}
        self._heard = {n: heard for n, heard in self._heard.items() if n in fabric.switches}

    def _dead(self, dead: set[str], now: float, sentences: list[str]) -> tuple[str, ...]:
        limit_s = self._fabric.tuning.dead_after_s
        judging = not self.is_deaf(now) and now - self._listening_since > limit_s + SETTLE_S
        for name in self._fabric.switches:
            heard = self._heard.get(name)
            ready_at = heard.ready_at if heard else -inf
            unready = heard is not None and not heard.report.ready
            if name in dead:
                if not heard or unready or now - ready_at > limit_s:
                    continue
                if (well_s := ready_at - heard.ready_since) >= self._damper.hold_s(name):
                    dead.remove(name)
                    self._damper.restored(name, now)
                    sentences.append(f"{name} is back: it has been ready for {well_s:.1f} s.")
            elif (unready and ready_at > -inf) or (judging and now - ready_at > limit_s):
                dead.add(name)
                if ready_at > -inf:
                    self._damper.failed(name, now)
                if unready:
                    cause = "its agent says that it is not up and programmed"
                elif heard:
                    cause = f"its agent has been silent for {now - heard.at:.1f} s"
                else:
                    cause = "its agent has not been heard from"
                sentences.append(f"{name} is dead: {cause}.")
        return tuple(sorted(dead))

    def _broken(self, broken: set[Link], now: float, sentences: list[str]) -> tuple[Link, ...]:
        down = {
            link: Attachment(name, port)
            for name, heard in self._heard.items()
            for port in sorted(heard.ports_down)
            if (link := self._links.get((name, port)))
        }
        up_since: dict[Link, float] = {}
        for link in sorted(broken - down.keys()):
            ends = [self._heard.get(end.switch) for end in (link.a, link.b)]
            confirmed_at = min(end.ready_at if end else -inf for end in ends)
            if now - confirmed_at > self._fabric.tuning.dead_after_s:
                continue
            since = self._up_since.get(link, now)
            if confirmed_at - since >= self._damper.hold_s(link):
                broken.remove(link)
                self._damper.restored(link, now)
                sentences.append(f"The link from {link.a} to {link.b} works again.")
            else:
                up_since[link] = since
        self._up_since = up_since
        for link, end in down.items():
            if link not in broken:
                broken.add(link)
                self._damper.failed(link, now)
                sentences.append(f"The link from {link.a} to {link.b} is broken: {end} is down.")
        return tuple(sorted(broken))
